"""From the sources that a user names, and those that a cube remembers, to lists of files of one collection."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dpipe.cube.entries import OrbitEntry
from dpipe.cube.ledger import SavedSource
from dpipe.dates import DAY, DateRange, date_runs
from dpipe.errors import InputError, listing, plural
from dpipe.grid import Box
from dpipe.sources.archives import Source
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule, from_name
from dpipe.storage import Location, StorageError, options_for

WHOLE_ORBIT_BYTES = 10_000_000  # a smaller file is a subset, which is quick to open and need not follow the orbit
ANY = "any"


@dataclass(frozen=True)
class SourceList:
    """A run's sources of orbits, or of winds: those `given` to it, and the others that the cube remembers."""

    role: str  # "orbits" or "winds"
    given: tuple[Source, ...]
    remembered: tuple[Source, ...]
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        role: str,
        specs: Sequence[Any],
        remembered: Sequence[SavedSource],
        storage_options: Mapping[str, Any] | None,
    ) -> "SourceList":
        options = options_for(role, storage_options)
        given = tuple(Source.parse(spec, role, options) for spec in specs)
        known = [Source.parse(each.source, role, _overlaid(each.options, options)) for each in remembered]
        return cls(role, given, tuple(each for each in known if str(each) not in map(str, given)), options)

    @property
    def all(self) -> tuple[Source, ...]:
        return self.given + self.remembered

    @property
    def connections(self) -> int | None:
        return min(
            (each.archive.connections for each in self.all if each.archive and each.archive.connections), default=None
        )

    def record(self) -> tuple[SavedSource, ...]:
        """The sources as the ledger keeps them: newest first, and with no secret."""
        return tuple(SavedSource(str(each), each.location.public_options) for each in self.all)

    def reach(self, file: File) -> File:
        """A file from the ledger, with the options of the source on its bucket."""
        bucket = file.location.url.split("/")[:3]
        near = next((each.location for each in self.all if each.location.url.split("/")[:3] == bucket), None)
        return replace(
            file,
            location=replace(near, url=file.location.url) if near else Location.of(file.location.url, self.options),
        )

    def files(self, *, remembered: bool, **wanted: Any) -> dict[Source, list[File]]:
        """Each source's files. A remembered one may have been tidied away, which is no fault while another answers."""
        found = {source: source.files(**wanted) for source in self.given}
        faults = []
        if remembered:
            for source in self.remembered:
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
    files: dict[str, File] = {}
    for file in (file for files in listings.values() for file in files):
        place = os.path.realpath(file.location.url) if file.location.is_local else str(file.location)
        if place not in files or file.is_named:
            files[place] = file
    return list(files.values())


def shortlist(listings: Mapping[Source, list[File]], box: Box, days: DateRange) -> list[File]:
    """Drop the files whose names show that they are of other days, or flew elsewhere."""

    def wanted(file: File, source: Source) -> bool:
        granule = from_name(file)
        if granule is None:
            return not file.is_store
        follows_orbit = source.archive is not None or file.size >= WHOLE_ORBIT_BYTES
        return granule.days(box).overlaps(days) and (not follows_orbit or granule.could_see(box))

    return distinct({source: [file for file in files if wanted(file, source)] for source, files in listings.items()})


def archive_notes(listings: Mapping[Source, list[File]], days: DateRange) -> list[str]:
    """A note for each archive whose files end well before the days do."""
    ends = {
        s: max((int(g.start // DAY) for f in files if (g := from_name(f))), default=None)
        for s, files in listings.items()
        if s.archive
    }
    return [note for source, end in ends.items() if (note := source.ending(days, end))]


def _overlaid(remembered: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in remembered.items() if key != "anon" or "key" not in given} | dict(given)


def parse_collection(collection: str | int | None) -> str | None:
    """--collection as two digits, or ANY."""
    text = None if collection is None else str(collection).strip().casefold()
    if text is None or text == ANY:
        return text
    if not (text.isascii() and text.isdecimal() and int(text) < 100):
        raise InputError(f"--collection takes a number such as 03, or {ANY}, not '{collection}'.")
    return f"{int(text):02}"


def of_one_collection(
    granules: list[Granule], stored: Mapping[str, OrbitEntry], requested: str | None
) -> tuple[list[Granule], str | None]:
    """The granules of the cube's collection, and a note of what that leaves out."""
    offered = defaultdict(set)
    for granule in (each for each in granules if each.collection):
        offered[granule.collection].add(granule.orbit)
    if requested == ANY or not offered:
        return granules, None
    chosen = requested or _choose(offered, {key: orbit for key, orbit in stored.items() if orbit.visits})
    # An older file of an orbit that is there in the chosen collection, or in the cube, is no loss.
    left = [
        each
        for each in granules
        if each.collection > chosen
        or (each.collection not in ("", chosen) and each.orbit not in offered[chosen] and each.orbit not in stored)
    ]
    note = (
        f"The cube keeps to collection {chosen}. Left out: {plural(len({each.orbit for each in left}), 'orbit')} of "
        f"collection {listing(sorted({each.collection for each in left}))} "
        f"({listing(date_runs([int(each.start // DAY) for each in left]), 4)}). "
        f"--collection chooses another, and --collection {ANY} mixes them."
    )
    return [each for each in granules if each.collection in ("", chosen)], note if left else None


def mixing_caveat(orbits: Iterable[OrbitEntry]) -> str:
    """A caveat if the cube's orbits are of several collections, or else nothing."""
    collections = sorted({orbit.in_use.collection for orbit in orbits if orbit.visits} - {""})
    if len(collections) <= 1:
        return ""
    return (
        f"The cube mixes collections {listing(collections)} of its product. Their values can differ by over 10 ppb, "
        "so a change between their dates may not be real."
    )


def _choose(offered: Mapping[str, set[str]], stored: Mapping[str, OrbitEntry]) -> str:
    """For a new cube, the latest that is not a stray. A cube moves to a later one once that holds all its orbits."""
    numbered = {key: orbit.in_use.collection for key, orbit in stored.items() if orbit.in_use.collection}
    if not numbered:
        fullest = max(map(len, offered.values()))
        return max(number for number, orbits in offered.items() if 2 * len(orbits) >= fullest)
    return max([*numbered.values(), *(number for number, orbits in offered.items() if orbits >= numbered.keys())])
