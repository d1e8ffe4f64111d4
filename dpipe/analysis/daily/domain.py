"""What every task of one analysis knows. It is small, since each task carries it."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from dpipe.analysis.cells.record import Record
from dpipe.analysis.daily.windows import Windows
from dpipe.analysis.options import Options
from dpipe.analysis.periods import Periods
from dpipe.grid import Grid


@dataclass(frozen=True)
class Domain:
    grid: Grid
    unbroken: tuple[range, ...]  # the record's runs of consecutive dates
    gas: str
    options: Options

    @classmethod
    def of(cls, record: Record, options: Options) -> "Domain":
        runs = np.split(record.days, np.flatnonzero(np.diff(record.days) > 1) + 1)
        return cls(record.grid, tuple(range(run[0], run[-1] + 1) for run in runs), record.gas, options)

    @cached_property
    def dates(self) -> np.ndarray:
        """Of each day of the record, counted from 1970."""
        return np.concatenate([np.arange(run.start, run.stop) for run in self.unbroken])

    @cached_property
    def periods(self) -> Periods:
        return Periods.of(self.dates, self.options.period)

    @cached_property
    def windows(self) -> Windows:
        return Windows.of(self.grid)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}
