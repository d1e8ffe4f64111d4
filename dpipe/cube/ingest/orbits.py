"""The orbits of one run: which files stand for each, which are new, and the records of those that have been read."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from dask.delayed import Delayed

from dpipe import engine
from dpipe.cube.ingest.gridding import Reading, grid_orbits, readings_of
from dpipe.cube.ingest.inputs import Sources
from dpipe.cube.ingest.outcome import IngestReport
from dpipe.cube.ledger import Book, Orbit
from dpipe.cube.settings import Settings
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule

# Small orbits share a task, since each task costs the scheduler as much as reading a tenth of one.
MOST_ORBITS_PER_TASK, MOST_BYTES_PER_TASK = 16, 64_000_000
TASKS_PER_THREAD = 8  # at least, so that the workers finish together


class Orbits:
    def __init__(self, granules: Iterable[Granule], known: Book[Orbit], sources: Sources, settings: Settings) -> None:
        self.known, self.sources, self.settings = known, sources, settings
        self.listed: dict[str, list[Granule]] = {}
        for granule in granules:
            self.listed.setdefault(granule.orbit, []).append(granule)
        self.visitors: dict[int, set[str]] = defaultdict(set)  # the orbits that saw the grid on each day
        for key, orbit in known.items():
            for day in orbit.visits:
                self.visitors[day].add(key)
        self.records: dict[str, Delayed] = {}  # the task that holds each orbit on the workers
        self.failed: set[str] = set()
        # The best files of each listed orbit, where those are not the ones that the ledger knew as the run began.
        self.unread = {
            key: files
            for key, files in ((key, self._best(key)) for key in self.listed)
            if key not in known or sorted(file.label for file in files) != known[key].labels
        }

    @property
    def unread_sizes(self) -> list[int]:
        return [file.size for files in self.unread.values() for file in files]

    def reach(self, key: str) -> set[int]:
        """The days that a listed orbit could touch, or did in an earlier version."""
        spans = [granule.days(self.settings.box) for granule in self.listed[key]]
        earlier = self.known[key].visits if key in self.known else {}
        return {day for span in spans for day in range(span.first, span.last + 1)}.union(earlier)

    def rehearse(self, report: IngestReport) -> None:
        """Read every new file and keep nothing, so that a bad one is found before anything is written."""
        tasks = [engine.task(readings_of, each) for each in self._tasks(list(self.unread))]
        for readings in engine.compute("Checking orbits", tasks):
            for reading in readings.values():
                report.skipped |= reading.skipped

    def read(self, wanted: Iterable[str], report: IngestReport) -> None:
        """Grid those that this run has not tried yet, and note in the ledger what they saw."""
        keys = sorted(set(wanted) - self.records.keys() - self.failed)
        gridded = engine.persist("Reading orbits", self._tasks(keys))
        for task, readings in zip(gridded, engine.compute("", [engine.task(readings_of, each) for each in gridded])):
            for key, reading in readings.items():
                self._note(key, reading, task, report)

    def release(self, last_day: int) -> None:
        """Let go of the records that no later day needs."""
        for key in [key for key in self.records if max(self.known[key].visits, default=last_day) <= last_day]:
            del self.records[key]

    def _note(self, key: str, reading: Reading, task: Delayed, report: IngestReport) -> None:
        report.skipped |= reading.skipped
        report.notes += reading.notes
        before, now = self.known.get(key), reading.orbit
        if now is None or (before and _has_lost(before, now)):
            self.failed.add(key)
            return
        report.files += len(now.granules)
        report.bytes += sum(granule.file.size for granule in now.granules)
        for day in before.visits if before else ():
            self.visitors[day].discard(key)
        for day in now.visits:
            self.visitors[day].add(key)
        self.known[key], self.records[key] = now, task

    def _granules(self, key: str) -> list[Granule]:
        """The listed files of an orbit, and those used before that the list does not hold."""
        listed = self.listed.get(key, [])
        earlier = self.known[key].granules if key in self.known else ()
        names = {granule.file.name for granule in listed}
        return listed + [replace(g, file=self.sources.reach(g.file)) for g in earlier if g.file.name not in names]

    def _best(self, key: str) -> list[File]:
        granules = self._granules(key)
        best = max(granule.rank for granule in granules)
        return [granule.file for granule in granules if granule.rank == best]

    def _tasks(self, keys: list[str]) -> list[Delayed]:
        orbits = {key: self._granules(key) for key in keys}
        largest = max((sum(each.file.size for each in granules) for granules in orbits.values()), default=0)
        fitting = min(MOST_ORBITS_PER_TASK, MOST_BYTES_PER_TASK // max(largest, 1))
        groups = engine.in_groups(keys, fitting, TASKS_PER_THREAD)
        jobs = [{"orbits": {key: orbits[key] for key in group}, "settings": self.settings} for group in groups]
        return engine.in_lanes(grid_orbits, jobs, self.sources.connections)


def _has_lost(before: Orbit, now: Orbit) -> bool:
    """Whether pixels went with a file that could not be read this time, and that no better version replaces."""
    names = {granule.file.name for granule in now.granules}
    gone = any(each.rank >= now.granules[0].rank and each.file.name not in names for each in before.granules)
    return gone and (now.visits != before.visits or now.granules[0].rank != before.granules[0].rank)
