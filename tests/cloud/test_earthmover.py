"""Earthmover's ERA5, against an Icechunk repository with its axes, chunks and codec."""

import math
import re
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpipe
from dpipe.cube.ingest import job
from dpipe.simulate.files import write_scene_orbits
from dpipe.simulate.scene import Scene
from tests.builders import BOX, daily_orbits, east, era5, loaded, north, s5p, save, squares
from tests.cloud import stand_ins

needs_icechunk = pytest.mark.skipif(sys.version_info < (3, 12), reason="Icechunk 2 needs Python 3.12")
pytestmark = pytest.mark.filterwarnings("ignore:Numcodecs codecs")


def weather(start, hours, lon=(9, 11.75), lat=(39.25, 42), without=()):
    """The wind gains 1 m/s in 100 m, over ground at 500 m, in a boundary layer of 1,200 m."""

    def height(hour, lat, lon, level):
        return 44330.8 * (1 - (level / 1013.25) ** 0.190263)

    place = (start, hours, lon, lat)
    aloft = {"u": lambda *at: height(*at) / 100 - 5, "v": 1, "z": lambda *at: 9.80665 * height(*at)}
    single = era5(*place, u10=0.1, v10=1, u100=1, v100=1, blh=1200, sp=95_460)
    return xr.merge([single, era5(*place, stand_ins.EARTHMOVER_LEVELS[:4], **aloft)], compat="override").drop_vars(
        without
    )


def local(path):
    import icechunk

    return icechunk.local_filesystem_storage(str(path))


@pytest.fixture
def fetched(monkeypatch):
    """How often each chunk of data is asked for."""
    from icechunk import IcechunkStore

    counts, get = Counter(), IcechunkStore.get

    def counting(self, key, *rest, **named):
        counts.update([key] if self.read_only and re.search(r"/c(/\d+){3,4}$", key) else [])
        return get(self, key, *rest, **named)

    monkeypatch.setattr(IcechunkStore, "get", counting)
    return counts


def size_of(keys):
    return sum(4 * math.prod(stand_ins.EARTHMOVER_CHUNKS[key.split("/")[1]]) for key in keys)


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="this Python can have Icechunk 2")
def test_an_older_python_is_told_what_it_needs(tmp_path):
    with pytest.raises(dpipe.InputError, match="needs Python 3.12 or later.*`winds=.arco.`|`--winds arco`"):
        dpipe.ingest(tmp_path / "cube", s5p(tmp_path), f"earthmover={tmp_path}", BOX)


@needs_icechunk
def test_a_run_on_the_archive_gives_the_boundary_layers_wind_and_a_report(s3, proxy, command, tmp_path, monkeypatch):
    scene = Scene(start="2019-03-30", days=2, coverage=0.8)
    write_scene_orbits(scene, tmp_path / "made", scene.dates, whole=True)
    snapshot = stand_ins.write_earthmover(
        local(tmp_path / "store"), weather("2019-03-29", 80, (-107.25, -98), (27.25, 36))
    )
    objects = {f"meeo-s5p/{key}": data for key, data in stand_ins.meeo_objects(tmp_path.glob("made/*")).items()}
    for path in (path for path in (tmp_path / "store").rglob("*") if path.is_file()):
        objects[f"earthmover-icechunk-era5/icechunkV2/{path.relative_to(tmp_path / 'store')}"] = path.read_bytes()
    for name, bucket in (("MEEO", "meeo-s5p"), ("EARTHMOVER", "earthmover-icechunk-era5")):
        s3.fs.mkdirs(bucket, exist_ok=True)
        monkeypatch.setenv(f"DPIPE_{name}_ENDPOINT", proxy.endpoint)
        monkeypatch.delenv(f"DPIPE_{name}_ROOT")
    s3.fs.pipe(objects, ACL="public-read")
    dates = ("--start=2019-03-30", "--end=2019-03-31")
    try:
        monkeypatch.chdir(tmp_path)
        ran = command("run", "--region=permian", "--winds=earthmover", *dates, "--out=out/permian")
    finally:
        s3.fs.rm([key for key in objects if key.startswith("meeo")])
    assert ran.status == 0, ran.err
    report = (tmp_path / "out/permian/report.html").read_text()
    assert snapshot in report and "Earthmover" in report
    assert "few levels" in (tmp_path / "out/permian/methods.txt").read_text() and "few levels" not in ran.err
    cube = loaded("out/permian/cube.zarr")
    assert cube.u.count() > 100 and cube.earlier_speed.count() == cube.u.count()
    assert [cube.u.min(), cube.u.max(), cube.v.mean()] == pytest.approx([6, 6, 1], abs=2e-3)
    assert snapshot in command("status", "out/permian/cube.zarr").out


@needs_icechunk
@pytest.mark.parametrize(("height", "most"), [("100m", 0.5e9), ("pbl", 4e9)])
def test_a_permian_year_fetches_each_chunk_once_and_tells_its_bytes_first(tmp_path, fetched, monkeypatch, height, most):
    """Only one chunk's place holds data, and the others are asked for all the same."""
    dates = pd.date_range("2019-01-01T19:30", "2019-12-31T19:30", periods=8).round("D") - pd.Timedelta("4h30min")
    for when in dates:
        s5p(tmp_path / "orbits", when, corners=squares(-104.6, 30.6))
    hours = [hour + 24 * (when - dates[0]).days for when in dates for hour in range(24)]
    data = weather(dates[0].normalize(), hours, (-105, -102.25), (30.25, 33))
    stand_ins.write_earthmover(local(tmp_path / "store"), data[["u100", "v100"]] if height == "100m" else data)
    monkeypatch.setattr(job, "BATCH_ORBITS", 2)
    monkeypatch.setattr(job, "ORBITS_PER_THREAD", 0)
    arguments = (tmp_path / "cube", tmp_path / "orbits", f"earthmover={tmp_path / 'store'}", "permian")
    told = dpipe.ingest(*arguments, wind_height=height, dry_run=True).wind_bytes
    assert not fetched
    assert len(dpipe.ingest(*arguments, wind_height=height).days) == 8
    assert set(fetched.values()) == {1} and all("/temporal/" in key for key in fetched)
    assert told == size_of(fetched) < most
    assert loaded(tmp_path / "cube").u.mean() == pytest.approx(6 if height == "pbl" else 1, abs=2e-3)
    assert not (tmp_path / "cube/ledger/scratch").exists()


@needs_icechunk
def test_the_globe_takes_maps_and_a_site_takes_series_and_both_give_the_files_wind(tmp_path, fetched):
    data = era5(hours=range(8, 15), lon=(9, 14.75), lat=(39.25, 45), u100=east, v100=north)
    stand_ins.write_earthmover(local(tmp_path / "store"), data)
    orbit, store = s5p(tmp_path), f"earthmover={tmp_path / 'store'}"
    for name, winds in (("maps", store), ("file", save(data, tmp_path / "w.nc"))):
        dpipe.ingest(tmp_path / name, orbit, winds, "global", resolution=1, wind_height="100m")
    assert set(fetched.values()) == {1} and all("/spatial/" in key for key in fetched)
    xr.testing.assert_equal(loaded(tmp_path / "maps"), loaded(tmp_path / "file"))
    fetched.clear()
    found = dpipe.plume(orbit, store, at=(10.5, 40.5), wind_height="100m", wind_scale=1)
    assert len(fetched) == 2 and all("/temporal/" in key for key in fetched)
    assert found.wind_speed[0] == pytest.approx(np.hypot(east(11, 40.5, 10.5), north(11, 40.5, 10.5)), abs=1e-4)


@needs_icechunk
def test_a_new_snapshot_brings_only_new_or_final_days_and_an_old_one_can_be_pinned(tmp_path):
    daily_orbits(tmp_path / "orbits", pd.date_range("2021-06-01", periods=3))
    data, store = weather("2021-06-01", 72, without=["blh"]).sel(pressure_level=[1000, 925, 850]), tmp_path / "store"
    first = stand_ins.write_earthmover(local(store), data, end="2021-06-02", early=24)
    arguments = (tmp_path / "orbits", f"earthmover={store}", "10,40,11.6,41.6")
    report = dpipe.ingest(tmp_path / "cube", *arguments)
    assert list(report.waiting) == ["2021-06-03"] and "grows each quarter" in " ".join(report.notes)
    second = stand_ins.write_earthmover(local(store), data)
    assert dpipe.refresh(tmp_path / "cube").days == ["2021-06-02", "2021-06-03"]
    cube = loaded(tmp_path / "cube")
    assert cube.wind_snapshots == f"{first} {second}" and '"wind_height": "layer"' in cube.dpipe_settings
    assert cube.u.mean() == pytest.approx(2.5, abs=2e-3)
    assert list(dpipe.ingest(tmp_path / "pinned", *arguments, wind_facts={"snapshot": first}).waiting) == ["2021-06-03"]
    with pytest.raises(dpipe.InputError, match="no Icechunk repository"):
        dpipe.ingest(tmp_path / "other", tmp_path / "orbits", f"earthmover={tmp_path / 'orbits'}", BOX)
