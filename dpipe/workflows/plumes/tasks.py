"""What both kinds of plume run share: surveying the files, running the tasks, and measuring a plume within a task."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dpipe import engine
from dpipe.analysis.options import AnalysisOptions
from dpipe.caveats import FEW_HOURS
from dpipe.cost import reading_seconds
from dpipe.dates import DAY
from dpipe.errors import InputError, quietly
from dpipe.grid import METRES_PER_DEGREE, Box
from dpipe.inputs.cached_scans import CachedScans
from dpipe.inputs.log import InputLog
from dpipe.inputs.reading import best_version, task_groups
from dpipe.inputs.request import ANY_COLLECTION, InputRequest
from dpipe.inputs.settings import InputSettings, is_slant_column
from dpipe.inputs.staging import StagedInputs
from dpipe.inputs.survey import SurveyedInputs, survey
from dpipe.instrument import WHOLE_ORBIT_BYTES
from dpipe.kernels.physics import MOLAR_MASS, moles_per_area
from dpipe.plumes.grouping import Row
from dpipe.plumes.measure import NO_LIFETIME, measure
from dpipe.plumes.nox_factors import NoxFactors
from dpipe.plumes.orbit import Orbit, Sighting
from dpipe.plumes.overpass import on_plane
from dpipe.plumes.wind import EffectiveWind, SiteWeather, station_error
from dpipe.report.figures import encoded
from dpipe.report.folder import Draft, file_name
from dpipe.report.plume_figure import draw_plume
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule, from_name
from dpipe.sources.orbits.joining import RESAMPLED, joined_pixels
from dpipe.sources.orbits.pixels import Pixels
from dpipe.sources.orbits.reader import StagedSoundings
from dpipe.sources.winds.heights import PRODUCT_WINDS, is_from_station
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.reader import Points
from dpipe.sources.winds.sampling import SampledWinds, sample_winds
from dpipe.storage import Location
from dpipe.workflows.plumes.versions import unranked_notes, without_copies

NO_GRIDS = (
    "These values are on a grid, whose cells repeat or blend the instrument's pixels and so are not independent. "
    "`dpipe plume` would find false plumes in them: give it the Level 2 orbits. Only `dpipe ingest` accepts gridded "
    "data."
)
Orbits = Mapping[str, Sequence[Granule]]  # the files that may stand for each
Staged = Mapping[File, StagedSoundings | str]


def grown_box(box: Box, margin: float) -> Box:
    """Extend a box by a `margin` in m on every side."""
    tall = margin / METRES_PER_DEGREE
    low, high = max(box.south - tall, -90), min(box.north + tall, 90)
    wide = min(tall / max(math.cos(math.radians(max(-low, high))), 1e-3), 180)
    if box.east - box.west + 2 * wide >= 360:
        return Box(-180, low, 180, high)
    return Box.of(box.west - wide, low, box.east + wide, high)


def survey_inputs(
    request: InputRequest, options: AnalysisOptions, known: CachedScans, boxes: list[Box]
) -> SurveyedInputs:
    """Survey the inputs, and keep the granules that could see one of the boxes, in order of time."""
    needs_time = request.wind_height != PRODUCT_WINDS
    inputs = survey(replace(request, collection=request.collection or ANY_COLLECTION, needs_time=needs_time), known)
    if not inputs.settings.orbit_reader.has_pixels:
        raise InputError(NO_GRIDS)
    options.kg_per_mole(inputs.settings.gas)  # refuses options that do not suit the gas
    checked_log(inputs.log, request)

    def could_see(granule: Granule) -> bool:
        is_whole = granule.file.size >= WHOLE_ORBIT_BYTES and from_name(granule.file)
        return not is_whole or any(map(granule.could_see, boxes))

    granules = sorted(filter(could_see, inputs.granules), key=lambda each: (each.start, each.orbit, each.file.name))
    return replace(inputs, granules=granules, settings=replace(inputs.settings, earlier_speed=False))


def checked_log(log: InputLog, request: InputRequest) -> InputLog:
    if RESAMPLED in log.notes:
        raise InputError(NO_GRIDS)
    if request.strict:
        log.stop_if_skipped()
    return log


def run_tasks(
    search: Callable[[Sequence[str]], Callable[..., Any]], inputs: SurveyedInputs, orbits: Orbits, boxes: list[Box],
    draft: Draft, more_seconds: float,
) -> tuple[list[Any], InputLog]:  # fmt: skip
    """Run the tasks for all the orbits. `search` makes a group's task, and winds are wanted in the `boxes`."""
    settings, log = inputs.settings, inputs.log | InputLog.noting(*unranked_notes(orbits.values()))
    orbits = {key: without_copies(granules) for key, granules in orbits.items()}
    granules = [granule for orbit in orbits.values() for granule in orbit]
    engine.expect_work(reading_seconds(granules) + more_seconds)
    is_staged = settings.orbit_reader.stages or settings.recipe
    days = {day for granule in granules if is_staged for day in granule.days(settings.box).as_range()}
    staged = StagedInputs(settings, inputs.winds, granules, days, boxes, draft.location / "scratch")
    limit, tasks, rows = engine.ConnectionLimit(inputs.connections), [], list[Any]()
    try:
        staged.stage_orbits(granules)
        for keys in task_groups(orbits):
            own = [granule for key in keys for granule in orbits[key]]
            winds = staged.winds(int(min(g.start for g in own) // DAY), int(max(g.end for g in own) // DAY))
            group = [orbits[key] for key in keys]
            tasks.append(limit.task(search(keys), orbits=group, staged=staged.orbits_for(own), winds=winds))
        for some, found in engine.compute("Looking for plumes", tasks):
            rows += some
            log |= found
    finally:
        staged.clear()
    return rows, log


@dataclass(frozen=True)
class PlumeTask:
    """The settings of a run, which every task shares."""

    settings: InputSettings
    options: AnalysisOptions
    folder: Location | None  # for the figures

    @property
    def scale(self) -> EffectiveWind:
        return EffectiveWind.of(self.settings.gas, self.settings.wind_height, self.options.wind_scale)

    def read(self, granules: Sequence[Granule], staged: Staged) -> tuple[Orbit, dict[Granule, Pixels], InputLog]:
        """Read an orbit's best version from the files that may stand for it. Also return each file's own pixels."""
        parts, skipped = best_version(granules, staged, self.settings)
        orbit = Orbit(joined_pixels(list(parts.values())), min((granule.file.name for granule in parts), default=""))
        log = InputLog(read=frozenset(granule.file for granule in parts), skipped=skipped)
        return orbit, parts, log | InputLog.noting(*sorted(orbit.pixels.notes))

    def winds(
        self, lon: np.ndarray, lat: np.ndarray, field: Callable[[str], np.ndarray], index: WindIndex
    ) -> SampledWinds:
        """Sample the stored wind at some places, and the dry pressure if it is ERA5's. `field` reads the pixels."""
        if not (recipe := self.settings.recipe):
            return SampledWinds.of(np.column_stack([field(name) for name in ("u", "v", "dry_pressure")]))
        sampled = sample_winds(index, recipe, Points(lat, lon, *map(field, ("seconds", "altitude", "dry_pressure"))))
        sampled.values[sampled.blank | np.isnan(sampled.values[:, 2]), :2] = np.nan
        return sampled

    def weather_at(
        self, orbit: Orbit, sightings: Sequence[Sighting], index: WindIndex
    ) -> tuple[list[SiteWeather], InputLog]:
        """Find the weather at each sighting, and log the wind files that could not be read."""

        def at_sites(name: str) -> np.ndarray:
            return np.array([orbit.at_site(sighting, name) for sighting in sightings])

        if not sightings:
            return [], InputLog()
        _, lon, lat = map(np.array, zip(*(sighting.site for sighting in sightings)))
        own, sampled = np.column_stack([at_sites("u"), at_sites("v")]), self.winds(lon, lat, at_sites, index)
        weathers, is_station = [], is_from_station(self.settings.wind_height, self.settings.wind_model)
        for n, (u, v, pressure) in enumerate(sampled.values):
            caveats = {text: float(figure[n]) for text, figure in sampled.caveats.items() if np.isfinite(figure[n])}
            if sampled.short[n] and np.isfinite(u):
                caveats[FEW_HOURS] = 0
            winds = [*own[n].tolist(), float(u), float(v)]
            error = math.hypot(self.scale.error, station_error(sampled.station_km[n]) if is_station else 0)
            weathers.append(
                SiteWeather(self.scale.factor * np.array([u, v]), error, pressure, {"caveats": caveats, "winds": winds})
            )
        return weathers, InputLog(skipped=sampled.unreadable)

    def row(
        self, orbit: Orbit, sighting: Sighting, weather: SiteWeather, others: np.ndarray, stem: str, found: Row
    ) -> Row:
        """Measure one sighting, and draw any plume if there is a folder and a `stem` for the figure's name.

        `others` are other sources' longitudes and latitudes, as (2, source). `found` is what a search knows of it.
        """
        settings, (site, own) = self.settings, sighting
        nox, is_slant = None, is_slant_column(settings.variable)
        if settings.gas == "no2":
            nox = NoxFactors.of(self.options, site.lat, orbit.field("averaging_kernel", own), is_slant=is_slant)
        kg_per_unit = np.full(len(own), MOLAR_MASS["no2"] if nox else self.options.kg_per_mole(settings.gas))
        if settings.value_units == "ppb":
            pressure = weather.era5_pressure if settings.pressure == "era5" else orbit.field("dry_pressure", own)
            kg_per_unit *= moles_per_area(1, pressure)
        overpass = orbit.overpass(place := (site.lon, site.lat), own, kg_per_unit)
        nearby = on_plane(place, *others)
        measured = measure(
            overpass, weather.wind, self.options, nearby, scale_error=weather.error, is_found=bool(found), nox=nox
        )

        time = pd.to_datetime(np.round(orbit.at_site(sighting, "seconds")), unit="s", utc=True)
        row = {"site": site.name, "time": time, "lat": site.lat, "lon": site.lon, "file": orbit.file, "figure": ""}
        row |= measured.figures | found | weather.checks | {"wind_scale": self.scale.factor}
        flags = [*measured.flags, *found.get("flags", ())]
        if settings.gas not in ("ch4", "co", "no2") and not self.options.lifetime:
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
