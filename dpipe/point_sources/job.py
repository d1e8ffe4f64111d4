"""One run from start to end: survey the files as an ingest would, then read each orbit once for all its sites."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from dpipe import engine
from dpipe.analysis.maps import kg_per_mole
from dpipe.analysis.options import AnalysisOptions
from dpipe.cube.ingest.batch import MOST_ORBITS_PER_TASK, TASKS_PER_THREAD
from dpipe.cube.ingest.gridding import PASS_GAP, best_version
from dpipe.cube.ingest.job import SECONDS_PER_BYTE, SECONDS_PER_FILE
from dpipe.cube.ingest.log import IngestLog, unreadable
from dpipe.cube.ingest.request import IngestJob
from dpipe.cube.ingest.staging import StagedTables
from dpipe.cube.ingest.survey.inputs import SurveyedInputs, survey
from dpipe.cube.ingest.survey.sources import WHOLE_ORBIT_BYTES
from dpipe.cube.ledger import Ledger
from dpipe.cube.settings import CubeSettings
from dpipe.dates import DAY, DateRange, local_solar_day
from dpipe.errors import InputError, plural
from dpipe.grid import EARTH_RADIUS, METRES_PER_DEGREE, Box, unit_vectors
from dpipe.kernels.physics import moles_per_area
from dpipe.point_sources.figure import draw_plume
from dpipe.point_sources.measure import NO_WIND, SCENE, measure
from dpipe.point_sources.overpass import REACH, Overpass, on_plane
from dpipe.regions.region import Region
from dpipe.report.figures import encoded
from dpipe.report.folder import file_name
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule, from_name
from dpipe.sources.orbits.joining import joined_pixels
from dpipe.sources.orbits.pixels import Pixels
from dpipe.sources.orbits.reader import StagedSoundings
from dpipe.sources.sites import Site
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.reader import Points, worst_caveats
from dpipe.sources.winds.sampling import FEW_HOURS, SampledWinds, sample_winds
from dpipe.storage import Location

COLUMNS = [
    "site", "time", "lat", "lon", "kg_per_hour", "sigma", "csf_kg_per_hour", "upper_limit", "wind_speed", "wind_from",
    "pixels", "pixels_seen", "score", "flags", "file", "figure",
]  # fmt: skip
SECONDS_PER_SITE = 0.02  # in one orbit, roughly, to judge whether a cluster pays
SEES = 50_000.0  # m: an overpass sees a site if it has a good pixel so near
LOCAL_PIXELS = 25  # nearest to a site, which give its overpass's time, and the product's wind
Row = dict[str, Any]


def boxes_round(sites: Sequence[Site]) -> list[Box]:
    """A box for each square degree that has a site, which holds all the pixels that its sites need."""
    tall, boxes = REACH / METRES_PER_DEGREE, []
    for west, south in sorted({(math.floor(each.lon), math.floor(each.lat)) for each in sites}):
        low = max(south - tall, -90)
        high = min(south + 1 + tall, 90)
        wide = min(tall / max(math.cos(math.radians(max(-low, high))), 1e-3), 180)
        boxes.append(Box.of(west - wide, low, west + 1 + wide, high))
    return boxes


def box_round(sites: Sequence[Site]) -> Box:
    return Region("", shapely.union_all([Region.from_box("", box).shape for box in boxes_round(sites)])).box


def run(
    job: IngestJob, sites: Sequence[Site], options: AnalysisOptions, scratch: Location, folder: Location | None
) -> tuple[pd.DataFrame, bool]:
    """The table, and whether any file was skipped. Tables are sorted in `scratch`, and figures go in `folder`."""
    inputs, _, log = survey(job, None, Ledger())
    settings = replace(inputs.settings, earlier_speed=False)
    kg_per_mole(settings.gas, options)  # refuses options that do not suit the gas
    if job.strict:
        log.stop_if_skipped()
    orbits = _orbits(inputs, boxes_round(sites))
    granules = [each for orbit in orbits for each in orbit]
    engine.expect_work(
        sum(SECONDS_PER_FILE + SECONDS_PER_BYTE * g.size + SECONDS_PER_SITE * len(sites) for g in granules)
    )

    search = PlumeSearch(settings, sites, options, folder)
    is_staged = settings.orbit_reader.stages or settings.recipe
    days = {day for each in granules if is_staged for day in each.days(settings.box).as_range()}
    tables = StagedTables(settings, inputs.winds, days, scratch)
    limit = engine.ConnectionLimit(inputs.connections)
    tasks = []
    try:
        tables.stage_orbits(granules)
        for group in engine.in_groups(orbits, MOST_ORBITS_PER_TASK, TASKS_PER_THREAD):
            own = [each for orbit in group for each in orbit]
            winds = tables.winds(int(min(g.start for g in own) // DAY), int(max(g.end for g in own) // DAY))
            tasks.append(limit.task(search.in_orbits, orbits=group, staged=tables.orbits_for(own), winds=winds))
        rows = list[Row]()
        for some, found in engine.compute("Looking for plumes", tasks):
            rows += some
            log |= found
    finally:
        tables.clear()

    if job.strict:
        log.stop_if_skipped()
    _require_rows(rows, log, sites, inputs.days)
    log |= IngestLog.noting(*_notes(rows, sites, settings.gas, options))
    (IngestLog.noting(*settings.caveats) | log).announce(wind_bytes=0)
    table = pd.DataFrame(rows).sort_values(["number", "time", "file"], ignore_index=True).reindex(columns=COLUMNS)
    return table.astype({"pixels": "Int64"}).assign(time=pd.to_datetime(table.time, utc=True)), bool(log.skipped)


def _orbits(inputs: SurveyedInputs, boxes: list[Box]) -> list[tuple[Granule, ...]]:
    """The files of each orbit that could see a site, in order of time."""
    orbits = defaultdict(list)
    for granule in sorted(inputs.granules, key=lambda each: (each.start, each.orbit)):
        is_whole = granule.file.size >= WHOLE_ORBIT_BYTES and from_name(granule.file)
        if not is_whole or any(map(granule.could_see, boxes)):
            orbits[granule.orbit].append(granule)
    return [tuple(each) for each in orbits.values()]


def _require_rows(rows: list[Row], log: IngestLog, sites: Sequence[Site], days: DateRange) -> None:
    """Refuse a run that saw no site, or had no wind for any."""
    if log.skipped and not log.read:
        raise unreadable("orbit", log.skipped)
    if not rows:
        first = f"longitude {sites[0].lon:g}, latitude {sites[0].lat:g}"
        where = first if len(sites) == 1 else f"any of the {len(sites):,} sites (the first is at {first})"
        skipped = f" {plural(len(log.skipped), 'file')} could not be read." if log.skipped else ""
        raise InputError(
            f"No good pixel lies within {SEES / 1000:g} km of {where} {days}, in "
            f"{plural(len(log.read), 'orbit file')}. It was cloudy or out of view, or longitude and latitude are "
            f"swapped.{skipped}"
        )
    if all(np.isnan(row["wind_speed"]) for row in rows):
        raise InputError("The winds cover none of the overpasses, in place and time. Check their dates and area.")


def _notes(rows: list[Row], sites: Sequence[Site], gas: str, options: AnalysisOptions) -> Iterator[str]:
    """The warnings that the rows call for, each given once for the whole run."""
    yield from worst_caveats(row["caveats"] for row in rows)
    if unseen := len(sites) - len({row["number"] for row in rows}):
        yield f"No overpass saw {unseen:,} of the sites, so they have no row."
    if windless := sum(NO_WIND in row["flags"] for row in rows):
        yield f"The winds do not cover {plural(windless, 'row')}, so they have no rate and no limit."
    if any("shared" in row["flags"] for row in rows):
        yield (
            "Some plumes are flagged as shared, and are listed under each site that they cover. "
            "Do not add up their rates."
        )
    if any(pd.isna(row["time"]) for row in rows):
        yield "Some files have no time. Their rows have none, and --start and --end do not apply to them."
    if gas not in ("ch4", "co") and not options.lifetime:
        yield "Without --lifetime, these rates leave out what chemistry has removed from the plume."


class Sighting(NamedTuple):
    """One overpass of one site, which is given by its number."""

    site: int
    pixels: np.ndarray  # those within REACH in one overpass, nearest first


@dataclass(frozen=True)
class PlumeSearch:
    """The sites and settings of a run, which every task shares."""

    settings: CubeSettings
    sites: Sequence[Site]
    options: AnalysisOptions
    folder: Location | None  # for the figures

    def in_orbits(
        self, *_after: object, orbits: Sequence[tuple[Granule, ...]], staged: Mapping[File, StagedSoundings | str],
        winds: WindIndex,
    ) -> tuple[list[Row], IngestLog]:  # fmt: skip
        """One task: the rows for some orbits, each of which is given as the files that may stand for it."""
        rows, log = list[Row](), IngestLog()
        for granules in orbits:
            parts, skipped = best_version(granules, staged, self.settings)
            pixels = joined_pixels(list(parts.values()))
            log |= IngestLog(frozenset(each.file for each in parts), skipped=skipped)
            if not (sightings := list(self._sightings(pixels))):
                continue
            sampled = self._winds(pixels, sightings, winds)
            log |= IngestLog(skipped=sampled.unreadable) | IngestLog.noting(*sorted(pixels.notes))
            file = min(each.file.name for each in parts)
            for n, (sighting, (u, v, pressure)) in enumerate(zip(sightings, sampled.values)):
                caveats = {text: each[n] for text, each in sampled.caveats.items() if np.isfinite(each[n])}
                if sampled.short[n] and np.isfinite(u):
                    caveats[FEW_HOURS] = 0
                rows.append(self._row(pixels, sighting, np.array([u, v]), pressure, file) | {"caveats": caveats})
        return rows, log

    def _sightings(self, pixels: Pixels) -> Iterator[Sighting]:
        """Each overpass in these pixels that sees a site, on a date that was asked for."""
        if not len(pixels):
            return
        places = EARTH_RADIUS * unit_vectors(pixels.centre_lon, pixels.centre_lat)
        seconds = pixels.fields["seconds"]
        tree, days = KDTree(places), self.options.days
        for number in np.flatnonzero(np.isfinite(tree.query(self._tree.data, distance_upper_bound=SEES)[0])).tolist():
            near = np.array(tree.query_ball_point(self._tree.data[number], REACH))
            near = near[np.argsort(seconds[near], kind="stable")]
            for own in np.split(near, np.flatnonzero(np.diff(seconds[near]) > 60 * PASS_GAP) + 1):
                distance = np.linalg.norm(places[own] - self._tree.data[number], axis=1)
                when = seconds[own[:1]]
                is_asked = np.isnan(when[0]) or local_solar_day(when, np.array(self.sites[number].lon))[0] in days
                if is_asked and distance.min() < SEES:
                    yield Sighting(number, own[distance.argsort()])

    def _winds(self, pixels: Pixels, sightings: list[Sighting], index: WindIndex) -> SampledWinds:
        """The wind at the site of each sighting, and the dry pressure there if that is to come from ERA5."""

        def at_sites(name: str) -> np.ndarray:
            return np.array([_at_site(pixels, each, name) for each in sightings])

        if (recipe := self.settings.recipe) is None:
            return SampledWinds.of(np.column_stack([at_sites(name) for name in ("u", "v", "dry_pressure")]))
        _, lon, lat = map(np.array, zip(*(self.sites[each.site] for each in sightings)))
        sampled = sample_winds(index, recipe, Points(lat, lon, *map(at_sites, ("seconds", "altitude", "dry_pressure"))))
        sampled.values[sampled.blank | np.isnan(sampled.values[:, 2]), :2] = np.nan
        return sampled

    def _row(self, pixels: Pixels, sighting: Sighting, wind: np.ndarray, era5_pressure: float, file: str) -> Row:
        """Measure one sighting, and draw it if it has a plume and there is a folder."""
        settings = self.settings
        site = self.sites[sighting.site]
        own = sighting.pixels
        fields = {name: each[own] for name, each in pixels.fields.items()}
        place = (site.lon, site.lat)
        kg_per_unit = np.full(len(own), kg_per_mole(settings.gas, self.options))
        if settings.value_units == "ppb":
            pressure = era5_pressure if settings.pressure == "era5" else fields["dry_pressure"]
            kg_per_unit *= moles_per_area(np.ones(1), pressure)
        albedo = fields.get("albedo", np.full(len(own), np.nan))
        overpass = Overpass.of(place, pixels.lon[own], pixels.lat[own], fields["value"], kg_per_unit, albedo)
        near = [n for n in self._tree.query_ball_point(self._tree.data[sighting.site], SCENE) if n != sighting.site]
        others = on_plane(place, *self._degrees[:, near])
        found = measure(overpass, wind, self.options.wind_error, self.options.lifetime, others)

        time = pd.to_datetime(np.round(_at_site(pixels, sighting, "seconds")), unit="s", utc=True)
        row = {"number": sighting.site, "site": site.name, "time": time, "lat": site.lat, "lon": site.lon}
        row |= found.figures | {"flags": "; ".join(found.flags), "file": file, "figure": ""}
        if found.plume and self.folder:
            when = file_name(file)[:100] if pd.isna(time) else f"{time:%Y%m%dT%H%M%S}"
            row["figure"] = f"plumes/{sighting.site + 1}_{file_name(site.name)[:30]}_{when}.png"
            figure = draw_plume(found.plume, row, settings.gas, settings.value_units, simulated=settings.simulated)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")  # of a site's name
                (self.folder / row["figure"]).write(encoded(figure, "png", 200, trim=False), durable=False)
        return row

    @cached_property
    def _degrees(self) -> np.ndarray:
        return np.array([(each.lon, each.lat) for each in self.sites]).T

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(EARTH_RADIUS * unit_vectors(*self._degrees))


def _at_site(pixels: Pixels, sighting: Sighting, name: str) -> float:
    """A field's mean over the pixels nearest to the site, or NaN."""
    values = pixels.fields[name][sighting.pixels[:LOCAL_PIXELS]] if name in pixels.fields else np.empty(0)
    return float(known.mean()) if len(known := values[np.isfinite(values)]) else np.nan
