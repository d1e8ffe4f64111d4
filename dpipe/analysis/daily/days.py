"""The first half of every method: from observed cells to daily quantities, and their sums over blocks of time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import numpy as np

from dpipe.analysis.cells.observations import OBSERVED
from dpipe.analysis.cells.sparse import Cells, Extent, Part, Sparse, joined, where
from dpipe.analysis.cells.tiles import Tile, tiles_of, wrapped
from dpipe.analysis.daily.domain import Domain, Windows
from dpipe.analysis.options import QUANTILES
from dpipe.analysis.periods import BLOCKS
from dpipe.kernels.fits import background_lines
from dpipe.kernels.gather import order_by, order_within
from dpipe.kernels.physics import moles_per_area
from dpipe.kernels.stencils import net_outflow
from dpipe.kernels.sums import add_samples

Samples = Cells  # `day`, `row` and `col`, `values` as (term, sample), and maybe `weights`
Quantity = Callable[["TileDays"], Samples]
Function = TypeVar("Function", bound=Callable[[Any], Any])
SEEN = ("zones observed", "zones used")  # tables of the days on which each `zone` was so


def once(function: Function) -> Function:
    """Keep a function's result on the `BandDays` or `TileDays` that it is called with, for the others that call it."""

    @wraps(function)
    def remembered(owner: Any) -> Any:
        if function not in owner.memo:
            owner.memo[function] = function(owner)
        return owner.memo[function]

    return remembered  # type: ignore[return-value]


@dataclass(frozen=True)
class BandDays:
    """One task's days in its band of latitude. In its tables, days count from the first of these."""

    domain: Domain
    chunk: Sparse  # with enough rows round the band for its fits
    band: range
    halo: int = 0
    fitted: Mapping[str, Any] = field(default_factory=dict)  # by earlier stages of the graph
    memo: dict[Any, Any] = field(default_factory=dict)

    @property
    def days(self) -> range:
        return self.chunk.extent.days

    @property
    def tiles(self) -> list[Tile]:
        return tiles_of(self.band, self.domain.grid, self.halo)

    def read(self, rows: range) -> Cells:
        """The observed cells in some rows."""
        cells = joined(self.chunk.tables(OBSERVED, rows))
        return cells | {"day": cells["day"] - self.days.start}

    def fit(self, fit: Callable[..., np.ndarray], *given: np.ndarray) -> np.ndarray:
        """The result of `Windows.fit`, for the windows that reach the band or its halo."""
        rows = range(max(self.band.start - self.halo, 0), self.band.stop + self.halo)
        return self.domain.windows.fit(fit, self.read, len(self.days), rows, *given)

    @cached_property
    def background(self) -> np.ndarray:
        """Each window's line of column on pressure, through a quantile of its cells or through them all."""
        return self.fit(partial(_lines, quantile=QUANTILES[self.domain.options.background]))


class TileDays:
    """A time chunk's days on one tile, and on as many cells round it as the methods have asked for."""

    def __init__(self, band_days: BandDays, tile: Tile) -> None:
        self.band_days = band_days
        self.tile = tile
        self.padded = tile.padded(band_days.halo)
        self.grid = band_days.domain.grid
        self.options = band_days.domain.options
        self.windows = band_days.domain.windows
        self.observed = joined(wrapped(band_days.read(self.padded.rows), self.grid, band_days.halo))
        self.memo: dict[Any, Any] = {}

    @cached_property
    def enhancement(self) -> np.ndarray:
        """mol m-2 above the background. NaN on a day with too few cells to fit one."""
        value = self.observed["value"]
        pressure = self.observed.get("dry_pressure")
        column = value.astype(np.float64) if pressure is None else moles_per_area(value, pressure)
        if self.options.background not in QUANTILES:
            return column
        offset, slope = self.windows.coefficients(self.band_days.background, self.observed)
        return column - (offset + slope * (1 if pressure is None else pressure))

    @cached_property
    def cells(self) -> Cells:
        """The observations that have an enhancement and enough wind."""
        u = self.observed["u"]
        v = self.observed["v"]
        enhancement = self.enhancement
        usable = np.isfinite(enhancement + (u + v))
        if self.options.min_wind:
            usable &= np.hypot(u, v) >= self.options.min_wind
        return where(self.observed | {"enhancement": enhancement}, usable)

    def dense(self, values: np.ndarray) -> np.ndarray:
        """Values at the `cells` as (day, row, column) over the padded tile, with NaN elsewhere."""
        field = np.full((len(self.band_days.days), math.prod(self.padded.shape)), np.nan)
        field[self.cells["day"], self.padded.places(self.cells)] = values
        return field.reshape(-1, *self.padded.shape)

    def sampled(self, field: np.ndarray) -> Samples:
        """Wherever a field like those of `dense` has a value."""
        found = np.flatnonzero(~np.isnan(field))
        day, row, col = np.unravel_index(found, field.shape)
        places = {"day": day, "row": row + self.padded.rows.start, "col": col + self.padded.cols.start}
        return samples({axis: each.astype(np.int32) for axis, each in places.items()}, field.take(found))


def samples(places: Cells, *terms: np.ndarray) -> Samples:
    """A daily quantity: the values of each of its terms, at some cells on some days."""
    return {axis: places[axis] for axis in ("day", "row", "col")} | {"values": np.array(terms, np.float64)}


@once
def flux(days: TileDays) -> Samples:
    """Eastward and northward flux in mol m-1 s-1, and the enhancement in mol m-2."""
    cells = days.cells
    enhancement = days.cells["enhancement"]
    return samples(cells, enhancement * cells["u"], enhancement * cells["v"], enhancement)


def divergence(days: TileDays) -> Samples:
    """Each day's own emission in mol m-2 s-1, wherever its stencil has every neighbour."""
    options = days.options
    grid = days.grid.window(days.padded.rows, days.padded.cols)
    operator = net_outflow(options.stencil, grid.dx, grid.dy, options.diffusion, options.decay)
    return days.sampled(operator(*map(days.dense, flux(days)["values"][: operator.inputs])))


def wind_and_surface(days: TileDays) -> Samples:
    """Wind, altitude and albedo, against which a map is checked, and the pressure that turns a column into ppb."""
    absent = np.full(len(days.cells["day"]), np.nan)
    names = ("u", "v", "altitude", "albedo", "dry_pressure")
    return samples(days.cells, *(days.cells.get(name, absent) for name in names))


def sum_by_block(
    band: range, *, cells: Sparse, zones: np.ndarray | None = None, domain: Domain,
    quantities: Mapping[Quantity, int], halo: int, **fitted: Any,
) -> Sparse:  # fmt: skip
    """One task of the first half: the sums of each daily quantity, for some days of one band.

    Each quantity gets a table of `sums`, as `kernels.sums.add_samples` gives them, with a row for each cell and block
    of time. A row is dated by its block's first day.

    quantities : how many terms of each go through a stencil. One with none is summed by period alone.
    zones : their areas in this band, if the days on which each was seen are wanted.
    fitted : what earlier stages of the graph have fitted, for `gradient` and `robust`.
    """
    band_days = BandDays(domain, cells, band, halo, fitted)
    parts = []
    blocks = domain.periods.block[band_days.days.start : band_days.days.stop]
    for tile in band_days.tiles:
        days = TileDays(band_days, tile)
        extent = Extent(band_days.days, tile.rows, tile.cols)
        for quantity, terms in quantities.items():
            _, firsts, block = np.unique(blocks if terms else blocks // BLOCKS, return_index=True, return_inverse=True)
            found = quantity(days)
            dates = (firsts + band_days.days.start).astype(np.int32)
            bounds = (tile.rows.start, tile.rows.stop), len(tile.cols)
            places = block.astype(np.int32), found["day"], found["row"], found["col"]
            number, row, col, sums = add_samples(*places, *bounds, found["values"], found.get("weights"), terms)
            parts.append(
                Part.of(quantity.__name__, extent, {"day": dates[number], "row": row, "col": col, "sums": sums})
            )
        if zones is not None:
            weights = zones.item().on(tile)
            parts += [_seen(name, extent, each, weights) for name, each in zip(SEEN, (days.observed, days.cells))]
    return Sparse(cells.extent._replace(rows=band), parts)


def _seen(name: str, extent: Extent, cells: Cells, weights: Any) -> Part:
    """A table of the days on which each zone had any of the cells. `weights` are its areas, as (zone, cell)."""
    tile = Tile(extent.rows, extent.cols)
    own = tile.cells_within({axis: cells[axis] for axis in ("day", "row", "col")})
    observed = np.zeros((weights.shape[1], len(extent.days)), np.uint8)
    observed[tile.places(own), own["day"]] = 1
    zone, day = np.nonzero(weights @ observed)
    row = np.full(len(day), extent.rows.start, np.int32)
    return Part.of(name, extent, {"day": day + extent.days.start, "row": row, "zone": zone})


def _lines(cells: Cells, *, windows: Windows, shape: tuple[int, int, int], quantile: float | None) -> np.ndarray:
    """Each day's and window's background line, as (day, node row, node column, offset and slope).

    A gas that is given as a column gets a constant pressure, and so a constant background.
    """
    by_day, starts = order_by(cells["day"], 0, shape[0])  # one day's cells at a time stay in the cache
    needed = cells.keys() & {"day", "row", "col", "value", "dry_pressure"}
    cells = {name: cells[name].take(by_day) if len(by_day) else cells[name] for name in needed}
    ratios = moles_per_area(cells["value"], 1) if "dry_pressure" in cells else cells["value"].astype(np.float64)
    pressure = cells.get("dry_pressure", np.ones(len(ratios))).astype(np.float32, copy=False)
    listed = windows.members(cells, order_within(pressure, starts), shape)
    return background_lines(ratios, pressure, *listed, quantile).reshape(*shape, 2)
