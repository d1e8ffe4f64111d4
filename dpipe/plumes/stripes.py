"""Each of TROPOMI's detector columns has an offset of its own, which draws a stripe along the track.

Many products keep no index of scanline or column, so both are found from the pixels' corners. The same pixels then give
the same result in any file.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dpipe.plumes.overpass import Overpass

ACROSS = 7  # columns in the running median across the track
FEWEST_SCANLINES = 20  # from which a column's stripe is taken
IN_LINE = 0.3  # of a pixel: how far one may stray from its column or scanline


def swath_indices(overpass: Overpass) -> tuple[np.ndarray, np.ndarray] | None:
    """Each pixel's scanline and column, counted from any origin. None if the pixels form no swath."""
    directions = overpass.sides / np.linalg.norm(overpass.sides, axis=2, keepdims=True)
    reference = directions[overpass.distance.argmin()]
    turned = np.abs(directions[:, 0] @ reference[0]) < np.abs(directions[:, 1] @ reference[0])
    sides = np.where(turned[:, None, None], overpass.sides[:, ::-1], overpass.sides)
    sides = sides * np.sign(np.einsum("psx,sx->ps", sides, reference))[..., None]
    lengths = np.linalg.norm(sides, axis=2)
    along = int((lengths.std(axis=0) / lengths.mean(axis=0)).argmin())  # pixels widen across the track, and never along
    lines, columns = (_numbered(overpass.centres, sides[:, n], sides[:, 1 - n]) for n in (along, 1 - along))
    return None if lines is None or columns is None else (lines, columns)


def stripes(value: np.ndarray, lines: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each pixel's stripe: the median, along its column, of what a running median across the track leaves.

    Values that are NaN, such as a plume's, are left out. A column with too few others gets no correction.
    """
    swath = np.full((lines.max() + 1, columns.max() + 1), np.nan)
    swath[lines, columns] = value
    padded = np.pad(swath, ((0, 0), (ACROSS // 2, ACROSS // 2)), constant_values=np.nan)
    rest = swath - _median(sliding_window_view(padded, ACROSS, axis=1), ACROSS // 2 + 1)
    return np.nan_to_num(_median(rest.T, FEWEST_SCANLINES))[columns]


def _numbered(centres: np.ndarray, steps: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """Number the parallel rows of pixels, given each one's side along its row and its side to the next."""

    # Rows fan out and bend a little, so take the coordinate that is most nearly constant along every pixel's row.
    along = rows.mean(axis=0) / np.linalg.norm(rows.mean(axis=0))
    normal = np.array([-along[1], along[0]])
    s, n, ds, dn = centres @ along, centres @ normal, rows @ along, rows @ normal
    terms = np.column_stack([s, s * s, s * n])
    slopes = np.column_stack([ds, 2 * s * ds, s * dn + n * ds])
    across = n - terms @ np.linalg.lstsq(slopes, dn)[0]
    order = np.argsort(across)
    width = np.abs(steps @ normal)[order]
    gaps = np.diff(across[order]) / ((width[1:] + width[:-1]) / 2)
    if (np.abs(gaps - np.rint(gaps))[gaps < 3] > IN_LINE).any():
        return None
    numbers = np.empty(len(centres), int)
    numbers[order] = np.append(0, np.cumsum(np.rint(gaps)))
    firsts = np.unique(numbers[order], return_index=True)[1]
    spread = np.maximum.reduceat(across[order], firsts) - across[order][firsts]
    return None if (spread > 2 * IN_LINE * width[firsts]).any() else numbers


def _median(values: np.ndarray, fewest: int) -> np.ndarray:
    """Along the last axis, without NaN, where so many are left."""
    ordered = np.sort(values, axis=-1)
    count = np.isfinite(values).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(middle, 0), -1) for middle in ((count - 1) // 2, count // 2))
    return np.where(count >= fewest, (low + high) / 2, np.nan)[..., 0]
