"""All that is known of a run's inputs before any pixel is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dpipe.cube.entries import WHOLE
from dpipe.cube.ingest.log import IngestLog, unreadable
from dpipe.cube.ingest.request import IngestJob
from dpipe.cube.ingest.survey.files import (
    ROWS,
    SurveyResults,
    identify,
    index_of,
    new_settings,
    recalled,
    require_winds,
    survey_winds,
)
from dpipe.cube.ingest.survey.sources import SourceList, archive_notes, distinct, of_one_collection, shortlist
from dpipe.cube.ledger import Ledger, SavedSources
from dpipe.cube.settings import PRODUCT_WINDS, CubeSettings
from dpipe.dates import DAY, EARLIEST, DateRange, iso
from dpipe.errors import InputError, plural
from dpipe.grid import Box
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule, from_name
from dpipe.sources.winds.index import WindCoverage, WindIndex
from dpipe.sources.winds.sampling import WindRecipe

# As NAME=ROOT, so that no folder of that name is taken for one.
DEFAULT_ARCHIVES = {"orbits": "meeo=", "winds": "arco="}
ARCHIVE_WIND_HEIGHT = "100m"  # pressure levels cost some forty times the bytes


@dataclass(frozen=True)
class SurveyedInputs:
    """A run's settings and days, and the granules and winds that were found for them."""

    settings: CubeSettings
    days: DateRange
    granules: Sequence[Granule]
    winds: WindIndex
    earlier: Mapping[File, File]  # the ledger's orbit files that are not listed, each with the options that reach it
    gone: frozenset[File]  # those of them that are known to be there no longer
    connections: int | None  # the most that the orbits' archive allows


def survey(job: IngestJob, stored: CubeSettings | None, ledger: Ledger) -> tuple[SurveyedInputs, Ledger, IngestLog]:
    """List and survey a run's files. `stored` is an existing cube's settings.

    Also returns the ledger with this run's sources and surveys in it, and a log of what was skipped.
    """
    if stored:
        job.request.check_against(stored)
    else:
        job.request.check_resolution()
    requested = stored or job.request
    box = stored.box if stored else job.request.grid().box
    first_day = DateRange.parse(ledger.sources.start, None).first
    days = DateRange(first_day, job.days.last) if job.is_refresh and job.days.first == EARLIEST else job.days
    wind_sources = _wind_sources(job, requested.wind_height, stored, ledger)
    orbit_sources = _sources("orbits", job, stored, ledger)

    files, log = _orbit_files(job, orbit_sources, stored, box, days)
    known_winds = {file for file in files if (saved := recalled(file, ledger.wind_files)) and saved.parts}
    files = [file for file in files if file not in known_winds] or files  # one folder may hold both
    settings = stored or new_settings(job.request, files, requested.wind_height or ARCHIVE_WIND_HEIGHT)
    granules, orbit_files = identify(files, settings, ledger.orbit_files, orbit_sources.connections)
    collection = job.collection or ledger.sources.collection
    granules, left_out = of_one_collection(
        [g for g in granules if g.days(box).overlaps(days)], ledger.orbits, collection
    )
    log |= IngestLog.noting(left_out)

    wind_files: SurveyResults[WindCoverage] = SurveyResults({}, {})
    if settings.recipe:
        wanted = _span(granules, ledger, box, days)
        wind_files, height, notes = _winds(job, requested, wind_sources, ledger, wanted, orbit_files.serving)
        settings = replace(settings, wind_height=height)
        log |= notes
    log |= orbit_files.log(but=wind_files.serving) | wind_files.log()

    retried = {prefix + str(file.location) for file in (*files, *wind_files.surveys) for prefix in ("", ROWS)}
    start = min(days.first, first_day) if stored else days.first
    ledger = replace(
        ledger,
        sources=SavedSources(orbit_sources.record(), wind_sources.record(), iso(start), collection),
        orbit_files={**ledger.orbit_files, **orbit_files.to_keep},
        wind_files={**ledger.wind_files, **wind_files.to_keep},
        skipped={name: why for name, why in ledger.skipped.items() if not job.is_refresh and name not in retried},
    )
    unlisted = {g.file for orbit in ledger.orbits.values() for g in orbit.granules} - {g.file for g in granules}
    earlier = {file: orbit_sources.reach(file) for file in unlisted}
    gone = frozenset(f for f in unlisted if f.is_gone)
    inputs = SurveyedInputs(settings, days, granules, index_of(wind_files), earlier, gone, orbit_sources.connections)
    return inputs, ledger, log


def _sources(role: str, job: IngestJob, stored: CubeSettings | None, ledger: Ledger) -> SourceList:
    specs, remembered = getattr(job, role), getattr(ledger.sources, role)
    if stored and not specs and not remembered:
        raise InputError(f"The cube no longer knows where its {role} are. Give them: `dpipe ingest --{role}`.")
    return SourceList.of(role, specs or ([] if stored else [DEFAULT_ARCHIVES[role]]), remembered, job.storage_options)


def _wind_sources(job: IngestJob, height: str | None, stored: CubeSettings | None, ledger: Ledger) -> SourceList:
    if height != PRODUCT_WINDS:
        return _sources("winds", job, stored, ledger)
    if job.winds:
        raise InputError(
            "These settings differ from the existing cube's: --winds is product there. Ingest into a new cube."
        )
    return SourceList("winds", (), (), {})


def _orbit_files(
    job: IngestJob, sources: SourceList, stored: CubeSettings | None, box: Box, days: DateRange
) -> tuple[list[File], IngestLog]:
    """The listed files that may see the box on these days, as far as their names tell."""
    if not stored and days.first == EARLIEST and any(source.archive for source in sources.given):
        raise InputError(
            "Reading from an archive needs --start, and usually --end. Or name your own files with --orbits."
        )
    listings = sources.files(remembered=not sources.given, days=days, gas=(stored or job.request).gas or "ch4")
    notes = archive_notes(listings, days)
    files = shortlist(listings, box, days)
    if not files and not job.is_refresh:
        listed = plural(len(distinct(listings)), "orbit file")
        raise InputError(" ".join([f"Of the {listed} found, none passes over the region {days}.", *notes]))
    return files, IngestLog.noting(*notes)


def _span(granules: list[Granule], ledger: Ledger, box: Box, days: DateRange) -> DateRange:
    """The days that may need winds. An archive is listed for no others."""
    ends = [end for granule in granules for span in [granule.days(box)] for end in (span.first, span.last)]
    ends += [day for day, entry in ledger.days.items() if entry.state != WHOLE and day in days]
    return DateRange(max(min(ends), days.first), min(max(ends), days.last)) if ends else days


def _winds(
    job: IngestJob, requested: Any, sources: SourceList, ledger: Ledger, days: DateRange, orbit_files: set[File]
) -> tuple[SurveyResults[WindCoverage], str, IngestLog]:
    """`requested` is the cube's settings, or the request for a new one, whose height may follow from the files."""
    height = requested.wind_height
    with_pressure = requested.pressure == "era5"
    if height is None and any(source.archive for source in sources.given):
        height = ARCHIVE_WIND_HEIGHT
    variables = WindRecipe(height or ARCHIVE_WIND_HEIGHT, with_pressure=with_pressure).useful
    listings = sources.files(remembered=True, days=days, variables=variables)
    files = [file for file in distinct(listings) if from_name(file) is None and file not in orbit_files]
    surveyed, height = survey_winds(files, height, with_pressure, ledger.wind_files)
    index = index_of(surveyed)
    if surveyed.faults and not index.entries:
        raise unreadable("wind", surveyed.log().skipped)
    last = index.span(WindRecipe(height, with_pressure=with_pressure).required)[1] if height else 0
    notes = [source.ending(days, int(last // DAY) if last > 0 else None) for source in listings]
    if not job.is_refresh:
        try:
            require_winds(index, height, with_pressure)
        except InputError as error:
            raise InputError(" ".join(filter(None, [str(error), *notes]))) from None
    return surveyed, str(height), IngestLog.noting(*notes)
