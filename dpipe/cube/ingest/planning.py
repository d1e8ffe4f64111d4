"""From what was asked for to an update that is ready to run: the settings, the orbits and the winds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dpipe.cube.ingest import inputs, survey
from dpipe.cube.ingest.inputs import Sources
from dpipe.cube.ingest.orbits import Orbits
from dpipe.cube.ingest.outcome import IngestReport
from dpipe.cube.ingest.update import Update
from dpipe.cube.ledger import Ledger
from dpipe.cube.settings import DEFAULT_RESOLUTION, PRODUCT_WINDS, Request
from dpipe.cube.store import Store
from dpipe.dates import DAY, EARLIEST, DateRange, iso
from dpipe.errors import InputError, plural
from dpipe.grid import Box
from dpipe.sources.files.search import File
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.sampling import WindRecipe
from dpipe.storage import Location

# As NAME=ROOT, so that no folder of that name is taken for one.
DEFAULT_ARCHIVES = {"orbits": "meeo=", "winds": "arco="}
ARCHIVE_WIND_HEIGHT = "100m"  # pressure levels cost some forty times the bytes


@dataclass(frozen=True)
class Order:
    cube: Location
    request: Request
    days: DateRange
    storage_options: Mapping[str, Any] | None
    orbits: Sequence[Any] = ()
    winds: Sequence[Any] = ()
    strict: bool = False
    is_refresh: bool = False  # then days without winds, and sources with nothing new, are routine


class Planner:
    def __init__(self, order: Order, store: Store | None) -> None:
        self.order, self.ledger, self.report = order, Ledger(order.cube), IngestReport()
        self.held = store.settings if store else None
        if self.held:
            order.request.check_against(self.held)
        else:  # a first run that crashed may have left notes, made under other settings
            self.ledger.orbits.clear()
            self.ledger.days.clear()
        self.asked = self.held or order.request
        self.first_day = DateRange.parse(self.ledger.sources.get("start"), None).first
        open_start = order.is_refresh and order.days.first == EARLIEST
        self.days = DateRange(self.first_day, order.days.last) if open_start else order.days

    def plan(self) -> Update:
        order, ledger, days = self.order, self.ledger, self.days
        box = self.held.box if self.held else order.request.grid(DEFAULT_RESOLUTION).box
        winds, orbits = self._wind_sources(), self._sources("orbits", order.orbits)
        files = self._orbit_files(orbits, box)
        index, height = self._index_winds(winds) if winds.all else (WindIndex(), PRODUCT_WINDS)
        wind_files = {file.label for file, _ in index.entries}
        files = [file for file in files if file.label not in wind_files] or files  # one folder may hold both
        settings = self.held or survey.new_settings(order.request, files, height)
        self.report.notes += settings.caveats
        granules = survey.identify(files, settings, ledger, self.report.skipped, orbits.connections)

        start = min(days.first, self.first_day) if self.held else days.first
        ledger.sources |= {"orbits": orbits.record(), "winds": winds.record(), "start": iso(start)}
        for name in list(ledger.skipped) if order.is_refresh else [str(file.location) for file in files]:
            ledger.skipped.pop(name, None)
        in_range = [granule for granule in granules if granule.days(box).overlaps(days)]
        return Update(settings, ledger, Orbits(in_range, ledger.orbits, orbits, settings), index, days, self.report)

    def _sources(self, role: str, specs: Sequence[Any]) -> Sources:
        specs = specs or ([] if self.ledger.sources.get(role) else [DEFAULT_ARCHIVES[role]])
        return Sources.of(role, specs, self.ledger, self.order.storage_options)

    def _wind_sources(self) -> Sources:
        if self.asked.wind_height != PRODUCT_WINDS:
            return self._sources("winds", self.order.winds)
        if self.order.winds:
            raise InputError(
                "These settings differ from the existing cube's: --winds is product there. Ingest into a new cube."
            )
        return Sources("winds", (), (), {})

    def _orbit_files(self, orbits: Sources, box: Box) -> list[File]:
        days, notes = self.days, self.report.notes
        if not self.held and days.first == EARLIEST and any(source.archive for source in orbits.given):
            raise InputError(
                "Reading from an archive needs --start, and usually --end. Or name your own files with --orbits."
            )
        listings = orbits.files(remembered=not orbits.given, days=days, gas=self.asked.gas or "ch4")
        notes += inputs.archive_notes(listings, days)
        files = inputs.shortlist(listings, box, days)
        if not files and not self.order.is_refresh:
            listed = plural(len(inputs.distinct(listings)), "orbit file")
            raise InputError(" ".join([f"Of the {listed} found, none passes over the region {days}.", *notes]))
        return files

    def _index_winds(self, winds: Sources) -> tuple[WindIndex, str]:
        """The index, and the wind's height, which for a new cube may follow from what the files hold."""
        height, with_pressure = self.asked.wind_height, self.asked.pressure == "era5"
        if height is None and any(source.archive for source in winds.given):
            height = ARCHIVE_WIND_HEIGHT
        variables = WindRecipe(height, with_pressure=with_pressure).useful if height else ()
        listings = winds.files(remembered=True, days=self.days, variables=variables)
        skipped: dict[str, str] = {}
        index = survey.index_winds(inputs.distinct(listings), self.ledger, skipped)
        self.report.skipped |= skipped
        if skipped and not index.entries:
            raise survey.unreadable("wind", skipped)
        height = height or index.default_height()
        required = WindRecipe(height, with_pressure=with_pressure).required
        last = index.span(required)[1]
        last_day = int(last // DAY) if last > 0 else None
        self.report.notes += [note for source in listings if (note := source.ending(self.days, last_day))]
        if not self.order.is_refresh:
            index.require(required, f"--wind-height {height}" + " with --pressure era5" * with_pressure)
        return index, height
