"""The cube's format: names, attributes, chunks and codecs. `docs/cube.md` gives the reasons."""

import math
import warnings
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from dpipe.cube.settings import Settings
from dpipe.dates import DateRange, iso
from dpipe.errors import SIMULATED
from dpipe.grid import AXIS_ATTRIBUTES

FORMAT_VERSION = 1
CHUNK = (32, 60, 60)  # days, rows, columns: the unit of reading
SHARD = (32, 180, 360)  # the unit of writing, and one stored object
TIME_CHUNK = 8192
ERA5_CREDIT = "Contains modified Copernicus Climate Change Service information (ERA5)."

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
    "u": {"long_name": "eastward wind that carried the column", "units": "m s-1", "standard_name": "eastward_wind"},
    "v": {"long_name": "northward wind that carried the column", "units": "m s-1", "standard_name": "northward_wind"},
}


def documents(settings: Settings, days: DateRange, separator: str) -> dict[str, bytes]:
    """Every object of a cube that holds no observation: its metadata and its coordinates."""
    objects: dict[str, Any] = {}
    store, grid = MemoryStore(objects), settings.grid
    root = zarr.create_group(store, attributes=_attributes(settings) | {"dpipe_first_date": iso(days.first)})
    root.create_group("ledger")  # so that Zarr readers pass over its files
    keys: Any = {"name": "default", "separator": separator}
    codecs = (ZstdCodec(level=1), Crc32cCodec())

    time_edges = np.arange(days.first, days.last + 2, dtype=np.int32)
    time_units = {"units": "days since 1970-01-01", "calendar": "standard", "long_name": "local solar date"}
    axes = {"time": (time_edges[:-1], time_edges), "lat": (grid.lat, grid.lat_edges), "lon": (grid.lon, grid.lon_edges)}
    for name, (values, edges) in axes.items():
        attributes = AXIS_ATTRIBUTES[name] | (time_units if name == "time" else {})
        length = TIME_CHUNK if name == "time" else len(values)
        bounds = np.column_stack([edges[:-1], edges[1:]])
        common: dict[str, Any] = {"compressors": codecs, "config": {"write_empty_chunks": True}}
        common |= {"chunk_key_encoding": keys} if name == "time" else {}
        root.create_array(name, data=values, chunks=(length,), dimension_names=(name,), attributes=attributes, **common)
        root.create_array(f"{name}_bounds", data=bounds, chunks=(length, 2), dimension_names=(name, "bounds"), **common)

    chunk = (CHUNK[0], min(CHUNK[1], grid.ny), min(CHUNK[2], grid.nx))
    shard = (
        SHARD[0],
        *(min(most, math.ceil(n / step) * step) for most, n, step in zip(SHARD[1:], grid.shape, chunk[1:])),
    )
    for name in settings.variables:
        root.create_array(
            name,
            shape=(len(time_edges) - 1, *grid.shape),
            dtype="float32",
            fill_value=np.nan,
            chunks=chunk,
            shards=shard,
            compressors=codecs,
            chunk_key_encoding=keys,
            dimension_names=("time", "lat", "lon"),
            attributes=VARIABLES[name],
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # readers without it find the same in each array
        zarr.consolidate_metadata(store)
    return {key: value.to_bytes() for key, value in objects.items()}


def _attributes(settings: Settings) -> dict[str, Any]:
    credits = [settings.row.credit, ERA5_CREDIT if settings.recipe else ""]
    return {
        "Conventions": "CF-1.8",
        "title": f"Daily gridded {settings.gas.upper()} observations and winds",
        "history": "Made by dpipe ingest",
        "source": f"{settings.row.name}: {settings.variable}",
        "acknowledgement": SIMULATED if settings.simulated else " ".join(filter(None, credits)),
        "gas": settings.gas,
        "caveats": "\n".join(settings.caveats),
        "dpipe_format": FORMAT_VERSION,
        "dpipe_settings": settings.to_json(),
    }
