"""List the files of one collection, from the sources that a user names and those that a cube remembers."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from dpipe.dates import DAY, DateRange, date_runs, iso
from dpipe.errors import InputError, listing, plural
from dpipe.grid import Box
from dpipe.inputs.cached_scans import SavedSource
from dpipe.inputs.months import WIND_MARGIN, days_near
from dpipe.inputs.omissions import Omission
from dpipe.inputs.request import ANY_COLLECTION
from dpipe.instrument import WHOLE_ORBIT_BYTES
from dpipe.sources.archives import Source
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule, from_name
from dpipe.storage import Location, StorageError, options_for


@dataclass(frozen=True)
class SourceList:
    """A run's sources of orbits, or of winds: those `given` to it, and the others that the cube remembers."""

    role: str  # "orbits" or "winds"
    given: tuple[Source, ...]
    remembered: tuple[Source, ...]
    options: Mapping[str, Any]
    passed_over: Set[str] = frozenset()  # the months for which no archive is listed

    @classmethod
    def of(
        cls,
        role: str,
        specs: Sequence[Any],
        remembered: Sequence[SavedSource],
        storage_options: Mapping[str, Any] | None,
        facts: Mapping[str, str],
    ) -> "SourceList":
        """The `facts` are of the sources that are given, or else of all. They add to any that the cube remembers."""
        options = options_for(role, storage_options)
        stated = {saved.source: saved.facts for saved in remembered}
        parsed = [Source.parse(spec, role, storage_options) for spec in specs]
        given = tuple(replace(source, facts=stated.get(str(source), {}) | dict(facts)) for source in parsed)
        known = [
            replace(
                Source.parse(s.source, role, _still_wanted(s.options, options) | dict(storage_options or {})),
                facts=s.facts | dict({} if specs else facts),
            )
            for s in remembered
        ]
        return cls(role, given, tuple(source for source in known if str(source) not in map(str, given)), options)

    @property
    def all(self) -> tuple[Source, ...]:
        return self.given + self.remembered

    @property
    def connections(self) -> int | None:
        archives = (source.archive for source in self.all if source.archive)
        return min((archive.connections for archive in archives if archive.connections), default=None)

    def record(self) -> tuple[SavedSource, ...]:
        """The sources as the ledger keeps them: newest first, and with no secret."""
        lasting = (source for source in self.all if source.dataset is None)
        return tuple(SavedSource(str(source), source.location.public_options, dict(source.facts)) for source in lasting)

    def reach(self, file: File) -> File:
        """A file from the ledger, with the options of the source on its bucket, and the facts of its own source."""
        bucket = file.location.url.split("/")[:3]
        near = next((source.location for source in self.all if source.location.url.split("/")[:3] == bucket), None)
        location = replace(near, url=file.location.url) if near else Location.of(file.location.url, self.options)
        stated = [
            source for source in self.all if file.location.url.startswith(re.split(r"[*?\[]", source.location.url)[0])
        ]
        is_named = any(source.location == file.location for source in stated)
        return replace(file, location=location, is_named=is_named, facts=stated[0].facts if stated else {})

    def files(self, *, remembered: bool, days: DateRange, **wanted: Any) -> dict[Source, list[File]]:
        """Each source's files. A remembered one may have been tidied away, which is no fault while another answers."""
        idle = {day for month in self.passed_over for day in days_near(month, 0).as_range()}
        edges = [day for day in {day + step for day in idle for step in (-1, 1)} - idle if day in days]
        near_edges = {day + step for day in edges for step in range(-WIND_MARGIN, WIND_MARGIN + 1)}
        wanted |= {"days": days, "unwanted": idle - near_edges}
        found = {source: source.files(**wanted) for source in self.given}
        faults = []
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
    files, real_folder = dict[str, File](), cache(os.path.realpath)

    def real(path: str) -> str:
        folder, _, name = path.rpartition(os.sep)
        return os.path.realpath(path) if os.path.islink(path) else os.path.join(real_folder(folder + os.sep), name)

    for file in (file for files in listings.values() for file in files):
        place = real(file.location.url) if file.location.is_local else str(file.location)
        if place not in files or (file.is_named and not files[place].facts):
            files[place] = file
    return list(files.values())


def may_see(file: File, source: Source, boxes: Sequence[Box], days: DateRange) -> bool:
    """False for a file whose name shows that it is of other days, or flew elsewhere."""
    granule = from_name(file)
    if granule is None:
        return True
    follows_orbit = source.archive is not None or file.size >= WHOLE_ORBIT_BYTES
    return any(granule.days(box).overlaps(days) and (not follows_orbit or granule.could_see(box)) for box in boxes)


def archive_notes(listings: Mapping[Source, list[File]], days: DateRange) -> list[str]:
    """A note for each archive whose files end well before the days do."""
    starts = {source: filter(None, map(from_name, files)) for source, files in listings.items() if source.archive}
    ends = {source: max((int(granule.start // DAY) for granule in own), default=None) for source, own in starts.items()}
    return [note for source, end in ends.items() if (note := source.ending(days, end))]


def archive_gaps(listings: Mapping[Source, list[File]], days: DateRange, flown: Set[int]) -> dict[str, Omission]:
    """The days between others on which an archive has no orbit, and no other source has one. `flown` are the cube's."""
    if not any(source.archive for source in listings):
        return {}
    granules = filter(None, (from_name(file) for files in listings.values() for file in files))
    held = {int(granule.start // DAY) for granule in granules} | flown
    between = range(min(held, default=0), max(held, default=0))
    return {iso(day): Omission("gap", day) for day in between if day in days and day not in held}


def _still_wanted(remembered: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The remembered options, less a request for anonymous access if keys are now given."""
    return {key: value for key, value in remembered.items() if key != "anon" or "key" not in given}


def of_one_collection(
    granules: list[Granule], stored: Mapping[str, str], requested: str | None
) -> tuple[list[Granule], str | None, dict[str, Omission]]:
    """The granules of the cube's collection, a note of the others, and the orbits that the cube will therefore lack.

    `stored` gives the collection of each orbit that the cube has.
    """
    offered = defaultdict(set)
    for granule in (granule for granule in granules if granule.collection):
        offered[granule.collection].add(granule.orbit)
    if requested == ANY_COLLECTION or not offered:
        return granules, None, {}
    chosen = requested or _choose(offered, stored)
    # An older file of an orbit that is there in the chosen collection, or in the cube, is no loss.
    left = [
        each
        for each in granules
        if each.collection > chosen
        or (each.collection not in ("", chosen) and each.orbit not in offered[chosen] and each.orbit not in stored)
    ]
    note = (
        f"The cube uses only collection {chosen}. Left out: {plural(len({each.orbit for each in left}), 'orbit')} of "
        f"collection {listing(sorted({granule.collection for granule in left}))} "
        f"({listing(date_runs([int(granule.start // DAY) for granule in left]), 4)}). Use --collection to choose "
        f"another, or --collection {ANY_COLLECTION} to mix them."
    )
    lacking = {
        each.orbit: Omission("collection", int((each.start + each.end) / 2 // DAY))
        for each in left
        if each.orbit not in offered[chosen] and each.orbit not in stored
    }
    return [granule for granule in granules if granule.collection in ("", chosen)], note if left else None, lacking


def _choose(offered: Mapping[str, set[str]], stored: Mapping[str, str]) -> str:
    """Choose the collection. A new cube uses the newest one that has at least half as many orbits as the largest.

    An existing cube moves to a newer collection once that has all of the cube's orbits.
    """
    numbered = {orbit: collection for orbit, collection in stored.items() if collection}
    if not numbered:
        fullest = max(map(len, offered.values()))
        return max(number for number, orbits in offered.items() if 2 * len(orbits) >= fullest)
    return max([*numbered.values(), *(number for number, orbits in offered.items() if orbits >= numbered.keys())])
