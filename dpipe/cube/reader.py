"""Open a cube as a lazy Dataset that shows only complete days."""

import itertools
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dpipe.cube.counts import ExpectedCounts
from dpipe.cube.day_pages import DayPages
from dpipe.cube.distances import station_distances
from dpipe.cube.entries import DayEntry
from dpipe.cube.ledger import DAYS, OMITTED, SKIPPED, by_day, read_revision, shown
from dpipe.cube.missing import omissions
from dpipe.cube.schema import VARIABLES
from dpipe.cube.shards import read_cells
from dpipe.cube.store import CubeStore, DamagedCube, Window
from dpipe.dates import DateRange, iso
from dpipe.errors import InputError, plural, quietly
from dpipe.grid import cf_coordinates
from dpipe.inputs.months import month_of
from dpipe.inputs.omissions import ATTRIBUTE, as_attribute
from dpipe.inputs.settings import has_wrong_earlier_speed
from dpipe.sources.orbits.granules import processor_in
from dpipe.storage import Location, StorageError

NOT_SHOWN = -1  # in place of the digest of a day that is not whole


def open_at(location: Location) -> xr.Dataset:
    """`open_cube`, for a place whose storage options are settled."""
    cube = _opened(location)
    cube.encoding["dpipe_origin"] = location, tokenize(cube)
    return cube


def origin_of(cube: xr.Dataset) -> Location | None:
    """Where a Dataset was opened from, if nothing has been done to it since."""
    location, token = cube.encoding.get("dpipe_origin", (None, None))
    return location if location and token == tokenize(cube) else None


def read_snapshot(store: CubeStore) -> tuple["Snapshot", dict[int, DayEntry]]:
    """A cube that has just been opened, as it stands now, and its ledger's days."""
    location = store.location
    # The root is read again last. In this order, whatever a writer changes meanwhile shows as a new revision.
    revision = read_revision(location)
    entries = DayPages.read(store).whole(store)
    store, whole = CubeStore.open(location), shown(entries)
    if not all(day in store.days for day in whole):
        raise InputError(
            f"The ledger of {location} lists days that its zarr.json lacks. The two may have been copied or restored "
            "at different times."
        )
    dates = range(min(whole), max(whole) + 1) if whole else range(store.days.first, store.days.first)
    digests = np.array([whole[day].digest if day in whole else NOT_SHOWN for day in dates], np.int64)
    return Snapshot(ExpectedCounts.of(store, whole), dates.start, digests, revision), entries


def _opened(location: Location) -> xr.Dataset:
    try:
        store = CubeStore.open(location)
    except (StorageError, DamagedCube):
        raise
    except InputError:
        if (foreign := _foreign(location)) is None:
            raise
        return foreign
    snapshot, entries = read_snapshot(store)
    store, digests, whole = snapshot.store, snapshot.digests, shown(entries)
    grid, dates = store.settings.grid, snapshot.first + np.arange(len(digests))
    lacking = omissions(entries, SKIPPED.read(location).entries, OMITTED.read(location).entries)

    time_chunks = np.unique((dates - store.days.first) // store.shard[0], return_counts=True)[1]
    chunks = (tuple(time_chunks.tolist()) or (0,), *store.shard[1:])
    token = tokenize(str(location), store.root, snapshot.revision, snapshot.first, digests, sorted(map(str, lacking)))
    variables = {}
    for name in store.variables:
        source = StoredVariable(snapshot, name, f"{name}-{token}", (len(digests), *grid.shape))
        array = da.from_array(source, chunks, name=source.array_name, meta=np.empty((0, 0, 0), np.float32))
        variables[name] = (("time", "lat", "lon"), array, store.metadata[name]["attributes"])
    if store.version == 2 and "earlier_speed" in variables and not has_wrong_earlier_speed(store.attributes):
        speed = da.hypot(variables["u"][1], variables["v"][1])  # as its migration would store it
        variables["overpass_speed"] = (("time", "lat", "lon"), speed, VARIABLES["overpass_speed"])
    attributes = store.attributes | {"caveats": "\n".join(store.caveats)}
    if processors := _processors(whole):
        attributes["processors"] = processors
    if (distances := station_distances(whole.values())) is not None:
        attributes["station_distances"] = json.dumps(distances)
    if lacking and whole:
        orbits = {key for entry in whole.values() for key in entry.orbits}
        held = f"{plural(len(orbits), 'orbit')} on " * (store.settings.reader == "netcdf") + plural(len(whole), "day")
        attributes[ATTRIBUTE] = as_attribute(lacking, DateRange(min(whole), max(whole)), held)
    return xr.Dataset(variables, cf_coordinates(grid, dates, dates + 1), attributes)


def _foreign(location: Location) -> xr.Dataset | None:
    """A Zarr store or a local NetCDF file that another program wrote, if it has a cube's variables."""
    if (location / "ledger").children() if (location.info() or {}).get("type") != "file" else not location.is_local:
        return None
    is_file = location.is_local and os.path.isfile(location.url)
    with suppress(OSError, ValueError, KeyError, TypeError), quietly(".*onsolidated"):
        source: Any = location.url if is_file else location.store(read_only=True)
        dataset = xr.open_dataset(source, engine=None if is_file else "zarr", chunks={}, decode_coords="all")
        return dataset if {"u", "v"} <= dataset.keys() and {"xch4", "column"} & dataset.keys() else None
    return None


def _processors(days: Mapping[int, DayEntry]) -> str:
    """A line for each run of days from one version of the product's processor: its first date, and the version."""
    versions = ((day, processor_in(" ".join(max(days[day].orbits.values(), default=[])))) for day in sorted(days))
    runs = itertools.groupby((dated for dated in versions if dated[1]), key=lambda dated: dated[1])
    return "\n".join(f"{iso(next(run)[0])} {version}" for version, run in runs)


@dataclass(frozen=True, repr=False, eq=False)
class Snapshot:
    """A cube as it stood when it was opened. Windows count days from the first that is shown."""

    expected: ExpectedCounts
    first: int
    digests: np.ndarray  # of each day's ledger entry
    revision: bytes | None

    @property
    def store(self) -> CubeStore:
        return self.expected.store

    def only(self, time: slice) -> "Snapshot":
        """The part of it that a task which reads these days has to carry."""
        first, last = (self.store.time_chunk_of(self.first + day) for day in (time.start, time.stop - 1))
        expected = self.expected.only(range(first, last + 1))
        return Snapshot(expected, self.first + time.start, self.digests[time], self.revision)

    def dense(self, name: str, window: Window) -> np.ndarray:
        """A window of one variable as (day, row, column), checked against the ledger."""
        block = self.store.read(name, self._stored(window))
        self._check_unchanged(window[0])
        block[self.digests[window[0]] == NOT_SHOWN] = np.nan
        self.expected.check_block(name, self._stored(window), block)
        return block

    def cells(self, names: Sequence[str], window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The observed cells of a window within one shard, as `shards.read_cells` gives them, checked likewise."""
        stored = self._stored(window)
        is_shown = self.digests[window[0]] != NOT_SHOWN
        places, values = read_cells(self.store, names, stored, is_shown)
        self._check_unchanged(window[0])
        observed = np.bincount(places[0], minlength=len(is_shown))
        self.expected.check(names[0], stored, observed)
        for name, row in zip(names[1:], values[1:]):
            if (blank := np.isnan(row)).any():
                # The others were read only at the first one's cells, so a shortfall is confirmed by a whole read.
                found = observed - np.bincount(places[0][blank], minlength=len(observed))
                least = self.expected.least(name, stored)
                if (blank.all() and least.any()) or (found < least).any():
                    self.dense(name, window)
        return places, values

    def _stored(self, window: Window) -> Window:
        offset = self.first - self.store.days.first
        return slice(window[0].start + offset, window[0].stop + offset), window[1], window[2]

    def _check_unchanged(self, time: slice) -> None:
        """A day that is redone while it is read could be part old and part new."""
        location = self.store.location
        if read_revision(location) == self.revision:
            return
        now = CubeStore.open(location)
        days = enumerate(self.digests[time].tolist(), self.first + time.start)
        digests = {day: digest for day, digest in days if digest != NOT_SHOWN}
        whole = shown(by_day(DAYS.read(location, set(map(month_of, digests))).entries))
        redone = any(day not in whole or whole[day].digest != digest for day, digest in digests.items())
        if redone or (now.days.first, now.separator) != (self.store.days.first, self.store.separator):
            raise InputError(f"Days in {location} have been rewritten since it was opened. Open it again.")


@dataclass(frozen=True, repr=False)
class StoredVariable:
    """What dask slices. The analysis finds the snapshot here, and asks it for the observed cells alone."""

    snapshot: Snapshot
    name: str
    array_name: str  # that dask knows it by
    shape: tuple[int, int, int]
    dtype = np.dtype("float32")
    ndim = 3

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        """Read the box that holds the selection. dask passes a user's slices down, so only their chunks are read."""
        parts = [part for part in index if part is not None]
        picks = [np.arange(size)[part] for size, part in zip(self.shape, (*parts, *[slice(None)] * 3))]
        if not all(pick.size for pick in picks):
            return np.broadcast_to(np.float32(np.nan), self.shape)[index]
        time, rows, cols = (slice(int(pick.min()), int(pick.max()) + 1) for pick in picks)
        block = self.snapshot.dense(self.name, (time, rows, cols))
        within = (
            slice(None, None, part.step) if isinstance(part, slice) else pick - pick.min()
            for part, pick in zip(parts, picks)
        )
        return block[tuple(part if part is None else next(within) for part in index)]
