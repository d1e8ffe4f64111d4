"""From the sources that a user names, and those that a cube remembers, to orbit granules and a wind index."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from dask.delayed import Delayed

from dpipe import engine
from dpipe.cube.ledger import Ledger
from dpipe.cube.settings import DEFAULT_RESOLUTION, Request, Settings
from dpipe.dates import DAY, DateRange
from dpipe.errors import InputError, plural
from dpipe.grid import Box
from dpipe.sources.archives import Source
from dpipe.sources.files.opening import opened
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule, from_content, from_name
from dpipe.sources.orbits.pixels import value_units
from dpipe.sources.orbits.product_file import product_from
from dpipe.sources.orbits.products import recognise
from dpipe.sources.orbits.selection import check_layout
from dpipe.sources.winds.index import WindIndex, survey
from dpipe.storage import Location, StorageError, options_for

T = TypeVar("T")
WHOLE_ORBIT_BYTES = 10_000_000  # a smaller file is a subset, which is quick to open and need not follow the orbit


@dataclass(frozen=True)
class Sources:
    role: str  # "orbits" or "winds"
    given: tuple[Source, ...]
    remembered: tuple[Source, ...]
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls, role: str, specs: Sequence[Any], ledger: Ledger, storage_options: Mapping[str, Any] | None
    ) -> "Sources":
        options = options_for(role, storage_options)
        given = tuple(Source.parse(spec, role, options) for spec in specs)
        known = [
            Source.parse(each["source"], role, _overlaid(each["options"], options))
            for each in ledger.sources.get(role, [])
        ]
        return cls(role, given, tuple(each for each in known if str(each) not in map(str, given)), options)

    @property
    def all(self) -> tuple[Source, ...]:
        return self.given + self.remembered

    @property
    def connections(self) -> int | None:
        return min(
            (each.archive.connections for each in self.all if each.archive and each.archive.connections), default=None
        )

    def record(self) -> list[dict[str, Any]]:
        """For the ledger, newest first, with no secret."""
        return [{"source": str(each), "options": each.location.public_options} for each in self.all]

    def reach(self, file: File) -> File:
        """A file from the ledger, with the options of the source on its bucket."""
        bucket = file.location.url.split("/")[:3]
        options = next(
            (each.location.options for each in self.all if each.location.url.split("/")[:3] == bucket), self.options
        )
        return replace(file, location=Location.of(file.location.url, options))

    def files(self, *, remembered: bool, **wanted: Any) -> dict[Source, list[File]]:
        """A remembered source may have been tidied away, which is no fault while another still answers."""
        found, faults = {source: source.files(**wanted) for source in self.given}, []
        for source in self.remembered if remembered else ():
            try:
                found[source] = source.files(**wanted)
            except StorageError:
                raise
            except InputError as error:
                faults.append(error)
        if faults and not found:
            raise faults[0]
        return found


def distinct(listings: Mapping[Source, list[File]]) -> list[File]:
    """Each file once, however many ways it was named."""
    files: dict[str, File] = {}
    for file in (file for files in listings.values() for file in files):
        files.setdefault(str(file.location) if file.is_store else file.label, file)
    return list(files.values())


def in_lanes(function: Callable[..., Any], jobs: Iterable[dict[str, Any]], lanes: int | None) -> list[Delayed]:
    """One task for each job. Where an archive allows few connections, each waits for the one `lanes` before it."""
    tasks: list[Delayed] = []
    for job in jobs:
        after = [engine.task(_done, tasks[-lanes])] if lanes and len(tasks) >= lanes else []
        tasks.append(engine.task(function, *after, **job))
    return tasks


def index_winds(files: list[File], ledger: Ledger, skipped: dict[str, str]) -> WindIndex:
    """Survey the files that the ledger does not know. A Zarr store grows in place, so it is surveyed every time."""
    files = [file for file in files if from_name(file) is None]
    new = [file for file in files if file.is_store or file.label not in ledger.winds]
    surveys = _surveyed("Surveying winds", survey, new, skipped, None)
    ledger.winds.update({file.label: holdings for file, holdings in surveys.items() if not file.is_store})
    return WindIndex.of((file, surveys.get(file) or ledger.winds.get(file.label, ())) for file in files)


def shortlist(listings: Mapping[Source, list[File]], box: Box, days: DateRange) -> list[File]:
    """Drop the files whose names show that they are of other days, or flew elsewhere."""

    def wanted(file: File, source: Source) -> bool:
        granule = from_name(file)
        if granule is None:
            return not file.is_store
        follows_orbit = source.archive is not None or file.size >= WHOLE_ORBIT_BYTES
        return granule.days(box).overlaps(days) and (not follows_orbit or granule.could_see(box))

    return distinct({source: [file for file in files if wanted(file, source)] for source, files in listings.items()})


def archive_notes(listings: Mapping[Source, list[File]], days: DateRange) -> list[str]:
    ends = {
        s: max((int(g.start // DAY) for f in files if (g := from_name(f))), default=None)
        for s, files in listings.items()
    }
    return [note for source, end in ends.items() if (note := source.ending(days, end))]


def new_settings(request: Request, files: list[File], wind_height: str) -> Settings:
    """The first file that can serve says which product the cube holds."""
    grid, skipped = request.grid(DEFAULT_RESOLUTION), {}
    for file in files:
        try:
            with opened(file) as parts:
                if not parts:
                    raise InputError("it holds no netCDF or HDF5 file")
                row = (
                    product_from(request.product)
                    if request.product
                    else recognise(parts[0], request.gas, request.variable)
                )
                row = row.with_variable(request.variable)
                settings = Settings(
                    box=grid.box,
                    resolution=grid.dlat,
                    product=request.product or row.name,
                    gas=row.gas,
                    variable=str(row.value),
                    value_units="",
                    min_qa=row.min_qa if request.min_qa is None else request.min_qa,
                    wind_height=wind_height,
                    wind_hours=request.wind_hours or (),
                    pressure=request.pressure or "product",
                    filters=request.filters,
                    simulated=str(parts[0].attribute("source")).startswith("Simulated"),
                )
                check_layout(parts[0], settings.selection)
                settings = replace(settings, value_units=value_units(parts[0], row))
                check_layout(parts[0], settings.selection)
                return settings
        except InputError as error:
            skipped[str(file.location)] = str(error)
    raise unreadable("orbit", skipped)


def identify(
    files: list[File], settings: Settings, ledger: Ledger, skipped: dict[str, str], lanes: int | None
) -> list[Granule]:
    """From each file's name, or else the ledger, or else its content."""
    known = {granule.file.label: granule for orbit in ledger.orbits.values() for granule in orbit.granules}
    granules = {file: from_name(file) or known.get(file.label) for file in files}
    unknown = [file for file, granule in granules.items() if granule is None]
    granules |= _surveyed("Surveying orbits", _from_content, unknown, skipped, lanes, settings=settings)
    return [replace(granule, file=file) for file, granule in granules.items() if granule]


def unreadable(kind: str, skipped: Mapping[str, str]) -> InputError:
    name, cause = next(iter(skipped.items()))
    if len(skipped) == 1:
        return InputError(f"Cannot use {name}: {cause}.")
    return InputError(f"None of the {plural(len(skipped), kind + ' file')} can be used. The first is {name}: {cause}.")


def _surveyed(
    label: str,
    function: Callable[..., T],
    files: list[File],
    skipped: dict[str, str],
    lanes: int | None,
    **constants: Any,
) -> dict[File, T]:
    results = engine.compute(
        label, in_lanes(_survey, [{"look": function, "file": file, **constants} for file in files], lanes)
    )
    skipped |= {str(file.location): result for file, result in zip(files, results) if isinstance(result, str)}
    return {file: result for file, result in zip(files, results) if not isinstance(result, str)}


def _survey(*_after: object, look: Callable[..., T], file: File, **constants: Any) -> T | str:
    try:
        return look(file, **constants)
    except InputError as error:
        return str(error)


def _from_content(file: File, settings: Settings) -> Granule:
    with opened(file) as parts:
        if not parts:
            raise InputError("it holds no netCDF or HDF5 file")
        check_layout(parts[0], settings.selection)
        return from_content(file, parts[0], settings.row)


def _done(_: object) -> None:
    """Stands between two tasks in a lane, so that no data moves along it."""


def _overlaid(remembered: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in remembered.items() if key != "anon" or "key" not in given} | dict(given)
