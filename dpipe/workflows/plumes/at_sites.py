"""Measure the plumes at given sites. Each orbit is read once, for all the sites that it sees."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from dpipe.analysis.options import AnalysisOptions
from dpipe.cost import SECONDS_PER_SITE
from dpipe.cube.entries import OrbitEntry, Visit
from dpipe.dates import DateRange, local_solar_day
from dpipe.errors import InputError, plural
from dpipe.grid import Box
from dpipe.inputs.cached_scans import CachedScans
from dpipe.inputs.log import InputLog, unreadable
from dpipe.inputs.request import InputRequest
from dpipe.plumes.candidates import HIGH, LOW
from dpipe.plumes.grouping import Row
from dpipe.plumes.measure import SCENE
from dpipe.plumes.orbit import Orbit, Sighting, positions
from dpipe.plumes.overpass import PIXEL_RADIUS
from dpipe.regions.region import Region
from dpipe.report.catalogue_files import read_catalogue, write_catalogue
from dpipe.report.folder import Folder, file_name
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.sites import Site
from dpipe.sources.winds.index import WindIndex
from dpipe.workflows.plumes.plume_table import COLUMNS, TABLE, announce, as_table, remarks_on, with_factors, write_table
from dpipe.workflows.plumes.replacing import (
    check_overpasses,
    drafting,
    finish,
    is_replaced,
    plume_request,
    without_plumes,
)
from dpipe.workflows.plumes.tasks import Orbits, PlumeTask, Staged, checked_log, grown_box, run_tasks, survey_inputs
from dpipe.workflows.plumes.versions import by_overpass

MAX_DISTANCE = 50_000.0  # m: an overpass sees a site if it has a good pixel so near
NOT_SEEN = "not seen"
DOUBTS = {"albedo pattern", "cloud at source", "starts upwind"}  # flags that lower the confidence at a given site


def find_plumes(sites: Sequence[Site], options: AnalysisOptions, folder: Folder | None, **inputs: Any) -> pd.DataFrame:
    """Measure the sites, and replace a folder's table and figures. `inputs` are those of an `InputRequest`."""
    boxes = _boxes_round(sites)
    box = Region("", shapely.union_all([Region.from_box("", box).shape for box in boxes])).box
    if folder:
        folder.check([TABLE, "plumes/figure"])
    surveyed = survey_inputs(request := InputRequest.of(**inputs, box=box), options, CachedScans(), boxes)
    orbits = defaultdict(list)
    for granule in by_overpass(surveyed.granules):
        orbits[granule.orbit].append(granule)
    asked = plume_request(request, surveyed.settings, options, sites)
    with drafting(folder, asked) as draft:
        if folder:
            check_overpasses(folder, surveyed, options.days)
        search = SiteSearch(surveyed.settings, options, draft.location if folder else None, sites)
        work = SECONDS_PER_SITE * len(sites) * len(orbits)
        rows, log = run_tasks(lambda _: search.in_orbits, surveyed, orbits, _boxes_round(sites, margin=0), draft, work)
        _require_rows(rows, checked_log(log, request), sites, surveyed.days)
        for row in rows:
            row["confidence"] = "" if "pixels" not in row else LOW if DOUBTS & set(row["flags"].split("; ")) else HIGH
        every = [*rows, *_unseen(sites, rows)]
        every.sort(key=lambda row: (row["number"], str(row["time"]), row["file"]))
        table = as_table(every, with_factors(COLUMNS, surveyed.settings.gas))
        draft.adopt()  # the figures
        announce(table, remarks_on(rows, _orbits_behind(rows, orbits), surveyed, options.days), log, surveyed)
        write_table(draft, table)
        if folder and is_replaced(folder, asked) and (catalogue := without_plumes(read_catalogue(folder))).hotspots:
            write_catalogue(draft, catalogue)
    if folder:
        finish(folder, None, {})
    return table


@dataclass(frozen=True)
class SiteSearch(PlumeTask):
    """The task that measures each site in each overpass that sees it."""

    sites: Sequence[Site]

    def in_orbits(
        self, *_after: object, orbits: Sequence[Sequence[Granule]], staged: Staged, winds: WindIndex
    ) -> tuple[list[Row], InputLog]:
        """Make the rows for some orbits, each of which is given as the files that may stand for it."""
        rows, log = list[Row](), InputLog()
        for granules in orbits:
            orbit, _, reading = self.read(granules, staged)
            seen = list(self._sightings(orbit))
            weathers, sampling = self.weather_at(orbit, [sighting for _, sighting in seen], winds)
            log |= reading | sampling
            for (number, sighting), weather in zip(seen, weathers):
                near = [n for n in self._tree.query_ball_point(self._tree.data[number], SCENE) if n != number]
                stem = f"{number + 1}_{file_name(sighting.site.name)[:30]}"
                rows.append(self.row(orbit, sighting, weather, self._degrees[:, near], stem, {}) | {"number": number})
        return rows, log

    def _sightings(self, orbit: Orbit) -> Iterator[tuple[int, Sighting]]:
        """Yield each overpass that sees a site on a date that was asked for, with the site's number."""
        if not len(orbit.pixels):
            return
        days = self.options.days.until()
        distances = orbit.tree.query(self._tree.data, distance_upper_bound=MAX_DISTANCE)[0]
        for number in np.flatnonzero(np.isfinite(distances)).tolist():
            for sighting in orbit.sightings(self.sites[number], MAX_DISTANCE):
                when = orbit.field("seconds", sighting.pixels[:1])
                if np.isnan(when[0]) or local_solar_day(when, np.array(sighting.site.lon))[0] in days:
                    yield number, sighting

    @cached_property
    def _degrees(self) -> np.ndarray:
        return np.array([(site.lon, site.lat) for site in self.sites]).T

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(positions(*self._degrees))


def _boxes_round(sites: Sequence[Site], margin: float = PIXEL_RADIUS) -> list[Box]:
    """Make a box for each square degree that has a site, with a `margin` in m."""
    corners = sorted({(math.floor(site.lon), math.floor(site.lat)) for site in sites})
    return [grown_box(Box(west, south, west + 1, south + 1), margin) for west, south in corners]


def _unseen(sites: Sequence[Site], rows: list[Row]) -> Iterator[Row]:
    """Yield an empty row for each site that no overpass saw, so that none goes missing from the table."""
    empty = {"time": pd.NaT, "flags": NOT_SEEN, "pixels_seen": 0} | dict.fromkeys(("confidence", "file", "figure"), "")
    for number in set(range(len(sites))) - {row["number"] for row in rows}:
        name, lon, lat = sites[number]
        yield empty | {"number": number, "site": name, "lat": lat, "lon": lon}


def _orbits_behind(rows: list[Row], orbits: Orbits) -> dict[str, OrbitEntry]:
    """List each orbit that saw a site, with the file that was used and the date of one overpass."""
    visits = {}
    for row in (row for row in rows if not pd.isna(row["time"])):
        seconds = row["time"].timestamp()
        day = int(local_solar_day(np.array(seconds), np.array(row["lon"])))
        visits[row["file"]] = {day: Visit(row["pixels_seen"], seconds, seconds)}
    return {
        key: OrbitEntry((granule,), visits[granule.file.name], (None,))
        for key, granules in orbits.items()
        for granule in granules
        if granule.file.name in visits
    }


def _require_rows(rows: list[Row], log: InputLog, sites: Sequence[Site], days: DateRange) -> None:
    """Refuse a run that saw no site, or had no wind for any."""
    if log.skipped and not log.read:
        raise unreadable("orbit", log.skipped)
    if not rows:
        first = f"longitude {sites[0].lon:g}, latitude {sites[0].lat:g}"
        where = first if len(sites) == 1 else f"any of the {len(sites):,} sites (the first is at {first})"
        skipped = f" {plural(len(log.skipped), 'file')} could not be read." if log.skipped else ""
        raise InputError(
            f"No good pixel lies within {MAX_DISTANCE / 1000:g} km of {where} {days}, in "
            f"{plural(len(log.read), 'orbit file')}. It was cloudy or out of view, or longitude and latitude are "
            f"swapped.{skipped}"
        )
    if all(np.isnan(row["wind_speed"]) for row in rows):
        raise InputError("The winds do not cover the place and time of any overpass. Check their dates and area.")
