"""Read gridded columns. Each day of a file is a granule, and so is each overpass that the file keeps separate.

A daily grid is assigned the usual overpass time, and a model's hourly fields are taken at the nearest step. Tiles of
one day are joined, and an overpass that a daily grid includes counts once. When a file or a store changes, all its days
are read again.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dpipe.caveats import AT_OVERPASS, USUAL_OVERPASS
from dpipe.dates import DAY, HOUR, SECONDS_PER_DEGREE, iso, parse_day
from dpipe.errors import InputError, listing, plural
from dpipe.grid import Box, Grid
from dpipe.instrument import NODE_HOUR, usual_overpass
from dpipe.sources import Survey, extent, span
from dpipe.sources.axes import find_axis
from dpipe.sources.files.opening import opened_orbit
from dpipe.sources.files.search import File, is_raster
from dpipe.sources.files.variable import Container
from dpipe.sources.grids.layers import GridVariables
from dpipe.sources.grids.steps import DAILY, INSTANT, OVERPASS, Steps, check_not_monthly
from dpipe.sources.orbits.granules import BYTES_PER_PIXEL, Granule, from_name
from dpipe.sources.orbits.pixels import Cells, value_units
from dpipe.sources.orbits.products import GRIDS, Product, check_corrected
from dpipe.sources.orbits.reader import OrbitReader, Recognised, StagedSoundings
from dpipe.sources.orbits.selection import Selection, check_layout
from dpipe.sources.physical import gases_in, is_amount
from dpipe.sources.tables.opening import is_table
from dpipe.sources.units import converts
from dpipe.storage import version_of

FACTS = ("date", "units")  # that a user may state of a grid
REACH = 3 * HOUR  # a model's step that is further from the overpass says too little of it
UNSURE = "?"
STEP_BYTES = 64_000_000  # at most, as a guess at the work in one step


class GridFiles(OrbitReader):
    """NetCDF, Zarr or GeoTIFF on latitude and longitude."""

    name, kind = "grid", "a grid"
    knows_usual_names = may_be_notes = True
    has_pixels = False

    def claims(self, file: File) -> bool:
        if is_raster(file) or is_table(file):
            return is_raster(file)
        with opened_orbit(file) as container:
            lat, lon = (find_axis(container, kind) for kind in ("latitude", "longitude"))
            return bool(lat and lon and lat.dims[0] != lon.dims[0])

    def recognise(self, file: File, product: Product | None, gas: str | None, variable: str | None) -> Recognised:
        with opened_orbit(file) as container:
            if container.attribute("dpipe_settings"):
                raise InputError("it is a cube or a map that dpipe made; `dpipe estimate` takes a cube")
            row = product.with_variable(variable) if product else _product_for(file, container, gas, variable)
            simulated = str(container.attribute("source")).startswith("Simulated")
            layers = GridVariables(file, container, row)
            return Recognised(row, value_units(layers), simulated, float(np.median(np.diff(layers.lat.edges))))

    def check(self, file: File, selection: Selection) -> None:
        with _opened(file, selection):
            pass

    def survey(self, file: File, selection: Selection) -> Survey[Granule]:
        if file.is_store and b"dpipe_settings" in ((file.location / "zarr.json").read() or b""):
            return Survey()
        with _opened(file, selection) as layers:
            steps, source = layers.steps, from_name(file, str(layers.file.attribute("source_product")))
            size = min(int(np.prod(layers.value.shape[-2:])) * 8, STEP_BYTES) // BYTES_PER_PIXEL + 1
        label = " ".join([file.label, *_listed_objects(file), *file.facts.values()])
        granules = []
        for reading in filter(None, (steps, steps.as_instant)):
            kind = reading.kind + UNSURE * bool(steps.as_instant)
            for key, start, end in _spans(reading, Box.spanning(selection.boxes)):
                is_orbit = source and len(steps.starts) == 1 and source.start <= start <= end <= source.end
                orbit, rank = (source.orbit, source.rank) if source and is_orbit else (key, "")
                granules.append(Granule(file, orbit, rank, start, end, f"{label} {key} {kind}", int(size)))
        return Survey(tuple(granules))

    def together(self, granules: list[Granule]) -> list[Granule]:
        """A lone step at 00:00 or 12:00 is one of a model's hours beside others, and else a day's field."""
        unlikely = DAILY if any(granule.content.endswith(INSTANT) for granule in granules) else INSTANT
        granules = [granule for granule in granules if not granule.content.endswith(unlikely + UNSURE)]
        try:
            check_not_monthly(np.array([granule.start for granule in granules]), least=3)
        except InputError as error:
            raise InputError(f"Cannot use the grids, such as {granules[0].file.location}: {error}.") from None
        return granules

    def read(self, granule: Granule, selection: Selection, staged: StagedSoundings | None) -> Cells:
        grid = selection.grid
        assert grid
        with _opened(granule.file, selection) as layers:
            if layers.steps.as_instant and granule.start == granule.end:
                layers.steps = layers.steps.as_instant
            steps = layers.steps
            own = np.flatnonzero((steps.starts >= granule.start) & (steps.ends <= granule.end))
            own = own if steps.kind == INSTANT else own[steps.starts[own] == granule.start]
            if not len(own):
                raise InputError("it has changed since it was surveyed; run `dpipe refresh`")
            if steps.kind == INSTANT:
                parts = list(_at_the_overpass(layers, own, parse_day(granule.orbit.split()[-1]), grid, selection))
            else:
                parts = [_timed(layers.on_grid(int(own[0]), grid, slice(0, grid.nx), selection), steps, own[0], grid)]
        fields = {name: np.concatenate([part[name] for part in parts]) for name in set.intersection(*map(set, parts))}
        row, col = np.divmod(fields["cell"], grid.nx)
        notes = layers.notes | {DAILY: {USUAL_OVERPASS}, INSTANT: {AT_OVERPASS}}.get(steps.kind, set())
        area = Box(layers.lon.edges[0], layers.lat.edges[0], layers.lon.edges[-1], layers.lat.edges[-1])
        return Cells(grid.lon[col, None], grid.lat[row, None], fields, frozenset(notes), area)

    def describe(self, file: File, selection: Selection) -> list[str]:
        with _opened(file, selection) as layers:
            product, steps, units = layers.product, layers.steps, layers.units(layers.product.value)
            roles = ("dry_air", "surface_pressure", "altitude", "albedo", "averaging_kernel", "quality", "u")
            extras = [layers.variable(field).name for role in roles if layers.has(field := getattr(product, role))]
        lat, lon = layers.lat.edges, layers.lon.edges
        return [
            f"Grid: {product.name}, using {layers.value.name} in {units}.",
            f"{len(lat) - 1:,} × {len(lon) - 1:,} cells of {np.median(np.diff(lat)):.3g}°, {extent(lat, lon)}.",
            f"{plural(len(steps.starts), 'step')}, interpreted as {steps.kind}, {span([steps.starts, steps.ends])}.",
            f"Other variables: {listing(extras) or 'none that dpipe uses'}.",
            *sorted(layers.notes),
        ]


@contextmanager
def _opened(file: File, selection: Selection) -> Iterator[GridVariables]:
    with opened_orbit(file) as container:
        if not selection.product.value.find(container):
            raise InputError(f"it lacks {selection.product.value}, and holds {listing(container.names(), 12)}")
        layers = GridVariables(file, container, selection.product)
        check_layout(container, replace(selection, product=layers.product))
        yield layers


def _product_for(file: File, container: Container, gas: str | None, variable: str | None) -> Product:
    """Choose the product: by the requested variable, else by a known name, else by the only possible column."""
    lat = find_axis(container, "latitude")
    on_grid = [
        each
        for each in container.variables.values()
        if lat and len(each.shape) > 1 and lat.dims[0] in each.dims and each.shape[1:] != (2,)
    ]
    names = {each.name.casefold(): each.name for each in on_grid}
    rows = [row for row in GRIDS if gas in (None, row.gas)]
    for row in rows:
        usual = [names[name] for name in row.value.path.casefold().split("|") if name in names]
        if usual and variable is None and "HARP" in str(container.attribute("Conventions")):
            check_corrected(container, usual[0])
        if usual and variable in (None, *usual):
            return row.with_variable(variable or usual[0])
    columns = [
        each.name
        for each in on_grid
        if is_amount(each.name)
        and ((len(on_grid) == 1 and not each.units) or converts(each.units, "ppb") or converts(each.units, "mol m-2"))
    ]
    if variable not in names.values() and (variable or len(columns) != 1):
        held = listing(columns or names.values(), 12)
        if columns or variable:
            raise InputError(f"it is a grid, and --variable must name one of its columns: {held}")
        raise InputError(f"it is no orbit file, and as a grid it holds no known column, only {held}")
    name = variable or columns[0]
    chosen = next(each for each in on_grid if each.name == name)
    named = next(filter(None, map(gases_in, (name, str(chosen.attribute("standard_name", "")), file.name))), [])
    if gas and named and gas not in named:
        raise InputError(f"its {name} is of {named[0].upper()}, not {gas.upper()}")
    for row in (row for row in rows if row.name.startswith("grid") and (gas or named == [row.gas])):
        return row.with_variable(name)
    raise InputError(f"it does not say which gas its {name} is of; give --gas")


def _listed_objects(file: File) -> list[str]:
    """For a store, which changes in place, a checksum of its objects' names and versions."""
    place = file.location
    objects = place.attempt(lambda: place.fs.find(place.path, detail=True)) if file.is_store else {}
    versions = sorted(f"{name.removeprefix(place.path)} {version_of(info)}" for name, info in objects.items())
    return [f"{zlib.crc32(' '.join(versions).encode(errors='replace')):08x}"] if versions else []


def _spans(steps: Steps, box: Box) -> Iterator[tuple[str, float, float]]:
    """Each granule's key, and the first and last UTC second of its steps."""
    if steps.kind != INSTANT:
        for start, end in zip(steps.starts.tolist(), steps.ends.tolist()):
            yield (
                f"grid {np.datetime64(int(start), 's') if steps.kind == OVERPASS else iso(int(start // DAY))}",
                start,
                end,
            )
        return
    reach = min(steps.spacing / 2, REACH)
    lon, lat = np.meshgrid(np.linspace(box.west + 1e-6, box.east - 1e-6, 361), [box.south, box.north])
    overpasses = usual_overpass(np.zeros(1), lon, lat)
    for day in range(int(steps.starts.min() // DAY) - 1, int(steps.starts.max() // DAY) + 2):
        clock = steps.starts - day * DAY
        if len(near := steps.starts[(clock >= overpasses.min() - reach) & (clock <= overpasses.max() + reach)]):
            yield f"grid {iso(day)}", float(near.min()), float(near.max())


def _timed(fields: dict[str, np.ndarray], steps: Steps, step: int, grid: Grid) -> dict[str, np.ndarray]:
    """With each cell's time: the usual overpass, as far as the step's own span allows."""
    row, col = np.divmod(fields["cell"], grid.nx)
    start, end, lon = steps.starts[step], steps.ends[step], (grid.lon[col] + 180) % 360 - 180
    day = np.round(((start + end) / 2 - NODE_HOUR * HOUR + lon * SECONDS_PER_DEGREE) / DAY)
    seconds = np.round(np.clip(usual_overpass(day, lon, grid.lat[row]), start, end))
    return fields | {"seconds": seconds, "lag": np.zeros(len(row))}


def _at_the_overpass(
    layers: GridVariables, steps: np.ndarray, day: int, grid: Grid, selection: Selection
) -> Iterator[dict[str, np.ndarray]]:
    """A model's fields on one local date, each in the cells whose overpass is nearest to its step."""
    overpass = usual_overpass(np.array(day), grid.lon, grid.lat[:, None])
    steps = steps[np.argsort(layers.steps.starts[steps])]
    times = layers.steps.starts[steps]
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, overpass)
    lag = np.abs(times[nearest] - overpass)
    if not (lag <= REACH).any():
        yield dict.fromkeys(("weight", "value", "seconds", "lag"), np.empty(0)) | {"cell": np.empty(0, int)}
    for number in np.unique(nearest[lag <= REACH]).tolist():
        is_own = (nearest == number) & (lag <= REACH)
        columns = np.flatnonzero(is_own.any(axis=0))
        fields = layers.on_grid(int(steps[number]), grid, slice(columns[0], columns[-1] + 1), selection)
        fields = {name: values[is_own.reshape(-1)[fields["cell"]]] for name, values in fields.items()}
        if len(fields["cell"]) or number == nearest[lag <= REACH].min():
            yield fields | {
                "seconds": np.full(len(fields["cell"]), times[number]),
                "lag": lag.reshape(-1)[fields["cell"]],
            }
