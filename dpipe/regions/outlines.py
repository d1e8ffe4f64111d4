"""Outline files of any common format and CRS, as named polygons in degrees."""

import json
import re
import shutil
import tempfile
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import pyproj
import shapely

from dpipe.errors import InputError, choose, reason
from dpipe.regions.sphere import polygons, repaired
from dpipe.text import check_nesting, read_text

MAX_BYTES = 500_000_000  # of a text outline, and of what an archive of outlines unpacks to
_SIDE_FILES = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_KML_STYLING = ("altitudeMode", "icon")
_JSON_TYPES = ("FeatureCollection", "Feature", "GeometryCollection", "Polygon", "MultiPolygon", "Topology")
_JSON_OTHER_TYPES = ("Point", "MultiPoint", "LineString", "MultiLineString")
_JSON_MEMBERS = {"FeatureCollection": "features", "Feature": "geometry", "GeometryCollection": "geometries"}


@dataclass(frozen=True)
class Feature:
    name: str  # unique in its file
    labels: tuple[str, ...]  # all its text fields
    shape: shapely.Geometry


def read_features(path: Path) -> list[Feature]:
    if not path.exists():
        raise InputError(f"There is no outline file {path}.")
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # GDAL's remarks on rings and fields, which are repaired below
        try:
            rows = [row for staged in _stage(path, Path(scratch)) for row in _read_layers(staged)]
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
        except Exception as error:  # GDAL, GEOS, PROJ and zipfile each have their own kinds
            cause = reason(error).replace(scratch, "").partition("; It might help")[0]
            raise InputError(f"Cannot read {path} as an outline: {cause}") from None
    rows = [(fields, shape) for fields, shape in rows if shape.area > 0]
    if not rows:
        raise InputError(f"{path} holds no polygon, and an outline needs one.")
    names = _names([fields for fields, _ in rows], path.stem)
    return [Feature(name, tuple(fields.values()), shape) for name, (fields, shape) in zip(names, rows)]


def _stage(path: Path, scratch: Path) -> list[Path]:
    """Files that GDAL can read. Whatever needs mending is mended in a copy, never in the user's folder."""
    if path.is_dir():
        found = sorted(each for each in path.iterdir() if each.suffix.lower() == ".shp")
        return [staged for each in found for staged in _stage(each, scratch)]
    folder = Path(tempfile.mkdtemp(dir=scratch))
    with path.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(b"PK"):
        return [staged for member in _unpack(path, folder) for staged in _stage(member, scratch)]
    if start.startswith(b"SQLite"):
        return [Path(shutil.copyfile(path, folder / "outline.gpkg"))]
    if path.suffix.lower() in _SIDE_FILES:
        for side in path.parent.iterdir():
            if side.stem == path.stem and side.suffix.lower() in _SIDE_FILES:
                shutil.copyfile(side, folder / f"outline{side.suffix.lower()}")
        if not (folder / "outline.shx").exists():
            _restore_index(folder / "outline.shp")
        return [folder / "outline.shp"]
    if re.match(rb"<\?xml", start):  # it declares its own encoding
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES // 1_000_000} MB.")
        return [Path(shutil.copyfile(path, folder / "outline.kml"))]
    text = read_text(path, MAX_BYTES).strip()
    if text.startswith("<"):
        staged, text = folder / "outline.kml", re.sub(r"^<\?xml.*?\?>", '<?xml version="1.0"?>', text)
    else:
        check_nesting(text, path)
        staged, text = folder / "outline.geojson", json.dumps(_checked_json(text))
    staged.write_text(text, encoding="utf-8")
    return [staged]


def _restore_index(shapefile: Path) -> None:
    before = pyogrio.get_gdal_config_option("SHAPE_RESTORE_SHX")
    pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": True})
    try:
        pyogrio.list_layers(shapefile)
    finally:
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": before})


def _unpack(path: Path, folder: Path) -> list[Path]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MAX_BYTES // 1_000_000} MB.")
        archive.extractall(folder)
    kinds = (".shp", ".gpkg", ".kml", ".geojson", ".json")
    members = sorted(each for each in folder.rglob("[!.]*") if each.suffix.lower() in kinds and each.is_file())
    return [member for member in members if not zipfile.is_zipfile(member)]


def _checked_json(text: str) -> object:
    """GDAL passes over a feature that it cannot parse, which would shrink a region in silence."""
    try:
        root = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"it is no shapefile, GeoPackage, KML or valid GeoJSON ({error}).") from None
    pending = [root := {"type": "FeatureCollection", "features": root} if isinstance(root, list) else root]
    while pending:
        node = pending.pop()
        if not isinstance(node, dict):
            raise InputError(f"it has '{str(node)[:40]}' where GeoJSON has an object.")
        node["type"] = choose("GeoJSON type", _member(node, "type"), _JSON_TYPES + _JSON_OTHER_TYPES)
        if node["type"] in _JSON_MEMBERS:
            inner = _member(node, _JSON_MEMBERS[node["type"]])
            pending += inner if isinstance(inner, list) else [] if inner is None else [inner]
        elif node["type"].endswith("Polygon"):
            _member(node, "coordinates")
            node.update(shapely.geometry.mapping(shapely.geometry.shape(node)))
    return root


def _member(node: dict, key: str) -> Any:
    for found in node:
        if found.casefold() == key:
            node[key] = node.pop(found)
            return node[key]
    raise InputError(f"an object lacks the key '{key}'. Is it misspelt as one of: {', '.join(node)}?")


def _read_layers(path: Path) -> list[tuple[dict[str, str], shapely.Geometry]]:
    rows = []
    for layer, kind in pyogrio.list_layers(path):
        if kind is None:
            continue
        meta, _, geometries, columns = pyogrio.raw.read(path, layer=layer, force_2d=True)
        for number, shape in enumerate(shapely.from_wkb(geometries, on_invalid="fix")):
            if shape is None and path.suffix != ".geojson":
                raise InputError(f"feature {number + 1} has no readable shape. The file may be cut short.")
            if shape is not None and polygons(shape):
                values = {
                    key: column[number] for key, column in zip(meta["fields"], columns) if key not in _KML_STYLING
                }
                fields = {
                    key: value.strip() for key, value in values.items() if isinstance(value, str) and value.strip()
                }
                rows.append((fields, repaired(_in_degrees(shape, meta["crs"]))))
    return rows


def _in_degrees(shape: shapely.Geometry, crs: str | None) -> shapely.Geometry:
    if crs and crs != "EPSG:4326":
        to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        if pyproj.CRS(crs).is_projected and shape.is_valid:  # a straight edge there is a curve in degrees
            shape = shapely.segmentize(shape, shape.length / 1000)
        shape = shapely.transform(shape, to_degrees.transform, interleaved=False)
    lon, lat = np.abs(shapely.get_coordinates(shape)).T
    if not (lon.max() <= 360.001 and lat.max() <= 90.001):
        raise InputError(
            "its coordinates are not longitude then latitude in degrees. Give it its CRS, such as a .prj file."
        )
    return shape


def _names(features: list[dict[str, str]], stem: str) -> list[str]:
    """Name features by a field that is called a name, or else by the one that tells most of them apart."""
    keys = list(dict.fromkeys(key for fields in features for key in fields))

    def merit(key: str) -> tuple[bool, bool, int]:
        return key.casefold() == "name", "name" in key.casefold(), len({fields.get(key) for fields in features})

    best = max(keys, key=merit, default="")
    names = [fields.get(best, stem) for fields in features]
    repeats = Counter(names)
    return [name if repeats[name] == 1 else f"{name} {number}" for number, name in enumerate(names, 1)]
