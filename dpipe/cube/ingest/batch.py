"""Run the plan for a batch of days: read their orbits, add their winds, and choose the days to write."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dask.delayed import Delayed

from dpipe import engine
from dpipe.cube.entries import DAMAGED, WAITING, WRITING, DayEntry
from dpipe.cube.ingest import rules
from dpipe.cube.ingest.days import finish_days, summary_of
from dpipe.cube.ingest.gridding import OrbitJob, ReadResult, grid_orbits, readings_of
from dpipe.cube.ingest.plan import IngestPlan
from dpipe.cube.ingest.source_cubes import SourceCube, key_of, read_days
from dpipe.cube.ledger import Ledger
from dpipe.cube.store import CubeStore
from dpipe.inputs.log import InputLog
from dpipe.inputs.reading import task_groups
from dpipe.inputs.staging import StagedInputs

LABEL = "Reading orbits"
MAX_DAYS_PER_TASK = 8


@dataclass(frozen=True, kw_only=True)
class IngestLog(InputLog):
    """With the days that were written, and why the others wait."""

    written: Mapping[int, DayEntry] = field(default_factory=dict)
    waiting: Mapping[int, str] = field(default_factory=dict)


class ReadTasks(NamedTuple):
    """The two tasks for a group of orbits: one holds their cells, and the other says what came of reading them."""

    gridded: Delayed  # stays on the workers
    readings: Delayed


class OrbitQueue:
    """Orbits on their way through the workers. Reading changes nothing, so it may run ahead of the writing."""

    def __init__(self, plan: IngestPlan, staged: StagedInputs) -> None:
        self.plan = plan
        self.staged = staged
        self.limit = engine.ConnectionLimit(plan.connections)
        self.begun: dict[str, ReadTasks] = {}
        self.priority = 0

    def begin(self, keys: Collection[str], ledger: Ledger) -> None:
        """A cluster's workers read these whenever they have no other work, after those that were begun earlier."""
        if engine.active_client():
            self.priority -= 1
            self._start(keys, ledger, self.priority)

    def take(self, keys: Collection[str], ledger: Ledger) -> Iterator[tuple[str, Delayed, ReadResult]]:
        """Each orbit in order, with the task that holds its cells."""
        self._start(keys, ledger, priority=0)
        groups = {key: self.begun.pop(key) for key in sorted(keys)}
        tasks = list({group.readings.key: group.readings for group in groups.values()}.values())
        readings = {key: reading for some in engine.gather(LABEL, tasks) for key, reading in some.items()}
        return ((key, group.gridded, readings[key]) for key, group in groups.items())

    def check_files(self, ledger: Ledger) -> IngestLog:
        """Read every new file and keep nothing, so that a bad one is found before anything is written."""
        limit = engine.ConnectionLimit(self.plan.connections)
        tasks = [group.readings for _, group in self._groups(self.plan.unread, ledger, limit)]
        readings = [reading for group in engine.compute("Checking orbits", tasks) for reading in group.values()]
        return IngestLog(skipped={name: cause for reading in readings for name, cause in reading.skipped.items()})

    def _start(self, keys: Collection[str], ledger: Ledger, priority: int) -> None:
        groups = list(self._groups(set(keys) - self.begun.keys(), ledger, self.limit))
        if groups:
            started, self.limit.ends = engine.start(LABEL, [[group for _, group in groups], self.limit.ends], priority)
            self.begun |= {key: group for (own, _), group in zip(groups, started) for key in own}

    def _groups(
        self, keys: Collection[str], ledger: Ledger, limit: engine.ConnectionLimit
    ) -> Iterator[tuple[list[str], ReadTasks]]:
        """The orbits in groups that each suit one task, with those tasks."""
        plan = self.plan
        self.staged.stage_orbits(granule for key in keys for granule in plan.candidates[key])
        for group in task_groups({key: plan.candidates[key] for key in sorted(keys)}):
            own = self.staged.orbits_for(granule for key in group for granule in plan.candidates[key])
            orbits = {key: OrbitJob(plan.candidates[key], ledger.orbits.get(key)) for key in group}
            gridded = limit.task(grid_orbits, orbits=orbits, staged=own, settings=plan.settings)
            yield group, ReadTasks(gridded, engine.task(readings_of, gridded))


@dataclass(frozen=True)
class BatchState:
    """What a batch has read and made, none of which is stored yet."""

    ledger: Ledger  # with the orbits that were read and the days that wait, but not yet `log.written`
    log: IngestLog = field(default_factory=IngestLog)
    gridded: Mapping[str, Delayed | None] = field(default_factory=dict)  # each orbit's task, or None if unreadable
    data: Mapping[int, Delayed] = field(default_factory=dict)  # the task that holds each day to write

    def after_commit(self, ledger: Ledger, last_day: int) -> "BatchState":
        """What the next batch starts from: the orbits that a later day needs stay on the workers."""
        gridded = {
            key: task
            for key, task in self.gridded.items()
            if task is None or max(ledger.orbits[key].visits, default=last_day) > last_day
        }
        return BatchState(ledger, gridded=gridded)


def run_batch(
    plan: IngestPlan, days: list[int], new: Collection[str], start: BatchState, queue: OrbitQueue, layout: CubeStore,
    cubes: Sequence[SourceCube],
) -> BatchState:  # fmt: skip
    """Read the `new` orbits, and make those of the days that are stale. `layout` gives the variables and tiles.

    A stale day is made from all its orbits, so earlier ones are read again, unless one of the source `cubes` holds it.
    It waits instead if it has no winds, or if files that it needs have gone.
    """
    state = _read(new, start, queue)
    ledger, settings = state.ledger, plan.settings
    # A file's pixels may be of other days than its name says.
    strays = {day for key in new if key in ledger.orbits for day in ledger.orbits[key].visits if day in plan.days}
    looked_at = sorted({day for day in strays if day < days[-1] or day not in plan.load}.union(days))
    stale = [day for day in looked_at if rules.is_stale(day, ledger, plan.listed, settings, plan.winds)]

    wanted = {
        day: rules.expected(day, ledger.orbits_by_day.get(day, ()), ledger, settings, plan.winds) for day in stale
    }
    waiting = {}
    if recipe := settings.recipe:  # such a day waits with no orbit read again
        windless = [day for day, entry in wanted.items() if entry.orbits and not entry.winds]
        waiting = dict.fromkeys(windless, f"no winds near its overpass; {plan.winds.describe(recipe.required)}")
    ready = [day for day in stale if day not in waiting]
    copied = {day: cube for day in ready for cube in reversed(cubes) if cube.can_give(day, ledger)}
    state = _read({key for day in ready if day not in copied for key in wanted[day].orbits}, state, queue)

    usable: dict[int, Collection[str]] = {day: state.ledger.orbits_by_day.get(day, ()) for day in copied}
    for day in (day for day in ready if day not in copied):
        seen_by = state.ledger.orbits_by_day.get(day, frozenset())
        stored = state.ledger.days.get(day, DayEntry(WAITING))
        lost = {key for key in seen_by if state.gridded.get(key) is None}
        has_nothing_left = lost == seen_by and (lost or stored.state == DAMAGED)
        would_lose_an_orbit = rules.whole(state.ledger, day) and lost & stored.orbits.keys()
        if has_nothing_left or would_lose_an_orbit:
            waiting[day] = rules.ORBITS_GONE
        else:
            usable[day] = seen_by - lost
    return _finish(plan, usable, copied, _waiting(state, waiting), queue.staged, layout)


def _read(wanted: Iterable[str], state: BatchState, queue: OrbitQueue) -> BatchState:
    """Grid those orbits that have not been tried, and record each, unless a stored day would lose by it."""
    ledger = state.ledger
    keys = set(wanted) - state.gridded.keys()
    if not keys:
        return state
    orbits = dict(ledger.orbits)
    gridded = dict(state.gridded)
    read = set()
    skipped = dict[str, str]()
    notes = []
    for key, task, reading in queue.take(keys, ledger):
        orbit = reading.orbit
        is_loss = orbit is not None and reading.share_kept < 1 and rules.is_needed(ledger, key, orbit)
        if orbit is None or (is_loss and reading.share_kept < rules.EDITED_SHARE):
            gridded[key] = None
            skipped |= reading.skipped
            if orbit:
                cause = "it lacks pixels that the cube holds of the same orbit or day, from a file that is gone"
                skipped |= {str(g.file.location): cause for g in orbit.granules if g not in ledger.orbits[key].granules}
            continue
        orbits[key], gridded[key] = orbit, task
        read |= {granule.file for granule in orbit.granules}
        skipped |= {name: cause for name, cause in reading.skipped.items() if name not in reading.spare}
        if is_loss:
            notes.append(
                f"{orbit.in_use.file.location} has changed, and holds fewer pixels. The days that it covers will be "
                "gridded again."
            )
    log = state.log | IngestLog(read=frozenset(read), skipped=skipped) | IngestLog.noting(*notes)
    return replace(state, ledger=replace(ledger, orbits=orbits), log=log, gridded=gridded)


def _finish(
    plan: IngestPlan, usable: Mapping[int, Collection[str]], copied: Mapping[int, SourceCube], state: BatchState,
    staged: StagedInputs, layout: CubeStore,
) -> BatchState:  # fmt: skip
    """Give each day its winds, and keep for writing those that may replace what is stored."""
    ledger = state.ledger
    recipe = plan.settings.recipe
    tasks = []
    end = plan.winds.span(recipe.required)[1] if recipe else 0
    winds = staged.winds(min(usable), max(usable)) if usable else plan.winds
    for days, gridded in _groups_of_days(plan, usable, copied, state):
        constants = {"keys": list(gridded), "days": days, "layout": layout, "winds": winds.for_days(days[0], days[-1])}
        tasks.append(engine.task(finish_days, *gridded.values(), winds_end=end, **constants))
    finished, summaries = engine.start("Adding winds", [tasks, [engine.task(summary_of, task) for task in tasks]])
    written = {}
    data = {}
    waiting = dict[int, str]()
    skipped = dict[str, str]()
    for task, summary in zip(finished, engine.gather("Adding winds", summaries)):
        waiting |= summary.waiting
        skipped |= summary.skipped
        for day, counts in summary.counts.items():
            entry = rules.expected(day, usable[day], ledger, plan.settings, plan.winds)
            stored = rules.whole(ledger, day)
            entry = replace(
                counts.onto(entry),
                caveats=summary.caveats[day],
                wind_check=summary.wind_checks.get(day, ()),
                station_km=summary.station_km.get(day, {}),
            )
            entry = copied[day].entry_for(day, entry) if day in copied else entry
            if stored and (why := rules.reason_to_keep(stored, entry, ledger, plan.winds)):
                waiting[day] = why
            elif entry != stored:
                written[day], data[day] = entry, task
    log = state.log | IngestLog(written=written, skipped=skipped)
    return _waiting(replace(state, log=log, data=data), waiting)


def _groups_of_days(
    plan: IngestPlan, usable: Mapping[int, Collection[str]], copied: Mapping[int, SourceCube], state: BatchState
) -> Iterator[tuple[list[int], dict[str, Delayed | None]]]:
    """The days in groups that each suit one task, with the task that holds the cells of each of their orbits."""
    for days in engine.in_groups(sorted(usable.keys() - copied.keys()), MAX_DAYS_PER_TASK, per_thread=2):
        yield days, {key: state.gridded[key] for key in sorted({key for day in days for key in usable[day]})}
    # One task reads all the days that share the source's stored objects.
    chunks = itertools.groupby(sorted(copied), lambda day: (copied[day], copied[day].snapshot.store.time_chunk_of(day)))
    for (cube, _), chunk in chunks:
        own = list(chunk)
        task = engine.task(read_days, source=cube.for_task(own), grid=plan.settings.grid, boxes=plan.settings.boxes)
        for days in engine.in_groups(own, MAX_DAYS_PER_TASK):
            yield days, dict.fromkeys(map(key_of, days), task)


def _waiting(state: BatchState, reasons: Mapping[int, str]) -> BatchState:
    """Record why each of these days is not written. A whole or damaged day keeps its entry in the ledger."""
    ledger = state.ledger
    logged = {day: f"kept as it was, since {why}" if rules.whole(ledger, day) else why for day, why in reasons.items()}
    marks = {
        day: DayEntry(WAITING, reason=why.partition(";")[0])
        for day, why in reasons.items()
        if ledger.days.get(day, DayEntry(WAITING)).state in (WAITING, WRITING)
    }
    return replace(state, ledger=ledger.with_days(marks), log=state.log | IngestLog(waiting=logged))
