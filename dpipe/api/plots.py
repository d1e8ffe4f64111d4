"""The public functions that draw a cube or its results. Each returns matplotlib's axes."""

import os
from typing import SupportsFloat

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.projections.polar import PolarAxes

from dpipe.analysis.observations import Observations
from dpipe.api import public
from dpipe.api.cube import opened
from dpipe.api.fields import enhancement
from dpipe.api.regional import Estimate
from dpipe.dates import DateLike, DateRange, iso, parse_day
from dpipe.errors import InputError, choose, choose_each, expect, listing
from dpipe.grid import Grid
from dpipe.regions.region import RegionLike, parse_region
from dpipe.report.cube_figures import CubeFigures
from dpipe.report.figures import PAGE_WIDTH, draw_budgets, draw_flux, draw_map, grid_of
from dpipe.report.map_axes import height_over_width
from dpipe.report.views import OF_EVERY_METHOD, methods_in, periods_in, views_for
from dpipe.storage import Place

_OF_A_CUBE = "plot_day, plot_column, plot_coverage and plot_wind_rose"
_OF_RESULTS = "plot_map, plot_flux and plot_budgets"


@public
def plot_day(
    cube: xr.Dataset | Place,
    date: DateLike | None = None,
    region: RegionLike | None = None,
    *,
    view: str = "column",
    ax: Axes | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Axes:
    """Map one day of a cube, with its boundary-layer wind as arrows.

    Parameters
    ----------
    date : str or date, optional
        The local solar date, such as "2021-06-01". By default, the day on which most of the region was observed.
    view : str
        "column" for what was observed, or "enhancement" for that minus the default method's background. The second
        is slower, since the background is fitted to the whole record.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    vmin : float, optional
        The bottom of the colour scale, in the colour bar's units.
    vmax : float, optional
        The top of the colour scale. By default, only the few most extreme cells lie beyond the scale.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> axes = dpipe.plot_day("dpipe-demo/cube.zarr", region="permian")
    >>> axes.get_title().splitlines()[0]
    'XCH₄, with the wind'
    """
    _check_arguments(ax, vmin, vmax)
    view = choose("view", view, ("column", "enhancement"))
    record = _figures_of(cube, region)
    day = record.best_day() if date is None else parse_day(date)
    figures = _figures_of(cube, record.region, iso(day), iso(day))
    above = enhancement(cube, record.region).sel(time=iso(day)).data if view == "enhancement" else None
    figures.draw_day(ax := ax or _map_axes(figures.observations.grid), above, (vmin, vmax))
    return ax


@public
def plot_column(
    cube: xr.Dataset | Place,
    region: RegionLike | None = None,
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    ax: Axes | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Axes:
    """Map the mean of a cube's column over the days on which each cell was observed.

    No background is removed, so this map also shows the terrain, and the seasons in which each cell happened to be
    seen. `plot_map` with `view="enhancement"` shows the mean above the background.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    vmin : float, optional
        The bottom of the colour scale, in the colour bar's units: ppb for methane, and µmol m-2 for NO2.
    vmax : float, optional
        The top of the colour scale. By default, only the few most extreme cells lie beyond the scale.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> dpipe.plot_column("dpipe-demo/cube.zarr", vmin=1850, vmax=1900).images[0].get_clim()
    (1850.0, 1900.0)
    """
    _check_arguments(ax, vmin, vmax)
    figures = _figures_of(cube, region, start, end)
    figures.draw_mean_column(ax := ax or _map_axes(figures.observations.grid), (vmin, vmax))
    return ax


@public
def plot_coverage(
    cube: xr.Dataset | Place,
    region: RegionLike | None = None,
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    ax: Axes | None = None,
    vmax: float | None = None,
) -> Axes:
    """Map the percentage of days on which each cell of a cube was observed.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    vmax : float, optional
        The top of the colour scale, in percent. By default, the coverage of the best-observed cell.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> dpipe.plot_coverage("dpipe-demo/cube.zarr", end="2021-01-14", vmax=100).get_title().splitlines()
    ['Coverage of XCH₄', '2021-01-01 to 2021-01-14 (simulated)']
    """
    _check_arguments(ax, None, vmax)
    figures = _figures_of(cube, region, start, end)
    figures.draw_coverage(ax := ax or _map_axes(figures.observations.grid), vmax)
    return ax


@public
def plot_wind_rose(
    cube: xr.Dataset | Place,
    region: RegionLike | None = None,
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    ax: Axes | None = None,
) -> PolarAxes:
    """Draw how often the wind came from each direction, and at what speed, when a region was observed.

    These are the winds that an estimate uses: those of the overpasses, in the cells that were observed, scaled up to
    the boundary layer if the cube's winds are from near the ground. Each cell counts by its area inside the region.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw. If these axes are not polar, polar ones are laid over them. By default, a new figure.

    Returns
    -------
    matplotlib.projections.polar.PolarAxes

    Examples
    --------
    >>> axes = dpipe.plot_wind_rose("dpipe-demo/cube.zarr", "permian")
    >>> round(sum(bar.get_height() for bar in axes.patches))  # percent
    100
    """
    _check_arguments(ax)
    figures = _figures_of(cube, region, start, end)
    ax = ax or _new_axes(5.8, 4.4, polar=True)
    if not isinstance(ax, PolarAxes):
        ax.set_axis_off()
        ax = ax.inset_axes((0, 0, 1, 1), polar=True)
    assert isinstance(ax, PolarAxes)
    figures.draw_wind_rose(ax)
    return ax


@public
def plot_map(
    maps: Estimate | xr.Dataset,
    method: str | None = None,
    period: str | None = None,
    ax: Axes | None = None,
    *,
    view: str = "raw",
    region: str | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Axes:
    """Draw one map of emission, or another view of the results, as the report does.

    Parameters
    ----------
    maps : Estimate or xarray.Dataset
        What `estimate` or `emissions` returns, one of an estimate's `maps`, or an opened `maps/REGION.zarr`.
    method : str, optional
        Whose map to draw. By default "robust" if the maps hold it, then "e2", and else the first. It may also be
        "enhancement" or "days".
    period : str, optional
        A label such as "2021", "2021-DJF" or "2021-03". By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    view : str
        "raw", "smoothed", "sigma", "enhancement" or "days". An `estimate`'s maps also give "significant", and with an
        inventory "inventory" and "difference".
    region : str, optional
        The name of one of an estimate's regions. By default, the first.
    vmin : float, optional
        The bottom of the colour scale, in the colour bar's units: kg km-2 h-1 for emission. By default −`vmax`, or zero
        for what cannot be negative.
    vmax : float, optional
        The top of the colour scale. By default, high enough that only the strongest few cells pass it.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> maps = dpipe.emissions(dpipe.open_cube("dpipe-demo/cube.zarr"), "permian")
    >>> dpipe.plot_map(maps, view="smoothed", vmax=10).images[0].get_clim()
    (-10.0, 10.0)
    """
    _check_arguments(ax, vmin, vmax)
    maps = _maps_of(maps, region)
    layers = [*methods_in(maps), "enhancement", "days"]
    method = choose("method", method or layers[0], layers)
    view = choose("view", method if method in OF_EVERY_METHOD else view, views_for(maps))
    one = _one_period(maps, period)
    draw_map(ax := ax or _map_axes(grid_of(one)), one, view, method, limits=(vmin, vmax))
    return ax


@public
def plot_flux(
    maps: Estimate | xr.Dataset,
    method: str | None = None,
    period: str | None = None,
    ax: Axes | None = None,
    *,
    view: str = "smoothed",
    region: str | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Axes:
    """Draw the mean flux above the background as arrows, over the map of emission.

    The arrows spread out from a source, or grow as they cross it. Each is the mean over a square of cells.

    Parameters
    ----------
    maps : Estimate or xarray.Dataset
        What `estimate` or `emissions` returns, one of an estimate's `maps`, or an opened `maps/REGION.zarr`.
    method : str, optional
        Whose flux and map to draw. By default "robust" if the maps hold it, then "e2", and else the first.
    period : str, optional
        A label such as "2021", "2021-DJF" or "2021-03". By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    view : str
        The map under the arrows, as in `plot_map`.
    region : str, optional
        The name of one of an estimate's regions. By default, the first.
    vmin : float, optional
        The bottom of the colour scale, as in `plot_map`.
    vmax : float, optional
        The top of the colour scale.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> maps = dpipe.emissions(dpipe.open_cube("dpipe-demo/cube.zarr"), "permian")
    >>> dpipe.plot_flux(maps).get_title().splitlines()[0]
    'CH₄ emission, robust method'
    """
    _check_arguments(ax, vmin, vmax)
    maps = _maps_of(maps, region)
    methods = [name for name in methods_in(maps) if {f"flux_x_{name}", f"flux_y_{name}"} <= set(maps)]
    if not methods:
        raise InputError("These maps hold no mean flux (flux_x_METHOD and flux_y_METHOD). Run the estimate again.")
    method = choose("method", method or methods[0], methods)
    view, one = choose("view", view, views_for(maps)), _one_period(maps, period)
    draw_map(ax := ax or _map_axes(grid_of(one)), one, view, method, limits=(vmin, vmax))
    draw_flux(ax, one, method)
    return ax


@public
def plot_budgets(
    estimate: Estimate,
    region: str | None = None,
    zone: str | None = None,
    method: str | list[str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the budget of a region or a zone in each period, with its 95% interval and any inventory.

    The horizontal axis is in dates, so other time series can be added to it.

    Parameters
    ----------
    estimate : Estimate
        What `estimate` returns, usually with a `period` such as "month".
    region : str, optional
        The name of one of its regions. By default, the first that has the `zone`.
    zone : str, optional
        The name of one of its zones. By default, the whole region is drawn.
    method : str or list of str, optional
        Whose budgets to draw. By default, those of every method in the estimate.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> result = dpipe.estimate("dpipe-demo/cube.zarr", "permian", period="week")
    >>> dpipe.plot_budgets(result).get_title().splitlines()[0]
    'CH₄ emission by week, with 95% intervals'
    """
    _check_arguments(ax)
    if not isinstance(estimate, Estimate):
        raise InputError(f"`estimate` takes what dpipe.estimate returns, but it was given {_kind_of(estimate)}.")
    rows = estimate.budget
    if region is not None:
        rows = rows[rows.region == choose("region", region, estimate.maps)]
    zones = [name for name in rows.zone.unique() if name]
    if zone is not None and not zones:
        raise InputError(f"There is no zone '{zone}', since this estimate has no zones in {listing(set(rows.region))}.")
    zone = "" if zone is None else choose("zone", zone, zones)
    maps = estimate.maps[rows.region[rows.zone == zone].iloc[0]]
    methods = choose_each("method", method or methods_in(maps), methods_in(maps))
    draw_budgets(ax := ax or _new_axes(PAGE_WIDTH, 3.6), maps, rows, zone, methods)
    return ax


def _check_arguments(ax: Axes | None, vmin: float | None = None, vmax: float | None = None) -> None:
    expect(Axes | None, "matplotlib's axes", ax=ax)
    expect(SupportsFloat | None, "a number", vmin=vmin, vmax=vmax)


def _is_maps(given: object) -> bool:
    return isinstance(given, xr.Dataset) and "enhancement" in given and "time" in given.coords


def _kind_of(given: object) -> str:
    """Name what a plot was given in error, with the plots that do draw it."""
    if isinstance(given, Estimate):
        return f"an estimate, which {_OF_RESULTS} draw"
    if _is_maps(given):
        return "a Dataset of maps, which plot_map and plot_flux draw"
    if isinstance(given, xr.Dataset) and {"u", "v"} <= set(given):
        return f"a cube, which {_OF_A_CUBE} draw"
    return f"a Dataset of {listing(given)}" if isinstance(given, xr.Dataset) else f"of type {type(given).__name__}"


def _figures_of(
    cube: xr.Dataset | Place, region: RegionLike | None, start: DateLike | None = None, end: DateLike | None = None
) -> CubeFigures:
    if _is_maps(cube) or not isinstance(cube, xr.Dataset | str | os.PathLike):
        raise InputError(f"`cube` takes what dpipe.open_cube returns, or its path, but it was given {_kind_of(cube)}.")
    area = None if region is None else parse_region(region)
    return CubeFigures(Observations.of(opened(cube)).around(area, DateRange.parse(start, end)), area)


def _maps_of(maps: Estimate | xr.Dataset, region: str | None) -> xr.Dataset:
    if isinstance(maps, Estimate):
        by_region = maps.maps
    elif _is_maps(maps):
        by_region = {str(maps.attrs.get("region", "")): maps}
    else:
        raise InputError(
            f"`maps` takes what dpipe.estimate or dpipe.emissions returns, but it was given {_kind_of(maps)}."
        )
    return by_region[choose("region", next(iter(by_region)) if region is None else region, by_region)]


def _one_period(maps: xr.Dataset, period: str | None) -> xr.Dataset:
    """One period's maps. They are computed together, since each would otherwise take its own pass over the cube."""
    labels = periods_in(maps)
    number = labels.index(choose("period", period or labels[0], labels))
    return (maps.isel(time=number) if "time" in maps.dims else maps).compute()


def _map_axes(grid: Grid) -> Axes:
    """New axes in a figure of the map's shape, with room round it for the title, the labels and the keys."""
    shape = float(np.clip(height_over_width(grid.box), 0.4, 1.6))
    width = min(PAGE_WIDTH - 2, 4.4 / shape)
    return _new_axes(max(width + 2, 5.2), width * shape + 1.2)


def _new_axes(width: float, height: float, *, polar: bool = False) -> Axes:
    from matplotlib import pyplot  # which chooses a backend, so it is imported only once a window may be wanted

    return pyplot.figure(figsize=(width, height), layout="compressed").add_subplot(polar=polar)
