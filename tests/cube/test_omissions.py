"""A result says what its cube was made without."""

import json

import pandas as pd
import pytest

import dpipe
from tests.builders import BOX, daily_orbits, era5, s5p, save

JUNE = pd.date_range("2021-06-01", periods=12)


def lacking(cube, **options):
    warnings = dpipe.estimate(cube, BOX, "e2", **options).warnings
    return " ".join(warnings.query("kind == 'incomplete'").warning)


def test_damaged_orbits_reach_the_warnings_the_report_and_the_exit_status_until_they_are_mended(tmp_path, command):
    cube, out = tmp_path / "cube", tmp_path / "out"
    for path in daily_orbits(tmp_path / "orbits", JUNE)[7:]:
        path.write_bytes(path.read_bytes()[:900])
    assert command("ingest", cube, "--orbits", tmp_path / "orbits", "--winds=product", f"--region={BOX}").status == 3
    assert command("estimate", cube, f"--region={BOX}", "--out", out).status == 3
    sentence = "5 input files could not be used, in whole or in part (2021-06-08 to 2021-06-12)"
    for name in ("warnings.csv", "report.html", "methods.txt"):
        assert sentence in (text := (out / name).read_text()) and "The cube holds 7 orbits on 7 days" in text
    assert "incomplete" in pd.read_csv(out / "budget.csv")["flags"][0]

    # It travels with a copy, and concerns only the results of those dates.
    dpipe.open_cube(cube).to_netcdf(tmp_path / "copy.nc")
    assert sentence in lacking(tmp_path / "copy.nc", out=tmp_path / "from the copy")
    assert not lacking(cube, end="2021-06-07") and not lacking(dpipe.open_cube(cube).isel(time=slice(6)))
    assert not dpipe.refresh(cube, end="2021-06-03").skipped and sentence in command("status", cube).out

    daily_orbits(tmp_path / "orbits", JUNE[7:])
    assert command("refresh", cube, "--out", out).status == 0
    assert "incomplete" not in (out / "warnings.csv").read_text()


def test_a_new_collection_is_told_until_the_cube_takes_it(tmp_path, command):
    daily_orbits(tmp_path / "orbits", JUNE[:3])
    dpipe.ingest(cube := tmp_path / "cube", tmp_path / "orbits", "product", BOX)
    daily_orbits(tmp_path / "orbits", JUNE[3:5], collection="04")
    assert command("refresh", cube).status == 3
    (sentence,) = json.loads(command("status", cube, "--json").out)["omissions"]
    assert sentence.startswith("2 orbits of another collection had to be left out (2021-06-04 to 2021-06-05)")
    dpipe.ingest(tmp_path / "derived", cube)
    assert sentence in lacking(tmp_path / "derived")
    assert dpipe.ingest(cube, tmp_path / "orbits", collection="any").omissions == []


def test_an_archives_gap_and_its_near_real_time_files_are_told_until_the_offline_files_come(tmp_path):
    def publish(stream, dates):
        for date in dates:
            daily_orbits(tmp_path / f"meeo/{stream}/L2__CH4___/{date:%Y/%m/%d}", [date], stream=stream)

    publish("OFFL", [*JUNE[:2], *JUNE[4:6]])
    publish("NRTI", JUNE[5:8])
    dates = {"start": "2021-06-01", "end": "2021-06-08"}
    report = dpipe.ingest(cube := tmp_path / "cube", f"meeo={tmp_path}/meeo", "product", BOX, **dates)
    assert report.omissions == [
        "The archive has no orbit file on 2 days (2021-06-03 to 2021-06-04).",
        "Near-real-time files are used for 2 orbits that the offline product lacks (2021-06-07 to 2021-06-08).",
    ]
    assert all(sentence in lacking(cube) for sentence in report.omissions)
    publish("OFFL", [*JUNE[2:4], *JUNE[6:8]])
    assert dpipe.refresh(cube, **dates).omissions == [] and "omissions" not in dpipe.open_cube(cube).attrs


def test_near_real_time_files_that_a_user_chose_stand_in_for_nothing(tmp_path):
    assert not dpipe.ingest(tmp_path / "cube", s5p(tmp_path, stream="NRTI"), "product", BOX).omissions


@pytest.mark.parametrize(("windless", "is_told"), [(2, True), (3, False)])
def test_a_day_without_winds_is_told_unless_the_record_ends_before_it(tmp_path, command, windless, is_told):
    files = [save(era5(f"2021-06-0{day}"), tmp_path / f"{day}.nc") for day in {1, 2, 3} - {windless}]
    dpipe.ingest(tmp_path / "cube", daily_orbits(tmp_path / "orbits", JUNE[:3]), files, BOX)
    assert ("lacks the winds or the orbits for 1 day" in command("status", tmp_path / "cube").out) == is_told


def test_a_named_wind_file_that_holds_no_wind_is_reported(tmp_path):
    files = [save(era5(), tmp_path / "wind.nc"), save(era5(rain=0), tmp_path / "rain.nc")]
    assert list(dpipe.ingest(tmp_path / "cube", s5p(tmp_path), files, BOX).skipped) == [str(files[1])]
