"""What a folder of results records, and how a refresh renews it."""

import html
import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import shapely

import dpipe
from dpipe.options import options_of
from dpipe.options.declarations import EstimateOptions
from tests.builders import BOX, daily_orbits
from tests.regions.test_regions import collection

DAYS = pd.date_range("2021-06-01", periods=10)
SEEN = "10.4,40.4,11.6,41.6"  # the part of BOX that has an estimate


@pytest.fixture(autouse=True)
def cube(tmp_path, monkeypatch):
    """A cube of seven days, whose source has three more."""
    monkeypatch.chdir(tmp_path)
    daily_orbits("orbits", DAYS)
    dpipe.ingest("cube", "orbits", "product", BOX, end=DAYS[6])


def budget(folder="out"):
    return pd.read_csv(f"{folder}/budget.csv")


def test_the_dates_of_a_refresh_bound_its_results_and_not_the_next_ones(command):
    command("estimate", "cube", "--out=out", "--start=2021-06-02")
    for dates, days in ((["--end=2021-06-08"], 7), (["--start=2021-06-04", "--end=2021-06-06"], 3), ([], 9)):
        ran = command("refresh", "cube", "--out=out", *dates)
        assert (ran.status, budget().days[0]) == (0, days) and "still use the --end" not in ran.out
    assert command("refresh", "cube", "--out=out").out == "Nothing new: no orbit was read, and no day written.\n"


def test_results_that_were_made_with_an_end_keep_it_and_say_so(command):
    command("estimate", "cube", "--out=out", "--end=2021-06-06")
    assert "still use the --end of the original estimate, 2021-06-06" in command("refresh", "cube", "--out=out").out
    assert budget().days[0] == 6 and dpipe.open_cube("cube").sizes["time"] == 10
    for dates, days in ((["--end=2021-06-08"], 8), ([], 6)):
        assert (command("refresh", "cube", "--out=out", *dates).status, budget().days[0]) == (0, days)


def test_every_setting_is_recorded_and_the_recorded_command_gives_the_same_budget(command):
    command("estimate", "cube", "--out=out", f"--region=field={SEEN}", "--wind-error=0.1")
    flags = json.loads(Path("out/.dpipe.json").read_text())["flags"]
    assert flags.keys() == options_of(EstimateOptions).keys() - {"regions"} | {"region"}
    words = shlex.split(html.unescape(re.search(r"<pre>(.*?)</pre>", Path("out/report.html").read_text(), re.S)[1]))
    settings = "method=robust period=all order=4 background=low diffusion=0 min-wind=0 min-days=1 wind-error=0.1 "
    settings += f"lifetime-error=0.5 recent=45 region=field={SEEN}"
    assert sorted(words[3:-1]) == sorted(f"--{setting}" for setting in settings.split())
    first = budget()
    assert words[0] == "dpipe" and command(*words[1:]).status == 0 and first.tg_per_year.notna().all()
    pd.testing.assert_frame_equal(budget("results"), first)


def test_a_folder_of_version_1_1_is_renewed_by_its_own_method(command):
    command("estimate", "cube", "--out=out", "--method=e2")
    manifest = json.loads((path := Path("out/.dpipe.json")).read_text())
    old = {"files": manifest["files"], "groups": manifest["groups"], "flags": {"method": ["e2"]}, "made_from": "1.1"}
    path.write_text(json.dumps(old))
    assert command("refresh", "cube", "--out=out").status == 0
    assert budget()[["method", "days"]].values.tolist() == [["e2", 10]]


def test_named_regions_are_renewed_from_another_folder(command, monkeypatch):
    Path("shapes").mkdir()
    Path("shapes/parts.json").write_text(collection(a=shapely.box(10, 40, 11, 42), b=shapely.box(11, 40, 12, 42)))
    named = ["--region=west=shapes/parts.json:a", "--region=east=11,40,12,42", "--zones=both=shapes/parts.json"]
    assert command("estimate", "cube", "--out=out", *named).status == 0
    monkeypatch.chdir("orbits")
    assert command("refresh", "../cube", "--out=../out").status == 0
    renewed = budget("../out").fillna({"zone": ""})
    assert (renewed.region + " " + renewed.zone).tolist() == ["west ", "west both", "east ", "east both"]
    assert (renewed.days == 10).all()
