"""One slab of days on one tile, and the daily quantities that the methods average."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from dask.task_spec import Task

from dpipe.analysis.local_fits import Windows, column_and_pressure, faces, fit_background, fit_daily, fit_surface
from dpipe.analysis.options import Options
from dpipe.analysis.tiles import Observed, Tile, Tiling, block
from dpipe.grid import Grid
from dpipe.kernels.physics import moles_per_area
from dpipe.kernels.stencils import net_outflow

HALO = 2


class Samples(NamedTuple):
    day: np.ndarray
    row: np.ndarray  # in the whole grid
    col: np.ndarray
    values: np.ndarray  # (sample, term)


@dataclass(frozen=True)
class Setting:
    """What every task of one analysis shares."""

    grid: Grid
    windows: Windows
    options: Options


@dataclass(frozen=True)
class Days:
    setting: Setting
    tile: Tile
    count: int
    observed: Observed  # in the tile and its halo
    background: np.ndarray | None  # the slab's fits
    surface: np.ndarray | None

    @cached_property
    def enhancement(self) -> np.ndarray:
        """mol m-2 above the background. NaN on a day with too few cells to fit one."""
        column, pressure = column_and_pressure(self.observed)
        if self.background is None:
            return column
        offset, slope = self.setting.windows.coefficients(self.background, self.observed)
        return column - (offset + slope * pressure)

    @cached_property
    def cells(self) -> Observed:
        """The observations that have an enhancement and enough wind."""
        u, v, enhancement = self.observed["u"], self.observed["v"], self.enhancement
        usable = np.isfinite(enhancement + (u + v))
        if self.setting.options.min_wind:
            usable &= np.hypot(u, v) >= self.setting.options.min_wind
        cells = self.observed | {"enhancement": enhancement}
        return cells if usable.all() else {name: values[usable] for name, values in cells.items()}

    @cached_property
    def flux(self) -> Samples:
        """Eastward and northward flux in mol m-1 s-1, and the enhancement."""
        cells, enhancement = self.cells, self.cells["enhancement"]
        return _samples(cells, enhancement * cells["u"], enhancement * cells["v"], enhancement)

    @property
    def divergence(self) -> Samples:
        """Each day's own emission in mol m-2 s-1, wherever its stencil has every neighbour."""
        options, padded = self.setting.options, self.tile.padded(HALO)
        grid = self.setting.grid.window(padded.rows, padded.cols)
        operator = net_outflow(options.stencil, grid.dx, grid.dy, options.diffusion, options.decay)
        emission = operator(*(self.dense(self.flux, term, padded) for term in range(max(operator.fields) + 1)))
        found = np.flatnonzero(~np.isnan(emission))
        day, row, col = np.unravel_index(found, emission.shape)
        return Samples(day, row + padded.rows.start, col + padded.cols.start, emission.take(found)[:, None])

    @property
    def east_face(self) -> Samples:
        return self._across(0, 1, "u")

    @property
    def north_face(self) -> Samples:
        return self._across(1, 0, "v")

    @property
    def ground(self) -> Samples:
        """Wind, altitude and albedo, against which a map is checked."""
        absent = np.full(len(self.cells["day"]), np.nan)
        return _samples(self.cells, *(self.cells.get(name, absent) for name in ("u", "v", "altitude", "albedo")))

    def dense(self, samples: Samples, term: int, tile: Tile) -> np.ndarray:
        field = np.full((self.count, *tile.shape), np.nan)
        field[samples.day, samples.row - tile.rows.start, samples.col - tile.cols.start] = samples.values[:, term]
        return field

    def _across(self, down: int, across: int, wind: str) -> Samples:
        """The wind through a face × the step in column across it, less what terrain and albedo explain: mol m-1 s-1."""
        assert self.surface is not None
        cells, found = self.cells, faces(self.cells, down, across)

        def at_face(name: str) -> np.ndarray:
            return np.add(cells[name][found["first"]], cells[name][found["second"]], dtype=float) / 2

        per_metre, per_albedo = self.setting.windows.coefficients(self.surface, found)
        step = found["value"] - per_metre * found["altitude"] - per_albedo * found["albedo"]
        step = moles_per_area(step, at_face("dry_pressure")) if "dry_pressure" in cells else step
        fitted = ~np.isnan(step)
        return Samples(*(part[fitted] for part in _samples(found, step * at_face(wind))))


class DailyGraph:
    """Builds the task that gives one slab and tile as `Days`."""

    def __init__(self, tiling: Tiling, options: Options, *, with_surface: bool = False) -> None:
        self.tiling, self.setting = tiling, Setting(tiling.grid, Windows.of(tiling.grid), options)
        windows, background = self.setting.windows, partial(fit_background, low=options.background == "low")
        self.fits = [
            None if options.background == "none" else fit_daily(tiling, windows, background),
            fit_surface(tiling, windows) if with_surface else None,
        ]
        self.after = [tiling.blocks, *(each for each in self.fits if each is not None)]
        self.identity = (options, tiling.grid, tiling.chunks)

    def task(self, slab: int, tile: Tile, halo: int = HALO) -> Task:
        days = self.tiling.slabs[slab]
        fits = [None if each is None else block(each, slab) for each in self.fits]
        return Task(
            None, partial(Days, self.setting, tile, len(days)), self.tiling.gather(days, tile.padded(halo)), *fits
        )


def _samples(cells: Observed, *terms: np.ndarray) -> Samples:
    return Samples(cells["day"], cells["row"], cells["col"], np.stack(terms, axis=1, dtype=np.float64))
