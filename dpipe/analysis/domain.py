"""What every task of one analysis knows: its grid, periods and options, and the windows in which days are fitted."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dpipe.analysis.cells import Cells, Terms, names_in, unnamed
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.periods import Periods
from dpipe.grid import Grid
from dpipe.kernels.blending import Axis, blend
from dpipe.kernels.fits import members
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.sources.winds.scale import WindScale

# Degrees on a side: a map has one window up to the first, and from the second on, its nodes are fixed to the globe.
MAX_SINGLE_FIT, FULLY_WINDOWED = 20.0, 30.0
NODE_SPACING = 6.0  # degrees, which makes a window as large as a middling single fit


class Blend(NamedTuple):
    """A fit's terms at some cells, and the slopes per metre that some of them have where windows overlap."""

    terms: Terms
    eastward: Terms
    northward: Terms


@dataclass(frozen=True)
class Windows:
    """The overlapping areas in which each day is fitted.

    A window is centred on a node, and reaches to the next node on each side. So each cell lies in four, and takes a
    blend of their fits. A small grid has one window.
    """

    grid: Grid
    rows: Axis
    cols: Axis
    spacing: int  # rows from one node to the next, at the most

    @classmethod
    def of(cls, grid: Grid) -> "Windows":
        """A large map's nodes lie at multiples of their spacing, so that no result depends on its extent.

        On the way there from one window, they close in from afar round the map's middle, so that no result jumps.
        """
        progress = np.clip(round((grid.span - MAX_SINGLE_FIT) / (FULLY_WINDOWED - MAX_SINGLE_FIT), 9), 0, 1)
        rows, cols = _axis(grid.lat, grid.dlat, progress), _axis(grid.lon, grid.dlon, progress)
        if grid.periodic:
            cols = cols._replace(nodes=cols.nodes % round(360 / NODE_SPACING))
        spacing = min(math.ceil(NODE_SPACING / progress / grid.dlat), grid.ny) if progress else grid.ny
        return cls(grid, rows, cols, spacing)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.rows.nodes.max()) + 1, int(self.cols.nodes.max()) + 1

    @property
    def overlap(self) -> bool:
        return self.shape != (1, 1)

    @property
    def periodic_width(self) -> int:
        return self.grid.nx if self.grid.periodic else 0

    def rows_of(self, nodes: range) -> range:
        """The rows of cells in the windows of some rows of nodes."""
        rows = np.flatnonzero(np.isin(self.rows.nodes, nodes).any(axis=1))
        return range(rows[0], rows[-1] + 1) if len(rows) else range(0)

    def blended(self, fits: np.ndarray, cells: Cells, sloped: int = 0) -> Blend:
        """A fit's terms at each cell, from its records on (day, node row, node column). NaN where no window has any.

        The first `sloped` terms also get their slopes.
        """
        grid = self.grid
        col = cells["col"] - cells["col"] // grid.nx * grid.nx  # numpy divides several times as fast as it takes `%`
        found = blend(unnamed(fits), (cells["day"], cells["row"], col), self.rows, self.cols, grid.dx, grid.dy, sloped)
        return Blend(*(dict(zip(names_in(fits), each)) for each in found))

    def members(self, cells: Cells, order: np.ndarray, days: int, nodes: range) -> tuple[np.ndarray, np.ndarray]:
        """The cells of each window on each day, in some rows of `nodes`, and where each one's run of them starts."""
        width = self.shape[1]
        (rows, row_box), (cols, col_box) = self._boxes
        j, i = rows[:, None, :, None] - nodes.start, cols[None, :, None, :]
        corners = np.where((j >= 0) & (j < len(nodes)) & (i >= 0), j * width + i, -1).reshape(-1, 4)
        places, boxes = (cells["day"], cells["row"], cells["col"]), (row_box * len(cols), col_box)
        return members(*places, boxes, order, corners, (days, len(nodes) * width))

    @cached_property
    def _boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Along each axis, the distinct pairs of nodes, and which of them each cell lies between."""
        return [np.unique(nodes, axis=0, return_inverse=True) for nodes in (self.rows.nodes, self.cols.nodes)]


def _axis(centres: np.ndarray, step: float, progress: float) -> Axis:
    if not progress:
        return Axis(np.tile([0, -1], (len(centres), 1)), np.tile([1.0, 0.0, 0.0], (len(centres), 1)))
    middle, spacing = centres.mean(), NODE_SPACING / progress
    origin = middle + progress * (NODE_SPACING * round(middle / NODE_SPACING) - middle)
    below, fraction = np.divmod(np.round((centres - origin) / spacing, 12), 1)
    upper = np.sin(np.pi / 2 * fraction) ** 2  # flat at each node, so the blend has no kink
    slope = np.pi / 2 * np.sin(np.pi * fraction) * step / spacing
    return Axis((below - below[0]).astype(np.int64)[:, None] + [0, 1], np.column_stack([1 - upper, upper, slope]))


@dataclass(frozen=True)
class Squares:
    """The 1° square of each row and of each column of a grid."""

    row: np.ndarray
    col: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "Squares":
        numbers = (np.unique(np.floor(centres), return_inverse=True)[1] for centres in (grid.lat, grid.lon))
        return cls(*(axis.astype(np.int32) for axis in numbers))

    @property
    def width(self) -> int:
        return int(self.col[-1]) + 1

    def whole(self, rows: range) -> range:
        """The rows of the squares that some rows touch."""
        return range(*np.searchsorted(self.row, (self.row[rows[0]], self.row[rows[-1]] + 1)).tolist())


@dataclass(frozen=True)
class Domain:
    """The grid, dates, gas and options of one region's analysis. It is small, and travels with every task."""

    grid: Grid
    unbroken: tuple[range, ...]  # the record's runs of consecutive dates
    gas: str
    options: AnalysisOptions
    wind_scale: WindScale  # by which the stored winds are multiplied as they are read
    idle: tuple[range, ...] = ()  # dates that are known to hold nothing, and that the jackknife's blocks pass over

    @property
    def kg_per_mole(self) -> float:
        """The reported mass of a mole of the gas, with NOx as NO2. The air-mass correction is made in each cell."""
        return MOLAR_MASS[self.gas] * (self.options.nox_ratio or 1)

    @cached_property
    def dates(self) -> np.ndarray:
        """Of each day of the record, counted from 1970."""
        return np.concatenate([np.arange(run.start, run.stop) for run in self.unbroken])

    @cached_property
    def periods(self) -> Periods:
        return Periods.of(self.dates, self.options.period, self.idle)

    @cached_property
    def windows(self) -> Windows:
        return Windows.of(self.grid)

    @cached_property
    def squares(self) -> Squares:
        return Squares.of(self.grid)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
