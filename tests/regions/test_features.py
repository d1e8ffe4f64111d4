"""Layers, name fields, joins and unusable features."""

import json
import re
import warnings

import numpy as np
import pyogrio
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import dpipe
from dpipe.grid import Box, Grid
from dpipe.regions.region import Region, parse_region, read_zones
from tests.builders import noisy_cube

BOXES = [shapely.box(10.5 + n / 2, 40.5, 11 + n / 2, 42) for n in range(3)]


def write(path, shapes=BOXES, layer=None, **fields):
    columns = [np.array(values, object if isinstance(values[0], str) else None) for values in fields.values()]
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), columns, list(fields), layer=layer, crs="EPSG:4326", geometry_type="Polygon"
    )
    return path


def names(spec, field=None):
    return [zone.name for zone in read_zones(spec, field)]


def test_of_several_layers_one_must_be_picked(tmp_path):
    write(path := tmp_path / "study.gpkg", layer="basin", name=["a", "b", "c"])
    write(path, [shapely.box(0, 30, 20, 50)], layer="map_extent", name=["frame"])
    for read in (parse_region, read_zones):
        with pytest.raises(dpipe.InputError, match="layers basin, map_extent. Pick one, as in .*study.gpkg:basin$"):
            read(path)
    assert parse_region(f"{path}:map_extent").box == (0, 30, 20, 50)
    assert parse_region(f"{path}:basin").box == pytest.approx((10.5, 40.5, 12, 42))
    assert parse_region(f"{path}:Basin:b").shape.equals(BOXES[1])
    assert names(f"{path}:basin") == ["a", "b", "c"]


def test_a_word_that_is_both_a_layer_and_a_label_is_refused_with_a_way_to_each(tmp_path):
    write(path := tmp_path / "study.gpkg", layer="basin", name=["a", "b", "c"])
    write(path, [shapely.box(0, 30, 20, 50)], layer="frames", name=["basin"])
    with pytest.raises(dpipe.InputError, match="both a layer and a feature's label") as refusal:
        parse_region(f"{path}:basin")
    layer, feature = re.findall(r" '(/.*?)'", str(refusal.value))
    assert parse_region(layer).box == pytest.approx((10.5, 40.5, 12, 42))
    assert parse_region(feature).box == (0, 30, 20, 50)


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_an_integer_field_names_and_picks(tmp_path, suffix):
    path = write(tmp_path / f"a.{suffix}", zone=[3, 1, 2])
    assert names(path) == ["3", "1", "2"] and parse_region(f"{path}:1").shape.equals(BOXES[1])


def test_the_field_that_tells_zones_apart_names_them_unless_another_is_asked_for(tmp_path, command):
    fields = {"FID": [7, 8, 9], "STATE_NAME": ["Texas"] * 3, "COUNTY": ["Ector", "Loving", "Ward"]}
    path = write(tmp_path / "a.shp", **fields)
    assert (names(path), names(path, "fid")) == (fields["COUNTY"], ["7", "8", "9"])
    assert dpipe.budget(noisy_cube(), zones=path, zone_field="FID").zone.tolist() == ["", "7", "8", "9"]
    assert (
        "Choices: FID, STATE_NAME, COUNTY"
        in command("estimate", "a", "--out=b", f"--zones={path}", "--zone-field=x").err
    )


def test_a_join_says_what_it_joined_and_a_field_picks_one(tmp_path):
    path = write(tmp_path / "a.geojson", name=["Lea", "Eddy", "Lea"], state=["NM", "NM", "TX"], code=[25, 15, 99])
    with pytest.warns(dpipe.DpipeWarning, match=r"joins 2 features: \(Lea, NM, 25\), \(Lea, TX, 99\)"):
        assert parse_region(f"{path}:lea").shape.area == pytest.approx(2 * BOXES[0].area)
    with warnings.catch_warnings(action="error"):
        assert parse_region(f"{path}:code=99").shape.equals(BOXES[2])
        assert parse_region(f"{path}:state=NM").shape.area == pytest.approx(2 * BOXES[0].area)


@pytest.mark.parametrize(
    "geometry",
    [
        None,
        {"type": "Polygon", "coordinates": [[[0, 0], [1, 1]]]},
        {"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [2, 2], [0, 0]]]},
        {"type": "Polygon", "coordinates": [[[0, 0], [5e5, 0], [5e5, 4e6], [0, 0]]]},
        {"type": "Polgon", "coordinates": []},
        {"type": "LineString", "coordinates": [[0, 0], [1, 1]]},
    ],
)
def test_an_unusable_feature_is_refused_by_name_only_where_it_is_needed(tmp_path, command, geometry):
    collection = json.loads((path := write(tmp_path / "a.geojson", name=["a", "b", "c"])).read_text())
    collection["features"][1]["geometry"] = geometry
    path.write_text(json.dumps(collection))
    for read, spec in [(read_zones, path), (parse_region, path), (parse_region, f"{path}:b"), (read_zones, collection)]:
        with pytest.raises(dpipe.InputError, match=r"1 feature that cannot be used. Feature 2 \(b\): \w"):
            read(spec)
    with warnings.catch_warnings(action="error"):
        assert parse_region(f"{path}:c").shape.equals(BOXES[2])
    assert "Unusable: Feature 2 (b)" in command("inspect", path).out


def test_a_point_beside_an_outline_is_passed_over(tmp_path):
    collection = json.loads((path := write(tmp_path / "a.geojson", name=["a", "well", "c"])).read_text())
    collection["features"][1]["geometry"] = {"type": "Point", "coordinates": [0, 0]}
    path.write_text(json.dumps(collection))
    with warnings.catch_warnings(action="error"):
        assert names(path) == ["a", "c"]


@given(st.lists(st.tuples(st.integers(-10, 50), st.integers(-10, 40)), min_size=3, max_size=12))
def test_the_shares_of_any_polygon_are_its_intersections_with_the_cells(points):
    shape = shapely.make_valid(shapely.Polygon(np.array(points) / 8), method="structure", keep_collapsed=False)
    grid = Grid.covering(Box(0, 0, 4, 3), 0.5)
    cells = shapely.box(grid.lon_edges[:-1], grid.lat_edges[:-1, None], grid.lon_edges[1:], grid.lat_edges[1:, None])
    if shape.area:
        np.testing.assert_allclose(
            Region("", shape).shares(grid), 4 * shapely.area(shapely.intersection(cells, shape)), atol=1e-9
        )


def test_the_real_sub_basins(records):
    zones = read_zones(records / "outlines/Permian_SubBasins_201712.shp")
    assert len(zones) == 5 and any("Delaware" in zone.name for zone in zones)
    assert sum(zone.area() for zone in zones) / 1e6 == pytest.approx(101_488, rel=2e-4)
