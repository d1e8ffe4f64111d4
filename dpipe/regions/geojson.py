"""Reading GeoJSON with the json module and shapely.

GDAL is not used for this format, because it drops a feature, a part or a hole that it cannot parse without an error.
"""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import shapely
import shapely.geometry

from dpipe.errors import InputError, choose, reason

_GEOMETRY_TYPES = (
    *("Polygon", "MultiPolygon", "GeometryCollection"),
    *("Point", "MultiPoint", "LineString", "MultiLineString"),
)
_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d(?:$|[T ]\d)")


class Record(NamedTuple):
    """One feature as its file gives it, in the file's CRS."""

    attributes: dict[str, Any]
    shape: shapely.Geometry | None
    fault: str = ""  # why its geometry could not be parsed


class Layer(NamedTuple):
    """The features of one layer of a vector file."""

    name: str
    crs: str | None
    records: list[Record]


def parse_geojson(text: str, path: Path) -> Layer:
    """Parse a FeatureCollection, a Feature or a geometry. The layer is named after the file unless it has a name."""
    try:
        root = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"it is not a shapefile, GeoPackage, KML or valid GeoJSON ({error}).") from None
    except RecursionError:
        raise InputError("its contents are nested too deeply to be read.") from None
    if not isinstance(root, dict) or not root.keys() & {"features", "geometry", "geometries", "coordinates"}:
        raise InputError("it is JSON, but not GeoJSON: it has no 'features', 'geometry' or 'coordinates'.")
    features = root.get("features", [root])
    if not isinstance(features, list):
        raise InputError("its 'features' are not a list.")
    _check_complete(root, len(features))
    return Layer(str(root.get("name") or path.stem), _crs(root), [_record(feature) for feature in features])


def _check_complete(root: dict[str, Any], count: int) -> None:
    """Refuse one page of a longer answer from a web service: ArcGIS, WFS or OGC API Features."""
    remedy = "Download every page, or the whole layer. If the file has all the features that you want, delete that key."
    for members in (root, root.get("properties")):
        if isinstance(members, dict) and members.get("exceededTransferLimit"):
            raise InputError(f"it is incomplete: the server marked it with exceededTransferLimit. {remedy}")
    returned = root.get("numberReturned")  # features that the user has since deleted are not missing
    received = max(count, returned) if isinstance(returned, int) else count
    for key in ("numberMatched", "totalFeatures"):
        if isinstance(total := root.get(key), int) and total > received:
            raise InputError(f"it is incomplete: the server sent {received} features, and {key} is {total}. {remedy}")


def _crs(root: dict[str, Any]) -> str | None:
    """The `crs` member of the 2008 specification, which GDAL, ArcGIS and PostGIS still write."""
    match root.get("crs"):
        case None:
            return None
        case str(name) | {"properties": {"name": str(name)}}:
            return name
        case {"properties": {"code": code}}:
            return f"EPSG:{code}"
    raise InputError("its 'crs' names no coordinate system. Save the file in longitude and latitude (EPSG:4326).")


def _record(feature: Any) -> Record:
    if not isinstance(feature, dict):
        return Record({}, None, f"it is '{str(feature)[:40]}', but GeoJSON requires an object here.")
    properties = feature.get("properties")
    # As in other formats, a date is not text that could name a feature.
    attributes = {"id": feature["id"]} if isinstance(feature.get("id"), str) else {}
    for key, value in properties.items() if isinstance(properties, dict) else ():
        if not (isinstance(value, str) and _DATE.match(value)):
            attributes[key] = value
    if (geometry := feature.get("geometry", feature)) is None:
        return Record(attributes, None)
    try:
        kind = choose("GeoJSON type", geometry["type"], _GEOMETRY_TYPES)
        return Record(attributes, shapely.force_2d(shapely.geometry.shape(geometry | {"type": kind})))
    except InputError as error:
        return Record(attributes, None, str(error))
    except KeyError as error:
        return Record(attributes, None, f"it lacks the key {error}.")
    except (ValueError, TypeError, IndexError, AttributeError, shapely.errors.ShapelyError) as error:
        return Record(attributes, None, f"its coordinates are not valid GeoJSON ({reason(error)}).")
