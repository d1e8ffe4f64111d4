"""A cube that is made from another cube equals one that is made from the orbits."""

import shutil

import numpy as np
import pytest
import xarray as xr

import dpipe
from dpipe.cube import schema
from tests.builders import BOX, era5, loaded, s5p, same_cube, save, squares, within

WINDS = ["u", "v", "earlier_speed", "overpass_speed"]


def two_overpasses(folder, day, west=10.0, **naming):
    """Orbits with pixels that straddle cells. Their swaths overlap, and each crosses a whole hour."""
    random = np.random.default_rng(day)
    for hour, offset in ((11, 0.0), (13, 1.03)):
        value, qa = random.normal(1850, 10, (12, 12)), np.where(random.random((12, 12)) < 0.8, 100, 40)
        corners, offsets = squares(west + offset, 40.02, 12, 12, 0.17), np.arange(12) * 7.3 - 40
        s5p(folder, f"2021-06-{day:02}T{hour}:00", value, qa, corners, offsets=offsets, **naming)


def winds(path, factor, lon=(5, 17)):
    fields = {"u100": lambda hour, lat, lon: factor * (3 + np.sin(hour) + lat / 40), "v100": lambda hour, *_: -hour / 9}
    return save(era5("2021-05-31", 24 * 6, lon, (35, 47), step=1, u10=2, v10=-1, **fields), path)


def assert_alike(cube, expected):
    """The winds of a cell that was seen twice are joined in single precision. All else must be exact."""
    cube, expected = loaded(cube), loaded(expected)
    rounded = [name for name in (*WINDS, "overpass_time") if name in expected]
    same_cube(cube.drop_vars(rounded), expected.drop_vars(rounded))
    xr.testing.assert_allclose(cube, expected, rtol=1e-5)


@pytest.fixture
def old(tmp_path, monkeypatch):
    """Two days in four shards, with the orbits' own winds."""
    for day in (1, 3):
        two_overpasses(tmp_path / "orbits", day)
    with monkeypatch.context() as patch:
        patch.setattr(schema, "CHUNK", (2, 20, 20))
        patch.setattr(schema, "SHARD", (2, 20, 20))
        dpipe.ingest(tmp_path / "old", tmp_path / "orbits", "product", "10,40,14,42")
    return tmp_path / "old"


@pytest.mark.parametrize("region", [None, "10.3,40.5,10.9,41"])
def test_new_winds_and_a_smaller_region_need_no_orbit(tmp_path, old, region):
    new_winds = winds(tmp_path / "winds.nc", 1)
    dpipe.ingest(tmp_path / "expected", tmp_path / "orbits", new_winds, region or "10,40,14,42")
    shutil.rmtree(tmp_path / "orbits")
    report = dpipe.ingest(tmp_path / "new", old, new_winds, region)
    assert (report.files, report.days, report.waiting) == (0, ["2021-06-01", "2021-06-03"], {})
    assert loaded(tmp_path / "new").last_overpass_time.count() > 20
    assert_alike(tmp_path / "new", tmp_path / "expected")
    assert dpipe.refresh(tmp_path / "new").days == []


def test_another_height_comes_from_the_sources_own_wind_files(tmp_path, old):
    dpipe.ingest(tmp_path / "high", old, winds(tmp_path / "winds.nc", 1))
    dpipe.ingest(tmp_path / "low", tmp_path / "high", wind_height="10m")
    low = loaded(tmp_path / "low")
    np.testing.assert_allclose(low.u, 2 + 0 * loaded(old).xch4, rtol=1e-6)
    dpipe.ingest(tmp_path / "same", old)
    assert_alike(tmp_path / "same", old)
    with pytest.raises(dpipe.InputError, match="does not store the 10 m winds of the orbit files"):
        dpipe.ingest(tmp_path / "product", tmp_path / "high", "product")


def test_it_follows_its_source_and_then_the_orbits_and_counts_no_overpass_twice(tmp_path, old):
    new, new_winds = tmp_path / "new", winds(tmp_path / "winds.nc", 1)
    dpipe.ingest(new, old, new_winds)
    two_overpasses(tmp_path / "orbits", 2)
    dpipe.refresh(old)
    report = dpipe.refresh(new)
    assert (report.files, report.days) == (0, ["2021-06-02"])

    shutil.rmtree(old)
    two_overpasses(tmp_path / "orbits", 4)
    two_overpasses(tmp_path / "orbits", 1, west=10.4, stream="RPRO")
    report = dpipe.refresh(new)
    assert (report.files, report.days) == (4, ["2021-06-01", "2021-06-04"])
    dpipe.ingest(tmp_path / "expected", tmp_path / "orbits", new_winds, "10,40,14,42")
    assert_alike(new, tmp_path / "expected")


def test_a_region_across_the_seam_of_a_global_column_cube(tmp_path):
    s5p(tmp_path / "orbits", "2021-06-01T01:00", 1800 + np.arange(64).reshape(8, 8), corners=squares(179))
    for name, region in (("globe", "-180,38,180,44"), ("expected", "179,40,-179,42")):
        dpipe.ingest(tmp_path / name, tmp_path / "orbits", "product", region, resolution=1)
    dpipe.ingest(tmp_path / "new", tmp_path / "globe", region="179,40,-179,42")
    assert loaded(tmp_path / "new").xch4.count() == 4
    same_cube(tmp_path / "new", tmp_path / "expected")


def test_what_needs_the_orbits_is_refused(tmp_path, old):
    refusals = {
        "resolution. is 0.2 in that cube, not 0.1": {"resolution": 0.1},
        "min_qa. is 0.5 in that cube": {"min_qa": 0.75},
        "region. reaches beyond": {"region": "0,40,12,42"},
    }
    for message, options in refusals.items():
        with pytest.raises(dpipe.InputError, match=message):
            dpipe.ingest(tmp_path / "new", old, **options)
    with pytest.raises(dpipe.InputError, match="its own source"):
        dpipe.ingest(old, old)
    dpipe.ingest(tmp_path / "coarse", tmp_path / "orbits", "product", BOX, resolution=0.5)
    with pytest.raises(dpipe.InputError, match="differs from this cube in its resolution"):
        dpipe.ingest(tmp_path / "coarse", old)


@pytest.mark.parametrize("opened", [dpipe.open_cube, loaded, lambda path: xr.open_zarr(path, decode_coords="all")])
def test_changing_the_wind_changes_the_budget_in_proportion(scene_cube, opened):
    cube = opened(scene_cube)
    cube = cube.where(cube.albedo > 0)
    plain, faster = (dpipe.budget(cube.assign(u=n * cube.u, v=n * cube.v), BOX, min_wind=0).iloc[0] for n in (1, 1.6))
    assert abs(plain.daily_cycle - 1) > 0.02 and faster.daily_cycle == pytest.approx(plain.daily_cycle, rel=1e-3)
    assert faster.tg_per_year == pytest.approx(1.6 * plain.tg_per_year, rel=1e-3)


@pytest.fixture(scope="module")
def scene_cube(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scene")
    for day in range(1, 9):
        value = np.random.default_rng(day).normal(1850, 10, (12, 12))
        s5p(folder / "orbits", f"2021-06-{day:02}T12:30", value, corners=squares(9.5, 39.5, 12, 12))
    data = era5("2021-05-31", 24 * 9, step=1, u100=lambda hour, *_: 3 + hour / 6, v100=-1)
    dpipe.ingest(folder / "cube", folder / "orbits", save(data, folder / "winds.nc"), BOX)
    assert within(folder / "cube", BOX).overpass_speed.count() == 800
    return folder / "cube"
