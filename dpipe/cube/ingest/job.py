"""One ingest or refresh from start to end: plan, check, update, and report."""

from dataclasses import replace

from dpipe import engine
from dpipe.cube.ingest import survey
from dpipe.cube.ingest.outcome import IngestReport, announce
from dpipe.cube.ingest.planning import Order, Planner
from dpipe.cube.ingest.update import Update
from dpipe.cube.ingest.writing import tidy
from dpipe.cube.ledger import WHOLE
from dpipe.cube.lock import writing
from dpipe.cube.store import Store
from dpipe.dates import DAY, iso
from dpipe.errors import InputError, plural

SECONDS_PER_FILE, SECONDS_PER_BYTE = 0.03, 2e-9  # rough, to judge whether a cluster pays


def dry_run(order: Order) -> IngestReport:
    update = Planner(order, _store(order)).plan()
    sizes = update.orbits.unread_sizes
    return announce(replace(update.report, files=len(sizes), bytes=sum(sizes)))


def run(order: Order) -> IngestReport:
    _store(order)  # refuses a folder that is no cube, before the lock puts anything in it
    with writing(order.cube) as lock:
        store = _store(order)
        if store and lock.after_crash:
            tidy(store)
        update = Planner(order, store).plan()
        if not order.is_refresh:
            _require_winds(update)
        engine.expect(sum(SECONDS_PER_FILE + SECONDS_PER_BYTE * size for size in update.orbits.unread_sizes))
        update.run(lock, strict=order.strict, mend=order.is_refresh)
        if not order.is_refresh and not update.report.days:
            _require_success(update)
        update.ledger.skipped.update(update.report.skipped)
        lock.check()
        update.ledger.save()
    return announce(update.report)


def _store(order: Order) -> Store | None:
    return Store.open(order.cube) if order.is_refresh else Store.find(order.cube)


def _require_winds(update: Update) -> None:
    """Fail before reading any orbit, if the winds are of other dates altogether."""
    recipe, granules = update.settings.recipe, [each for some in update.orbits.listed.values() for each in some]
    if recipe and granules:
        start, end = min(each.start for each in granules), max(each.end for each in granules)
        first, last = update.winds.span(recipe.required)
        if (first > end + recipe.reach or last < start - recipe.reach) and update.orbits.unread:
            raise InputError(
                f"There are no winds for the days asked: the orbits run from {iso(int(start // DAY))} to "
                f"{iso(int(end // DAY))}, and {update.winds.describe(recipe.required)}.{_first_skipped(update.report)}"
            )


def _require_success(update: Update) -> None:
    """With no day written, an ingest has succeeded only if its days were there already."""
    report, settings = update.report, update.settings
    states = {update.ledger.days[iso(day)].state for day in update.seen_days if iso(day) in update.ledger.days}
    if WHOLE in states:
        return
    if report.waiting:
        date, why = next(iter(report.waiting.items()))
        raise InputError(
            f"There are no winds for the days asked ({plural(len(report.waiting), 'day')}). On {date}, {why}."
            + _first_skipped(report)
        )
    if report.skipped and not any(key in update.ledger.orbits for key in update.orbits.listed):
        raise survey.unreadable("orbit", report.skipped)
    raise InputError(
        f"No good pixel (quality of {settings.min_qa:g} or more, and passing the filters) lies in the region "
        f"{settings.box} {update.days}, in {plural(len(update.orbits.listed), 'orbit')}.{_first_skipped(report)}"
    )


def _first_skipped(report: IngestReport) -> str:
    for name, cause in report.skipped.items():
        return f" {plural(len(report.skipped), 'file')} could not be read, first {name}: {cause}."
    return ""
