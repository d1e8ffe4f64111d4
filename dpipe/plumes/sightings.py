"""From an orbit's pixels and some places in it to rows of `plumes.csv`, with their winds and figures."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from dpipe.analysis.options import AnalysisOptions
from dpipe.caveats import FEW_HOURS, NOMINAL_FOOTPRINT
from dpipe.errors import quietly
from dpipe.grid import EARTH_RADIUS, unit_vectors
from dpipe.inputs.log import InputLog
from dpipe.inputs.reading import best_version
from dpipe.inputs.settings import InputSettings
from dpipe.instrument import PASS_GAP
from dpipe.kernels.physics import moles_per_area
from dpipe.plumes.figure import draw_plume
from dpipe.plumes.measure import measure
from dpipe.plumes.overpass import REACH, Overpass, on_plane
from dpipe.plumes.stripes import with_fitted_corners
from dpipe.plumes.wind import EffectiveWind, station_error
from dpipe.report.figures import encoded
from dpipe.report.folder import file_name
from dpipe.results.catalogue import NO_LIFETIME
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.orbits.joining import joined_pixels
from dpipe.sources.orbits.pixels import Pixels
from dpipe.sources.orbits.reader import StagedSoundings
from dpipe.sources.sites import Site
from dpipe.sources.winds.heights import STATION
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.reader import Points
from dpipe.sources.winds.sampling import SampledWinds, sample_winds
from dpipe.storage import Location

LOCAL_PIXELS = 25  # nearest to a site, which give its overpass's time, and the product's wind
Row = dict[str, Any]
Staged = Mapping[File, StagedSoundings | str]


class Sighting(NamedTuple):
    """One overpass of one place."""

    site: Site
    pixels: np.ndarray  # those within REACH in that overpass, nearest first


class Air(NamedTuple):
    """The weather at a sighting."""

    wind: np.ndarray  # the effective wind, eastward and northward, m s-1
    error: float  # of that wind as a share of it, from its scale and any station's distance
    era5_pressure: float  # Pa of dry air, if that is to come from ERA5
    checks: Row  # its `caveats`, and the `winds` of the product and of the run, as they are stored


@dataclass(frozen=True)
class Orbit:
    """The good pixels of one orbit, or of one day of a table."""

    pixels: Pixels
    file: str

    @cached_property
    def places(self) -> np.ndarray:
        """(pixel, 3) m from the Earth's centre."""
        return EARTH_RADIUS * unit_vectors(self.pixels.centre_lon, self.pixels.centre_lat)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.places, leafsize=256, balanced_tree=False, compact_nodes=False)

    def overpasses(self, some: np.ndarray) -> list[np.ndarray]:
        """Some pixels of one area, split by the pass that saw them."""
        seconds = self.pixels.fields["seconds"]
        some = some[np.argsort(seconds[some], kind="stable")]
        return np.split(some, np.flatnonzero(np.diff(seconds[some]) > 60 * PASS_GAP) + 1)

    def sightings(self, site: Site, within: float) -> Iterator[Sighting]:
        """Each overpass that has a pixel `within` so many m of the site."""
        place = EARTH_RADIUS * unit_vectors(np.array([site.lon]), np.array([site.lat]))[0]
        for own in self.overpasses(np.array(self.tree.query_ball_point(place, REACH), int)):
            distance = np.linalg.norm(self.places[own] - place, axis=1)
            if distance.min(initial=np.inf) < within:
                yield Sighting(site, own[distance.argsort()])

    def at_site(self, sighting: Sighting, name: str) -> float:
        """A field's mean over the pixels nearest to the site, or NaN."""
        values = self.field(name, sighting.pixels[:LOCAL_PIXELS])
        return float(known.mean()) if len(known := values[np.isfinite(values)]) else np.nan

    def field(self, name: str, some: np.ndarray) -> np.ndarray:
        return self.pixels.fields[name][some] if name in self.pixels.fields else np.full(len(some), np.nan)

    def overpass(self, place: tuple[float, float], some: np.ndarray, kg_per_unit: np.ndarray) -> Overpass:
        """Some pixels on the plane round a longitude and latitude."""
        corners = self.pixels.lon[some], self.pixels.lat[some]
        overpass = Overpass.of(place, *corners, self.field("value", some), kg_per_unit, self.field("albedo", some))
        return with_fitted_corners(overpass) if NOMINAL_FOOTPRINT in self.pixels.notes else overpass


@dataclass(frozen=True)
class Measuring:
    """The settings of a run, which every task shares."""

    settings: InputSettings
    options: AnalysisOptions
    folder: Location | None  # for the figures

    @property
    def scale(self) -> EffectiveWind:
        return EffectiveWind.of(self.settings.gas, self.settings.wind_height, self.options.wind_scale)

    def read(self, granules: Sequence[Granule], staged: Staged) -> tuple[Orbit, InputLog]:
        """An orbit, from the files that may stand for it."""
        parts, skipped = best_version(granules, staged, self.settings)
        orbit = Orbit(joined_pixels(list(parts.values())), min((granule.file.name for granule in parts), default=""))
        log = InputLog(read=frozenset(granule.file for granule in parts), skipped=skipped)
        return orbit, log | InputLog.noting(*sorted(orbit.pixels.notes))

    def winds(
        self, lon: np.ndarray, lat: np.ndarray, field: Callable[[str], np.ndarray], index: WindIndex
    ) -> SampledWinds:
        """The stored wind at some places, and the dry pressure if that is ERA5's. `field` gives the pixels' values."""
        if not (recipe := self.settings.recipe):
            return SampledWinds.of(np.column_stack([field(name) for name in ("u", "v", "dry_pressure")]))
        sampled = sample_winds(index, recipe, Points(lat, lon, *map(field, ("seconds", "altitude", "dry_pressure"))))
        sampled.values[sampled.blank | np.isnan(sampled.values[:, 2]), :2] = np.nan
        return sampled

    def airs(self, orbit: Orbit, sightings: Sequence[Sighting], index: WindIndex) -> tuple[list[Air], InputLog]:
        """The weather at each sighting, and which wind files could not be read."""

        def at_sites(name: str) -> np.ndarray:
            return np.array([orbit.at_site(sighting, name) for sighting in sightings])

        if not sightings:
            return [], InputLog()
        _, lon, lat = map(np.array, zip(*(sighting.site for sighting in sightings)))
        own, sampled = np.column_stack([at_sites("u"), at_sites("v")]), self.winds(lon, lat, at_sites, index)
        airs, is_station = [], STATION in (self.settings.wind_height, self.settings.wind_model)
        for n, (u, v, pressure) in enumerate(sampled.values):
            caveats = {text: float(figure[n]) for text, figure in sampled.caveats.items() if np.isfinite(figure[n])}
            if sampled.short[n] and np.isfinite(u):
                caveats[FEW_HOURS] = 0
            winds = [*own[n].tolist(), float(u), float(v)]
            error = math.hypot(self.scale.error, station_error(sampled.station_km[n]) if is_station else 0)
            airs.append(
                Air(self.scale.factor * np.array([u, v]), error, pressure, {"caveats": caveats, "winds": winds})
            )
        return airs, InputLog(skipped=sampled.unreadable)

    def row(self, orbit: Orbit, sighting: Sighting, air: Air, others: np.ndarray, stem: str, found: Row) -> Row:
        """Measure one sighting, and draw any plume if there is a folder and a `stem` for the figure's name.

        `others` are other sources' longitudes and latitudes, as (2, source). `found` is what a search knows of it.
        """
        settings, (site, own) = self.settings, sighting
        kg_per_unit = np.full(len(own), self.options.kg_per_mole(settings.gas))
        if settings.value_units == "ppb":
            pressure = air.era5_pressure if settings.pressure == "era5" else orbit.field("dry_pressure", own)
            kg_per_unit *= moles_per_area(1, pressure)
        overpass = orbit.overpass(place := (site.lon, site.lat), own, kg_per_unit)
        nearby = on_plane(place, *others)
        measured = measure(overpass, air.wind, self.options, nearby, scale_error=air.error, is_found=bool(found))

        time = pd.to_datetime(np.round(orbit.at_site(sighting, "seconds")), unit="s", utc=True)
        row = {"site": site.name, "time": time, "lat": site.lat, "lon": site.lon, "file": orbit.file, "figure": ""}
        row |= measured.figures | found | air.checks | {"wind_scale": self.scale.factor}
        flags = [*measured.flags, *found.get("flags", ())]
        if settings.gas not in ("ch4", "co") and not self.options.lifetime:
            # Chemistry has removed an unknown share of the gas, so nothing bounds the rate from above.
            row |= dict.fromkeys(row.keys() & {"high", "shared_high", "upper_limit"}, np.nan)
            flags.append(NO_LIFETIME)
        row["flags"] = "; ".join(dict.fromkeys(flags))
        if measured.plume and self.folder and stem:
            when = file_name(orbit.file)[:100] if pd.isna(time) else f"{time:%Y%m%dT%H%M%S}"
            row["figure"] = f"plumes/{stem}_{when}.png"
            figure = draw_plume(measured.plume, row, settings.gas, settings.value_units, simulated=settings.simulated)
            dpi = 120 if found else 200  # a search makes many, to be looked through
            with quietly("Glyph"):  # of a site's name
                (self.folder / row["figure"]).write(encoded(figure, "png", dpi, trim=False), durable=False)
        return row
