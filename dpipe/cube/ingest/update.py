"""Bringing a cube in line with its inputs, a batch of days at a time, so that memory is flat and progress is kept."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from dask.delayed import Delayed

from dpipe import engine
from dpipe.cube.ingest.days import finish_days, outcome_of
from dpipe.cube.ingest.orbits import Orbits
from dpipe.cube.ingest.outcome import IngestReport
from dpipe.cube.ingest.writing import write_days
from dpipe.cube.ledger import WAITING, WHOLE, Day, Ledger
from dpipe.cube.lock import Lock
from dpipe.cube.schema import SHARD
from dpipe.cube.settings import Settings
from dpipe.cube.store import Store
from dpipe.dates import DAY, DateRange, iso, parse_day
from dpipe.errors import InputError
from dpipe.sources.winds.index import WindIndex

BATCH_ORBITS = 400  # at least, and more on a large cluster
MOST_DAYS_PER_TASK = 8


@dataclass
class Update:
    settings: Settings
    ledger: Ledger
    orbits: Orbits
    winds: WindIndex
    days: DateRange
    report: IngestReport
    seen_days: set[int] = field(default_factory=set)  # those in range on which the listed orbits have good pixels

    def run(self, lock: Lock, *, strict: bool = False, mend: bool = False) -> None:
        """With `mend`, also take up the days that are not whole and that no listed orbit touches."""
        orbits, report, unread = self.orbits, self.report, set(self.orbits.unread)
        if strict:
            orbits.rehearse(report)
            self._stop_if_skipped()
        reach = {key: {day for day in orbits.reach(key) if day in self.days} for key in orbits.listed}
        unfinished = {parse_day(date) for date, day in self.ledger.days.items() if mend and day.state != WHOLE}
        for batch in self._batches(reach, unfinished):
            new = {key for key in unread if not reach[key].isdisjoint(batch)}
            orbits.read(new, report)
            unread -= new
            self.seen_days |= {day for day in batch if any(key in orbits.listed for key in orbits.visitors[day])}
            stale = [day for day in batch if self._is_stale(day)]
            orbits.read((key for day in stale for key in orbits.visitors[day]), report)
            entries, data = self._finish([day for day in stale if self._has_its_orbits(day)])
            if strict:
                self._stop_if_skipped()
            if entries:
                write_days(entries, data, self.settings, self.ledger, lock)
                report.days += [iso(day) for day in entries]
                report.pixels += sum(entry.pixels for entry in entries.values())
                report.cells += sum(entry.cells.get("weight", 0) for entry in entries.values())
            orbits.release(batch[-1])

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

    def _whole(self, day: int) -> Day | None:
        held = self.ledger.days.get(iso(day))
        return held if held and held.state == WHOLE else None

    def _expected(self, day: int, keys: set[str]) -> Day:
        """The entry that a day made from these orbits would have, but for its counts of cells."""
        labels = {key: self.ledger.orbits[key].labels for key in sorted(keys)}
        visits = [self.ledger.orbits[key].visits[day] for key in keys]
        recipe, winds = self.settings.recipe, []
        if recipe and visits:
            winds = recipe.inputs(self.winds, min(each.first for each in visits), max(each.last for each in visits))
        return Day(WHOLE, labels, winds, sum(each.pixels for each in visits))

    def _is_stale(self, day: int) -> bool:
        """Whether a day should be made now. One that has no winds at all is set waiting, with no orbit read again."""
        if iso(day) not in self.ledger.days and not self.orbits.visitors[day]:
            return False
        held, expected = self._whole(day), self._expected(day, self.orbits.visitors[day])
        if held and held.orbits == expected.orbits and set(expected.winds) <= set(held.winds):
            return False
        if (recipe := self.settings.recipe) and expected.orbits and not expected.winds:
            self._wait(day, f"no winds near its overpass; {self.winds.describe(recipe.required)}")
            return False
        return True

    def _has_its_orbits(self, day: int) -> bool:
        """A whole day stays as it is rather than lose an orbit whose file has gone."""
        held, lost = self._whole(day), self.orbits.visitors[day] & self.orbits.failed
        if lost and (lost == self.orbits.visitors[day] or (held and lost & held.orbits.keys())):
            self._wait(day, "files that it was made from can no longer be read; give them again")
            return False
        return True

    def _keeps_its_winds(self, day: int, entry: Day) -> bool:
        """Nor does it lose winds: with every orbit still there, fewer cells with wind means a file has gone."""
        held = self._whole(day)
        if (
            held
            and held.pixels
            and all(entry.orbits.get(key) == labels for key, labels in held.orbits.items())
            and entry.cells["u"] < held.cells["u"]
        ):
            self._wait(day, "winds that it was made from can no longer be read; give them again")
            return False
        return True

    def _wait(self, day: int, why: str) -> None:
        if self._whole(day):
            self.report.waiting[iso(day)] = f"kept as it was, since {why}"
        else:
            self.report.waiting[iso(day)] = why
            self.ledger.days[iso(day)] = Day(WAITING, reason=why.partition(";")[0])

    def _finish(self, days: list[int]) -> tuple[dict[int, Day], dict[int, Delayed]]:
        """The entries of the days that can be written, and the task that holds each one's data."""
        usable = {day: self.orbits.visitors[day] - self.orbits.failed for day in days}
        groups = engine.in_groups(days, MOST_DAYS_PER_TASK)
        tasks = [self._finishing(group, sorted(set().union(*(usable[day] for day in group)))) for group in groups]
        finished = engine.persist("Adding winds", tasks)
        entries, data = {}, {}
        for task, outcome in zip(finished, engine.compute("", [engine.task(outcome_of, each) for each in finished])):
            self.report.skipped |= outcome.skipped
            self.report.notes += outcome.notes
            for day, why in outcome.waiting.items():
                self._wait(day, why)
            for day, counts in sorted(outcome.counts.items()):
                entry = replace(self._expected(day, usable[day]), cells=counts)
                if entry != self._whole(day) and self._keeps_its_winds(day, entry):
                    entries[day], data[day] = entry, task
        return entries, data

    def _finishing(self, days: list[int], keys: list[str]) -> Delayed:
        recipe, records = self.settings.recipe, [self.orbits.records[key] for key in keys]
        winds = self.winds.narrowed(recipe.useful if recipe else (), (days[0] - 1) * DAY, (days[-1] + 2) * DAY)
        end = self.winds.span(recipe.required)[1] if recipe else 0
        return engine.task(
            finish_days, *records, keys=keys, days=days, settings=self.settings, winds=winds, winds_end=end
        )
