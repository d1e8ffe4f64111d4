"""Programs written against the first release still run."""

import inspect
import json
import runpy
import shlex
from pathlib import Path

import pytest

import dpipe
from dpipe.cli.commands import app

RELEASED = Path(__file__).with_name("released")
INTERFACE = json.loads((RELEASED / "interface.json").read_text())  # as dc0e912 lists its flags and parameters
CONFIG = 'orbits = "demo/orbits"\nwinds = "product"\nregion = "permian"\nend = "2021-01-03"\nmethod = ["e2"]\n'


def test_the_first_releases_commands_and_script_run(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(CONFIG)
    for line in (RELEASED / "commands.sh").read_text().splitlines()[1:]:
        ran = command(*shlex.split(line)[1:])
        assert ran.status == 0, line + ran.err
    runpy.run_path(str(RELEASED / "script.py"))


@pytest.mark.parametrize(("name", "flags"), INTERFACE["commands"].items())
def test_a_command_has_every_flag_that_it_had(name, flags):
    now = {flag for argument in app[name].assemble_argument_collection() for flag in argument.names}
    assert set(flags.split()) - now == set()


@pytest.mark.parametrize(("name", "released"), INTERFACE["functions"].items())
def test_a_function_has_every_parameter_that_it_had_in_its_place_and_with_its_default(name, released):
    now = str(inspect.signature(getattr(dpipe, name)))[1:-1]
    (positional, _, keywords), (positional_now, _, keywords_now) = (each.partition(", *, ") for each in (released, now))
    assert f"{positional_now}, ".startswith(f"{positional}, ")
    assert set(keywords.split(", ")) - {""} <= set(keywords_now.split(", "))
