"""Read tables of soundings as pixels. A table names no orbit, so each of its local solar days is a granule.

A day is identified by its content, so editing a table causes only the days that differ to be made again. A table is
refused if most of its times are over three hours from the overpass, because they are probably local times. It is also
refused if its values do not fit the default units. `h2o_column` has no default unit, and must state one.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from dpipe.caveats import SOUNDING_GAPS, USUAL_OVERPASS
from dpipe.dates import DAY, HOUR, SECONDS_PER_DEGREE, iso, local_solar_day, parse_day
from dpipe.errors import InputError, listing, plural
from dpipe.instrument import NODE_HOUR, usual_overpass
from dpipe.sources import Survey, span
from dpipe.sources.files.search import File
from dpipe.sources.files.variable import XarrayContainer
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.orbits.joining import noting_resampled
from dpipe.sources.orbits.pixels import Pixels, read_pixels, value_units
from dpipe.sources.orbits.products import SOUNDINGS, Field, Product, check_corrected
from dpipe.sources.orbits.reader import OrbitReader, Recognised, StagedSoundings
from dpipe.sources.orbits.selection import Selection, check_layout
from dpipe.sources.orbits.variables import OrbitVariables
from dpipe.sources.physical import LIMITS, Limits, limits_of_gas
from dpipe.sources.tables.bad_rows import BadRows, check_degrees
from dpipe.sources.tables.by_day import Digests, RowsByDay
from dpipe.sources.tables.headings import Column, key_of
from dpipe.sources.tables.numbers import decimal_mark, numbers
from dpipe.sources.tables.opening import is_table, opened_table
from dpipe.sources.tables.table import Batch, NoHeader, Table
from dpipe.sources.tables.times import TIME_NAMES, TimeColumns, time_columns
from dpipe.sources.units import factor
from dpipe.storage import Location

OVERPASS_HOURS = 3  # below 60° of latitude, no TROPOMI pixel's local solar time is this far from the orbit's node
# The unit that dpipe works in for each quantity. By convention, a heading with no unit means it, except for water.
_UNITS = {
    "surface_pressure": "Pa",
    "dry_air": "mol m-2",
    "water": "kg m-2 of water",
    "altitude": "m",
    "u": "m s-1",
    "v": "m s-1",
}
_LIMITS = LIMITS | {"surface_pressure": LIMITS["pressure"], "dry_air": (70_000, 425_000)}
_CORNERS = ("latitude_corners", "longitude_corners")
_PLACES = ("latitude", "longitude", *_CORNERS)
_FILTERED_ON = {
    "albedo_nir": ("max_blended_albedo",),
    "aerosol": ("max_aerosol",),
    "chi_square": ("drop_coast",),
    "surface_class": ("drop_water", "drop_glint", "drop_coast"),
    "land_fraction": ("drop_water", "drop_glint", "drop_coast"),
}
# A staged row holds these, and then the corners.
FIELDS = ("seconds", "value", "dry_pressure", "altitude", "albedo", "averaging_kernel", "u", "v")


def names_of(product: Product) -> list[str]:
    """Return every name that the header of a table of this product may hold."""
    fields = [field for field in vars(product).values() if isinstance(field, Field)]
    return [*TIME_NAMES, *(name for field in fields for name in field.path.split("|"))]


class SoundingRows:
    """An open table of soundings: which column is which, in what units, and which rows cannot be right.

    A column's `role` is the name of its field in `Product`. Each batch of the table is handed to `read_pixels` as if it
    were a small orbit file, so that both kinds of input are filtered alike.
    """

    def __init__(self, table: Table, product: Product) -> None:
        self.table, self.notes = table, set[str]()
        self.bad_rows = BadRows(table.row_word)
        self.gaps = BadRows(table.row_word)  # rows that are sound, but lack a value
        self.columns = {role: found for role in vars(product) if (found := _find(table, product, role))}
        self.quality_range = product.quality_range
        if "quality" not in (*self.columns, *product.named) and (flag := table.find([f"x{product.gas}_quality_flag"])):
            self.columns["quality"] = [flag]
            self.quality_range = (1, 0)
        self._require(product)
        if "|" in product.value.path:  # the user has not named the column
            check_corrected(None, next(name for name in product.value.path.split("|") if table.find([name])))
        self.mark = decimal_mark(table.sample(column) for columns in self.columns.values() for column in columns)
        self.times = _find_times(table, product, self.mark)
        # As `read_pixels` will find it. The value keeps its heading, which tells an amount from an enhancement.
        value = Field(key_of(self._heading("value")), product.value.units)
        self.product = replace(
            product, value=value, time=Field("time"), time_offset=None, time_text=None, quality_range=(0, 1),
            named=tuple(role for role in product.named if role in self.columns),
        )  # fmt: skip
        self.units = {"value": self._units("value")}
        if self.quality_range == (0, 1) and "quality" in self.columns:
            self.quality_range = self._quality_range()
        self._impossible: Counter[str] = Counter()  # rows of good quality, by the role whose value cannot be right

    @property
    def value_units(self) -> str:
        return value_units(OrbitVariables(self._container(self._no_rows(), np.empty(0)), self.product))

    def check(self, selection: Selection) -> None:
        check_layout(self._container(self._no_rows(), np.empty(0)), replace(selection, product=self.product))

    def pixels(self, selection: Selection) -> Iterator[Pixels]:
        """Yield the good pixels of each batch. `bad_rows`, `gaps` and `notes` are complete after the last one."""
        self.check(selection)
        selection, roles = replace(selection, product=self.product), self._roles_in_use(selection)
        spare = [role for role in "uv" if role in self.columns and role not in roles]  # which check another wind
        self.units |= {role: self._units(role) for role in roles + spare if role in _UNITS}
        usable = poor = mistimed = 0
        wanted = [*self.times.columns, *(column for role in roles + spare for column in self.columns[role])]
        for batch in self.table.batches(wanted):
            keep, values, seconds = self._readable(batch, roles)
            if "quality" in values:
                poor += int((keep & (is_poor := values["quality"][:, 0] < selection.min_qa)).sum())
                keep &= ~is_poor
            self._drop_impossible(keep, values, selection)
            values |= {role: numbers(batch[self.columns[role][0]], self.mark)[0][:, None] for role in spare}
            values = {role: array[keep] for role, array in values.items()}
            seconds = seconds[keep]
            usable, mistimed = usable + len(seconds), mistimed + _count_mistimed(values, seconds)
            pixels = read_pixels(self._container(values, seconds), selection)
            self.notes |= pixels.notes
            yield pixels
        if self._impossible.total() > usable:
            raise self._wrong_units(
                self._impossible.most_common(1)[0][0], f"most of its rows cannot be right: {self.bad_rows}"
            )
        self.bad_rows.refuse_if_most(usable + poor)
        if not usable and self.gaps.count:
            raise InputError(f"none of its good rows is complete: {self.gaps}")
        if 2 * mistimed > usable and not self.product.pixel_size:
            raise InputError(
                f"most times under {self.times.columns[-1].heading} are over {OVERPASS_HOURS} hours from TROPOMI's "
                "overpass near 13:30 local solar time, so they cannot be UTC; convert them to UTC, or write them "
                "without an offset under a heading that gives their zone, such as 'time (UTC-7)' or "
                "'time (America/Denver)'; for another instrument, give its pixel_size in a --product file"
            )

    def _require(self, product: Product) -> None:
        """Refuse a table without a value, a place in degrees, or a column that the user has named."""
        has_place = self.columns.keys() >= set(_CORNERS) or self.columns.keys() >= {"latitude", "longitude"}
        needed = dict.fromkeys(["value", *([] if has_place else ["latitude", "longitude"]), *product.named])
        if lacking := [role for role in needed if role not in self.columns and not role.startswith("time")]:
            usual = {"value": f"x{product.gas}" if product.gas == "ch4" else product.gas}
            names = [
                usual[role] if role in usual and "|" in product.value.path else str(getattr(product, role))
                for role in lacking
            ]
            raise InputError(
                f"it lacks a column for {listing(names)}, and has "
                f"{listing((column.heading for column in self.table.columns), 20)}; "
                "rename one, or name it in a --product file"
            )
        for role in _PLACES:
            for column in self.columns.get(role, []):
                check_degrees(column)

    def _roles_in_use(self, selection: Selection) -> list[str]:
        """Return the roles that the selection needs, so that a fault in any other column costs no row."""
        unused = {role for role, flags in _FILTERED_ON.items() if not any(getattr(selection.filters, f) for f in flags)}
        unused |= set() if selection.needs_wind else {"u", "v"}
        unused |= {"latitude", "longitude"} if self.columns.keys() >= set(_CORNERS) else set(_CORNERS)
        unused |= {"surface_pressure", "water"} if "dry_air" in self.columns else set()
        unused |= set() if "surface_pressure" in self.columns else {"water"}
        return [role for role in self.columns if role not in unused or role in self.product.named]

    def _readable(self, batch: Batch, roles: list[str]) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
        """Return a mask of the sound rows, each role's numbers as (row, column), and the UTC seconds."""
        keep, values = self.bad_rows.begin(batch), {}
        self.gaps.begin(batch, gaps=True)
        for role in roles:
            parsed = [numbers(batch[column], self.mark) for column in self.columns[role]]
            values[role] = np.column_stack([numbers for numbers, _ in parsed])
            for column, (_, unreadable) in zip(self.columns[role], parsed):
                self.bad_rows.drop(keep, unreadable, f"no number under {column.heading}")
        lat, lon = _places(values)
        self.bad_rows.drop_misplaced(keep, lat, lon)
        days, clock = self.times.days_and_seconds(batch)
        self.bad_rows.drop(keep, np.isnan(days), f"no possible date under {self.times.columns[0].heading}")
        if (keep & np.isnan(clock)).any():
            self.notes.add(USUAL_OVERPASS)
        if "quality" in values:
            worst, best = self.quality_range
            score = values["quality"] = np.round((values["quality"] - worst) / (best - worst), 6)
            outside = ((score < 0) | (score > 1))[:, 0]
            self.bad_rows.drop(keep, outside, f"{self._heading('quality')} outside {worst:g} to {best:g}")
        return keep, values, np.where(np.isnan(clock), usual_overpass(days, lon[:, 0], lat[:, 0]), days * DAY + clock)

    def _drop_impossible(self, keep: np.ndarray, values: dict[str, np.ndarray], selection: Selection) -> None:
        """Take out of `keep` the rows that lack an essential value, or hold one that cannot be."""
        pressure = next((role for role in ("dry_air", "surface_pressure", "altitude") if role in values), "")
        essential = {"value", "quality", *([pressure, "water"] if selection.needs_pressure else [])}
        for role, numbers_read in values.items():
            if role in essential:
                self.gaps.drop(keep, np.isnan(numbers_read[:, 0]), f"no {self._heading(role)}")
            if role == "value" or role in _LIMITS:
                working = self.value_units if role == "value" else _UNITS.get(role, "")
                low, high = self._limits(role, working)
                scale = self._factor(role, working)
                outside = (numbers_read[:, 0] * scale < low) | (numbers_read[:, 0] * scale > high)
                cause = (
                    f"{self._heading(role)} outside {low / scale:,g} to {high / scale:,g} {self.units.get(role, '')}"
                )
                self._impossible[role] += int((keep & outside).sum())
                self.bad_rows.drop(keep, outside, cause.strip())

    def _units(self, role: str) -> str:
        """Return the units that the product file or the table states, or else the conventional ones."""
        column = self.columns[role][0]
        if stated := getattr(self.product, role).units or column.units:
            return str(stated)
        if role == "value":
            return "ppb" if self.product.gas == "ch4" or column.heading.casefold().startswith("x") else "mol m-2"
        if role != "water":
            return _UNITS[role]
        if column.named("water_total_column"):  # Sentinel-5P's name. The products that have h2o_column differ.
            return "mol m-2"
        raise self._wrong_units(role, f"it gives no units for its {column.heading}")

    def _wrong_units(self, role: str, cause: str) -> InputError:
        name = self.columns[role][0].name
        return InputError(
            f"{cause}; state the true units of {name} in its heading, as '{name} (UNITS)', or in a --product file"
        )

    def _quality_range(self) -> tuple[float, float]:
        """Return the worst and the best quality. Scores in percent are refused unless their heading says so."""
        column = self.columns["quality"][0]
        if column.units in ("%", "percent"):
            return 0, 100
        scores = numbers(self.table.sample(column), self.mark)[0]
        if ((scores > 1.01) & (scores <= 100)).sum() > ((scores > 0) & (scores <= 1.01)).sum():
            raise InputError(
                f"its {column.heading} is mostly over 1; if it runs from 0 to 100, head it '{column.name} (%)', or "
                "give its quality_range in a --product file"
            )
        return 0, 1

    def _limits(self, role: str, working: str) -> Limits:
        return limits_of_gas(self.product.gas, working, self._heading(role)) if role == "value" else _LIMITS[role]

    def _factor(self, role: str, working: str) -> float:
        return factor(self.units[role], working, f"its {self._heading(role)}") if working else 1

    def _heading(self, role: str) -> str:
        return self.columns[role][0].heading

    def _no_rows(self) -> dict[str, np.ndarray]:
        return {role: np.empty((0, len(columns))) for role, columns in self.columns.items()}

    def _container(self, values: dict[str, np.ndarray], seconds: np.ndarray) -> XarrayContainer:
        variables: dict[str, tuple] = {"time": ("row", seconds, {"units": "seconds since 1970-01-01"})}
        for role, table in values.items():
            dims, data = (("row", "corner"), table) if role in _CORNERS else (("row",), table[:, 0])
            units = "" if role == "quality" else self.units.get(role, self.columns[role][0].units)
            variables[str(getattr(self.product, role))] = (dims, data, {"units": units or "1"})
        return XarrayContainer(xr.Dataset(variables))


def _find_times(table: Table, product: Product, mark: str) -> TimeColumns:
    """Return the first columns of times that are in UTC or in a known zone. Soundings are in UTC by convention."""
    every = time_columns(
        table, mark, product.time.path.split("|") if "time" in product.named else [], product.time.units
    )
    if usable := [times for times in every if times.has_zone or not times.zone]:
        return usable[0]
    raise InputError(
        f"its {every[0].columns[-1].heading} is in {every[0].zone}, and dpipe needs UTC, or an offset such as (UTC-7)"
    )


def _find(table: Table, product: Product, role: str) -> list[Column]:
    """Return a quantity's column, or its four for corners, which may be numbered from 0 or from 1."""
    field = getattr(product, role)
    if not isinstance(field, Field) or role.startswith("time"):
        return []
    names = field.path.split("|")
    if role not in _CORNERS:
        return [column] if (column := table.find(names)) else []
    for first in (0, 1):
        corners = [table.find(f"{name}_{number}" for name in names) for number in range(first, first + 4)]
        if all(corners):
            return [array for array in corners if array]
    return []


def _places(values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    lat, lon = (values[role] for role in (_CORNERS if values.keys() >= set(_CORNERS) else ("latitude", "longitude")))
    return lat, lon


def _count_mistimed(values: dict[str, np.ndarray], seconds: np.ndarray) -> int:
    lat, lon = (array[:, 0] for array in _places(values))
    from_overpass = ((seconds + lon * SECONDS_PER_DEGREE) / HOUR - NODE_HOUR + 12) % 24 - 12
    return int(((np.abs(from_overpass) > OVERPASS_HOURS) & (np.abs(lat) < 60)).sum())


class SoundingTables(OrbitReader):
    """The reader of soundings in CSV or Parquet. A day is known by its content, so only changed days are redone."""

    name, kind = "table", "a table"
    knows_usual_names = may_be_notes = stages = True

    def claims(self, file: File) -> bool:
        return is_table(file)

    def recognise(self, file: File, product: Product | None, gas: str | None, variable: str | None) -> Recognised:
        rows = [product] if product else [row for row in SOUNDINGS.values() if gas in (None, row.gas)]
        rows = [row.with_variable(variable) for row in rows]
        with opened_table(file, [name for row in rows for name in names_of(row)]) as table:
            product = next((row for row in rows if table.find(row.value.path.split("|"))), rows[0])
            return Recognised(product, SoundingRows(table, product).value_units)

    def check(self, file: File, selection: Selection) -> None:
        with _opened(file, selection) as rows:
            rows.check(selection)

    def survey(self, file: File, selection: Selection) -> Survey[Granule]:
        try:
            return _survey(file, selection)[0]
        except NoHeader:
            if file.is_named:
                raise
            return Survey()

    def stage(self, file: File, selection: Selection, days: Collection[int], scratch: Location) -> StagedSoundings:
        with _opened(file, selection) as rows:
            staged = RowsByDay.write(_packed(rows, selection), len(FIELDS) + 8, days, scratch)
        return StagedSoundings(staged, frozenset(rows.notes))

    def read(self, granule: Granule, selection: Selection, staged: StagedSoundings | None) -> Pixels:
        assert staged
        table = staged.by_day[day := parse_day(granule.orbit.rpartition(" ")[2])]
        (digests := Digests()).add(np.full(len(table), day), _in_use(table, selection))
        if not len(table) or digests.label(day) != granule.content:
            raise InputError("it has changed since it was surveyed; run `dpipe refresh`")
        # Sorted, so that no sum depends on the order of the rows, and with a row that is given twice taken once.
        table = table[np.unique(np.nan_to_num(_in_use(table, selection)), axis=0, return_index=True)[1]]
        fields = dict(zip(FIELDS, np.ascontiguousarray(table.T)))
        pixels = Pixels(table[:, -8:-4].copy(), table[:, -4:].copy(), fields, staged.notes)
        return noting_resampled(pixels, selection.product)

    def describe(self, file: File, selection: Selection) -> list[str]:
        survey, rows = _survey(file, selection)
        columns = [*rows.times.columns, *(columns[0] for columns in rows.columns.values())]
        good = sum(granule.pixels for granule in survey.parts)
        seconds = [(granule.start, granule.end) for granule in survey.parts]
        return [
            f"Table of soundings: {rows.columns['value'][0].heading} in {rows.units['value']}.",
            f"{plural(rows.bad_rows.rows, 'row')}, of which {good:,} are good (quality of {selection.min_qa:g} or more)"
            + (f", on {plural(len(seconds), 'day')}, {span(seconds)}." if good else "."),
            f"Recognised columns: {listing((column.heading for column in columns), 20)}.",
            *([f"Bad rows: {survey.bad_rows}."] if survey.bad_rows else []),
            *survey.notes,
            *sorted(rows.notes),
        ]


@contextmanager
def _opened(file: File, selection: Selection) -> Iterator[SoundingRows]:
    with opened_table(file, names_of(selection.product)) as table:
        yield SoundingRows(table, selection.product)


def _survey(file: File, selection: Selection) -> tuple[Survey[Granule], SoundingRows]:
    """Read the whole table once, for each day's first and last time and a digest of its pixels."""
    digests = Digests()
    spans = dict[int, tuple[float, float]]()
    with _opened(file, selection) as rows:
        for days, table in _packed(rows, selection):
            digests.add(days, _in_use(table, selection))
            seconds = pd.Series(table[:, 0]).groupby(days).agg(["min", "max"])
            for day, first, last in seconds.itertuples():
                before = spans.get(day, (first, last))
                spans[day] = (min(first, before[0]), max(last, before[1]))
    granules = (
        Granule(file, f"table {iso(day)}", "", *spans[day], digests.label(day), digests[day][0])
        for day in sorted(spans)
    )
    notes = [SOUNDING_GAPS.format(file.location, rows.gaps)] if rows.gaps.count else []
    return Survey(tuple(granules), str(rows.bad_rows), tuple(notes)), rows


def _in_use(rows: np.ndarray, selection: Selection) -> np.ndarray:
    """Staged rows without a wind that only checks another, and so is no part of what a day is made from."""
    is_spare = np.isin(np.arange(rows.shape[1]), [] if selection.needs_wind else [FIELDS.index(c) for c in "uv"])
    return np.where(is_spare, np.nan, rows)


def _packed(rows: SoundingRows, selection: Selection) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each batch's good pixels: their local solar days, and their numbers as rows."""
    for pixels in filter(len, rows.pixels(selection)):
        fields = [pixels.fields.get(name, np.full(len(pixels), np.nan)) for name in FIELDS]
        yield local_solar_day(fields[0], pixels.centre_lon), np.column_stack([*fields, pixels.lon, pixels.lat])
