"""ERA5, and winds that are laid out as it is: at one height, or as the mean over a layer."""

from functools import partial
from typing import ClassVar

import numpy as np

from dpipe.errors import InputError, listing, plural
from dpipe.kernels.physics import height_above, layer_mean, standard_pressure, standard_temperature
from dpipe.sources import Survey, extent, span
from dpipe.sources.files.opening import opened
from dpipe.sources.files.search import File
from dpipe.sources.tables.opening import is_table
from dpipe.sources.winds.fields import Era5Fields
from dpipe.sources.winds.index import WindCoverage, WindIndex, runs_of
from dpipe.sources.winds.layout import Era5Dataset, datasets_in
from dpipe.sources.winds.reader import Points, Sampler, Wind, WindReader

LAYER_TOP = 500.0  # m above the ground
DRY_PRESSURE = ("sp", "tcwv")
PROFILE_AIDS = ("z", "t", "sp", "ground")  # these place the levels above the ground, where the files have them


class Era5Files(WindReader):
    """The reader of gridded winds in NetCDF, GRIB or Zarr."""

    kind = "ERA5"
    credit = "Contains modified Copernicus Climate Change Service information (ERA5)."
    extras = DRY_PRESSURE
    heights: ClassVar = {"layer": ("u", "v"), "100m": ("u100", "v100"), "10m": ("u10", "v10"), "pbl": ("u", "v", "blh")}

    def aids(self, height: str) -> tuple[str, ...]:
        return PROFILE_AIDS if "u" in self.heights[height] else ()

    def claims(self, file: File) -> bool:
        return not is_table(file)

    def survey(self, file: File) -> Survey[WindCoverage]:
        with opened(file) as parts:
            coverages = [_coverage_of(number, era5) for number, era5 in enumerate(datasets_in(parts)) if era5.variables]
        return Survey(tuple(coverage for coverage in coverages if coverage.runs))

    def sampler(self, index: WindIndex, height: str, times: np.ndarray, era5: Era5Fields) -> Sampler:
        return partial(_wind, era5, height)

    def describe(self, file: File) -> list[str]:
        lines, names = [], set[str]()
        with opened(file) as parts:
            grids = [era5 for era5 in datasets_in(parts) if era5.is_gridded]
            for era5 in (grid for grid in grids if grid.variables):
                coverage = _coverage_of(0, era5)
                steps = np.unique(era5.seconds[np.isfinite(era5.seconds)])
                levels = f" on {plural(len(era5.pressures), 'pressure level')}" if "u" in era5.variables else ""
                kind = "ERA5" if coverage.provisional_from is None else "ERA5T (not yet final)"
                when = f", {span(steps)}" if len(steps) else ""
                lines += [
                    f"{kind}: {listing(era5.variables, 12)}{levels}.",
                    f"{plural(len(steps), 'step')}{when}, {extent(era5.lat, era5.lon)}.",
                ]
                names |= era5.variables.keys()
        if grids and not names:
            raise InputError("it is on a grid like ERA5's, but holds no wind, nor anything else that dpipe uses")
        uses = [f"--wind-height {height}" for height, needs in self.heights.items() if names >= set(needs)]
        uses += ["--pressure era5"] if names >= set(DRY_PRESSURE) else []
        alone = "It holds no pair of winds, and serves only beside files that do."
        return [*lines, f"It serves {listing(uses)}." if uses else alone] if lines else []


def _coverage_of(part: int, era5: Era5Dataset) -> WindCoverage:
    era5.check()
    names = tuple(era5.variables)
    return WindCoverage(part, names, runs_of(era5.seconds), era5.provisional_from, tuple(map(era5.step_bytes, names)))


def _wind(fields: Era5Fields, height: str, time: int, points: Points) -> Wind:
    """The wind at the points in one hour, at a single level or as the mean over a layer."""
    lat, lon = points.lat, points.lon
    east, north = Era5Files.heights[height][:2]
    if east == "u":
        u, v = _profile_mean(fields, height, time, points)
    else:
        u, v = fields.at(east, time, lat, lon), fields.at(north, time, lat, lon)
    # A store gives its fill value for an hour that it does not hold yet, and that may be zero.
    is_zero = not (u.any() or v.any()) and fields.is_from_a_store(east, time)
    is_unfilled = np.isnan(u + v).all() and np.isfinite(fields.nodes(east, time, lat, lon)[2]).any()
    return Wind(u, v, bool(is_zero or is_unfilled))


def _profile_mean(fields: Era5Fields, height: str, time: int, points: Points) -> list[np.ndarray]:
    """Average each of ERA5's own columns, then interpolate: a level can be underground at one corner alone."""
    lat, lon, weights = (part.reshape(-1) for part in fields.nodes("u", time, points.lat, points.lon))
    heights = _heights(fields, time, lat, lon, np.tile(points.altitude, 4), np.tile(points.pressure, 4))
    top = fields.at("blh", time, lat, lon) if height == "pbl" else np.full(len(lat), LAYER_TOP)
    if points.depth is not None:
        top = np.where(np.isnan(depth := np.tile(points.depth, 4)), top, depth)
    means = [layer_mean(heights, fields.at(name, time, lat, lon), np.maximum(top, 1.0)) for name in "uv"]
    return [(mean * weights).reshape(4, -1).sum(axis=0) for mean in means]


def _heights(
    fields: Era5Fields, time: int, lat: np.ndarray, lon: np.ndarray, altitude: np.ndarray, pressure: np.ndarray
) -> np.ndarray:
    """Each level's height in m above the ground. ERA5's own ground comes before the orbit's."""
    levels = fields.pressures(time)
    held = {name for name in PROFILE_AIDS if fields.holds(name, time)}
    if not held & {"sp", "ground"} and np.isnan(altitude).all() and np.isnan(pressure).all():
        raise InputError(
            "Pressure levels need the height of the ground, and neither the orbits nor the winds have it. "
            "Add ERA5's surface pressure, or use --wind-height 100m."
        )
    unknown = np.full(len(lat), np.nan)
    own_pressure = fields.at("sp", time, lat, lon) if "sp" in held else unknown
    own_ground = fields.at("ground", time, lat, lon) if "ground" in held else unknown
    ground = np.where(np.isnan(own_ground) & np.isnan(own_pressure), altitude, own_ground)
    heights = (
        fields.at("z", time, lat, lon) - ground[:, None] if "z" in held else np.full((len(lat), len(levels)), np.nan)
    )

    if (lacking := np.isnan(heights).all(axis=1)).any():
        surface = own_pressure
        for fallback in (standard_pressure(own_ground), pressure, standard_pressure(altitude)):
            surface = np.where(np.isnan(surface), fallback, surface)
        temperature = standard_temperature((levels + surface[:, None]) / 2)
        if "t" in held:
            measured = fields.at("t", time, lat, lon)
            temperature = np.where(np.isnan(measured), temperature, measured)
        heights[lacking] = height_above(surface[:, None], levels, temperature)[lacking]
    return np.where(levels > own_pressure[:, None], np.nan, heights)
