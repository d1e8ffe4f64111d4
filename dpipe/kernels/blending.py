"""Blend the fits of overlapping windows into a value at each cell, and into that value's slopes.

Each cell lies between two nodes in latitude and two in longitude, and so in the windows of four nodes.
"""

from typing import NamedTuple

import numpy as np

from dpipe.kernels.compiled import kernel


class Axis(NamedTuple):
    """How the rows, or the columns, of a grid lie among the nodes."""

    nodes: np.ndarray  # (cell, 2): the two nodes that each lies between, where -1 is no node
    weights: np.ndarray  # (cell, 3): their weights, and how much the second's grows from one cell to the next


def blend(
    fits: np.ndarray, places: tuple[np.ndarray, np.ndarray, np.ndarray], rows: Axis, cols: Axis, dx: np.ndarray,
    dy: float, sloped: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Each cell's terms: Σ w_row w_col fit ÷ Σ w_row w_col, over those of its four windows that have a fit.

    fits : (day, node row, node column, term) in any units. A fit whose first term is NaN does not count.
    places : each cell's day, row and column.
    dx, dy : the width of a cell in each row, and its height, in m.

    Returns the terms as (term, cell), and the eastward and northward slopes per m of the first `sloped` terms.
    """
    values, slopes = np.empty((fits.shape[3], len(places[0]))), np.empty((2, sloped, len(places[0])))
    _blend(fits.ravel(), fits.shape[1:3], *places, *rows, *cols, 1 / dx, 1 / dy, values, slopes)
    return values, slopes[0], slopes[1]


@kernel
def _blend(
    flat: np.ndarray, shape: tuple[int, int], day: np.ndarray, row: np.ndarray, col: np.ndarray, row_nodes: np.ndarray,
    row_weights: np.ndarray, col_nodes: np.ndarray, col_weights: np.ndarray, per_dx: np.ndarray, per_dy: float,
    values: np.ndarray, slopes: np.ndarray,
) -> None:  # fmt: skip
    """`blend`, from the `flat` fits and the `shape` of their nodes.

    The four windows are a (south-west), b (south-east), c (north-west) and e (north-east).
    """
    terms, sloped, (ny, nx) = len(values), slopes.shape[1], shape
    for n in range(len(day)):
        d, y, x = np.uint32(day[n]), np.uint32(row[n]), np.uint32(col[n])
        j0, j1, i0, i1 = row_nodes[y, 0], max(row_nodes[y, 1], 0), col_nodes[x, 0], max(col_nodes[x, 1], 0)
        a, b, c, e = (d * ny + j0) * nx + i0, (d * ny + j0) * nx + i1, (d * ny + j1) * nx + i0, (d * ny + j1) * nx + i1
        a, b, c, e = np.uint64(a * terms), np.uint64(b * terms), np.uint64(c * terms), np.uint64(e * terms)
        has_a, has_b = not np.isnan(flat[a]), not np.isnan(flat[b])
        has_c, has_e = not np.isnan(flat[c]), not np.isnan(flat[e])
        if not (has_a & has_b & has_c & has_e):  # a missing fit gets no weight, but its NaN would spoil the sum
            other = a if has_a else b if has_b else c if has_c else e
            a, b, c, e = a if has_a else other, b if has_b else other, c if has_c else other, e if has_e else other
        south, north, west, east = row_weights[y, 0], row_weights[y, 1], col_weights[x, 0], col_weights[x, 1]
        wa, wb, wc, we = south * west * has_a, south * east * has_b, north * west * has_c, north * east * has_e
        scale = 1 / (wa + wb + wc + we)
        across, up = col_weights[x, 2] * per_dx[y] * scale, row_weights[y, 2] * per_dy * scale
        for term in range(np.uint64(terms)):
            fa, fb, fc, fe = flat[a + term], flat[b + term], flat[c + term], flat[e + term]
            values[term, n] = value = ((wa * fa + wb * fb) + (wc * fc + we * fe)) * scale
            if term < sloped:  # the slope of Σ w f ÷ Σ w is Σ w' (f − value) ÷ Σ w
                fa, fb, fc, fe = (fa - value) * has_a, (fb - value) * has_b, (fc - value) * has_c, (fe - value) * has_e
                slopes[0, term, n] = across * (south * (fb - fa) + north * (fe - fc))
                slopes[1, term, n] = up * (west * (fc - fa) + east * (fe - fb))
