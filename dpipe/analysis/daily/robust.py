"""`robust`: each day's background, weight and uniform flux from the whole period, and then its daily quantity.

It goes in three steps.

1. `_square_sums` adds each day's cells into squares of 1°, which makes a period small enough to fit at once.
2. `_fit_window` fits all of a period's days together, in each of the background's windows, for the TERMS.
3. `weighted_flux` applies those terms to the cells. From there on the method is like E2.

Leaving out a block of days would also move the other days' terms. `feedback_on` adds that to the jackknife.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from dpipe import engine
from dpipe.analysis.cells.sparse import Cells, Extent, Part, Sparse, by_time_chunk, joined, where
from dpipe.analysis.cells.tiles import Tile, chunk_ranges, over_bands, rechunked, sizes
from dpipe.analysis.daily.days import BandDays, Samples, TileDays, once, samples
from dpipe.analysis.daily.domain import Domain
from dpipe.analysis.daily.gradient import altitude_and_albedo
from dpipe.analysis.options import QUANTILES
from dpipe.analysis.periods import BLOCKS, seasons
from dpipe.grid import Grid
from dpipe.kernels.balance import TwoWayFit, balanced_wind, equal_seasons
from dpipe.kernels.fits import MIN_CELLS, surface_slopes
from dpipe.kernels.physics import moles_per_area
from dpipe.kernels.sums import FIRST_TERM, add_samples

# The variance that the pixels of a cell share, and that which the cells of a square share, each ÷ that of the noise
# in a cell that its pixels just fill. Both are the day's own structure, which more pixels do not average away. Over
# Colorado it is about 5 ppb between cells and 9 ppb between squares, and that noise is 2.3 ppb.
SHARED_IN_CELL, SHARED_IN_SQUARE = 5, 15
SCALE_HEIGHT, SEA_LEVEL = 8400.0, 101_325.0  # m, Pa
SUMS = (
    "cells", "precision", "value", "altitude", "albedo", "zz", "aa", "za", "zy", "ay", "u", "v", "air", "speed",
    "earlier_speed",
)  # fmt: skip
TERMS = ("level", "per_metre", "per_albedo", "uniform_x", "uniform_y", "day_weight", "speed_ratio")
SQUARE_DAYS = 250_000  # that a fit holds at a time


@dataclass(frozen=True)
class Squares:
    """The 1° square of each row and of each column of a grid."""

    row: np.ndarray
    col: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "Squares":
        numbers = (np.unique(np.floor(centres), return_inverse=True)[1] for centres in (grid.lat, grid.lon))
        return cls(*(each.astype(np.int32) for each in numbers))

    @property
    def width(self) -> int:
        return int(self.col[-1]) + 1

    def whole(self, rows: range) -> range:
        """The rows of the squares that some rows touch."""
        return range(*np.searchsorted(self.row, (self.row[rows[0]], self.row[rows[-1]] + 1)).tolist())


def weighted_flux(days: TileDays) -> Samples:
    """`robust`'s daily quantity, with a weight for each sample.

    The terms are the eastward and northward flux in mol m-1 s-1, the enhancement in mol m-2, u and v in m s-1, and
    whether the cell had an averaging kernel and an earlier speed.
    """
    cells = days.tile.cells_within(days.cells)
    fit = dict(zip(TERMS, days.windows.coefficients(_terms(days.band_days), cells)))
    altitude, albedo = _surface(cells)
    above = cells["value"] - fit["level"] - fit["per_metre"] * altitude - fit["per_albedo"] * albedo
    enhancement = above * _moles_per_unit(cells)
    east = fit["speed_ratio"] * (enhancement * cells["u"] - fit["uniform_x"])
    north = fit["speed_ratio"] * (enhancement * cells["v"] - fit["uniform_y"])
    weights = fit["day_weight"] * _precision(cells) / (1 + SHARED_IN_SQUARE * _precision_of_square(days, cells))
    weights[weights == 0], absent = np.nan, np.full(len(weights), np.nan)
    known = (np.isfinite(cells.get(name, absent)) for name in ("averaging_kernel", "earlier_speed"))
    return samples(cells, east, north, enhancement, cells["u"], cells["v"], *known) | {"weights": weights}


def reach_of(domain: Domain) -> int:
    """Rows from a node to the edge of its window's last square."""
    return domain.windows.spacing + math.ceil(1 / domain.grid.dlat)


def fits_of(cells: da.Array, domain: Domain, runs: Sequence[range], bands: Sequence[range]) -> da.Array:
    """Lazily, steps 1 and 2: tables of `terms` and of `feedback`, in chunks of whole periods.

    A window's tables lie in the band that holds its node.
    """
    time_chunks, read = (chunk_ranges(axis) for axis in cells.chunks[:2])
    squares = over_bands(partial(_square_sums, domain=domain), read, {"cells": cells}, {}, cells.chunks)
    inputs = {"squares": rechunked(squares, runs, bands)}
    chunks = (*sizes(runs, bands), cells.chunks[2])
    return over_bands(
        partial(_fit, domain=domain, time_chunks=time_chunks), bands, inputs, {"squares": reach_of(domain)}, chunks
    )


def feedback_on(tile: Tile, fits: Sparse, domain: Domain, periods: range) -> np.ndarray:
    """What to add to the replicates of the two fluxes, as (flux, period, block, row, column) in mol m-1 s-1."""
    squares = Squares.of(domain.grid)
    reach = reach_of(domain)
    row = squares.row.take(tile.rows, mode="clip")
    col = squares.col.take(tile.cols, mode="wrap")
    total = np.zeros((len(periods), row[-1] + 1 - row[0], squares.width, 1 + 2 * BLOCKS))
    for n, period in enumerate(periods):
        near = range(tile.rows.start - reach, tile.rows.stop + reach)
        for table in fits.tables("feedback", near, domain.periods.days(period)):
            own = where(table, (table["square_row"] >= row[0]) & (table["square_row"] <= row[-1]))
            total[n, own["square_row"] - row[0], own["square_col"]] += own["sums"]
    blended = np.moveaxis(total[..., 1:] / np.maximum(total[..., :1], 1e-12), -1, 1)
    return blended.take(row - row[0], 2).take(col, 3).reshape(len(periods), 2, BLOCKS, *tile.shape).swapaxes(0, 1)


@dataclass(frozen=True)
class PeriodDays:
    """The days of one period, with the season and the jackknife's block of each."""

    days: range  # in the record
    season: np.ndarray  # of each of those days
    block: np.ndarray
    season_lengths: np.ndarray  # days, seen or not


def _precision(cells: Cells) -> np.ndarray:
    """Each cell's inverse variance, which grows as its pixels fill it, up to what they share."""
    fill = np.nan_to_num(cells.get("weight", np.ones(len(cells["day"]))).astype(float), nan=1)
    return fill / (1 + SHARED_IN_CELL * fill)


def _surface(cells: Cells) -> list[np.ndarray]:
    """Altitude, from pressure where it is lacking, and albedo."""
    altitude, albedo = (each.astype(float) for each in altitude_and_albedo(cells))
    if "dry_pressure" in cells:
        lacking = np.flatnonzero(np.isnan(cells["altitude"])) if "altitude" in cells else slice(None)
        altitude[lacking] = SCALE_HEIGHT * np.log(SEA_LEVEL / cells["dry_pressure"][lacking].astype(float))
    return [altitude, albedo]


def _moles_per_unit(cells: Cells) -> np.ndarray:
    """mol m-2 near the ground, for each unit by which the retrieved value rises."""
    ones = np.ones(len(cells["day"]))
    kernel = cells.get("averaging_kernel", ones)
    column = moles_per_area(ones, cells["dry_pressure"]) if "dry_pressure" in cells else ones
    return column / np.where(kernel > 0, kernel, 1)


def _usable_precision(cells: Cells, domain: Domain) -> np.ndarray:
    """`_precision`, but zero for a cell whose wind is missing or too light."""
    return np.where(_speed(cells) >= domain.options.min_wind, _precision(cells), 0)


def _speed(cells: Cells) -> np.ndarray:
    return np.sqrt(np.square(cells["u"], dtype=float) + np.square(cells["v"], dtype=float))  # hypot is slow


def _precision_of_square(days: TileDays, cells: Cells) -> np.ndarray:
    """For each of a tile's cells, the sum over its whole square on its day."""
    squares = Squares.of(days.grid)
    around = days.band_days.read(squares.whole(days.tile.rows))
    first = squares.row[days.tile.rows.start]
    count = len(days.band_days.days)
    own, every = (
        ((squares.row - first)[each["row"]] * squares.width + squares.col[each["col"]]) * count + each["day"]
        for each in (cells, around)
    )
    return np.bincount(every, _usable_precision(around, days.band_days.domain))[own]


@once
def _terms(band_days: BandDays) -> np.ndarray:
    """The fitted TERMS of a band's days, as (day, node row, node column, term)."""
    fits = band_days.fitted["robust"]
    shape = band_days.domain.windows.shape
    terms = np.full((len(band_days.days), math.prod(shape), len(TERMS)), np.nan)
    for table in fits.tables("terms", fits.extent.rows):
        terms[table["day"] - band_days.days.start, table["node"]] = table["terms"]
    return terms.reshape(len(terms), *shape, -1)


def _square_sums(band: range, *, cells: Sparse, domain: Domain) -> Sparse:
    """The SUMS over each square on each day. All but the first are weighted by precision.

    Each is placed in a row of the grid that lies in its square, so that it can be cut into bands like cells.
    """
    band_days = BandDays(domain, cells, band)
    squares = Squares.of(domain.grid)
    parts = []
    for tile in band_days.tiles:
        own = band_days.read(tile.rows)
        u = own["u"].astype(float)
        v = own["v"].astype(float)
        z, a = _surface(own)
        y = own["value"].astype(float)
        earlier_speed = own.get("earlier_speed", np.full(len(y), np.nan))
        speeds = np.where(np.isfinite(earlier_speed), [_speed(own), earlier_speed], 0)
        terms = np.array([y, z, a, z * z, a * a, z * a, z * y, a * y, u, v, _moles_per_unit(own), *speeds])
        days = np.arange(len(band_days.days), dtype=np.int32)
        row = squares.row[own["row"]]
        col = squares.col[own["col"]]
        rows = int(squares.row[tile.rows[0]]), int(squares.row[tile.rows[-1]]) + 1
        weights = _usable_precision(own, domain)
        day, row, col, sums = add_samples(days, own["day"], row, col, rows, squares.width, terms, weights, 0)
        row = np.maximum(np.searchsorted(squares.row, row), tile.rows.start).astype(np.int32)
        table = {
            "day": day + band_days.days.start,
            "row": row,
            "square_col": col,
            "sums": sums[:, : FIRST_TERM + len(terms)],
        }
        parts.append(Part.of("squares", Extent(band_days.days, tile.rows, tile.cols), table))
    return Sparse(cells.extent, parts)


def _fit(band: range, *, squares: Sparse, domain: Domain, time_chunks: Sequence[range]) -> Sparse:
    """Fit every window whose node lies in the band, for each period of the chunk."""
    windows = domain.windows
    periods = domain.periods
    parts = []
    homes = np.searchsorted(windows.row_nodes[:, 0], range(windows.shape[0])).clip(max=domain.grid.ny - 1).tolist()
    for period in periods.of_days(squares.extent.days):
        days = periods.days(period)
        calendar = PeriodDays(days, seasons(domain.dates[days]), periods.block[days] % BLOCKS, periods.seasons(period))
        for node_row, home in enumerate(homes):
            if home in band and (found := list(_fit_row(node_row, squares, domain, calendar))):
                terms, feedback = (joined(each) for each in zip(*found))
                extent = Extent(days, range(home, home + 1), squares.extent.cols)
                parts += by_time_chunk("terms", extent, _placed(terms, row=home), time_chunks)
                feedback = _placed(_by_square(feedback), day=days.start, row=home)
                parts.append(Part.of("feedback", extent._replace(days=days[:1]), feedback))
    return Sparse(squares.extent._replace(rows=band), parts)


def _fit_row(node_row: int, chunk: Sparse, domain: Domain, calendar: PeriodDays) -> Iterator[tuple[Cells, Cells]]:
    """For each window in a row that has data, its days' terms, and its feedback with the share that it has of each."""
    windows = domain.windows
    squares = Squares.of(domain.grid)
    if not (rows := windows.rows_of(range(node_row, node_row + 1))):
        return
    row_share = _shares(windows.row_nodes, windows.row_weights, squares.row)[node_row]
    col_shares = _shares(windows.col_nodes, windows.col_weights, squares.col)
    read = partial(chunk.tables, "squares", squares.whole(rows), calendar.days)
    count = chunk.count("squares", squares.whole(rows), calendar.days)
    for node_cols in np.array_split(range(len(col_shares)), min(count // SQUARE_DAYS + 1, len(col_shares))):
        wanted = col_shares[node_cols].any(axis=0)
        table = joined(where(each, wanted[each["square_col"]]) for each in read())
        table |= {"day": table["day"] - calendar.days.start, "row": squares.row[table["row"]]}
        for node_col in node_cols:
            window = where(table, (col_shares[node_col] > 0)[table["square_col"]])
            days, places, dense = _dense(window, squares.width, len(calendar.days))
            if len(days):
                with engine.one_blas_thread:
                    terms, pull = _fit_window(dense, days, calendar, domain.options.background)
                row, col = np.divmod(places, squares.width)
                share = row_share[row] * col_shares[node_col, col]
                node = np.full(len(days), node_row * len(col_shares) + node_col)
                yield (
                    {"day": days + calendar.days.start, "node": node, "terms": terms},
                    {"square_row": row, "square_col": col, "sums": np.vstack([share, *(share * pull)]).T},
                )


def _by_square(table: Cells) -> Cells:
    """A table of feedback, with the rows of each square added up."""
    places, place = np.unique([table["square_row"], table["square_col"]], axis=1, return_inverse=True)
    sums = np.zeros((places.shape[1], table["sums"].shape[1]))
    np.add.at(sums, place, table["sums"])
    return {"square_row": places[0], "square_col": places[1], "sums": sums}


def _placed(table: Cells, **place: int) -> Cells:
    """A table with a constant `day` or `row` added, by which it is cut into chunks."""
    length = len(next(iter(table.values())))
    return table | {axis: np.full(length, number, np.int32) for axis, number in place.items()}


def _shares(nodes: np.ndarray, weights: np.ndarray, square: np.ndarray) -> np.ndarray:
    """Along one axis, (node, square): the mean weight of each node's window in each square."""
    shares = np.zeros((nodes.max() + 2, square[-1] + 1))  # the last row is for no node
    np.add.at(shares, (nodes, square[:, None]), np.maximum(weights, 1e-12))
    return shares[:-1] / np.bincount(square)


def _dense(window: Cells, width: int, length: int) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The days with enough cells, the flat numbers of the squares seen on them, and each of the SUMS on those two."""
    cells, precision = window["sums"][:, :2].T
    enough = np.bincount(window["day"], cells, length) >= MIN_CELLS
    window = where(window, enough[window["day"]] & (precision > 0))
    days, day = np.unique(window["day"], return_inverse=True)
    places, place = np.unique(window["row"] * width + window["square_col"], return_inverse=True)
    flat = day * len(places) + place
    shape = (len(days), len(places))
    columns = (np.bincount(flat, each, shape[0] * shape[1]).reshape(shape) for each in window["sums"].T)
    return days, places, dict(zip(SUMS, columns))


def _fit_window(
    sums: dict[str, np.ndarray], days: np.ndarray, calendar: PeriodDays, background: str
) -> tuple[np.ndarray, np.ndarray]:
    """Fit one window in one period, from the SUMS on (day, square).

    Returns the TERMS as (day, term), and the feedback on the two fluxes as (2, block, square).
    """
    total = sums["precision"]
    mean = {
        name: sums[name] / np.where(total > 0, total, 1) for name in ("value", "altitude", "albedo", "u", "v", "air")
    }
    damping = 1 / (1 + SHARED_IN_SQUARE * total)
    precision = total * damping

    level = np.zeros(len(days))
    slopes = np.zeros(2)
    rest = mean["value"]
    if background in QUANTILES:
        slopes = _slopes(sums, mean)
        rest = rest - slopes[0] * mean["altitude"] - slopes[1] * mean["albedo"]
        fit = TwoWayFit(precision)
        level, lasting = fit.solve(rest)
        level += _background_level(lasting, fit.of_place, QUANTILES[background])

    of_day = precision.sum(axis=1)
    wind = np.column_stack([(precision * mean[name]).sum(axis=1) / of_day for name in "uv"])
    day_weight = equal_seasons(of_day, calendar.season[days], calendar.season_lengths)
    day_weight *= balanced_wind(of_day * day_weight, wind)
    speed, earlier_speed = (day_weight @ (damping * sums[name]).sum(axis=1) for name in ("speed", "earlier_speed"))
    speed_ratio = earlier_speed / speed if speed else 1.0

    # The part of a day's flux that is the same everywhere has no divergence, but gaps would give it one.
    fit = TwoWayFit(precision * day_weight[:, None])
    uniform = []
    feedback = []
    for name in "uv":
        flux = mean["air"] * mean[name] * (rest - level[:, None])
        daily, lasting = fit.solve(flux)
        uniform.append(daily - np.average(daily, weights=of_day * day_weight))
        feedback.append(speed_ratio * fit.feedback(flux - daily[:, None] - lasting, calendar.block[days], BLOCKS))
    return np.column_stack(np.broadcast_arrays(level, *slopes, *uniform, day_weight, speed_ratio)), np.array(feedback)


def _slopes(sums: dict[str, np.ndarray], mean: dict[str, np.ndarray]) -> np.ndarray:
    """The value's slopes on altitude and albedo, from within each square and day, where a plume changes little."""
    names = {"z": "altitude", "a": "albedo", "y": "value"}
    pairs = ("zz", "aa", "za", "zy", "ay")
    moments = [(sums[pair] - sums[names[pair[0]]] * mean[names[pair[1]]]).sum() for pair in pairs]
    return surface_slopes(np.array([sums["cells"].sum(), sums["precision"].sum(), *moments]))


def _background_level(means: np.ndarray, weights: np.ndarray, quantile: float | None) -> float:
    """The mean of the squares that count as background: a weighted quantile, or all."""
    if quantile is None:
        return float(np.average(means, weights=weights))
    order = np.argsort(means)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(quantile * weights.sum(), below, means[order]))
