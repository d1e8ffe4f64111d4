"""Read vector files of any common format and CRS as polygons or points in degrees, and select their features.

A file without a CRS is taken to be in degrees, if its numbers allow that. An unusable feature is refused by name,
unless the request selects only others. Outlines ignore points. A file of several layers needs one to be chosen.
"""

import json
import os
import re
import shutil
import tempfile
import unicodedata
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
from dpipe.regions.geojson import Layer, Record, parse_geojson
from dpipe.regions.sphere import polygons, repaired
from dpipe.text import read_text

MAX_BYTES = 500_000_000  # of a text outline, and of what an archive of outlines unpacks to
SHAPEFILE_SUFFIXES = (".shp", ".shx", ".dbf", ".prj", ".cpg")
OUTLINE_SUFFIXES = (*SHAPEFILE_SUFFIXES, ".geojson", ".json", ".gpkg", ".kml", ".kmz")
_KML_STYLING = ("altitudeMode", "icon", "tessellate", "extrude", "visibility", "drawOrder")


@runtime_checkable
class Geometries(Protocol):
    """An object with `__geo_interface__`, such as a shapely geometry or a GeoDataFrame."""

    @property
    def __geo_interface__(self) -> Any: ...


Features = str | os.PathLike[str] | Geometries | Mapping[str, Any]  # a file, or geometries in memory


@dataclass(frozen=True)
class Feature:
    """One polygon or point of a vector file, in degrees, with its attributes."""

    layer: str
    fields: dict[str, str]  # the attributes that are text or whole numbers
    texts: tuple[str, ...]  # the values of the text attributes
    shape: shapely.Geometry
    fault: str = ""  # why it cannot be used, in which case its shape means nothing


def is_in_memory(spec: object) -> bool:
    return hasattr(spec, "__geo_interface__") or isinstance(spec, Mapping)


def as_geojson(geometries: Any) -> str:
    """Serialise geometries as GeoJSON, in longitude and latitude."""
    if getattr(geometries, "crs", None) is not None and hasattr(geometries, "to_crs"):
        geometries = geometries.to_crs(4326)
    return json.dumps(getattr(geometries, "__geo_interface__", geometries), default=plain_value)


@contextmanager
def as_file(geometries: Any, name: str) -> Iterator[Path]:
    """Write geometries to a temporary file, so that they are checked and repaired as a file's are."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, f"{name}.geojson")).write_text(as_geojson(geometries), encoding="utf-8")
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), f"the {type(geometries).__name__}")) from None


def plain_value(value: Any) -> Any:
    """Convert a numpy value, a date or a geometry to a value that JSON can hold."""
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
    # GDAL warns of invalid rings, which are repaired or refused here.
    with tempfile.TemporaryDirectory() as scratch, quietly():
        try:
            layers = _layers(path, Path(scratch), as_points)
            return [feature for layer in layers for feature in _features(layer, as_points)]
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
        except Exception as error:  # GDAL, GEOS, PROJ and zipfile each have their own kinds
            cause = reason(error).replace(scratch, "").partition("; It might help")[0]
            raise InputError(f"Cannot read {path} as {'places' if as_points else 'an outline'}: {cause}") from None


def _layers(path: Path, scratch: Path, as_points: bool) -> list[Layer]:
    """Read every layer of a file, a ZIP or a folder. GDAL reads a copy, so it never writes in the user's folder."""
    if path.is_dir():
        shapefiles = sorted(entry for entry in path.iterdir() if entry.suffix.lower() == ".shp")
        return [layer for shapefile in shapefiles for layer in _layers(shapefile, scratch, as_points)]
    folder = Path(tempfile.mkdtemp(dir=scratch), path.stem.strip(".") or "outline")  # which names a lone layer
    folder.mkdir()
    with path.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(b"PK"):
        return [layer for member in _unpack(path, folder) for layer in _layers(member, scratch, as_points)]
    if start.startswith(b"SQLite"):
        copy = shutil.copyfile(path, folder / "outline.gpkg")
    elif path.suffix.lower() in SHAPEFILE_SUFFIXES:
        copy = _copy_shapefile(path, folder)
    elif start.startswith(b"<?xml"):  # it declares its own encoding
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES // 1_000_000} MB.")
        copy = shutil.copyfile(path, folder / "outline.kml")
    elif (text := read_text(path, MAX_BYTES)).lstrip().startswith("<"):
        copy = folder / "outline.kml"
        copy.write_text(re.sub(r"^<\?xml.*?\?>", '<?xml version="1.0"?>', text.strip()), encoding="utf-8")
    else:
        return [parse_geojson(text, path)]
    return list(_gdal_layers(copy, as_points))


def _copy_shapefile(path: Path, folder: Path) -> Path:
    """Copy a shapefile with its side files, and rebuild its index if that is missing."""
    for side in path.parent.iterdir():
        if side.stem == path.stem and side.suffix.lower() in SHAPEFILE_SUFFIXES:
            shutil.copyfile(side, folder / f"outline{side.suffix.lower()}")
    copy = folder / "outline.shp"
    header = np.fromfile(copy, np.uint8, 28).tobytes()
    if 2 * int.from_bytes(header[24:]) > copy.stat().st_size:
        raise InputError("it is truncated. Download it again.")
    if not (folder / "outline.shx").exists():
        _restore_index(copy)
    return copy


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


def _gdal_layers(path: Path, as_points: bool) -> Iterator[Layer]:
    import pyogrio

    layers = [(name, kind) for name, kind in pyogrio.list_layers(path) if kind]
    for name, kind in layers:
        if len(layers) > 1 and not as_points and re.search("Point|Line", kind):
            continue
        meta, _, geometries, columns = pyogrio.raw.read(path, layer=name, force_2d=True)
        shapes = shapely.from_wkb(geometries, on_invalid="fix")
        records = [Record(dict(zip(meta["fields"], values)), shape) for shape, *values in zip(shapes, *columns)]
        yield Layer(path.parent.name if name == "outline" else name, meta["crs"], records)


def _features(layer: Layer, as_points: bool) -> Iterator[Feature]:
    """Convert a layer's records to valid shapes in degrees. A record that cannot be converted gets a fault."""
    import pyproj

    crs = pyproj.CRS(layer.crs) if layer.crs not in (None, "", "EPSG:4326") else None
    to_degrees = crs and pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    for number, (attributes, shape, fault) in enumerate(layer.records, 1):
        if not as_points and isinstance(shape, shapely.Point | shapely.MultiPoint):
            continue  # a label or a well that is drawn beside an outline adds no area to it
        fields = {
            key: text for key, value in attributes.items() if key not in _KML_STYLING and (text := _as_text(value))
        }
        try:
            if as_points:
                shape = _as_point(shape, to_degrees)
            elif not polygons(shape) or not (shape := repaired(_in_degrees(shape, to_degrees))).area > 0:
                raise InputError("it has no polygon with an area.")
        except (InputError, shapely.errors.ShapelyError) as error:
            known_as = f" ({listing(fields.values(), 2)})" if fields else ""
            fault = f"Feature {number}{known_as}: {fault or reason(error)}"
        texts = tuple(text for key, text in fields.items() if isinstance(attributes[key], str))
        yield Feature(unicodedata.normalize("NFC", layer.name), fields, texts, shape, fault)


def _as_point(shape: shapely.Geometry | None, to_degrees: Any) -> shapely.Geometry:
    if shape is None or shape.is_empty:
        raise InputError("it has no coordinates.")
    shape = _in_degrees(shape, to_degrees)
    return (repaired(shape) if polygons(shape) and shape.area else shape).representative_point()


def _as_text(value: Any) -> str:
    """Text or a whole number as a label, and any other value as ''. Accents are composed, as a keyboard types them."""
    if (
        isinstance(value, int | float | np.integer | np.floating)
        and not isinstance(value, bool)
        and float(value).is_integer()
    ):
        return str(int(value))
    return unicodedata.normalize("NFC", value).replace("\0", "").strip() if isinstance(value, str) else ""


def _in_degrees(shape: shapely.Geometry, to_degrees: Any) -> shapely.Geometry:
    """The shape in longitude and latitude, through the transformer `to_degrees` if it has another CRS."""
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise InputError("one of its coordinates is not a finite number.")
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
    """Name features by `field`, or else by the field that best tells them apart. Repeated names are numbered."""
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

    requested = unicodedata.normalize("NFC", requested)  # as the features' labels are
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
