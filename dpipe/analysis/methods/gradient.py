"""The method `gradient` averages wind × the gradient of the gas over time.

    E = ⟨ m [ u·∇X′ + ΔX (∇·u + u·∇p ÷ p) ] ⟩          m = p ÷ (g M), the column of dry air
    X′ = X − a × altitude − b × albedo                 the mixing ratio, less the surface's bias
    ΔX = X′ − X′_in                                    its enhancement over the air that flows in

The idea is that of Sun (2022) and Beirle et al. (2023), both cited second-hand. The first term needs no background.
The second corrects for a plume that thins as the wind diverges or the ground falls, which the first would mistake for a
sink. Both are evaluated on the faces between cells, and a cell gets half of each of its four faces.

- Cells are weighted by their precision, in the fits and in the mean. A partly filled cell is never dropped.
- The slopes a and b come from the fit SURFACE, which pools the 15 days on each side of a day.
- X′_in and ∇·u come from the fit INFLOW. ∇·u is the window's daily mean: with each cell's own value, the real files
  round Sicily no longer show the source at Augusta.
- At a cloud's edge, a cell's pixels lie toward its clear side. Each difference is therefore divided by the distance
  between the clear parts of the two cells, which is estimated from their `weight` and that of their neighbours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpipe.analysis.cells import Cells, Terms
from dpipe.analysis.days import DayFit, Days, RunningFit, Samples, WindowDays, once
from dpipe.analysis.methods.background import air_mass_factor, altitude_and_albedo, flux, usable_cells
from dpipe.analysis.methods.method import Method
from dpipe.analysis.options import AnalysisOptions
from dpipe.grid import Grid
from dpipe.instrument import VARIANCE_BESIDE_NEIGHBOUR
from dpipe.kernels.fits import SURFACE_SUMS, median_levels, surface_slopes, surface_sums, upwind_half, window_means
from dpipe.kernels.gather import adjacent
from dpipe.kernels.physics import moles_per_area
from dpipe.kernels.stencils import SECOND_ORDER, Operator, shifted

EAST, NORTH = 0, 1  # from a face's first cell to its second


def variance_of(cells: Cells) -> np.ndarray:
    """Each cell's relative variance: noise, which falls as its pixels fill it, and the structure that they share."""
    weight = cells.get("weight", np.ones(len(cells["day"])))
    return 1 / np.fmax(weight, 1e-9, dtype=float) + VARIANCE_BESIDE_NEIGHBOUR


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
        """The inverse variance of a step across each face."""
        return 0.5 / self.mean(variance_of(self.cells))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.add(values.take(self.first), values.take(self.second), dtype=float) / 2

    def step(self, values: np.ndarray) -> np.ndarray:
        return np.subtract(values.take(self.second), values.take(self.first), dtype=float)

    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps in value, altitude and albedo, with zero where one is not known."""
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


def sums_of_steps(windows: WindowDays) -> Terms:
    """The normal equations of δX = a × δaltitude + b × δalbedo, over the steps between neighbouring cells."""
    east, north = (
        surface_sums(*faces.steps(), faces.precision, *windows.members(faces.places, np.arange(len(faces.first))))
        for faces in map(Neighbours(windows.cells, windows.domain.windows.periodic_width).faces, (EAST, NORTH))
    )
    return dict(zip(SURFACE_SUMS, (east + north).T))


# A plume moves with the wind and the ground does not, so a month's fit takes up less of it than a day's.
SURFACE = RunningFit(sums_of_steps, surface_slopes, days=15)


def inflow(windows: WindowDays) -> Terms:
    """X′_in as the `level`, the slopes that go with it, and ∇·u in s-1 as `east_spreading` + `north_spreading`.

    The level is the median of the window's upwind half: noise would leave cells above a low quantile, and a plume
    would lift the median of all. ∇·u is the window's mean: from cell to cell, a wind near the ground follows coasts
    and hills, which the column above it does not.
    """
    cells, grid = windows.cells, windows.domain.grid
    dx = grid.dx[cells["row"]]
    u, v = (cells[name].astype(np.float64) for name in "uv")
    neighbours = Neighbours(cells, windows.domain.windows.periodic_width)
    members = windows.members(cells, np.flatnonzero(np.isfinite(u + v) & (neighbours.fill > 0)))
    upwind = upwind_half(*members, cells["row"], cells["col"], u * dx, v * grid.dy, round(360 / grid.dlon))
    slopes = windows.fitted(SURFACE)
    altitude, albedo = altitude_and_albedo(cells)
    observed = cells["value"], altitude, albedo, 1 / variance_of(cells)
    terms = {"level": median_levels(*observed, slopes["per_metre"], slopes["per_albedo"], *upwind)} | slopes
    for name, direction, flow in (("east", EAST, u * grid.dy), ("north", NORTH, v * dx)):  # m² s-1 through a side
        faces = neighbours.faces(direction)
        spreading = faces.step(flow) / (faces.mean(dx) * grid.dy)
        members = windows.members(faces.places, np.flatnonzero(np.isfinite(spreading)))
        terms[f"{name}_spreading"] = window_means(spreading, *members)
    return terms


INFLOW = DayFit(inflow)


def east_faces(days: Days) -> Samples:
    return _across(days, "east", EAST, "u", days.grid.dx)


def north_faces(days: Days) -> Samples:
    return _across(days, "north", NORTH, "v", np.full(days.grid.ny, days.grid.dy))


def _across(days: Days, name: str, direction: int, wind: str, spacing: np.ndarray) -> Samples:
    """One direction's part of E × the `spacing` of cells in m, at each face, in mol m-1 s-1.

    m [ u (δX′ + ΔX δp ÷ p) ÷ apart + ΔX (∂u/∂x) × spacing ], where δ is the step across the face.
    """
    cells, neighbours = _with_inflow(days)
    faces = neighbours.faces(direction)
    slopes = days.fitted(SURFACE, faces.places)
    value, altitude, albedo = faces.steps()
    step = value - slopes["per_metre"] * altitude - slopes["per_albedo"] * albedo
    if (pressure := cells.get("dry_pressure")) is not None:
        step += faces.mean(cells["above_inflow"]) * faces.step(pressure) / faces.mean(pressure)
    apart = neighbours.apart(faces, direction)
    outflow = step / apart * faces.mean(cells[wind])
    outflow += faces.mean(cells["above_inflow"] * cells[f"{name}_spreading"]) * spacing[faces.places["row"]]
    outflow = outflow if pressure is None else moles_per_area(outflow, faces.mean(pressure))
    if days.options.is_nox:
        outflow *= faces.mean(air_mass_factor(cells, days.options))
    return Samples(faces.places, {name: outflow}, np.where(np.isnan(outflow), np.nan, faces.precision * apart**2))


@once
def _with_inflow(days: Days) -> tuple[Cells, Neighbours]:
    """The usable cells with ΔX and the parts of ∇·u, which are zero where there is no fit, and their neighbours."""
    cells = usable_cells(days)
    fit = days.fitted(INFLOW, cells)
    altitude, albedo = altitude_and_albedo(cells)
    fit["above_inflow"] = cells["value"] - fit["level"] - fit["per_metre"] * altitude - fit["per_albedo"] * albedo
    added = {name: np.nan_to_num(fit[name]) for name in ("above_inflow", "east_spreading", "north_spreading")}
    return cells | added, Neighbours(cells)


def face_average(options: AnalysisOptions, grid: Grid) -> Operator:
    """E = (east + west face) ÷ 2dx + (north + south face) ÷ 2dy + (Ω − Ω_b) ÷ τ, with each face's true length."""
    dx = grid.dx
    north, south = ((dx + shifted(dx, offset)) / (4 * dx * grid.dy) for offset in (1, -1))
    terms = [("east", 0, 0, 0.5 / dx), ("east", 0, -1, 0.5 / dx), ("north", 0, 0, north), ("north", -1, 0, south)]
    return Operator.of(terms + ([("loss", 0, 0, np.ones(grid.ny))] if options.has_loss else []))


GRADIENT = Method(
    name="gradient",
    means={"east": east_faces, "north": north_faces, "loss": flux},
    operator=face_average,
    fits=(SURFACE, INFLOW),
    halo=2,
    reads=("altitude", "albedo", "weight"),
    spreads_as=SECOND_ORDER,
    diffuses=False,
    needs_background=False,
    shortfall=0.15,
    explanation="Averages the wind speed times the along-wind gradient of the column. It is best for point sources. "
    "Its budget is noisy, and over a wide area a gradient in the background can bias it severely.",
    colour="#009e73",
)
