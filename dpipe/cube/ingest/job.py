"""One ingest or refresh from start to end: survey the files, plan, then run and commit a batch of days at a time."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dpipe import engine
from dpipe.cost import Forecast
from dpipe.cube.day_pages import DayPages
from dpipe.cube.entries import WHOLE
from dpipe.cube.ingest.batch import BatchState, IngestLog, OrbitQueue, run_batch
from dpipe.cube.ingest.commit import SCRATCH, caveats, commit, recovered
from dpipe.cube.ingest.plan import IngestPlan
from dpipe.cube.ingest.prepare import Work, prepare
from dpipe.cube.ingest.progress import IngestProgress, forecast_of
from dpipe.cube.ledger import LOCKS, Ledger, writing
from dpipe.cube.migration import migrate, still_valid
from dpipe.cube.missing import lacking_nothing, with_findings
from dpipe.cube.store import CubeStore
from dpipe.dates import DAY, DateRange, date_runs, iso, runs_of_days
from dpipe.errors import InputError, in_callers_words, listing, plural, warn
from dpipe.inputs.log import unreadable
from dpipe.inputs.months import months_near
from dpipe.inputs.omissions import announce_omissions
from dpipe.inputs.request import InputRequest
from dpipe.inputs.staging import StagedInputs
from dpipe.storage import Location
from dpipe.storage.lock import Lock

BATCH_ORBITS, ORBITS_PER_THREAD = 400, 128  # a batch has at least so many
WIND_BYTES_TO_TELL = 10**9
STRAY_DAYS = 150


@dataclass
class IngestReport:
    """What `ingest` or `refresh` did. After a dry run, `files` and `bytes` are what would be read."""

    files: int = 0
    bytes: int = 0
    pixels: int = 0  # in the days written
    cells: int = 0
    days: list[str] = field(default_factory=list)  # written
    waiting: dict[str, str] = field(default_factory=dict)  # date: why
    skipped: dict[str, str] = field(default_factory=dict)  # file: why
    omissions: list[str] = field(default_factory=list)  # other collections, archive gaps and near-real-time orbits
    notes: list[str] = field(default_factory=list)
    wind_bytes: int = 0  # of remote wind files, roughly, before compression
    forecast: Forecast | None = None  # of a dry run: the grid, and the expected time, memory and disk


def dry_run(cube: Location, request: InputRequest, *, check_all: bool = False) -> IngestReport:
    """Report the files and bytes that `run` would read, and its cost, with no lock and no write."""
    store = _store(cube, request)
    saved = still_valid(store, Ledger.read(cube, DayPages.read(store).days, lazily=True)) if store else Ledger()
    work = prepare(cube, request, store, saved, check_all=check_all)
    unread = IngestLog(read=frozenset(granule.file for granule in work.plan.unread_granules))
    log = IngestLog.noting(*work.plan.settings.caveats) | work.log | unread
    report = _announced(log, _staged(cube, work.plan, work.ledger).wind_bytes, work.ledger, work.plan.days)
    return replace(report, forecast=forecast_of(work.plan, work.ledger))


def run(cube: Location, request: InputRequest, *, check_all: bool = False) -> IngestReport:
    """Ingest or refresh, under the cube's lock. With `check_all`, no month is passed over."""
    _store(cube, request)  # refuses a folder that is no cube, before the lock puts anything in it
    with writing(cube) as lock:
        done = _ingest(cube, request, lock, check_all)
        # A new file's pixels may be of other days than its name says. Such a day waits if its other orbits were unread.
        if not months_near(done.log.waiting).isdisjoint(done.ledger.unread):
            again = _ingest(cube, request, lock, check_all=True)
            done = again._replace(log=replace(done.log, waiting={}) | again.log)
    layout, ledger, log = done.layout, done.ledger, done.log
    notes = caveats(layout, ledger) if log.written else done.plan.settings.caveats
    return _announced(IngestLog.noting(*notes, _strays(ledger, log)) | log, done.wind_bytes, ledger, done.plan.days)


class _Outcome(NamedTuple):
    plan: IngestPlan
    layout: CubeStore
    ledger: Ledger
    log: IngestLog
    wind_bytes: int


def _ingest(cube: Location, request: InputRequest, lock: Lock, check_all: bool) -> _Outcome:
    """Put right whatever an earlier crash left undone, and then plan the work and do it."""
    store = _store(cube, request)
    saved = still_valid(store, recovered(store, lock)) if store else _fresh(cube)
    work = prepare(cube, request, store, saved, check_all=check_all)
    plan = work.plan
    if not request.is_refresh:
        _require_winds(plan, work.log)
    store = store and migrate(store, saved.days, lock)
    staged = _staged(cube, plan, work.ledger)
    if (wind_bytes := staged.wind_bytes) > WIND_BYTES_TO_TELL:
        engine.tell(wind_traffic(wind_bytes))
    engine.expect_work(forecast_of(plan, work.ledger).cost.core_seconds)

    layout = store or CubeStore.draft(cube, plan.settings, DateRange(0, 0))
    progress = IngestProgress(plan.load, lock)
    with engine.as_one_job(progress.job_at):
        saved, ledger, log = _run_batches(request, work, staged, layout, saved, lock, progress)
    if not (request.is_refresh or log.written or work.has_passed_over):
        _require_success(plan, ledger, log)
    lock.check()
    ledger.save(cube, saved)
    ledger.save_checked(cube, lacking_nothing(work.checked, ledger, log.waiting))
    return _Outcome(plan, layout, ledger, log, wind_bytes)


def _strays(ledger: Ledger, log: IngestLog) -> str | None:
    """A note of days just written that lie far from the rest and hold little, as a mistyped date's would."""
    pixels = {day: entry.pixels for day, entry in sorted(ledger.days.items()) if entry.pixels}
    runs = runs_of_days(list(pixels), STRAY_DAYS)
    small = [run for run in runs if len(run) <= 3 and sum(pixels[day] for day in run) < sum(pixels.values()) / 20]
    strays = [day for run in small for day in run if day in log.written]
    dates = listing(f"{iso(day)} ({plural(pixels[day], 'pixel')})" for day in strays)
    return f"Check these dates, which lie over {STRAY_DAYS} days from all the other data: {dates}." if strays else None


def wind_traffic(size: int) -> str:
    return f"About {size / 1e9:,.2f} GB of winds (before compression) will be read from their server as needed."


def _announced(log: IngestLog, wind_bytes: int, ledger: Ledger, dates: DateRange) -> IngestReport:
    """Warn once of each note, skipped file, omission on these `dates`, and reason for waiting."""
    log.announce()
    omissions = announce_omissions(ledger.omitted.values(), dates)
    for why in dict.fromkeys(log.waiting.values()):
        days = [day for day in log.waiting if log.waiting[day] == why]
        warn(f"{plural(len(days), 'day')} waiting ({listing(date_runs(days), 4)}): {why}.")
    return IngestReport(
        files=len(log.read),
        bytes=sum(file.size for file in log.read),
        pixels=sum(entry.pixels for entry in log.written.values()),
        cells=sum(entry.cells.get("weight", 0) for entry in log.written.values()),
        days=[iso(day) for day in sorted(log.written)],
        waiting={iso(day): why for day, why in sorted(log.waiting.items())},
        skipped=dict(log.skipped),
        omissions=omissions,
        notes=[in_callers_words(note) for note in log.notes],
        wind_bytes=wind_bytes,
    )


def _store(cube: Location, request: InputRequest) -> CubeStore | None:
    """The existing cube, or None if this ingest is to make it."""
    store = CubeStore.open(cube) if request.is_refresh else CubeStore.find(cube)
    if store and store.foreign:
        raise InputError(
            f"{cube} holds {listing(store.foreign)}, which dpipe did not write and cannot keep aligned with the "
            "cube's time axis. Move that data to a separate store."
        )
    return store


def _fresh(cube: Location) -> Ledger:
    """An empty ledger for a new cube. A first run that crashed may have left pages, made under other settings."""
    for name in (cube / "ledger").children():
        if f"ledger/{name}" != LOCKS and name != "sources.json":
            (cube / "ledger" / name).remove()
    return Ledger()


def _staged(cube: Location, plan: IngestPlan, ledger: Ledger) -> StagedInputs:
    return StagedInputs(
        plan.settings, plan.winds, plan.granules(ledger), plan.load, plan.settings.boxes, cube / SCRATCH
    )


def _run_batches(
    request: InputRequest, work: Work, staged: StagedInputs, layout: CubeStore, saved: Ledger, lock: Lock,
    progress: IngestProgress,
) -> tuple[Ledger, Ledger, IngestLog]:  # fmt: skip
    """Make and commit the days, a batch at a time. Returns the ledger as saved and as it stands, and the log."""
    plan, log = work.plan, work.log
    ledger = with_findings(work.ledger, log.skipped, work.has_archive)
    state = BatchState(ledger)
    pending = sorted(plan.load)
    unread = set(plan.unread)
    queue = OrbitQueue(plan, staged)
    size = max(BATCH_ORBITS, ORBITS_PER_THREAD * engine.threads())
    try:
        if request.strict:
            log.stop_if_skipped()
            queue.check_files(ledger).stop_if_skipped()
        while pending:
            store = CubeStore.find(layout.location)
            origin = min(store.days.first, pending[0]) if store else pending[0]
            days = plan.next_batch(pending, origin, layout.shard[0], size)
            progress.begin(days)
            new = plan.touching(days, unread)
            pending = pending[len(days) :]
            queue.begin(new, ledger)
            if pending:  # the workers have these to read while this batch's stages wait for one another
                following = plan.next_batch(pending, origin, layout.shard[0], size)
                queue.begin(plan.touching(following, unread - new), ledger)
            state = run_batch(plan, days, new, state, queue, layout, work.cubes)
            log, ledger = log | state.log, with_findings(state.ledger, state.log.skipped, work.has_archive)
            if request.strict:
                log.stop_if_skipped()
            if state.data:
                saved = ledger = commit(layout, saved, ledger, state.log.written, state.data, plan.winds, lock)
            state = state.after_commit(ledger, days[-1])
            unread = unread - new
            staged.forget_before(days[-1])
    finally:
        staged.clear()
    return saved, ledger, log


def _require_winds(plan: IngestPlan, log: IngestLog) -> None:
    """Fail before reading any orbit, if the winds are of other dates altogether."""
    recipe = plan.settings.recipe
    granules = [granule for key in plan.listed for granule in plan.candidates[key]]
    if recipe and plan.unread:
        start = min(granule.start for granule in granules)
        end = max(granule.end for granule in granules)
        first, last = plan.winds.span(recipe.required)
        if first > end + recipe.reach or last < start - recipe.reach:
            raise InputError(
                f"There are no winds for the requested days: the orbits run from {iso(int(start // DAY))} to "
                f"{iso(int(end // DAY))}, and {plan.winds.describe(recipe.required)}.{_first_skipped(log)}"
            )


def _require_success(plan: IngestPlan, ledger: Ledger, log: IngestLog) -> None:
    """With no day written, an ingest has succeeded only if its days were there already."""
    known = plan.listed & ledger.orbits.keys()
    seen = {day for key in known for day in ledger.orbits[key].visits if day in plan.days}
    if any(day in ledger.days and ledger.days[day].state == WHOLE for day in seen.union(log.waiting)):
        return
    for day, why in log.waiting.items():
        raise InputError(
            f"There are no winds for the requested days ({plural(len(log.waiting), 'day')}). On {iso(day)}, {why}."
            + _first_skipped(log)
        )
    if log.skipped and not known:
        raise unreadable("orbit", log.skipped)
    raise InputError(
        f"No good pixel (quality of {plan.settings.min_qa:g} or more, and passing the filters) lies in the area "
        f"{plan.settings.area_in_words} {plan.days}, in {plural(len(plan.listed), 'orbit')}.{_first_skipped(log)} "
        f"{' '.join(log.notes)}".rstrip()
    )


def _first_skipped(log: IngestLog) -> str:
    for name, cause in log.skipped.items():
        return f" {plural(len(log.skipped), 'file')} could not be read. The first is {name}: {cause}."
    return ""
