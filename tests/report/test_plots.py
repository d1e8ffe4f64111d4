"""The plots show the numbers that plain xarray gives, under titles that are true."""

import tracemalloc
from itertools import pairwise

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.dates import num2date
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

import dpipe
from dpipe.report import map_axes
from dpipe.report.figures import budget_chart, overview
from dpipe.report.views import colour_limits
from tests.builders import noisy_cube

NAME = r"$\nonsense{ west$"  # which matplotlib could not draw as a formula
REGION = {NAME: (10.6, 40.6, 12.4, 42.0)}
CUBE_PLOTS = [dpipe.plot_day, dpipe.plot_column, dpipe.plot_coverage, dpipe.plot_wind_rose]


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


@pytest.fixture(scope="module")
def cube():
    return noisy_cube(days=60)  # from 2021-11-20 to 2022-01-18


@pytest.fixture(scope="module")
def result(cube):
    inventory = (1e-10 + 0 * cube.lat * cube.lon).assign_attrs(units="kg m-2 s-1")
    zones = {"north": (10.6, 41.2, 12.4, 42.0)}
    return dpipe.estimate(cube, REGION, ["robust", "e2"], "season", zones=zones, inventory=inventory)


def shown(axes):
    return axes.images[0].get_array().filled(np.nan)


def arrows_and_key(axes):
    return [each for each in axes.collections if isinstance(each, Quiver)]


def test_a_day_shows_its_column_and_the_boundary_layers_wind(cube, ax):
    steady = cube.assign(u=0 * cube.u + 3, v=0 * cube.v - 4).assign_attrs(wind_height="100m")
    assert dpipe.plot_day(steady, "2021-12-01", ax=ax) is ax
    np.testing.assert_array_equal(shown(ax), cube.xch4.sel(time="2021-12-01"))
    arrows, key = arrows_and_key(ax)
    np.testing.assert_allclose(np.hypot(arrows.U, arrows.V), 5 * 1.19, rtol=1e-5)
    np.testing.assert_allclose(arrows.U / arrows.V, -3 / 4, rtol=0.03)
    assert key.scale == arrows.scale and ax.texts[-1].get_text() == f"Boundary-layer wind: {key.U[0]:g} m s⁻¹"
    assert ax.get_title() == "XCH₄, with the wind\n2021-12-01"


def test_the_default_day_is_the_best_observed_and_its_enhancement_is_in_ppb(cube, ax):
    day = cube.xch4.notnull().weighted(np.cos(np.radians(cube.lat))).sum(["lat", "lon"]).idxmax().values
    dpipe.plot_day(cube, view="enhancement", ax=ax)
    air = cube.dry_pressure / 9.80665 / 0.0289644  # mol m-2
    np.testing.assert_allclose(shown(ax), (1e9 * dpipe.enhancement(cube) / air).sel(time=day), rtol=1e-4)
    assert ax.get_title().endswith(str(day)[:10])


def test_the_mean_column_of_no2_is_in_micromoles(cube, ax):
    no2 = cube.assign(column=1e-7 * cube.xch4).drop_vars("xch4").assign_attrs(gas="no2").chunk(time=7, lat=5)
    dpipe.plot_column(no2, start="2021-12", end="2021-12", ax=ax)
    np.testing.assert_allclose(shown(ax), 0.1 * cube.xch4.sel(time="2021-12").mean("time"), rtol=1e-5)
    assert ax.get_title() == "Mean NO₂ column\n2021-12-01 to 2021-12-31"
    assert ax.images[0].colorbar.ax.get_ylabel() == "NO₂ column (µmol m⁻²)"


def test_coverage_counts_a_date_that_is_absent_as_unobserved(cube, ax):
    gappy = cube.drop_isel(time=range(10, 40))
    np.testing.assert_allclose(shown(dpipe.plot_coverage(gappy, ax=ax)), 100 * gappy.xch4.count("time") / 60)


def test_a_wind_rose_shows_where_the_wind_came_from_in_the_observed_cells_of_the_region(cube, ax):
    """A west wind of 5 m/s for 45 days, a north wind of 13 m/s for 5, and others where they must not count."""
    day = xr.DataArray(np.arange(60), {"time": cube.time}) + 0 * cube.lat * cube.lon
    u, v = xr.where(day < 45, 5.0, 0), xr.where(day < 45, 0, xr.where(day < 50, -13.0, 7))
    windy = cube.assign(xch4=(1850 + 0 * day).where(day < 50), u=u.where(cube.lon < 12.4, -9), v=v)
    rose = dpipe.plot_wind_rose(windy.chunk(time=7, lon=6), REGION, ax=ax)
    bars = {
        (round(np.degrees(bar.get_center()[0])), speeds.get_label()): bar.get_height()
        for speeds in rose.containers
        for bar in speeds
        if bar.get_height()
    }
    assert bars == pytest.approx({(270, "4 to 6"): 90, (0, "12 or more"): 10})
    centre, north, east = rose.transData.transform([(0, 0), (0, 50), (np.pi / 2, 50)])
    assert north[1] > centre[1] + 1 and east[0] > centre[0] + 1


@pytest.mark.parametrize("plot", CUBE_PLOTS)
def test_no_plot_holds_the_record_in_memory(plot, ax, monkeypatch):
    field = da.ones((800, 100, 100), chunks=(16, 100, 100), dtype="f4")
    axes = {"time": pd.date_range("2020", periods=800), "lat": np.arange(100) / 50, "lon": np.arange(100) / 50}
    long = xr.Dataset(dict.fromkeys(["xch4", "dry_pressure", "u", "v"], (tuple(axes), field)), axes)
    monkeypatch.setattr(map_axes, "geography", lambda box: {})  # whose files would count, and are slow to trace
    tracemalloc.start()
    with dask.config.set(scheduler="sync"):
        plot(long, ax=ax)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < field.nbytes / 2


def test_the_arrows_are_the_mean_flux_of_the_chosen_method_and_period(result, ax):
    dpipe.plot_flux(result, "e2", "2022-DJF", ax)
    arrows, key = arrows_and_key(ax)
    maps = result.maps[NAME].isel(time=1).sel(lon=xr.DataArray(arrows.X), lat=xr.DataArray(arrows.Y), method="nearest")
    size = 3.6e6 * np.hypot(maps.flux_x_e2, maps.flux_y_e2)
    np.testing.assert_allclose(np.hypot(arrows.U, arrows.V), size, rtol=1e-5)
    assert (np.sign(arrows.U) == np.sign(maps.flux_x_e2)).all() and len(arrows.U) > 100
    assert ax.texts[-1].get_text() == f"Mean flux: {key.U[0]:g} kg km⁻¹ h⁻¹"
    assert ax.get_title() == f"CH₄ emission, e2 method\n{NAME}, 2021-12-01 to 2022-01-18"


def test_a_zones_budgets_lie_at_the_middles_of_the_dates_that_were_observed(result, ax):
    dpipe.plot_budgets(result, zone="North", method="e2", ax=ax)
    rows = result.budget.query("zone == 'north' and method == 'e2'")
    lines = {line.get_label(): line for line in ax.lines}
    assert [f"{day:%Y-%m-%d}" for day in num2date(lines["e2"].get_xdata())] == ["2021-11-25", "2021-12-25"]
    np.testing.assert_array_equal(lines["e2"].get_ydata(), rows.tg_per_year)
    np.testing.assert_array_equal(lines["inventory"].get_ydata(), rows.inventory_tg_per_year)
    np.testing.assert_array_equal(np.array(ax.collections[0].get_segments())[..., 1], rows[["low", "high"]])
    assert ax.get_title() == "CH₄ emission by season, with 95% intervals\nnorth, 2021-11-20 to 2022-01-18"


def test_an_exported_chart_has_its_title_and_legend_apart_and_on_the_page(result):
    figure = budget_chart(result.maps[NAME], result.budget)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    parts = [axes.title.get_window_extent(), axes.bbox, axes.xaxis.get_tightbbox(), axes.legend_.get_window_extent()]
    assert figure.bbox.y1 > parts[0].y1 and parts[-1].y0 > 0
    assert all(upper.y0 > lower.y1 - 1 for upper, lower in pairwise(parts))


def test_an_exported_figure_names_its_gas_method_and_dates(result):
    maps = result.maps[NAME]
    title = overview(maps, "e2", 0, colour_limits(maps)).get_suptitle()
    assert title.startswith(f"CH₄ emission, e2 method\n{NAME}, 2021-11-20 to 2021-11-30.")


def test_the_map_that_is_drawn_by_default_is_the_first_methods(cube):
    maps = dpipe.emissions(cube, method=["gradient", "e1"]).compute()
    titles = [dpipe.plot_map(each, ax=Figure().subplots()).get_title() for each in (maps, maps[["enhancement"]])]
    assert titles[0] == "CH₄ emission, gradient method\n2021-11-20 to 2022-01-18"
    assert titles[1] == "Mean CH₄ above the background\nwhole record"


def test_the_wrong_object_is_named_with_the_plots_that_draw_it(cube, result, ax):
    for plot in CUBE_PLOTS:
        with pytest.raises(
            dpipe.InputError, match="it was given an estimate, which plot_map, plot_flux and plot_budgets"
        ):
            plot(result)
        with pytest.raises(dpipe.InputError, match="it was given a Dataset of maps"):
            plot(result.maps[NAME])
    for plot in (dpipe.plot_map, dpipe.plot_flux, dpipe.plot_budgets):
        with pytest.raises(dpipe.InputError, match="takes what dpipe.estimate .* it was given a cube, which plot_day"):
            plot(cube)
    with pytest.raises(dpipe.InputError, match="no observation for 2021-12-01"):
        dpipe.plot_day(cube.where(cube.time.dt.month != 12), "2021-12-01", ax=ax)
    with pytest.raises(dpipe.InputError, match="It runs from 2021-11-20 to 2022-01-18"):
        dpipe.plot_day(cube, "2020-01-01")
