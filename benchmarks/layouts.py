"""The cube's chunks and codec against others, for its three uses. All go through zarr-python, on the same values."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zarr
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
        costs = {name: _costs(Path(scratch, name), values, *layout) for name, layout in LAYOUTS.items()}
    for name, own in costs.items():
        ratios = ", ".join(f"{use} {cost / costs[next(iter(costs))][use]:.2f}" for use, cost in own.items())
        yield Row(f"Layout: {name}", ratios)


def _costs(path: Path, values: np.ndarray, chunks: tuple, shards: tuple | None, codec: object) -> dict[str, float]:
    array = zarr.create_array(
        path, data=values, chunks=chunks, shards=shards, compressors=(codec, Crc32cCodec()), fill_value=np.nan
    )
    uses = {
        "append": lambda: array.set_basic_selection(-1, values[-1]),
        "basin": lambda: array[BASIN],
        "all": lambda: array[:],
    }
    seconds, results = in_turn(uses, rounds=9)
    np.testing.assert_array_equal(results["all"], values)
    sizes = [each.stat().st_size for each in path.glob("c/*/*/*")]
    return seconds | {"bytes": sum(sizes), "objects": len(sizes)}
