"""The reader of winds on a grid: at one height, or as the mean over a layer."""

from functools import partial

import numpy as np

from dpipe.caveats import FEW_LEVELS, LOW_LEVELS
from dpipe.errors import InputError, listing, plural
from dpipe.sources import Survey, extent, span
from dpipe.sources.files.opening import opened
from dpipe.sources.files.search import File
from dpipe.sources.tables.opening import is_table
from dpipe.sources.winds.gridded.dataset import NO_HEIGHT, WindDataset, datasets_in
from dpipe.sources.winds.gridded.fields import WindFields
from dpipe.sources.winds.gridded.levels import MODEL, PRESSURE
from dpipe.sources.winds.gridded.profiles import profile_mean
from dpipe.sources.winds.heights import DRY_PRESSURE, GIVEN, needs, served_by
from dpipe.sources.winds.index import WindCoverage, WindIndex, runs_of, shortest_leads
from dpipe.sources.winds.reader import Points, Sampler, Wind, WindReader

COARSE = 15_000  # Pa between two levels below 700 hPa
REGIONAL = 0.95  # the length of the mean of a grid's longitudes as unit vectors, when it is 60° wide


class GriddedWinds(WindReader):
    """NetCDF, GRIB, Zarr, Icechunk or an xarray Dataset."""

    def claims(self, file: File) -> bool:
        return not is_table(file)

    def survey(self, file: File) -> Survey[WindCoverage]:
        with opened(file) as parts:
            datasets = datasets_in(parts, file.facts)
            coverages = [_coverage_of(file, part, each) for part, each in enumerate(datasets) if each.variables]
            if file.is_named and datasets and not coverages:
                raise _no_wind(datasets)
        return Survey(tuple(coverage for coverage in coverages if coverage.runs))

    def sampler(self, index: WindIndex, height: str, times: np.ndarray, fields: WindFields) -> Sampler:
        return partial(_wind, fields, height)

    def describe(self, file: File) -> list[str]:
        with opened(file) as parts:
            grids = datasets_in(parts, file.facts)
            lines = [line for grid in grids if grid.variables for line in _described(grid)]
            if not lines and len(grids) > 1:  # so it is no orbit file either
                raise _no_wind(grids)
        names = {name for grid in grids for name in grid.variables}
        uses = [f"--wind-height {height}" for height in served_by(names)]
        uses += ["--pressure era5"] if names >= set(DRY_PRESSURE) else []
        alone = "It holds no pair of wind components, so it can be used only together with files that do."
        return [*lines, f"It can be used with {listing(uses, 9)}." if uses else alone] if lines else []


def _no_wind(datasets: list[WindDataset]) -> InputError:
    names = {name: None for each in datasets for name, found in each.file.variables.items() if len(found.shape) > 1}
    return InputError(
        f"it holds no wind, nor anything else that dpipe uses, only {listing(names, 12)}; a wind is known by a name "
        "such as u100, or by the standard_name eastward_wind"
    )


def _coverage_of(file: File, part: int, dataset: WindDataset) -> WindCoverage:
    caveats = dataset.check()
    names = tuple(dataset.variables)
    stated = " ".join(file.facts[key] for key in ("units", "components", "levels") if key in file.facts)
    levels = dataset.wind_levels
    middle = np.nanmean(np.exp(1j * np.radians(dataset.mesh.lon)))
    return WindCoverage(
        part,
        names,
        runs_of(dataset.seconds),
        dataset.steps.provisional_from,
        tuple(map(dataset.step_bytes, names)),
        content=stated and f"{file.label} {stated}",
        model=dataset.model,
        caveats=tuple(caveats),
        credit=str(dataset.file.attribute("acknowledgement")) if file.snapshot else "",
        depth=levels.depth if levels else None,
        lon=round(float(np.angle(middle, deg=True)), 1) if abs(middle) > REGIONAL else None,
        leads=shortest_leads(dataset.seconds, dataset.leads),
    )


def _described(dataset: WindDataset) -> list[str]:
    caveats = dataset.check() + [NO_HEIGHT] * (needs(GIVEN)[0] in dataset.variables)
    steps = np.unique(dataset.seconds[np.isfinite(dataset.seconds)])
    names = [
        name if stored.rank == 0 and name[:1] == stored.variable.name[:1] else f"{name} from {stored.variable.name}"
        for name, stored in dataset.variables.items()
    ]
    aloft = ""
    if levels := dataset.wind_levels:
        kind = {PRESSURE: "pressure level", MODEL: "model level"}.get(levels.kind, "height")
        aloft = f" on {plural(len(levels.values), kind)}"
    model = dataset.model[0].upper() + dataset.model[1:] + "T (not yet final)" * bool(dataset.steps.provisional_from)
    when = f", {span(steps)}" if len(steps) else ""
    return [
        f"{model}: {listing(names, 12)}{aloft}.",
        f"{plural(len(steps), 'step')}{when}, {extent(dataset.mesh.lat, dataset.mesh.lon)}.",
        *["Its winds are relative to its grid, and dpipe rotates them to eastward and northward components."]
        * dataset.is_turned,
        *caveats,
    ]


def _wind(fields: WindFields, height: str, time: int, points: Points) -> Wind:
    """The wind at the points in one hour, at a single level or as the mean over a layer."""
    lat, lon = points.lat, points.lon
    east, north = needs(height)[:2]
    caveats = [NO_HEIGHT] * (height == GIVEN)
    if east == "u":
        u, v, is_cut = profile_mean(fields, height, time, points)
        caveats += [LOW_LEVELS] * bool(is_cut.any())
        pressures = fields.level_keys(time)
        caveats += [FEW_LEVELS] * bool((np.diff(pressures[pressures >= 70_000]) <= -COARSE).any())
    else:
        u, v = fields.at(east, time, lat, lon), fields.at(north, time, lat, lon)
    # A store gives its fill value for an hour that it does not hold yet, and that may be zero.
    is_zero = not (u.any() or v.any()) and fields.is_from_a_store(east, time)
    is_unfilled = np.isnan(u + v).all() and np.isfinite(fields.nodes(east, time, lat, lon)[2]).any()
    return Wind(u, v, bool(is_zero or is_unfilled), dict.fromkeys(caveats, np.zeros(len(u))))
