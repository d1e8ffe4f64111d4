"""Calendar periods, each cut into the time blocks that the jackknife leaves out in turn."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

BLOCKS = 24
EMPTY_YEAR = 365  # days without data, which are idle however long the record is
PERIODS = ("all", "year", "season", "month", "week")
SEASONS = ("DJF", "MAM", "JJA", "SON")


@dataclass(frozen=True)
class Periods:
    """The periods that a record's days fall in. Days count from 1970."""

    labels: list[str]
    starts: np.ndarray  # each period's first day
    ends: np.ndarray  # the day after its last
    calendar: np.ndarray  # the days from the record's first to its last, but for the idle ones
    lengths: np.ndarray  # each period's share of those, and at least one
    block: np.ndarray  # for each day of the record: period × BLOCKS + block

    @classmethod
    def of(cls, days: np.ndarray, period: str, idle: Sequence[range] = ()) -> "Periods":
        """The periods of some ascending days. December belongs to the next year's DJF. `idle` days fill no block."""
        if period == "all":
            starts, ends = days[:1], days[-1:] + 1
        elif period == "week":
            starts = np.unique(days - (days + 3) % 7)  # Mondays
            ends = starts + 7
        else:
            length, shift = {"year": (12, 0), "season": (3, 1), "month": (1, 0)}[period]
            first_months = np.unique((months(days) + shift) // length) * length - shift
            starts, ends = (_first_day(first_months + step) for step in (0, length))
        calendar = np.setdiff1d(np.arange(days[0], days[-1] + 1), [day for stretch in idle for day in stretch])
        first, end, place = (np.searchsorted(calendar, dates) for dates in (starts, ends, days))
        lengths, number = np.maximum(end - first, 1), np.searchsorted(ends, days, side="right")
        block = np.minimum((place - first[number]) * BLOCKS // lengths[number], BLOCKS - 1)
        return cls(labels_of(starts, period), starts, ends, calendar, lengths, number * BLOCKS + block)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def number(self) -> np.ndarray:
        """Each day's period."""
        return self.block // BLOCKS

    def days(self, period: int) -> range:
        """A period's places among the record's days."""
        return range(*np.searchsorted(self.block, (period * BLOCKS, (period + 1) * BLOCKS)).tolist())

    def of_days(self, days: range) -> range:
        """The periods that some consecutive days of the record touch."""
        return range(self.block[days[0]] // BLOCKS, self.block[days[-1]] // BLOCKS + 1)

    def dates(self, period: int) -> np.ndarray:
        """A period's days within the record, whether they were observed or not, but for the idle ones."""
        return self.calendar[slice(*np.searchsorted(self.calendar, (self.starts[period], self.ends[period])))]

    def seasons(self, period: int) -> np.ndarray:
        """How many of those lie in each season."""
        return np.bincount(seasons(self.dates(period)), minlength=len(SEASONS))


def idle_stretches(days: np.ndarray, observed: np.ndarray, used: np.ndarray) -> tuple[range, ...]:
    """The runs of dates with nothing of use that last a year, or half of the record, and would leave blocks empty.

    `observed` and `used` tell which of the `days` were. A stray that was only observed does not break a run.
    """
    if not used.any():
        return ()
    is_near = np.isin(days[observed], days[used, None] + np.arange(-30, 31))
    ends = np.concatenate([days[:1] - 1, days[observed][is_near], days[-1:] + 1]).tolist()
    gaps = (range(last + 1, first) for last, first in itertools.pairwise(ends))
    return tuple(gap for gap in gaps if len(gap) >= min(EMPTY_YEAR, max(np.ptp(days) / 2, BLOCKS)))


def seasons(days: np.ndarray) -> np.ndarray:
    """Each day's place in SEASONS."""
    return (months(days) + 1) % 12 // 3


def months(days: np.ndarray) -> np.ndarray:
    """Months since January 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _first_day(month: np.ndarray) -> np.ndarray:
    return month.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def labels_of(starts: np.ndarray, period: str) -> list[str]:
    """Such as all, 2021, 2021-DJF, 2021-03 or ISO's 2021-W09, from the periods' first days."""
    if period == "week":
        return [f"{day:%G-W%V}" for day in starts.astype("datetime64[D]").tolist()]
    form = {"all": "all", "year": "{year}", "season": "{year}-{season}", "month": "{year}-{month:02}"}[period]
    counted = (months(starts) + (period == "season")).tolist()
    return [form.format(year=1970 + n // 12, season=SEASONS[n % 12 // 3], month=n % 12 + 1) for n in counted]
