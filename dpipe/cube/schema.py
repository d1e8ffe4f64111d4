"""The cube's format: names, attributes, chunks and codecs. See also `docs/reference/cube.md`.

A basin reads only its own chunks, and a width of 60 cells keeps that within ten times the basin's own bytes. A shard is
one stored object and one task's work, which keeps a global year to about 2,000 objects. A daily refresh rewrites at
most 32 days.
"""

import math
from typing import Any

import numpy as np

from dpipe.caveats import SIMULATED
from dpipe.dates import DateRange, iso
from dpipe.errors import quietly
from dpipe.grid import AXIS_ATTRIBUTES, Grid
from dpipe.inputs.settings import InputSettings
from dpipe.sources.winds.gridded.models import MODELS

FORMAT_VERSION = 3
# `python -m benchmarks layouts` compares other layouts, of which none is best for every use. Daily chunks make a basin
# about seven times as slow to read. Chunks of 64 days double a task's memory and the days that a refresh rewrites.
# Wider chunks make a basin read over ten times its own bytes, and LZ4 takes over a third more space than zstd.
CHUNK = (32, 60, 60)  # days, rows, columns: the unit of reading
SHARD = (32, 180, 360)  # the unit of writing, and one stored object
TIME_AXIS_CHUNK = 8192  # days in a chunk of the coordinate `time` itself
ZSTD_LEVEL = 1

VARIABLES: dict[str, dict[str, Any]] = {
    "xch4": {
        "long_name": "methane dry-air mole fraction",
        "units": "ppb",
        "standard_name": "dry_atmosphere_mole_fraction_of_methane",
    },
    "column": {"long_name": "column of the gas", "units": "mol m-2"},
    "weight": {"long_name": "pixel area in the cell over cell area", "units": "1"},
    "dry_pressure": {"long_name": "dry surface pressure", "units": "Pa"},
    "altitude": {"long_name": "surface altitude", "units": "m", "standard_name": "surface_altitude"},
    "albedo": {"long_name": "surface albedo in the retrieval's band", "units": "1"},
    "averaging_kernel": {"long_name": "averaging kernel of the column for gas near the ground", "units": "1"},
    "earlier_speed": {"long_name": "mean wind speed about 6, 12 and 18 hours before the overpass", "units": "m s-1"},
    "overpass_speed": {"long_name": "wind speed at the overpass, to which earlier_speed refers", "units": "m s-1"},
    "overpass_time": {"long_name": "mean time of the overpasses after 00:00 UTC of the date", "units": "s"},
    "first_overpass_time": {"long_name": "time of the first of several overpasses after 00:00 UTC", "units": "s"},
    "last_overpass_time": {"long_name": "time of the last of several overpasses after 00:00 UTC", "units": "s"},
    "u": {"long_name": "eastward wind that carried the column", "units": "m s-1", "standard_name": "eastward_wind"},
    "v": {"long_name": "northward wind that carried the column", "units": "m s-1", "standard_name": "northward_wind"},
}


def root_document(settings: InputSettings, days: DateRange) -> bytes:
    """A new cube's `zarr.json`, which describes all its arrays. From then on the cube is read by that alone."""
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec
    from zarr.storage import MemoryStore

    objects: dict[str, Any] = {}
    store, grid = MemoryStore(objects), settings.grid
    root = zarr.create_group(store, attributes=_attributes(settings) | {"dpipe_first_date": iso(days.first)})
    root.create_group("ledger")  # so that Zarr readers pass over its files
    codecs = (ZstdCodec(level=ZSTD_LEVEL), Crc32cCodec())

    time_units = {"units": "days since 1970-01-01", "calendar": "standard", "long_name": "local solar date"}
    for name, values in coordinates(grid, days).items():
        axis = name.removesuffix("_bounds")
        root.create_array(
            name,
            shape=values.shape,
            dtype=values.dtype,
            chunks=(TIME_AXIS_CHUNK if axis == "time" else len(values), *values.shape[1:]),
            compressors=codecs,
            dimension_names=(axis, "bounds")[: values.ndim],
            attributes=AXIS_ATTRIBUTES.get(name, {}) | (time_units if name == "time" else {}),
        )

    chunk = (CHUNK[0], min(CHUNK[1], grid.ny), min(CHUNK[2], grid.nx))
    shard = (
        SHARD[0],
        *(min(most, math.ceil(n / step) * step) for most, n, step in zip(SHARD[1:], grid.shape, chunk[1:])),
    )
    for name in settings.variables:
        root.create_array(
            name,
            shape=(days.last - days.first + 1, *grid.shape),
            dtype="float32",
            fill_value=np.nan,
            chunks=chunk,
            shards=shard,
            compressors=codecs,
            dimension_names=("time", "lat", "lon"),
            attributes=VARIABLES[name],
        )
    with quietly("Consolidated metadata"):  # readers without it find the same in each array
        zarr.consolidate_metadata(store)
    return bytes(objects["zarr.json"].to_bytes())


def coordinates(grid: Grid, days: DateRange) -> dict[str, np.ndarray]:
    """The values of `time`, `lat` and `lon`, and of their bounds."""
    dates = np.arange(days.first, days.last + 2, dtype=np.int32)
    axes = {"time": (dates[:-1], dates), "lat": (grid.lat, grid.lat_edges), "lon": (grid.lon, grid.lon_edges)}
    bounds = {f"{name}_bounds": np.column_stack([edges[:-1], edges[1:]]) for name, (_, edges) in axes.items()}
    return {name: values for name, (values, _) in axes.items()} | bounds


def _attributes(settings: InputSettings) -> dict[str, Any]:
    credits = [settings.product_row.credit, MODELS[settings.wind_model].credit if settings.wind_model in MODELS else ""]
    return {
        "Conventions": "CF-1.8",
        "title": f"Daily gridded {settings.gas.upper()} observations and winds",
        "history": "Made by dpipe ingest",
        "source": f"{settings.product_row.name}: {settings.variable}",
        "acknowledgement": SIMULATED if settings.simulated else " ".join(filter(None, credits)),
        "gas": settings.gas,
        "caveats": "\n".join(settings.caveats),
        "dpipe_format": FORMAT_VERSION,
        "dpipe_settings": settings.to_json(),
    }
