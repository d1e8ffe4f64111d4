"""Overlapping windows for local fits.

Each cell lies between two nodes in latitude and two in longitude, and so in the windows of four nodes. An axis
is described by `nodes` (cell, 2), where -1 is no node, and `weights` (cell, 2), which fall to zero at a window's edge.
"""

import numpy as np

from dpipe.kernels import kernel


@kernel
def members(
    day: np.ndarray, row_nodes: np.ndarray, col_nodes: np.ndarray, row: np.ndarray, col: np.ndarray,
    order: np.ndarray, shape: tuple[int, int, int],
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """List each (day, node row, node column) window's records, in the given order.

    Returns the records, and where each window's run of them starts.
    """
    _, ny, nx = shape
    starts = np.zeros(shape[0] * ny * nx + 2, np.int64)
    records = np.empty(0, np.int32)
    for placing in (False, True):
        for place in range(len(order)):
            n = order[place]
            for a in range(2):
                j = row_nodes[row[n], a]
                if j < 0 or j >= ny:
                    continue
                for b in range(2):
                    i = col_nodes[col[n], b]
                    if i < 0:
                        continue
                    window = (day[n] * ny + j) * nx + i
                    if placing:
                        records[starts[window + 1]] = n
                        starts[window + 1] += 1
                    else:
                        starts[window + 2] += 1
        if not placing:
            starts = np.cumsum(starts)
            records = np.empty(starts[-1], np.int32)
    return records, starts[:-1]


@kernel
def blend(
    fits: np.ndarray, day: np.ndarray, row: np.ndarray, col: np.ndarray,
    row_nodes: np.ndarray, row_weights: np.ndarray, col_nodes: np.ndarray, col_weights: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Each record's two coefficients: the weighted mean of its windows' `fits` (day, node row, node column, 2)."""
    out = np.empty((2, len(day)))
    for n in range(len(day)):
        total = first = second = 0.0
        for a in range(2):
            for b in range(2):
                j, i = row_nodes[row[n], a], col_nodes[col[n], b]
                if j >= 0 and i >= 0 and not np.isnan(fits[day[n], j, i, 0]):
                    weight = row_weights[row[n], a] * col_weights[col[n], b]
                    total += weight
                    first += weight * fits[day[n], j, i, 0]
                    second += weight * fits[day[n], j, i, 1]
        out[0, n], out[1, n] = first / total, second / total
    return out
