"""A cube as a lazy Dataset that shows whole days only."""

import json
import os
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dpipe.cube.ledger import read_days, read_page, read_revision, whole_days
from dpipe.cube.schema import VARIABLES
from dpipe.cube.store import Store
from dpipe.dates import iso
from dpipe.errors import InputError
from dpipe.grid import cf_coordinates
from dpipe.storage import Location, options_for


def open_cube(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a cube from a path or any fsspec URL, without reading its data.

    The time axis runs from the first whole day to the last, and any day between that is not whole is NaN.
    """
    location = Location.of(path, options_for("cube", storage_options))
    Store.open(location)
    # In this order, whatever a writer changes meanwhile shows as a new revision.
    revision, days, store = read_revision(location), read_days(location), Store.open(location)
    shown = {day: _digest(asdict(days[iso(day)])) for day in whole_days(days) if day in store.days}
    first, last = (min(shown), max(shown)) if shown else (store.days.first, store.days.first - 1)
    grid = store.settings.grid

    slabs = np.unique([store.slab_of(day) for day in range(first, last + 1)], return_counts=True)[1]
    chunks = (tuple(slabs.tolist()) or (0,), *store.shard[1:])
    token = tokenize(str(location), store.root, revision, shown)
    variables = {}
    for name in store.settings.variables:
        source = _WholeDays(store, name, first, (last + 1 - first, *grid.shape), shown, revision)
        array = da.from_array(source, chunks, name=f"{name}-{token}", meta=np.empty((0, 0, 0), np.float32))
        variables[name] = (("time", "lat", "lon"), array, VARIABLES[name])
    dates = np.arange(first, last + 1)
    return xr.Dataset(variables, cf_coordinates(grid, dates, dates + 1), store.attributes)


@dataclass(frozen=True, repr=False)
class _WholeDays:
    """One variable as it stood when the cube was opened."""

    store: Store
    name: str
    first: int
    shape: tuple[int, int, int]
    shown: dict[int, int]  # each whole day, and a digest of its ledger entry
    revision: bytes | None
    dtype = np.dtype("float32")
    ndim = 3

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        """Read the box that holds the selection. dask passes a user's slices down, so only their chunks are read."""
        parts = [part for part in index if part is not None]
        picks = [np.arange(size)[part] for size, part in zip(self.shape, (*parts, *[slice(None)] * 3))]
        if not all(pick.size for pick in picks):
            return np.broadcast_to(np.float32(np.nan), self.shape)[index]
        time, rows, cols = (slice(int(pick.min()), int(pick.max()) + 1) for pick in picks)
        days = range(self.first + time.start, self.first + time.stop)
        offset = days.start - self.store.days.first
        block = self.store.read(self.name, (slice(offset, offset + len(days)), rows, cols))
        self._check_unchanged([day for day in days if day in self.shown])
        block[[day not in self.shown for day in days]] = np.nan
        within = (
            slice(None, None, part.step) if isinstance(part, slice) else pick - pick.min()
            for part, pick in zip(parts, picks)
        )
        return block[tuple(part if part is None else next(within) for part in index)]

    def _check_unchanged(self, days: list[int]) -> None:
        """A day that is redone while it is read could be part old and part new."""
        location = self.store.location
        if read_revision(location) == self.revision:
            return
        now = Store.open(location)
        pages = {month: read_page(location / f"ledger/days/{month}.json") for month in {iso(day)[:7] for day in days}}
        redone = any(_digest(pages[iso(day)[:7]].get(iso(day))) != self.shown[day] for day in days)
        if redone or now.days.first != self.store.days.first:
            raise InputError(f"Days in {location} have been rewritten since it was opened. Open it again.")


def _digest(entry: dict[str, Any] | None) -> int:
    return zlib.crc32(json.dumps(entry, sort_keys=True).encode())
