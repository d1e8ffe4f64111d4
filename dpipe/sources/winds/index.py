"""Which wind files hold which variables at which times. A cube keeps this, so that a file is surveyed once."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpipe.dates import DAY, iso
from dpipe.errors import InputError, listing
from dpipe.sources.files.opening import opened
from dpipe.sources.files.search import File
from dpipe.sources.winds.layout import Era5

# What each wind height needs. The default is the first that the files hold.
HEIGHTS = {"layer": ("u", "v"), "100m": ("u100", "v100"), "10m": ("u10", "v10"), "pbl": ("u", "v", "blh")}
DRY_PRESSURE = ("sp", "tcwv")
PROFILE_AIDS = ("z", "t", "sp", "ground")  # these place the levels above the ground, where the files have them


@dataclass(frozen=True)
class Holding:
    """One dataset in a file."""

    part: int
    variables: tuple[str, ...]
    runs: tuple[tuple[int, int, int], ...]  # first time, last time and step, in seconds
    provisional_from: float | None

    @classmethod
    def of(cls, part: int, era5: Era5) -> "Holding":
        era5.check()
        times = np.unique(era5.seconds[np.isfinite(era5.seconds)]).astype(np.int64)
        step = int(np.diff(times).min()) if len(times) > 1 else 1
        runs = np.split(times, np.flatnonzero(np.diff(times) != step) + 1)
        provisional = era5.provisional_from if np.isfinite(era5.provisional_from) else None
        return cls(
            part, tuple(era5.variables), tuple((int(r[0]), int(r[-1]), step) for r in runs if len(r)), provisional
        )

    def times(self, start: float, end: float) -> list[int]:
        return [
            time
            for first, last, step in self.runs
            if first <= end and last >= start
            for time in range(
                first + step * max(int(np.ceil((start - first) / step)), 0), int(min(last, end)) + 1, step
            )
        ]

    def is_provisional(self, time: float) -> bool:
        return self.provisional_from is not None and time >= self.provisional_from


def survey(file: File) -> tuple[Holding, ...]:
    """What a file holds. One with nothing that dpipe uses holds nothing, and is no fault."""
    with opened(file) as parts:
        datasets = [(number, era5) for number, part in enumerate(parts) if (era5 := Era5(part)).variables]
        return tuple(holding for number, era5 in datasets if (holding := Holding.of(number, era5)).runs)


@dataclass(frozen=True)
class WindIndex:
    entries: tuple[tuple[File, Holding], ...] = ()

    @classmethod
    def of(cls, surveys: Iterable[tuple[File, tuple[Holding, ...]]]) -> "WindIndex":
        return cls(tuple((file, holding) for file, holdings in surveys for holding in holdings))

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(name for _, holding in self.entries for name in holding.variables)

    @cached_property
    def _ends(self) -> np.ndarray:
        """Each entry's first and last time. The ground's height is the same at every time."""
        ends = [
            (-np.inf, np.inf) if h.variables == ("ground",) else (h.runs[0][0], h.runs[-1][1]) for _, h in self.entries
        ]
        return np.array(ends, float).reshape(-1, 2)

    def narrowed(self, names: Collection[str], start: float = -np.inf, end: float = np.inf) -> "WindIndex":
        near = np.flatnonzero((self._ends[:, 0] <= end) & (self._ends[:, 1] >= start))
        entries = [self.entries[n] for n in near if not set(names).isdisjoint(self.entries[n][1].variables)]
        grounds = [entry for entry in self.entries if "ground" in entry[1].variables] if "ground" in names else []
        if not any("ground" in holding.variables for _, holding in entries):
            entries += grounds[:1]
        return WindIndex(tuple(entries))

    def times(self, names: Collection[str], start: float, end: float) -> np.ndarray:
        """The times at which all the named variables are held."""
        held = [{t for _, h in self.entries if name in h.variables for t in h.times(start, end)} for name in names]
        return np.array(sorted(set.intersection(*held)), np.int64)

    def span(self, names: Collection[str]) -> tuple[float, float]:
        """From when to when all the named variables are held, gaps aside."""
        ends = [self.narrowed([name])._ends for name in names]
        return max(each.min(initial=np.inf) for each in ends), min(each.max(initial=-np.inf) for each in ends)

    def describe(self, names: Collection[str]) -> str:
        first, last = self.span(names)
        return (
            f"the winds run from {iso(int(first // DAY))} to {iso(int(last // DAY))}"
            if first <= last
            else "there are no winds"
        )

    def default_height(self) -> str:
        for height in ("layer", "100m", "10m"):
            if self.variables >= set(HEIGHTS[height]):
                return height
        raise InputError(
            f"The wind files hold {listing(sorted(self.variables)) or 'no wind'}, and dpipe needs u and v on pressure "
            "levels, u100 and v100, or u10 and v10."
        )

    def require(self, names: Collection[str], purpose: str) -> None:
        if missing := [name for name in names if name not in self.variables]:
            held = listing(sorted(self.variables), 12) or "no wind"
            raise InputError(f"{purpose} needs {listing(missing)} from ERA5, and the wind files hold {held}.")
