"""Cubes that released commits wrote, each with `ingest_june` from days 1 and 3. None may be written again.

`format_N.zip` has the 100 m wind. The other two have profiles: `format_2_pbl.zip` is from commit d6a319b, whose
`earlier_speed` was wrong and which used no wind at 10 or 100 m, and `format_2_layer.zip` is from commit 3b4585a.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dpipe
from dpipe.analysis.observations import Observations
from dpipe.cube.ingest.commit import recovered
from dpipe.cube.ledger import writing
from dpipe.cube.migration import migrate
from dpipe.cube.repair import verify
from dpipe.cube.schema import FORMAT_VERSION
from dpipe.cube.store import CubeStore
from dpipe.storage import Location
from tests.builders import BOX, DRY_PRESSURE, era5, loaded, s5p, same_cube, save, within

PATTERN = np.arange(64.0).reshape(8, 8)
OLD_CUBES = {"format_1": "100m", "format_2": "100m", "format_2_pbl": "pbl", "format_2_layer": "layer"}
CUBES = OLD_CUBES | {f"format_{FORMAT_VERSION}": "100m"}


def above(hour, lat, lon, level):
    """A pressure level's height in m above the ground."""
    return 10 * (950 - level)


def june_inputs(inputs, days, height="100m"):
    """On levels, the wind gains 1 m/s in 100 m. The boundary layer is 1,200 m deep by day and 200 m by night."""
    for day in days:
        s5p(inputs / "orbits", f"2021-06-{day:02}T12:30", 1800 + day + PATTERN)
        hours = {
            "start": f"2021-06-{day:02}",
            "hours": [-6, 0, 6, 10, 11, 12],
            "step": 2,
            "lon": (7, 15),
            "lat": (37, 45),
        }
        if height == "100m":
            save(era5(**hours, u100=day, v100=-2), inputs / f"winds/{day}.nc")
            continue
        on_levels = {"u": lambda *at: above(*at) / 100, "v": 0, "z": lambda *at: 9.80665 * (500 + above(*at))}
        save(era5(**hours, levels=[950, 925, 900, 850, 800, 700], **on_levels), inputs / f"winds/levels_{day}.nc")
        single = {"blh": lambda hour, *_: 200 + 1000 * ((hour > 9) & (hour < 17)), "u100": 3, "v100": 0}
        save(era5(**hours, **single), inputs / f"winds/single_{day}.nc")
    return inputs / "orbits", inputs / "winds"


def ingest_june(cube, inputs, days, height="100m"):
    return dpipe.ingest(cube, *june_inputs(inputs, days, height), BOX, resolution=0.25, wind_height=height)


def unpacked(name, folder):
    shutil.unpack_archive(Path(__file__).with_name(f"{name}.zip"), folder / "cube")
    return folder / "cube"


def files_of(cube):
    return {path: path.read_bytes() for path in cube.rglob("*") if path.is_file()}


def observed(cube):
    return within(cube, BOX).dropna("time", how="all")


def only(cube, other):
    """A cube with only the variables that the other has."""
    return cube.drop_vars(set(cube) - set(other))


@pytest.mark.parametrize("name", CUBES)
def test_a_cube_of_each_release_opens_whole(name, tmp_path, command):
    held = observed(cube := unpacked(name, tmp_path))
    assert held.time.dt.strftime("%F").values.tolist() == ["2021-06-01", "2021-06-03"]
    np.testing.assert_allclose([held.lon, held.lat], np.add.outer([10.125, 40.125], 0.25 * np.arange(8)))
    day = np.reshape([1, 3], (-1, 1, 1))
    expected = {"xch4": 1800 + day + PATTERN, "weight": 1, "dry_pressure": DRY_PRESSURE, "altitude": 500, "albedo": 0.2}
    expected |= {"100m": {"u": day, "v": -2}, "pbl": {"u": 6}, "layer": {"u": 3}}[CUBES[name]]
    for variable, values in expected.items():
        np.testing.assert_allclose(held[variable], np.broadcast_to(values, held[variable].shape), rtol=1e-5)
    facts = json.loads(command("status", cube, "--json").out)
    assert (facts["days"], facts["cells"], facts["gaps"]) == (2, 128, ["2021-06-02"])


@pytest.mark.parametrize("name", OLD_CUBES)
def test_an_old_cube_keeps_its_values_and_makes_new_days_as_a_new_cube_does(name, tmp_path):
    before = loaded(cube := unpacked(name, tmp_path))
    assert ingest_june(cube, tmp_path, [2, 4], CUBES[name]).days == ["2021-06-02", "2021-06-04"]
    ingest_june(tmp_path / "new", tmp_path, [], CUBES[name])
    after = loaded(cube)
    assert after.dpipe_format == FORMAT_VERSION and verify(Location.of(cube)) == []
    same_cube(only(after, before).isel(time=[0, 2]), before.isel(time=[0, 2]))
    same_cube(within(after, BOX).isel(time=[1, 3]), observed(tmp_path / "new"))
    assert ("Only the newer days" in after.caveats) == (name == "format_2_pbl")
    same_cube(xr.open_zarr(cube, decode_coords="all").compute(), after)


@pytest.mark.parametrize("name", OLD_CUBES)
def test_a_migration_survives_a_kill_after_any_write(name, tmp_path, monkeypatch):
    before, states = loaded(cube := unpacked(name, tmp_path)), []
    sources = june_inputs(tmp_path, [2], CUBES[name])
    with monkeypatch.context() as patch:
        for action, original in (("write", Location.write), ("remove", Location.remove)):

            def change(*arguments, original=original, **named):
                original(*arguments, **named)
                state = files_of(cube)
                is_migrating = not states or b'"dpipe_format": 3' not in states[-1][cube / "zarr.json"]
                states.extend([state] if is_migrating and state not in states else [])

            patch.setattr(Location, action, change)
        dpipe.ingest(cube, *sources)
    finished, place = loaded(cube), Location.of(cube)
    assert len(states) > 5
    for state in states:
        shutil.rmtree(cube)
        for path, content in state.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(json.dumps({"renewed": 0}).encode() if path.parent.name == "lock" else content)
        same_cube(only(loaded(cube), before), before)
        if state is states[len(states) // 2]:
            dpipe.ingest(cube, *sources)
            same_cube(cube, finished)
            continue
        with writing(place) as lock:  # These are an ingest's first steps, which take a tenth of its time.
            migrate(store := CubeStore.open(place), recovered(store, lock).days, lock)
        assert files_of(cube) == {path: data for path, data in states[-1].items() if path.parent.name != "lock"}


def test_a_wrong_earlier_speed_is_kept_but_never_used_and_status_says_what_new_winds_would_give(tmp_path, command):
    cube = unpacked("format_2_pbl", tmp_path)
    assert "earlier_speed" not in Observations.of(dpipe.open_cube(cube)).arrays
    ingest_june(cube, tmp_path, [2], "pbl")
    held = observed(cube).mean(["lat", "lon"])
    by_day = np.trapezoid([0, 3, 2.5, 12], [0, 100, 250, 1200]) / 1200
    assert held.earlier_speed.values == pytest.approx([1, by_day, 1], rel=1e-3)  # The night's layer gives 1 m/s.
    assert held.overpass_speed.notnull().values.tolist() == [False, True, False]
    assert "overpass_speed" in Observations.of(dpipe.open_cube(cube)).arrays
    gains = command("status", cube).out.partition("Advice")[2]
    assert "2 days up to 2021-06-03 without the correction for the wind's daily cycle" in gains

    dpipe.ingest(tmp_path / "again", cube, june_inputs(tmp_path, [1, 3], "pbl")[1])
    ingest_june(tmp_path / "new", tmp_path, [], "pbl")
    same_cube(observed(tmp_path / "again"), observed(tmp_path / "new"))
    assert "Advice" not in command("status", tmp_path / "again").out


def test_a_refused_ingest_leaves_an_old_cube_as_it_is(tmp_path):
    cube = unpacked("format_1", tmp_path)
    with pytest.raises(dpipe.InputError, match="no such file"):
        dpipe.ingest(cube, tmp_path / "absent")
    assert loaded(cube).dpipe_format == 1
