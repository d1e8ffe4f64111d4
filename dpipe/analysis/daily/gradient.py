"""`gradient`: the steps across the faces between cells, and its fits of terrain, albedo and the air that flows in.

Its daily quantities are `east_face` and `north_face`. They need two fits in each window: the slopes of the gas on
altitude and albedo (`surface_of`, then `_slopes`), and the level of the air that flows in (`_inflow`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import dask.array as da
import numpy as np

from dpipe.analysis.cells.sparse import Cells, Sparse
from dpipe.analysis.cells.tiles import over_bands
from dpipe.analysis.daily.days import BandDays, Samples, TileDays, once, samples
from dpipe.analysis.daily.domain import Domain, Windows
from dpipe.grid import Grid
from dpipe.kernels.fits import SURFACE_SUMS, median_levels, surface_slopes, surface_sums, upwind_half, window_means
from dpipe.kernels.gather import adjacent
from dpipe.kernels.physics import moles_per_area

# The variance that a cell's pixels share, such as a day's structure, ÷ that of the noise in a cell that they just fill.
SHARED_VARIANCE = 3
EAST, NORTH = 0, 1  # from a face's first cell to its second
SURFACE_DAYS = 15  # on each side of a day


def variance_of(cells: Cells) -> np.ndarray:
    """Each cell's relative variance. Its noise falls as its pixels' area grows."""
    weight = cells.get("weight", np.ones(len(cells["day"])))
    return 1 / np.fmax(weight, 1e-9, dtype=float) + SHARED_VARIANCE


@dataclass(frozen=True)
class Faces:
    """The faces between pairs of neighbouring cells that were both seen on one day. A step is second less first."""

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
        self.cells = cells
        self._beside = adjacent(cells["day"], cells["row"], cells["col"], periodic_width)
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


def east_face(days: TileDays) -> Samples:
    """The step in eastward flux across each cell's east face, in mol m-1 s-1."""
    return _across(days, EAST, "u", days.grid.dx)


def north_face(days: TileDays) -> Samples:
    """The step in northward flux across each cell's north face, in mol m-1 s-1."""
    return _across(days, NORTH, "v", np.full(days.grid.ny, days.grid.dy))


def surface_of(cells: da.Array, bands: Sequence[range], domain: Domain, halo: int, reach: int) -> da.Array:
    """Lazily, each day's sums for the fit on altitude and albedo, as (day, band, window × SURFACE_SUMS).

    A chunk holds a time chunk and the SURFACE_DAYS on each side of it, since each day is fitted together with those
    near it. The plume moves with the wind and the ground does not, so a longer fit takes up less of the plume.
    """
    chunks = cells.chunks[0], (1,) * len(bands), (math.prod(domain.windows.shape) * SURFACE_SUMS,)
    sums = over_bands(partial(_surface, domain=domain, halo=halo), bands, {"cells": cells}, {"cells": reach}, chunks)
    ends = np.cumsum(cells.chunks[0]).tolist()
    around = [sums[max(start - SURFACE_DAYS, 0) : stop + SURFACE_DAYS] for start, stop in zip([0, *ends], ends)]
    return da.concatenate([each.rechunk({0: -1}, method="tasks") for each in around])


def altitude_and_albedo(cells: Cells) -> list[np.ndarray]:
    """Altitude and albedo, with zero where they are not known."""
    return [np.nan_to_num(cells.get(name, np.zeros(len(cells["day"])))) for name in ("altitude", "albedo")]


def _across(days: TileDays, direction: int, wind: str, spacing: np.ndarray) -> Samples:
    """The step in flux across each face, in mol m-1 s-1, given the metres between centres in each row.

    Most of it is the wind × the step in value that terrain and albedo do not explain. The rest is the plume's
    thinning: into a deeper column of air as the ground falls, and as the wind spreads.
    """
    cells = days.cells
    neighbours, above, divergence = _around(days)
    faces = neighbours.faces(direction)
    per_metre, per_albedo = days.windows.coefficients(_slopes(days.band_days), faces.places)
    value, altitude, albedo = faces.steps()
    step = value - per_metre * altitude - per_albedo * albedo
    if (pressure := cells.get("dry_pressure")) is not None:
        step += faces.mean(above) * faces.step(pressure) / faces.mean(pressure)
    apart = neighbours.apart(faces, direction)
    outflow = step / apart * faces.mean(cells[wind])
    outflow += faces.mean(above * divergence[direction]) * spacing[faces.places["row"]]
    outflow = outflow if pressure is None else moles_per_area(outflow, faces.mean(pressure))
    return samples(faces.places, outflow) | {"weights": np.where(np.isnan(outflow), np.nan, faces.precision * apart**2)}


@once
def _around(days: TileDays) -> tuple[Neighbours, np.ndarray, np.ndarray]:
    """Each cell's neighbours, its value above the inflow's, and the wind's divergence along each axis, or zero."""
    level, per_metre, per_albedo, *parts = days.windows.coefficients(_inflow(days.band_days), days.cells)
    altitude, albedo = altitude_and_albedo(days.cells)
    above = days.cells["value"] - level - per_metre * altitude - per_albedo * albedo
    return Neighbours(days.cells), np.nan_to_num(above), np.nan_to_num(parts)


@once
def _slopes(band_days: BandDays) -> np.ndarray:
    """Each window's slopes of neighbour differences on altitude and albedo."""
    sums = band_days.fitted["surface"]
    dates = band_days.domain.dates
    around = dates[max(band_days.days.start - SURFACE_DAYS, 0) :][: len(sums)]
    pooled = np.tensordot(np.abs(dates[band_days.days, None] - around) <= SURFACE_DAYS, sums, 1)
    return surface_slopes(pooled.reshape(len(band_days.days), *band_days.domain.windows.shape, SURFACE_SUMS))


@once
def _inflow(band_days: BandDays) -> np.ndarray:
    """The air that flows into each window, and how fast the wind spreads it.

    The terms are a level, the slopes that go with it, and the two parts of the wind's divergence in s-1.
    The level is the median of the upwind half: noise would leave cells above a low quantile, and a plume would lift
    the median of all. The divergence is the window's mean: from cell to cell, a wind near the ground follows coasts
    and hills, which the column above it does not.
    """
    return band_days.fit(partial(_inflow_terms, grid=band_days.domain.grid), _slopes(band_days))


def _surface(band: range, *, cells: Sparse, domain: Domain, halo: int) -> np.ndarray:
    sums = BandDays(domain, cells, band, halo).fit(_surface_sums)
    return sums.reshape(len(sums), 1, -1)


def _surface_sums(cells: Cells, *, windows: Windows, shape: tuple[int, int, int]) -> np.ndarray:
    east, north = (
        surface_sums(
            *faces.steps(), faces.precision, *windows.members(faces.places, np.arange(len(faces.first)), shape)
        )
        for faces in map(Neighbours(cells, windows.periodic_width).faces, (EAST, NORTH))
    )
    return (east + north).reshape(*shape, -1)


def _inflow_terms(
    cells: Cells, slopes: np.ndarray, *, windows: Windows, shape: tuple[int, int, int], grid: Grid
) -> np.ndarray:
    """The five terms of `_inflow`, as (day, node row, node column, term)."""
    dx = grid.dx[cells["row"]]
    u = cells["u"].astype(np.float64)
    v = cells["v"].astype(np.float64)
    neighbours = Neighbours(cells, windows.periodic_width)
    listed = windows.members(cells, np.flatnonzero(np.isfinite(u + v) & (neighbours.fill > 0)), shape)
    upwind = upwind_half(*listed, cells["row"], cells["col"], u * dx, v * grid.dy, round(360 / grid.dlon))
    slopes = np.ascontiguousarray(slopes).reshape(-1, 2)
    altitude, albedo = altitude_and_albedo(cells)
    terms = [median_levels(cells["value"], altitude, albedo, 1 / variance_of(cells), slopes, *upwind), *slopes.T]
    for direction, flow in ((EAST, u * grid.dy), (NORTH, v * dx)):  # m² s-1 through a cell's side
        faces = neighbours.faces(direction)
        divergence = faces.step(flow) / (faces.mean(dx) * grid.dy)
        listed = windows.members(faces.places, np.flatnonzero(np.isfinite(divergence)), shape)
        terms.append(window_means(divergence, *listed))
    return np.stack(terms, axis=-1).reshape(*shape, -1)
