"""The public functions that analyse a cube. Each takes any Dataset with a cube's variables, chunked in any way."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dpipe.analysis.cells.record import Record, upright
from dpipe.analysis.cells.sparse import Extent, Part, Sparse
from dpipe.analysis.cells.tiles import over_bands, rechunked, spans, tiles_of
from dpipe.analysis.daily.days import Days, Slab
from dpipe.analysis.daily.domain import Domain
from dpipe.analysis.estimate import Estimate
from dpipe.analysis.graph import cells_of
from dpipe.analysis.methods import parse_methods
from dpipe.analysis.options import Options
from dpipe.analysis.plan import DIMS, RegionPlan, cropped
from dpipe.analysis.tables.cautions import NO_BACKGROUND, of_corrections
from dpipe.errors import InputError, warn
from dpipe.grid import Grid, cf_coordinates
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.kernels.stencils import Stencil, net_outflow
from dpipe.regions.region import Region, RegionLike, parse_region, read_zones
from dpipe.sources.inventories.file import InventoryFile
from dpipe.sources.physical import is_amount


def emissions(
    cube: xr.Dataset,
    region: RegionLike | None = None,
    method: str | Iterable[str] = "e2",
    period: str = "all",
    **options: Any,
) -> xr.Dataset:
    """Lazy maps on (time, lat, lon): `emission_METHOD` and its `_sigma` in kg m-2 s-1, `enhancement` and `days`.

    They cover the region's bounding box and 2° round it, or the whole cube. `options` are flags of `dpipe estimate`:
    start, end, order, background, diffusion, min_wind, min_days, lifetime and nox_ratio.
    """
    chosen, area = Options(period, **options), None if region is None else parse_region(region)
    methods, record = parse_methods(method, chosen), Record.of(cube)
    # No data is read here, so only a cube's own, unchanged methane is known to hold its background.
    is_raw = record.stored and "xch4" in cube and is_amount(record.attrs.get("source", ""))
    if chosen.background == "none" and is_raw and any(each.needs_background for each in methods):
        warn(NO_BACKGROUND)
    held = {name: float(name in record.arrays) for each in methods for name in each.corrections}
    for _, words in of_corrections(held, record.gas):
        warn(words)
    return RegionPlan(record, area, methods, chosen).maps


def budget(
    cube: xr.Dataset,
    regions: RegionLike | Iterable[RegionLike] | None = None,
    method: str | Iterable[str] = "e2",
    period: str = "all",
    *,
    zones: str | os.PathLike[str] | None = None,
    inventory: str | os.PathLike[str] | None = None,
    zone_field: str | None = None,
    inventory_units: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The rows of `budget.csv`, for every region, zone, period and method, from one pass over the cube.

    `options` are those of `emissions`, and wind_error. Reasons for doubt are raised as warnings, and kept in
    `.attrs["warnings"]`.
    """
    single = isinstance(regions, str | os.PathLike | Region)
    listed: list[Any] = [] if regions is None else [regions] if single else list(regions)  # type: ignore[arg-type]
    listed = [listed] if listed and isinstance(listed[0], Real) else listed  # one box, as four numbers
    parts = None if zones is None else read_zones(zones, zone_field)
    source = None if inventory is None else InventoryFile.find(inventory, inventory_units)
    results = Estimate(cube, listed, method, Options(period, **options), parts, source).compute()
    results.budget.attrs["warnings"] = results.messages()
    return results.budget


def enhancement(cube: xr.Dataset, region: RegionLike | None = None, *, background: str = "low") -> xr.DataArray:
    """Each day's column above its background, in mol m-2, lazily. A day with too few cells to fit one is NaN."""
    options = Options(background=background)
    record = _cropped(cube, region)
    domain = Domain.of(record, options)
    cells, bands, reach = cells_of(record, domain, halo=0)
    sparse = over_bands(partial(_enhancement, domain=domain), bands, {"cells": cells}, {"cells": reach}, cells.chunks)
    rows = [tile.rows for band in bands for tile in tiles_of(band, record.grid, halo=0)]
    array = rechunked(sparse, spans(cells.chunks[0]), rows).map_blocks(_dense, meta=np.empty((0, 0, 0)))
    variable = (DIMS, array, {"units": "mol m-2", "long_name": "column above the background"})
    return xr.Dataset({"enhancement": variable}, cf_coordinates(record.grid, record.days, record.days + 1)).enhancement


def flux(cube: xr.Dataset, region: RegionLike | None = None, *, background: str = "low") -> xr.Dataset:
    """Each day's `flux_x` (eastward) and `flux_y` (northward) of the enhancement, in kg m-1 s-1, lazily."""
    above, record = enhancement(cube, region, background=background), _cropped(cube, region)
    parts = {"flux_x": ("u", "eastward"), "flux_y": ("v", "northward")}
    mass = above.data * MOLAR_MASS[record.gas]
    variables = {
        name: (above.dims, mass * record.arrays[wind], {"units": "kg m-1 s-1", "long_name": f"{direction} flux"})
        for name, (wind, direction) in parts.items()
    }
    return xr.Dataset(variables, above.coords)


def divergence(
    flux_x: xr.Dataset | xr.DataArray, flux_y: xr.DataArray | None = None, *, order: int = 4
) -> xr.DataArray:
    """The divergence on the sphere, per metre, of what `flux` returns or of any eastward and northward pair, lazily.

    E2 is `divergence(flux(cube).mean("time"))`, and E1 is `divergence(flux(cube)).mean("time")`.
    """
    pair = (
        flux_x
        if isinstance(flux_x, xr.Dataset)
        else xr.Dataset({"flux_x": flux_x} | ({} if flux_y is None else {"flux_y": flux_y}))
    )
    if not {"flux_x", "flux_y"} <= set(pair):
        raise InputError("A divergence needs two arrays, or a Dataset with flux_x and flux_y.")
    pair = upright(pair).chunk().unify_chunks()
    east, north = (each.transpose(..., "lat", "lon") for each in xr.broadcast(pair.flux_x, pair.flux_y))
    grid, stencil = Grid.from_centres(pair.lat.values, pair.lon.values), Options(order=order).stencil
    fields = [east.data, da.asarray(north.transpose(*east.dims).data).rechunk(east.chunks)]
    result = _across_halos(partial(_divergence, stencil, grid.dy), fields, grid, stencil.halo)
    attrs = {"units": "kg m-2 s-1"} if pair.flux_x.attrs.get("units") == "kg m-1 s-1" else {}
    return xr.DataArray(result, east.coords, east.dims, "divergence", attrs)


def _cropped(cube: xr.Dataset, region: RegionLike | None) -> Record:
    return cropped(Record.of(cube), None if region is None else parse_region(region), Options())


def _enhancement(band: range, cells: Sparse, domain: Domain) -> Sparse:
    slab, parts = Slab(domain, cells, band), []
    for days in (Days(slab, tile) for tile in slab.tiles):
        table = {axis: days.observed[axis] for axis in ("row", "col")} | {"values": days.enhancement}
        table["day"] = days.observed["day"] + slab.days.start
        parts.append(Part.of("enhancement", Extent(slab.days, days.tile.rows, days.tile.cols), table))
    return Sparse(cells.extent._replace(rows=band), parts)


def _dense(chunk: Sparse) -> np.ndarray:
    field, (days, rows, _) = np.full(chunk.shape, np.nan), chunk.extent
    for table in chunk.tables("enhancement", rows):
        field[table["day"] - days.start, table["row"] - rows.start, table["col"]] = table["values"]
    return field


def _across_halos(function: Callable[..., np.ndarray], fields: Sequence[da.Array], grid: Grid, halo: int) -> da.Array:
    """`function(*fields, dx)` on each chunk and its halo. The last axes are lat and lon, which may wrap."""
    chunks, ndim = fields[0].chunks, fields[0].ndim
    y, x = ndim - 2, ndim - 1
    # An axis that is shorter than the halo, or in one chunk, has no neighbour to give one.
    fields = [each.rechunk({axis: -1 for axis in (y, x) if each.shape[axis] <= halo}) for each in fields]
    depth = {y: halo * (fields[0].numblocks[y] > 1), x: halo * (fields[0].numblocks[x] > 1 or grid.periodic)}
    dx = da.from_array(grid.dx.reshape((1,) * y + (-1, 1)), (1,) * y + (fields[0].chunks[y], 1))
    result = da.map_overlap(
        function,
        *fields,
        dx,
        depth=[depth] * len(fields) + [{y: depth[y]}],
        boundary=[{x: "periodic" if grid.periodic else "none"}] * len(fields) + ["none"],
        meta=np.empty((0,) * ndim),
    )
    return result.rechunk(chunks)


def _divergence(stencil: Stencil, dy: float, east: np.ndarray, north: np.ndarray, dx: np.ndarray) -> np.ndarray:
    return net_outflow(stencil, dx.reshape(-1), dy)(east, north)
