"""Daily fits in overlapping windows: the background line, the bias from terrain and albedo, and the air that flows in.

A fit takes `cells` and `starts` as `members` gives them: window n holds the cells numbered
`cells[starts[n] : starts[n + 1]]`.
"""

from collections.abc import Mapping

import numpy as np

from dpipe.kernels.compiled import inlined, kernel

MIN_CELLS = 30  # fewer cannot fix a background
MAX_BINS = 10
CELLS_PER_BIN = 15
# The normal equations of a fit on altitude and albedo: the count, the weight, and the weighted sums of products.
SURFACE_SUMS = ("count", "weight", "altitude²", "albedo²", "altitude×albedo", "altitude×value", "albedo×value")
FLAT_VARIANCE = 50.0**2  # Pa² of pressure, or about 4 m of terrain: below this, no slope can be fitted


def members(
    day: np.ndarray, row: np.ndarray, col: np.ndarray, boxes: tuple[np.ndarray, np.ndarray], order: np.ndarray,
    corners: np.ndarray, shape: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """List the cells of each window in a `shape` of (day, node), in the given order.

    The sum of the `boxes` of a cell's row and column is a row of `corners`, which holds the four nodes round it.
    Returns the cells, and where each window's run of them starts.
    """
    (days, nodes), order = shape, order.astype(np.uint32)
    box, counts = np.empty(len(order), np.uint32), np.zeros((days, len(corners)), np.int64)
    _count_members(day, row, col, *boxes, order, box, counts)
    sizes = np.zeros((days, nodes + 1), np.int64)  # the last is for no node
    np.add.at(sizes, (np.arange(days)[:, None, None], corners), counts[..., None])
    starts = np.append(0, sizes[:, :-1].cumsum())
    cells = np.empty(starts[-1] + 1, np.int32)
    _list_members(day, box, order, corners, nodes, starts.astype(np.uint32), cells)
    return cells[:-1], starts


@kernel
def _count_members(
    day: np.ndarray, row: np.ndarray, col: np.ndarray, row_box: np.ndarray, col_box: np.ndarray, order: np.ndarray,
    box: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    for k in range(len(order)):
        box[k] = row_box[row[order[k]]] + col_box[col[order[k]]]
        counts[np.uint32(day[order[k]]), box[k]] += 1


@kernel
def _list_members(
    day: np.ndarray, box: np.ndarray, order: np.ndarray, corners: np.ndarray, nodes: int, ends: np.ndarray,
    cells: np.ndarray,
) -> None:  # fmt: skip
    """Cells for no node go to a spare place at the end, which spares a branch that cannot be predicted."""
    for k in range(len(order)):
        n = order[k]
        first, around = day[n] * nodes, box[k]
        for corner in range(4):
            node = corners[around, corner]
            window = np.uint64(first + node if node >= 0 else len(ends) - 1)
            cells[ends[window]] = n
            ends[window] += node >= 0


def upwind_half(
    cells: np.ndarray, starts: np.ndarray, row: np.ndarray, col: np.ndarray, across: np.ndarray, up: np.ndarray,
    turn: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Of the lists that `members` gives, the cells upwind of their window's centroid: (x − x̄)·(mean wind) ≤ 0.

    row, col : (cell) where each lies. A `turn` of columns goes round the globe.
    across, up : (cell) u × dx and v × dy, in m² s-1.
    """
    kept, ends = np.empty(len(cells), np.int32), np.zeros(len(starts), np.int64)
    _keep_upwind(cells, starts, row, col, across, up, turn, kept, ends)
    return kept[: ends[-1]], ends


@kernel
def _keep_upwind(
    cells: np.ndarray, starts: np.ndarray, row: np.ndarray, col: np.ndarray, across: np.ndarray, up: np.ndarray,
    turn: int, kept: np.ndarray, ends: np.ndarray,
) -> None:  # fmt: skip
    count = 0
    for window in range(len(starts) - 1):
        own = cells[starts[window] : starts[window + 1]]
        x_sum = y_sum = 0
        u_sum = v_sum = 0.0
        for cell in own:
            x_sum, y_sum = x_sum + (col[cell] - col[own[0]] + turn // 2) % turn, y_sum + row[cell]
            u_sum, v_sum = u_sum + across[cell], v_sum + up[cell]
        for cell in own:
            x = (col[cell] - col[own[0]] + turn // 2) % turn
            kept[count] = cell
            count += (x * len(own) - x_sum) * u_sum + (row[cell] * len(own) - y_sum) * v_sum <= 0
        ends[window + 1] = count


def background_lines(
    ratios: np.ndarray,
    pressure: np.ndarray,
    cells: np.ndarray,
    starts: np.ndarray,
    quantiles: tuple[float, float] | None,
) -> np.ndarray:
    """Least squares for column = c0 + c1 × pressure, through every cell, or through a quantile of each pressure bin.

    ratios : (cell) column ÷ pressure, in mol m-2 Pa-1.
    pressure : (cell) dry surface pressure in Pa. Each window lists its cells in its order.
    quantiles : from 0 to 1, or None for every cell. The first is raised by as much as the second lies below it.

    Returns (window, 2): c0 in mol m-2 and c1 in mol m-2 Pa-1. Where pressure hardly varies, c0 is zero.
    """
    lines = np.full((len(starts) - 1, 2), np.nan)
    by_cell, by_bin = np.ones((4, np.diff(starts).max(initial=0) + 1)), np.empty((3, MAX_BINS))
    high, low = quantiles or (np.nan, np.nan)
    _fit_lines(ratios, pressure, cells, starts, float(high), float(low), *by_cell, *by_bin, lines)
    return lines


@kernel
def _fit_lines(
    ratios: np.ndarray, pressure: np.ndarray, cells: np.ndarray, starts: np.ndarray, high: float, low: float,
    p: np.ndarray, ratio: np.ndarray, ones: np.ndarray, running: np.ndarray,
    bin_p: np.ndarray, bin_ratio: np.ndarray, bin_cells: np.ndarray, lines: np.ndarray,
) -> None:  # fmt: skip
    """`background_lines`, with room for the cells of one window, and for its bins."""
    running[0] = 0.0
    for window in range(len(lines)):
        count = starts[window + 1] - starts[window]
        if count < MIN_CELLS:
            continue
        lowest, total, squares = np.float64(pressure[cells[starts[window]]]), 0.0, 0.0
        for n in range(count):
            cell = np.uint32(cells[starts[window] + n])
            p[n], ratio[n] = pressure[cell], ratios[cell]
            total, squares = total + (p[n] - lowest), squares + (p[n] - lowest) * (p[n] - lowest)
            running[n + 1] = total
        if high != high:
            lines[window, 0], lines[window, 1] = _line(p, ratio, ones, count)
            continue
        is_flat = squares / count - (total / count) * (total / count) < FLAT_VARIANCE
        bins = 1 if is_flat else min(MAX_BINS, count // CELLS_PER_BIN)
        start = used = np.int64(0)  # a literal would have each helper compiled twice
        for number in range(1, bins + 1):
            end = number * count // bins
            while end < count and p[end] == p[end - 1]:  # ties stay together, so the order of cells cannot matter
                end += 1
            if end > start:
                bin_p[used], bin_cells[used] = lowest + (running[end] - running[start]) / (end - start), end - start
                for step in range(1 + (low < high)):
                    quantile = _quantile(ratio, start, end, low if step else high)
                    bin_ratio[used] = 2 * bin_ratio[used] - quantile if step else quantile
                start, used = end, used + 1
        lines[window, 0], lines[window, 1] = _line(bin_p, bin_ratio, bin_cells, used)


def surface_sums(
    value: np.ndarray, altitude: np.ndarray, albedo: np.ndarray, precision: np.ndarray,
    cells: np.ndarray, starts: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The normal equations of Δvalue = a × Δaltitude + b × Δalbedo, for steps between neighbouring cells.

    value, altitude, albedo : (step) x in the gas's unit, z in m, and α.
    precision : (step) the weight w.

    Returns (window, SURFACE_SUMS).
    """
    sums = np.zeros((len(starts) - 1, len(SURFACE_SUMS)))
    _add_products(value, altitude, albedo, precision, cells, starts, sums)
    return sums


@kernel
def _add_products(
    value: np.ndarray, altitude: np.ndarray, albedo: np.ndarray, precision: np.ndarray, cells: np.ndarray,
    starts: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    for window in range(len(sums)):
        for cell in cells[starts[window] : starts[window + 1]]:
            x, z, a = value[cell], altitude[cell], albedo[cell]
            sums[window, 0] += 1
            for term, product in enumerate((1.0, z * z, a * a, z * a, z * x, a * x)):
                sums[window, 1 + term] += precision[cell] * product


def window_means(values: np.ndarray, cells: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """(window): the plain mean of `values` (cell), in their unit. Zero in a window with too few cells."""
    counts = np.diff(starts)
    sums = np.add.reduceat(np.append(values.take(cells), 0), starts[:-1])
    return np.where(counts >= MIN_CELLS, sums / np.maximum(counts, 1), 0)


def median_levels(
    value: np.ndarray, altitude: np.ndarray, albedo: np.ndarray, precision: np.ndarray, per_metre: np.ndarray,
    per_albedo: np.ndarray, cells: np.ndarray, starts: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """(window): the weighted median of value − a × altitude − b × albedo, in the gas's unit.

    value, altitude, albedo, precision : (cell) the gas, m, the albedo, and the weight.
    per_metre, per_albedo : (window) a and b, as `surface_slopes` gives them.
    """
    levels = np.full(len(starts) - 1, np.nan)
    room = np.empty((2, np.diff(starts).max(initial=0)))
    _find_levels(value, altitude, albedo, precision, per_metre, per_albedo, cells, starts, *room, levels)
    return levels


@kernel
def _find_levels(
    value: np.ndarray, altitude: np.ndarray, albedo: np.ndarray, precision: np.ndarray, per_metre: np.ndarray,
    per_albedo: np.ndarray, cells: np.ndarray, starts: np.ndarray, rest: np.ndarray, weights: np.ndarray,
    levels: np.ndarray,
) -> None:  # fmt: skip
    for window in range(len(levels)):
        own = cells[starts[window] : starts[window + 1]]
        if len(own) >= MIN_CELLS // 2 and not np.isnan(per_metre[window]):
            for n, cell in enumerate(own):
                rest[n] = value[cell] - per_metre[window] * altitude[cell] - per_albedo[window] * albedo[cell]
                weights[n] = precision[cell]
            levels[window] = _weighted_median(rest, weights, len(own))


def surface_slopes(sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The least-squares slopes `per_metre` of altitude and `per_albedo`, through zero, from the SURFACE_SUMS."""
    count, weight, zz, aa, za, zx, ax = (sums[name] for name in SURFACE_SUMS)
    # A floor of 1 cm and 1e-5 of albedo for each pair gives a slope of zero where the surface is uniform.
    zz, aa = zz + weight * 1e-4, aa + weight * 1e-10
    determinant = np.where(count >= MIN_CELLS, zz * aa - za * za, np.nan)
    return {"per_metre": (zx * aa - ax * za) / determinant, "per_albedo": (ax * zz - zx * za) / determinant}


@inlined
def _line(p: np.ndarray, ratio: np.ndarray, weights: np.ndarray, count: int) -> tuple[float, float]:
    """The weighted least-squares line of ratio × p on p."""
    total = mean_p = mean_column = spread = covariance = 0.0
    for n in range(count):
        total += weights[n]
        mean_p += weights[n] * p[n]
        mean_column += weights[n] * p[n] * ratio[n]
    mean_p, mean_column = mean_p / total, mean_column / total
    for n in range(count):
        spread += weights[n] * (p[n] - mean_p) * (p[n] - mean_p)
        covariance += weights[n] * (p[n] - mean_p) * (p[n] * ratio[n] - mean_column)
    if spread < total * FLAT_VARIANCE:
        return 0.0, mean_column / mean_p
    return mean_column - covariance / spread * mean_p, covariance / spread


@inlined
def _weighted_median(values: np.ndarray, weights: np.ndarray, count: int) -> float:
    """Of the first `count`, the value with half the weight below it, or the mean of two that share that place.

    Each round keeps the side of a pivot on which it lies, so both arrays are overwritten.
    """
    half, below, beyond = 0.0, 0.0, np.inf  # the weight of those dropped below, and the least of those dropped above
    for n in range(count):
        half += weights[n] / 2
    while True:
        pivot, less, equal, following = values[count // 2], 0.0, 0.0, beyond
        for n in range(count):
            less += weights[n] * (values[n] < pivot)
            equal += weights[n] * (values[n] == pivot)
            following = min(following, values[n] if values[n] > pivot else np.inf)
        is_lower = below + less > half * (1 - 1e-9)
        if not is_lower and below + less + equal > half * (1 - 1e-9):
            return (pivot + following) / 2 if below + less + equal < half * (1 + 1e-9) else pivot
        beyond, below = (pivot, below) if is_lower else (beyond, below + less + equal)
        kept = 0
        for n in range(count):
            values[kept], weights[kept] = values[n], weights[n]
            kept += values[n] < pivot if is_lower else values[n] > pivot
        if not (count := kept):
            return pivot


@inlined
def _quantile(values: np.ndarray, start: int, end: int, fraction: float) -> float:
    """numpy's linear quantile of values[start:end], by selection in place: np.quantile would allocate for each bin."""
    position = start + fraction * (end - start - 1)
    rank, low, high, following = int(position), start, end, np.inf  # the least of those from `high` on
    while high - low > 1:
        a, b, c = values[low], values[(low + high) // 2], values[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        below = _partition(values, low, high, pivot)
        if rank < below:
            high, following = below, pivot
        elif below > low:
            low = below
        else:  # the pivot is the least
            low = _partition(values, low, high, np.nextafter(pivot, np.inf))
            if rank < low or low == below:  # the latter only if it is not finite
                for n in range(rank + 1, high):
                    following = min(following, values[n])
                break
    return values[rank] if position == rank else values[rank] + (position - rank) * (following - values[rank])


@inlined
def _partition(values: np.ndarray, low: int, high: int, pivot: float) -> int:
    """Move those below the pivot to the front, and return where they end."""
    below = np.uint64(low)
    for n in range(np.uint64(low), np.uint64(high)):  # always swapping beats a branch that cannot be predicted
        value = values[n]
        values[n], values[below] = values[below], value
        below += np.uint64(value < pivot)
    return np.int64(below)  # type: ignore[return-value]  # numba's int() would leave it unsigned
