"""NOx from a cube of NO2: the fitted lifetime, the air-mass correction, and the factors in every output."""

import json
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpipe
from dpipe.analysis.chunks import bands
from dpipe.analysis.nox import COLUMNS
from dpipe.simulate.scene import Scene

# The truth is of NO2 alone, so a result is 1.38 times as much. The published lifetime here is 2.75 hours.
SCENE = Scene(
    seed=50, days=120, lifetime=5, emission=0.3, layout="city and plant", kernel=0.5, coverage=0.8, terrain=0,
    structure=1, drift=0, wind_error=1,
)  # fmt: skip
PUBLISHED = 1.0089 * np.exp(0.0242 * (31.8 + 9.6024))
METHODS = ["robust", "e2", "e1", "gradient"]


@pytest.fixture(scope="module")
def no2():
    return SCENE.cube()


def lifetimes(cube, **options):
    return dpipe.emissions(cube, method="e2", **options).lifetime_hours.compute()


def test_an_estimate_finds_the_lifetime_and_gives_its_factors_everywhere(no2, tmp_path):
    result = dpipe.estimate(no2, SCENE.basin, out=tmp_path)
    row, errors = result.budget.iloc[0], result.errors.iloc[0]
    assert row.lifetime_hours == pytest.approx(5, rel=0.25) and (row.nox_ratio, row.amf_factor) == pytest.approx(
        (1.38, 2)
    )
    assert row.tg_per_year == pytest.approx(1.38 * 0.3, rel=0.2) and row.kernel_factor == row.daily_cycle == 1
    shares = errors[["sigma_nox_ratio", "sigma_amf", "sigma_lifetime"]] / row.tg_per_year
    assert shares.tolist()[:2] == pytest.approx([0.1 / 1.38, 0.32 / 1.61]) and 0.1 < shares.sigma_lifetime < 0.3
    assert row.sigma > row.tg_per_year * np.sqrt(0.2**2 + (shares**2).sum())
    for name in ("budget", "errors", "hotspots", "sources"):
        factors = pd.read_csv(tmp_path / f"{name}.csv")[list(COLUMNS)]
        assert len(factors) and np.allclose(factors, row[list(COLUMNS)].astype(float), rtol=0.15)
    maps = xr.open_zarr(next(tmp_path.glob("maps/*.zarr")))
    assert [float(maps.attrs[name]) for name in COLUMNS] == pytest.approx(row[list(COLUMNS)].tolist(), rel=1e-3)
    text, page = ((tmp_path / name).read_text() for name in ("methods.txt", "report.html"))
    assert f"NOx as NO2, with a lifetime of {row.lifetime_hours:.1f} h" in text and "was fitted to the change" in text
    assert 'id="lifetime"' in page and "NOx (as NO2) emissions" in page


def test_each_season_gets_its_own_lifetime(no2):
    summer = replace(SCENE, start="2021-06-01", days=90, lifetime=2).cube()
    record = xr.concat([no2.isel(time=slice(59)), summer], "time")
    winter, summer = lifetimes(record, period="season").mean(["lat", "lon"]).values
    assert (winter, summer) == pytest.approx((5, 2), rel=0.25)


@pytest.mark.parametrize("case", ["one overpass", "steady wind", "no emission"])
def test_data_that_cannot_fix_the_lifetime_get_the_published_one(no2, case):
    cube = {
        "one overpass": no2.isel(time=[5]),
        "steady wind": no2.assign(u=np.hypot(no2.u, no2.v), v=0 * no2.v),
        "no emission": no2.assign(column=0 * no2.column + np.random.default_rng(0).normal(6e-5, 5e-6, no2.u.shape)),
    }[case]
    assert lifetimes(cube).to_series().dropna().unique() == pytest.approx(PUBLISHED, rel=0.005)


def test_every_method_applies_the_air_mass_correction_once(no2):
    def emission(cube, **options):
        maps = dpipe.emissions(cube.isel(time=slice(12)), method=METHODS, lifetime=5, **options)
        return maps[[f"emission_{name}" for name in METHODS]].compute().to_array().std(["time", "lat", "lon"]).values

    plain = emission(no2, amf_factor=1)  # which replaces the kernel's
    assert emission(no2) / plain == pytest.approx(2)
    assert emission(no2.assign(averaging_kernel=np.nan * no2.u)) / plain == pytest.approx(1.61)


def test_the_fit_is_lazy_and_does_not_depend_on_how_the_work_is_cut(no2, monkeypatch):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Building the graph computed something.")):
        dpipe.emissions(no2.chunk(time=32))
    # Three copies, one above another, make a map that is fitted in windows.
    copies = [no2.assign_coords(lat=no2.lat + n * 0.2 * no2.sizes["lat"]) for n in range(3)]
    tall = xr.concat(copies, "lat").isel(time=slice(60))
    whole = lifetimes(tall)
    monkeypatch.setattr(bands, "STRIP_CELLS", 500)
    monkeypatch.setattr(bands, "TASK_CELLS", 20_000)
    xr.testing.assert_allclose(lifetimes(tall.chunk(time=25)), whole, rtol=1e-4)
    assert whole.isel(lat=slice(15, 25)).mean() == pytest.approx(5, rel=0.3)


def test_slant_columns_give_places_but_no_rate_unless_a_factor_is_stated(no2):
    settings = json.dumps({"variable": "NO2_slant_column_number_density"})
    slant = no2.isel(time=slice(60)).assign_attrs(dpipe_settings=settings)
    with pytest.warns(dpipe.DpipeWarning, match="cannot be computed from slant columns"):
        result = dpipe.estimate(slant, SCENE.basin)
    for table in (result.budget, result.hotspots):
        assert len(table) and table.filter(regex="per_year|per_hour|low$|high$").isna().all(axis=None)
    assert result.trends.empty and result.changes.empty
    stated = dpipe.hotspots(slant, SCENE.basin, amf_factor=2)
    assert stated[["lat", "lon"]].equals(result.hotspots[["lat", "lon"]]) and (stated.kg_per_hour > 0).all()
