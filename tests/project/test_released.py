"""Programs written against each release still run, and find every file and column that they found then."""

import inspect
import json
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import dpipe
from dpipe.cli.commands import app

RELEASED = Path(__file__).with_name("released")
RELEASES = ("dc0e912", "d6a319b")
# As each commit itself lists its flags, its parameters, and what its commands and its script write.
INTERFACES = {name: json.loads((RELEASED / name / "interface.json").read_text()) for name in RELEASES}
CONFIG = 'orbits = "demo/orbits"\nwinds = "product"\nregion = "permian"\nend = "2021-01-03"\nmethod = ["e2"]\n'


def cases(part):
    return [pytest.param(*item, id=f"{name} {item[0]}") for name in RELEASES for item in INTERFACES[name][part].items()]


def run_release(name, command):
    """In the working folder. Returns the columns, variables or keys of all that was written."""
    Path("run.toml").write_text(CONFIG)
    Path("sites.csv").write_text("name,lat,lon\npad,32.64,-102.68\n")
    zone = {
        "type": "Feature",
        "properties": {"name": "west"},
        "geometry": shapely.box(-104, 31, -103, 33).__geo_interface__,
    }
    Path("zones.geojson").write_text(json.dumps(zone))
    xr.Dataset(
        {"gas": (("lat", "lon"), np.full((20, 20), 1e-10))}, {"lat": np.arange(20.5, 40), "lon": np.arange(-112.5, -93)}
    ).to_netcdf("prior.nc")
    written = {}
    for line in (RELEASED / name / "commands.sh").read_text().splitlines()[1:]:
        ran = command(*shlex.split(line)[1:])
        assert ran.status == 0, line + ran.err
        if "--json" in line:
            status = json.loads(ran.out)
            written |= {"status": list(status), "status settings": list(status["settings"])}
    runpy.run_path(str(RELEASED / name / "script.py"))
    for manifest in Path().glob("*/.dpipe.json"):
        for path in (manifest.parent / file for file in json.loads(manifest.read_text())["files"]):
            if path.parent.name not in ("orbits", "era5", "plumes") or path.suffix == ".csv":
                written[path.as_posix()] = names_in(path)
    return written


def names_in(path):
    if path.suffix == ".csv":
        return list(pd.read_csv(path))
    return sorted(xr.open_dataset(path).variables) if path.suffix in (".zarr", ".nc") else []


@pytest.mark.parametrize("name", RELEASES)
def test_a_releases_commands_and_script_run_and_write_what_they_did(name, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    written = run_release(name, command)
    for path, names in INTERFACES[name].get("outputs", {}).items():
        assert [found for found in written[path] if found in names] == names, path


@pytest.mark.parametrize(("name", "flags"), cases("commands"))
def test_a_command_has_every_flag_that_it_had(name, flags):
    now = {flag for argument in app[name].assemble_argument_collection() for flag in argument.names}
    assert set(flags.split()) - now == set()


@pytest.mark.parametrize(("name", "released"), cases("functions"))
def test_a_function_has_every_parameter_that_it_had_in_its_place_and_with_its_default(name, released):
    now = str(inspect.signature(getattr(dpipe, name)))[1:-1]
    (positional, _, keywords), (positional_now, _, keywords_now) = (text.partition(", *, ") for text in (released, now))
    assert f"{positional_now}, ".startswith(f"{positional}, ")
    assert set(keywords.split(", ")) - {""} <= set(keywords_now.split(", "))


def test_every_public_name_is_still_public():
    assert set(INTERFACES["d6a319b"]["names"]) <= set(dpipe.__all__)
