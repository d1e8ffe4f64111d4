"""The faces between adjacent observed cells, and the local fits that `gradient` makes to the steps across them."""

from functools import partial

import dask.array as da
import numpy as np

from dpipe.analysis.graphs import assemble, block
from dpipe.analysis.local_fits import Windows, fit_daily
from dpipe.analysis.observed import Observed
from dpipe.analysis.tiles import Tiling
from dpipe.grid import Grid
from dpipe.kernels.fits import median_levels, surface_slopes, surface_sums, window_means
from dpipe.kernels.windows import upwind_half

# At a cloud's edge, a cell's pixels lie toward its clear neighbour, so the step between the two comes out too small.
FILLED = 0.5  # the weight that a cell needs to have faces
SURFACE_DAYS = 15  # on each side of a day
EAST, NORTH = (0, 1), (1, 0)  # rows and columns from a face's first cell to its second


def faces(cells: Observed, direction: tuple[int, int], periodic_width: int | None = None) -> Observed:
    """The numbers of each face's `first` and `second` cell, and the place of the first."""
    day, row, col = (cells[name] - cells[name].min(initial=2**30) for name in ("day", "row", "col"))
    col = cells["col"] if periodic_width else col
    height, width = row.max(initial=0) + 2, periodic_width or col.max(initial=0) + 2
    lines, filled = (day.astype(np.int64) * height + row) * width, _filled(cells)
    number = np.zeros((day.max(initial=0) + 1) * height * width, np.int32)
    number[lines + col] = np.arange(1, len(day) + 1) * filled
    beside = number[lines + direction[0] * width + (col + direction[1]) % width]
    first = np.flatnonzero(beside * filled)
    return {"first": first, "second": beside[first] - 1} | {name: cells[name][first] for name in ("day", "row", "col")}


def steps(cells: Observed, found: Observed, name: str) -> np.ndarray:
    """The change in a variable across each face, or zero where it is not known."""
    if name not in cells:
        return np.zeros(len(found["first"]))
    return np.nan_to_num(np.subtract(cells[name][found["second"]], cells[name][found["first"]], dtype=float))


def at_faces(values: np.ndarray, found: Observed) -> np.ndarray:
    return np.add(values[found["first"]], values[found["second"]], dtype=float) / 2


def fit_surface(tiling: Tiling, windows: Windows) -> da.Array:
    """Like `fit_daily`, for the slopes of neighbour differences on altitude and albedo.

    Each day is fitted together with those near it. The plume moves with the wind and the ground does not, so a
    longer fit takes up less of the plume.
    """
    daily, dates = fit_daily(tiling, windows, _surface_sums), tiling.record.days
    firsts, lasts = (dates[[days[end] for days in tiling.slabs]] for end in (0, -1))
    calls = {}
    for t, days in enumerate(tiling.slabs):
        near = np.flatnonzero((lasts >= firsts[t] - SURFACE_DAYS) & (firsts <= lasts[t] + SURFACE_DAYS)).tolist()
        around = dates[tiling.slabs[near[0]].start : tiling.slabs[near[-1]].stop]
        calls[t,] = (partial(_pooled, dates[days], around), *(block(daily, each) for each in near))
    return assemble("slopes", dates, calls, [daily])


def _pooled(dates: np.ndarray, around: np.ndarray, *sums: np.ndarray) -> np.ndarray:
    return surface_slopes(np.tensordot(np.abs(dates[:, None] - around) <= SURFACE_DAYS, np.concatenate(sums), 1))


def fit_inflow(tiling: Tiling, windows: Windows, surface: da.Array) -> da.Array:
    """Like `fit_daily`, for the air that flows into each window, and how fast the wind spreads it.

    The terms are a level, the `surface` slopes that go with it, and the two parts of the wind's divergence in s-1.
    The level is the median of the upwind half: noise would leave cells above a low quantile, and a plume would lift
    the median of all. The divergence is the window's mean: from cell to cell, a wind near the ground follows coasts
    and hills, which the column above it does not.
    """
    return fit_daily(tiling, windows, partial(_inflow, grid=tiling.grid), surface)


def ground_of(cells: Observed) -> list[np.ndarray]:
    """Altitude and albedo, with zero where they are not known."""
    return [np.nan_to_num(cells.get(name, np.zeros(len(cells["day"])))) for name in ("altitude", "albedo")]


def _inflow(
    cells: Observed, slopes: np.ndarray, *, windows: Windows, shape: tuple[int, int, int], grid: Grid
) -> np.ndarray:
    dx, u, v = grid.dx[cells["row"]], cells["u"].astype(np.float64), cells["v"].astype(np.float64)
    listed = windows.members(cells, np.flatnonzero(np.isfinite(u + v) & _filled(cells)), shape)
    upwind = upwind_half(*listed, cells["row"], cells["col"], u * dx, v * grid.dy, round(360 / grid.dlon))
    slopes = np.ascontiguousarray(slopes).reshape(-1, 2)
    terms = [median_levels(cells["value"], *ground_of(cells), slopes, *upwind), *slopes.T]
    for direction, flow in ((EAST, u * grid.dy), (NORTH, v * dx)):  # m² s-1 through a cell's side
        found = faces(cells, direction, windows.periodic_width)
        divergence = (flow[found["second"]] - flow[found["first"]]) / (at_faces(dx, found) * grid.dy)
        terms.append(window_means(divergence, *windows.members(found, np.flatnonzero(np.isfinite(divergence)), shape)))
    return np.stack(terms, axis=-1).reshape(*shape, -1)


def _filled(cells: Observed) -> np.ndarray | bool:
    return cells.get("weight", 1) >= FILLED


def _surface_sums(cells: Observed, windows: Windows, shape: tuple[int, int, int]) -> np.ndarray:
    sums = []
    for direction in (EAST, NORTH):
        found = faces(cells, direction, windows.periodic_width)
        listed = windows.members(found, np.arange(len(found["day"])), shape)
        sums.append(surface_sums(*(steps(cells, found, name) for name in ("value", "altitude", "albedo")), *listed))
    return np.add(*sums).reshape(*shape, -1)
