"""A cube's arrays in storage. The root `zarr.json` describes them all, so writing it changes the time axis at once."""

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.storage import StorePath

from dpipe.cube.schema import FORMAT_VERSION, SHARD, documents
from dpipe.cube.settings import Settings
from dpipe.dates import DateRange, parse_day
from dpipe.errors import InputError, listing, reason
from dpipe.storage import Location

ROOT = "zarr.json"
Window = tuple[slice, slice, slice]


class DamagedCube(InputError):
    """A stored object fails its checksum."""

    @classmethod
    def at(cls, key: Location, error: Exception) -> "DamagedCube":
        return cls(
            f"{key} is damaged ({reason(error)[:60]}). Run `dpipe status --verify` and then `dpipe refresh` to mend it."
        )


@dataclass(frozen=True)
class Store:
    location: Location
    root: bytes

    @classmethod
    def find(cls, location: Location) -> "Store | None":
        """The cube there, or None where one could be made. Anything else is refused."""
        info = location.info()
        if info and info["type"] == "file" and location.is_local:
            raise InputError(f"{location} is a file, and a cube is a folder.")
        root = (location / ROOT).read()
        if root is None:
            others = [name for name in location.children() if not name.startswith(".")]
            ledger = set((location / "ledger").children()) if "ledger" in others else set()
            begun = "sources.json" in ledger or (
                others == ["ledger"] and all(n == "lock" or n[0] == "." for n in ledger)
            )
            if others and not begun:
                raise InputError(
                    f"{location} is not a cube, and holds other files ({listing(others, 3)}). Choose another path."
                )
            return None
        try:
            version = json.loads(root)["attributes"]["dpipe_format"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{location} is not a cube made by dpipe. Choose another path.") from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{location} has format {version}, and this dpipe reads up to {FORMAT_VERSION}. Upgrade dpipe."
            )
        return cls(location, root)

    @classmethod
    def open(cls, location: Location) -> "Store":
        if store := cls.find(location):
            return store
        raise InputError(f"There is no cube at {location}. Make one with `dpipe ingest`.")

    @classmethod
    def draft(cls, location: Location, settings: Settings, days: DateRange, separator: str = "/") -> "Store":
        """A layout that can be written to, but that no reader sees until it is published."""
        return cls(location, documents(settings, days, separator)[ROOT])

    def __getstate__(self) -> dict[str, Any]:
        return {"location": self.location, "root": self.root}

    @cached_property
    def attributes(self) -> dict[str, Any]:
        return dict(json.loads(self.root)["attributes"])

    @cached_property
    def metadata(self) -> dict[str, Any]:
        return dict(json.loads(self.root)["consolidated_metadata"]["metadata"])

    @cached_property
    def settings(self) -> Settings:
        return Settings.from_json(self.attributes["dpipe_settings"])

    @cached_property
    def days(self) -> DateRange:
        first = parse_day(self.attributes["dpipe_first_date"])
        return DateRange(first, first + self.metadata["time"]["shape"][0] - 1)

    @property
    def separator(self) -> str:
        return str(self.metadata["u"]["chunk_key_encoding"]["configuration"]["separator"])

    @property
    def shard(self) -> tuple[int, ...]:
        return tuple(self.metadata["u"]["chunk_grid"]["configuration"]["chunk_shape"])

    @property
    def chunk(self) -> tuple[int, ...]:
        return tuple(self.metadata["u"]["codecs"][0]["configuration"]["chunk_shape"])

    def slab_of(self, day: int) -> int:
        """The number of the run of days that shares stored objects with this one."""
        return (day - self.days.first) // SHARD[0]

    def slab_days(self, slab: int) -> range:
        first = self.days.first + slab * SHARD[0]
        return range(first, first + SHARD[0])

    def shards(self, slab: int) -> Iterator[Window]:
        starts = [range(0, size, step) for size, step in zip(self.settings.grid.shape, self.shard[1:])]
        for origin in itertools.product([slab * SHARD[0]], *starts):
            time, rows, cols = (slice(start, start + step) for start, step in zip(origin, self.shard))
            yield time, rows, cols

    def key(self, name: str, shard: Window) -> Location:
        numbers = (str(part.start // step) for part, step in zip(shard, self.shard))
        return self.location / name / self.separator.join(("c", *numbers))

    def read(self, name: str, window: Window) -> np.ndarray:
        array = self._array(name, read_only=True)
        try:
            return np.asarray(array[window])
        except (ValueError, RuntimeError) as error:
            if isinstance(error, InputError):
                raise
            raise DamagedCube.at(self.key(name, window), error) from None

    def write(self, name: str, shard: Window, block: np.ndarray) -> None:
        """Replace one stored object in one step. One that is all NaN is not stored."""
        self._array(name, read_only=False)[shard] = block

    def publish(self) -> None:
        objects = documents(self.settings, self.days, self.separator)
        for key in sorted(objects, key=lambda key: (key == ROOT, key.endswith(ROOT))):
            if (self.location / key).read() != objects[key]:
                (self.location / key).write(objects[key])

    def discard_other_layout(self) -> None:
        """Delete chunks under the key separator that is not in use."""
        for name in (*self.settings.variables, "time", "time_bounds"):
            for child in (self.location / name).children():
                if child.startswith("c.") if self.separator == "/" else child == "c":
                    (self.location / name / child).remove()

    def _array(self, name: str, *, read_only: bool) -> zarr.Array:
        """Padded to whole shards, so that a shard at an edge is read and written like any other."""
        metadata = self.metadata[name]
        padded = [math.ceil(size / step) * step for size, step in zip(metadata["shape"], self.shard)]
        return zarr.Array.from_dict(
            StorePath(self.location.store(read_only=read_only), name), metadata | {"shape": padded}
        )
