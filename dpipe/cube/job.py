"""One ingest or refresh from start to end: list, check, update, and report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dpipe import engine
from dpipe.cube import inputs
from dpipe.cube.inputs import Sources
from dpipe.cube.ledger import WHOLE, Ledger
from dpipe.cube.lock import Lock, writing
from dpipe.cube.orbits import Orbits
from dpipe.cube.outcome import IngestReport, announce
from dpipe.cube.settings import DEFAULT_RESOLUTION, PRODUCT_WINDS, Request
from dpipe.cube.store import Store
from dpipe.cube.update import Update
from dpipe.cube.writing import tidy
from dpipe.dates import DAY, EARLIEST, DateRange, iso
from dpipe.errors import InputError, plural
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.sampling import WindRecipe
from dpipe.storage import Location

DEFAULT_ARCHIVES = {
    "orbits": "meeo=",
    "winds": "arco=",
}  # as NAME=ROOT, so that no folder of that name is taken for one
ARCHIVE_WIND_HEIGHT = "100m"  # pressure levels cost some forty times the bytes
SECONDS_PER_FILE, SECONDS_PER_BYTE = 0.03, 2e-9  # rough, to judge whether a cluster pays


@dataclass(frozen=True)
class Job:
    cube: Location
    request: Request
    days: DateRange
    storage_options: Mapping[str, Any] | None
    orbits: Sequence[Any] = ()
    winds: Sequence[Any] = ()
    strict: bool = False
    is_refresh: bool = False  # then days without winds, and sources with nothing new, are routine

    def dry_run(self) -> IngestReport:
        update = self._plan(self._store())
        files = [file for some in update.orbits.unread().values() for file in some]
        return announce(replace(update.report, files=len(files), bytes=sum(file.size for file in files)))

    def run(self) -> IngestReport:
        self._store()  # before the lock puts anything in the folder
        with writing(self.cube) as lock:
            store = self._store()
            if store and lock.after_crash:
                tidy(store)
            update = self._plan(store)
            self._carry_out(update, lock)
        return announce(update.report)

    def _store(self) -> Store | None:
        return Store.open(self.cube) if self.is_refresh else Store.find(self.cube)

    def _plan(self, store: Store | None) -> Update:
        request, ledger, report = self.request, Ledger(self.cube), IngestReport()
        if store:
            request.check_against(store.settings)
        else:  # a first run that crashed may have left notes, made under other settings
            ledger.orbits.clear()
            ledger.days.clear()
        box = store.settings.box if store else request.grid(DEFAULT_RESOLUTION).box
        height = store.settings.wind_height if store else request.wind_height
        if height == PRODUCT_WINDS and self.winds:
            raise InputError(
                "These settings differ from the existing cube's: --winds is product there. Ingest into a new cube."
            )
        days = self.days
        if self.is_refresh and days.first == EARLIEST:
            days = DateRange(DateRange.parse(ledger.sources.get("start"), None).first, days.last)
        orbits = self._sources("orbits", self.orbits, ledger)
        winds = Sources("winds", (), (), {}) if height == PRODUCT_WINDS else self._sources("winds", self.winds, ledger)
        if store is None and days.first == EARLIEST and any(source.archive for source in orbits.given):
            raise InputError(
                "Reading from an archive needs --start, and usually --end. Or name your own files with --orbits."
            )

        gas = store.settings.gas if store else request.gas or "ch4"
        listings = orbits.files(remembered=not orbits.given, days=days, gas=gas)
        report.notes += inputs.archive_notes(listings, days)
        files = inputs.shortlist(listings, box, days)
        if not files and not self.is_refresh:
            listed = plural(len(inputs.distinct(listings)), "orbit file")
            raise InputError(" ".join([f"Of the {listed} found, none passes over the region {days}.", *report.notes]))

        index = WindIndex()
        if height != PRODUCT_WINDS:
            with_pressure = (store.settings.pressure if store else request.pressure) == "era5"
            index, height = self._index_winds(winds, height, with_pressure, days, ledger, report)
            wind_files = {file.label for file, _ in index.entries}
            files = [file for file in files if file.label not in wind_files] or files  # one folder may hold both
        settings = store.settings if store else inputs.new_settings(request, files, height)
        report.notes += settings.caveats
        granules = inputs.identify(files, settings, ledger, report.skipped, orbits.connections)

        start = min(days.first, DateRange.parse(ledger.sources.get("start"), None).first) if store else days.first
        ledger.sources |= {"orbits": orbits.record(), "winds": winds.record(), "start": iso(start)}
        for name in list(ledger.skipped) if self.is_refresh else [str(file.location) for file in files]:
            ledger.skipped.pop(name, None)
        in_range = [granule for granule in granules if granule.days(box).overlaps(days)]
        return Update(settings, ledger, Orbits(in_range, ledger.orbits, orbits, settings), index, days, report)

    def _sources(self, role: str, specs: Sequence[Any], ledger: Ledger) -> Sources:
        specs = specs or ([] if ledger.sources.get(role) else [DEFAULT_ARCHIVES[role]])
        return Sources.of(role, specs, ledger, self.storage_options)

    def _index_winds(
        self,
        winds: Sources,
        height: str | None,
        with_pressure: bool,
        days: DateRange,
        ledger: Ledger,
        report: IngestReport,
    ) -> tuple[WindIndex, str]:
        if height is None and any(source.archive for source in winds.given):
            height = ARCHIVE_WIND_HEIGHT
        variables = WindRecipe(height, with_pressure=with_pressure).useful if height else ()
        listings = winds.files(remembered=True, days=days, variables=variables)
        skipped: dict[str, str] = {}
        index = inputs.index_winds(inputs.distinct(listings), ledger, skipped)
        report.skipped |= skipped
        if skipped and not index.entries:
            raise inputs.unreadable("wind", skipped)
        height = height or index.default_height()
        required = WindRecipe(height, with_pressure=with_pressure).required
        last = index.span(required)[1]
        report.notes += [
            note for source in listings if (note := source.ending(days, int(last // DAY) if last > 0 else None))
        ]
        if not self.is_refresh:
            index.require(required, f"--wind-height {height}" + " with --pressure era5" * with_pressure)
        return index, height

    def _carry_out(self, update: Update, lock: Lock) -> None:
        report, ledger = update.report, update.ledger
        if not self.is_refresh:
            _require_winds(update)
        sizes = [file.size for some in update.orbits.unread().values() for file in some]
        engine.expect(SECONDS_PER_FILE * len(sizes) + SECONDS_PER_BYTE * sum(sizes))
        update.run(lock, strict=self.strict, mend=self.is_refresh)
        if not self.is_refresh and not report.days:
            _require_success(update)
        ledger.skipped.update(report.skipped)
        lock.check()
        ledger.save()


def _require_winds(update: Update) -> None:
    """Fail before reading any orbit, if the winds are of other dates altogether."""
    recipe, granules = update.settings.recipe, [each for some in update.orbits.listed.values() for each in some]
    if recipe and granules:
        start, end = min(each.start for each in granules), max(each.end for each in granules)
        first, last = update.winds.span(recipe.required)
        if (first > end + recipe.reach or last < start - recipe.reach) and update.orbits.unread():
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
        raise inputs.unreadable("orbit", report.skipped)
    raise InputError(
        f"No good pixel (quality of {settings.min_qa:g} or more, and passing the filters) lies in the region "
        f"{settings.box} {update.days}, in {plural(len(update.orbits.listed), 'orbit')}.{_first_skipped(report)}"
    )


def _first_skipped(report: IngestReport) -> str:
    for name, cause in report.skipped.items():
        return f" {plural(len(report.skipped), 'file')} could not be read, first {name}: {cause}."
    return ""
