"""Bytes read from a cube, and from orbit files."""

import os
import tempfile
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
from benchmarks.measure import Row, python
from dpipe.sources.files.search import find_files
from dpipe.storage import Location

COUNTED_INGEST = """
import sys, dpipe, s3fs

sizes, fetch = [], s3fs.S3FileSystem._cat_file

async def counted(*arguments, **named):
    sizes.append(len(data := await fetch(*arguments, **named)))
    return data

s3fs.S3FileSystem._cat_file = counted
dpipe.ingest(sys.argv[1], "s3://orbits", sys.argv[2], "permian")
print(sum(sizes))
"""


def cube_bytes() -> Iterator[Row]:
    """Beside the same cells compressed by themselves, which is a harder mark than four bytes for each."""
    cube, ratios, read, sizes = dpipe.open_cube(inputs.year_cube()), {}, LocalFileSystem.cat_file, []

    def counted(*arguments, **named):
        sizes.append(len(data := read(*arguments, **named)))
        return data

    for name in inputs.TWELVE:
        sizes.clear()
        with patch.object(LocalFileSystem, "cat_file", counted):
            maps = dpipe.emissions(cube, name, "e2").compute()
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
    """The Permian's orbits from a local S3, with the winds from ERA5 files, by this code and by the last release."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://127.0.0.1:{1}".format(*server.get_host_and_port())
    keys = {"AWS_ENDPOINT_URL": endpoint, "AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}
    fs = s3fs.S3FileSystem(endpoint_url=endpoint, key="dummy", secret="dummy")
    files = find_files(Location.of(inputs.over_the_permian()))
    fs.mkdir("orbits")
    for file in files:
        fs.put_file(file.location.url, f"orbits/{file.name}")

    for winds, kind in ((inputs.winds(), "ERA5's winds"), ("product", "the orbits' own winds")):
        with tempfile.TemporaryDirectory() as scratch:
            fetched, cubes = [], [f"{scratch}/now", f"{scratch}/before"]
            for cube, code in zip(cubes, (inputs.CHECKOUT, inputs.released())):
                fetched.append(int(python(code, "-c", COUNTED_INGEST, cube, winds, **keys)))
            xr.testing.assert_allclose(*(dpipe.open_cube(cube)[["xch4", "dry_pressure", "u"]] for cube in cubes))
        now, before = fetched
        measured = f"{now / 1e6:.0f} MB against {before / 1e6:.0f} MB in {inputs.PERMIAN_DAYS} days, of "
        measured += f"{len(files)} files that hold {sum(file.size for file in files) / 1e6:.0f} MB"
        yield Row(f"Bytes fetched for a basin, with {kind}: now ÷ {inputs.RELEASE}", measured, now / before, 1, True)
    server.stop()
