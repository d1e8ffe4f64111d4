"""A cube's arrays in storage. The root `zarr.json` describes them all, so writing it changes the time axis at once.

Zarr cannot grow an array at its front. When earlier days arrive, the cube is copied to Zarr's other form of chunk key
(`c.0.0.0` for `c/0/0/0`, or back). Writing `zarr.json` switches to the copy, and the old keys are then deleted.
"""

import itertools
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dpipe.caveats import still_true
from dpipe.cube import schema
from dpipe.cube.ledger import UNREADABLE
from dpipe.dates import DateRange, iso, parse_day
from dpipe.errors import InputError, listing, reason
from dpipe.inputs.settings import InputSettings
from dpipe.storage import Location

ROOT = "zarr.json"
Window = tuple[slice, slice, slice]


class DamagedCube(InputError):
    """A stored object is missing, or is not what the ledger or its own checksum says."""

    @classmethod
    def at(cls, key: Location, error: Exception) -> "DamagedCube":
        return cls(
            f"{key} is damaged ({reason(error)[:60]}). Run `dpipe status --verify` and then `dpipe refresh` to repair "
            "it."
        )


@dataclass(frozen=True)
class CubeStore:
    """A cube's place and its root `zarr.json`, from which its settings, days, arrays and keys all follow.

    A `Window` is a slice of days, of rows and of columns in the stored arrays. A tile is the area that one shard
    covers.
    """

    location: Location
    root: bytes

    @classmethod
    def find(cls, location: Location) -> "CubeStore | None":
        """The cube there, or None where one could be made. Anything else is refused."""
        info = location.info()
        if info and info["type"] == "file" and location.is_local:
            raise InputError(f"{location} is a file, and a cube is a folder.")
        root = (location / ROOT).read()
        if root is None:
            _check_vacant(location)
            return None
        store = cls(location, root)
        store._check()
        return store

    @classmethod
    def open(cls, location: Location) -> "CubeStore":
        if store := cls.find(location):
            return store
        raise InputError(f"There is no cube at {location}. Make one with `dpipe ingest`.")

    @classmethod
    def draft(cls, location: Location, settings: InputSettings, days: DateRange) -> "CubeStore":
        """A layout that can be written to, but that no reader sees until it is published."""
        return cls(location, schema.root_document(settings, days))

    def changed(self, days: DateRange | None = None, separator: str = "", **attributes: Any) -> "CubeStore":
        """A draft of this cube with another time axis, form of key or attributes. All else stays as it is stored."""
        root, days = json.loads(self.root), days or self.days
        root["attributes"] |= attributes | {"dpipe_first_date": iso(days.first)}
        for name in self._along_time:
            array = root["consolidated_metadata"]["metadata"][name]
            array["shape"][0] = days.last - days.first + 1
            array["chunk_key_encoding"]["configuration"]["separator"] = separator or self.separator
        return self if root == json.loads(self.root) else CubeStore(self.location, json.dumps(root, indent=2).encode())

    def __getstate__(self) -> dict[str, Any]:
        return {"location": self.location, "root": self._packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, root=zlib.decompress(state["root"]))

    @cached_property
    def _packed(self) -> bytes:
        """Many tasks carry the root, which shrinks to a tenth."""
        return zlib.compress(self.root)

    @cached_property
    def attributes(self) -> dict[str, Any]:
        return dict(json.loads(self.root)["attributes"])

    @cached_property
    def metadata(self) -> dict[str, Any]:
        return dict(json.loads(self.root)["consolidated_metadata"]["metadata"])

    @cached_property
    def settings(self) -> InputSettings:
        return InputSettings.from_json(self.attributes["dpipe_settings"])

    @property
    def caveats(self) -> list[str]:
        return still_true(self.attributes["caveats"].splitlines())

    @property
    def version(self) -> int:
        return int(self.attributes["dpipe_format"])

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """Those that this cube has, whatever a new one would get."""
        layout = [self.metadata["weight"][key] for key in ("dimension_names", "chunk_grid", "codecs", "data_type")]
        names = [
            name
            for name, array in self.metadata.items()
            if [array.get(key) for key in ("dimension_names", "chunk_grid", "codecs", "data_type")] == layout
        ]
        return (*(name for name in schema.VARIABLES if name in names), *sorted(set(names) - schema.VARIABLES.keys()))

    @property
    def foreign(self) -> list[str]:
        """Arrays along time that another program has added, in a layout of its own."""
        timed = [name for name, array in self.metadata.items() if "time" in (array.get("dimension_names") or ())]
        return sorted(set(timed).difference(self._along_time))

    @cached_property
    def days(self) -> DateRange:
        first = parse_day(self.attributes["dpipe_first_date"])
        return DateRange(first, first + self.metadata["time"]["shape"][0] - 1)

    @property
    def separator(self) -> str:
        return str(self.metadata["weight"]["chunk_key_encoding"]["configuration"]["separator"])

    @property
    def shard(self) -> tuple[int, ...]:
        return tuple(self.metadata["weight"]["chunk_grid"]["configuration"]["chunk_shape"])

    @property
    def chunk(self) -> tuple[int, ...]:
        return tuple(self.metadata["weight"]["codecs"][0]["configuration"]["chunk_shape"])

    @cached_property
    def tiling(self) -> tuple[int, int]:
        """Rows and columns of shards."""
        rows, cols = (math.ceil(n / step) for n, step in zip(self.metadata["weight"]["shape"][1:], self.shard[1:]))
        return rows, cols

    def tile_of(self, row: Any, col: Any) -> Any:
        """The number of the shard, within a time chunk, that holds each cell."""
        return row // self.shard[1] * self.tiling[1] + col // self.shard[2]

    def time_chunk_of(self, day: int) -> int:
        """The number of the run of days that shares stored objects with this one."""
        return (day - self.days.first) // self.shard[0]

    def time_chunk_days(self, time_chunk: int) -> range:
        first = self.days.first + time_chunk * self.shard[0]
        return range(first, first + self.shard[0])

    def days_of(self, window: Window) -> range:
        return range(self.days.first + window[0].start, self.days.first + window[0].stop)

    def shards(self, time_chunk: int) -> Iterator[Window]:
        """The window of each shard in a time chunk, but for those between the cube's basins, which stay empty."""
        for tile in self._tiles_held:
            time, rows, cols = (slice(n * step, (n + 1) * step) for n, step in zip((time_chunk, *tile), self.shard))
            yield time, rows, cols

    def split(self, window: Window) -> Iterator[Window]:
        """The window's part in each shard."""
        cuts = [
            itertools.pairwise([part.start, *range((part.start // step + 1) * step, part.stop, step), part.stop])
            for part, step in zip(window, self.shard)
        ]
        for time, rows, cols in itertools.product(*cuts):
            yield slice(*time), slice(*rows), slice(*cols)

    def key(self, name: str, shard: Window) -> Location:
        """The stored object that holds a variable's shard."""
        numbers = (str(part.start // step) for part, step in zip(shard, self.shard))
        return self.location / name / self.separator.join(("c", *numbers))

    def read(self, name: str, window: Window) -> np.ndarray:
        """NaN where nothing is stored. `ExpectedCounts.check_block` tells that from cloud."""
        from dpipe.internals import zarr_array

        metadata = self.metadata[name]
        padded = [math.ceil(size / step) * step for size, step in zip(metadata["shape"], self.shard)]
        array = zarr_array(self.location.store(read_only=True), name, metadata | {"shape": padded})
        try:
            return np.asarray(array[window])
        except FileNotFoundError:
            raise InputError(f"There is no cube at {self.location}. Check that every worker can see it.") from None
        # The codec allocates whatever size a chunk's header states, so a damaged one can raise MemoryError.
        except (ValueError, RuntimeError, IndexError, OverflowError, MemoryError) as error:
            if isinstance(error, InputError):
                raise
            raise DamagedCube.at(self.key(name, window), error) from None

    def publish(self) -> None:
        """Write the coordinates and the metadata, with the root last. That is when readers see the new layout."""
        objects = {
            f"{name}/{key}": data
            for name, values in schema.coordinates(self.settings.grid, self.days).items()
            for key, data in _encoded(self.metadata[name], values).items()
        }
        objects |= {f"{name}/{ROOT}": json.dumps(array, indent=2).encode() for name, array in self.metadata.items()}
        for key, data in (objects | {ROOT: self.root}).items():
            if (self.location / key).read() != data:
                (self.location / key).write(data)

    def remove(self) -> None:
        """Delete the cube, and nothing else in its folder. Cut short, it leaves one that is new, or lacks data."""
        for name in (*self.variables, ROOT, *sorted(self.metadata, key=lambda name: name == "ledger")):
            (self.location / name).remove()

    def discard_other_layout(self) -> None:
        """Delete chunks under the key separator that is not in use."""
        for name in self._along_time:
            for child in (self.location / name).children():
                if child.startswith("c.") if self.separator == "/" else child == "c":
                    (self.location / name / child).remove()

    @cached_property
    def _tiles_held(self) -> list[tuple[int, int]]:
        """The row and the column of each tile that holds part of any of the cube's boxes."""
        grid, (_, tall, wide) = self.settings.grid, self.shard
        tiles: set[tuple[int, int]] = set()
        for rows, cols in map(grid.locate, self.settings.boxes):
            tiles.update(itertools.product({row // tall for row in rows}, {col % grid.nx // wide for col in cols}))
        return sorted(tiles)

    @property
    def _along_time(self) -> tuple[str, ...]:
        return (*self.variables, "time", "time_bounds")

    def _check(self) -> None:
        """Refuse a root that is another program's, of a later format, a copy without its ledger, or damaged."""
        location = self.location
        damaged = f"{self.location / ROOT} is damaged. Restore it from a copy."
        try:
            version = self.version
        except UNREADABLE:
            is_ours = (location / "ledger/days").children()
            raise InputError(
                damaged if is_ours else f"{location} is not a cube made by dpipe. Choose another path."
            ) from None
        if version > schema.FORMAT_VERSION:
            raise InputError(
                f"{location} has format {version}, but this version of dpipe reads formats only up to "
                f"{schema.FORMAT_VERSION}. Upgrade dpipe."
            )
        if b'"ledger"' not in self.root and not (location / "ledger").children():
            raise _copied(location)
        try:
            shape = [self.days.last - self.days.first + 1, *self.settings.grid.shape]
            is_sound = all(self.metadata[name]["shape"] == shape for name in self.variables) and bool(
                self.settings.product_row
            )
            is_sound = is_sound and {self.settings.quantity, "u", "v"} <= set(self.variables) and min(self.chunk) > 0
        except (*UNREADABLE, AttributeError, StopIteration):
            is_sound = False
        if not is_sound:
            raise InputError(damaged)


def _check_vacant(location: Location) -> None:
    """Refuse a folder without a root, unless it is empty or holds only what a first ingest had begun."""
    others = [name for name in location.children() if not name.startswith(".")]
    ledger = set((location / "ledger").children()) if "ledger" in others else set()
    if ledger and any(name.startswith("c") for name in (location / "weight").children()):
        raise InputError(f"{location} holds a cube's days, but has lost its {ROOT}. Restore that from a copy.")
    if b"dpipe_format" in ((location / ".zattrs").read() or b""):
        raise _copied(location)
    begun = "sources.json" in ledger or (
        others == ["ledger"] and all(name in ("lock", "scratch") or name[0] == "." for name in ledger)
    )
    if others and not begun:
        raise InputError(
            f"{location} is not a cube, and holds other files ({listing(others, 3)}). Choose another path."
        )


def _copied(location: Location) -> InputError:
    return InputError(
        f"{location} is a copy of a cube, without its ledger. You can run estimates on it, but you cannot update or "
        "verify it."
    )


def _encoded(metadata: Mapping[str, Any], values: np.ndarray) -> dict[str, bytes]:
    """The objects that Zarr would store for an array that holds just these values."""
    import zarr
    from zarr.buffer import default_buffer_prototype
    from zarr.storage import MemoryStore

    document = json.dumps({**metadata, "shape": values.shape}).encode()
    objects = {ROOT: default_buffer_prototype().buffer.from_bytes(document)}
    zarr.open_array(MemoryStore(objects), config={"write_empty_chunks": True})[:] = values
    return {key: buffer.to_bytes() for key, buffer in objects.items() if key != ROOT}
