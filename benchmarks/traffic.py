"""Bytes read, and the cost of starting."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
import s3fs
import xarray as xr
from fsspec.implementations.local import LocalFileSystem
from moto.server import ThreadedMotoServer

import dpipe
from benchmarks import inputs
from benchmarks.measure import Row, timed
from dpipe.regions.region import parse_region
from dpipe.sources.files.search import find_files
from dpipe.sources.orbits.granules import from_name
from dpipe.storage import Location


def cube_bytes() -> Iterator[Row]:
    """Beside the same cells compressed by themselves, which is a harder mark than four bytes for each."""
    cube, ratios, read, sizes = dpipe.open_cube(inputs.year_cube()), {}, LocalFileSystem.cat_file, []

    def counted(*arguments, **named):
        sizes.append(len(data := read(*arguments, **named)))
        return data

    for name in inputs.TWELVE:
        sizes.clear()
        with patch.object(LocalFileSystem, "cat_file", counted):
            maps = dpipe.emissions(cube, name).compute()
        needed = (
            cube[["xch4", "dry_pressure", "u", "v"]].sel(lat=maps.lat, lon=maps.lon).reset_coords(drop=True).compute()
        )
        with tempfile.TemporaryDirectory() as scratch:
            needed.chunk(time=32).to_zarr(scratch, consolidated=False)
            alone = sum(
                path.stat().st_size for each in needed for path in Path(scratch, each).rglob("*") if path.is_file()
            )
        assert sum(sizes) > alone / 2, "the reads were not counted"
        ratios[name] = sum(sizes) / alone
    worst = max(ratios, key=ratios.get)
    yield Row(
        "Bytes read from a global cube ÷ those of the cells needed",
        f"worst of 12 basins, {worst}; median {np.median(list(ratios.values())):.1f}",
        ratios[worst],
        10,
        True,
    )


def s3_bytes() -> Iterator[Row]:
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {
        "endpoint_url": "http://127.0.0.1:{1}".format(*server.get_host_and_port()),
        "key": "dummy",
        "secret": "dummy",
    }
    fs, sizes, fetch = s3fs.S3FileSystem(**options), [], s3fs.S3FileSystem._cat_file
    files = [
        each
        for each in find_files(Location.of(inputs.operational()))
        if from_name(each).start < (inputs.FIRST + 2) * 86400
    ]
    fs.mkdir("orbits")
    for file in files:
        fs.put_file(file.location.url, f"orbits/{file.name}")

    async def counted(*arguments, **named):
        sizes.append(len(data := await fetch(*arguments, **named)))
        return data

    with tempfile.TemporaryDirectory() as scratch:
        with patch.object(s3fs.S3FileSystem, "_cat_file", counted):
            report = dpipe.ingest(f"{scratch}/a", "s3://orbits", "product", "permian", storage_options=options)
        dpipe.ingest(f"{scratch}/b", [file.location.url for file in files], "product", parse_region("permian"))
        xr.testing.assert_equal(dpipe.open_cube(f"{scratch}/a"), dpipe.open_cube(f"{scratch}/b"))
    server.stop()
    whole = sum(file.size for file in files)
    measured = f"{sum(sizes) / 1e6:.0f} MB in {len(sizes)} requests to {report.files} files; all {len(files)} hold "
    measured += f"{whole / 1e6:.0f} MB"
    yield Row("Bytes fetched from S3 for a basin ÷ those days' whole files", measured, sum(sizes) / whole, 0.1, True)


def start_up() -> Iterator[Row]:
    def run(*words: str, **environment: str) -> str:
        return subprocess.run(
            [sys.executable, "-m", *words], capture_output=True, text=True, check=True, env=os.environ | environment
        ).stdout

    ours, theirs = (timed(lambda tool=tool: run(tool, "--help"), time.perf_counter, 5)[0] for tool in ("dpipe", "pip"))
    yield Row("`dpipe --help` ÷ `pip --help`", f"{ours:.2f} s against {theirs:.2f} s", ours / theirs)
    with tempfile.TemporaryDirectory() as scratch:
        words = ("dpipe", "demo", "--days=12", f"--out={scratch}/out")
        first, second = (
            run(*words, NUMBA_CACHE_DIR=f"{scratch}/cache", NUMBA_DEBUG_CACHE="1").count("data saved") for _ in range(2)
        )
    yield Row("Kernels compiled by a second run", f"{second}, after {first} by the first", second, 0, True)
