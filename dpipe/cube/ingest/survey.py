"""What the listed files hold: the winds' times, each orbit's identity, and a new cube's product."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from dpipe import engine
from dpipe.cube.ledger import Ledger
from dpipe.cube.settings import DEFAULT_RESOLUTION, Request, Settings
from dpipe.errors import InputError, plural
from dpipe.grid import Grid
from dpipe.sources.files.opening import opened_orbit
from dpipe.sources.files.search import File
from dpipe.sources.files.variable import Container
from dpipe.sources.orbits.granules import Granule, from_content, from_name
from dpipe.sources.orbits.pixels import value_units
from dpipe.sources.orbits.product_file import product_from
from dpipe.sources.orbits.products import recognise
from dpipe.sources.orbits.selection import check_layout
from dpipe.sources.winds.index import WindIndex, survey

T = TypeVar("T")


def index_winds(files: list[File], ledger: Ledger, skipped: dict[str, str]) -> WindIndex:
    """Survey the files that the ledger does not know. A Zarr store grows in place, so it is surveyed every time."""
    files = [file for file in files if from_name(file) is None]
    new = [file for file in files if file.is_store or file.label not in ledger.winds]
    surveys = _surveyed("Surveying winds", survey, new, skipped, None)
    ledger.winds.update({file.label: holdings for file, holdings in surveys.items() if not file.is_store})
    return WindIndex.of((file, surveys.get(file) or ledger.winds.get(file.label, ())) for file in files)


def new_settings(request: Request, files: list[File], wind_height: str) -> Settings:
    """The first file that can serve says which product the cube holds."""
    grid, skipped = request.grid(DEFAULT_RESOLUTION), {}
    for file in files:
        try:
            with opened_orbit(file) as container:
                return _settings_from(container, request, grid, wind_height)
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
        label, engine.in_lanes(_survey, [{"look": function, "file": file, **constants} for file in files], lanes)
    )
    skipped |= {str(file.location): result for file, result in zip(files, results) if isinstance(result, str)}
    return {file: result for file, result in zip(files, results) if not isinstance(result, str)}


def _survey(*_after: object, look: Callable[..., T], file: File, **constants: Any) -> T | str:
    try:
        return look(file, **constants)
    except InputError as error:
        return str(error)


def _settings_from(file: Container, request: Request, grid: Grid, wind_height: str) -> Settings:
    row = product_from(request.product) if request.product else recognise(file, request.gas, request.variable)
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
        simulated=str(file.attribute("source")).startswith("Simulated"),
    )
    check_layout(file, settings.selection)
    settings = replace(settings, value_units=value_units(file, row))
    check_layout(file, settings.selection)  # a mixing ratio also needs a pressure
    return settings


def _from_content(file: File, settings: Settings) -> Granule:
    with opened_orbit(file) as container:
        check_layout(container, settings.selection)
        return from_content(file, container, settings.row)
