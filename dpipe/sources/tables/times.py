"""When each row of a table was measured: which columns say so, and how text writes dates and times."""

import re
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpipe.dates import DAY, HOUR, parse_day
from dpipe.errors import InputError
from dpipe.sources.tables.table import Column, Piece, Table, numbers
from dpipe.sources.units import factor, to_seconds

FIRST_YEAR = 1979  # an earlier date is a blank that some tool has filled in
ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}  # places of year, month and day
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?\s*(?P<half>[ap]m)?"
    r"\s*(?:z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
)
_DATE = r"(?P<a>\d{1,4})[-/. ]+(?P<b>\d\d?)[-/., ]+(?P<c>\d{1,4})"
_WRITTEN = rf"^{_DATE}(?:(?:t|[ _,]+){_CLOCK}|\s*(?:z|utc))?$"
INSTANT_NAMES = (
    *("time_utc", "datetime_utc", "utc_time", "utc", "datetime", "timestamp", "valid_time", "valid", "time"),
    *("datetime_start", "date_utc", "date", "delta_time", "observation_time", "obs_time", "unix_time", "epoch"),
)
PART_NAMES = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mo", "mon"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min"),
    "second": ("second", "sec", "ss"),
}
TIME_NAMES = (*INSTANT_NAMES, *(name for names in PART_NAMES.values() for name in names))
# What a bare number counts, told by its size: (least, greatest, units). No two overlap for dates since 2001.
_EPOCHS = (
    (36_526, 55_000, "days since 1899-12-30"),  # spreadsheets
    (2.4e8, 9.4e8, "seconds since 2010-01-01"),  # Sentinel-5P and HARP
    *((9.5e8 * 1e3**n, 4e9 * 1e3**n, f"{step} since 1970-01-01") for n, step in enumerate(("s", "ms", "us", "ns"))),
)
Read = Callable[[Piece], tuple[np.ndarray, np.ndarray]]  # the day, and the seconds after its midnight or NaN


@dataclass(frozen=True)
class WrittenDates:
    """Dates written as text. Which of their three numbers is the year, the month and the day may still be open."""

    parts: np.ndarray  # (3, row), NaN where the text is no date
    clock: np.ndarray  # seconds after midnight UTC, NaN where the text gives none

    @classmethod
    def of(cls, cells: pa.Array) -> "WrittenDates":
        coded = cells.dictionary_encode()  # a scanline's soundings share one time
        found = pc.extract_regex(_with_numbers(coded.dictionary), _WRITTEN)
        parts = np.array([_field(found, name) for name in "abc"])
        clock = _seconds(found)
        parts[:, np.isnan(clock) & np.isfinite(_field(found, "hour"))] = np.nan
        rows = coded.indices.to_numpy()
        return cls(parts[:, rows], clock[rows])

    @property
    def is_open(self) -> bool:
        """Whether the dates could be read in more than one order."""
        return bool((self.parts[0] < 100).sum() > (self.parts[0] >= 100).sum())

    def days(self, order: str) -> np.ndarray:
        """Since 1970, and NaN for a date that cannot be. A year of four digits at the front settles its own order."""
        year, month, day = np.where(self.parts[0] >= 100, self.parts, self.parts[list(ORDERS[order])])
        if order == "year first" and not self.is_open:
            year = np.where(year < 100, np.nan, year)
        return days_from(np.where(year < 100, year + 2000, year), month, day)


def days_from(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Days since 1970, or NaN for a date that does not exist, is before FIRST_YEAR, or is yet to come."""
    valid = (year >= FIRST_YEAR) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    first, following = ((months + step).astype("datetime64[D]").astype(np.int64) for step in (0, 1))
    days = first + day - 1
    return np.where(valid & (days < following) & (days <= time.time() / DAY + 2), days, np.nan)


def clock_seconds(cells: pa.Array) -> np.ndarray:
    """Times of day such as 19:33, 7:33:40 PM or 0753."""
    cells = pc.replace_substring_regex(_lowered(cells), r"^(\d)(\d\d|\d{4})$", r"0\1\2")
    return _seconds(pc.extract_regex(cells, f"^{_CLOCK}$"))


def _lowered(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_lower(pc.utf8_normalize(cells, "NFKC"))
    cells = pc.replace_substring_regex(cells, r"^b?'|'$", "")  # Python's way of printing bytes
    return pc.replace_substring_regex(cells, r"(:\d\d),(\d)", r"\1.\2")


def _with_numbers(cells: pa.Array) -> pa.Array:
    """A month's name, or a date without marks, becomes year-month-day."""
    cells = pc.replace_substring_regex(_lowered(cells), r"^(\d{4})(\d\d)(\d\d)[t_ ]?(\d|$)", r"\1-\2-\3 \4")
    cells = pc.utf8_trim_whitespace(cells)
    if not pc.any(pc.match_substring_regex(cells, "|".join(_MONTHS))).as_py():
        return cells
    cells = pc.replace_substring_regex(cells, r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +", "")
    for number, month in enumerate(_MONTHS, 1):
        name = rf"{month}[a-z]*\.?"
        day = r"(\d\d?)(?:st|nd|rd|th)?"
        gap = r"[-/., ]*"
        for pattern, spelt in (
            (rf"^(\d{{4}}){gap}{name}{gap}{day}", rf"\1-{number}-\2"),
            (rf"^(?:{day}{gap}{name}{gap}|{name}{gap}{day}[-/., ]+)(\d{{4}})", rf"\3-{number}-\1\2"),
            (rf"^{day}{gap}{name}{gap}(\d\d)\b", rf"20\2-{number}-\1"),
        ):
            cells = pc.replace_substring_regex(cells, pattern, spelt)
    return cells


def _seconds(found: pa.StructArray) -> np.ndarray:
    """Seconds after midnight UTC, from the groups that _CLOCK has matched. NaN for a time that cannot be."""
    hour = _field(found, "hour")
    minute, second, zone_hour, zone_minute = (
        np.nan_to_num(_field(found, name)) for name in ("minute", "second", "zone_hour", "zone_minute")
    )
    am, pm, west = (_is(found, name, text) for name, text in (("half", "am"), ("half", "pm"), ("sign", "-")))
    valid = (hour <= np.where(am | pm, 12, 24)) & (minute < 60) & (second < 61) & (zone_hour <= 14)
    hour = np.where(am | pm, hour % 12 + 12 * pm, hour)
    zone = np.where(west, -1, 1) * (zone_hour * HOUR + zone_minute * 60)
    return np.where(valid, hour * HOUR + minute * 60 + second - zone, np.nan)


def _field(found: pa.StructArray, name: str) -> np.ndarray:
    text = pc.struct_field(found, name)
    return pc.if_else(pc.equal(text, ""), None, text).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _is(found: pa.StructArray, name: str, text: str) -> np.ndarray:
    return pc.equal(pc.struct_field(found, name), text).fill_null(False).to_numpy(zero_copy_only=False)


def zone_seconds(units: str) -> float | None:
    """What a heading such as 'time (UTC-7)' puts its clocks ahead of UTC. None if it names some other zone."""
    if stated := re.search(r"(?:utc|gmt)\s*([-+−])\s*(\d\d?):?(\d\d)?", units, re.I):
        return (1 if stated[1] == "+" else -1) * (int(stated[2]) * HOUR + int(stated[3] or 0) * 60)
    return None if re.search(r"(?i:\blocal)|\b(?!GMT\b)[A-Z]{1,3}T\b|[A-Z][a-z]+/[A-Z][a-z]", units) else 0


@dataclass(frozen=True)
class TimeColumns:
    """The columns that give each row's time, and how to read them."""

    columns: tuple[Column, ...]
    read: Read
    has_clock: bool

    def of(self, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        """Each row's day since 1970 (NaN if it has none), and its seconds after that midnight (NaN for a bare date)."""
        days, clock = self.read(piece)
        days = np.where((days >= parse_day(str(FIRST_YEAR))) & (days <= time.time() / DAY + 2), days, np.nan)
        return days, clock if self.has_clock else np.full(len(days), np.nan)


def find_times(table: Table, mark: str, named: Sequence[str] = (), units: str | None = None) -> TimeColumns:
    """From one column of instants, from a date and a time of day, or from a column for each part of a date."""
    found = [column for name in named or INSTANT_NAMES if (column := table.find([name]))]
    dated = [times for form in dict.fromkeys(found) if (times := _from_column(table, form, mark, units or form.units))]
    if timed := next((times for times in dated if times.has_clock), None):
        return timed
    if dates := dated[0] if dated else None if named else _from_parts(table, mark):
        return _with_clock(table, dates, mark)
    if found:
        first = next(iter(table.sample(found[0]).to_pylist()), "")
        raise InputError(
            f"its {found[0].heading} cannot be read as dates, starting with '{str(first)[:40]}'; "
            "write them as 2019-05-01T19:30:00Z"
        )
    raise InputError(f"it lacks a column of times, such as {named[0] if named else 'time, time_utc or date'}")


def _from_column(table: Table, column: Column, mark: str, units: str) -> TimeColumns | None:
    """How to read a column of timestamps, numbers since an epoch, or written dates. None if it is none of them."""
    sample = table.sample(column)
    zone = zone_seconds(units) if "since" not in units else 0

    def counted(units: str) -> Read:
        return lambda piece: np.divmod(to_seconds(numbers(piece[column], mark)[0], units, column.heading), DAY)

    def written(order: str) -> Read:
        return lambda piece: ((dates := WrittenDates.of(_text(piece[column]))).days(order), dates.clock - (zone or 0))

    if pa.types.is_timestamp(sample.type):
        step = sample.type.unit
        read: Read = lambda piece: counted(f"{step} since 1970-01-01")(  # noqa: E731
            Piece(piece.lines, {column.place: piece[column].cast(pa.int64())}, piece.broken)
        )
    elif "since" in units:
        read = counted(units)
    elif _mostly(np.isfinite((dates := WrittenDates.of(_text(sample))).parts[0])) and (
        dates.is_open or _mostly(np.isfinite(dates.days("year first")))
    ):
        read = written(_order(table, column) if dates.is_open else "year first")
    else:
        values = numbers(sample, mark)[0]
        epochs = [units for least, most, units in _EPOCHS if _mostly((values > least) & (values < most))]
        if not epochs:
            return None
        read = counted(epochs[0])
    if zone is None:
        raise InputError(f"its {column.heading} is in {units}, and dpipe needs UTC, or an offset such as (UTC-7)")
    clock = read(Piece(np.arange(len(sample)), {column.place: sample}, np.empty(0)))[1]
    return TimeColumns((column,), read, not len(sample) or bool((np.nan_to_num(clock + zone) != 0).any()))


def _from_parts(table: Table, mark: str) -> TimeColumns | None:
    """How to read dates from separate columns of year, month and day, if the table has those."""
    year, month, day = (table.find(PART_NAMES[part]) for part in ("year", "month", "day"))
    if not (year and month and day):
        return None

    def read(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        days = days_from(*(numbers(piece[column], mark)[0] for column in (year, month, day)))
        return days, np.zeros(len(days))

    return TimeColumns((year, month, day), read, False)


def _with_clock(table: Table, dates: TimeColumns, mark: str) -> TimeColumns:
    """Bare dates, with the time of day from other columns if there are any."""
    others = [each for name in INSTANT_NAMES if (each := table.find([name])) and each not in dates.columns]
    clocks = [other for other in others if _mostly(np.isfinite(clock_seconds(_text(table.sample(other)))))]
    steps = {"hour": HOUR, "minute": 60, "second": 1}
    counts = {each: step for part, step in steps.items() if (each := table.find(PART_NAMES[part]))}
    if (offset := table.find(["delta_time"])) in others and offset:
        counts = {offset: factor(offset.units.partition(" since ")[0] or "ms", "s", offset.heading)}  # type: ignore[dict-item]
        clocks = []
    elif not clocks and HOUR not in counts.values():
        return dates
    columns = tuple(clocks[:1] or counts)
    if (zone := zone_seconds(columns[0].units)) is None:
        raise InputError(f"its {columns[0].heading} is in {columns[0].units}, and dpipe needs UTC")

    def read(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        if clocks:
            clock = clock_seconds(_text(piece[clocks[0]]))
        else:
            clock = np.sum([numbers(piece[part], mark)[0] * step for part, step in counts.items()], axis=0)
        return np.where(np.abs(clock) <= 2 * DAY, dates.read(piece)[0], np.nan), clock - zone

    return TimeColumns(dates.columns + columns, read, True)


def _order(table: Table, column: Column) -> str:
    """The one order in which the whole column's dates can be. One odd row does not settle it."""
    if stated := re.search(r"(d)d?\W?m|(m)m?\W?d", column.units.casefold()):
        return "year first" if column.units[0] in "yY" else "day first" if stated[1] else "month first"
    only: Counter[tuple[str, str]] = Counter()  # rows that can be in the first order, and not in the second
    differ: Counter[tuple[str, str]] = Counter()
    example = ""
    for piece in table.pieces([column]):
        dates = WrittenDates.of(cells := _text(piece[column]))
        days = {order: dates.days(order) for order in ORDERS}
        for one, other in permutations(ORDERS, 2):
            only[one, other] += int((np.isfinite(days[one]) & np.isnan(days[other])).sum())
            differ[one, other] += len(rows := np.flatnonzero(np.abs(days[one] - days[other]) > 0))
            if len(rows) and not example:
                example = f", as '{cells[int(rows[0])]}' on {table.row_word} {piece.lines[rows[0]]} does"

    def beats(one: str, other: str) -> bool:
        enough = only[one, other] > 100 * only[other, one] and only[one, other] >= min(2, differ[one, other] / 20)
        return enough or not (differ[one, other] or only[other, one])

    for order in ORDERS:
        if all(beats(order, other) for other in ORDERS if other != order):
            return order
    raise InputError(
        f"the dates in its {column.heading} are ambiguous: they can be read with the day or the month first{example}; "
        f"write them as 2019-05-01, or head the column '{column.heading} (dd/mm/yyyy)' or '(mm/dd/yyyy)'"
    )


def _text(cells: pa.Array) -> pa.Array:
    return pc.cast(cells, pa.string()).fill_null("")


def _mostly(passes: np.ndarray) -> bool:
    return bool(2 * passes.sum() >= len(passes))
