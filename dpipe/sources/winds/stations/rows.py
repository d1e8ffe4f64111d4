"""The rows of a wind table at one height, as winds in m s-1, and the checks that they are what they are taken for."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dpipe.caveats import PRESSURE_LEVEL
from dpipe.errors import InputError, listing
from dpipe.sources.tables.table import BadRows, Column, Piece, drop_misplaced, numbers, texts
from dpipe.sources.tables.zones import is_known, zone_of
from dpipe.sources.units import factor
from dpipe.sources.winds.stations.columns import ASSUMED, Measure, WindColumns, unknown_zone

FASTEST = 115  # m s-1: no station has measured more
FASTEST_MEDIAN = 25  # m s-1: nor is any that windy half of the time
_COMPASS = ("N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE", "S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW")
_NO_SPEED = (99, 999, 999.9, 9999)
_NO_DIRECTION = r"(?i)^(vrb|var|variable|calm|c|mm|999(\.0*)?|990)$"
_DIRECTION_WORDS = (
    r"10'?s|tens|rad(ians?)?|to(wards?)?|oceanographic|deg(rees?)?_?t?(rue)?|[°º]t?|true|from|north|of|that|it|the|wind"
    r"|direction|blow\w*|going|heading|clockwise|compass|cardinal|meteorological|0|360|[nt]"
)
READINGS_COMPARED = 20_000  # of a table's places and times, for rows that share them
RARE = 0.05  # of the rows, among which two columns may disagree, or two rows share a place and time


class WindRows:
    """An open table's wind at one height. `bad_rows` and `gaps` are whole once `pieces` has ended."""

    def __init__(self, columns: WindColumns, height: str) -> None:
        self.columns, self.measures = columns, columns.by_height[height]
        self.bad_rows = BadRows(columns.table.row_word)
        self.gaps = BadRows(columns.table.row_word)  # rows that are sound, but lack a wind
        self._agreeing: Counter[Measure] = Counter()
        self._differing: Counter[Measure] = Counter()
        self._largest_direction = 0.0
        self._kinds: set[tuple] = set()  # of the rows: their latitude, longitude, and level or station
        self._compared = np.empty((0, 4))  # a hash of the place and time, u, v, and the line

    @property
    def caveats(self) -> list[str]:
        return [PRESSURE_LEVEL.format(f"{self.columns.pressure:g}")] if self.columns.pressure else []

    def pieces(self) -> Iterator[np.ndarray]:
        """Rows of UTC seconds, latitude, longitude, u and v. A place that is not given is NaN."""
        columns = self.columns
        wanted = [*columns.times.columns, *columns.place_columns, *columns.filters, columns.station, columns.level]
        wanted += [columns.zone.column, *(each for m in self.measures for each in (m.column, m.units.column))]
        usable = too_fast = 0
        for piece in map(self._chosen, columns.table.pieces(list(filter(None, wanted)))):
            keep = self.bad_rows.begin(piece)
            self.gaps.begin(piece, count_broken=False)
            seconds = self._seconds(piece, keep)
            lat, lon = self._places(piece, keep)
            u, v = self._wind(piece, keep)
            self.bad_rows.drop(keep, np.hypot(u, v) > FASTEST, f"a wind of over {FASTEST} m/s")
            self.gaps.drop(keep, np.isnan(u + v), "no wind")
            rows = np.column_stack([seconds, lat, np.round((lon + 180) % 360 - 180, 9), u, v])
            self._compare_columns(piece, keep, u, v)
            self._note_rows(piece, keep, rows)
            usable, too_fast = usable + keep.sum(), too_fast + (np.hypot(u, v)[keep] > FASTEST_MEDIAN).sum()
            yield rows[keep]
        self._check(usable, too_fast)

    def _chosen(self, piece: Piece) -> Piece:
        """The rows that the user's facts pick."""
        keep = np.ones(len(piece.lines), bool)
        for column, value in self.columns.filters.items():
            is_same = pc.equal(pc.utf8_lower(texts(piece[column])), value.lower()).to_numpy(zero_copy_only=False)
            number = numbers(pa.array([value]), ".")[0]
            keep &= is_same | np.isclose(numbers(piece[column], self.columns.mark)[0], number, rtol=1e-5, atol=0)
        return piece if keep.all() else piece.only(keep)

    def _seconds(self, piece: Piece, keep: np.ndarray) -> np.ndarray:
        columns, said = self.columns, self.columns.zone
        seconds = np.full(len(keep), np.nan)
        for text, rows in _groups(piece, said.column, said.text):
            zone = columns.places[text].zone if said.column is columns.station and text in columns.places else text
            zone = zone_of(zone, said.column.heading if said.column else "")
            if text and not is_known(zone):
                raise unknown_zone(f"'{text}'")
            seconds[rows] = columns.times.seconds(piece.only(rows), zone) if text else np.nan
        self.bad_rows.drop(keep, np.isnan(seconds), f"no possible time under {columns.times.columns[0].heading}")
        return seconds

    def _places(self, piece: Piece, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = self.columns
        if columns.place_columns:
            lat, lon = (self._numbers(piece, column, keep) for column in columns.place_columns)
        elif columns.places and not columns.stated_place:
            lat, lon = np.full((2, len(keep)), np.nan)
            for name, rows in _groups(piece, columns.station, ""):
                lat[rows], lon[rows] = (name in columns.places and columns.places[name].place) or (np.nan, np.nan)
        else:
            place = columns.stated_place or columns.titles.place or (np.nan, np.nan)
            return np.full(len(keep), place[0]), np.full(len(keep), place[1])
        drop_misplaced(self.bad_rows, keep, lat[:, None], lon[:, None])
        return lat, lon

    def _wind(self, piece: Piece, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self._values(piece, measure, keep) for measure in self.measures[:2])
        if self.measures[0].role == "u":
            return first, second
        self.bad_rows.drop(keep, first < 0, "a speed below zero")
        angle = np.radians(np.where(first == 0, 0, second))
        return -first * np.sin(angle), -first * np.cos(angle)

    def _values(self, piece: Piece, measure: Measure, keep: np.ndarray | None) -> np.ndarray:
        """In m s-1, or the degrees clockwise from north that the wind blows from. Bad cells are taken out of `keep`."""
        column = measure.column
        if measure.role == "direction":
            return self._direction(piece, measure, keep)
        values = self._numbers(piece, column, keep)
        if measure.role == "speed":
            values = np.where(np.isin(np.round(values, 1), _NO_SPEED), np.nan, values)
        scale = np.full(len(values), np.nan)
        for units, rows in _groups(piece, measure.units.column, measure.units.text):
            if np.isfinite(values[rows]).any():
                scale[rows] = factor(units, "m s-1", f"its {column.heading}")
        return values * scale

    def _direction(self, piece: Piece, measure: Measure, keep: np.ndarray | None) -> np.ndarray:
        column, units = measure.column, measure.units.text.casefold()
        if not all(re.fullmatch(_DIRECTION_WORDS, word) for word in re.findall(r"[^\s,;()/–-]+", units)):
            raise InputError(
                f"its {column.heading} is in '{measure.units.text}', and dpipe needs degrees clockwise from true "
                "north; "
                "if it is, say so with --wind-facts direction_units=degrees"
            )
        scale = 10 if re.search("10|tens", units) else 180 / np.pi if "rad" in units else 1
        text = texts(piece[column])
        stored, unreadable = numbers(piece[column], self.columns.mark)
        point = pc.index_in(pc.utf8_upper(text), pa.array(_COMPASS)).to_numpy(zero_copy_only=False).astype(float)
        is_unknown = pc.match_substring_regex(text, _NO_DIRECTION).to_numpy(zero_copy_only=False)
        is_unknown = is_unknown | (np.isin(stored, (0, 99)) & (scale == 10))  # calm, and variable
        degrees = np.where(np.isfinite(point), 22.5 * point, np.where(is_unknown, np.nan, stored * scale))
        if keep is not None:
            self.bad_rows.drop(keep, unreadable & np.isnan(point) & ~is_unknown, f"no direction under {column.heading}")
            self.bad_rows.drop(keep, np.abs(degrees - 90) > 270, "a direction outside 0 to 360°")
            numbered = np.where(np.isfinite(point), 360, degrees)[keep & np.isfinite(degrees)]
            self._largest_direction = numbered.max(initial=self._largest_direction)
        return degrees + (180 if re.search(r"(?<!0 )\bto(wards?)?\b|ocean", units) else 0)

    def _numbers(self, piece: Piece, column: Column, keep: np.ndarray | None) -> np.ndarray:
        values, unreadable = numbers(piece[column], self.columns.mark)
        if keep is not None:
            self.bad_rows.drop(keep, unreadable, f"no number under {column.heading}")
        return values

    def _compare_columns(self, piece: Piece, keep: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
        """Count the rows in which each further column agrees with the wind. A mean of speeds runs a little faster."""
        speed = np.hypot(u, v)
        for measure in self.measures[2:]:
            values = self._values(piece, measure, None)
            if measure.role == "direction":
                apart = np.abs((values - np.degrees(np.arctan2(-u, -v)) + 180) % 360 - 180) / 25
            else:
                apart = np.abs(values - {"u": u, "v": v, "speed": speed}[measure.role]) / (0.3 + 0.12 * speed)
            apart = apart[keep & (speed > 1.5)]
            self._agreeing[measure] += int((apart <= 1).sum())
            self._differing[measure] += int((apart > 1).sum())

    def _note_rows(self, piece: Piece, keep: np.ndarray, rows: np.ndarray) -> None:
        """Refuse rows of one place that are of several levels or stations, and keep a sample for `_check_repeats`."""
        columns, places = self.columns, np.nan_to_num(rows[keep, 1:3], nan=999)
        for column in filter(None, (columns.level, columns.station)):
            kinds = pd.DataFrame({"lat": places[:, 0], "lon": places[:, 1], "heading": column.heading})
            kinds = kinds.assign(value=texts(piece[column]).filter(keep).to_pandas()).query("value != ''")
            kinds = kinds if column is columns.level else kinds[kinds.lat == 999]  # a placed station may be renamed
            self._kinds.update(kinds.drop_duplicates().itertuples(index=False, name=None))
            if len({kind[:3] for kind in self._kinds}) < len(self._kinds):
                raise _told_apart(
                    column, sorted({kind[3] for kind in self._kinds if kind[2] == column.heading}), columns
                )
        when_and_where = pd.DataFrame(np.column_stack([rows[keep, 0], places]))
        keys = pd.util.hash_pandas_object(when_and_where, index=False).to_numpy() >> np.uint64(12)
        sample = np.vstack([self._compared, np.column_stack([keys, rows[keep, 3:], piece.lines[keep]])])
        self._compared = sample[np.argsort(sample[:, 0], kind="stable")[:READINGS_COMPARED]]

    def _check(self, usable: int, too_fast: int) -> None:
        """What only the whole table can show."""
        first, second = self.measures[:2]
        self.bad_rows.refuse_if_most(usable)
        if not usable:
            picked = "".join(f" with {column.heading} {value}" for column, value in self.columns.filters.items())
            raise InputError(f"none of its rows{picked} holds a wind" + (f": {self.gaps}" if self.gaps.count else ""))
        if 2 * too_fast > usable:
            raise InputError(
                f"most of its winds are over {FASTEST_MEDIAN} m/s, so their units must be wrong; "
                "state them with --wind-facts units=km/h, say"
            )
        for measure, count in self._differing.items():
            if count > 4 * RARE * (count + self._agreeing[measure]):
                raise InputError(
                    f"its {measure.column.heading} contradicts its {first.column.heading} and "
                    f"{second.column.heading} in "
                    f"{count:,} rows; name the two to use with --wind-facts, as u=… v=… or speed=… direction=…"
                )
        self._check_repeats()
        self._check_stated()

    def _check_stated(self) -> None:
        """Refuse a table that leaves a unit or its zone open, and name every fact that it needs at once."""
        columns, (first, second, *repeats) = self.columns, self.measures
        # A unit is known once a column that states its own has agreed with it.
        is_confirmed = any(m.role != "direction" and m.units.why != ASSUMED and self._agreeing[m] for m in repeats)
        lacks = {}
        if first.units.why == ASSUMED and not is_confirmed:
            lacks["units=m/s"] = f"it gives no units for its {first.column.heading}"
        if columns.zone.why == ASSUMED:
            lacks["zone=UTC"] = f"it gives no time zone for its {columns.times.columns[0].heading}"
        if second.units.why == ASSUMED and 0 < self._largest_direction <= 36:
            lacks["direction_units=degrees"] = (
                f"its {second.column.heading} is never over {self._largest_direction:g}, so it may be in tens of "
                "degrees (10s) or in radians"
            )
        if lacks:
            raise InputError(
                f"{', and '.join(lacks.values())}; state what is true, as in --wind-facts {' '.join(lacks)}"
            )

    def _check_repeats(self) -> None:
        """Refuse a table that often has several winds for one place and time, if some column tells them apart."""
        sample = pd.DataFrame(self._compared, columns=["key", "u", "v", "line"])
        winds = sample.round(2).drop_duplicates(["key", "u", "v"])
        repeated = winds[winds.duplicated("key", keep=False)]
        if repeated.key.nunique() <= RARE * sample.key.nunique():
            return
        table, lines = self.columns.table, repeated.line.to_numpy()[:1000]
        own = {measure.column.place for measure in self.columns.measures}
        others = [column for column in table.columns if column.heading and column.place not in own]
        found = [piece.only(np.isin(piece.lines, lines)) for piece in table.pieces(others)]
        cells = pd.concat(
            pd.DataFrame({column: texts(piece[column]).to_pylist() for column in others}, piece.lines)
            for piece in found
        )
        differs = (cells.groupby(repeated.set_index(repeated.line.astype(int)).key).nunique() > 1).mean() > 0.5
        if differs.any():
            column = cells.loc[:, differs].nunique().idxmin()  # a label has few values, and a temperature many
            raise _told_apart(column, sorted(set(cells[column])), self.columns)


def _told_apart(column: Column, values: list[str], columns: WindColumns) -> InputError:
    if column == columns.station and not columns.place_columns:
        return InputError(
            "it holds several stations, but not where they are; add the columns lat and lon, or pick one with "
            f"--wind-facts '{column.heading}={values[0]}'"
        )
    return InputError(
        f"it has several winds for one place, which its {column.heading} tells apart ({listing(values)}); pick one "
        f"with --wind-facts '{column.heading}=…'"
    )


def _groups(piece: Piece, column: Column | None, otherwise: str) -> Iterator[tuple[str, np.ndarray]]:
    """Each text in a column, with a mask of its rows. Without a column, every row has the same."""
    if column is None:
        yield otherwise, np.ones(len(piece.lines), bool)
        return
    coded = texts(piece[column]).dictionary_encode()
    yield from ((text, coded.indices.to_numpy() == n) for n, text in enumerate(coded.dictionary.to_pylist()))
