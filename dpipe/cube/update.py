"""Bringing a cube in line with its inputs, a batch of days at a time, so that memory is flat and progress is kept."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from dask.delayed import Delayed

from dpipe import engine
from dpipe.cube.days import finish_days, outcome_of
from dpipe.cube.gridding import Reading, grid_orbit, reading_of
from dpipe.cube.inputs import Sources, in_lanes
from dpipe.cube.ledger import WAITING, WHOLE, Day, Ledger, Orbit, Visit
from dpipe.cube.lock import Lock
from dpipe.cube.schema import SHARD
from dpipe.cube.settings import Settings
from dpipe.cube.store import Store
from dpipe.cube.writing import write_days
from dpipe.dates import DAY, DateRange, iso, parse_day
from dpipe.errors import InputError
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.winds.index import WindIndex

BATCH_ORBITS = 400  # at least, and more on a large cluster
DAYS_PER_TASK = 8


@dataclass
class IngestReport:
    """What an ingest or a refresh did. After a dry run, `files` and `bytes` are what it would read."""

    files: int = 0
    bytes: int = 0
    pixels: int = 0  # in the days written
    cells: int = 0
    days: list[str] = field(default_factory=list)  # written
    waiting: dict[str, str] = field(default_factory=dict)  # date: why
    skipped: dict[str, str] = field(default_factory=dict)  # file: why
    notes: list[str] = field(default_factory=list)


class Update:
    def __init__(
        self, settings: Settings, ledger: Ledger, granules: list[Granule], sources: Sources, winds: WindIndex,
        days: DateRange, report: IngestReport,
    ) -> None:  # fmt: skip
        self.settings, self.ledger, self.sources, self.winds, self.days, self.report = (
            settings,
            ledger,
            sources,
            winds,
            days,
            report,
        )
        self.listed: dict[str, list[Granule]] = defaultdict(list)
        for granule in granules:
            if granule.days(settings.box).overlaps(days):
                self.listed[granule.orbit].append(granule)
        self.visitors: dict[int, set[str]] = defaultdict(set)  # the orbits that saw the grid on each day
        for key, orbit in ledger.orbits.items():
            for day in orbit.visits:
                self.visitors[day].add(key)
        self.gridded: dict[str, Delayed | None] = {}  # orbits read in this run; None for one that could not be
        self.seen_days: set[int] = set()  # days in range on which the listed orbits have good pixels

    def unread(self) -> list[str]:
        """The listed orbits whose best files are not the ones that the ledger knows."""
        return [
            key
            for key in self.listed
            if key not in self.ledger.orbits or self._best(key) != self.ledger.orbits[key].labels
        ]

    def best_files(self, keys: list[str]) -> list[Granule]:
        return [each for key in keys for each in self._granules(key) if each.file.label in self._best(key)]

    def rehearse(self) -> None:
        """Read every new file and keep nothing, so that a bad one is found before anything is written."""
        readings = engine.compute(
            "Checking orbits", [engine.task(reading_of, each) for each in self._reads(self.unread())]
        )
        self.report.skipped |= {name: cause for reading in readings for name, cause in reading.skipped.items()}
        self._stop_if_skipped()

    def run(self, lock: Lock, *, strict: bool = False, mend: bool = False) -> None:
        """With `mend`, also take up the days that are not whole and that no listed orbit touches."""
        unread = set(self.unread())
        reach = {key: self._reach(key) for key in self.listed}
        unfinished = {parse_day(date) for date, day in self.ledger.days.items() if mend and day.state != WHOLE}
        for batch in self._batches(reach, unfinished):
            keys = [key for key, days in reach.items() if not days.isdisjoint(batch)]
            self._read([key for key in keys if key in unread])
            unread -= set(keys)
            self.seen_days |= {day for day in batch if not self.visitors[day].isdisjoint(self.listed)}
            stale = [day for day in batch if self._is_stale(day)]
            self._read(sorted({key for day in stale for key in self.visitors[day]} - self.gridded.keys()))
            entries, data = self._finish([day for day in stale if self._loses_nothing(day)])
            if strict:
                self._stop_if_skipped()
            if entries:
                write_days(entries, data, self.settings, self.ledger, lock)
                self.report.days += [iso(day) for day in entries]
                self.report.pixels += sum(entry.pixels for entry in entries.values())
                self.report.cells += sum(entry.cells.get("weight", 0) for entry in entries.values())
            later = {
                key
                for key, task in self.gridded.items()
                if task is None or max(self.ledger.orbits[key].visits, default=0) > batch[-1]
            }
            self.gridded = {key: self.gridded[key] for key in later}

    def _stop_if_skipped(self) -> None:
        for name, cause in self.report.skipped.items():
            raise InputError(f"Stopped by --strict at {name}: {cause}.")

    def _batches(self, reach: dict[str, set[int]], unfinished: set[int]) -> Iterator[list[int]]:
        """Runs of days that end where the cube's stored objects do."""
        load: dict[int, float] = dict.fromkeys((day for day in unfinished if day in self.days), 1.0)
        for days in reach.values():
            for day in days:
                load[day] = load.get(day, 0) + 1 / len(days)
        enough = max(BATCH_ORBITS, 16 * engine.threads())
        pending = sorted(load)
        while pending:
            store = Store.find(self.ledger.cube)
            origin = min(store.days.first, pending[0]) if store else pending[0]
            batch: list[int] = []
            while pending and sum(load[day] for day in batch) < enough:
                slab = (pending[0] - origin) // SHARD[0]
                batch += [day for day in pending if (day - origin) // SHARD[0] == slab]
                pending = [day for day in pending if day > batch[-1]]
            yield batch

    def _reach(self, key: str) -> set[int]:
        """The days in range that an orbit could touch, or did in an earlier version."""
        spans = [granule.days(self.settings.box) for granule in self.listed[key]]
        days = {day for span in spans for day in range(span.first, span.last + 1)}
        return {day for day in days | set(self.ledger.orbits.get(key, Orbit((), {})).visits) if day in self.days}

    def _granules(self, key: str) -> list[Granule]:
        """The listed files of an orbit, and those used before that the list does not hold."""
        listed = self.listed.get(key, [])
        earlier = self.ledger.orbits[key].granules if key in self.ledger.orbits else ()
        names = {granule.file.name for granule in listed}
        return listed + [replace(g, file=self.sources.reach(g.file)) for g in earlier if g.file.name not in names]

    def _best(self, key: str) -> list[str]:
        granules = self._granules(key)
        best = max(granule.rank for granule in granules)
        return sorted(granule.file.label for granule in granules if granule.rank == best)

    def _reads(self, keys: list[str]) -> list[Delayed]:
        jobs = [{"granules": self._granules(key), "settings": self.settings} for key in keys]
        return in_lanes(grid_orbit, jobs, self.sources.connections)

    def _read(self, keys: list[str]) -> None:
        gridded = engine.persist("Reading orbits", self._reads(keys))
        readings: list[Reading] = engine.compute("", [engine.task(reading_of, each) for each in gridded])
        for key, task, reading in zip(keys, gridded, readings):
            self.report.skipped |= reading.skipped
            self.report.notes += reading.notes
            before, now = self.ledger.orbits.get(key), reading.orbit
            if now is None or (before and _has_lost(before, now)):
                self.gridded[key] = None
                continue
            self.report.files += len(now.granules)
            self.report.bytes += sum(granule.file.size for granule in now.granules)
            for day in before.visits if before else ():
                self.visitors[day].discard(key)
            for day in now.visits:
                self.visitors[day].add(key)
            self.ledger.orbits[key], self.gridded[key] = now, task

    def _expected(self, day: int, keys: set[str]) -> Day:
        """The entry that a day made from these orbits would have, but for its counts of cells."""
        orbits = {key: self.ledger.orbits[key] for key in sorted(keys)}
        visits: list[Visit] = [orbit.visits[day] for orbit in orbits.values()]
        recipe, winds = self.settings.recipe, []
        if recipe and visits:
            winds = recipe.inputs(self.winds, min(each.first for each in visits), max(each.last for each in visits))
        return Day(
            WHOLE, {key: orbit.labels for key, orbit in orbits.items()}, winds, sum(each.pixels for each in visits)
        )

    def _is_stale(self, day: int) -> bool:
        """Whether a day should be made now. One that has no winds at all is set waiting, with no orbit read again."""
        held = self.ledger.days.get(iso(day))
        if held is None and not self.visitors[day]:
            return False
        expected = self._expected(day, self.visitors[day])
        if held and held.state == WHOLE and held.orbits == expected.orbits and set(expected.winds) <= set(held.winds):
            return False
        if (recipe := self.settings.recipe) and expected.orbits and not expected.winds:
            self._wait(day, f"no winds near its overpass; {self.winds.describe(recipe.required)}")
            return False
        return True

    def _loses_nothing(self, day: int) -> bool:
        """A whole day stays as it is rather than lose an orbit whose file has gone."""
        held, lost = (
            self.ledger.days.get(iso(day)),
            {key for key in self.visitors[day] if self.gridded.get(key) is None},
        )
        if held and lost and ((held.state == WHOLE and lost & held.orbits.keys()) or lost == self.visitors[day]):
            self._wait(day, "files that it was made from can no longer be read; give them again")
            return False
        return True

    def _wait(self, day: int, why: str) -> None:
        held = self.ledger.days.get(iso(day))
        if held and held.state == WHOLE:
            self.report.waiting[iso(day)] = f"kept as it was, since {why}"
        else:
            self.report.waiting[iso(day)] = why
            self.ledger.days[iso(day)] = Day(WAITING, reason=why.partition(";")[0])

    def _finish(self, days: list[int]) -> tuple[dict[int, Day], dict[int, Delayed]]:
        recipe = self.settings.recipe
        usable = {day: {key for key in self.visitors[day] if self.gridded.get(key) is not None} for day in days}
        groups = [days[start : start + DAYS_PER_TASK] for start in range(0, len(days), DAYS_PER_TASK)]
        end, tasks = self.winds.span(recipe.required)[1] if recipe else 0, []
        for group in groups:
            orbits = [self.gridded[key] for key in sorted(set().union(*(usable[day] for day in group)))]
            winds = self.winds.narrowed(recipe.useful if recipe else (), (group[0] - 1) * DAY, (group[-1] + 2) * DAY)
            tasks.append(
                engine.task(finish_days, *orbits, days=group, settings=self.settings, winds=winds, winds_end=end)
            )
        finished = engine.persist("Adding winds", tasks)
        entries, data = {}, {}
        for task, outcome in zip(finished, engine.compute("", [engine.task(outcome_of, each) for each in finished])):
            self.report.skipped |= outcome.skipped
            self.report.notes += outcome.notes
            for day, why in outcome.waiting.items():
                self._wait(day, why)
            for day, counts in sorted(outcome.counts.items()):
                entry = replace(self._expected(day, usable[day]), cells=counts)
                if entry != self.ledger.days.get(iso(day)):
                    entries[day], data[day] = entry, task
        return entries, data


def _has_lost(before: Orbit, now: Orbit) -> bool:
    """Whether a file that was used before, and that no better version replaces, could not be read this time."""
    names = {granule.file.name for granule in now.granules}
    return any(each.rank >= now.granules[0].rank and each.file.name not in names for each in before.granules)
