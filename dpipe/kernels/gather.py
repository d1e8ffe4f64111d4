"""Picking the few wanted elements out of large arrays."""

import numpy as np

from dpipe.kernels import kernel


@kernel
def from_chunk(
    chunk: np.ndarray, shuffled: bool, shape: tuple[int, int, int], origin: tuple[int, int, int],
    line: np.ndarray, pixel: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Copy the bytes of the given pixels from an inflated HDF5 chunk into `out` (pixel, element, byte).

    The chunk spans (line, pixel, element) from `origin`. Shuffled, it holds all first bytes, then all second bytes.
    """
    size = out.shape[2]
    element_step, byte_step = (1, len(chunk) // size) if shuffled else (size, 1)
    elements = min(shape[2], out.shape[1] - origin[2])
    for n in range(len(line)):
        across = pixel[n] - origin[1]
        if 0 <= across < shape[1]:
            first = ((line[n] - origin[0]) * shape[1] + across) * shape[2]
            for byte in range(size):
                for element in range(elements):
                    out[n, origin[2] + element, byte] = chunk[(first + element) * element_step + byte * byte_step]


@kernel
def inside(row: np.ndarray, col: np.ndarray, rows: tuple[int, int], cols: tuple[int, int]) -> np.ndarray:
    """Indices of the records within half-open ranges of rows and columns."""
    found = np.empty(len(row), np.int64)
    count = 0
    for n in range(len(row)):
        found[count] = n
        count += (rows[0] <= row[n]) & (row[n] < rows[1]) & (cols[0] <= col[n]) & (col[n] < cols[1])
    return found[:count]


@kernel
def positions(mask: np.ndarray) -> np.ndarray:
    """The (day, row, column) of each true cell, as three rows."""
    found = np.empty((3, np.count_nonzero(mask)), np.int32)
    count = 0
    for day in range(mask.shape[0]):
        for row in range(mask.shape[1]):
            cells = mask[day, row]
            for col in range(len(cells)):
                if cells[col]:
                    found[0, count], found[1, count], found[2, count] = day, row, col
                    count += 1
    return found
