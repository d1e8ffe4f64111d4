"""The default number and its one interval, on a line source whose flux has a closed form, and against real winds."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpipe
from dpipe.results.stages import compute_tables
from dpipe.sources.winds.scale import WindScale
from tests.analysis.test_robust import BOX, TRUTH, line_source
from tests.builders import estimate_graph

METHODS = ["robust", "e2", "e1", "gradient"]


@pytest.fixture(scope="module")
def cube():
    source = line_source(days=120, seen=0.95)
    return source.assign(earlier_speed=abs(source.u))


def noisy(cube, seed=0):
    return cube.assign(xch4=cube.xch4 + np.random.default_rng(seed).normal(0, 8, cube.xch4.shape))


def computed(cube, method="robust", **options):
    return compute_tables(estimate_graph(cube, [BOX], method, **options))


@pytest.fixture(scope="module")
def vienna(records):
    """The mean speed of each hour's ascents at the ground, over the lowest 500 m, and over the lowest 1,300 m."""
    speeds = []
    for ascent in gzip.decompress((records / "sondes/AUM00011035-data.txt.gz").read_bytes()).decode().split("#")[1:]:
        header, *lines = ascent.splitlines()
        levels = np.array([[line[9:15], line[40:45], line[46:51]] for line in lines], float)
        pascals, degrees, tenths = levels[(levels >= 0).all(axis=1)].T
        if lines[0][1] == "1" and len(pascals) > 5 and pascals[0] == float(lines[0][9:15]):
            height, wind = 8200 * np.log(pascals[0] / pascals), tenths / 10 * np.exp(1j * np.radians(degrees))
            means = [abs(np.interp(np.linspace(0, top, 50), height, wind).mean()) for top in (0, 500, 1300)]
            speeds.append([int(header.split()[4]), *means])
    return pd.DataFrame(speeds, columns=["hour", "10m", "layer", "pbl"]).groupby("hour").mean()


@pytest.mark.parametrize("height", ["10m", "layer"])
def test_the_factors_are_within_two_standard_errors_of_real_radiosondes(vienna, height):
    scale, ratios = WindScale.of(height), vienna.pbl / vienna[height]
    assert ratios[12] == pytest.approx(scale.overpass, rel=2 * scale.overpass_error)
    assert ratios[0] == pytest.approx(scale.earlier, rel=2 * scale.earlier_error)
    assert vienna.pbl[0] / vienna.pbl[12] == pytest.approx(1, abs=0.2)  # so far within the limit of a daily cycle


def test_a_lower_wind_is_scaled_more_and_an_unknown_one_not_at_all():
    scales = [WindScale.of(height) for height in ("2m", "10m", "50m", "100m", "layer", "300m", "pbl")]
    for factors in np.transpose(scales)[:2]:
        assert (np.diff(factors) < 0).all() and factors[-1] == 1
    assert WindScale.of("station") == WindScale.of("product") == scales[1]
    assert WindScale.of(None) == WindScale.of("given") == WindScale.of("100m", stated=1) == (1, 1, 0, 0)


def test_a_low_wind_gives_the_boundary_layers_budget_by_every_method_and_a_wider_interval(cube):
    low = cube.assign(u=cube.u / 1.19, earlier_speed=cube.earlier_speed / 1.4).assign_attrs(wind_height="100m")
    deep, scaled, stored = computed(cube, METHODS), computed(low, METHODS), computed(low, METHODS, wind_scale=1)
    assert scaled.budget.tg_per_year.tolist() == pytest.approx(deep.budget.tg_per_year.tolist(), rel=1e-6)
    assert deep.budget.tg_per_year[0] == pytest.approx(TRUTH, rel=0.02)
    assert (deep.budget.tg_per_year / stored.budget.tg_per_year).tolist() == pytest.approx([1.4, 1.19, 1.19, 1.19])
    assert scaled.budget.wind_scale.tolist() == [1.19] * 4 and scaled.warnings.empty
    assert (scaled.errors.sigma_wind_scale / scaled.errors.tg_per_year).tolist() == pytest.approx([0.11, *[0.05] * 3])
    assert (scaled.budget.low < deep.budget.low).all() and (deep.errors.sigma_wind_scale == 0).all()
    xr.testing.assert_allclose(dpipe.flux(low), dpipe.flux(cube))
    doubled, plain = dpipe.flux(low, method="e2", wind_scale=2.38), dpipe.flux(cube, method="e2")
    xr.testing.assert_allclose(doubled.flux_x, 2 * plain.flux_x)


def test_a_plain_basin_has_only_the_terms_of_sampling_wind_pattern_and_venting(cube):
    row = computed(noisy(cube).assign_attrs(wind_height="pbl")).errors.iloc[0]
    present = {name for name in row.index if name.startswith(("sigma_", "bias_")) and row[name]}
    assert present == {"sigma_sampling", "sigma_wind", "sigma_pattern", "bias_venting"}
    reach = np.linalg.norm([2.0687 * row.sigma_sampling, 1.96 * 0.2 * row.tg_per_year, 1.96 * row.sigma_pattern])
    expected = row.tg_per_year - reach, row.tg_per_year + np.hypot(reach, row.bias_venting)
    assert (row.low, row.high) == pytest.approx(expected, rel=1e-3)


def test_the_interval_holds_what_is_unseen_and_under_half_gives_no_value(cube):
    part, little = (computed(cube.where(cube.lat < edge)).budget.iloc[0] for edge in (0.6, 0.2))
    assert part.map_coverage == pytest.approx(0.6, abs=0.01) and part.tg_per_year < 0.75 * TRUTH
    assert part.low < TRUTH < part.high and part["flags"] == "lower bound"
    assert 0 < little.map_coverage < 0.5 and little["flags"] == "no estimate"
    assert little[["tg_per_year", "sigma", "low", "high"]].isna().all()


def test_a_whole_cube_is_no_lower_bound_for_its_rim(cube):
    whole = dpipe.budget(cube.isel(lat=slice(14), lon=slice(8, 22)), method=METHODS)
    assert whole.map_coverage.tolist() == [1] * 4 and whole.attrs["warnings"] == []


def test_each_outline_has_its_own_distance_from_a_station(cube):
    squares = [[lon + 0.5, lat + 0.5, 20 if lat < 0 else 500] for lon in range(6) for lat in range(-3, 3)]
    zones = {"near": (2, -2, 4, -1.4), "far": (2, 1.4, 4, 2)}
    # The wind that is stored is right on only two days in three, so a third of the flux is found.
    wrong = cube.assign(u=cube.u * xr.where(cube.time.dt.dayofyear % 3 == 0, -1, 1))
    table = computed(wrong.assign_attrs(station_distances=json.dumps(squares)), zones=zones).budget.set_index("zone")
    assert table.high["near"] < 0.3 * TRUTH < table.high["far"]
    assert (table["flags"]["near"], table["flags"]["far"]) == ("", "lower bound")


def test_a_week_takes_its_error_from_the_record_and_without_one_has_no_value(cube):
    thin = noisy(line_source(days=364)).where(lambda own: own.time.dt.weekday < 3)
    weeks = computed(thin, period="week").errors.dropna(subset="tg_per_year")
    assert len(weeks) > 45 and weeks.sigma_sampling.mean() == pytest.approx(weeks.tg_per_year.std(), rel=0.1)
    assert weeks.assign(truth=TRUTH).eval("low < truth < high").mean() >= 0.9
    months = computed(noisy(cube).isel(time=slice(34)), period="month")
    january, february = months.errors.sigma_sampling
    assert months.budget.days.tolist() == [31, 3] and february == pytest.approx(january * np.sqrt(31 / 3))
    alone = computed(cube.isel(time=slice(3)))
    assert alone.budget.tg_per_year.isna().all() and "3 days of data" in alone.warnings.warning.item()


def test_every_factor_is_in_the_table_and_in_the_methods(cube, tmp_path):
    corrected = cube.assign(averaging_kernel=1.25 + cube.v).assign_attrs(wind_height="100m")
    row = dpipe.estimate(corrected, BOX, out=tmp_path).budget.iloc[0]
    factors = row[["wind_scale", "daily_cycle", "kernel_factor"]].tolist()
    assert factors == pytest.approx([1.19, 1.4 / 1.19, 0.8])
    assert row.tg_per_year == pytest.approx(dpipe.budget(cube, BOX).tg_per_year[0] * np.prod(factors))
    text = (tmp_path / "methods.txt").read_text()
    assert all(
        words in text for words in ("by 1.19", "by 1.40", "1.18 for the diurnal cycle", "0.80 for the averaging")
    )


def test_a_season_has_one_value_and_one_error_wherever_it_is_given():
    result = dpipe.estimate(noisy(line_source(days=200)), BOX, period="season", sensitivity=True)
    whole = dpipe.estimate(noisy(line_source(days=200)), BOX, sensitivity=True)
    figures = ["tg_per_year", "sigma", "low", "high"]
    seasons = whole.sensitivity.query("choice == 'season'")
    np.testing.assert_allclose(seasons[figures], result.budget[figures], rtol=1e-6)
    np.testing.assert_allclose(result.trends[["mean", "low", "high"]][:1], whole.budget[["tg_per_year", "low", "high"]])
    assert not seasons.significant.any() and (seasons.sigma_difference < 0.5 * seasons.sigma).all()


def even_inventory(rates, north=4):
    """In units of 1e-10 kg m-2 s-1, for each month of a year."""
    axes = {"time": pd.date_range("2019", periods=12, freq="MS"), "lat": np.arange(-3.5, north), "lon": range(7)}
    values = 1e-10 * np.reshape(rates, (-1, 1, 1)) * np.ones([len(axis) for axis in axes.values()])
    return xr.DataArray(values, axes, attrs={"units": "kg m-2 s-1"})


def test_each_period_is_compared_with_its_own_months_of_an_inventory(cube):
    one = dpipe.budget(cube, BOX, inventory=even_inventory(1)).inventory_tg_per_year[0]
    inventory = xr.Dataset({"gas": even_inventory([9] + [0] * 11), "coal": even_inventory(1)})
    zones = {"beyond the map": (2, -1, 4, 3.9)}
    result = dpipe.estimate(cube, BOX, period="month", inventory=inventory, zones=zones)
    own, beyond = (result.budget[result.budget.zone == zone] for zone in ("", *zones))
    assert (own.inventory_tg_per_year / one).tolist() == pytest.approx([10, 1, 1, 1], rel=1e-5)
    assert (beyond.whole_inventory_tg_per_year / one).tolist() == pytest.approx([24.5, 2.45, 2.45, 2.45], rel=2e-3)
    assert result.whole_record.inventory_tg_per_year[0] / one == pytest.approx(1 + 9 * 31 / 120, rel=1e-5)
    gas = result.sectors.query("zone == '' and sector == 'gas'")
    assert (gas.inventory_tg_per_year / one).tolist() == pytest.approx([9, 0, 0, 0], rel=1e-5)
    (maps,) = result.maps.values()
    assert maps.inventory.max(["lat", "lon"]).values * 1e10 == pytest.approx([10, 1, 1, 1], rel=1e-4)


def test_an_inventory_that_covers_half_of_an_outline_is_not_compared_with_it(cube):
    half = even_inventory(1, north=0)
    with pytest.raises(dpipe.InputError, match="does not cover all of box"):
        dpipe.budget(cube, BOX, inventory=half)
    table = dpipe.budget(cube, BOX, inventory=half, zones={"south": (2, -1, 4, 0)})
    assert table.inventory_tg_per_year.isna().tolist() == [True, False] and table["flags"].tolist() == ["inventory", ""]


def test_columns_that_hold_their_background_are_refused_without_one(cube):
    with pytest.raises(dpipe.InputError, match="still hold their background"):
        dpipe.budget(cube, BOX, background="none")
