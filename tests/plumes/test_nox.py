"""NOx from one overpass of NO2, against a Gaussian plume in closed form and a weather model's plumes."""

import numpy as np
import pandas as pd
import pytest

import dpipe
from dpipe.report.plume_figure import draw_plume
from dpipe.workflows.plumes import tasks
from scripts import nox_plume_checks
from tests.builders import DETAIL, INPUT, s5p_no2
from tests.plumes.sky import Sky

RATE, SPEED = 5000, 13**0.5  # kg h-1 of NOx, and m s-1
KG_PER_MOLE = 0.0460055
AS_SIMULATED = {"lifetime": 3, "nox_ratio": 1, "amf_factor": 1, "wind_scale": 1}


@pytest.fixture(scope="module")
def sky():
    return Sky(lifetime=3, rate=RATE)


def write(folder, sky, kilograms, kernel=np.nan):
    """An orbit file that shows so many kg m-2 of NO2, and whose tropospheric kernel is `kernel` at every height."""
    no2 = kilograms / KG_PER_MOLE + 2e-5 + np.random.default_rng(2).normal(0, 3e-6, kilograms.shape)
    more = {INPUT + f"{name}ward_wind": (each, "m s-1") for name, each in zip(("east", "north"), sky.wind)}
    more[DETAIL + "nitrogendioxide_slant_column_density"] = (no2, "mol m-2")
    return s5p_no2(
        folder, value=no2, kernel=np.asarray(kernel)[..., None], factors=(1, 1), corners=sky.corners, more=more
    )


def row(file, sky, **options):
    return dpipe.plume(file, "product", sky.site, **options).iloc[0]


def test_with_no_option_the_rate_is_of_nox_by_the_published_factors_and_the_interval_carries_them(tmp_path, sky):
    hours = 1.0089 * np.exp(0.0242 * (abs(sky.site[1]) + 9.6024))
    file = write(tmp_path, sky, Sky(lifetime=hours, rate=RATE).plume / 1.38 / 1.61)
    found = row(file, sky, wind_scale=1)
    assert found.kg_per_hour == pytest.approx(RATE, rel=0.1) and found["flags"] == ""
    assert (found.lifetime_hours, found.nox_ratio, found.amf_factor) == pytest.approx((hours, 1.38, 1.61))

    stated = row(file, sky, wind_scale=1, lifetime=0.99 * hours, nox_ratio=1.38, amf_factor=1.61)
    sensitivity = (stated.kg_per_hour / found.kg_per_hour - 1) / 0.01
    errors = [1 / SPEED, 0.5 * sensitivity, 0.10 / 1.38, 0.32 / 1.61]
    assert found.sigma / found.kg_per_hour == pytest.approx(np.linalg.norm(errors), rel=0.03)
    assert stated.sigma / stated.kg_per_hour == pytest.approx(np.linalg.norm(errors[:2]), rel=0.03)


def test_the_kernel_under_the_plume_corrects_it_once_and_a_stated_factor_replaces_that(tmp_path, sky):
    kernel = np.where((sky.downwind > -15_000) & (np.abs(sky.aside) < 30_000), 0.4, 0.9)
    file, options = write(tmp_path, sky, kernel * sky.plume, kernel), AS_SIMULATED | {"amf_factor": None}
    for table in (
        dpipe.plume(file, "product", **where, **options) for where in ({"at": sky.site}, {"search": "global"})
    ):
        assert table.amf_factor.item() == pytest.approx(2.5, rel=0.01)
        assert table.kg_per_hour.item() == pytest.approx(RATE, rel=0.12)
    assert row(file, sky, **AS_SIMULATED).kg_per_hour == pytest.approx(0.4 * RATE, rel=0.1)


def test_a_plume_of_nox_at_the_upper_limit_is_found(tmp_path, sky):
    options = {"lifetime": 1, "nox_ratio": 2, "amf_factor": 2, "wind_scale": 1}
    limit = row(write(tmp_path / "none", sky, 0 * sky.plume), sky, **options).upper_limit
    per_kg = Sky(lifetime=1, rate=1).plume / 4
    assert row(write(tmp_path / "at", sky, limit * per_kg), sky, **options).kg_per_hour > 0
    assert np.isnan(row(write(tmp_path / "below", sky, limit / 8 * per_kg), sky, **options).kg_per_hour)


def test_gas_from_upwind_is_not_counted_and_the_figure_shows_the_decay(tmp_path, sky, monkeypatch):
    # A plume as strong as the source's own arrives from far upwind, about 8 km wide.
    passing = RATE / 3600 / SPEED * np.exp(-0.5 * (sky.aside / 8000) ** 2) / (8000 * np.sqrt(2 * np.pi))
    passing *= np.exp(-np.maximum(sky.downwind, -30_000) / (SPEED * 3 * 3600))
    figures = []
    monkeypatch.setattr(tasks, "draw_plume", lambda *args, **kwargs: figures.append(draw_plume(*args, **kwargs)))
    monkeypatch.setattr(tasks, "encoded", lambda *_, **__: b"")
    found = row(write(tmp_path, sky, sky.plume + passing), sky, out=tmp_path / "out", **AS_SIMULATED)
    assert (found.kg_per_hour, found.csf_ratio * found.kg_per_hour) == pytest.approx((RATE, RATE), rel=0.15)

    assert "of NOₓ" in figures[0].axes[0].get_title("left")
    lines = {line.get_label(): line.get_data() for line in figures[0].axes[-1].lines}
    for km, grams in (lines["Seen"], lines["Decay used: 3 h"]):
        expected = 2 * RATE / 3.6 / SPEED * np.exp(-km / (SPEED * 3 * 3.6))
        np.testing.assert_allclose(grams[(km > 8) & (km < 40)], expected[(km > 8) & (km < 40)], rtol=0.2)


def test_slant_columns_give_a_place_but_no_rate_without_a_factor_which_belongs_to_the_request(tmp_path, sky, command):
    file, slant = write(tmp_path, sky, sky.plume), "PRODUCT/" + DETAIL + "nitrogendioxide_slant_column_density"
    words = (
        "plume",
        "--orbits",
        file,
        "--winds",
        "product",
        "--variable",
        slant,
        "--search=global",
        "--out",
        tmp_path / "out",
    )
    assert "cannot be computed from slant columns" in command(*words).out
    (plume,), (source,) = (
        pd.read_csv(tmp_path / "out" / name).to_dict("records") for name in ("plumes.csv", "sources.csv")
    )
    assert plume["flags"] == "slant columns" and (source["lon"], source["lat"]) == pytest.approx(sky.site, abs=0.1)
    assert np.isnan([plume["kg_per_hour"], plume["low"], source["kg_per_hour"]]).all()

    words += ("--amf-factor", 0.5, "--lifetime", 3, "--wind-scale", 1)
    assert "--amf-factor was not given and is now 0.5" in command(*words).err
    said = " ".join(command(*words, "--overwrite").out.split())
    assert (
        "of NOx, counted as NO2, with a lifetime of 3 h, a NOx ratio of 1.38 and an air-mass correction of 0.5." in said
    )
    for name in ("plumes.csv", "sources.csv"):
        found = pd.read_csv(tmp_path / "out" / name).iloc[0]
        assert found.kg_per_hour == pytest.approx(0.5 * 1.38 * RATE, rel=0.12)
        assert (found.lifetime_hours, found.nox_ratio, found.amf_factor) == (3, 1.38, 0.5)


def test_a_weather_models_long_lived_plumes_are_not_overstated(records):
    assert nox_plume_checks.at_sources(records, 12, seed=0).ratio.median() == pytest.approx(1, abs=0.2)
