import json
import zipfile

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from shapely.geometry import mapping

from dpipe import InputError
from dpipe.grid import Box, Grid
from dpipe.regions import outlines
from dpipe.regions.region import BASINS, parse_region, read_zones

RING = shapely.Polygon([(10, 40), (12, 40.3), (11.7, 42), (10.2, 41.6)], [[(10.8, 40.8), (11.3, 40.8), (11.3, 41.2)]])
SHAPE = shapely.MultiPolygon([RING, shapely.box(12.55, 41, 13, 41.45)])
GLOBE = Grid.covering(Box(-180, -90, 180, 90), 0.5)


def collection(**shapes):
    features = [
        {"type": "Feature", "properties": {"name": name, "state": "Ré"}, "geometry": mapping(shape)}
        for name, shape in shapes.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, indent=1, ensure_ascii=False)


def written(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def by_gdal(path, driver, crs="EPSG:4326"):
    project = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    shape = shapely.transform(shapely.segmentize(SHAPE, 0.02), project, interleaved=False)
    pyogrio.raw.write(
        path,
        np.array([shape.wkb], object),
        [np.array(["Alpha"], object)],
        ["name"],
        driver=driver,
        crs=crs,
        geometry_type="MultiPolygon",
    )
    return path


def square_degrees(spec):
    return parse_region(spec).shares(GLOBE).sum() / 4


def test_boxes_and_names():
    assert parse_region("-105,29,-100,34").box == parse_region((-105, 29, -100, 34)).box == (-105, 29, -100, 34)
    assert parse_region("170,0,-175,5").box == parse_region("170,0,185,5").box == (170, 0, 185, 5)
    assert parse_region("Eagle Ford").name == "eagle-ford"
    assert len(BASINS) > 12
    assert Grid.covering(parse_region("10.05,40,11.91,42").box, 0.2).box == (10, 40, 12, 42)
    assert parse_region("global").area() == pytest.approx(510.0656e12, rel=1e-6)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("29,-105,34,-100", "W,S,E,N"),
        ("10,42,12,40", "south below north"),
        ("1,2,3", "four numbers"),
        ("", "is empty"),
        ("permain", "Did you mean 'permian'"),
        ("absent.geojson", "no outline file"),
    ],
)
def test_bad_regions_are_named(spec, message):
    with pytest.raises(InputError, match=message):
        parse_region(spec)


@pytest.mark.parametrize(
    ("name", "driver", "crs"),
    [
        ("a.shp", "ESRI Shapefile", "EPSG:4326"),
        ("a.shp", "ESRI Shapefile", "EPSG:32632"),
        ("a.gpkg", "GPKG", "EPSG:3035"),
        ("a.kml", "KML", "EPSG:4326"),
        ("a.geojson", "GeoJSON", "EPSG:3857"),
    ],
)
def test_every_format_and_crs_gives_the_same_shares(tmp_path, name, driver, crs):
    region = parse_region(f"{by_gdal(tmp_path / name, driver, crs)}:ALPHA")
    grid = Grid.covering(Box(9, 39, 14, 43), 0.2)
    cells = shapely.box(grid.lon_edges[:-1], grid.lat_edges[:-1, None], grid.lon_edges[1:], grid.lat_edges[1:, None])
    assert region.name == "Alpha"
    np.testing.assert_allclose(region.shares(grid), shapely.area(shapely.intersection(cells, SHAPE)) / 0.04, atol=1e-4)


def test_a_shapefile_zipped_or_alone(tmp_path):
    path = by_gdal(tmp_path / "a.shp", "ESRI Shapefile")
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for side in list(tmp_path.glob("a.*")):
            archive.write(side, f"folder/{side.name}")
            if side != path:
                side.unlink()
    assert square_degrees(tmp_path / "download.zip") == pytest.approx(SHAPE.area)
    assert square_degrees(path) == pytest.approx(SHAPE.area)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.shp", "download.zip"]


def test_metres_without_a_crs_are_refused(tmp_path):
    path = by_gdal(tmp_path / "a.shp", "ESRI Shapefile", "EPSG:32632")
    (tmp_path / "a.prj").unlink()
    with pytest.raises(InputError, match="its CRS"):
        parse_region(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_geojson_as_people_save_it_with_features_joined_by_any_field(tmp_path, encoding):
    path = written(
        tmp_path / "a b.json", collection(one=RING, two=shapely.box(0, 0, 1, 1)).replace("\n", "\r\n"), encoding
    )
    assert square_degrees(f"{path}:RÉ") == pytest.approx(RING.area + 1)
    assert [zone.name for zone in read_zones(path)] == ["one", "two"]
    with pytest.raises(InputError, match=r"Did you mean 'two'\? Choices: one, two"):
        parse_region(f"{path}:twoo")


@pytest.mark.parametrize(
    ("shape", "area", "box"),
    [
        (shapely.Polygon([(178, 0), (-177, 0), (-177, 2), (178, 2)]), 10, (178, 0, 183, 2)),
        (shapely.box(178, 0, 183, 2), 10, (178, 0, 183, 2)),
        (shapely.MultiPolygon([shapely.box(178, 0, 180, 2), shapely.box(-180, 0, -177, 2)]), 10, (178, 0, 183, 2)),
        (shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), 2, (0, 0, 2, 2)),
        (shapely.box(-180, -10, 180, 10), 7200, (-180, -10, 180, 10)),
        (shapely.Polygon([(0, 80), (120, 80), (-120, 80)]), 3600, (-180, 80, 180, 90)),
    ],
)
def test_the_antimeridian_a_pole_and_invalid_rings(tmp_path, shape, area, box):
    path = written(tmp_path / "a.geojson", collection(a=shape))
    assert (square_degrees(path), parse_region(path).box) == (pytest.approx(area), box)


def polygon_file(path, *boxes, **members):
    rings = [shapely.get_coordinates(shapely.box(*box)).tolist() for box in boxes]
    feature = {"type": "Feature", "properties": None, "geometry": {"type": "Polygon", "coordinates": rings}}
    return written(path / "a.geojson", json.dumps({"type": "FeatureCollection", "features": [feature], **members}))


@pytest.mark.parametrize(
    ("boxes", "area"),
    [
        pytest.param([(0, 0, 2, 2), (3, 0, 4, 1)], 5, id="two parts"),
        pytest.param([(0, 0, 1, 1), (1, 0, 3, 2)], 5, id="parts that share an edge"),
        pytest.param([(1, 1, 2, 2), (0, 0, 4, 4)], 15, id="the hole first"),
        pytest.param([(0, 0, 1, 1), (2, 0, 6, 4), (3, 1, 4, 2)], 16, id="a hole in the second part"),
        pytest.param([(0, 0, 5, 5), (1, 1, 4, 4), (2, 2, 3, 3)], 17, id="an island in a hole"),
        pytest.param([(0, 0, 5, 5), (1, 1, 3, 3), (2, 2, 4, 4), (1, 1, 3, 3)], 18, id="holes that overlap or repeat"),
        pytest.param([(0, 0, 4, 4), (2, 1, 4.01, 2)], 14, id="a hole with a sliver outside"),
        pytest.param([(178, 0, -178, 2), (-170, 0, -169, 1)], 9, id="across the antimeridian"),
    ],
)
def test_the_rings_of_one_polygon_are_parts_or_holes_by_their_position(tmp_path, boxes, area):
    assert parse_region(polygon_file(tmp_path, *boxes)).shape.area == pytest.approx(area)


def test_a_ring_that_could_be_a_hole_or_a_part_is_refused(tmp_path):
    with pytest.raises(InputError, match="Feature 1: one of its rings lies across another"):
        parse_region(polygon_file(tmp_path, (0, 0, 4, 4), (3, 1, 5, 2)))


@pytest.mark.parametrize(
    ("incomplete", "complete"),
    [
        ({"exceededTransferLimit": True}, {"exceededTransferLimit": False}),
        ({"properties": {"exceededTransferLimit": True}}, {"properties": {"exceededTransferLimit": False}}),
        ({"numberMatched": 2, "numberReturned": 1}, {"numberMatched": 2, "numberReturned": 2}),
        ({"totalFeatures": 2}, {"totalFeatures": "unknown"}),
    ],
)
def test_one_page_of_a_web_services_answer_is_refused(tmp_path, incomplete, complete):
    with pytest.raises(InputError, match="a.geojson: it is incomplete"):
        parse_region(polygon_file(tmp_path, (0, 0, 1, 1), **incomplete))
    assert parse_region(polygon_file(tmp_path, (0, 0, 1, 1), **complete)).box == (0, 0, 1, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (collection(a=SHAPE).replace("12.55", "null"), "coordinates are not valid GeoJSON"),  # in the second part only
        (collection(a=RING).replace("40.3", "NaN"), "not a finite number"),
        ('{"error": {"code": 400}}', "JSON, but not GeoJSON"),
        (collection(a=RING).replace('"Polygon"', '"Polgon"'), "Did you mean 'Polygon'"),
        (collection(a=RING).replace('"coordinates"', '"coordinate"'), "lacks the key 'coordinates'"),
        (collection(a=shapely.Point(1, 2)), "no polygon"),
        (collection(a=RING)[:-20], "valid GeoJSON"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=range(8),
)
def test_bad_geojson_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        parse_region(written(tmp_path / "a.geojson", text))


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(outlines, "MAX_BYTES", 100)
    path = written(tmp_path / "a.geojson", collection(a=RING))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path)
    for each in (path, tmp_path / "a.zip"):
        with pytest.raises(InputError, match="limit"):
            parse_region(each)


@pytest.mark.parametrize(
    ("spec", "km2"),
    [("PermianBasin_Extent_201712.shp", 165_330), ("SedimentaryBasins_US_May2011_v2.shp:permian", 159_966)],
)
def test_the_real_permian_outlines_sum_to_their_geodesic_areas(samples, spec, km2):
    region = parse_region(f"{samples}/outlines/{spec}")
    grid = Grid.covering(region.domain, 0.2)
    assert (region.shares(grid) * grid.area).sum() / 1e6 == pytest.approx(km2, rel=0.001)
