"""The cube's chunks and codec against others, for its three uses. All go through zarr-python, on the same values."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import zarr
from zarr.buffer.cpu import NDBuffer
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

import dpipe
from benchmarks import inputs
from benchmarks.measure import Row, in_turn
from dpipe.cube.schema import CHUNK, SHARD

ZSTD = ZstdCodec(level=1)
BASIN = np.s_[:, 50:90, 10:55]  # across a chunk's edge
LAYOUTS = {
    "the cube's own": (CHUNK, SHARD, ZSTD),
    "chunks of 1 × 180 × 360, unsharded": ((1, 180, 360), None, ZSTD),
    "chunks and shards of 16 days": ((16, 60, 60), (16, 180, 360), ZSTD),
    "chunks and shards of 64 days": ((64, 60, 60), (64, 180, 360), ZSTD),
    "chunks of 32 × 30 × 30": ((32, 30, 30), SHARD, ZSTD),
    "chunks of 32 × 180 × 180": ((32, 180, 180), SHARD, ZSTD),
    "zstd at level 5": (CHUNK, SHARD, ZstdCodec(level=5)),
    "Blosc, LZ4, shuffled": (CHUNK, SHARD, BloscCodec(cname="lz4", shuffle="shuffle")),
    "Blosc, zstd, shuffled": (CHUNK, SHARD, BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")),
}


def layouts() -> Iterator[Row]:
    """Of `xch4` in 320 days of one shard's cells, over North America."""
    values = dpipe.open_cube(inputs.year_cube()).xch4[:320, 540:720, 360:720].values
    with tempfile.TemporaryDirectory() as scratch:
        actions = {}
        for name, layout in LAYOUTS.items():
            actions |= {(name, use): action for use, action in _uses(Path(scratch, name), values, *layout).items()}
        costs, results = in_turn(actions, rounds=9)  # all layouts take turns, so that no drift falls on one of them
        for name in LAYOUTS:
            np.testing.assert_array_equal(results[name, "all"], values)
            sizes = [each.stat().st_size for each in Path(scratch, name).glob("c/*/*/*")]
            costs |= {(name, "bytes"): sum(sizes), (name, "objects"): len(sizes)}
    own = next(iter(LAYOUTS))
    for name in LAYOUTS:
        ratios = (f"{use} {cost / costs[own, use]:.2f}" for (layout, use), cost in costs.items() if layout == name)
        yield Row(f"Layout: {name}", ", ".join(ratios))


def _uses(path: Path, values: np.ndarray, chunks: tuple, shards: tuple | None, codec: object) -> dict[str, Callable]:
    array = zarr.create_array(
        path, data=values, chunks=chunks, shards=shards, compressors=(codec, Crc32cCodec()), fill_value=np.nan
    )
    # Into memory that is already mapped. Faulting in a new array can cost more than the read, and varies threefold.
    whole = NDBuffer.from_numpy_array(np.full_like(values, 0))
    return {
        "append": lambda: array.set_basic_selection(-1, values[-1]),
        "basin": lambda: array[BASIN],
        "all": lambda: array.get_basic_selection(..., out=whole),
    }
