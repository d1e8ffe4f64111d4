"""The public functions that give lazy fields. Each takes any Dataset with a cube's variables, chunked in any way."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from dpipe.analysis.chunks.bands import across_halos
from dpipe.analysis.daily import daily_fields
from dpipe.analysis.domain import Domain
from dpipe.analysis.graph import Analysis
from dpipe.analysis.methods import parse_methods
from dpipe.analysis.methods.method import Method
from dpipe.analysis.observations import Observations, with_standard_axes
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.own_inputs import with_own_inputs
from dpipe.api import public, takes
from dpipe.api.cube import opened
from dpipe.errors import InputError, expect, warn
from dpipe.grid import Grid
from dpipe.kernels.stencils import Stencil, net_outflow
from dpipe.options.declarations import EmissionsArguments, MapOptions
from dpipe.regions.region import Region, parse_region
from dpipe.results.checks import NO_BACKGROUND
from dpipe.sources.physical import is_amount

FLUX_OF_WINDOWS = (
    "The map is over 20° wide, so its background is blended from local fits, which absorb wide sources. The "
    "divergence of this flux therefore misses those sources. Use `dpipe.emissions`, which corrects for this."
)


@takes(EmissionsArguments)
def emissions(*args, **kwargs) -> xr.Dataset:
    """Emission maps, lazily. They cover the region's bounding box and 2° round it.

    Returns
    -------
    xarray.Dataset
        On (time, lat, lon), with a step for each period: `emission_METHOD` and its standard error
        `emission_METHOD_sigma` in kg m-2 s-1, and the mean flux `flux_x_METHOD` and `flux_y_METHOD` in kg m-1 s-1,
        whose `comment` says how the map follows from it. The mean `enhancement` in mol m-2 and the `days` used are
        those of "robust", or without it of the first method. A cube of NO2 gives NOx, counted as NO2, with the
        `lifetime_hours` and the `amf_factor` that were used in each cell.

    Examples
    --------
    >>> cube = dpipe.open_cube("dpipe-demo/cube.zarr")
    >>> maps = dpipe.emissions(cube, "permian", period="month")
    >>> maps.emission_robust.units
    'kg m-2 s-1'
    """
    observations, domain, methods, area = _prepared(EmissionsArguments(*args, **kwargs))
    # No data is read here, so only a cube's own, unchanged methane is known to hold its background.
    is_raw = (
        observations.stored
        and "dry_pressure" in observations.arrays
        and is_amount(observations.attrs.get("source", ""))
    )
    if domain.options.background == "none" and is_raw and any(one.needs_background for one in methods):
        raise InputError(NO_BACKGROUND)
    maps, *_ = Analysis(domain, methods).graph(observations, area)
    return maps


@takes(EmissionsArguments)
def enhancement(*args, **kwargs) -> xr.DataArray:
    """Each day's column above the method's background, lazily.

    It takes the arguments of `emissions`, and one method. `order`, `diffusion` and `min_days` act only on maps.

    "robust" fits its background to the whole `period`, and allows for the averaging kernel. The other methods fit each
    day by itself. NO2 has had its air-mass correction.

    Returns
    -------
    xarray.DataArray
        In mol m-2 on (time, lat, lon). It is NaN wherever the method uses no data, as on a day with too few cells.

    Examples
    --------
    >>> cube = dpipe.open_cube("dpipe-demo/cube.zarr")
    >>> dpipe.enhancement(cube, "permian").dims
    ('time', 'lat', 'lon')
    """
    return daily_fields(*_of_one_method(EmissionsArguments(*args, **kwargs))).enhancement


@takes(EmissionsArguments)
def flux(*args, **kwargs) -> xr.Dataset:
    """Each day's flux, which is the enhancement × the boundary layer's wind, lazily.

    It takes the arguments of `emissions`, and one method.

    "robust" also corrects it for the wind's daily cycle, and removes the part that is the same everywhere on a day.
    Its map comes from the weighted mean, after small holes are bridged. "e1" and "gradient" give the flux of "e2".
    On a map over 20° wide, the divergence misses wide sources, which `emissions` finds.

    Returns
    -------
    xarray.Dataset
        The eastward `flux_x` and the northward `flux_y`, in kg m-1 s-1 on (time, lat, lon), and their `weight` in the
        mean over a period. A cube of NO2 gives the flux of NOx, counted as NO2.

    Examples
    --------
    >>> daily = dpipe.flux(dpipe.open_cube("dpipe-demo/cube.zarr"))
    >>> list(daily.weighted(daily.weight).mean("time"))
    ['flux_x', 'flux_y', 'weight']
    """
    observations, domain, method = _of_one_method(EmissionsArguments(*args, **kwargs))
    if domain.options.background != "none" and domain.windows.overlap:
        warn(FLUX_OF_WINDOWS)
    return daily_fields(observations, domain, method).drop_vars("enhancement")


@public
def divergence(
    flux_x: xr.Dataset | xr.DataArray, flux_y: xr.DataArray | None = None, *, order: int = MapOptions.order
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
    >>> daily = dpipe.flux(dpipe.open_cube("dpipe-demo/cube.zarr"), method="e2")
    >>> e2 = dpipe.divergence(daily.mean("time"))
    >>> e1 = dpipe.divergence(daily).mean("time")
    >>> bool(e2.count() > e1.count())
    True
    """
    expect(xr.Dataset | xr.DataArray | None, "a DataArray", flux_x=flux_x, flux_y=flux_y)
    pair = flux_x if isinstance(flux_x, xr.Dataset) else xr.Dataset({"flux_x": flux_x})
    pair = pair if flux_y is None else pair.assign(flux_y=flux_y)
    if not {"flux_x", "flux_y"} <= set(pair):
        raise InputError("A divergence needs two arrays, or a Dataset with flux_x and flux_y.")
    pair = with_standard_axes(pair).chunk().unify_chunks()
    east, north = (part.transpose(..., "lat", "lon") for part in xr.broadcast(pair.flux_x, pair.flux_y))
    grid = Grid.from_centres(pair.lat.values, pair.lon.values)
    stencil = AnalysisOptions(order=order).stencil
    fields = [east.data, da.asarray(north.transpose(*east.dims).data).rechunk(east.chunks)]
    result = across_halos(partial(_divergence, stencil, grid.dy), fields, grid, stencil.halo)
    attrs = {"units": "kg m-2 s-1"} if pair.flux_x.attrs.get("units") == "kg m-1 s-1" else {}
    return xr.DataArray(result, east.coords, east.dims, "divergence", attrs)


def _prepared(given: EmissionsArguments) -> tuple[Observations, Domain, tuple[Method, ...], Region | None]:
    """Check the arguments, and cut the cube down to the region, the dates and the variables that they need."""
    options = AnalysisOptions(**given.shared_with(AnalysisOptions))
    area = None if given.region is None else parse_region(given.region)
    methods = parse_methods(given.method, options)
    cube = with_own_inputs(opened(given.cube), [area] if area else [], options.days, **given.arrays)
    observations = Observations.of(cube).around(area, options.days, {name for one in methods for name in one.reads})
    return observations, observations.domain(options), methods, area


def _of_one_method(given: EmissionsArguments) -> tuple[Observations, Domain, Method]:
    observations, domain, methods, _ = _prepared(given)
    if len(methods) > 1:
        raise InputError("Daily fields can be computed for only one method at a time. Name only one.")
    return observations, domain, methods[0]


def _divergence(stencil: Stencil, dy: float, east: np.ndarray, north: np.ndarray, dx: np.ndarray) -> np.ndarray:
    return net_outflow(stencil, dx.reshape(-1), dy)(east=east, north=north)
