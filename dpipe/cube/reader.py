"""A cube as a lazy Dataset that shows whole days only."""

import json
import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dpipe.cube.ledger import read_days, read_page, read_revision, whole_days
from dpipe.cube.schema import VARIABLES
from dpipe.cube.shards import read_cells
from dpipe.cube.store import Store, Window
from dpipe.dates import iso
from dpipe.errors import InputError
from dpipe.grid import cf_coordinates
from dpipe.storage import Location, options_for

NOT_SHOWN = -1  # in place of the digest of a day that is not whole


def open_cube(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a cube from a path or any fsspec URL, without reading its data.

    The time axis runs from the first whole day to the last, and any day between that is not whole is NaN.
    """
    return open_at(Location.of(path, options_for("cube", storage_options)))


def open_at(location: Location) -> xr.Dataset:
    Store.open(location)
    # In this order, whatever a writer changes meanwhile shows as a new revision.
    revision, days, store = read_revision(location), read_days(location), Store.open(location)
    shown = {day: _digest(asdict(days[iso(day)])) for day in whole_days(days) if day in store.days}
    first, last = (min(shown), max(shown)) if shown else (store.days.first, store.days.first - 1)
    grid = store.settings.grid

    slabs = np.unique([store.slab_of(day) for day in range(first, last + 1)], return_counts=True)[1]
    chunks = (tuple(slabs.tolist()) or (0,), *store.shard[1:])
    token = tokenize(str(location), store.root, revision, shown)
    digests = np.array([shown.get(day, NOT_SHOWN) for day in range(first, last + 1)], np.int64)
    snapshot, variables = Snapshot(store, first, digests, revision), {}
    for name in store.settings.variables:
        source = StoredVariable(snapshot, name, (len(digests), *grid.shape))
        array = da.from_array(source, chunks, name=f"{name}-{token}", meta=np.empty((0, 0, 0), np.float32))
        variables[name] = (("time", "lat", "lon"), array, VARIABLES[name])
    dates = np.arange(first, last + 1)
    return xr.Dataset(variables, cf_coordinates(grid, dates, dates + 1), store.attributes)


@dataclass(frozen=True, repr=False, eq=False)
class Snapshot:
    """A cube as it stood when it was opened. Windows count days from the first that is shown."""

    store: Store
    first: int
    digests: np.ndarray  # of each day's ledger entry
    revision: bytes | None

    def dense(self, name: str, window: Window) -> np.ndarray:
        block = self.store.read(name, self._stored(window))
        self._check_unchanged(window[0])
        block[self.digests[window[0]] == NOT_SHOWN] = np.nan
        return block

    def cells(self, names: Sequence[str], window: Window) -> tuple[np.ndarray, np.ndarray]:
        """As `shards.read_cells` gives them."""
        found = read_cells(self.store, names, self._stored(window), self.digests[window[0]] != NOT_SHOWN)
        self._check_unchanged(window[0])
        return found

    def _stored(self, window: Window) -> Window:
        offset = self.first - self.store.days.first
        return slice(window[0].start + offset, window[0].stop + offset), window[1], window[2]

    def _check_unchanged(self, time: slice) -> None:
        """A day that is redone while it is read could be part old and part new."""
        location = self.store.location
        if read_revision(location) == self.revision:
            return
        now = Store.open(location)
        days = enumerate(self.digests[time], self.first + time.start)
        shown = {iso(day): digest for day, digest in days if digest != NOT_SHOWN}
        pages = {month: read_page(location / f"ledger/days/{month}.json") for month in {date[:7] for date in shown}}
        redone = any(_digest(pages[date[:7]].get(date)) != digest for date, digest in shown.items())
        if redone or now.days.first != self.store.days.first:
            raise InputError(f"Days in {location} have been rewritten since it was opened. Open it again.")


@dataclass(frozen=True, repr=False)
class StoredVariable:
    """What dask slices. The analysis finds the snapshot here, and asks it for the observed cells alone."""

    snapshot: Snapshot
    name: str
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


def _digest(entry: dict[str, Any] | None) -> int:
    return zlib.crc32(json.dumps(entry, sort_keys=True).encode())
