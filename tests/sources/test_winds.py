import json
import zipfile

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zarr.storage import LocalStore

import dpipe
from dpipe.caveats import doubts
from dpipe.sources.files import opening
from dpipe.sources.winds.recipe import WindRecipe
from tests.builders import (
    BOX,
    INPUT,
    daily_orbits,
    east,
    era5,
    loaded,
    north,
    s5p,
    save,
    snapshot,
    squares,
    within,
)

GREENWICH = "-3,40,1,42"


def ingested(tmp_path, winds, region=BOX, when="2021-06-01T12:30", orbit=None, **options):
    path = s5p(tmp_path / "orbits", when, corners=squares(float(region.split(",")[0]), nx=16), **(orbit or {}))
    cube = tmp_path / f"cube{len(list(tmp_path.iterdir()))}"
    report = dpipe.ingest(cube, path, winds, region, **options)
    return within(cube, region).isel(time=0).assign_attrs(notes=" ".join(report.notes), skipped=report.skipped)


def assert_winds(cube, hour, atol=1e-5):
    for name, field in (("u", east), ("v", north)):
        np.testing.assert_allclose(cube[name], field(hour, cube.lat, cube.lon).transpose("lat", "lon"), atol=atol)


def old_layout(data):
    return data.drop_vars(["number", "expver"]).rename(valid_time="time").drop_encoding()


def packed(data, path):
    packing = {
        name: {
            "dtype": "int16",
            "scale_factor": float(np.ptp(each.values)) / 60_000,
            "add_offset": float(each.mean()),
            "_FillValue": -32767,
        }
        for name, each in data.items()
    }
    return save(
        data,
        path,
        format="NETCDF3_64BIT",
        encoding=packing | {"time": {"units": "hours since 1900-01-01 00:00:00.0", "dtype": "int32"}},
    )


def with_expver(data, path):
    old = old_layout(data)
    early = old.time < old.time[12]
    both = xr.concat([old.where(early), old.where(~early, 99)], pd.Index([1, 5], name="expver", dtype="int32"))
    return save(both.transpose("time", ...), path, format="NETCDF3_64BIT")


def zipped(data, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(
            save(data[["u100"]].rename(u100="sshf"), path.with_name("a")), "data_stream-oper_stepType-accum.nc"
        )
        archive.write(save(data, path.with_name("b")), "data_stream-oper_stepType-instant.nc")
    return path


def grib(data, path, **more):
    with path.open("wb") as stream:
        for step in range(data.sizes["valid_time"]):
            for name, parameter in (("u100", 228246), ("v100", 228247)):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
                when = data.indexes["valid_time"][step]
                keys = {
                    "paramId": parameter,
                    "dataDate": int(f"{when:%Y%m%d}"),
                    "dataTime": 100 * when.hour,
                    "bitsPerValue": 24,
                }
                keys |= {"Ni": data.sizes["longitude"], "Nj": data.sizes["latitude"]}
                for axis, letter in (("longitude", "i"), ("latitude", "j")):
                    keys |= {
                        f"{axis}Of{end}GridPointInDegrees": float(data[axis][n])
                        for end, n in (("First", 0), ("Last", -1))
                    }
                    keys[f"{letter}DirectionIncrementInDegrees"] = 0.25
                for key, value in (keys | more).items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, data[name][step].values.ravel().astype(float))
                eccodes.codes_write(message, stream)
                eccodes.codes_release(message)
    return path


def arco(data, path, **attrs):
    store = (
        old_layout(data).rename(u100="100m_u_component_of_wind", v100="100m_v_component_of_wind").assign_attrs(attrs)
    )
    store.to_zarr(
        path, mode="w", zarr_format=2, encoding={name: {"chunks": (1, *each.shape[1:])} for name, each in store.items()}
    )
    return path


def in_pieces(data, path):
    for name in data:
        for first in (0, 6, 11):
            save(data[[name]].isel(valid_time=slice(first, first + 6 + first % 2)), path / f"{name}_{first}.nc")
    return path


def round_the_globe(data, path):
    return save(era5(lon=(0, 359.75)), path)


DIALECTS = {
    "new": save,
    "old, packed": lambda data, path: packed(old_layout(data), path),
    "expver": with_expver,
    "ensemble": lambda data, path: save(
        xr.concat([old_layout(data) + n for n in (-2, 0, 2)], "number").transpose("time", ...), path
    ),
    "zip": zipped,
    "grib": grib,
    "zarr": arco,
    "ncar": lambda data, path: save(old_layout(data).rename(u100="VAR_100U", v100="VAR_100V"), path),
    "pieces": in_pieces,
    "ascending": lambda data, path: save(data.sortby("latitude").rename(latitude="lat", longitude="lon"), path),
    "0 to 360": round_the_globe,
    "cut from 0 to 360": lambda data, path: save(
        data.assign_coords(longitude=data.longitude % 360).sortby("longitude"), path
    ),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_one_wind_field_in_every_dialect_gives_one_cube(tmp_path, dialect):
    path = DIALECTS[dialect](era5(lon=(-4, 2)), tmp_path / "era5.nc")
    assert_winds(ingested(tmp_path, path, GREENWICH), hour=11, atol=3e-4)


@pytest.mark.parametrize(
    ("hours", "when", "options", "mean_hour", "noted"),
    [
        (24, "12:00", {}, 11, False),
        (24, "12:30", {"wind_hours": "7,8,9"}, 8, False),
        ([17, 18, 19], "20:30", {}, 18.5, True),
        (range(0, 24, 3), "13:30", {}, 12, True),
        (range(0, 24, 6), "15:30", {}, 18, True),
    ],
)
def test_which_hours_are_used(tmp_path, hours, when, options, mean_hour, noted):
    cube = ingested(tmp_path, save(era5(hours=hours), tmp_path / "w.nc"), when=f"2021-06-01T{when}", **options)
    assert_winds(cube, mean_hour)
    assert ("steps at hand" in cube.notes) == noted


def test_a_pixel_just_before_midnight_gets_the_hours_up_to_it(tmp_path):
    cube = ingested(tmp_path, save(era5(lon=(-161, -155)), tmp_path / "w.nc"), "-160,40,-158,42", "2021-06-01T23:46")
    assert_winds(cube, 22)


def test_winds_over_part_of_the_region_leave_the_rest_missing(tmp_path):
    cube = ingested(tmp_path, save(era5(lon=(9, 11)), tmp_path / "w.nc"))
    assert_winds(cube.sel(lon=slice(11)), 11)
    assert cube.u.sel(lon=slice(11, 12)).isnull().all() and cube.xch4.notnull().all()
    assert "only part" in cube.notes


def test_winds_that_cover_the_region_but_not_its_margin_raise_no_warning_and_hold_up_no_day(tmp_path):
    for when, west, nx in (("2021-06-01T12:30", 9, 16), ("2021-06-02T12:30", 12.5, 4)):
        s5p(tmp_path / "orbits", when, corners=squares(west, nx=nx), without=["eastward_wind"])
    winds = save(era5(hours=48, lon=(10, 12), lat=(40, 42)), tmp_path / "w.nc")
    report = dpipe.ingest(cube := tmp_path / "cube", tmp_path / "orbits", winds, BOX)
    assert report.days == ["2021-06-01", "2021-06-02"] and not report.waiting and not doubts(report.notes)
    assert loaded(cube).u.count(["lat", "lon"]).values.tolist() == [100, 0]
    assert dpipe.refresh(cube).days == []
    save(era5(hours=48, lon=(8, 14)), winds)
    assert dpipe.refresh(cube).days == report.days and loaded(cube).u.count() == loaded(cube).xch4.count()


DEEP, SHALLOW = [950, 900, 850, 700], [1000, 950, 900]


@pytest.mark.parametrize(
    ("levels", "level_hours", "blh_hours", "single", "height"),
    [
        (DEEP, 72, 72, ["100"], "pbl"),
        (DEEP, [11, 35, 59], 72, ["100"], "pbl"),
        (DEEP, 72, 24, ["100"], "layer"),
        (DEEP, 72, [0, 24, 48], ["100"], "layer"),
        (DEEP, 24, 72, ["100"], "100m"),
        ([950, 900, 800], 72, 72, ["100"], "layer"),
        (SHALLOW, 72, 72, ["10", "100"], "100m"),
        (SHALLOW, 72, 72, [], "layer"),
    ],
)
def test_the_default_height_is_the_best_that_serves_the_days(tmp_path, levels, level_hours, blh_hours, single, height):
    daily_orbits(tmp_path / "orbits", pd.date_range("2021-06-01", periods=3))
    save(era5(hours=level_hours, levels=levels, u=4, v=-1), tmp_path / "winds/levels.nc")
    save(era5(hours=blh_hours, blh=1500), tmp_path / "winds/blh.nc")
    low = {letter + metres: wind for letter, wind in (("u", 4), ("v", -1)) for metres in single}
    save(era5(hours=72, sp=98_000, **low), tmp_path / "winds/single.nc")
    assert len(dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", tmp_path / "winds", BOX).days) == 3
    assert json.loads(dpipe.open_cube(tmp_path / "cube").dpipe_settings)["wind_height"] == height


def test_the_real_matimba_files_give_the_boundary_layers_wind(samples, tmp_path):
    orbit = s5p(tmp_path, "2021-07-25T11:45", corners=squares(26, -25), without=["eastward_wind"])
    report = dpipe.ingest(tmp_path / "cube", orbit, sorted(samples.glob("matimba/*ERA5*")), "26,-25,28,-23")
    assert json.loads(dpipe.open_cube(tmp_path / "cube").dpipe_settings)["wind_height"] == "pbl"
    assert not doubts(report.notes) and loaded(tmp_path / "cube").u.count() == 100


def test_a_boundary_layer_deeper_than_the_levels_has_their_mean(tmp_path):
    def height(hour, lat, lon, level):
        return 500 + 8 * (950 - level)  # m, over ground at 500

    on_levels = {"u": lambda *at: height(*at) / 400 - 1.25, "v": -1, "z": lambda *at: 9.80665 * height(*at)}
    save(era5(levels=DEEP, **on_levels), tmp_path / "winds/levels.nc")
    save(era5(blh=3500), tmp_path / "winds/blh.nc")
    cube = ingested(tmp_path, tmp_path / "winds")
    np.testing.assert_allclose(cube.u, 2.5, rtol=1e-3)  # half of the 5 m/s at the highest level, 2,000 m up
    assert "deeper than the wind's levels" in cube.caveats


LEVELS = [1000, 950, 900, 850, 825, 800, 775, 750, 700]


def level_height(level):
    return 44330.8 * (1 - (level / 1013.25) ** 0.190263)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("aids", [("z", "ground"), ("z", "sp"), ("z",), ("sp",), ()])
def test_a_sheared_profile_over_high_ground(tmp_path, order, aids):
    ground, pressure = 1440.0, 101_325 * (1 - 1440 / 44330.8) ** 5.25588  # 17 m under the 850 hPa level

    def sheared(hour, lat, lon, level):
        return xr.where(level_height(level) < ground, 999, (level_height(level) - ground) / 50)

    aloft = {"z": lambda *axes: 9.80665 * level_height(axes[3])} if "z" in aids else {}
    save(era5(levels=LEVELS[::order], u=sheared, v=1, **aloft), tmp_path / "winds/levels.nc")
    below = {"z": 9.80665 * ground} if "ground" in aids else {"sp": pressure} if "sp" in aids else {}
    save(era5(u10=0.2, v10=1, **below), tmp_path / "winds/single.nc")
    more = {INPUT + "surface_altitude": (ground, "m"), INPUT + "surface_pressure": (pressure, "Pa")}
    cube = ingested(tmp_path, tmp_path / "winds", orbit={"more": more, "without": ["dry_air_subcolumns"]})
    assert '"wind_height": "layer"' in cube.dpipe_settings
    np.testing.assert_allclose(cube.u, 5, atol=0.02)
    np.testing.assert_allclose(cube.v, 1)


def test_dry_pressure_from_era5(tmp_path):
    winds = save(era5(u100=1, v100=1, sp=90_000, tcwv=20), tmp_path / "w.nc")
    cube = ingested(tmp_path, winds, pressure="era5", orbit={"without": ["dry_air_subcolumns", "surface_pressure"]})
    np.testing.assert_allclose(cube.dry_pressure, 90_000 - 20 * 9.80665)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (lambda: era5(start="2021-05-01", hours=[0, 31 * 24, 61 * 24]), {}, "monthly means"),
        (
            lambda: era5(levels=[135, 136, 137], u=1, v=1).rename(pressure_level="model_level").drop_attrs(),
            {},
            "model levels",
        ),
        (lambda: era5(v100=1), {}, "u100 and v100"),
        (era5, {"wind_height": "pbl"}, "needs u, v, blh"),
        (era5, {"pressure": "era5"}, "needs sp, tcwv"),
        (lambda: era5(start="2020-01-01"), {}, "no winds for the requested days.*2020-01-01"),
        (lambda: era5(hours=[0, 23]), {}, "no winds for the requested days"),
        (lambda: era5(lon=(50, 52)), {}, "do not cover the place"),
    ],
)
def test_winds_that_cannot_serve_are_refused(tmp_path, data, options, message):
    with pytest.raises(dpipe.InputError, match=message):
        ingested(tmp_path, save(data(), tmp_path / "w.nc"), **options)
    assert not list(tmp_path.glob("cube*"))


def test_a_zip_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(dpipe.InputError, match="past the limit"):
        ingested(tmp_path, zipped(era5(), tmp_path / "w.nc"))


def test_a_store_with_padding_and_a_nan_day_leaves_days_waiting_until_filled(tmp_path):
    daily_orbits(tmp_path / "orbits", pd.date_range("2021-06-01", periods=4))
    data, stated = era5(hours=24 * 5), {"valid_time_start": "2021-06-01", "valid_time_stop": "2021-06-03"}
    store = arco(data.where(~data.valid_time.dt.day.isin([2, 4, 5])), tmp_path / "arco", **stated)
    report = dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", store, BOX)
    assert report.days == ["2021-06-01", "2021-06-03"]
    assert "NaN" in report.waiting["2021-06-02"] and "from 2021-06-01 to 2021-06-03" in report.waiting["2021-06-04"]
    assert loaded(tmp_path / "cube").xch4.sel(time="2021-06-02").isnull().all()
    before = snapshot(tmp_path / "cube")
    assert dpipe.refresh(tmp_path / "cube").waiting.keys() == report.waiting.keys()
    assert snapshot(tmp_path / "cube") == before
    arco(data, store, **stated, valid_time_stop_era5t="2021-06-05")
    assert dpipe.refresh(tmp_path / "cube").days == ["2021-06-02", "2021-06-04"]
    arco(data, store, valid_time_stop="2021-06-05")
    assert dpipe.refresh(tmp_path / "cube").days == ["2021-06-04"]


def test_only_the_hours_and_variables_needed_are_read_once_each(tmp_path, monkeypatch):
    daily_orbits(tmp_path / "orbits", pd.date_range("2021-06-01", periods=3))
    store = arco(era5(hours=72, u100=east, v100=north, u10=1, v10=1, sp=1), tmp_path / "arco")
    read, get = [], LocalStore.get
    monkeypatch.setattr(
        LocalStore, "get", lambda self, key, *rest, **named: read.append(key) or get(self, key, *rest, **named)
    )
    dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", store, BOX)
    hours = [24 * day + hour for day in range(3) for hour in (10, 11, 12, *((-6, 0, 6) if day else ()))]
    expected = [f"100m_{c}_component_of_wind/{hour}.0.0" for c in "uv" for hour in hours]
    assert sorted(key for key in read if key.endswith(".0.0")) == sorted(expected)


def test_the_earlier_speed_is_that_of_the_three_synoptic_hours_and_comes_when_they_do(tmp_path):
    s5p(tmp_path / "orbits", "2021-06-02T12:30")
    blowing = {"u100": lambda hour, lat, lon: 0.6 * (1 + hour), "v100": lambda hour, lat, lon: 0.8 * (1 + hour)}
    save(era5("2021-06-02", **blowing), tmp_path / "winds/second.nc")
    dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", tmp_path / "winds", BOX)
    assert loaded(tmp_path / "cube").earlier_speed.count() == 0
    save(era5("2021-06-01", **blowing), tmp_path / "winds/first.nc")
    assert dpipe.refresh(tmp_path / "cube").days == ["2021-06-02"]
    cube = within(tmp_path / "cube", BOX)
    np.testing.assert_allclose(cube.earlier_speed, (19 + 1 + 7) / 3, rtol=1e-5)
    np.testing.assert_allclose(cube.u, 0.6 * 12, rtol=1e-5)


def test_the_boundary_layers_earlier_speed_is_over_its_depth_at_the_overpass(tmp_path):
    def height(hour, lat, lon, level):
        return 500 + 10 * (950 - level)  # m, over ground at 500

    on_levels = {"u": lambda *at: height(*at) / 100 - 5, "v": 0, "z": lambda *at: 9.80665 * height(*at)}
    save(era5(hours=48, levels=[950, 925, 900, 850, 800, 700], **on_levels), tmp_path / "winds/levels.nc")
    save(era5(hours=48, blh=lambda hour, *_: 200 + 1000 * ((hour > 9) & (hour < 17))), tmp_path / "winds/blh.nc")
    cube = ingested(tmp_path, tmp_path / "winds", when="2021-06-02T12:30", wind_height="pbl")
    for speed in (cube.u, cube.earlier_speed):  # the wind gains 1 m/s in 100 m, and the night's layer would give 1
        np.testing.assert_allclose(speed, 6, rtol=1e-3)


def test_an_earlier_hour_that_is_blank_does_not_hold_up_the_day(tmp_path):
    s5p(tmp_path / "orbits", "2021-06-02T12:30")
    winds = era5(hours=48)
    save(winds.where(winds.valid_time.dt.hour != 6), tmp_path / "w.nc")
    assert dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", tmp_path / "w.nc", BOX).days == ["2021-06-02"]
    assert loaded(tmp_path / "cube").earlier_speed.count() == 0


@pytest.mark.parametrize("gap", [0, 50, 101])
def test_the_earlier_hours_are_never_more_than_those_at_the_overpass(gap):
    recipe, held = WindRecipe("100m", with_earlier_speed=True), 3600.0 * np.arange(96)
    for first in 86400 + 600 * np.arange(144):
        overpasses = np.array([first, first + 60 * gap])
        at, before = (set(choose(overpasses, held).flat) for choose in (recipe.steps, recipe.steps_before))
        assert 3 <= len(before) <= len(at)
