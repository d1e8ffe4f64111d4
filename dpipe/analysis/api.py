"""The public functions that analyse a cube. Each takes any Dataset with a cube's variables, chunked in any way."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dpipe.analysis.cells.observations import Observations, with_standard_axes
from dpipe.analysis.cells.sparse import Extent, Part, Sparse
from dpipe.analysis.cells.tiles import chunk_ranges, over_bands, rechunked, tiles_of
from dpipe.analysis.daily.days import BandDays, TileDays
from dpipe.analysis.daily.domain import Domain
from dpipe.analysis.estimate import EstimatePlan
from dpipe.analysis.graph import cells_of
from dpipe.analysis.methods import parse_methods
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.plan import DIMS, RegionPlan, cropped
from dpipe.analysis.tables.checks import NO_BACKGROUND, of_corrections
from dpipe.dates import DateLike
from dpipe.errors import InputError, warn
from dpipe.grid import Grid, cf_coordinates
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.kernels.stencils import Stencil, net_outflow
from dpipe.public import public
from dpipe.regions.outlines import Features
from dpipe.regions.region import RegionLike, parse_region, parse_regions, read_zones
from dpipe.sources.inventory import InventoryFile
from dpipe.sources.physical import is_amount


@public
def emissions(
    cube: xr.Dataset,
    region: RegionLike | None = None,
    method: str | Iterable[str] = "e2",
    period: str = "all",
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    order: int = 4,
    background: str = "low",
    diffusion: float = 0,
    min_wind: float = 0,
    min_days: int = 1,
    lifetime: float | None = None,
    nox_ratio: float | None = None,
    wind_error: float = 0.2,
) -> xr.Dataset:
    """Emission maps, lazily. They cover the region's bounding box and 2° round it.

    Returns
    -------
    xarray.Dataset
        On (time, lat, lon), with a step for each period: `emission_METHOD` and its standard error
        `emission_METHOD_sigma` in kg m-2 s-1, the mean `enhancement` in mol m-2, and the `days` used.

    Examples
    --------
    >>> cube = dpipe.open_cube("dpipe-demo/cube.zarr")
    >>> maps = dpipe.emissions(cube, "permian", "robust", period="month")
    >>> maps.emission_robust.units
    'kg m-2 s-1'
    """
    chosen = AnalysisOptions(
        period, start, end, order, background, diffusion, min_wind, min_days, lifetime, nox_ratio, wind_error
    )
    area = None if region is None else parse_region(region)
    methods = parse_methods(method, chosen)
    observations = Observations.of(cube)
    # No data is read here, so only a cube's own, unchanged methane is known to hold its background.
    is_raw = observations.stored and "xch4" in cube and is_amount(observations.attrs.get("source", ""))
    if chosen.background == "none" and is_raw and any(each.needs_background for each in methods):
        warn(NO_BACKGROUND)
    held = {name: float(name in observations.arrays) for each in methods for name in each.corrections}
    for _, words in of_corrections(held, observations.gas):
        warn(words)
    return RegionPlan(observations, area, methods, chosen).maps


@public
def budget(
    cube: xr.Dataset,
    regions: RegionLike | Iterable[RegionLike] | None = None,
    method: str | Iterable[str] = "e2",
    period: str = "all",
    *,
    zones: Features | None = None,
    inventory: str | os.PathLike[str] | None = None,
    zone_field: str | None = None,
    inventory_units: str | None = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    order: int = 4,
    background: str = "low",
    diffusion: float = 0,
    min_wind: float = 0,
    min_days: int = 1,
    lifetime: float | None = None,
    nox_ratio: float | None = None,
    wind_error: float = 0.2,
) -> pd.DataFrame:
    """The total emission of each region and zone, for each period and method, from one pass over the cube.

    Returns
    -------
    pandas.DataFrame
        The rows of `budget.csv`: `tg_per_year`, its standard error `sigma` and its 95% interval from `low` to `high`,
        all in Tg yr-1, with the coverage and the total error. Reasons for doubt are raised as warnings, and kept in
        `attrs["warnings"]`.

    Examples
    --------
    >>> cube = dpipe.open_cube("dpipe-demo/cube.zarr")
    >>> table = dpipe.budget(cube, ["permian", (-104, 31, -102, 33)], ["robust", "e2"])
    >>> table.method.tolist()
    ['robust', 'e2', 'robust', 'e2']
    """
    options = AnalysisOptions(
        period, start, end, order, background, diffusion, min_wind, min_days, lifetime, nox_ratio, wind_error
    )
    parts = None if zones is None else read_zones(zones, zone_field)
    source = None if inventory is None else InventoryFile.find(inventory, inventory_units)
    results = EstimatePlan(cube, parse_regions(regions), method, options, parts, source).compute()
    results.budget.attrs["warnings"] = results.messages()
    return results.budget


@public
def enhancement(cube: xr.Dataset, region: RegionLike | None = None, *, background: str = "low") -> xr.DataArray:
    """Each day's column above its background, lazily.

    Returns
    -------
    xarray.DataArray
        In mol m-2 on (time, lat, lon). A day with too few cells to fit a background is NaN.

    Examples
    --------
    >>> cube = dpipe.open_cube("dpipe-demo/cube.zarr")
    >>> dpipe.enhancement(cube, "permian").dims
    ('time', 'lat', 'lon')
    """
    options = AnalysisOptions(background=background)
    observations = _cropped(cube, region)
    domain = Domain.of(observations, options)
    cells, bands, reach = cells_of(observations, domain, halo=0)
    sparse = over_bands(partial(_enhancement, domain=domain), bands, {"cells": cells}, {"cells": reach}, cells.chunks)
    rows = [tile.rows for band in bands for tile in tiles_of(band, observations.grid, halo=0)]
    array = rechunked(sparse, chunk_ranges(cells.chunks[0]), rows).map_blocks(_dense, meta=np.empty((0, 0, 0)))
    variable = (DIMS, array, {"units": "mol m-2", "long_name": "column above the background"})
    coordinates = cf_coordinates(observations.grid, observations.days, observations.days + 1)
    return xr.Dataset({"enhancement": variable}, coordinates).enhancement


@public
def flux(cube: xr.Dataset, region: RegionLike | None = None, *, background: str = "low") -> xr.Dataset:
    """Each day's flux, which is the enhancement × the wind, lazily.

    Returns
    -------
    xarray.Dataset
        The eastward `flux_x` and the northward `flux_y`, in kg m-1 s-1 on (time, lat, lon).

    Examples
    --------
    >>> cube = dpipe.open_cube("dpipe-demo/cube.zarr")
    >>> list(dpipe.flux(cube))
    ['flux_x', 'flux_y']
    """
    above = enhancement(cube, region, background=background)
    observations = _cropped(cube, region)
    parts = {"flux_x": ("u", "eastward"), "flux_y": ("v", "northward")}
    mass = above.data * MOLAR_MASS[observations.gas]
    variables = {
        name: (above.dims, mass * observations.arrays[wind], {"units": "kg m-1 s-1", "long_name": f"{direction} flux"})
        for name, (wind, direction) in parts.items()
    }
    return xr.Dataset(variables, above.coords)


@public
def divergence(
    flux_x: xr.Dataset | xr.DataArray, flux_y: xr.DataArray | None = None, *, order: int = 4
) -> xr.DataArray:
    """The divergence of a flux on the sphere, lazily.

    Parameters
    ----------
    flux_x : xarray.Dataset or xarray.DataArray
        What `flux` returns, or any eastward component, in kg m-1 s-1 on a regular grid of `lat` and `lon` in degrees.
    flux_y : xarray.DataArray, optional
        The northward component, if `flux_x` is a DataArray.

    Returns
    -------
    xarray.DataArray
        In the flux's unit per metre, so kg m-2 s-1. A cell that lacks a neighbour is NaN.

    Examples
    --------
    >>> daily = dpipe.flux(dpipe.open_cube("dpipe-demo/cube.zarr"))
    >>> e2 = dpipe.divergence(daily.mean("time"))
    >>> e1 = dpipe.divergence(daily).mean("time")
    >>> bool(e2.count() > e1.count())
    True
    """
    pair = (
        flux_x
        if isinstance(flux_x, xr.Dataset)
        else xr.Dataset({"flux_x": flux_x} | ({} if flux_y is None else {"flux_y": flux_y}))
    )
    if not {"flux_x", "flux_y"} <= set(pair):
        raise InputError("A divergence needs two arrays, or a Dataset with flux_x and flux_y.")
    pair = with_standard_axes(pair).chunk().unify_chunks()
    east, north = (each.transpose(..., "lat", "lon") for each in xr.broadcast(pair.flux_x, pair.flux_y))
    grid = Grid.from_centres(pair.lat.values, pair.lon.values)
    stencil = AnalysisOptions(order=order).stencil
    fields = [east.data, da.asarray(north.transpose(*east.dims).data).rechunk(east.chunks)]
    result = _across_halos(partial(_divergence, stencil, grid.dy), fields, grid, stencil.halo)
    attrs = {"units": "kg m-2 s-1"} if pair.flux_x.attrs.get("units") == "kg m-1 s-1" else {}
    return xr.DataArray(result, east.coords, east.dims, "divergence", attrs)


def _cropped(cube: xr.Dataset, region: RegionLike | None) -> Observations:
    return cropped(Observations.of(cube), None if region is None else parse_region(region), AnalysisOptions())


def _enhancement(band: range, cells: Sparse, domain: Domain) -> Sparse:
    band_days, parts = BandDays(domain, cells, band), []
    for days in (TileDays(band_days, tile) for tile in band_days.tiles):
        table = {axis: days.observed[axis] for axis in ("row", "col")} | {"values": days.enhancement}
        table["day"] = days.observed["day"] + band_days.days.start
        parts.append(Part.of("enhancement", Extent(band_days.days, days.tile.rows, days.tile.cols), table))
    return Sparse(cells.extent._replace(rows=band), parts)


def _dense(chunk: Sparse) -> np.ndarray:
    field = np.full(chunk.shape, np.nan)
    days, rows, _ = chunk.extent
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
