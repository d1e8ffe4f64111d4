"""What the ledger says each stored object holds. Zarr reads an absent object as NaN, which would pass for cloud."""

import math
import zlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dpipe.cube.entries import Day
from dpipe.cube.store import DamagedCube, Store, Window
from dpipe.dates import spans
from dpipe.errors import listing


@dataclass(frozen=True)
class Census:
    """For each slab, the fewest cells that each (variable, day, tile) holds, compressed to travel with tasks.

    Where the ledger gives only a day's total over several tiles, each of them has minus that total.
    """

    store: Store
    slabs: Mapping[int, bytes]

    @classmethod
    def of(cls, store: Store, days: Mapping[int, Day]) -> "Census":
        tiles = math.prod(store.tiling)
        slabs: dict[int, np.ndarray] = defaultdict(
            lambda: np.zeros((len(store.variables), store.shard[0], tiles), np.int32)
        )
        for day, entry in days.items():
            slab, layer = divmod(day - store.days.first, store.shard[0])
            for least, name in zip(slabs[slab][:, layer], store.variables):
                count, mask = entry.cells.get(name, 0), entry.tiles_of(name)
                if tiles == 1 or not count:
                    least[:] = count
                else:
                    least[:] = -count if mask is None else _bits(mask % 2**tiles, tiles)
        return cls(store, {slab: zlib.compress(least.tobytes()) for slab, least in slabs.items()})

    def only(self, slabs: Collection[int]) -> "Census":
        return replace(self, slabs={slab: self.slabs[slab] for slab in slabs if slab in self.slabs})

    def least(self, name: str, window: Window) -> np.ndarray:
        """For each day of a window within one shard."""
        store, (time, rows, cols) = self.store, window
        slab, first = divmod(time.start, store.shard[0])
        if slab not in self.slabs:
            return np.zeros(time.stop - time.start, np.int32)
        table = _unpacked(self.slabs[slab], len(store.variables), store.shard[0])[store.variables.index(name)]
        return table[first : first + time.stop - time.start, store.tile_of(rows.start, cols.start)]

    def check_block(self, name: str, window: Window, block: np.ndarray) -> None:
        for part in self.store.split(window):
            own = tuple(slice(each.start - whole.start, each.stop - whole.start) for each, whole in zip(part, window))
            self.check(name, part, np.isfinite(block[own]).sum(axis=(1, 2)))

    def check(self, name: str, window: Window, found: np.ndarray) -> None:
        """Raise if the cells `found` on each day of a window within one shard show that data is missing."""
        store, least = self.store, self.least(name, window)
        key, ends = store.key(name, window), store.metadata[name]["shape"][1:]
        is_whole_tile = all(
            part.start % step == 0 and part.stop >= min(part.start + step, end)
            for part, step, end in zip(window[1:], store.shard[1:], ends)
        )
        short = (found < least) & is_whole_tile
        is_absent = least.any() and not found.any() and key.info() is None
        if is_absent:
            short = (least > 0) | self._is_short_in_all_tiles(name, window, -least)
        if short.any():
            days = listing(spans(np.array(store.days_of(window))[short].tolist()), 3)
            raise DamagedCube(
                f"{key} {'is missing' if is_absent else 'lacks data'}, and the ledger counts cells of {name} on "
                f"{days}. Check that every worker can see the cube. If it can, run `dpipe status --verify` and then "
                "`dpipe refresh` to mend it."
            )

    def _is_short_in_all_tiles(self, name: str, window: Window, totals: np.ndarray) -> np.ndarray:
        if (totals <= 0).all():
            return totals > 0
        if name != "weight" and self.store.key("weight", window).info() is None:  # one count then serves all variables
            name, totals = "weight", -self.least("weight", window)
        slab, first = divmod(window[0].start, self.store.shard[0])
        return _counted(self.store, name, slab, self.slabs[slab])[first : first + len(totals)] < totals


@lru_cache(maxsize=256)
def _counted(store: Store, name: str, slab: int, _expected: bytes) -> np.ndarray:
    return np.sum([np.isfinite(store.read(name, shard)).sum(axis=(1, 2)) for shard in store.shards(slab)], axis=0)


@lru_cache(maxsize=8)
def _unpacked(packed: bytes, variables: int, days: int) -> np.ndarray:
    return np.frombuffer(zlib.decompress(packed), np.int32).reshape(variables, days, -1)


@lru_cache(maxsize=16)
def _bits(mask: int, count: int) -> np.ndarray:
    return np.unpackbits(
        np.frombuffer(mask.to_bytes(count // 8 + 1, "little"), np.uint8), count=count, bitorder="little"
    )
