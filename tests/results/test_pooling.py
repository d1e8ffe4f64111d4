"""Budgets as xarray, pooled over periods and summed over sectors, and the detection limit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpipe
from dpipe.results.intervals import ErrorModel
from dpipe.results.pooling import pooled
from dpipe.results.stages import compute_tables
from dpipe.simulate.scene import Scene
from tests.analysis.test_robust import BOX, STRENGTH, TRUTH, line_source
from tests.builders import estimate_graph


def scene(days, strength=STRENGTH, noise=30):
    """A line source under noise, on the smallest map that holds its outline."""
    cube = line_source(days=days, strength=strength, seen=1).sel(lat=slice(-1.4, 1.4), lon=slice(1.6, 4.4))
    return cube.assign(xch4=cube.xch4 + np.random.default_rng(1).normal(0, noise, cube.xch4.shape))


@pytest.fixture(scope="module")
def result():
    cube = scene(730)
    cube = cube.where(cube.time.dt.strftime("%Y-%m") != "2022-07")
    everywhere = xr.ones_like(cube.u.isel(time=0, drop=True)).assign_attrs(units="kg m-2 s-1")
    shares = {"oil": 1e-10 * (cube.lat < 0), "gas": 2e-10 * (cube.lat < 0), "cattle": 1e-10 * (cube.lat > 0)}
    inventory = xr.Dataset({name: everywhere.copy(data=everywhere * share) for name, share in shares.items()})
    zones = {"south": (2, -1, 4, 0), "field": (2, 0, 4, 1)}
    return dpipe.estimate(cube, {"field": BOX}, ["e2", "robust"], "month", zones=zones, inventory=inventory)


def test_budgets_are_the_tables_rows_on_a_time_axis(result):
    budgets = result.budgets
    assert budgets.tg_per_year.dims == ("zone", "method_name", "time") and budgets.high.units == "Tg yr-1"
    assert budgets.zone.values.tolist() == ["field", "south", "field/field"]
    one = budgets.sel(zone="south", method_name="robust", time="2022-03-01")
    row = result.budget.query("zone == 'south' and method == 'robust' and period == '2022-03'").iloc[0]
    assert {name: one[name].item() for name in one} == pytest.approx(row[list(one)].to_dict(), nan_ok=True)
    assert (one.region, one.period, one.time_end) == ("field", "2022-03", np.datetime64("2022-04-01"))
    assert set(result.budget) - set(budgets.variables) == {"method"}


def test_pooled_months_agree_with_one_estimate_of_the_same_days(result):
    whole = dpipe.budget(scene(730), BOX, "e2", end="2021").iloc[0]
    pool = result.pool("year").sel(zone="field", method_name="e2", year=2021)
    assert [pool[name] for name in ("tg_per_year", "days")] == pytest.approx([whole.tg_per_year, whole.days], rel=1e-6)
    assert [pool.low, pool.high] == pytest.approx([whole.low, whole.high], rel=0.03)
    assert pool.tg_per_year - pool.low > 1.96 * 0.2 * pool.tg_per_year  # the wind's error does not shrink
    seasons = result.pool("season").sel(zone="field", method_name="robust")
    assert seasons.season.values.tolist() == ["DJF", "MAM", "JJA", "SON"]
    assert seasons.periods.values.tolist() == [6, 6, 5, 6] and seasons.time_coverage[2] == pytest.approx(153 / 184)
    assert ((seasons.low < TRUTH) & (seasons.high > TRUTH)).all()
    assert result.pool("year").year.values.tolist() == [2021, 2022] and result.pool("month").periods[0, 0, 6] == 1


def test_sectors_that_share_cells_are_summed_with_their_common_error(result):
    groups = {"fossil": ["oil", "Gas"], "oil": "oil", "all": ["oil", "gas", "cattle"]}
    sums = result.sum_sectors(groups, by="year").sel(zone="field")
    for name in ("tg_per_year", "low", "high"):
        np.testing.assert_allclose(sums[name].sel(sector="all"), result.pool("year")[name][0], rtol=1e-5)
    # Oil and gas have one map, so their errors are wholly correlated. In quadrature the ratio would be √5.
    monthly = result.sum_sectors(groups).sigma.sel(zone="field")
    assert (monthly.sel(sector="fossil") / monthly.sel(sector="oil")).median() == pytest.approx(3, rel=0.1)
    with pytest.raises(dpipe.InputError, match="Unknown sector 'coal'"):
        result.sum_sectors({"fossil": ["oil", "coal"]})


def weekly(cube):
    graph = estimate_graph(cube, [BOX], "e2", period="week")
    errors = ErrorModel(graph.observations, graph.choices.options)
    return compute_tables(graph).terms, errors, graph.regions[0].domain


def test_pooled_sampling_errors_match_the_scatter_of_independent_pools():
    rows, errors, domain = weekly(scene(3650, strength=0))
    pools = pooled(rows.assign(region=(rows.index // 4).astype(str)), errors, domain, "year")
    assert len(pools) > 125 and np.sqrt((pools.sigma_sampling**2).mean()) == pytest.approx(
        pools.tg_per_year.std(), 0.15
    )


def test_a_pool_is_flagged_if_it_lacks_a_season_and_cannot_be_finer_than_its_periods():
    cube = scene(360)
    rows, errors, domain = weekly(cube.where(cube.time.dt.season != "JJA"))
    assert pooled(rows, errors, domain, "year")["flags"].tolist() == ["", "season"]  # ISO puts the first week in 2020
    assert pooled(rows, errors, domain, "month").set_index("period")["flags"][[4, 7]].tolist() == ["", "no estimate"]
    with pytest.raises(dpipe.InputError, match="To pool by season"):
        pooled(rows, errors, estimate_graph(cube, [BOX], "e2", period="year").regions[0].domain, "season")


def test_budgets_that_scatter_about_the_detection_limit_leave_zero_nine_times_in_ten():
    graph = estimate_graph(scene(60, strength=0), [BOX], "robust", wind_error=0.3)
    tables = compute_tables(graph)
    row, errors = tables.terms.iloc[0], ErrorModel(graph.observations, graph.choices.options)
    assert row.low < 0 < tables.budget.detection_limit[0]
    assert ",".join(tables.budget) == (
        "region,zone,period,method,tg_per_year,sigma,low,high,detection_limit,map_coverage,daily_coverage,days,"
        "wind_scale,daily_cycle,kernel_factor,sigma_propagated,flags"
    )
    sampling = np.hypot(row.sigma_sampling, 1.3 / np.sqrt(60) * row.detection_limit)
    drawn = np.random.default_rng(0).normal(row.detection_limit, np.hypot(sampling, row.sigma_pattern), 4000)
    rows = tables.terms.loc[[0] * 4000].reset_index().assign(tg_per_year=drawn, sigma_sampling=sampling)
    trials = errors.of_budgets(rows)
    assert (trials.low > 0).mean() == pytest.approx(0.9, abs=0.015)
    assert (trials.detection_limit.notna() == (trials.low <= 0)).all()
    assert dpipe.budget(scene(60, strength=0), BOX, wind_error=0.6).detection_limit.isna().all()  # no emission would do


def test_a_week_has_no_detection_limit_since_even_a_huge_source_is_often_missed():
    weeks = [Scene(seed=seed, days=7, emission=40) for seed in range(1000, 1024)]
    rows = pd.concat([dpipe.budget(week.cube(), week.basin) for week in weeks])
    assert (rows.low <= 0).mean() > 0.2 and rows.detection_limit.isna().all()
