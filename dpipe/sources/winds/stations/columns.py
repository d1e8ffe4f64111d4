"""Which column of a wind table is which, in what units, zone and height, and how that is known.

The user's facts come first, then a column's own heading, then other columns, and then the lines above the header.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dpipe.errors import InputError, listing, suggestion
from dpipe.sources.orbits.products import SOUNDINGS
from dpipe.sources.tables.delimited import NoHeader
from dpipe.sources.tables.table import Column, Table, check_degrees, decimal_mark, key_of, numbers, parted_height
from dpipe.sources.tables.times import TIME_NAMES, TimeColumns, time_columns
from dpipe.sources.tables.zones import UTC, is_known, zone_of
from dpipe.sources.units import converts, factor
from dpipe.sources.winds.heights import GIVEN, LOW_MAST, STATION, needs
from dpipe.sources.winds.stations.titles import read_titles

_COMPONENT = "{c} {c}_wind wind_{c} {c}_component {c}_component_of_wind {c}wnd {c}grd"
WINDS = {
    "u": (*_COMPONENT.format(c="u").split(), "eastward_wind", "zonal_wind"),
    "v": (*_COMPONENT.format(c="v").split(), "northward_wind", "meridional_wind"),
    "speed": ("wind_speed", "speed", "wspd", "ws", "wind_spd", "spd", "ff", "sknt", "sped", "wind_speed_set_1"),
    "direction": (
        *("wind_from_direction", "wind_direction", "direction", "wind_dir", "wdir", "wd", "dir", "drct"),
        *("direction_from", "wind_from", "wind_direction_set_1", "wind_to_direction", "direction_to"),
    ),
}
OTHERS = {
    "lat": ("lat", "latitude", "station_lat", "station_latitude"),
    "lon": ("lon", "longitude", "long", "lng", "station_lon", "station_longitude"),
    "station": ("station", "station_id", "station_name", "site", "site_id", "stn", "stid", "location_id", "location"),
    "zone": (
        "utc_offset_seconds",
        "utc_offset_minutes",
        "utc_offset_hours",
        "utc_offset",
        "time_zone",
        "tz",
        "tzoffset",
    ),
    "units": ("wind_speed_units", "wind_speed_unit", "speed_units", "speed_unit", "wind_units", "units", "unit", "uom"),
    "height": (
        *("sensor_height", "measurement_height", "anemometer_height", "wind_height", "hub_height", "height_agl"),
        *("height_above_ground", "agl", "pressure_level", "isobaricInhPa", "plev", "level", "lev", "height"),
    ),
}
FACTS = (*WINDS, "time", "lat", "lon", "zone", "units", "direction_units", "height")  # any other names a column
_IMPLIED_UNITS = {"sknt": "knot", "sped": "mph"}  # Iowa Environmental Mesonet's names
_METEOSTAT = ("wpgt", "coco", "tsun", "dwpt", "wspd_source")  # beside which `wspd` is in km/h
_PRESSURES = ("pressure", "pres", "air_pressure")
_LEVEL_IN_WORDS = re.compile(
    r"(?:wind|speed|level|^[uv]|^ws)\w*?[\W_]*(?:at )?(?<!\d)(\d{2,3}[05])[ _]?(?:hPa|mb)"
    r"|(?<![\d.])(\d{2,3}[05])[ _]?(?:hPa|mb)[\W_]+(?:wind|level)|^[uv]_?([2-9]\d[05])$",
    re.I | re.M,
)
HIGHEST_MAST = 500  # m
LOWEST_PRESSURE = 700  # hPa, of a level that may lie in the boundary layer
BY_USER, BY_HEADING, BY_TITLE, ASSUMED = "as stated", "by its heading", "by the title", "assumed"


class Said(NamedTuple):
    """A unit or a zone, and how it is known. It may be given for each row, by a `column`."""

    text: str
    why: str
    column: Column | None = None

    def __str__(self) -> str:
        return f"that of its {self.column.heading}" if self.column else f"{self.text} ({self.why})"


@dataclass(frozen=True)
class Measure:
    """A column of the wind: one of its components, its speed or its direction."""

    role: str
    column: Column
    units: Said
    height: float | None  # m above the ground


def headings(facts: Mapping[str, str]) -> list[str]:
    """Every name that a wind table's header may hold."""
    named = [name for key in (*WINDS, "time", "lat", "lon") for name in facts.get(key, "").split(",") if name]
    usual = (*WINDS.values(), OTHERS["lat"], OTHERS["lon"], OTHERS["station"][:-2])
    return [*TIME_NAMES, *(name for names in usual for name in names), *named]


class WindColumns:
    """The reading of one open table's header and titles."""

    def __init__(self, table: Table, facts: Mapping[str, str]) -> None:
        if table.find(SOUNDINGS["ch4"].value.path.split("|")):
            raise NoHeader("it is a table of soundings; for the winds in it, use --winds product")
        self.table, self.facts = table, facts
        self.titles, key, self.places = read_titles(table.titles)
        found = [(role, *each) for role in WINDS for each in self._of_role(role)]
        if not _pair([role for role, *_ in found]):
            raise NoHeader(
                "it lacks columns for u and v, or for wind_speed and wind_direction, and has "
                f"{listing((column.heading for column in table.columns), 20)}; name them with --wind-facts speed=… "
                "direction=…"
            )
        self.mark = decimal_mark(table.sample(column) for _, column, _ in found)
        self.station = table.find([key] if key else OTHERS["station"])
        if key and not self.station:
            raise InputError(f"its title lists several places, and its rows have no {key} to say which is theirs")
        self.level = table.find(OTHERS["height"])
        self.filters = {self._named(name): value for name, value in facts.items() if name not in (*FACTS, "snapshot")}
        height = self._height_of_rows(self._stated_height())
        has_height = height or any(own for *_, own in found)
        self.pressure = None if has_height else self._pressure_level([column for _, column, _ in found])
        self.measures = [self._measure(role, column, own, height) for role, column, own in found]
        self.mark = decimal_mark(map(table.sample, [*(m.column for m in self.measures), *self.place_columns]))
        self.times, self.zone = self._times()

    @cached_property
    def place_columns(self) -> tuple[Column, ...]:
        """Of latitude and longitude, if it has them and the user has not given its place."""
        if self.stated_place:
            return ()
        found = [self._named(self.facts[n]) if n in self.facts else self.table.find(OTHERS[n]) for n in ("lat", "lon")]
        if (found[0] is None) != (found[1] is None):
            raise InputError("it has a column for only one of lat and lon")
        for column in filter(None, found):
            check_degrees(column)
        return tuple(filter(None, found))

    @cached_property
    def stated_place(self) -> tuple[float, float] | None:
        lat, lon = numbers(pa.array([self.facts.get(name, "") for name in ("lat", "lon")]), ".")[0]
        if np.isnan([lat, lon]).all():
            return None
        if not (abs(lat) <= 90 and abs(lon) <= 360):
            raise InputError("--wind-facts lat and lon go together, as degrees north and east or as two columns")
        return lat, lon

    @cached_property
    def by_height(self) -> dict[str, list[Measure]]:
        """For each --wind-height that it serves, the two columns that give the wind, and then any that repeat them."""
        served: dict[str, list[Measure]] = {}
        for metres in sorted(
            {m.height for m in self.measures}, key=lambda height: -np.inf if height is None else -height
        ):
            own = [m for m in self.measures if m.height == metres]
            if metres is not None and not _pair([m.role for m in own]):  # one vane may serve several anemometers
                own += [m for m in self.measures if m.height is None and m.role == "direction"]
            if pair := _pair([m.role for m in own]):
                first = [next(m for m in own if m.role == role) for role in pair]
                is_low = metres is None or metres <= LOW_MAST
                name = GIVEN if self.pressure else STATION if is_low else f"{metres:.0f}m"
                served.setdefault(name, first + [m for m in own if m not in first])
        if not served:
            raise InputError("its speeds and directions are of different heights; name two with --wind-facts")
        return served

    def variables(self, height: str) -> tuple[str, ...]:
        """The names that one of `by_height` serves. A low wind of a stated height serves as a station's too."""
        metres = self.by_height[height][0].height
        return needs(height) + (needs(f"{metres:.0f}m") if height == STATION and metres else ())

    def explained(self, height: str) -> Iterator[str]:
        """What each column is taken for, and why."""
        yield f"Time: {listing(column.heading for column in self.times.columns)}, in the zone {self.zone}."
        for number, (role, column, units, metres) in enumerate(vars(m).values() for m in self.by_height[height]):
            at = f", at {metres:g} m" if metres else f", at {self.pressure:g} hPa" if self.pressure else ""
            use = ", only to check the others" if number > 1 else ""
            yield f"{role.capitalize() if len(role) > 1 else role}: {column.heading}, in {units}{at}{use}."
        if self.place_columns:
            yield f"Place: {listing(column.heading for column in self.place_columns)}."
        elif place := self.stated_place or (None if self.places else self.titles.place):
            yield f"Place: {place[0]:g}° N, {place[1]:g}° E ({BY_USER if self.stated_place else BY_TITLE})."
        yield from (f"Rows: those whose {column.heading} is {value}." for column, value in self.filters.items())

    def _named(self, name: str) -> Column:
        exact = [column for column in self.table.columns if column.heading == name.strip()]
        if column := exact[0] if exact else self.table.find([name]):
            return column.named(column.name) or column
        choices = [*FACTS, *(column.heading for column in self.table.columns)]
        raise InputError(f"--wind-facts names '{name}', which is none of its columns. {suggestion(name, choices)[:-1]}")

    def _of_role(self, role: str) -> list[tuple[Column, float | None]]:
        """The columns that give one quantity, each with the height in its heading. Named ones stand alone."""
        if role in self.facts:
            column = self._named(self.facts[role])
            return [(replace(column, units=column.without_height.stated_units), parted_height(column.heading)[1])]
        stated = self.facts.keys() & WINDS.keys()
        if stated and not any(stated <= set(pair) and role in pair for pair in (("u", "v"), ("speed", "direction"))):
            return []
        found = {
            column.place: (replace(column, units=known.units), parted_height(column.heading)[1])
            for name in WINDS[role]
            for column in self.table.columns
            if (known := column.without_height.named(name))
        }
        return list(found.values())[: 1 if stated and len(found) == 1 else None]

    def _stated_height(self) -> float | None:
        """m above the ground, as the user gives it."""
        if "height" not in self.facts:
            return None
        stated = float(numbers(pa.array([self.facts["height"].rstrip("m ")]), ".")[0][0])
        if not 0 < stated <= 5000:
            raise InputError(f"--wind-facts height is in m above the ground, and cannot be {self.facts['height']}")
        return stated

    def _values_of(self, column: Column | None) -> np.ndarray:
        """The distinct numbers in a whole column, or the one that the user has picked."""
        if column is None:
            return np.empty(0)
        chosen = [pa.array([value]) for each, value in self.filters.items() if each.place == column.place]
        cells = chosen or (piece[column] for piece in self.table.pieces([column]))
        values = np.unique(np.concatenate([[], *(np.unique(numbers(each, self.mark)[0]) for each in cells)]))
        return values[np.isfinite(values)]

    def _pressure_level(self, winds: list[Column]) -> float | None:
        """hPa, if a column of levels, the wind's own heading or a title puts the winds on a pressure level."""
        level = self.level if self.level and _holds_pressures(self.level) else self.table.find(_PRESSURES)
        values = self._values_of(level)
        # A station's own pressure changes from row to row, and a level's is one round number.
        is_level = len(values) == 1 and (values[0] % 25 == 0 < values[0] or level in self.filters)
        if level and len(values) and (level is self.level or is_level):
            pressure = float(values.max()) * factor(level.units or "hPa", "hPa", f"its {level.heading}")
            pressure /= 100 if pressure > 1100 else 1
        elif found := _LEVEL_IN_WORDS.search("\n".join([*(column.heading for column in winds), *self.titles.lines])):
            pressure = float(found[found.lastindex or 0])
        else:
            return None
        if not LOWEST_PRESSURE <= pressure <= 1100:
            raise InputError(
                f"its level of {pressure:g} is no pressure in the boundary layer; if it is a height, state it with "
                "--wind-facts height=…"
            )
        return pressure

    def _height_of_rows(self, stated: float | None) -> float | None:
        """m above the ground, as the user or a column of heights gives it. The user's height picks among the rows."""
        if not (level := self.level) or _holds_pressures(level) or not len(values := self._values_of(level)):
            return stated
        scale = factor(level.units or "m", "m", f"its {level.heading}")
        heights = values * scale
        # A column that is called only "height" may hold the ground's height above the sea.
        is_vague = key_of(level.name) == "height"
        is_high = is_vague and heights.min() > HIGHEST_MAST
        if stated is not None:
            is_ground = (is_high or (is_vague and stated <= LOW_MAST)) and not np.isclose(heights, stated).any()
            if not is_ground and all(column.place != level.place for column in self.filters):
                self.filters[level] = f"{stated / scale:g}"
            return stated
        if is_high:
            raise InputError(
                f"its {level.heading} of {values.min():g} may be the wind's or the ground's; state the wind's height "
                "above the ground, as in --wind-facts height=10"
            )
        if len(heights) > 1 and heights.max() > LOW_MAST:
            raise InputError(
                f"it has winds at several heights, which its {level.heading} tells apart "
                f"({listing(f'{height:g} m' for height in heights)}); pick one with --wind-facts height=…"
            )
        return float(heights[0]) if len(heights) == 1 else None

    def _measure(self, role: str, column: Column, own_height: float | None, row_height: float | None) -> Measure:
        is_named = role in self.facts and "height" in self.facts
        height = (None if is_named else own_height) or row_height or self.titles.height(column)
        if role != "direction":
            return Measure(role, column, self._speed_units(role, column), height)
        sense = "towards" if re.search("(^|_)to(_|$)", key_of(column.name)) else ""
        by_title = self.titles.direction_units(column)
        if "direction_units" in self.facts:
            return Measure(role, column, Said(self.facts["direction_units"], BY_USER), height)
        if column.units or sense or by_title:
            why = BY_HEADING if column.units or sense else BY_TITLE
            return Measure(role, column, Said(" ".join(filter(None, (column.units, sense, by_title))), why), height)
        return Measure(role, column, Said("degrees that it blows from", ASSUMED), height)

    def _speed_units(self, role: str, column: Column) -> Said:
        if "units" in self.facts:
            return Said(self.facts["units"], BY_USER)
        of_rows = self.table.find(OTHERS["units"])
        if units := column.units or _IMPLIED_UNITS.get(column.heading.casefold()):
            others = set(self.table.sample(of_rows).to_pylist()) if of_rows else set()
            scale = factor(units, "m s-1", f"its {column.heading}")
            for other in (text for text in map(str, others) if converts(text, "m s-1")):
                if not np.isclose(factor(other, "m s-1", ""), scale):
                    raise InputError(f"its {column.heading} is in {units} by its heading, and in {other} by its rows")
            return Said(units, BY_HEADING)
        if of_rows:
            return Said("", "", of_rows)
        if units := self.titles.speed_units(column):
            return Said(units, BY_TITLE)
        if column.heading == "wspd" and self.table.find(_METEOSTAT):
            return Said("km/h", "as in Meteostat's tables, whose columns it has")
        return Said("m/s", ASSUMED if role == "speed" else "by convention")

    def _times(self) -> tuple[TimeColumns, Said]:
        """The columns of the time, and their zone. One that says its zone comes before one that does not."""
        named = [self._named(name).heading for name in self.facts["time"].split(",")] if "time" in self.facts else []
        every = [times for times in time_columns(self.table, self.mark, named) if times.has_clock]
        if not every:
            raise InputError("it gives dates without times, and the winds at the overpass are needed, not daily means")
        valid = [times for times in every if key_of(times.columns[0].name) == "valid_time"]  # beside a forecast's start
        times, *others = sorted(valid or every, key=lambda each: not (each.has_offsets or is_known(each.zone)))
        zone = self._zone(times)
        for other in others:
            self._compare(times, other)
        return times, zone

    def _zone(self, times: TimeColumns) -> Said:
        of_rows = self.table.find(OTHERS["zone"]) or (self.station if self.places else None)
        if times.has_offsets:
            return Said(UTC, "as each time says itself")
        if "zone" in self.facts:
            zone = Said(zone_of(self.facts["zone"]), BY_USER)
        elif is_known(times.zone):
            zone = Said(times.zone, BY_HEADING)
        elif of_rows and (of_rows is not self.station or all(place.zone for place in self.places.values())):
            return Said("", "", of_rows)
        elif titled := self.titles.zone:
            zone = Said(times.zone, BY_HEADING) if times.zone and titled == UTC else Said(titled, BY_TITLE)
        else:
            zone = Said(times.zone, BY_HEADING) if times.zone else Said(UTC, ASSUMED)
        if not is_known(zone.text):
            raise unknown_zone(str(zone))
        return zone

    def _compare(self, times: TimeColumns, other: TimeColumns) -> None:
        """Two columns of the time must agree, but for a zone that only one of them states."""
        first = self.table.first_piece([*times.columns, *other.columns])
        is_zoned = [each.has_offsets or is_known(each.zone) for each in (times, other)]
        ours, theirs = (each.seconds(first, each.zone if is_known(each.zone) else UTC) for each in (times, other))
        allowed = 3600 if is_zoned[0] == is_zoned[1] else 15 * 3600
        if (np.abs(ours - theirs) >= allowed).sum() > len(ours) / 5:
            raise InputError(
                f"its {times.columns[0].heading} and its {other.columns[0].heading} give different times; say which is "
                "the wind's with --wind-facts time=…"
            )


def unknown_zone(zone: str) -> InputError:
    return InputError(
        f"its times are in {zone}, and dpipe needs their offset from UTC: add --wind-facts zone=UTC-7, say"
    )


def _holds_pressures(level: Column) -> bool:
    return not converts(level.units, "m") and bool(level.units or re.search("lev|isobaric", key_of(level.name)))


def _pair(roles: list[str]) -> tuple[str, str] | None:
    return next((pair for pair in (("u", "v"), ("speed", "direction")) if set(pair) <= set(roles)), None)
