"""The faces between adjacent observed cells, and the steps across them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpipe.analysis.cells.observed import Observed

FILLED = 0.5  # the weight that a cell needs to have faces: below it, noise is high and its pixels' place uncertain
Direction = tuple[int, int]  # rows and columns from a face's first cell to its second
EAST, NORTH = (0, 1), (1, 0)


@dataclass(frozen=True)
class Faces:
    cells: Observed
    first: np.ndarray  # the number of each face's western or southern cell
    second: np.ndarray

    @cached_property
    def places(self) -> Observed:
        return {name: self.cells[name][self.first] for name in ("day", "row", "col")}

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.add(values[self.first], values[self.second], dtype=float) / 2

    def step(self, values: np.ndarray) -> np.ndarray:
        return np.subtract(values[self.second], values[self.first], dtype=float)

    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the value, altitude and albedo, with zero where one is not known."""
        unknown = np.zeros(len(self.first))
        altitude, albedo = (
            np.nan_to_num(self.step(self.cells[name])) if name in self.cells else unknown
            for name in ("altitude", "albedo")
        )
        return self.step(self.cells["value"]), altitude, albedo


class Neighbours:
    """Which observed cell lies beside which, on the same day."""

    def __init__(self, cells: Observed, periodic_width: int | None = None) -> None:
        self.cells = cells
        self.fill = np.nan_to_num(np.minimum(cells.get("weight", np.ones(len(cells["day"]))), 1))
        day, row, col = (cells[name] - cells[name].min(initial=2**30) for name in ("day", "row", "col"))
        height, self._width = row.max(initial=0) + 3, periodic_width or col.max(initial=0) + 2
        self._lines, self._col = (day.astype(np.int64) * height + row + 1) * self._width, col
        self._numbers = np.zeros((day.max(initial=0) + 1) * height * self._width, np.int32)
        self._numbers[self._lines + col] = np.arange(1, len(day) + 1)

    def faces(self, direction: Direction) -> Faces:
        beside = self._beside(*direction)
        first = np.flatnonzero((self.fill >= FILLED) & (self._fill_of(beside) >= FILLED))
        return Faces(self.cells, first, beside[first])

    @cached_property
    def offsets(self) -> dict[Direction, np.ndarray]:
        """How far each cell's pixels lie from its centre, in cells. Cloud is taken to cover its emptier side."""
        east, north = (
            self._fill_of(self._beside(down, across)) - self._fill_of(self._beside(-down, -across))
            for down, across in (EAST, NORTH)
        )
        shift = (1 - self.fill) / 2 / np.maximum(np.hypot(east, north), 1e-6)
        return {EAST: shift * east, NORTH: shift * north}

    def _beside(self, down: int, across: int) -> np.ndarray:
        """Each cell's neighbour, or -1."""
        return self._numbers[self._lines + down * self._width + (self._col + across) % self._width] - 1

    def _fill_of(self, numbers: np.ndarray) -> np.ndarray:
        return np.append(self.fill, 0)[numbers]
