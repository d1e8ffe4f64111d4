"""A stored day gives way only to a better one, and absent data is an error and never cloud."""

import json
import os
import re
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpipe
from dpipe.cube import schema
from dpipe.cube.reader import open_at
from dpipe.inputs.settings import InputSettings
from dpipe.storage import Location, disk
from tests.builders import BOX, daily_orbits, era5, loaded, s5p, same_cube, save, squares

DAYS = pd.date_range("2021-06-29", periods=4)


@pytest.fixture(params=[1, 3], ids=["format 1", "format 3"])
def cube(request, tmp_path, monkeypatch):
    """Four days in two months, in four shards. Format 1 is as dpipe 1.0 wrote it."""
    with monkeypatch.context() as patch:
        patch.setattr(schema, "CHUNK", (32, 15, 15))
        patch.setattr(schema, "SHARD", (32, 15, 15))
        patch.setattr(schema, "FORMAT_VERSION", request.param)
        if request.param == 1:
            patch.setattr(
                InputSettings, "variables", ("xch4", "weight", "dry_pressure", "altitude", "albedo", "u", "v")
            )
        daily_orbits(tmp_path / "orbits", DAYS)
        dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", "product", BOX)
    for page in tmp_path.glob("cube/ledger/days/*") if request.param == 1 else ():
        keys = ("state", "orbits", "winds", "pixels", "cells", "reason")
        days = {date: {key: day[key] for key in keys} for date, day in json.loads(page.read_text()).items()}
        page.write_text(json.dumps(days))
    return tmp_path / "cube"


def assert_kept(cube, before):
    """The four days are as they were. A migration may have added variables."""
    now = loaded(cube).sel(time=DAYS)
    same_cube(now.drop_vars(set(now) - set(before)), before)


@pytest.mark.parametrize("harm", ["delete", "cut", "alter", "all"])
def test_a_lost_page_stops_a_reader_and_is_rebuilt_though_its_orbits_are_gone(tmp_path, cube, harm):
    before, page = loaded(cube), cube / "ledger/days/2021-06.json"
    harms = {"cut": page.read_text()[:50], "alter": page.read_text().replace('"pixels": ', '"pixels": "1')}
    page.write_text(harms[harm]) if harm in harms else page.unlink() if harm == "delete" else shutil.rmtree(page.parent)
    shutil.rmtree(tmp_path / "orbits")
    with pytest.raises(dpipe.InputError, match="damaged or missing page.*2021-06.json"):
        dpipe.open_cube(cube)
    daily_orbits(tmp_path / "orbits", ["2021-06-27", "2021-07-04"])
    assert dpipe.refresh(cube).days == ["2021-06-27", "2021-07-04"]
    assert_kept(cube, before)


def test_a_changed_digit_in_a_page_is_noticed(tmp_path):
    dpipe.ingest(tmp_path / "cube", daily_orbits(tmp_path, DAYS), "product", BOX)
    page = tmp_path / "cube/ledger/days/2021-06.json"
    page.write_text(page.read_text().replace('"2021-06-30"', '"2021-06-20"'))
    with pytest.raises(dpipe.InputError, match="damaged or missing page"):
        dpipe.open_cube(tmp_path / "cube")


def test_a_day_that_the_ledger_lacks_is_not_blanked_and_verify_finds_it(tmp_path, cube, command):
    before, page = loaded(cube), cube / "ledger/days/2021-06.json"
    page.write_text("{}")
    dpipe.ingest(cube, daily_orbits(tmp_path / "later", ["2021-07-04"]))
    hidden = json.loads(command("status", cube, "--json").out)
    assert (hidden["first"], hidden["days"]) == ("2021-07-01", 3)
    ran = command("status", cube, "--verify", "--json")
    found = json.loads(ran.out)
    assert (ran.status, found["first"], found["days"], found["faults"]) == (0, "2021-06-29", 5, [])
    assert set(json.loads(page.read_text())) == {"2021-06-29", "2021-06-30"}
    assert_kept(cube, before)


def test_a_cube_without_its_root_or_its_sources_is_not_begun_anew(tmp_path, cube):
    root = (cube / "zarr.json").rename(tmp_path / "root")
    with pytest.raises(dpipe.InputError, match="has lost its zarr.json"):
        dpipe.ingest(cube, tmp_path / "orbits", "product", BOX)
    root.rename(cube / "zarr.json")
    (cube / "ledger/sources.json").unlink()
    with pytest.raises(dpipe.InputError, match="has no record of where its orbits are"):
        dpipe.refresh(cube)
    assert loaded(cube).sizes["time"] == 4


@pytest.mark.parametrize("names", [["xch4"], ["v"], list(schema.VARIABLES)])
def test_a_missing_shard_is_an_error_for_every_reader_and_for_the_writer(tmp_path, cube, names, command):
    before = loaded(cube)
    for name in names:
        (cube / name / "c/0/1/0").unlink(missing_ok=True)
    later = daily_orbits(tmp_path / "later", ["2021-07-04"])
    for action in (
        lambda: loaded(cube),
        lambda: dpipe.budget(dpipe.open_cube(cube)),
        lambda: dpipe.budget(dpipe.open_cube(cube).isel(lat=slice(16, 19), lon=slice(10, 13))),
        lambda: dpipe.ingest(cube, later),
    ):
        with pytest.raises(
            dpipe.InputError, match="c/0/1/0 is missing, although the cube's ledger records values .* 2021-06-29"
        ):
            action()
    assert command("status", cube, "--verify").status == 3
    assert re.search(r"partly written data is left out on \d+ days", command("status", cube).out)
    dpipe.refresh(cube)
    assert_kept(cube, before)


def test_a_worker_without_the_mount_is_an_error(tmp_path, cube):
    opened = dpipe.open_cube(cube)
    cube.rename(tmp_path / "elsewhere")
    for action in (opened.compute, lambda: dpipe.budget(opened)):
        with pytest.raises(dpipe.InputError, match="is missing|no cube at"):
            action()


def test_a_shard_from_an_older_backup_is_an_error_and_the_right_one_makes_its_days_whole_again(tmp_path, command):
    cube, shard = tmp_path / "cube", tmp_path / "cube/xch4/c/0/0/0"
    dpipe.ingest(cube, daily_orbits(tmp_path / "orbits", DAYS[:2]), "product", BOX)
    old = shard.read_bytes()
    dpipe.ingest(cube, daily_orbits(tmp_path / "orbits", DAYS[2:]))
    before, new = loaded(cube), shard.read_bytes()
    shutil.rmtree(tmp_path / "orbits")
    shard.write_bytes(old)
    with pytest.raises(dpipe.InputError, match="lacks data.*2021-07-01 to 2021-07-02"):
        dpipe.budget(dpipe.open_cube(cube))
    assert command("status", cube, "--verify").status == 3 and loaded(cube).sizes["time"] == 2
    shard.write_bytes(new)
    assert command("status", cube, "--verify").status == 0
    same_cube(cube, before)


@pytest.mark.parametrize("same_label", [False, True])
def test_two_cuts_under_one_name_give_the_cube_of_both(tmp_path, same_label):
    west, east = (s5p(tmp_path / name, corners=squares(lon, nx=4)) for name, lon in (("west", 10), ("east", 11)))
    if same_label:
        for path in (west, east):
            os.truncate(path, 200_000), os.utime(path, (0, 0))
    for path in (west, east):
        dpipe.ingest(tmp_path / "apart", path, "product", BOX)
    assert dpipe.ingest(tmp_path / "together", [west, east], "product", BOX).pixels == 64
    same_cube(tmp_path / "apart", tmp_path / "together")


def test_a_copy_that_has_lost_its_name_counts_once(tmp_path):
    named = s5p(tmp_path / "orbits")
    with netCDF4.Dataset(shutil.copy(named, tmp_path / "orbits/copy.nc"), "a") as copy:
        copy.delncattr("id")
    dpipe.ingest(tmp_path / "cube", named.parent, "product", BOX, resolution=0.25)
    assert loaded(tmp_path / "cube").weight.sum() == pytest.approx(64)


def test_a_cut_never_replaces_another_that_is_gone_or_that_it_overwrote(tmp_path):
    dpipe.ingest(tmp_path / "cube", s5p(tmp_path / "orbits", corners=squares(nx=4)).parent, "product", BOX)
    before = loaded(tmp_path / "cube")
    s5p(tmp_path / "orbits", corners=squares(11, nx=4))
    assert "lacks pixels that the cube holds" in str(dpipe.refresh(tmp_path / "cube").skipped)
    same_cube(tmp_path / "cube", before)


def test_a_better_version_that_was_cut_to_another_place_replaces_nothing(tmp_path):
    paths = [s5p(tmp_path / "here"), s5p(tmp_path / "there", corners=squares(20), stream="RPRO")]
    dpipe.ingest(tmp_path / "cube", paths[0], "product", BOX)
    dpipe.ingest(tmp_path / "cube", paths[1])
    assert loaded(tmp_path / "cube").xch4.count() == 100
    assert dpipe.ingest(tmp_path / "together", paths, "product", BOX).pixels == 64


def test_moved_files_are_not_read_again_and_are_found_in_their_new_place(tmp_path):
    dpipe.ingest(tmp_path / "cube", s5p(tmp_path / "old", "2021-06-01T11:30", 1800).parent, "product", BOX)
    (tmp_path / "old").rename(tmp_path / "new")
    assert dpipe.ingest(tmp_path / "cube", tmp_path / "new").files == 0
    dpipe.ingest(tmp_path / "cube", s5p(tmp_path / "late", "2021-06-01T13:12", 1900))
    assert loaded(tmp_path / "cube").xch4.mean() == 1850


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_of_two_wind_files_that_overlap_the_later_name_rules_in_any_order(tmp_path, order):
    for name in order:
        winds = save(era5(u100={"a": 7, "b": 3}[name], v100=0), tmp_path / f"{name}.nc")
        dpipe.ingest(tmp_path / "cube", tmp_path / "o" if name == order[1] else s5p(tmp_path / "o"), winds, BOX)
    assert loaded(tmp_path / "cube").u.mean() == 3


def test_final_winds_that_are_gone_do_not_give_way_to_early_ones(tmp_path):
    final = save(era5(u100=5, v100=0), tmp_path / "winds/final.nc")
    dpipe.ingest(tmp_path / "cube", s5p(tmp_path), final.parent, BOX)
    final.unlink(), save(era5(expver="0005", u100=9, v100=0), tmp_path / "winds/early.nc")
    assert "kept as it was" in dpipe.refresh(tmp_path / "cube").waiting["2021-06-01"]
    assert loaded(tmp_path / "cube").u.mean() == 5


def test_data_and_its_name_are_on_the_disk_before_a_day_is_marked_whole(tmp_path, monkeypatch):
    unsynced, marks, replace = set(), [], Path.replace

    def renamed(draft, path):
        assert draft in synced
        if "days" in path.parts and b'"whole"' in draft.read_bytes():
            marks.append(set(unsynced))
        unsynced.add(path.parent)
        return replace(draft, path)

    synced = set()
    monkeypatch.setattr(disk, "sync", lambda path: (synced.add(path), unsynced.discard(path)))
    monkeypatch.setattr(Path, "replace", renamed)
    dpipe.ingest(tmp_path / "cube", s5p(tmp_path), "product", BOX)
    assert marks == [set()] and {tmp_path / "cube/xch4/c/0/0", tmp_path / "cube/xch4/c"} <= synced


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_a_copy_that_xarray_wrote_gives_its_days_and_takes_no_more(tmp_path, cube, command, zarr_format):
    part = dpipe.open_cube(cube).isel(time=slice(1, 3))
    part.to_zarr(tmp_path / "copy", zarr_format=zarr_format)
    same_cube(tmp_path / "copy", part.compute())
    assert command("estimate", tmp_path / "copy", "--out", tmp_path / "out").status == 0
    assert pd.read_csv(tmp_path / "out/budget.csv").days[0] == 2
    with pytest.raises(dpipe.InputError, match="copy of a cube"):
        dpipe.ingest(tmp_path / "copy", tmp_path / "orbits")


def test_a_cube_keeps_its_own_chunks_when_the_code_has_others(tmp_path, cube):
    dpipe.ingest(cube, daily_orbits(tmp_path, ["2021-06-01", "2021-09-01"]))
    now = open_at(Location.of(cube))
    assert now.chunksizes["lat"] == (15, 15)
    assert np.count_nonzero(now.albedo.count(["lat", "lon"]).values) == 6
    same_cube(xr.open_zarr(cube, consolidated=False, decode_coords="all").compute(), cube)
