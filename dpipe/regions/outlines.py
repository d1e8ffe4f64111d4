"""Vector files of any common format and CRS, as named polygons or points in degrees, and picking among them."""

import json
import os
import re
import shutil
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import shapely

from dpipe.errors import InputError, choose, listing, plural, quietly, reason, warn
from dpipe.regions.sphere import polygons, repaired
from dpipe.text import check_nesting, read_text

MAX_BYTES = 500_000_000  # of a text outline, and of what an archive of outlines unpacks to
SHAPEFILE_SUFFIXES = (".shp", ".shx", ".dbf", ".prj", ".cpg")
OUTLINE_SUFFIXES = (*SHAPEFILE_SUFFIXES, ".geojson", ".json", ".gpkg", ".kml", ".kmz")
_FAULT = "dpipe_fault"  # a field that carries the reason why a GeoJSON feature could not be parsed through GDAL
_KML_STYLING = ("altitudeMode", "icon", "tessellate", "extrude", "visibility", "drawOrder")
_JSON_TYPES = ("FeatureCollection", "Feature", "GeometryCollection", "Polygon", "MultiPolygon", "Topology")
_JSON_OTHER_TYPES = ("Point", "MultiPoint", "LineString", "MultiLineString")
_JSON_MEMBERS = {"FeatureCollection": "features", "Feature": "geometry", "GeometryCollection": "geometries"}


@runtime_checkable
class Geometries(Protocol):
    """Such as a shapely geometry or a GeoDataFrame."""

    @property
    def __geo_interface__(self) -> Any: ...


Features = str | os.PathLike[str] | Geometries | Mapping[str, Any]  # a file, or its like in memory


@dataclass(frozen=True)
class Feature:
    """One polygon or point of a vector file, in degrees, with its attributes."""

    layer: str
    fields: dict[str, str]  # those of text or whole numbers
    texts: tuple[str, ...]  # the values of the former
    shape: shapely.Geometry
    fault: str = ""  # why it cannot be used, in which case its shape means nothing


def is_in_memory(spec: object) -> bool:
    return hasattr(spec, "__geo_interface__") or isinstance(spec, Mapping)


def as_geojson(geometries: Any) -> str:
    """In degrees."""
    if getattr(geometries, "crs", None) is not None and hasattr(geometries, "to_crs"):
        geometries = geometries.to_crs(4326)
    return json.dumps(getattr(geometries, "__geo_interface__", geometries), default=plain_value)


@contextmanager
def as_file(geometries: Any, name: str) -> Iterator[Path]:
    """So that geometries in memory are checked and mended as a file's are."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, f"{name}.geojson")).write_text(as_geojson(geometries), encoding="utf-8")
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), f"the {type(geometries).__name__}")) from None


def plain_value(value: Any) -> Any:
    """For JSON, which knows neither numpy, nor dates, nor shapes."""
    if hasattr(value, "__geo_interface__"):
        return json.loads(as_geojson(value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def read_features(path: Path) -> list[Feature]:
    """A vector file's polygons, including any with a fault, which matters only if a request needs that feature."""
    if not path.exists():
        raise InputError(f"There is no outline file {path}.")
    features = _read(path, as_points=False)
    if len(faults := faults_of(features)) == len(features):
        raise InputError(
            f"{path} holds no polygon that can be used, and an outline needs one. {listing(faults, 1)}".strip()
        )
    return features


def faults_of(features: list[Feature]) -> list[str]:
    return [feature.fault for feature in features if feature.fault]


def usable(features: list[Feature], path: Path) -> list[Feature]:
    """Refuse features of which any has a fault, since leaving that one out would shrink a region or lose a zone."""
    if faults := faults_of(features):
        raise InputError(
            f"{path} has {plural(len(faults), 'feature')} that cannot be used. {' '.join(faults[:3])} "
            "Repair or delete each, or pick only other features."
        )
    return features


def read_points(path: Path) -> list[Feature]:
    """Every feature, as a point that lies on it."""
    features = _read(path, as_points=True)
    if (faults := faults_of(features)) or not features:
        raise InputError(f"Cannot use {path}. {' '.join(faults[:3]) or 'It holds no feature.'}")
    return features


def _read(path: Path, *, as_points: bool) -> list[Feature]:
    with (
        tempfile.TemporaryDirectory() as scratch,
        quietly(),
    ):  # GDAL's remarks on rings and fields, which are repaired below
        try:
            return [feature for staged in _stage(path, Path(scratch)) for feature in _read_layers(staged, as_points)]
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
        except Exception as error:  # GDAL, GEOS, PROJ and zipfile each have their own kinds
            cause = reason(error).replace(scratch, "").partition("; It might help")[0]
            raise InputError(f"Cannot read {path} as {'places' if as_points else 'an outline'}: {cause}") from None


def _stage(path: Path, scratch: Path) -> list[Path]:
    """Files that GDAL can read. Whatever needs mending is mended in a copy, never in the user's folder."""
    if path.is_dir():
        found = sorted(entry for entry in path.iterdir() if entry.suffix.lower() == ".shp")
        return [staged for feature in found for staged in _stage(feature, scratch)]
    folder = Path(tempfile.mkdtemp(dir=scratch), path.stem.strip(".") or "outline")  # which names a lone layer
    folder.mkdir()
    with path.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(b"PK"):
        return [staged for member in _unpack(path, folder) for staged in _stage(member, scratch)]
    if start.startswith(b"SQLite"):
        return [Path(shutil.copyfile(path, folder / "outline.gpkg"))]
    if path.suffix.lower() in SHAPEFILE_SUFFIXES:
        for side in path.parent.iterdir():
            if side.stem == path.stem and side.suffix.lower() in SHAPEFILE_SUFFIXES:
                shutil.copyfile(side, folder / f"outline{side.suffix.lower()}")
        header = np.fromfile(folder / "outline.shp", np.uint8, 28).tobytes()
        if 2 * int.from_bytes(header[24:]) > (folder / "outline.shp").stat().st_size:
            raise InputError("it is cut short. Download it again.")
        if not (folder / "outline.shx").exists():
            _restore_index(folder / "outline.shp")
        return [folder / "outline.shp"]
    if re.match(rb"<\?xml", start):  # it declares its own encoding
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES // 1_000_000} MB.")
        return [Path(shutil.copyfile(path, folder / "outline.kml"))]
    text = read_text(path, MAX_BYTES).strip()
    if text.startswith("<"):
        staged = folder / "outline.kml"
        text = re.sub(r"^<\?xml.*?\?>", '<?xml version="1.0"?>', text)
    else:
        check_nesting(text, path)
        staged = folder / "outline.geojson"
        text = json.dumps(_checked_json(text))
    staged.write_text(text, encoding="utf-8")
    return [staged]


def _restore_index(shapefile: Path) -> None:
    import pyogrio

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
    members = sorted(entry for entry in folder.rglob("[!.]*") if entry.suffix.lower() in kinds and entry.is_file())
    return [member for member in members if not zipfile.is_zipfile(member)]


def _checked_json(text: str) -> object:
    """GDAL passes over a feature that it cannot parse, which would shrink a region in silence."""
    try:
        root = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"it is no shapefile, GeoPackage, KML or valid GeoJSON ({error}).") from None
    root = {"type": "FeatureCollection", "features": root} if isinstance(root, list) else root
    if _type_of(root) != "FeatureCollection":
        _mend(root)
        return root
    features = _member(root, "features")
    root["features"] = []
    for feature in features:
        try:
            _mend(feature)
            root["features"].append(
                feature if feature["type"] == "Feature" else {"type": "Feature", "geometry": feature}
            )
        except (ValueError, TypeError, IndexError, KeyError, shapely.errors.ShapelyError) as error:
            fields = feature.get("properties") if isinstance(feature, dict) else None
            fields = (fields if isinstance(fields, dict) else {}) | {_FAULT: reason(error)}
            root["features"].append({"type": "Feature", "geometry": None, "properties": fields})
    return root


def _mend(node: Any) -> None:
    """Put a GeoJSON object's keys and rings as GDAL needs them."""
    if (kind := _type_of(node)) in _JSON_MEMBERS:
        inner = _member(node, _JSON_MEMBERS[kind])
        for child in inner if isinstance(inner, list) else [] if inner is None else [inner]:
            _mend(child)
    elif kind.endswith("Polygon"):
        parts = _member(node, "coordinates")
        parts = [[_closed(ring) for ring in part] for part in ([parts] if kind == "Polygon" else parts)]
        node["coordinates"] = parts[0] if kind == "Polygon" else parts


def _closed(ring: Any) -> list:
    points = np.array(ring, float)
    if points.ndim != 2 or len(points) < 3 or points.shape[1] < 2 or not np.isfinite(points[:, :2]).all():
        raise InputError("a ring is not three or more pairs of numbers.")
    return np.vstack([points, points[:1]] if (points[0] != points[-1]).any() else [points])[:, :2].tolist()


def _type_of(node: Any) -> str:
    if not isinstance(node, dict):
        raise InputError(f"it has '{str(node)[:40]}' where GeoJSON has an object.")
    node["type"] = choose("GeoJSON type", _member(node, "type"), _JSON_TYPES + _JSON_OTHER_TYPES)
    return str(node["type"])


def _member(node: dict, key: str) -> Any:
    for found in node:
        if found.casefold() == key:
            node[key] = node.pop(found)
            return node[key]
    raise InputError(f"an object lacks the key '{key}'. Is it misspelt as one of: {', '.join(node)}?")


def _read_layers(path: Path, as_points: bool) -> list[Feature]:
    """The features of every layer, in degrees."""
    import pyogrio
    import pyproj

    features = []
    layers = [(name, kind) for name, kind in pyogrio.list_layers(path) if kind]
    for layer, kind in layers:
        if len(layers) > 1 and not as_points and re.search("Point|Line", kind):
            continue
        meta, _, geometries, columns = pyogrio.raw.read(path, layer=layer, force_2d=True)
        crs = pyproj.CRS(meta["crs"]) if meta["crs"] not in (None, "", "EPSG:4326") else None
        to_degrees = crs and pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        table = {key: column for key, column in zip(meta["fields"], columns) if key not in _KML_STYLING}
        for number, shape in enumerate(shapely.from_wkb(geometries, on_invalid="fix")):
            if not as_points and isinstance(shape, shapely.Point | shapely.MultiPoint):
                continue  # a label or a well that is drawn beside an outline adds no area to it
            fields = {key: text for key, column in table.items() if (text := _as_text(column[number]))}
            fault = fields.pop(_FAULT, "")
            try:
                if as_points:
                    shape = _as_point(shape, to_degrees)
                elif not polygons(shape) or not (shape := repaired(_in_degrees(shape, to_degrees))).area > 0:
                    raise InputError("it has no polygon with an area.")
            except (InputError, shapely.errors.ShapelyError) as error:
                known_as = f" ({listing(fields.values(), 2)})" if fields else ""
                fault = f"Feature {number + 1}{known_as}: {fault or reason(error)}"
            texts = tuple(text for key, text in fields.items() if isinstance(table[key][number], str))
            features.append(Feature(path.parent.name if layer == "outline" else layer, fields, texts, shape, fault))
    return features


def _as_point(shape: shapely.Geometry | None, to_degrees: Any) -> shapely.Geometry:
    if shape is None or shape.is_empty:
        raise InputError("it has no place.")
    shape = _in_degrees(shape, to_degrees)
    return (repaired(shape) if polygons(shape) and shape.area else shape).representative_point()


def _as_text(value: Any) -> str:
    if isinstance(value, np.integer | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.strip() if isinstance(value, str) else ""


def _in_degrees(shape: shapely.Geometry, to_degrees: Any) -> shapely.Geometry:
    """The shape in longitude and latitude, through the transformer `to_degrees` if it has another CRS."""
    if to_degrees:
        if to_degrees.source_crs.is_projected and shape.is_valid and shape.length:  # an edge curves in degrees
            shape = shapely.segmentize(shape, shape.length / 1000)
        shape = shapely.transform(shape, to_degrees.transform, interleaved=False)
    lon, lat = np.abs(shapely.get_coordinates(shape)).T
    if not (lon.max() <= 360.001 and lat.max() <= 90.001):
        raise InputError(
            "its coordinates are not longitude then latitude in degrees. Give it its CRS, such as a .prj file."
        )
    return shape


def names_of(features: list[Feature], stem: str, field: str | None = None) -> list[str]:
    """By the field given, or else the one that best tells them apart. Those that share a name are numbered."""
    keys = list(dict.fromkeys(key for feature in features for key in feature.fields))

    def merit(key: str) -> tuple[int, ...]:
        values = {feature.fields[key] for feature in features if key in feature.fields}
        tells_apart = 2 * len(values) > len(features)
        has_words = not all(map(_is_number, values))
        return tells_apart, has_words, key.casefold() == "name", "name" in key.casefold(), len(values)

    best = max(keys, key=merit, default="") if field is None else choose("zone field", field, keys)
    names = [feature.fields.get(best, stem) for feature in features]
    while (repeats := Counter(names)).total() > len(repeats):
        names = [name if repeats[name] == 1 else f"{name} {number}" for number, name in enumerate(names, 1)]
    return names


def picked(
    features: list[Feature], requested: str | None, path: Path, *, joins: bool = True
) -> tuple[str, list[Feature]]:
    """The features that LAYER, TEXT, FIELD=TEXT or LAYER:TEXT stands for, and a name for them."""
    layers = list(dict.fromkeys(feature.layer for feature in features))
    if requested is None:
        if len(layers) > 1:
            raise InputError(f"{path} has the layers {listing(layers)}. Pick one, as in {path}:{layers[0]}")
        return path.stem, usable(features, path)

    names = names_of(features, path.stem)
    # Of the numeric fields only the naming one counts, or "3" would also pick whatever has three wells.
    labels = [{name, *feature.texts} for name, feature in zip(names, features)]
    known = [*names, *sorted(set().union(*labels))]
    layer, _, rest = requested.partition(":")
    in_layer = [feature for feature in features if feature.layer.casefold() == layer.strip().casefold()]
    key, equals, value = requested.partition("=")
    if requested.strip().casefold() not in {label.casefold() for label in known}:
        if in_layer:
            return picked(in_layer, rest, path, joins=joins) if rest else (in_layer[0].layer, usable(in_layer, path))
        if equals:
            key = choose(
                f"field of {path.name}:", key, list(dict.fromkeys(k for feature in features for k in feature.fields))
            )
            labels = [{feature.fields[key]} if key in feature.fields else set() for feature in features]
            requested, joins = value, False  # whoever names the field means every feature that has this value
            known = sorted(set().union(*labels))
    choices = list(dict.fromkeys(known + layers * (len(layers) > 1 and not equals)))
    name = choose(f"feature of {path.name}:", requested, choices)
    matches = [each for each, own in zip(features, labels) if name.casefold() in {label.casefold() for label in own}]
    if len(layers) > 1 and in_layer and in_layer != matches:
        raise InputError(
            f"In {path}, '{name}' is both a layer and a feature's label. For the layer, write '{path}:{layer}:', "
            f"and for the feature, '{path}:{matches[0].layer}:{name}'."
        )
    if joins and len(matches) > 1:
        described = (f"({listing(feature.fields.values(), 4)})" for feature in matches)
        warn(
            f"{path}:{name} joins {plural(len(matches), 'feature')}: {listing(described)}. "
            f"To confirm that, or to pick fewer, write {path}:FIELD=VALUE"
        )
    return name, usable(matches, path)


def _is_number(text: str) -> bool:
    return text.lstrip("-").isdecimal()
