"""Tables of cells, which is how the analysis holds a record of which only a few percent is observed."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dpipe.grid import Grid

Cells = dict[str, np.ndarray]  # a table: the `day`, `row` and `col` of each cell, and any values there
Terms = dict[str, np.ndarray]  # named quantities of one shape


@dataclass(frozen=True)
class Strip:
    """The rows and columns that a task works on at one time."""

    rows: range  # a halo's may pass the grid's edges
    cols: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    def padded(self, halo: int) -> "Strip":
        return Strip(*(range(span.start - halo, span.stop + halo) for span in (self.rows, self.cols)))

    def cells_within(self, cells: Cells) -> Cells:
        in_rows = (cells["row"] >= self.rows.start) & (cells["row"] < self.rows.stop)
        return where(cells, in_rows & (cells["col"] >= self.cols.start) & (cells["col"] < self.cols.stop))

    def places(self, cells: Cells) -> np.ndarray:
        """The cells' flat places in the strip."""
        return (cells["row"] - self.rows.start) * len(self.cols) + (cells["col"] - self.cols.start)


def joined(tables: Iterable[Cells]) -> Cells:
    """Tables with the same columns, end to end."""
    first, *rest = tables
    return {key: np.concatenate([first[key], *(table[key] for table in rest)]) for key in first} if rest else first


def where(cells: Cells, wanted: np.ndarray) -> Cells:
    """The `wanted` rows of a table. If that is all of them, nothing is copied."""
    if wanted.all():
        return cells
    numbers = np.flatnonzero(wanted)
    return {key: column.take(numbers, axis=0) for key, column in cells.items()}


def wrapped(cells: Cells, grid: Grid, halo: int) -> list[Cells]:
    """The cells and, on a grid round the globe, those near each end again beyond the other."""
    if not (grid.periodic and halo):
        return [cells]
    east, west = where(cells, cells["col"] < halo), where(cells, cells["col"] >= grid.nx - halo)
    return [cells, east | {"col": east["col"] + grid.nx}, west | {"col": west["col"] - grid.nx}]


def named(array: np.ndarray, names: Iterable[str]) -> np.ndarray:
    """A kernel's array of float64 as records, whose fields are its last axis. Nothing is copied."""
    return array.view([(name, np.float64) for name in names])[..., 0]


def unnamed(records: np.ndarray) -> np.ndarray:
    """The inverse of `named`, for a kernel."""
    return records[..., None].view(np.float64)


def names_in(records: np.ndarray) -> tuple[str, ...]:
    return records.dtype.names or ()
