"""The faces between adjacent observed cells, and the steps across them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpipe.analysis.cells.sparse import Cells
from dpipe.kernels.gather import adjacent

# The variance that a cell's pixels share, such as a day's structure, ÷ that of the noise in a cell that they just fill.
SHARED_VARIANCE = 3
EAST, NORTH = 0, 1  # from a face's first cell to its second


def variance_of(cells: Cells) -> np.ndarray:
    """Each cell's relative variance. Its noise falls as its pixels' area grows."""
    weight = cells.get("weight", np.ones(len(cells["day"])))
    return 1 / np.fmax(weight, 1e-9, dtype=float) + SHARED_VARIANCE


@dataclass(frozen=True)
class Faces:
    cells: Cells
    first: np.ndarray  # the number of each face's western or southern cell
    second: np.ndarray

    @cached_property
    def places(self) -> Cells:
        return {name: self.cells[name].take(self.first) for name in ("day", "row", "col")}

    @cached_property
    def precision(self) -> np.ndarray:
        """Of a step across each face."""
        return 0.5 / self.mean(variance_of(self.cells))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.add(values.take(self.first), values.take(self.second), dtype=float) / 2

    def step(self, values: np.ndarray) -> np.ndarray:
        return np.subtract(values.take(self.second), values.take(self.first), dtype=float)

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

    def __init__(self, cells: Cells, periodic_width: int = 0) -> None:
        self.cells, self._beside = cells, adjacent(cells["day"], cells["row"], cells["col"], periodic_width)
        self.fill = np.nan_to_num(np.minimum(cells.get("weight", np.ones(len(cells["day"]))), 1))
        self._fills = np.append(self.fill, np.float32(0))  # the last is for no neighbour

    def faces(self, direction: int) -> Faces:
        beside = self._beside[direction]
        first = np.flatnonzero((self.fill > 0) & (self._fills.take(beside) > 0))
        return Faces(self.cells, first, beside.take(first).astype(np.intp))

    def apart(self, faces: Faces, direction: int) -> np.ndarray:
        """The distance in cells between the pixels on the two sides of each face. It is under one at a cloud's edge."""
        return np.maximum(1 + faces.step(self.offsets[direction]), 1e-6)

    @cached_property
    def offsets(self) -> np.ndarray:
        """How far east and north each cell's pixels lie, in cells. Cloud is taken to cover its emptier side."""
        toward = np.subtract(self._fills.take(self._beside[:2]), self._fills.take(self._beside[2:]), dtype=float)
        return toward * (1 - self.fill) / 2 / np.maximum(np.sqrt(toward[EAST] ** 2 + toward[NORTH] ** 2), 1e-6)
