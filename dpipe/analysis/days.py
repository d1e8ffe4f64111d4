"""What a method is handed, and what it hands back: the observed cells of some days, its fits, and its daily quantities.

A fit gives named terms for each day in each of the domain's windows, and a cell takes a blend of its four windows'.
A window whose first term is NaN counts as having no fit. The four kinds differ in how many days they see at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dpipe.analysis.cells import Cells, Strip, Terms, joined, named, names_in, wrapped
from dpipe.analysis.domain import Blend, Domain
from dpipe.analysis.options import AnalysisOptions
from dpipe.grid import Grid

CELLS_PER_FIT = 400_000  # of the grid, in the rows whose windows are fitted together
BLENDING = "blending"  # the term, in mol m-2 s-1, that a method adds to its emission where windows overlap
FOLDS = 6  # into which a `RecordFit` deals the days of each season
Result = TypeVar("Result")


class Samples(NamedTuple):
    """A daily quantity: the value of each of its terms, in some cells on some days."""

    cells: Cells
    terms: Terms
    weights: np.ndarray | None = None  # in the time means. NaN leaves a sample out.


Quantity = Callable[["Days"], Samples]


@dataclass(frozen=True)
class DayFit:
    """Fits each day by itself."""

    solve: Callable[["WindowDays"], Terms]


@dataclass(frozen=True)
class RunningFit:
    """Fits each day together with so many `days` on each side of it, from each day's `sums`."""

    sums: Callable[["WindowDays"], Terms]
    solve: Callable[[Terms], Terms]
    days: int


class SquareSums(NamedTuple):
    """All of one period in one window. It holds the days that have MIN_CELLS, and the 1° squares seen on them."""

    sums: Terms  # (day, square): the `count` of cells, their `weight`, and each term's weighted sum
    season: np.ndarray  # of each day
    block: np.ndarray  # the jackknife's, of each day
    season_lengths: np.ndarray  # the period's days in each season, seen or not


class WindowFit(NamedTuple):
    """What a `PeriodFit` finds in one window."""

    terms: Terms  # (day), or one value for all days
    feedback: Terms  # (block, square): how each of the method's means moves, as leaving out a block moves the fit


@dataclass(frozen=True)
class PeriodFit:
    """Fits all of a period's days at once, from what is `summed` over each 1° square on each day."""

    summed: Callable[[Cells, AnalysisOptions], Samples]
    solve: Callable[[SquareSums, AnalysisOptions], WindowFit]
    terms: tuple[str, ...]


class PatchSums(NamedTuple):
    """The whole record in one window, summed over patches of about 0.2°."""

    sums: Terms  # (season, fold, row, column): the `count` of samples, their `weight`, and each term's weighted sum
    grid: Grid  # of the patches
    cells: int  # in each patch


class SeasonalFit(NamedTuple):
    """What a `RecordFit` finds in one window."""

    terms: Terms  # (season)
    findings: Any  # whatever a report needs to show the fit


@dataclass(frozen=True)
class RecordFit:
    """Fits the whole record at once, whatever its periods, from a daily quantity that is `summed` over patches."""

    summed: Quantity
    solve: Callable[[PatchSums, AnalysisOptions], SeasonalFit]


StagedFit = RunningFit | PeriodFit | RecordFit  # these take a stage of the graph
Fit = DayFit | StagedFit


@dataclass(frozen=True)
class BandDays:
    """One task's days in its band of latitude. In its tables, days count from the first of these."""

    domain: Domain
    days: range  # in the record
    band: range
    halo: int
    read: Callable[[range], Cells]  # the observed cells in some rows
    fits: dict[Fit, np.ndarray] = field(default_factory=dict)  # records on (day, node row, node column)

    def fitted(self, fit: Fit) -> np.ndarray:
        """A `DayFit` is made when it is first asked for. The others come from an earlier stage of the graph."""
        if isinstance(fit, DayFit) and fit not in self.fits:
            self.fits[fit] = self.in_windows(fit.solve)
        return self.fits[fit]

    def in_windows(self, function: Callable[["WindowDays"], Terms]) -> np.ndarray:
        """A function's terms as records on (day, node row, node column). NaN in windows that miss the band's halo."""
        windows = self.domain.windows
        rows = range(max(self.band.start - self.halo, 0), self.band.stop + self.halo)
        reaching = windows.rows.nodes[rows.start : rows.stop]
        nodes = range(reaching[0, 0], reaching.max() + 1)
        at_once = max(CELLS_PER_FIT // (windows.spacing * self.domain.grid.nx), 1)
        found = []
        for some in (nodes[first : first + at_once] for first in range(0, len(nodes), at_once)):
            near = windows.rows_of(some) or rows[:1]
            cells = self.read(range(near.start, near.stop + 1))  # one row more, for differences
            terms = function(WindowDays(self, some, cells))
            found.append(np.stack(list(terms.values()), axis=-1).reshape(len(self.days), len(some), -1, len(terms)))
        lacking = (0, 0), (nodes.start, windows.shape[0] - nodes.stop), (0, 0), (0, 0)
        return named(np.pad(np.concatenate(found, axis=1), lacking, constant_values=np.nan), terms)


@dataclass(frozen=True)
class WindowDays:
    """The observed `cells` of some rows of windows. A fit's terms are flat, with a value for each day and window."""

    band_days: BandDays
    nodes: range
    cells: Cells

    @property
    def domain(self) -> Domain:
        return self.band_days.domain

    def members(self, cells: Cells, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some cells lie in each day's window, in the given order, as the kernels of `fits` take that."""
        return self.domain.windows.members(cells, order, len(self.band_days.days), self.nodes)

    def fitted(self, fit: Fit) -> Terms:
        """Another fit's terms in the same windows."""
        records = self.band_days.fitted(fit)[:, self.nodes.start : self.nodes.stop]
        return {name: records[name].ravel() for name in names_in(records)}


class Days:
    """Some days on one strip, and on as many cells round it as the methods have asked for."""

    def __init__(self, band_days: BandDays, strip: Strip) -> None:
        self.band_days = band_days
        self.strip = strip
        self.padded = strip.padded(band_days.halo)
        self.grid = band_days.domain.grid
        self.windows = band_days.domain.windows
        self.options = band_days.domain.options
        self.count = len(band_days.days)
        self.observed = joined(wrapped(band_days.read(self.padded.rows), self.grid, band_days.halo))
        self.results: dict[Callable[[Days], Any], Any] = {}

    def fitted(self, fit: Fit, cells: Cells) -> Terms:
        """A fit's terms at each of the cells."""
        return self.sloping(fit, cells, 0).terms

    def sloping(self, fit: Fit, cells: Cells, count: int) -> Blend:
        """A fit's terms at each of the cells. Where windows overlap, the first `count` terms come with their slopes."""
        return self.windows.blended(self.band_days.fitted(fit), cells, count if self.windows.overlap else 0)

    def square_totals(self, cells: Cells, values: np.ndarray, value: Callable[[Cells], np.ndarray]) -> np.ndarray:
        """For each cell, the sum of its `values` over its whole 1° square on its day. Not for the halo's.

        Where the squares reach beyond the halo, the function `value` gives them for the cells there.
        """
        squares, padded = self.band_days.domain.squares, self.padded.rows
        whole, row = squares.whole(self.strip.rows), squares.row - squares.row[max(padded.start, 0)]

        def numbers(table: Cells) -> np.ndarray:
            square = row.take(table["row"]) * squares.width + squares.col.take(table["col"], mode="wrap")
            return square * self.count + table["day"]

        own, is_copy = numbers(cells), (cells["col"] < 0) | (cells["col"] >= self.grid.nx)
        size = (row[min(padded.stop, self.grid.ny) - 1] + 1) * squares.width * self.count
        totals = np.bincount(own, np.where(is_copy, 0, values), size).astype(float)
        for rows in filter(None, (range(whole.start, padded.start), range(padded.stop, whole.stop))):
            beyond = self.band_days.read(rows)
            totals += np.bincount(numbers(beyond), value(beyond), size)
        return totals.take(own)

    def dense(self, cells: Cells, values: np.ndarray) -> np.ndarray:
        """Values at some cells as (day, row, column) over the padded strip, with NaN elsewhere."""
        field = np.full((self.count, math.prod(self.padded.shape)), np.nan)
        field[cells["day"], self.padded.places(cells)] = values
        return field.reshape(-1, *self.padded.shape)

    def sampled(self, term: str, field: np.ndarray) -> Samples:
        """The inverse of `dense`: a quantity of one term, wherever a field has a value."""
        found = np.flatnonzero(~np.isnan(field))
        day, row, col = (axis.astype(np.int32) for axis in np.unravel_index(found, field.shape))
        cells = {"day": day, "row": row + self.padded.rows.start, "col": col + self.padded.cols.start}
        return Samples(cells, {term: field.take(found)})


def once(function: Callable[[Days], Result]) -> Callable[[Days], Result]:
    """Keep a function's result with the `Days`, for the others that call it."""

    @wraps(function)
    def remembered(days: Days) -> Result:
        if function not in days.results:
            days.results[function] = function(days)
        return days.results[function]

    return remembered


def name_of(step: Quantity | StagedFit) -> str:
    """What the graph knows a quantity or a fit by."""
    function = step.solve if isinstance(step, StagedFit) else step
    return f"{function.__module__}.{function.__name__}"
