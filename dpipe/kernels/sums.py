"""Sums over blocks of time, and the means and jackknife errors that follow from them.

A table of sums has one row for each cell and block that was seen, in float64. Its columns are the count of samples,
the sum of their weights, each term's weighted sum, and then the weighted sums of squares of the first few terms.
"""

import numpy as np

from dpipe.kernels import kernel

MIN_BLOCKS = 6  # with fewer, the jackknife's own error passes a third
COUNT, WEIGHT, FIRST_TERM = 0, 1, 2


@kernel
def add_samples(
    block: np.ndarray, day: np.ndarray, row: np.ndarray, col: np.ndarray, rows: tuple[int, int], width: int,
    values: np.ndarray, weights: np.ndarray | None, squared: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """The block, row and column of each row of a table of sums, and the table, in order of the grid's rows.

    `block` (day) numbers each day's block from zero. `values` are (term, sample), of which `squared` terms get sums
    of squares. A sample is left out if it lies outside the half-open range of `rows` or the `width`, or if its weight
    is NaN. With a weight of zero, it is only counted.
    """
    blocks, terms = block[-1] + 1, len(values)
    kept = (row >= rows[0]) & (row < rows[1]) & (col >= 0) & (col < width)
    if weights is not None:
        kept &= ~np.isnan(weights)
    starts = np.zeros(rows[1] - rows[0] + 1, np.int64)
    for n in range(len(day)):
        if kept[n]:
            starts[row[n] - rows[0] + 1] += 1
    starts = np.cumsum(starts)
    order, ends = np.empty(starts[-1], np.uint32), starts.copy()
    for n in range(len(day)):
        if kept[n]:
            order[ends[row[n] - rows[0]]] = n
            ends[row[n] - rows[0]] += 1

    # One row of the grid at a time, so that its slots stay in the cache. One that is below `first` is an earlier row's.
    slots, slot = np.full(blocks * width, -1, np.int32), np.empty(len(order), np.uint32)
    places, used = np.empty((3, len(order)), np.int32), 0
    for j in range(len(starts) - 1):
        first = used
        for k in range(starts[j], starts[j + 1]):
            n = order[k]
            key = np.uint32(block[np.uint32(day[n])] * width + col[n])
            is_new = slots[key] < first
            slots[key] = slot[k] = used if is_new else slots[key]
            places[0, used], places[1, used], places[2, used] = block[np.uint32(day[n])], row[n], col[n]
            used += is_new

    table = np.zeros((used, FIRST_TERM + terms + squared))
    for k, n in enumerate(order):
        sums, weight = slot[k], 1.0 if weights is None else weights[n]
        table[sums, COUNT] += 1
        if weight > 0:
            table[sums, WEIGHT] += weight
            for term in range(terms):
                table[sums, FIRST_TERM + term] += weight * values[term, n]
            for term in range(squared):
                table[sums, FIRST_TERM + terms + term] += weight * values[term, n] ** 2
    return places[0, :used].copy(), places[1, :used].copy(), places[2, :used].copy(), table


@kernel
def add_rows(
    totals: np.ndarray, by_block: np.ndarray, period: np.ndarray, block: np.ndarray, cell: np.ndarray, table: np.ndarray
) -> None:
    """Add a table of sums to `totals` (period, cell, column), and its weights and first terms to `by_block`.

    That is (weight and terms, period, block, cell).
    """
    for n in range(len(cell)):
        p, b, c = np.uint32(period[n]), np.uint32(block[n]), np.uint32(cell[n])
        for column in range(table.shape[1]):
            totals[p, c, column] += table[n, column]
        for column in range(len(by_block)):
            by_block[column, p, b, c] += table[n, WEIGHT + column]


@kernel
def leave_one_out(weights: np.ndarray, sums: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """From `weights` and weighted `sums` on (period, block, cell): the mean, and the mean without each block in turn.

    They are NaN where a (period, cell) is not `wanted`. One more layer follows them, and is left for the caller.
    """
    periods, blocks, cells = sums.shape
    means = np.empty((periods, blocks + 2, cells))
    for p in range(periods):
        weight, total = np.where(wanted[p], 0.0, np.nan), np.zeros(cells)
        for b in range(blocks):
            for c in range(cells):
                weight[c] += weights[p, b, c]
                total[c] += sums[p, b, c]
        means[p, 0] = total / weight
        for b in range(blocks):
            for c in range(cells):
                means[p, 1 + b, c] = (total[c] - sums[p, b, c]) / (weight[c] - weights[p, b, c])
    return means


@kernel
def jackknife(whole: np.ndarray, replicates: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard error of each `whole` (n) from its delete-one-block `replicates` (block, n), and the blocks that count.

    Blocks count if their removal changes something, and at least `seen` do. With too few, the error is NaN.
    """
    blocks, shift, squares = np.zeros(len(whole)), np.zeros(len(whole)), np.zeros(len(whole))
    for block in range(len(replicates)):
        for n in range(len(whole)):
            change = replicates[block, n] - whole[n]
            blocks[n] += change != 0
            shift[n] += change
            squares[n] += change * change
    blocks = np.maximum(blocks, seen)
    sigma = np.sqrt(np.maximum(squares - shift * shift / blocks, 0) * (blocks - 1) / blocks)
    return np.where(blocks >= MIN_BLOCKS, sigma, np.nan), blocks
