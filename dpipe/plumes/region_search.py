"""One task of a search with no site: find the plumes in some orbits, place each at its upwind end, and measure it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely

from dpipe.dates import DateRange, local_solar_day
from dpipe.grid import METRES_PER_DEGREE
from dpipe.inputs.log import InputLog
from dpipe.plumes.candidates import Candidate, candidates
from dpipe.plumes.journal import Journal, Searched, clear_cells
from dpipe.plumes.measure import NO_WIND, SCENE
from dpipe.plumes.overpass import off_plane, on_plane
from dpipe.plumes.sightings import Air, Measuring, Orbit, Row, Sighting, Staged
from dpipe.regions.region import Region
from dpipe.results.catalogue import HIGH, LOW, place_name
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.sites import Site
from dpipe.sources.winds.index import WindIndex

TILE, HALO = 400_000.0, 60_000.0  # m: a swath is searched in pieces, each of which is nearly flat
SLIVER = 1500  # pixels. A tile with fewer takes in more of its neighbours, to know its background.
LEAST_WIND = 1.0  # m s-1, below which no end of a plume is upwind
PIXEL = 8_000.0  # m, roughly
CENTRE = ("centre_lon", "centre_lat")
WIDENING = 0.5  # m to either side that a plume may stray in each m along the stated wind


@dataclass(frozen=True)
class Plume:
    """A candidate, once the wind has said where it starts."""

    candidate: Candidate
    source: Site
    centre: tuple[float, float]  # longitude and latitude of its excess
    sighting: Sighting  # of its peak
    air: Air
    extent: set[int]  # the pixels of its body, and of its puffs

    @property
    def is_high(self) -> bool:
        return bool(self.candidate.score > 1) and not self.candidate.flags

    def feeds(self, other: "Plume") -> bool:
        """Whether a fainter one is no more than a puff of this: joined to it, and downwind of its source."""
        if self.extent.isdisjoint(other.extent):
            return False
        offset = on_plane((self.source.lon, self.source.lat), np.array(other.source.lon), np.array(other.source.lat))
        return not np.hypot(*self.air.wind) >= LEAST_WIND or bool(_is_downwind(offset, self.air.wind))


@dataclass(frozen=True)
class RegionSearch(Measuring):
    region: Region
    journal: Journal
    days: Mapping[str, DateRange]  # those that are wanted of each orbit

    def in_orbits(
        self, *_after: object, orbits: Sequence[Sequence[Granule]], staged: Staged, winds: WindIndex
    ) -> tuple[list[Row], InputLog]:
        """One task. Each orbit goes into the journal as soon as it is done, and its rows are also returned."""
        rows, log = list[Row](), InputLog()
        for granules in orbits:
            orbit, reading = self.read(granules, staged)
            orbit = _on_days(orbit, days := self.days[granules[0].orbit])
            found, sampling = self._rows(orbit, winds)
            rows, log = rows + found, log | reading | sampling
            cells, some = clear_cells(orbit.pixels)
            speeds = self._speeds(orbit, some, winds) if len(some) else np.empty(0)
            waits = any(NO_WIND in row["flags"] for row in found) or (len(some) and np.isnan(speeds).all())
            if reading.read:
                labels = [] if waits or reading.skipped or sampling.skipped else [granule.label for granule in granules]
                self.journal.add(Searched.of(granules[0].orbit, labels, days, found, cells, speeds))
        return rows, log

    def _rows(self, orbit: Orbit, winds: WindIndex) -> tuple[list[Row], InputLog]:
        found = sorted(self._candidates(orbit), key=lambda candidate: -candidate.score)
        pixels = orbit.pixels
        peaks = [Site("", pixels.centre_lon[n], pixels.centre_lat[n]) for n in (each.body[0] for each in found)]
        sightings = [_sighting(orbit, peak, each.body[0]) for peak, each in zip(peaks, found)]
        airs, log = self.airs(orbit, sightings, winds)
        plumes, rows = list[Plume](), []
        for plume in (_placed(orbit, *each) for each in zip(found, sightings, airs)):
            if whole := next((clearer for clearer in plumes if clearer.feeds(plume)), None):
                whole.extent.update(plume.extent)
            else:
                plumes.append(plume)
        for plume in (plume for plume in plumes if self._holds(plume.source)):
            rivals = [other for other in plumes if other is not plume and other.is_high >= plume.is_high]
            near = [other.source for other in rivals if other.candidate.body[0] in plume.sighting.pixels]
            known = {"score": plume.candidate.score, "flags": plume.candidate.flags}
            known |= {"confidence": HIGH if plume.is_high else LOW} | dict(zip(CENTRE, plume.centre))
            sighting = _sighting(orbit, plume.source, plume.candidate.body[0])
            others = np.reshape([(site.lon, site.lat) for site in near], (-1, 2)).T
            stem = place_name(plume.source.lon, plume.source.lat) * plume.is_high
            row = self.row(orbit, sighting, plume.air, others, stem, known)
            rows.append(row | ({"confidence": LOW} if row.get("kg_per_hour", 1) <= 0 else {}))
        return rows, log

    def _speeds(self, orbit: Orbit, some: np.ndarray, winds: WindIndex) -> np.ndarray:
        places = orbit.pixels.centre_lon[some], orbit.pixels.centre_lat[some]
        return self.scale.factor * np.hypot(*self.winds(*places, partial(orbit.field, some=some), winds).values.T[:2])

    def _holds(self, site: Site) -> bool:
        return bool(shapely.intersects_xy(self.region.shape, site.lon + np.array([-360, 0, 360]), site.lat).any())

    def _candidates(self, orbit: Orbit) -> Iterator[Candidate]:
        """Each peak, from the tile in whose core it lies."""
        if not len(orbit.pixels):
            return
        lon, lat = orbit.pixels.centre_lon % 360, orbit.pixels.centre_lat
        tall = TILE / METRES_PER_DEGREE
        row = np.floor(lat / tall)
        wide = 360 / np.ceil(360 * np.cos(np.radians(np.minimum(np.abs(row + 0.5) * tall, 89))) / tall)
        tile, cosine = row * 1000 + lon // wide, np.cos(np.radians(lat))
        is_methane_ppb = self.settings.gas == "ch4" and self.settings.value_units == "ppb"
        for own, first in zip(*np.unique(tile, return_index=True)):
            middle = (lon[first] // wide[first] + 0.5) * wide[first], float(np.clip((row[first] + 0.5) * tall, -90, 90))
            band = np.flatnonzero((lat > middle[1] - tall) & (lat < middle[1] + tall))
            aside = (np.abs((lon[band] - middle[0] + 180) % 360 - 180) - wide[first] / 2) * cosine[band]
            outside = METRES_PER_DEGREE * np.maximum(aside, np.abs(lat[band] - middle[1]) - tall / 2)
            is_sliver = (outside < HALO).sum() < SLIVER
            for some in orbit.overpasses(band[outside < (TILE / 2 if is_sliver else HALO)]):
                overpass = orbit.overpass(middle, some, np.ones(len(some)))
                screens = {name: orbit.field(name, some[overpass.number]) for name in ("aerosol", "coast")}
                peaks = candidates(overpass, screens, is_methane_ppb=is_methane_ppb)
                yield from (replace(peak, body=some[peak.body]) for peak in peaks if tile[some[peak.body[0]]] == own)


def _on_days(orbit: Orbit, days: DateRange) -> Orbit:
    pixels = orbit.pixels
    seconds = pixels.fields["seconds"]
    day = local_solar_day(np.nan_to_num(seconds), pixels.centre_lon)
    is_wanted = np.isnan(seconds) | ((day >= days.first) & (day <= days.last))
    return orbit if is_wanted.all() else replace(orbit, pixels=pixels[is_wanted])


def _sighting(orbit: Orbit, site: Site, pixel: int) -> Sighting:
    """The overpass of a place that holds a given pixel near it."""
    return next(sighting for sighting in orbit.sightings(site, np.inf) if pixel in sighting.pixels)


def _is_downwind(offsets: np.ndarray, wind: np.ndarray) -> np.ndarray:
    """Whether places (..., 2) m from a source could lie in its plume."""
    toward = wind / np.hypot(*wind)
    along, aside = offsets @ toward, offsets @ [-toward[1], toward[0]]
    return np.asarray((along > -PIXEL) & (np.abs(aside) < 1.5 * PIXEL + WIDENING * along))


def _placed(orbit: Orbit, candidate: Candidate, sighting: Sighting, air: Air) -> Plume:
    """The source is the strongest pixel at the body's upwind end. With little or no wind, it is that at the peak."""
    peak = sighting.site.lon, sighting.site.lat
    places = on_plane(peak, orbit.pixels.centre_lon[candidate.body], orbit.pixels.centre_lat[candidate.body])
    weights, end = np.maximum(candidate.excess, 1e-30), np.zeros(2)
    if np.hypot(*air.wind) >= LEAST_WIND:
        is_strong = (weights > 0.4 * weights.max()) | (np.arange(len(places)) == 0)
        upwind = places[is_strong & _is_downwind(-places, air.wind) & (np.hypot(*places.T) < SCENE)]
        end = upwind[(upwind @ air.wind).argmin()]
    is_near = np.hypot(*(places - end).T) < PIXEL
    source = off_plane(peak, np.average(places[is_near], axis=0, weights=weights[is_near] ** 2))
    site = Site("Candidate", *np.round(source, 3).tolist())
    centre = off_plane(peak, np.average(places, axis=0, weights=weights))
    return Plume(candidate, site, centre, sighting, air, set(candidate.body.tolist()))
