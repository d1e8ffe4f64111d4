"""Regions that the user names, in a flag, in Python or in a config file."""

import json
from pathlib import Path

import pandas as pd
import pytest
from shapely.geometry import box, mapping

import dpipe
from dpipe.cli.config import with_config
from dpipe.regions.region import BASINS, anchored, parse_region, read_zones
from tests.builders import BOX, daily_orbits


def outline(path):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": mapping(box(west, 40, west + 1, 42)),
        }
        for name, west in (("permian", 10), ("east", 11))
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize(
    "name", ["wattenberg", "Río Grande 北", "=A1", "-west", "a=b", "TX/NM", "007", "permian", "~x", "a: b", "x" * 300]
)
def test_any_text_names_a_box(name):
    for text in (f"{name}=-105.2,39.8,-104,40.8", f"{name} = [-105.2, 39.8, -104, 40.8]"):
        for region in (parse_region(text), *read_zones(text)):
            assert (region.name, region.box) == (name, pytest.approx((-105.2, 39.8, -104, 40.8)))
        assert anchored(text, Path.cwd()) == text


def test_a_basin_or_a_feature_takes_a_name_and_a_path_with_an_equals_sign_stays_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in ("year=2021/a.geojson", "2021/a.geojson", "b=c.geojson", "c.geojson"):
        outline(tmp_path / path)
    expected = {
        "mine=permian": ("mine", BASINS["permian"]),
        "mine=c.geojson:east": ("mine", (11, 40, 12, 42)),
        "mine=year=2021/a.geojson:name=permian": ("mine", (10, 40, 11, 42)),
        "year=2021/a.geojson": ("a", (10, 40, 12, 42)),
        "b=c.geojson": ("b=c", (10, 40, 12, 42)),
        "c.geojson:name=permian": ("permian", (10, 40, 11, 42)),
    }
    absolute = {anchored(text, Path()): found for text, found in expected.items()}
    for folder, texts in ((tmp_path, expected), (tmp_path / "2021", absolute)):
        monkeypatch.chdir(folder)
        for text, (name, edges) in texts.items():
            assert (parse_region(text).name, parse_region(text).box) == (name, pytest.approx(edges))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mine=permain", "In 'mine': .*Did you mean 'permian'"),
        ("mine=1,2,3", "In 'mine': A box is four numbers"),
        ("mine=", "In 'mine': The region is empty"),
        ("mine=absent.shp", "In 'mine': There is no outline file absent.shp"),
        ("absent.shp:name=permian", "^There is no outline file absent.shp"),
        ("data/year=2021/absent.shp", "^There is no outline file data/year=2021/absent.shp"),
    ],
)
def test_a_mistake_after_a_name_is_told(text, message):
    with pytest.raises(dpipe.InputError, match=message):
        parse_region(text)


def test_a_box_as_a_zone_needs_a_name():
    with pytest.raises(dpipe.InputError, match=f"needs a name.*north={BOX}"):
        read_zones(BOX)


def flags_from(config, text, command="estimate"):
    config.write_text(text, encoding="utf-8")
    return with_config([command, f"--config={config}"])[2:]


def test_a_config_file_names_regions_in_strings_or_tables_with_files_beside_it(tmp_path):
    path, config = outline(tmp_path / "a.geojson"), tmp_path / "a.toml"
    (tmp_path / "permian").mkdir()  # such as a folder of results
    expected = ["--region=Río Grande=10,40,11.5,42", f"--region=east={path}:east", "--region=p=permian"]
    table = '[region]\n"Río Grande" = [10, 40, 11.5, 42]\neast = "a.geojson:east"\np = "permian"'
    assert flags_from(config, table) == expected
    assert flags_from(config, 'region = ["Río Grande=10,40,11.5,42", "east=a.geojson:east", "p=permian"]') == expected
    assert flags_from(config, "[zones]\nend = [10, 40, 11, 42]") == ["--zones=end=10,40,11,42"]
    assert flags_from(config, "[search]\nhere = [10, 40, 11, 42]", "plume") == ["--search=here=10,40,11,42"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[region]", "is empty"),
        ('[region]\na = [10, 40, 11, 42]\nzones = "a.geojson"', r"zones is under \[region\].*Move it"),
        ("[region]\nSt.Louis = [10, 40, 11, 42]", "a dot needs quotes"),
        ("[region]\nwest = 10", "must be a box"),
    ],
)
def test_a_table_that_holds_no_regions_is_refused(tmp_path, text, message):
    with pytest.raises(dpipe.InputError, match=message):
        flags_from(tmp_path / "a.toml", text)


def test_a_refresh_renews_the_rows_of_named_boxes(tmp_path, command):
    orbits, out, dates = tmp_path / "orbits", tmp_path / "out", pd.date_range("2021-06-01", periods=3)
    daily_orbits(orbits, dates[:2])
    named = ("--region", f"Río Grande={BOX}", "--zones", "north-east=11,41,12,42")
    assert command("run", "--orbits", orbits, "--winds=product", "--method=e1", "--out", out, *named).status == 0
    daily_orbits(orbits, dates[2:])
    assert command("refresh", out / "cube.zarr", "--out", out).status == 0
    rows = pd.read_csv(out / "budget.csv", keep_default_na=False)[["region", "zone", "days"]]
    assert rows.values.tolist() == [["Río Grande", "", 3], ["Río Grande", "north-east", 3]]
