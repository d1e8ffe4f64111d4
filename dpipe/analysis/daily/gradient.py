"""The daily quantities of `gradient`, and its fits: the imprint of terrain and albedo, and the air that flows in."""

import math
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np

from dpipe.analysis.cells.sparse import Cells, Sparse
from dpipe.analysis.cells.tiles import over_bands
from dpipe.analysis.daily.days import Days, Samples, Slab, once, samples
from dpipe.analysis.daily.domain import Domain
from dpipe.analysis.daily.faces import EAST, NORTH, Neighbours, variance_of
from dpipe.analysis.daily.windows import Windows
from dpipe.grid import Grid
from dpipe.kernels.fits import SURFACE_SUMS, median_levels, surface_slopes, surface_sums, window_means
from dpipe.kernels.physics import moles_per_area
from dpipe.kernels.windows import upwind_half

SURFACE_DAYS = 15  # on each side of a day


def east_face(days: Days) -> Samples:
    return _across(days, EAST, "u", days.grid.dx)


def north_face(days: Days) -> Samples:
    return _across(days, NORTH, "v", np.full(days.grid.ny, days.grid.dy))


def surface_of(cells: da.Array, bands: Sequence[range], domain: Domain, halo: int, reach: int) -> da.Array:
    """(day, band, window × SURFACE_SUMS), in chunks of a slab with the SURFACE_DAYS on each side of it.

    Each day is fitted together with those near it. The plume moves with the wind and the ground does not, so a
    longer fit takes up less of the plume.
    """
    chunks = cells.chunks[0], (1,) * len(bands), (math.prod(domain.windows.shape) * SURFACE_SUMS,)
    sums = over_bands(partial(_surface, domain=domain, halo=halo), bands, {"cells": cells}, {"cells": reach}, chunks)
    ends = np.cumsum(cells.chunks[0]).tolist()
    around = [sums[max(start - SURFACE_DAYS, 0) : stop + SURFACE_DAYS] for start, stop in zip([0, *ends], ends)]
    return da.concatenate([each.rechunk({0: -1}, method="tasks") for each in around])


def ground_of(cells: Cells) -> list[np.ndarray]:
    """Altitude and albedo, with zero where they are not known."""
    return [np.nan_to_num(cells.get(name, np.zeros(len(cells["day"])))) for name in ("altitude", "albedo")]


def _across(days: Days, direction: int, wind: str, spacing: np.ndarray) -> Samples:
    """The step in flux across each face, in mol m-1 s-1, given the metres between centres in each row.

    Most of it is the wind × the step in value that terrain and albedo do not explain. The rest is the plume's
    thinning: into a deeper column of air as the ground falls, and as the wind spreads.
    """
    cells, (neighbours, above, divergence) = days.cells, _around(days)
    faces = neighbours.faces(direction)
    per_metre, per_albedo = days.windows.coefficients(_slopes(days.slab), faces.places)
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
def _around(days: Days) -> tuple[Neighbours, np.ndarray, np.ndarray]:
    """Each cell's neighbours, its value above the inflow's, and the wind's divergence along each axis, or zero."""
    level, per_metre, per_albedo, *parts = days.windows.coefficients(_inflow(days.slab), days.cells)
    altitude, albedo = ground_of(days.cells)
    above = days.cells["value"] - level - per_metre * altitude - per_albedo * albedo
    return Neighbours(days.cells), np.nan_to_num(above), np.nan_to_num(parts)


@once
def _slopes(slab: Slab) -> np.ndarray:
    """Each window's slopes of neighbour differences on altitude and albedo."""
    sums, dates = slab.fitted["surface"], slab.domain.dates
    around = dates[max(slab.days.start - SURFACE_DAYS, 0) :][: len(sums)]
    pooled = np.tensordot(np.abs(dates[slab.days, None] - around) <= SURFACE_DAYS, sums, 1)
    return surface_slopes(pooled.reshape(len(slab.days), *slab.domain.windows.shape, SURFACE_SUMS))


@once
def _inflow(slab: Slab) -> np.ndarray:
    """The air that flows into each window, and how fast the wind spreads it.

    The terms are a level, the slopes that go with it, and the two parts of the wind's divergence in s-1.
    The level is the median of the upwind half: noise would leave cells above a low quantile, and a plume would lift
    the median of all. The divergence is the window's mean: from cell to cell, a wind near the ground follows coasts
    and hills, which the column above it does not.
    """
    return slab.fit(partial(_inflow_terms, grid=slab.domain.grid), _slopes(slab))


def _surface(band: range, *, cells: Sparse, domain: Domain, halo: int) -> np.ndarray:
    sums = Slab(domain, cells, band, halo).fit(_surface_sums)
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
    dx, u, v = grid.dx[cells["row"]], cells["u"].astype(np.float64), cells["v"].astype(np.float64)
    neighbours = Neighbours(cells, windows.periodic_width)
    listed = windows.members(cells, np.flatnonzero(np.isfinite(u + v) & (neighbours.fill > 0)), shape)
    upwind = upwind_half(*listed, cells["row"], cells["col"], u * dx, v * grid.dy, round(360 / grid.dlon))
    slopes = np.ascontiguousarray(slopes).reshape(-1, 2)
    altitude, albedo = ground_of(cells)
    terms = [median_levels(cells["value"], altitude, albedo, 1 / variance_of(cells), slopes, *upwind), *slopes.T]
    for direction, flow in ((EAST, u * grid.dy), (NORTH, v * dx)):  # m² s-1 through a cell's side
        faces = neighbours.faces(direction)
        divergence = faces.step(flow) / (faces.mean(dx) * grid.dy)
        listed = windows.members(faces.places, np.flatnonzero(np.isfinite(divergence)), shape)
        terms.append(window_means(divergence, *listed))
    return np.stack(terms, axis=-1).reshape(*shape, -1)
