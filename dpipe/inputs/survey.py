"""List a run's input files and scan their metadata, before any pixel is read."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial

from dpipe.dates import DAY, EARLIEST, DateRange, iso
from dpipe.errors import InputError
from dpipe.grid import Box
from dpipe.inputs.cached_scans import CachedScans, SavedSources, SavedSurvey
from dpipe.inputs.listing import SourceList, archive_gaps, archive_notes, of_one_collection
from dpipe.inputs.log import InputLog, unreadable
from dpipe.inputs.metadata_scan import ROWS, SurveyResults, attempt, recalled, survey_files
from dpipe.inputs.months import CheckedMonth, days_near, month_in_name, month_of, months_of, winds_digest
from dpipe.inputs.omissions import Omission
from dpipe.inputs.orbit_listing import OrbitListing, list_orbits, nothing_found
from dpipe.inputs.request import InputRequest
from dpipe.inputs.settings import InputSettings
from dpipe.inputs.winds import SurveyedWinds, survey_winds
from dpipe.sources import Survey, archives
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.orbits.reader import OrbitReader
from dpipe.sources.registry import ORBIT_READERS
from dpipe.sources.winds.heights import PRODUCT_WINDS
from dpipe.sources.winds.index import WindIndex
from dpipe.storage import Unreachable

# As NAME=ROOT, so that no folder of that name is taken for one.
DEFAULT_ARCHIVES = {"orbits": "meeo=", "winds": "arco="}


@dataclass(frozen=True, kw_only=True)
class SurveyedInputs:
    """A run's settings and days, and the granules and winds that were found for them."""

    settings: InputSettings
    days: DateRange
    granules: Sequence[Granule]
    winds: WindIndex
    months: frozenset[str]  # those in which the granules began, and those of the days that are unfinished
    passed_over: Set[str]  # the months whose files are as they were, and so are not among the granules
    reach: Callable[[File], File]  # gives a file on record the options that reach it
    connections: int | None  # the most that the orbits' archive allows
    log: InputLog
    retried: frozenset[str]  # the names under which the listed files would have been skipped
    omitted: Mapping[str, Omission]  # the orbits of other collections, and the gaps in an archive
    has_archive: bool  # among the sources of orbits
    surveyed: Mapping[File, Survey[Granule]]  # the orbit files whose names do not say what they hold
    to_remember: CachedScans


def survey(request: InputRequest, known: CachedScans) -> SurveyedInputs:
    """List a run's files, settle what the request left open, and look into each file that is not `known`."""
    if stored := known.settings:
        request.check_against(stored)
    elif not known.inherited:
        request.check_resolution()
    height, given = (stored or request).wind_height, stored or known.inherited
    boxes = given.boxes if given else request.boxes()
    first_day, days = DateRange.parse(known.sources.start, None).first, request.days_to_read(known.sources)
    wind_sources = _wind_sources(request, height, known)
    orbit_sources = _sources("orbits", request, known)

    if not stored and days.first == EARLIEST and any(source.archive for source in orbit_sources.given):
        raise InputError(
            "Reading from an archive needs --start, and usually --end. Or name your own files with --orbits."
        )
    today = archives.today() if any(s.is_listed_by_date for s in orbit_sources.all + wind_sources.all) else 0

    listing = list_orbits(request, orbit_sources, known, boxes, today)
    files = [file for file in listing.shortlist(boxes) if file.location not in known.source_cubes]
    if not (files or listing.passed_over or request.is_refresh or known.source_cubes):
        raise nothing_found(listing)
    # One folder may hold winds too.
    files = [file for file in files if not ((saved := recalled(file, known.wind_files)) and saved.parts)] or files
    settings = given or new_settings(request, files)
    box = settings.box
    granules, orbit_files = identify(files, settings, known.orbit_files, orbit_sources.connections)
    granules = settings.orbit_reader.together(granules)
    if request.orbit_facts and settings.orbit_reader.has_pixels:
        raise InputError("--orbit-facts applies only to gridded files. Describe other files with --product.")
    offered = [granule for granule in granules if granule.days(box).overlaps(days)]
    months = {month_of(int(granule.start // DAY)) for granule in offered} | set(map(month_of, known.unfinished_days))
    held = known.orbits_near(months)
    granules, left_out, other_collections = of_one_collection(offered, held.collections, listing.collection)
    log = InputLog.noting(*archive_notes(listing.compared, days), left_out)

    winds = SurveyedWinds(SurveyResults({}, {}))
    if settings.recipe:
        ends = [*known.unfinished_days, *(day for month in listing.passed_over for day in known.checked[month].ends)]
        winds = survey_winds(
            replace(wind_sources, passed_over=listing.passed_over), _span(granules, ends, box, days),
            known.wind_files, orbit_files.serving, height=height,
            model=stored.wind_model if stored else None, with_pressure=settings.pressure == "era5",
            must_serve=not request.is_refresh,
        )  # fmt: skip
    if settings.recipe and not stored:
        settings = replace(settings, wind_height=winds.height, wind_model=winds.model)

    on_record = months | known.checked.keys() | set(map(month_of, held.days_flown))
    found = _as_found(on_record, listing, granules, box, winds, wind_sources, today)
    # The files of some months must be compared in every run. A newer collection is judged by the whole record.
    left = set(offered).difference(granules) if left_out else set()
    irregular = {month_of(int(granule.start // DAY)) for granule in left} | _unnamed_months(offered, orbit_files)
    if not listing.collection and any(each.collection > max(held.collections.values(), default="") for each in left):
        irregular = on_record
    if changed := {m for m in listing.passed_over if m in irregular or found[m].winds != known.checked[m].winds}:
        return survey(
            request, replace(known, checked={m: each for m, each in known.checked.items() if m not in changed})
        )
    checked = {**known.checked, **{month: found[month] for month in found.keys() - listing.passed_over}}
    flown = held.days_flown.union(*(days_near(month, 0).as_range() for month in listing.passed_over))

    start = min(days.first, first_day) if stored else days.first
    places = [str(file.location) for file in (*files, *winds.files.surveys)]
    return SurveyedInputs(
        settings=settings,
        days=days,
        granules=granules,
        winds=winds.index,
        months=frozenset(months),
        passed_over=listing.passed_over,
        reach=orbit_sources.reach,
        connections=orbit_sources.connections,
        log=log | orbit_files.log(but=winds.files.serving) | winds.log,
        retried=frozenset(prefix + place for place in places for prefix in ("", ROWS)),
        omitted=archive_gaps(listing.compared, days, flown) | other_collections,
        has_archive=any(source.archive for source in orbit_sources.all),
        surveyed=orbit_files.surveys,
        to_remember=CachedScans(
            sources=SavedSources(orbit_sources.record(), wind_sources.record(), iso(start), listing.collection),
            orbit_files={**known.orbit_files, **orbit_files.to_keep},
            wind_files={**known.wind_files, **winds.files.to_keep},
            checked={month: each for month, each in checked.items() if month not in irregular},
        ),
    )


def _sources(role: str, request: InputRequest, known: CachedScans) -> SourceList:
    specs, remembered = getattr(request, role), getattr(known.sources, role)
    has_settings = known.settings or known.inherited
    if has_settings and not specs and not remembered:
        raise InputError(
            f"The cube has no record of where its {role} are. Give their location with `dpipe ingest --{role}`."
        )
    default = [] if has_settings else [DEFAULT_ARCHIVES[role]]
    return SourceList.of(role, specs or default, remembered, request.storage_options, request.facts_of(role))


def _wind_sources(request: InputRequest, height: str | None, known: CachedScans) -> SourceList:
    if height != PRODUCT_WINDS:
        return _sources("winds", request, known)
    if request.winds or request.wind_facts:
        raise InputError(
            "These settings differ from the existing cube's: it was made with --winds product. Ingest into a new cube."
        )
    return SourceList("winds", (), (), {})


def _as_found(
    months: Set[str], listing: OrbitListing, granules: Sequence[Granule], box: Box, winds: SurveyedWinds,
    wind_sources: SourceList, today: int,
) -> dict[str, CheckedMonth]:  # fmt: skip
    """How the inputs stand in each of the months that are near the days asked for."""
    ends = defaultdict[str, list[int]](list)
    for granule in granules:
        span = granule.days(box)
        ends[month_of(int(granule.start // DAY))] += [
            max(span.first, listing.days.first),
            min(span.last, listing.days.last),
        ]
    # An archive of winds is not listed for every month, so its name stands for its files.
    roots = tuple(sorted(f"{own.location.url.rstrip('/')}/" for own in wind_sources.all if own.is_listed_by_date))
    entries = [entry for entry in winds.index.entries if not entry[0].location.url.startswith(roots)]
    return {
        month: CheckedMonth(
            listing.digest(month),
            winds_digest(month, entries, (winds.height, winds.model, roots)),
            (min(ends[month]), max(ends[month])) if month in ends else (),
            today,
        )
        for month in months
        if days_near(month).overlaps(listing.days)
    }


def _unnamed_months(granules: Sequence[Granule], surveyed: SurveyResults[Granule]) -> set[str]:
    """The months that have files of which more than the name must be known, such as tables and grids."""
    unnamed = [each for each in granules if each.file in surveyed.surveys or not month_in_name(each.file)]
    spans = {DateRange(int(each.start // DAY), int(each.end // DAY)) for each in unnamed}
    return set(map(month_in_name, surveyed.surveys)).union(*map(months_of, spans))


def _span(granules: list[Granule], more: Sequence[int], box: Box, days: DateRange) -> DateRange:
    """The days that may need winds: those of the granules, and some `more`. An archive is listed for no others."""
    ends = [end for granule in granules for span in [granule.days(box)] for end in (span.first, span.last)]
    ends += [day for day in more if day in days]
    return DateRange(max(min(ends), days.first), min(max(ends), days.last)) if ends else days


def new_settings(request: InputRequest, files: list[File]) -> InputSettings:
    """The first file that can serve says which product the cube holds. Those named by the user come first."""
    skipped: dict[str, str] = {}
    for is_named in (True, False):
        for reader in ORBIT_READERS.values():
            for file in (file for file in files if file.is_named == is_named):
                found = attempt(action=partial(_settings_from, reader, request), file=file)
                if isinstance(found, InputSettings):
                    return found
                skipped |= {str(file.location): found} if found else {}
    raise unreadable("orbit", skipped)


def identify(
    files: list[File], settings: InputSettings, known: Mapping[str, SavedSurvey[Granule]], connections: int | None
) -> tuple[list[Granule], SurveyResults[Granule]]:
    """Each file's granules, from its name, or else from the ledger, or else from its content."""
    named = list(map(settings.orbit_reader.granule_by_name, files))
    unnamed = [file for file, granule in zip(files, named) if not granule]
    surveyed = survey_files("Surveying orbits", unnamed, partial(_survey, settings), known, connections)
    found = [replace(granule, file=file) for file, survey in surveyed.surveys.items() for granule in survey.parts]
    return [*filter(None, named), *found], surveyed


def _settings_from(reader: OrbitReader, request: InputRequest, file: File) -> InputSettings | None:
    """A new cube's settings, from the request and from what one file holds. None if it is another reader's."""
    if not reader.claims(file):
        return None
    described = reader.product(request.product) if request.product else None
    found = reader.recognise(file, described, request.gas, request.variable)
    row, grid = found.product, request.grid_for(found.product.gas, found.footprint)
    settings = InputSettings(
        box=grid.box,
        basins=request.basins(grid),
        resolution=grid.dlat,
        product=request.product or row.name,
        gas=row.gas,
        variable=str(row.value),
        value_units=found.value_units,
        min_qa=row.min_qa if request.min_qa is None else request.min_qa,
        pressure=request.pressure or "product",
        filters=request.filters,
        simulated=found.simulated,
        reader=reader.name,
        needs_time=request.needs_time,
        needs_screens=request.needs_screens,
        **request.wind_settings(row.gas),
    )
    reader.check(file, settings.selection)
    return settings


def _survey(settings: InputSettings, file: File) -> Survey[Granule]:
    own = settings.orbit_reader
    reader = next(reader for reader in (own, *ORBIT_READERS.values()) if reader.claims(file))
    if reader is own:
        return reader.survey(file, settings.selection)
    if reader.may_be_notes and not file.is_named and not _holds_observations(reader, file, settings.gas):
        return Survey()
    raise InputError(f"it is {reader.kind}, and the cube was made from {own.kind}: a cube holds one product")


def _holds_observations(reader: OrbitReader, file: File, gas: str) -> bool:
    """Whether a table or a grid could have made a cube of the gas, as winds and lists of sites could not."""
    try:
        reader.recognise(file, None, gas, None)
    except Unreachable:
        raise
    except InputError:
        return False
    return True
