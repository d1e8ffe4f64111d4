"""The counts and checksums by which the ledger knows a day's data.

Zarr reads an absent object as NaN, which looks like cloud. So ingest counts each day's cells, and every read compares
what it finds with those counts. A tile here is the area that one shard covers.
"""

import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from dpipe import engine
from dpipe.cube.entries import DayEntry
from dpipe.cube.store import CubeStore, DamagedCube, Window
from dpipe.dates import date_runs
from dpipe.errors import listing


@dataclass(frozen=True)
class ExpectedCounts:
    """For each time chunk, the fewest cells that each (variable, day, tile) holds, compressed to travel with tasks.

    Where the ledger gives only a day's total over several tiles, each of them has minus that total.
    """

    store: CubeStore
    time_chunks: Mapping[int, bytes]

    @classmethod
    def of(cls, store: CubeStore, days: Mapping[int, DayEntry]) -> "ExpectedCounts":
        """From the ledger's entries for the days that should be whole."""
        tiles = math.prod(store.tiling)
        time_chunks: dict[int, np.ndarray] = defaultdict(
            lambda: np.zeros((len(store.variables), store.shard[0], tiles), np.int32)
        )
        for day, entry in days.items():
            time_chunk, layer = divmod(day - store.days.first, store.shard[0])
            for least, name in zip(time_chunks[time_chunk][:, layer], store.variables):
                count = entry.cells.get(name, 0)
                mask = entry.tiles_of(name)
                if tiles == 1 or not count:
                    least[:] = count
                else:
                    least[:] = -count if mask is None else _bits(mask % 2**tiles, tiles)
        return cls(store, {time_chunk: zlib.compress(least.tobytes()) for time_chunk, least in time_chunks.items()})

    def only(self, time_chunks: Collection[int]) -> "ExpectedCounts":
        """With just the time chunks that one task reads."""
        kept = {number: self.time_chunks[number] for number in time_chunks if number in self.time_chunks}
        return replace(self, time_chunks=kept)

    def least(self, name: str, window: Window) -> np.ndarray:
        """The fewest cells that each day of a window should hold. The window lies within one shard."""
        store, (time, rows, cols) = self.store, window
        time_chunk, first = divmod(time.start, store.shard[0])
        if time_chunk not in self.time_chunks:
            return np.zeros(time.stop - time.start, np.int32)
        table = _unpacked(self.time_chunks[time_chunk], len(store.variables), store.shard[0])[
            store.variables.index(name)
        ]
        return table[first : first + time.stop - time.start, store.tile_of(rows.start, cols.start)]

    def check_block(self, name: str, window: Window, block: np.ndarray) -> None:
        """Raise if a dense block that was read from a window, of any number of shards, lacks data."""
        for part in self.store.split(window):
            own = tuple(slice(span.start - whole.start, span.stop - whole.start) for span, whole in zip(part, window))
            self.check(name, part, np.isfinite(block[own]).sum(axis=(1, 2)))

    def check(self, name: str, window: Window, found: np.ndarray) -> None:
        """Raise if the cells `found` on each day of a window within one shard show that data is missing."""
        store, least = self.store, self.least(name, window)
        key = store.key(name, window)
        ends = store.metadata[name]["shape"][1:]
        is_whole_tile = all(
            part.start % step == 0 and part.stop >= min(part.start + step, end)
            for part, step, end in zip(window[1:], store.shard[1:], ends)
        )
        short = (found < least) & is_whole_tile
        is_absent = least.any() and not found.any() and key.info() is None
        if is_absent:
            short = (least > 0) | self._is_short_in_all_tiles(name, window, -least)
        if short.any():
            days = listing(date_runs(np.array(store.days_of(window))[short].tolist()), 3)
            raise DamagedCube(
                f"{key} {'is missing' if is_absent else 'lacks data'}, although the cube's ledger records values of "
                f"{name} on {days}. Check that every worker can see the cube. If it can, run `dpipe status --verify` "
                "and then `dpipe refresh` to repair it."
            )

    def _is_short_in_all_tiles(self, name: str, window: Window, totals: np.ndarray) -> np.ndarray:
        if (totals <= 0).all():
            return totals > 0
        if name != "weight" and self.store.key("weight", window).info() is None:  # one count then serves all variables
            name, totals = "weight", -self.least("weight", window)
        time_chunk, first = divmod(window[0].start, self.store.shard[0])
        return (
            _counted(self.store, name, time_chunk, self.time_chunks[time_chunk])[first : first + len(totals)] < totals
        )


@lru_cache(maxsize=256)
def _counted(store: CubeStore, name: str, time_chunk: int, _expected: bytes) -> np.ndarray:
    return np.sum([np.isfinite(store.read(name, shard)).sum(axis=(1, 2)) for shard in store.shards(time_chunk)], axis=0)


@lru_cache(maxsize=8)
def _unpacked(packed: bytes, variables: int, days: int) -> np.ndarray:
    return np.frombuffer(zlib.decompress(packed), np.int32).reshape(variables, days, -1)


@lru_cache(maxsize=16)
def _bits(mask: int, count: int) -> np.ndarray:
    return np.unpackbits(
        np.frombuffer(mask.to_bytes(count // 8 + 1, "little"), np.uint8), count=count, bitorder="little"
    )


@dataclass
class CellCounts:
    """One day's count of filled cells in each variable, with a checksum of its values and its pixels' area."""

    cells: Counter[str] = field(default_factory=Counter)
    tiles: dict[str, int] = field(default_factory=dict)  # a bit for each shard in which a variable has cells
    checksum: int = 0
    area: float = 0

    def add(self, name: str, values: np.ndarray, tiles: np.ndarray | int) -> None:
        """Count a variable's float32 values, which lie in these tiles."""
        known = np.isfinite(values)
        filled = np.flatnonzero(np.bincount(np.broadcast_to(tiles, values.shape)[known]))
        # A migration adds `overpass_speed` to stored days, and must not change their checksums.
        total = 0 if name == "overpass_speed" else int(values[known].view(np.uint32).sum(dtype=np.uint64))
        area = float(values[known].sum(dtype=np.float64)) if name == "weight" else 0
        self.join(
            CellCounts(Counter({name: int(known.sum())}), {name: sum(1 << n for n in filled.tolist())}, total, area)
        )

    def join(self, other: "CellCounts") -> None:
        self.cells.update(other.cells)
        self.tiles |= {name: self.tiles.get(name, 0) | mask for name, mask in other.tiles.items()}
        self.checksum = (self.checksum + other.checksum) % 2**52  # which any JSON reader holds exactly
        self.area += other.area

    def onto(self, entry: DayEntry) -> DayEntry:
        """The ledger's entry, with these counts in it."""
        usual = self.tiles.get("weight")
        tiles = {name: f"{mask:x}" for name, mask in self.tiles.items() if name == "weight" or mask != usual}
        return replace(entry, cells=dict(self.cells), tiles=tiles, checksum=self.checksum, area=round(self.area, 3))


@dataclass(frozen=True)
class CubeContents:
    """The counts that some time chunks are found to hold, once their shards have been read."""

    days: dict[int, CellCounts]
    damaged: list[tuple[str, Window]]  # the variables' shards that cannot be read


def read_contents(label: str, store: CubeStore, days: Iterable[int]) -> CubeContents:
    """Read every shard that could hold these days. `label` is for the progress display."""
    time_chunks = sorted({store.time_chunk_of(day) for day in days if day in store.days})
    shards = (shard for time_chunk in time_chunks for shard in store.shards(time_chunk))
    tasks = [engine.task(_contents_of, store=store, shard=shard) for shard in shards]
    contents = CubeContents(defaultdict(CellCounts), [])
    for part in engine.compute(label, tasks):
        contents.damaged.extend(part.damaged)
        for day, counts in part.days.items():
            contents.days[day].join(counts)
    return contents


def _contents_of(*, store: CubeStore, shard: Window) -> CubeContents:
    """Count one shard of every variable."""
    CubeStore.open(store.location)  # a worker that cannot see the cube must not report it empty
    contents = CubeContents({day: CellCounts() for day in store.days_of(shard)}, [])
    tile = store.tile_of(shard[1].start, shard[2].start)
    for name in store.variables:
        try:
            for counts, layer in zip(contents.days.values(), store.read(name, shard)):
                counts.add(name, layer, tile)
        except DamagedCube:
            contents.damaged.append((name, shard))
    return contents
