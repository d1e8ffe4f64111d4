"""A point source's rate on each day, from a plume that is fitted to the cells round it by least squares.

    column = quadratic surface + terrain term + size × plume shape,        rate = size × wind speed

A month of a divergence map is too noisy to follow one source, whereas a single day's plume stands out far more.

The fits come as a table with a row for each place and day. Its columns are the place's row and column, the date, the
misfit, the rate and then the weight for each of the SHIFTS, and for NOx the FACTOR_TERMS.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np

from dpipe.analysis.cells import Cells, joined, where
from dpipe.analysis.chunks.bands import boxed, over_bands
from dpipe.analysis.chunks.record import FittedRecord
from dpipe.analysis.chunks.sparse import OBSERVED, Sparse
from dpipe.analysis.domain import Domain
from dpipe.analysis.graph import cells_of
from dpipe.analysis.methods.background import FACTOR_TERMS, factors_at
from dpipe.analysis.observations import Observations
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.periods import seasons
from dpipe.dates import HOUR
from dpipe.grid import Grid
from dpipe.kernels.daily_plumes import fit_groups
from dpipe.kernels.physics import moles_per_area
from dpipe.kernels.plume import along_wind
from dpipe.kernels.time_series import Series

Cell = tuple[int, int]  # row and column
HALF_WIDTH, LENGTH = 90_000.0, 55_000.0  # m: of the cells that are fitted, and of the plume
MIN_CELLS = 15
MIN_WIND, STEADY_WIND = 1.0, 3.0  # m s-1. A calm day is left out, and a light wind earns no extra weight.
SHIFTS = np.array(list(itertools.product((0, -0.6, 0.6), repeat=2)))  # cells by which the source may lie aside
DATE, MISFIT, FIRST_RATE, FIRST_FACTOR = 2, 3, 4, 4 + 2 * len(SHIFTS)  # columns of a table of fits
BATCH = 8000  # cells that are fitted together, which then stay in the processor's cache


def daily_rates(
    observations: Observations, options: AnalysisOptions, places: Sequence[Cell], lifetime: FittedRecord | None
) -> da.Array:
    """Lazily fit each place's plume on each day. Each element of the array is a list of tables of fits."""
    domain = observations.domain(options)
    cells, bands, _ = cells_of(observations, domain, halo=_half_width(domain.grid))
    ones = tuple((1,) * count for count in cells.numblocks)
    fitting = partial(_in_band, domain=domain, places=np.array(places), lifetime=lifetime)
    return over_bands(fitting, bands, {"cells": cells}, {"cells": _half_width(domain.grid)}, ones)


def by_place(tables: Sequence[np.ndarray], places: Sequence[Cell]) -> dict[Cell, np.ndarray]:
    """Sort tables of fits into one for each of the places, in order of time."""
    fits = np.vstack(tables or [np.empty((0, FIRST_FACTOR))])
    fits = fits[np.lexsort(fits[:, DATE::-1].T)]
    numbers = fits[:, :DATE].astype(np.int64) @ (1 << 32, 1)
    ends = numbers.searchsorted(np.array(places, np.int64).reshape(-1, 2) @ (1 << 32, 1) + [[0], [1]])
    return {place: fits[first:end] for place, first, end in zip(places, *ends)}


def series_of(fits: np.ndarray) -> Series:
    """Return one place's daily rates in kg h-1, for the shift of the source that explains the most."""
    days, misfit = fits[:, DATE].astype(np.int64), np.maximum(fits[:, MISFIT].astype(float), 0)
    rates, weights = np.split(fits[:, FIRST_RATE:FIRST_FACTOR].astype(float), 2, axis=1)
    if misfit.any():  # a day's own scatter is known roughly, so it counts together with the usual one
        weights = weights / (misfit / misfit.mean() + 0.5)[:, None]
    shift = (np.maximum(rates, 0) ** 2 * weights).sum(axis=0).argmax()
    used = weights[:, shift] > 0
    return Series(days[used], days[used] + 1, rates[used, shift], weights[used, shift])


def factors_of(fits: np.ndarray) -> dict[str, float]:
    """Return the means of one place's FACTOR_TERMS over its days, or nothing if it has none."""
    return dict(zip(FACTOR_TERMS, fits[:, FIRST_FACTOR:].mean(axis=0, dtype=float).tolist())) if len(fits) else {}


def _half_width(grid: Grid) -> int:
    return int(np.clip(round(HALF_WIDTH / grid.dy), 3, 20))


def _in_band(
    band: range, cells: Sparse, domain: Domain, places: np.ndarray, lifetime: FittedRecord | None
) -> np.ndarray:
    """Fit the places that lie in a band. Each cell of a place's window points to its run of days in a sorted table."""
    grid, half_width = domain.grid, _half_width(domain.grid)
    places = places[(places[:, 0] >= band.start) & (places[:, 0] < band.stop)]
    if not len(places):
        return boxed([])
    north, east = np.indices((2 * half_width + 1,) * 2).reshape(2, -1) - half_width
    row, col = places[:, :1] + north, places[:, 1:] + east
    is_inside = (row >= 0) & (row < grid.ny) & (grid.periodic | ((col >= 0) & (col < grid.nx)))
    windows = np.where(is_inside, row * grid.nx + col % grid.nx, -1)  # on (place, cell), the cells' flat numbers
    is_near = np.zeros(grid.ny * grid.nx, bool)
    is_near[windows[is_inside]] = True
    tables = cells.tables(OBSERVED, range(row.min(), row.max() + 1))
    near = joined(where(table, is_near.take(table["row"] * grid.nx + table["col"])) for table in tables)
    near |= _factors(near, domain, lifetime) if domain.options.is_nox else {}
    order = np.argsort(numbers := near["row"] * grid.nx + near["col"])
    firsts, ends = (numbers[order].searchsorted(windows, side) for side in ("left", "right"))

    found, counts, batch = [], ends - firsts, (ends - firsts).sum(axis=1).cumsum() // BATCH
    for some in np.split(np.arange(len(places)), np.flatnonzero(np.diff(batch)) + 1):
        lengths = counts[some].ravel()
        place, offset = np.divmod(np.repeat(np.arange(len(lengths)), lengths), len(north))
        own = order[np.repeat(ends[some].ravel() - lengths.cumsum(), lengths) + np.arange(len(place))]
        by_day = np.argsort(place * len(domain.dates) + near["day"][own], kind="stable")
        members = {name: column[own[by_day]] for name, column in near.items()}
        members |= {"place": place[by_day], "north": north[offset[by_day]], "east": east[offset[by_day]]}
        found += _fitted(members, places[some], domain)
    return boxed(found)


def _factors(cells: Cells, domain: Domain, lifetime: FittedRecord | None) -> Cells:
    """Return the FACTOR_TERMS in each cell."""
    by_season = cells | {"day": seasons(domain.dates)[cells["day"]].astype(np.int32)}
    fitted = domain.windows.blended(lifetime.terms, by_season).terms if lifetime else {}
    terms = factors_at(cells, fitted, domain.options)
    return {term: np.broadcast_to(terms[term], len(cells["day"])) for term in FACTOR_TERMS}


def _fitted(cells: Cells, places: np.ndarray, domain: Domain) -> list[np.ndarray]:
    """Make the table of fits, if there are any, from the cells round some places in order of `place` and `day`."""
    grid, options = domain.grid, domain.options
    group = np.cumsum(np.diff(cells["place"] * len(domain.dates) + cells["day"], prepend=-1) > 0) - 1
    # A day's factors are means over its cells, weighted towards the window's middle.
    factors = {}
    if options.is_nox:
        weight = np.exp(-(np.minimum(np.hypot(cells["north"], cells["east"]) * grid.dy / LENGTH * 2, 10) ** 2) / 2)
        factors = {term: np.bincount(group, weight * cells[term]) / np.bincount(group, weight) for term in FACTOR_TERMS}

    air = moles_per_area(1, cells["dry_pressure"]) if "dry_pressure" in cells else np.ones(len(group))
    seen = np.isfinite(cells["value"] + air + cells["u"] + cells["v"])
    counts = np.bincount(group, seen).astype(np.int64)
    u, v, mean_air = (np.bincount(group, np.where(seen, x, 0)) / counts.clip(1) for x in (cells["u"], cells["v"], air))
    speed = np.hypot(u, v)
    used = (counts >= MIN_CELLS) & (speed >= max(MIN_WIND, options.min_wind))
    if not used.any():
        return []
    cells = where(cells | {"air": air}, seen & used[group])
    counts, u, v, mean_air, speed = (each[used] for each in (counts, u, v, mean_air, speed))
    factors = {term: values[used] for term, values in factors.items()}
    starts, group = np.append(0, counts.cumsum()), np.repeat(np.arange(len(counts)), counts)
    sources = places[cells["place"][starts[:-1]]]

    dx, east, north = grid.dx[sources[:, 0]], cells["east"].astype(float), cells["north"].astype(float)
    x, y = (east - SHIFTS[:, :1]) * dx[group], (north - SHIFTS[:, 1:]) * grid.dy  # (shift, cell) m
    cosine, sine, width = (u / speed)[group], (v / speed)[group], np.hypot(0.2 * (dx + grid.dy), 3500)
    length = max(LENGTH, 2.5 * grid.dy)
    shapes = along_wind(x * cosine + y * sine, y * cosine - x * sine, width[group], length=length)
    if options.has_loss:
        shapes *= np.exp(-(factors.get("decay", options.decay) / speed)[group] * np.sqrt(x * x + y * y))

    # The background is a curved surface, which takes up wider sources, and a term in the column of air for terrain.
    surface = np.ones(len(group)), east, north, east**2, east * north, north**2
    terrain = np.round(cells["air"] / mean_air[group] - 1, 9)
    fit = fit_groups(cells["value"], shapes, np.array([*surface, terrain]), starts)
    rates = HOUR * domain.kg_per_mole * (speed * mean_air * factors.get("amf_factor", 1))[:, None] * fit.amplitude
    residual = np.bincount(group, fit.anomaly**2) - ((fit.amplitude * fit.norm) ** 2).max(axis=1)
    misfit = residual / (counts - len(surface) - 2)
    weights = (fit.norm * (width / np.maximum(speed, STEADY_WIND))[:, None]) ** 2
    dates = domain.dates[cells["day"][starts[:-1]]]
    columns = sources, dates, misfit, rates, np.where(weights > 1e-6, weights, 0), *factors.values()
    return [np.column_stack(columns).astype(np.float32)]
