"""Everything that an estimate writes."""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from dpipe.analysis.estimate import EstimatePlan, Tables
from dpipe.errors import InputError
from dpipe.report.exports import Format, csv, geojson
from dpipe.report.folder import TABLES, Draft, file_name
from dpipe.report.page import Provenance, render
from dpipe.storage import Location, StorageError


class MapStore:
    """A region's lazy maps, and the Zarr store into which the workers write them."""

    def __init__(self, location: Location, maps: xr.Dataset) -> None:
        self.location = location
        self.maps = maps.chunk({dim: sizes[0] for dim, sizes in maps.chunksizes.items()}).assign_coords(maps.coords)

    def begin(self) -> list[da.Array]:
        """Lay out the store, and return arrays that write its chunks when computed."""
        blank = {
            name: da.empty(each.shape, dtype=each.dtype, chunks=each.chunks)
            for name, each in self.maps.data_vars.items()
        }
        objects: dict[str, Any] = {}
        self.maps.copy(data=blank).to_zarr(MemoryStore(objects), compute=False, consolidated=True)
        for key, value in objects.items():
            (self.location / key).write(value.to_bytes(), durable=False)
        write = partial(_write, self.location, list(map(str, self.maps)))
        arrays = [each.data for each in self.maps.values()]
        return [da.map_blocks(write, *arrays, chunks=(1, 1, 1), meta=np.empty((0, 0, 0), bool), token="write")]


def _write(location: Location, names: list[str], *blocks: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
    """Store one chunk of each map."""
    for name, block in zip(names, blocks):
        try:
            array = zarr.open_array(location.store(), path=name, zarr_format=3, mode="r+")
        except FileNotFoundError:
            raise StorageError(
                f"A worker cannot see {location}. Every worker must reach the results' folder."
            ) from None
        array.set_block_selection(block_id, block)
    return np.ones((1, 1, 1), bool)


def map_stems(regions: Iterable[str]) -> list[str]:
    """Each region's path in the folder, without a suffix."""
    stems = {name: f"maps/{file_name(name)}" for name in regions}
    if len({stem.casefold() for stem in stems.values()}) < len(stems):
        raise InputError("Two regions have names that differ only in punctuation, and their maps would share a file.")
    return list(stems.values())


def write_results(
    plan: EstimatePlan, draft: Draft, formats: Sequence[Format], provenance: Provenance, computed: Tables | None = None
) -> Tables:
    """Unless they have been `computed`, the maps go from the workers straight into the folder."""
    stems = map_stems(each.name for each in plan.plans)
    lazy = [each.maps for each in plan.plans]
    exports = [name for stem, maps in zip(stems, lazy) for each in formats for name in each.names(stem, maps)]
    draft.folder.check([*TABLES, *(f"{stem}.zarr" for stem in stems), *exports])

    places = [draft.place(f"{stem}.zarr") for stem in stems]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        if computed:
            for place, maps in zip(places, computed.maps.values()):
                maps.to_zarr(place.store(), consolidated=True)
        writes = [] if computed else [array for pair in zip(places, lazy) for array in MapStore(*pair).begin()]
    results = computed or plan.compute(writes, with_trends=True)
    stored = [open_maps(place) for place in places]

    for name in ("budget", "errors", "hotspots", "warnings", "trends", "hotspot_sites"):
        if (table := getattr(results, name)) is not None:
            draft.write(f"{name}.csv", csv(table))
    draft.write("hotspots.geojson", geojson(results.hotspots))
    contents = (data for maps in stored for each in formats for data in each.contents(maps, results.budget))
    for name, data in zip(exports, contents, strict=True):
        draft.write(name, data)
    draft.write("report.html", render(plan, results, stored, provenance).encode())
    return results


def open_maps(location: Location) -> xr.Dataset:
    """Lazily, and without dask."""
    return xr.open_zarr(location.store(read_only=True), chunks=None, decode_coords="all")
