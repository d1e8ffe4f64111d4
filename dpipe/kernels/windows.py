"""Overlapping windows for local fits.

Each cell lies between two nodes in latitude and two in longitude, and so in the windows of four nodes. An axis
is described by `nodes` (cell, 2), where -1 is no node, and `weights` (cell, 2), which fall to zero at a window's edge.
"""

import numpy as np

from dpipe.kernels import kernel


@kernel
def members(
    day: np.ndarray, box: np.ndarray, order: np.ndarray, corners: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """List the records of each window in a `shape` of (day, node), in the given order.

    A record's `box` is a row of `corners`, which holds the four nodes round it. Returns the records, and where each
    window's run of them starts.
    """
    days, nodes = shape
    keys = np.empty((len(order), 2), np.int32)
    counts = np.zeros((days, len(corners)), np.int64)
    for place, n in enumerate(order):
        keys[place, 0], keys[place, 1] = day[n], box[n]
        counts[day[n], box[n]] += 1
    sizes = np.zeros(days * nodes + 1, np.int64)
    for d in range(days):
        for b in range(len(corners)):
            for corner in range(4):
                if corners[b, corner] >= 0:
                    sizes[1 + d * nodes + corners[b, corner]] += counts[d, b]
    starts = np.cumsum(sizes)
    records, ends = np.empty(starts[-1], np.int32), starts.copy()
    for place, n in enumerate(order):
        first, around = keys[place, 0] * nodes, keys[place, 1]
        for corner in range(4):
            node = corners[around, corner]
            if node >= 0:
                end = ends[np.uint64(first + node)]
                records[np.uint64(end)], ends[np.uint64(first + node)] = n, end + 1
    return records, starts


@kernel
def upwind_half(
    records: np.ndarray, starts: np.ndarray, row: np.ndarray, col: np.ndarray, across: np.ndarray, up: np.ndarray,
    turn: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Of the lists that `members` gives, the records that lie upwind of their window's centroid.

    `across` and `up` are u × dx and v × dy. A `turn` of columns goes round the globe.
    """
    kept, ends, count = np.empty_like(records), np.zeros_like(starts), 0
    for window in range(len(starts) - 1):
        own = records[starts[window] : starts[window + 1]]
        if len(own):
            x, y = (col[own] - col[own[0]] + turn // 2) % turn, row[own].astype(np.int64)
            along = (x * len(own) - x.sum()) * across[own].sum() + (y * len(own) - y.sum()) * up[own].sum()
            upwind = own[along <= 0]
            kept[count : count + len(upwind)] = upwind
            count += len(upwind)
        ends[window + 1] = count
    return kept[:count], ends


@kernel
def blend(
    fits: np.ndarray, day: np.ndarray, row: np.ndarray, col: np.ndarray,
    row_nodes: np.ndarray, row_weights: np.ndarray, col_nodes: np.ndarray, col_weights: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Each record's coefficients: the weighted mean of its windows' `fits` (day, node row, node column, term).

    A window whose first term is NaN does not count.
    """
    out = np.empty((fits.shape[3], len(day)))
    for term in range(0, len(out), 2):  # two at a time stay in registers
        other = min(term + 1, len(out) - 1)
        for n in range(len(day)):
            total = first = second = 0.0
            for a in range(2):
                for b in range(2):
                    j, i = row_nodes[row[n], a], col_nodes[col[n], b]
                    if j >= 0 and i >= 0 and not np.isnan(fits[day[n], j, i, 0]):
                        weight = row_weights[row[n], a] * col_weights[col[n], b]
                        total += weight
                        first += weight * fits[day[n], j, i, term]
                        second += weight * fits[day[n], j, i, other]
            out[term, n], out[other, n] = first / total, second / total
    return out
