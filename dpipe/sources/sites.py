"""Named places, such as facilities: from a table, a vector file, or a longitude and a latitude."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dpipe.errors import InputError, expect, listing
from dpipe.regions.outlines import SHAPEFILE_SUFFIXES, as_file, is_in_memory, names_of, read_points
from dpipe.sources.files.search import TABLE_SUFFIXES, find_files
from dpipe.sources.tables.bad_rows import BadRows, check_degrees
from dpipe.sources.tables.frame import FrameTable
from dpipe.sources.tables.headings import Column
from dpipe.sources.tables.numbers import decimal_mark, matches, numbers, texts
from dpipe.sources.tables.opening import opened_table
from dpipe.sources.tables.table import NoHeader, Table
from dpipe.storage import Location

_THINGS = ("site", "source", "facility", "plant", "mine", "well", "plume", "asset", "station", "location", "point")
_TABLES = (*TABLE_SUFFIXES, ".txt", ".dat", ".tab", ".xlsx", ".xls", ".ods")
_SUMMARY = r"(?i)^((grand |sub-? ?)?totals?|sum|average|mean|median)( \(.*\))?:?$"  # the label of a summary row


def _headings(*words: str) -> list[str]:
    """Return each word alone, and then with the qualifiers that headings put before or after it."""
    qualifiers = (*_THINGS, "surface", "center", "centre", "centroid", "decimal", "dd", "wgs84", "n", "e")
    return [*words, *(pair for word in words for each in qualifiers for pair in (f"{each} {word}", f"{word} {each}"))]


LATITUDES, LONGITUDES = [*_headings("latitude", "lat"), "y"], [*_headings("longitude", "lon", "long", "lng"), "x"]
NAMES = [*_headings("name"), *_THINGS[:3], *_headings("identifier", "id", "label"), *_THINGS[3:]]


class Site(NamedTuple):
    """A named place, such as a facility."""

    name: str
    lon: float  # degrees east, from −180 to 180
    lat: float


def parse_place(place: str | Sequence[float]) -> Site:
    """Read a place that is given as LON,LAT."""
    expect(Iterable, "a longitude and a latitude", at=place)
    text = (place if isinstance(place, str) else ",".join(map(str, place))).strip(" ()[]").replace("−", "-")
    try:
        lon, lat = (float(part) for part in re.split(r"[,; ]+", text))
    except ValueError:
        raise InputError(f"A place is two numbers, LON,LAT, such as -103.5,31.8, not '{text}'.") from None
    if not (abs(lat) <= 90 and abs(lon) <= 360):
        swapped = f" Did you mean {lat:g},{lon:g}?" if abs(lon) <= 90 and abs(lat) <= 360 else ""
        raise InputError(
            f"The place {text} is not a valid longitude and latitude. The order is LON,LAT, with LAT within "
            f"±90.{swapped}"
        )
    return _site(f"{abs(lat):g}{'NS'[lat < 0]} {abs(_wrapped(lon)):g}{'EW'[_wrapped(lon) < 0]}", lon, lat)


def read_sites(spec: Any) -> list[Site]:
    """Read every row or feature of a file. A bad row is an error, since a site would otherwise go missing."""
    if isinstance(spec, pd.DataFrame) and not is_in_memory(spec):
        try:
            return _from_table(FrameTable(spec))
        except InputError as error:
            raise InputError(f"Cannot use the DataFrame as sites: {error}.") from None
    if is_in_memory(spec):
        with as_file(spec, "site") as path:
            return read_sites(path)
    expect(str | os.PathLike, "a path, a DataFrame or a GeoDataFrame", sites=spec)
    path = Path(spec).expanduser()
    if not os.fspath(spec).strip() or not path.exists():
        raise InputError(f"There is no file of sites '{spec}'.")
    if _is_vector(path):
        features = read_points(path)
        features = list({(each.texts, each.shape.wkb): each for each in features}.values())
        return [_site(name, each.shape.x, each.shape.y) for name, each in zip(names_of(features, path.stem), features)]
    try:
        with opened_table(find_files(Location(str(path)))[0], LATITUDES + LONGITUDES, has_labels=True) as table:
            return _from_table(table)
    except NoHeader:
        raise InputError(f"{path} has no coordinates: its header needs columns such as lat and lon.") from None
    except InputError as error:
        raise InputError(f"Cannot use {path} as sites: {error}.") from None


def as_geojson(sites: Iterable[Site]) -> dict[str, Any]:
    points = [({"name": name}, {"type": "Point", "coordinates": [lon, lat]}) for name, lon, lat in sites]
    features = [{"type": "Feature", "properties": fields, "geometry": point} for fields, point in points]
    return {"type": "FeatureCollection", "features": features}


def _is_vector(path: Path) -> bool:
    if path.name.lower().endswith(_TABLES):
        return False
    if path.is_dir() or path.suffix.lower() in (*SHAPEFILE_SUFFIXES, ".json", ".geojson", ".kml"):
        return True
    with path.open("rb") as stream:
        return stream.read(200).lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"PK", b"SQLite", b"{", b"[", b"<"))


def _from_table(table: Table) -> list[Site]:
    """Return a site for each name and place, however many rows repeat it. Sites without a name are numbered."""
    lat, lon, label = (table.find(names) for names in (LATITUDES, LONGITUDES, NAMES))
    if not (lat and lon):
        headings = listing((column.heading for column in table.columns), 12)
        raise InputError(f"it has no coordinates. It needs columns such as lat and lon, and has {headings}")
    check_degrees(lat)
    check_degrees(lon)
    mark = decimal_mark([table.sample(lat), table.sample(lon)])
    bad_rows = BadRows(table.row_word)
    found: dict[Site, None] = {}
    label = label or _first_text_column(table, mark)
    for batch in table.batches([lat, lon, label or lat, table.columns[0]]):
        keep = bad_rows.begin(batch)
        names = texts(batch[label]) if label else pa.array([""] * len(keep), pa.string())
        # A spreadsheet labels its summary row in the first column, which need not be that of the names.
        is_summary = matches(names, _SUMMARY) | matches(names, "^$") & matches(texts(batch[table.columns[0]]), _SUMMARY)
        bad_rows.drop(keep, is_summary, "a total or a mean, which is not a site")
        (north, bad_lat), (east, bad_lon) = (numbers(batch[column], mark) for column in (lat, lon))
        bad_rows.drop(keep, bad_lat | bad_lon, "a latitude or longitude that is not in decimal degrees")
        bad_rows.drop_misplaced(keep, north[:, None], east[:, None])
        found |= dict.fromkeys(
            _site(re.sub(r"\s*\n\s*", " ", name), *at) for name, *at in zip(names.to_pylist(), east, north)
        )
    sites = [site._replace(name=site.name or f"site {number}") for number, site in enumerate(found, 1)]
    if bad_rows.count:
        swapped = all(abs(site.lon) <= 90 for site in sites) and any(abs(site.lat) > 90 for site in sites)
        raise InputError(f"{'its latitudes and longitudes seem to be swapped:' if swapped else 'it has'} {bad_rows}")
    if not sites:
        raise InputError("it has no rows")
    return sites


def _first_text_column(table: Table, mark: str) -> Column | None:
    headed = [column for column in table.columns if column.heading]
    written = (column for column in headed if pa.types.is_string(table.sample(column).type))
    return next((column for column in written if numbers(table.sample(column), mark)[1].any()), None)


def _site(name: str, lon: float, lat: float) -> Site:
    return Site(name, _wrapped(lon), float(lat))


def _wrapped(lon: float) -> float:
    return float(lon if abs(lon) <= 180 else np.round((lon + 180) % 360 - 180, 9))
