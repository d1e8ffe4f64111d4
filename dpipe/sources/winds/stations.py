"""Winds from weather stations. A reading counts for its nearest hour, and a cell takes its nearest stations."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.spatial import KDTree

from dpipe.dates import DAY, HOUR
from dpipe.errors import InputError, listing, plural
from dpipe.grid import EARTH_RADIUS, unit_vectors
from dpipe.sources import Survey, extent, span
from dpipe.sources.files.search import File
from dpipe.sources.orbits.products import SOUNDINGS
from dpipe.sources.tables.by_day import Digests, RowsByDay
from dpipe.sources.tables.delimited import NoHeader
from dpipe.sources.tables.opening import is_table, opened_table
from dpipe.sources.tables.table import (
    BadRows,
    Column,
    Piece,
    Table,
    check_degrees,
    decimal_mark,
    drop_misplaced,
    numbers,
)
from dpipe.sources.tables.times import TIME_NAMES, find_times
from dpipe.sources.units import factor
from dpipe.sources.winds.fields import Era5Fields
from dpipe.sources.winds.index import WindCoverage, WindIndex, runs_of
from dpipe.sources.winds.reader import Points, Sampler, Wind, WindReader
from dpipe.storage import Location

FASTEST = 115  # m s-1: no station has measured more
FASTEST_MEDIAN = 25  # m s-1: nor is any that windy half of the time
NAMES = {
    "u": ("u", "u10", "u_wind", "wind_u", "u_component", "eastward_wind", "uwnd", "zonal_wind"),
    "v": ("v", "v10", "v_wind", "wind_v", "v_component", "northward_wind", "vwnd", "meridional_wind"),
    "speed": ("wind_speed", "speed", "wspd", "ws", "wind_spd", "spd", "ff", "sknt", "sped", "wind_speed_10m"),
    "direction": (
        *("wind_from_direction", "wind_direction", "direction", "wind_dir", "wdir", "wd", "dir", "drct"),
        *("wind_direction_10m", "direction_from", "wind_from"),
    ),
    "lat": ("lat", "latitude", "station_lat", "station_latitude"),
    "lon": ("lon", "longitude", "long", "lng", "station_lon", "station_longitude"),
    "station": ("station", "station_id", "station_name", "site", "site_id", "stn", "stid"),
}
HEADINGS = (*TIME_NAMES, *(name for names in NAMES.values() for name in names))
_IMPLIED_UNITS = {"sknt": "knot", "sped": "mph"}  # Iowa Environmental Mesonet's names
_COMPASS = ("N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE", "S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW")
_NO_SPEED = (99, 999, 999.9, 9999)
_NO_DIRECTION = r"(?i)^(vrb|var|variable|calm|c|999(\.0*)?|990)$"
NEAREST = 4  # stations, weighted by the inverse square of their distance
FARTHEST = 1000  # km: beyond the size of a weather system, a station says nothing
VARIABLES = ("station_u", "station_v")
STATION_WINDS = (
    "The winds are a weather station's, taken near the ground, where they are slower than those that carry a plume. "
    "The farthest cell lies {} km from a station."
)
UNPLACED_WINDS = (
    "The winds are a weather station's, taken near the ground, where they are slower than those that carry a plume. "
    "Its table gives no lat and lon, so how far a cell lies from it is not known."
)


class StationRows:
    """An open table of station winds: which column is which, and which rows cannot be right."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.bad_rows = BadRows(table.row_word)
        self.gaps = BadRows(table.row_word)  # rows that are sound, but lack a wind
        found = {role: column for role, names in NAMES.items() if (column := table.find(names))}
        winds = next((pair for pair in (("u", "v"), ("speed", "direction")) if found.keys() >= set(pair)), None)
        if table.find(SOUNDINGS["ch4"].value.path.split("|")):
            raise NoHeader("it is a table of soundings; for the winds in it, use --winds product")
        if winds is None:
            raise NoHeader(
                "it lacks columns for u and v, or for wind_speed and wind_direction, and has "
                + listing((column.heading for column in table.columns), 20)
            )
        if ("lat" in found) != ("lon" in found):
            raise InputError("it has a column for only one of lat and lon")
        place = ("lat", "lon") if "lat" in found else ()
        self.columns = {role: found[role] for role in (*winds, *place)}
        self.station = None if place else found.get("station")
        for role in place:
            check_degrees(found[role])
        self.mark = decimal_mark(map(table.sample, self.columns.values()))
        self.times = find_times(table, self.mark)
        if not self.times.has_clock:
            raise InputError("it gives dates without times, and the winds at the overpass are needed, not daily means")

    def pieces(self) -> Iterator[np.ndarray]:
        """Rows of UTC seconds, latitude, longitude, u and v. A place that is not given is NaN."""
        usable = too_fast = 0
        stations: set[object] = set()
        for piece in self.table.pieces([*self.times.columns, *self.columns.values(), *filter(None, [self.station])]):
            keep = self.bad_rows.begin(piece)
            self.gaps.begin(piece, count_broken=False)
            days, clock = self.times.of(piece)
            self.bad_rows.drop(keep, np.isnan(days + clock), f"no possible time under {self.times.columns[0].heading}")
            lat = lon = np.full(len(keep), np.nan)
            if "lat" in self.columns:
                lat, lon = self._numbers(piece, "lat", keep), self._numbers(piece, "lon", keep)
                drop_misplaced(self.bad_rows, keep, lat[:, None], lon[:, None])
            u, v = self._components(piece, keep) if "u" in self.columns else self._from_speed(piece, keep)
            self.bad_rows.drop(keep, np.hypot(u, v) > FASTEST, f"a wind of over {FASTEST} m/s")
            self.gaps.drop(keep, np.isnan(u + v), "no wind")
            stations.update(piece[self.station].filter(keep).unique().to_pylist() if self.station else ())
            if len(stations) > 1:
                raise InputError("it holds several stations, but not where they are; add the columns lat and lon")
            usable, too_fast = usable + keep.sum(), too_fast + (np.hypot(u, v)[keep] > FASTEST_MEDIAN).sum()
            yield np.column_stack([days * DAY + clock, lat, np.round((lon + 180) % 360 - 180, 9), u, v])[keep]
        self.bad_rows.refuse_if_most(usable)
        if not usable:
            raise InputError("none of its rows holds a wind" + (f": {self.gaps}" if self.gaps.count else ""))
        if 2 * too_fast > usable:
            raise InputError(
                f"most of its winds are over {FASTEST_MEDIAN} m/s, so their units must be wrong; "
                "state them, as in 'u (km/h)'"
            )

    def _components(self, piece: Piece, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, v = (self._numbers(piece, role, keep) * _to_metres_a_second(self.columns[role]) for role in "uv")
        return u, v

    def _from_speed(self, piece: Piece, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The direction is the one that the wind blows from, clockwise from north."""
        speed = self._numbers(piece, "speed", keep)
        column = self.columns["direction"]
        speed = np.where(np.isin(np.round(speed, 1), _NO_SPEED), np.nan, speed)
        self.bad_rows.drop(keep, speed < 0, "a speed below zero")
        text = pc.cast(piece[column], pa.string()).fill_null("")
        degrees, unreadable = numbers(piece[column], self.mark)
        degrees = np.degrees(degrees) if "rad" in column.units.casefold() else degrees
        point = pc.index_in(pc.utf8_upper(text), pa.array(_COMPASS)).to_numpy(zero_copy_only=False).astype(float)
        is_unknown = pc.match_substring_regex(text, _NO_DIRECTION).to_numpy(zero_copy_only=False)
        degrees = np.where(np.isfinite(point), 22.5 * point, np.where(is_unknown, np.nan, degrees))
        self.bad_rows.drop(keep, unreadable & np.isnan(point) & ~is_unknown, f"no direction under {column.heading}")
        self.bad_rows.drop(keep, np.abs(degrees - 90) > 270, "a direction outside 0 to 360°")
        turned = 180 if re.search(r"\bto(wards?)?\b", column.units, re.I) else 0
        angle = np.radians(np.where(speed == 0, 0, degrees + turned))
        speed = speed * _to_metres_a_second(self.columns["speed"])
        return -speed * np.sin(angle), -speed * np.cos(angle)

    def _numbers(self, piece: Piece, role: str, keep: np.ndarray) -> np.ndarray:
        values, unreadable = numbers(piece[self.columns[role]], self.mark)
        self.bad_rows.drop(keep, unreadable, f"no number under {self.columns[role].heading}")
        return values


def _to_metres_a_second(column: Column) -> float:
    units = column.units or _IMPLIED_UNITS.get(column.heading.casefold(), "m s-1")
    return factor(units, "m s-1", f"its {column.heading}")


class StationTables(WindReader):
    """The reader of station winds in CSV or Parquet. A month is known by its content."""

    kind = "a table of station winds"
    heights: ClassVar = {"station": VARIABLES}
    may_be_notes = stages = True

    def claims(self, file: File) -> bool:
        return is_table(file)

    def survey(self, file: File) -> Survey[WindCoverage]:
        digests = Digests()
        hours = defaultdict[int, set[int]](set)
        try:
            with _opened(file) as rows:
                for table in rows.pieces():
                    times = _hour_of(table)
                    months = times.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
                    digests.add(months, table)
                    for month in np.unique(months).tolist():
                        hours[month].update(np.unique(times[months == month]).tolist())
        except NoHeader:
            if file.is_named:
                raise
            return Survey()
        runs = {month: runs_of(np.array(list(hours[month]))) for month in sorted(hours)}
        coverages = (WindCoverage(m, VARIABLES, runs[m], content=f"stations {digests.label(m)}") for m in runs)
        notes = [f"Left out of {file.location}: {rows.gaps}."] if rows.gaps.count else []
        return Survey(tuple(coverages), str(rows.bad_rows), tuple(notes))

    def stage(self, file: File, days: Collection[int], scratch: Location) -> RowsByDay:
        with _opened(file) as rows:
            return RowsByDay.write(((_hour_of(table) // DAY, table) for table in rows.pieces()), 5, days, scratch)

    def sampler(self, index: WindIndex, height: str, times: np.ndarray, era5: Era5Fields) -> Sampler:
        days = np.unique(times // DAY).tolist()
        table = np.concatenate(
            [np.empty((0, 5)), *(t for rows in index.staged.values() for t in rows.read(days).values())]
        )
        table = table[np.unique(np.nan_to_num(table, nan=999), axis=0, return_index=True)[1]]  # tables may overlap
        return partial(_wind, table, _hour_of(table))

    def describe(self, file: File) -> list[str]:
        try:
            with _opened(file) as rows:
                places, ends = set[tuple[float, float]](), []
                for table in filter(len, rows.pieces()):
                    places.update(map(tuple, np.unique(np.round(table[np.isfinite(table[:, 1]), 1:3], 2), axis=0)))
                    ends += [table[:, 0].min(), table[:, 0].max()]
        except NoHeader:
            return []
        where = f"{plural(len(places), 'place')}, {extent(*zip(*places))}" if places else "no stated place"
        return [
            f"Station winds: {' and '.join(column.heading for column in list(rows.columns.values())[:2])}, at {where}.",
            f"{plural(rows.bad_rows.rows, 'row')}, {span(ends)}.",
            *(
                f"{what}: {bad_rows}."
                for what, bad_rows in (("Bad rows", rows.bad_rows), ("Gaps", rows.gaps))
                if bad_rows.count
            ),
            "It serves --wind-height station.",
        ]


@contextmanager
def _opened(file: File) -> Iterator[StationRows]:
    with opened_table(file, HEADINGS) as table:
        yield StationRows(table)


def _hour_of(table: np.ndarray) -> np.ndarray:
    return (np.floor(table[:, 0] / HOUR + 0.5) * HOUR).astype(np.int64)


def _wind(table: np.ndarray, hours: np.ndarray, time: int, points: Points) -> Wind:
    """The wind at the points in one hour, from the NEAREST stations. `table` is as `StationRows.pieces` gives it."""
    readings = table[slice(*np.searchsorted(hours, (time, time + 1)))]
    everywhere = np.ones(len(points.lat))
    placed = readings[np.isfinite(readings[:, 1])]
    if not len(readings):
        return Wind(np.nan * everywhere, np.nan * everywhere, is_blank=True)
    if not len(placed):
        u, v = readings[:, 3:].mean(axis=0)
        return Wind(u * everywhere, v * everywhere, caveats={UNPLACED_WINDS: 0 * everywhere})
    places, station, counts = np.unique(placed[:, 1:3], axis=0, return_inverse=True, return_counts=True)
    winds = np.stack([np.bincount(station, column) / counts for column in placed[:, 3:].T])
    ranks = list(range(1, min(NEAREST, len(places)) + 1))
    chords, nearest = KDTree(unit_vectors(places[:, 1], places[:, 0])).query(
        unit_vectors(points.lon, points.lat), ranks
    )
    km = 2 * np.arcsin(np.minimum(chords / 2, 1)) * EARTH_RADIUS / 1000
    weights = np.where(km <= FARTHEST, 1 / np.maximum(km, 0.01) ** 2, 0)
    with np.errstate(invalid="ignore"):
        u, v = (winds[:, nearest] * (weights / weights.sum(axis=1, keepdims=True))).sum(axis=2)
    return Wind(u, v, caveats={STATION_WINDS: np.where(np.isfinite(u), km[:, 0], np.nan)})
