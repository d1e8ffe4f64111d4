"""All that is known of a run's inputs before any pixel is read: which files there are, and a first look at each."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, TypeVar

from dpipe import engine
from dpipe.dates import DAY, EARLIEST, DateRange, iso
from dpipe.errors import InputError, listing, plural
from dpipe.grid import Box
from dpipe.inputs.listing import SavedSources, SourceList, archive_notes, distinct, of_one_collection, shortlist
from dpipe.inputs.log import InputLog, unreadable
from dpipe.inputs.request import PRODUCT_WINDS, InputRequest, InputSettings
from dpipe.sources import Survey
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule, from_name
from dpipe.sources.orbits.reader import OrbitReader
from dpipe.sources.registry import ORBIT_READERS, WIND_HEIGHTS, WIND_READERS
from dpipe.sources.winds.era5 import DRY_PRESSURE
from dpipe.sources.winds.index import WindCoverage, WindIndex
from dpipe.sources.winds.reader import WindReader
from dpipe.sources.winds.sampling import WindRecipe
from dpipe.storage import Unreachable

T = TypeVar("T")
ROWS = "rows of "  # before a table's place, where only some of its rows are skipped
# As NAME=ROOT, so that no folder of that name is taken for one.
DEFAULT_ARCHIVES = {"orbits": "meeo=", "winds": "arco="}
ARCHIVE_WIND_HEIGHT = "100m"  # pressure levels cost some forty times the bytes


@dataclass(frozen=True)
class SavedSurvey(Generic[T]):
    """A file's survey, which holds for as long as the file's label is the same."""

    label: str  # of the file at that time
    survey: Survey[T]


@dataclass(frozen=True, kw_only=True)
class Remembered:
    """What earlier runs have found out, as a cube's ledger keeps it. A first run has nothing."""

    settings: InputSettings | None = None
    sources: SavedSources = SavedSources()  # noqa: RUF009
    orbit_files: Mapping[str, SavedSurvey[Granule]] = field(default_factory=dict)  # by location
    wind_files: Mapping[str, SavedSurvey[WindCoverage]] = field(default_factory=dict)
    collections: Mapping[str, str] = field(default_factory=dict)  # of each orbit, or empty if it gave no pixel
    files_in_use: frozenset[File] = frozenset()
    unfinished_days: Sequence[int] = ()  # which need winds, even with no new orbit


@dataclass(frozen=True, kw_only=True)
class SurveyedInputs:
    """A run's settings and days, and the granules and winds that were found for them."""

    settings: InputSettings
    days: DateRange
    granules: Sequence[Granule]
    winds: WindIndex
    earlier: Mapping[File, File]  # the orbit files in use that are not listed, each with the options that reach it
    gone: frozenset[File]  # those of them that are known to be there no longer
    connections: int | None  # the most that the orbits' archive allows
    log: InputLog
    retried: frozenset[str]  # the names under which the listed files would have been skipped
    to_remember: Remembered


@dataclass(frozen=True)
class SurveyResults(Generic[T]):
    """The survey of each file that could be opened, and why each of the others could not."""

    surveys: dict[File, Survey[T]]
    faults: dict[File, str]

    def __or__(self, other: "SurveyResults[T]") -> "SurveyResults[T]":
        return SurveyResults(self.surveys | other.surveys, self.faults | other.faults)

    @property
    def serving(self) -> set[File]:
        """The files that hold something of use."""
        return {file for file, survey in self.surveys.items() if survey.parts}

    @property
    def to_keep(self) -> dict[str, SavedSurvey[T]]:
        """For the ledger. A Zarr store grows in place, so it is left out, and surveyed every time."""
        return {str(f.location): SavedSurvey(f.label, survey) for f, survey in self.surveys.items() if not f.is_store}

    def log(self, but: Iterable[File] = ()) -> InputLog:
        """What was skipped, `but` for some files that serve otherwise: one folder may hold orbits and winds."""
        excused = set(but)
        skipped = {str(file.location): cause for file, cause in self.faults.items() if file not in excused}
        skipped |= {ROWS + str(file.location): s.bad_rows for file, s in self.surveys.items() if s.bad_rows}
        return InputLog(skipped=skipped) | InputLog.noting(*(n for s in self.surveys.values() for n in s.notes))


def survey(request: InputRequest, known: Remembered) -> SurveyedInputs:
    """List a run's files, settle what the request left open, and look into each file that is not `known`."""
    if stored := known.settings:
        request.check_against(stored)
    else:
        request.check_resolution()
    height = (stored or request).wind_height
    box = stored.box if stored else request.grid().box
    first_day, days = DateRange.parse(known.sources.start, None).first, request.days
    days = DateRange(first_day, days.last) if request.is_refresh and days.first == EARLIEST else days
    wind_sources = _wind_sources(request, height, known)
    orbit_sources = _sources("orbits", request, known)

    files, log = _orbit_files(request, orbit_sources, stored, box, days)
    known_winds = {file for file in files if (saved := recalled(file, known.wind_files)) and saved.parts}
    files = [file for file in files if file not in known_winds] or files  # one folder may hold both
    settings = stored or new_settings(request, files, height or ARCHIVE_WIND_HEIGHT)
    granules, orbit_files = identify(files, settings, known.orbit_files, orbit_sources.connections)
    collection = request.collection or known.sources.collection
    granules = [granule for granule in granules if granule.days(box).overlaps(days)]
    granules, left_out = of_one_collection(granules, known.collections, collection)
    log |= InputLog.noting(left_out)

    wind_files: SurveyResults[WindCoverage] = SurveyResults({}, {})
    if settings.recipe:
        wanted = _span(granules, known, box, days)
        wind_files, height, notes = _winds(request, wind_sources, known, wanted, orbit_files.serving)
        settings = replace(settings, wind_height=height)
        log |= notes

    start = min(days.first, first_day) if stored else days.first
    places = [str(file.location) for file in (*files, *wind_files.surveys)]
    unlisted = known.files_in_use - {granule.file for granule in granules}
    return SurveyedInputs(
        settings=settings,
        days=days,
        granules=granules,
        winds=index_of(wind_files),
        earlier={file: orbit_sources.reach(file) for file in unlisted},
        gone=frozenset(file for file in unlisted if file.is_gone),
        connections=orbit_sources.connections,
        log=log | orbit_files.log(but=wind_files.serving) | wind_files.log(),
        retried=frozenset(prefix + place for place in places for prefix in ("", ROWS)),
        to_remember=Remembered(
            sources=SavedSources(orbit_sources.record(), wind_sources.record(), iso(start), collection),
            orbit_files={**known.orbit_files, **orbit_files.to_keep},
            wind_files={**known.wind_files, **wind_files.to_keep},
        ),
    )


def _sources(role: str, request: InputRequest, known: Remembered) -> SourceList:
    specs, remembered = getattr(request, role), getattr(known.sources, role)
    if known.settings and not specs and not remembered:
        raise InputError(f"The cube no longer knows where its {role} are. Give them: `dpipe ingest --{role}`.")
    default = [] if known.settings else [DEFAULT_ARCHIVES[role]]
    return SourceList.of(role, specs or default, remembered, request.storage_options)


def _wind_sources(request: InputRequest, height: str | None, known: Remembered) -> SourceList:
    if height != PRODUCT_WINDS:
        return _sources("winds", request, known)
    if request.winds:
        raise InputError(
            "These settings differ from the existing cube's: --winds is product there. Ingest into a new cube."
        )
    return SourceList("winds", (), (), {})


def _orbit_files(
    request: InputRequest, sources: SourceList, stored: InputSettings | None, box: Box, days: DateRange
) -> tuple[list[File], InputLog]:
    """The listed files that may see the box on these days, as far as their names tell."""
    if not stored and days.first == EARLIEST and any(source.archive for source in sources.given):
        raise InputError(
            "Reading from an archive needs --start, and usually --end. Or name your own files with --orbits."
        )
    listings = sources.files(remembered=not sources.given, days=days, gas=(stored or request).gas or "ch4")
    notes = archive_notes(listings, days)
    files = shortlist(listings, box, days)
    if not files and not request.is_refresh:
        listed = plural(len(distinct(listings)), "orbit file")
        raise InputError(" ".join([f"Of the {listed} found, none passes over the region {days}.", *notes]))
    return files, InputLog.noting(*notes)


def _span(granules: list[Granule], known: Remembered, box: Box, days: DateRange) -> DateRange:
    """The days that may need winds. An archive is listed for no others."""
    ends = [end for granule in granules for span in [granule.days(box)] for end in (span.first, span.last)]
    ends += [day for day in known.unfinished_days if day in days]
    return DateRange(max(min(ends), days.first), min(max(ends), days.last)) if ends else days


def _winds(
    request: InputRequest, sources: SourceList, known: Remembered, days: DateRange, orbit_files: set[File]
) -> tuple[SurveyResults[WindCoverage], str, InputLog]:
    """What the wind files hold, and the wind's height, which for a new request may follow from them."""
    requested = known.settings or request
    height = requested.wind_height
    with_pressure = requested.pressure == "era5"
    if height is None and any(source.archive for source in sources.given):
        height = ARCHIVE_WIND_HEIGHT
    variables = WindRecipe(height or ARCHIVE_WIND_HEIGHT, with_pressure=with_pressure).useful
    listings = sources.files(remembered=True, days=days, variables=variables)
    files = [file for file in distinct(listings) if from_name(file) is None and file not in orbit_files]
    surveyed, height = survey_winds(files, height, with_pressure, known.wind_files)
    index = index_of(surveyed)
    if surveyed.faults and not index.entries:
        raise unreadable("wind", surveyed.log().skipped)
    last = index.span(WindRecipe(height, with_pressure=with_pressure).required)[1] if height else 0
    notes = [source.ending(days, int(last // DAY) if last > 0 else None) for source in listings]
    if not request.is_refresh:
        try:
            require_winds(index, height, with_pressure)
        except InputError as error:
            raise InputError(" ".join(filter(None, [str(error), *notes]))) from None
    return surveyed, str(height), InputLog.noting(*notes)


def survey_files(
    label: str,
    files: list[File],
    survey_one: Callable[[File], Survey[T]],
    known: Mapping[str, SavedSurvey[T]],
    connections: int | None = None,
) -> SurveyResults[T]:
    """Survey each file in a task of its own, unless the ledger already `known` has it as it is now."""
    results: dict[File, Survey[T] | str] = {file: saved for file in files if (saved := recalled(file, known))}
    new = [file for file in files if file not in results]
    limit = engine.ConnectionLimit(connections)
    tasks = [limit.task(attempt, action=survey_one, file=file) for file in new]
    results |= zip(new, engine.compute(label, tasks))
    surveys = {file: result for file in files if isinstance(result := results[file], Survey)}
    return SurveyResults(surveys, {file: result for file, result in results.items() if isinstance(result, str)})


def recalled(file: File, known: Mapping[str, SavedSurvey[T]]) -> Survey[T] | None:
    """A file's survey from the ledger, if the file has not changed since."""
    entry = known.get(str(file.location))
    return entry.survey if entry and entry.label == file.label and (entry.survey.parts or not file.is_named) else None


def attempt(*_after: object, action: Callable[[File], T], file: File) -> T | str:
    """The result, or why the file cannot give one. A server that is down is not the file's fault, and stops the run."""
    try:
        return action(file)
    except Unreachable:
        raise
    except InputError as error:
        return str(error)


def new_settings(request: InputRequest, files: list[File], wind_height: str) -> InputSettings:
    """The first file that can serve says which product the cube holds. Those named by the user come first."""
    skipped: dict[str, str] = {}
    for is_named in (True, False):
        for reader in ORBIT_READERS.values():
            for file in (file for file in files if file.is_named == is_named):
                found = attempt(action=partial(_settings_from, reader, request, wind_height), file=file)
                if isinstance(found, InputSettings):
                    return found
                skipped |= {str(file.location): found} if found else {}
    raise unreadable("orbit", skipped)


def identify(
    files: list[File], settings: InputSettings, known: Mapping[str, SavedSurvey[Granule]], connections: int | None
) -> tuple[list[Granule], SurveyResults[Granule]]:
    """Each file's granules, from its name, or else from the ledger, or else from its content."""
    named = {file: settings.orbit_reader.granule_by_name(file) for file in files}
    unnamed = [file for file in files if not named[file]]
    surveyed = survey_files("Surveying orbits", unnamed, partial(_survey, settings), known, connections)
    found = [replace(granule, file=file) for file, survey in surveyed.surveys.items() for granule in survey.parts]
    return [*filter(None, named.values()), *found], surveyed


def _settings_from(reader: OrbitReader, request: InputRequest, wind_height: str, file: File) -> InputSettings | None:
    """A new cube's settings, from the request and from what one file holds. None if it is another reader's."""
    if not reader.claims(file):
        return None
    described = reader.product(request.product) if request.product else None
    grid = request.grid()
    row, value_units, simulated = reader.recognise(file, described, request.gas, request.variable)
    settings = InputSettings(
        box=grid.box,
        resolution=grid.dlat,
        product=request.product or row.name,
        gas=row.gas,
        variable=str(row.value),
        value_units=value_units,
        min_qa=row.min_qa if request.min_qa is None else request.min_qa,
        wind_height=wind_height,
        wind_hours=request.wind_hours or (),
        pressure=request.pressure or "product",
        filters=request.filters,
        simulated=simulated,
        reader=reader.name,
        earlier_speed=wind_height != PRODUCT_WINDS and not request.wind_hours,
        keeps_depth=True,
        needs_time=request.needs_time,
    )
    reader.check(file, settings.selection)
    return settings


def _survey(settings: InputSettings, file: File) -> Survey[Granule]:
    own = settings.orbit_reader
    reader = next(reader for reader in (own, *ORBIT_READERS.values()) if reader.claims(file))
    if reader is own:
        return reader.survey(file, settings.selection)
    if reader.may_be_notes and not file.is_named:
        return Survey()
    raise InputError(f"it is {reader.kind}, and the cube was made from {own.kind}: a cube holds one product")


def survey_winds(
    files: list[File], height: str | None, with_pressure: bool, known: Mapping[str, SavedSurvey[WindCoverage]]
) -> tuple[SurveyResults[WindCoverage], str | None]:
    """What the files hold, and the height: without one asked for, the first that they can serve, if any."""
    surveyed: SurveyResults[WindCoverage] = SurveyResults({}, {})
    for reader in WIND_READERS:
        own = [file for file in files if _claims(reader, file) and file not in surveyed.faults]
        gives_pressure = with_pressure and set(DRY_PRESSURE) <= set(reader.extras)
        if height is None or WIND_HEIGHTS[height] is reader or gives_pressure:
            surveyed |= survey_files("Surveying winds", own, reader.survey, known)
            held = index_of(surveyed).variables
            height = height or next((name for name, needs in reader.heights.items() if held >= set(needs)), None)
        else:
            own_kind = f"{WIND_HEIGHTS[height].kind} (--wind-height {height})"
            cause = f"it is {reader.kind}, and the cube's winds are {own_kind}"
            surveyed |= SurveyResults({}, {file: cause for file in own if file.is_named or not reader.may_be_notes})
    return surveyed, height


def index_of(surveyed: SurveyResults[WindCoverage]) -> WindIndex:
    return WindIndex.of((file, survey.parts) for file, survey in surveyed.surveys.items())


def require_winds(index: WindIndex, height: str | None, with_pressure: bool) -> None:
    """Refuse wind files that lack the variables for this height, or for any."""
    if height is None:
        raise InputError(
            f"The wind files hold {listing(sorted(index.variables), 12) or 'no wind'}, and dpipe needs u and v on "
            "pressure levels, u100 and v100, u10 and v10, or a table of a station's winds."
        )
    purpose = f"--wind-height {height}" + (" with --pressure era5" if with_pressure else "")
    index.require(WindRecipe(height, with_pressure=with_pressure).required, purpose)


def _claims(reader: WindReader, file: File) -> bool:
    try:
        return reader.claims(file)
    except Unreachable:
        raise
    except InputError:  # the survey will say why
        return True
