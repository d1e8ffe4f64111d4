"""One overpass's rate, against a Gaussian plume in closed form, published rates, and real pixels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread

import dpipe
from benchmarks.plume import MATIMBA, PRODUCT
from dpipe.plumes.overpass import Overpass
from dpipe.plumes.stripes import stripes, swath_indices
from dpipe.plumes.wind import EffectiveWind
from dpipe.sources.orbits.netcdf import OrbitFiles
from dpipe.sources.winds.scale import WIND_CORRELATION_KM
from scripts import plume_checks
from tests.builders import DETAIL, SUBCOLUMN, era5, s5p, save
from tests.plumes.sky import RATE, Sky


@pytest.mark.parametrize(
    "where",
    [{}, {"pixel": 24}, {"line": 3500}, {"east": 168.9}, {"wind": (-1.0, 6.0)}, {"wind": (-2.5, 0.3)}],
    ids=["nadir", "edge of the swath", "arctic", "antimeridian", "along the track", "light wind"],
)
def test_both_methods_find_the_rate_of_a_gaussian_plume(tmp_path, where):
    sky = Sky(**where)
    row = sky.row(tmp_path)
    assert (row["kg_per_hour"], row["csf_ratio"] * row["kg_per_hour"]) == pytest.approx((RATE, RATE), rel=0.15)
    assert abs(row["kg_per_hour"] - RATE) < row["sigma"] < 0.5 * RATE
    assert row["flags"] == "" and np.isnan(row["upper_limit"])
    assert row["wind_from"] == pytest.approx((270 - np.degrees(np.arctan2(*sky.wind[::-1]))) % 360, abs=0.01)


def test_without_a_plume_there_is_a_limit_and_no_rate_and_a_plume_of_that_size_is_found(tmp_path):
    row = Sky(rate=0, noise=8).row(tmp_path / "none")
    assert np.isnan([row["kg_per_hour"], row["sigma"], row["low"], row["high"], row["csf_ratio"]]).all()
    assert Sky(rate=1.3 * row["upper_limit"], noise=8).row(tmp_path / "above")["kg_per_hour"] > 0
    room = (1 - row["score"]) / (1 + row["score"])  # the share of the limit that this noise leaves
    assert np.isnan(Sky(rate=0.7 * room * row["upper_limit"], noise=8).row(tmp_path / "below")["kg_per_hour"])


def test_stripes_are_found_from_the_corners_alone_and_leave_the_rate_as_it_was(tmp_path):
    sky = Sky(wind=(-1.0, 6.0), noise=1)
    offsets = np.where(np.arange(44) % 5 == 2, 25.0, 0)
    order = sky.random.permutation(60 * 44)
    lon, lat = (each.reshape(-1, 4)[order][:, [2, 0, 3, 1]] for each in sky.corners)
    value = np.broadcast_to(offsets, (60, 44)).ravel()[order]
    overpass = Overpass.of(sky.site, lon, lat, value, value, value)
    np.testing.assert_allclose(stripes(value, *swath_indices(overpass)), value, atol=1e-9)
    striped = sky.row(tmp_path / "striped", value=sky.xch4 + offsets)
    assert striped["kg_per_hour"] == pytest.approx(sky.row(tmp_path / "clean")["kg_per_hour"], rel=0.05)


def test_each_flag_is_raised_by_its_cause(tmp_path):
    sky = Sky()
    covered = sky.row(tmp_path / "source", qa=np.where(np.hypot(sky.downwind, sky.aside) < 8000, 0, 100))
    cut = sky.row(tmp_path / "cut", qa=np.where(sky.downwind > 25_000, 0, 100))
    assert "cloud at source" in covered["flags"] and cut["flags"] == ""
    assert (covered["kg_per_hour"], cut["kg_per_hour"]) == pytest.approx((RATE, RATE), rel=0.2)
    albedo = {DETAIL + "surface_albedo_SWIR": (0.2 + 0.2 * sky.plume / sky.plume.max(), "1")}
    assert sky.row(tmp_path / "albedo", more=albedo)["flags"] == "albedo pattern"
    assert Sky(wind=(1.0, 1.0)).row(tmp_path / "calm")["flags"] == "calm wind"
    few = sky.row(tmp_path / "few", qa=np.where(np.hypot(sky.downwind, sky.aside) < 15_000, 100, 0))
    assert few["flags"] == "too few pixels" and np.isnan([few["kg_per_hour"], few["upper_limit"]]).all()


def test_a_lifetime_puts_back_what_chemistry_has_removed(tmp_path, command):
    sky = Sky(lifetime=3, rate=5000)
    so2 = sky.plume / 0.064066 + 2e-5 + sky.random.normal(0, 4e-6, sky.plume.shape)
    lon, lat = (each.mean(axis=2).ravel() for each in sky.corners)
    columns = {"time": "2021-06-01T12:30:00Z", "lon": lon, "lat": lat, "so2 (mol m-2)": so2.ravel()}
    pd.DataFrame(columns | dict(zip("uv", sky.wind))).to_csv(file := tmp_path / "so2.csv", index=False)
    found = dpipe.plume(file, "product", sky.site, lifetime=3, wind_scale=1).iloc[0]
    assert found.kg_per_hour == pytest.approx(5000, rel=0.12) and "nox_ratio" not in found

    # The lifetime's error of 50% enters by the rate's own sensitivity to it, beside the wind's error of 1 m/s.
    shorter = dpipe.plume(file, "product", sky.site, lifetime=2.97, wind_scale=1).kg_per_hour.item()
    sensitivity = (shorter / found.kg_per_hour - 1) / 0.01
    assert found.sigma / found.kg_per_hour == pytest.approx(np.hypot(1 / 13**0.5, 0.5 * sensitivity), rel=0.05)
    bound = dpipe.plume(file, "product", sky.site, wind_scale=1).iloc[0]
    assert 0 < bound.low < bound.kg_per_hour < 3500 and np.isnan(bound.high) and bound["flags"] == "no lifetime"
    words = ("--orbits", file, "--winds", "product", "--at={},{}".format(*sky.site), "--out", tmp_path / "out")
    assert "at least" in command("plume", *words).out
    (source,) = dpipe.plume(file, "product", search="global").attrs["sources"]
    assert source["low"] > 0 and np.isnan(source["high"]) and source["flags"] == "candidate; no lifetime"


def test_methanes_rate_is_that_of_the_10_m_wind_whichever_height_is_given(tmp_path):
    sky = Sky()
    file, (u, v), lat = sky.write(tmp_path), sky.wind, round(sky.site[1])
    aloft = 1.64 / 1.19  # the usual ratio of the 100 m wind to the 10 m wind
    winds = era5(lat=(lat - 2, lat + 2), u10=u, v10=v, u100=aloft * u, v100=aloft * v)
    expected = dpipe.plume(file, "product", sky.site).iloc[0]
    for height, scale in (("10m", 1), ("100m", 1 / aloft)):
        row = dpipe.plume(file, winds, sky.site, wind_height=height).iloc[0]
        assert row.wind_scale == pytest.approx(scale)
        for name in ("kg_per_hour", "low", "high", "wind_speed"):
            assert row[name] == pytest.approx(expected[name], rel=1e-3)
    stored = dpipe.plume(file, winds, sky.site, wind_height="100m", wind_scale=1).iloc[0]
    assert stored.wind_scale == 1 and stored.kg_per_hour == pytest.approx(aloft * expected.kg_per_hour, rel=1e-3)
    assert dpipe.plume(file, "product", sky.site, wind_scale=0.5)["flags"].item() == "calm wind"
    assert EffectiveWind.of("ch4", "given") == EffectiveWind.of("no2", "given") == (1, 0)


def test_a_real_overpass_has_one_rate_from_every_height(samples, tmp_path):
    (product := tmp_path / "matimba.toml").write_text(PRODUCT)
    orbit, winds = (sorted((samples / "matimba").glob(pattern)) for pattern in ("*S5P*", "*ERA5*"))
    rates = [
        dpipe.plume(orbit, winds, MATIMBA, product=product, wind_height=height).kg_per_hour.item()
        for height in ("10m", "100m", "layer", "pbl")
    ]
    assert max(rates) < 1.1 * min(rates)


def test_a_clean_run_warns_of_nothing_and_prints_the_tables_interval(tmp_path, command):
    sky = Sky()
    file = sky.write(tmp_path)
    for name, where in (("site", "--at={},{}".format(*sky.site)), ("search", "--search=global")):
        ran = command("plume", "--orbits", file, "--winds", "product", where, "--out", tmp_path / name)
        row = pd.read_csv(tmp_path / name / "plumes.csv").iloc[0]
        assert "Warning" not in ran.err and row.low < RATE < row.high
        assert (
            "{:,.0f} ({:,.0f} to {:,.0f})".format(*row[["kg_per_hour", "low", "high"]].astype(float).round(-2))
            in ran.out
        )


def test_era5_winds_and_a_table_of_the_same_pixels_give_the_same_rate(tmp_path):
    sky = Sky()
    expected, (lon, lat) = sky.row(tmp_path / "orbit")["kg_per_hour"], sky.site
    winds = era5(lon=(9, 13), lat=(round(lat) - 2, round(lat) + 2), u100=3.0, v100=-2.0)
    save(winds, tmp_path / "era5.nc")
    corners = {
        f"{name}_bounds_{n}": each[..., n].ravel() for name, each in zip(("lon", "lat"), sky.corners) for n in range(4)
    }
    table = pd.DataFrame(
        {"time": "2021-06-01T12:30:00Z", "xch4": sky.xch4.ravel(), "dry_air_column": 12 * SUBCOLUMN} | corners
    )
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "soundings.csv", index=False)
    for orbits in (tmp_path / "orbit", tmp_path / "soundings.csv"):
        found = dpipe.plume(
            orbits, tmp_path / "era5.nc", (lon, lat), out=tmp_path / "out", overwrite=True, wind_scale=1
        )
        assert found.kg_per_hour.item() == pytest.approx(expected, rel=1e-3)
    assert not list(tmp_path.glob("out/**/scratch"))
    with pytest.raises(dpipe.InputError, match="winds do not cover the place and time of any"):
        dpipe.plume(tmp_path / "orbit", save(era5("2020-01-01", u100=3.0, v100=1.0), tmp_path / "other.nc"), sky.site)


def test_a_stations_distance_widens_the_interval_and_is_recorded_once_in_whole_km(tmp_path):
    sky, (lon, lat) = Sky(), Sky().site
    rows = []
    for day, degrees_north in ((1, 0.5), (2, 1.0)):  # the station that reports on the second day is 111 km away
        sky.write(tmp_path / "orbits", when=f"2021-06-0{day}T12:10")
        rows += [(f"2021-06-0{day}T{hour:02}:00Z", lat + degrees_north, lon, 3.0, -2.0) for hour in range(8, 16)]
    pd.DataFrame(rows, columns=["time", "lat", "lon", "u", "v"]).to_csv(tmp_path / "station.csv", index=False)
    with warnings.catch_warnings(action="error", category=dpipe.DpipeWarning):
        found = dpipe.plume(tmp_path / "orbits", tmp_path / "station.csv", (lon, lat))
    (told,) = [line for line in found.attrs["provenance"] if "km from a station" in line]
    assert "lies 111 km from a station" in told
    assert found.wind_speed.tolist() == pytest.approx([13**0.5] * 2)
    near, far = (found.sigma / found.kg_per_hour) ** 2
    assert far - near == pytest.approx(
        np.diff(np.expm1(-np.array([55.6, 111.2]) / WIND_CORRELATION_KM) ** 2)[0], rel=0.02
    )


def test_many_sites_read_each_orbit_once_and_keep_their_names(tmp_path, command, monkeypatch):
    sky, reads, read = Sky(), [], OrbitFiles.read
    sky.write(tmp_path / "orbits")
    sky.write(tmp_path / "orbits", value=sky.xch4 + 50 * sky.plume / sky.plume.max(), processor="010302")  # superseded
    Sky(rate=0).write(tmp_path / "orbits", when="2021-06-02T12:10")
    (tmp_path / "orbits" / "broken.nc").write_bytes(b"\x89HDF")
    monkeypatch.setattr(
        OrbitFiles, "read", lambda self, granule, *rest: reads.append(granule) or read(self, granule, *rest)
    )
    lon, lat = sky.site
    places = {
        "=1+1": (lon, lat),
        "../$x$": (lon + 0.35, lat - 0.2),
        "007": (lon - 0.8, lat + 0.5),
        "far": (lon + 40, lat),
    }
    pd.DataFrame([(name, *at) for name, at in places.items()], columns=["name", "lon", "lat"]).to_csv(
        tmp_path / "s.csv"
    )
    words = (
        "plume",
        "--orbits",
        tmp_path / "orbits",
        "--winds",
        "product",
        "--sites",
        tmp_path / "s.csv",
        "--out",
        tmp_path / "out",
    )
    ran = command(*words)
    assert ran.status == 3 and "broken.nc" in ran.err
    assert len(reads) == 2
    table = pd.read_csv(tmp_path / "out/plumes.csv", dtype={"site": str})
    assert table.iloc[-1][["site", "flags", "pixels_seen"]].tolist() == ["far", "not seen", 0]
    table = table[:-1]
    assert table.site.tolist() == ["'=1+1"] * 2 + ["../$x$"] * 2 + ["007"] * 2
    assert table.time.tolist() == ["2021-06-01T12:30:00Z", "2021-06-02T12:10:00Z"] * 3
    assert table.pixels.notna().tolist() == table.upper_limit.isna().tolist() == [True, False] * 2 + [False] * 2
    assert table.kg_per_hour.isna().all() and table.shared_kg_per_hour[0] == pytest.approx(RATE, rel=0.15)
    assert table.shared_low[0] < RATE < table.shared_high[0]
    assert table.confidence[[0, 2]].tolist() == ["high", "low"]
    assert table["flags"][[0, 2]].tolist() == ["shared", "starts upwind; shared"]
    figures = sorted(tmp_path.rglob("*.png"))
    assert figures == [tmp_path / "out" / name for name in table.figure.dropna()] and imread(figures[0]).shape[0] > 1000
    assert command(*words, "--strict").status == 2 and len(list(tmp_path.rglob("*.png"))) == 2

    later = (*words, "--start", "2021-06-02", "--workers", 1)
    ran = command(*later)
    assert ran.status == 2 and "would leave out (2021-06-01)" in ran.err
    assert command(*later, "--overwrite").status == 3
    assert len(pd.read_csv(tmp_path / "out/plumes.csv")) == 4 and not list(tmp_path.rglob("*.png"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--at", "31.8,-103.5"], "not a valid longitude and latitude.*Did you mean -103.5,31.8"),
        (["--at", "nan,3"], "not a valid longitude and latitude"),
        (["--at", "Permian"], "two numbers"),
        (["--at", "30,11"], "No good pixel lies within 50 km of longitude 30, latitude 11.*swapped"),
        (["--at", "11,30", "--lifetime", 4], "short-lived"),
        ([], "Give one place with --at"),
    ],
)
def test_a_wrong_place_gets_a_clear_error(tmp_path, command, words, message):
    file = s5p(tmp_path / "orbits")
    ran = command("plume", "--orbits", file, "--winds", "product", "--out", tmp_path / "out", *words)
    assert ran.status == 2 and pd.Series(ran.err).str.contains(message).item()


def test_real_plumes_agree_with_the_published_rates(records):
    table = plume_checks.published(records / "plumes")
    ratio = table.ratio
    assert table.holds.sum() >= 0.9 * ratio.count()
    assert ratio.count() >= 17 / 19 * len(ratio) and 0.8 < ratio.median() < 1.25
    assert ratio.between(0.5, 2).mean() >= 0.8


def test_a_real_file_without_time_or_units_serves_no_cube_and_wrong_units_are_refused(records, tmp_path):
    file, at = records / "plumes" / "source30.nc", (63.37, 40.22)
    with pytest.raises(dpipe.InputError, match="lacks time"):
        dpipe.ingest(tmp_path / "cube.zarr", file, "product", (62, 39, 65, 42))
    with pytest.warns(dpipe.DpipeWarning, match="no time"):
        dpipe.plume(file, "product", at, start="2023-07-01")
    scene = xr.load_dataset(file)
    with pytest.raises(dpipe.InputError, match="units must be wrong"):
        dpipe.plume(
            save(scene.assign(surface_pressure=scene.surface_pressure / 100), tmp_path / "hpa.nc"), "product", at
        )


def test_real_pixels_give_few_false_detections_and_the_rate_of_an_added_plume(samples):
    clean = plume_checks.added(samples / "blended", 400, (0,))
    assert clean.kg_per_hour.notna().mean() < 0.05
    added = plume_checks.added(samples / "blended", 50, (50,))
    assert added.ratio.notna().mean() > 0.8 and added.ratio.median() == pytest.approx(1, abs=0.2)
