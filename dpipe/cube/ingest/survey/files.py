"""A first look at each orbit and wind file, on the workers. The ledger keeps what is found, so it is done once."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

from dpipe import engine
from dpipe.cube.ingest.log import IngestLog, unreadable
from dpipe.cube.ingest.request import RequestedSettings
from dpipe.cube.ledger import SavedSurvey
from dpipe.cube.settings import PRODUCT_WINDS, CubeSettings
from dpipe.errors import InputError, listing
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.orbits.reader import OrbitReader
from dpipe.sources.registry import ORBIT_READERS, WIND_HEIGHTS, WIND_READERS
from dpipe.sources.survey import Survey
from dpipe.sources.winds.era5 import DRY_PRESSURE
from dpipe.sources.winds.index import WindCoverage, WindIndex
from dpipe.sources.winds.reader import WindReader
from dpipe.sources.winds.sampling import WindRecipe
from dpipe.storage import Unreachable

T = TypeVar("T")
ROWS = "rows of "  # before a table's place, where only some of its rows are skipped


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

    def log(self, but: Iterable[File] = ()) -> IngestLog:
        """What was skipped, `but` for some files that serve otherwise: one folder may hold orbits and winds."""
        excused = set(but)
        skipped = {str(file.location): cause for file, cause in self.faults.items() if file not in excused}
        skipped |= {ROWS + str(file.location): s.bad_rows for file, s in self.surveys.items() if s.bad_rows}
        return IngestLog(skipped=skipped) | IngestLog.noting(*(n for s in self.surveys.values() for n in s.notes))


def survey_files(
    label: str,
    files: list[File],
    survey_one: Callable[[File], Survey[T]],
    known: Mapping[str, SavedSurvey[T]],
    connections: int | None = None,
) -> SurveyResults[T]:
    """Survey each file in a task of its own, unless the ledger already `known` has it as it is now."""
    results: dict[File, Survey[T] | str] = {file: each for file in files if (each := recalled(file, known))}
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


def new_settings(request: RequestedSettings, files: list[File], wind_height: str) -> CubeSettings:
    """The first file that can serve says which product the cube holds. Those named by the user come first."""
    skipped: dict[str, str] = {}
    for is_named in (True, False):
        for reader in ORBIT_READERS.values():
            for file in (file for file in files if file.is_named == is_named):
                found = attempt(action=partial(_settings_from, reader, request, wind_height), file=file)
                if isinstance(found, CubeSettings):
                    return found
                skipped |= {str(file.location): found} if found else {}
    raise unreadable("orbit", skipped)


def identify(
    files: list[File], settings: CubeSettings, known: Mapping[str, SavedSurvey[Granule]], connections: int | None
) -> tuple[list[Granule], SurveyResults[Granule]]:
    """Each file's granules, from its name, or else from the ledger, or else from its content."""
    named = {file: settings.orbit_reader.granule_by_name(file) for file in files}
    unnamed = [file for file in files if not named[file]]
    surveyed = survey_files("Surveying orbits", unnamed, partial(_survey, settings), known, connections)
    found = [replace(granule, file=file) for file, survey in surveyed.surveys.items() for granule in survey.parts]
    return [*filter(None, named.values()), *found], surveyed


def _settings_from(
    reader: OrbitReader, request: RequestedSettings, wind_height: str, file: File
) -> CubeSettings | None:
    """A new cube's settings, from the request and from what one file holds. None if it is another reader's."""
    if not reader.claims(file):
        return None
    described = reader.product(request.product) if request.product else None
    grid = request.grid()
    row, value_units, simulated = reader.recognise(file, described, request.gas, request.variable)
    settings = CubeSettings(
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
        needs_time=request.needs_time,
    )
    reader.check(file, settings.selection)
    return settings


def _survey(settings: CubeSettings, file: File) -> Survey[Granule]:
    own = settings.orbit_reader
    reader = next(each for each in (own, *ORBIT_READERS.values()) if each.claims(file))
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
            cause = (
                f"it is {reader.kind}, and the cube's winds are {WIND_HEIGHTS[height].kind} (--wind-height {height})"
            )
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
