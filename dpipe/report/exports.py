"""Results as files: tables as CSV and GeoJSON, maps as Zarr and for GIS tools, and figures for papers."""

import asyncio
import itertools
import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import MemoryStore, WrapperStore

from dpipe.errors import InputError, choose_each, quietly
from dpipe.grid import Grid
from dpipe.report.figures import budget_chart, encoded, overview
from dpipe.report.views import colour_limits, methods_in, periods_in
from dpipe.storage import Location, StorageError


def csv(table: pd.DataFrame) -> bytes:
    """What cannot be estimated is empty. Text that a spreadsheet would take for a formula gets a leading quote."""
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    guarded = table.assign(**{name: table[name].map(_as_text) for name in texts})
    return str(guarded.to_csv(index=False, float_format="%.10g", lineterminator="\n")).encode()


def records(table: pd.DataFrame) -> list[dict[str, object]]:
    """Rows for JSON, with null for NaN."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))


def geojson(hotspots: pd.DataFrame) -> bytes:
    """The hotspots as points, each with its row as properties."""
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": [row["lon"], row["lat"]]}, "properties": row}
        for row in records(hotspots)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}).encode()


def _as_text(value: object) -> object:
    if not isinstance(value, str):
        return value
    return ("'" if value.lstrip().startswith(("=", "+", "-", "@")) else "") + value.replace("\r", " ")


@dataclass(frozen=True)
class Format:
    """One choice of --format: the files that it makes, and their contents."""

    names: Callable[[str, xr.Dataset], list[str]]  # of its files, from the stem and the maps, which are still lazy
    contents: Callable[[xr.Dataset, pd.DataFrame], Iterable[bytes]]  # in that order, from the maps and the budget


def _written(write: Callable[[Path, xr.Dataset], None], maps: xr.Dataset) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        write(path := Path(scratch) / "map", maps)
        return path.read_bytes()


def _overviews(maps: xr.Dataset) -> list[tuple[str, int]]:
    """Each figure's method and period. Sorted, since lazy maps give the names, and stored ones the contents."""
    return list(itertools.product(sorted(methods_in(maps)), range(maps.sizes["time"])))


def _figure_names(suffix: str, stem: str, maps: xr.Dataset) -> list[str]:
    labels = periods_in(maps)
    names = [f"{method}_{labels[period]}" for method, period in _overviews(maps)]
    return [f"{stem}_{name}.{suffix}" for name in (*names, "budget")]


def _figures(suffix: str, maps: xr.Dataset, budget: pd.DataFrame) -> Iterator[bytes]:
    limits = colour_limits(maps)
    for method, period in _overviews(maps):
        yield encoded(overview(maps, method, period, limits), suffix)
    yield encoded(budget_chart(maps, budget), suffix)


def write_netcdf(path: Path, maps: xr.Dataset) -> None:
    """The maps as compressed CF NetCDF, with a CRS that GIS tools read."""
    maps = maps.chunk(time=1).assign_coords(maps.coords)
    for name in maps.variables:
        kept = {key: value for key, value in maps[name].encoding.items() if key in ("units", "calendar", "bounds")}
        if name in maps.data_vars:
            maps[name].attrs["grid_mapping"] = "crs"
            maps[name].encoding = {"zlib": True, "complevel": 3}
        elif maps[name].dtype.kind == "M":
            maps[name].encoding = kept | {"dtype": "int32"}
        else:
            maps[name].encoding = kept | {"_FillValue": None}
    maps["crs"] = ((), np.int32(0), pyproj.CRS("EPSG:4326").to_cf())
    # The file is on this machine, which the workers may not be.
    maps.to_netcdf(path, engine="h5netcdf", compute=False).compute(scheduler="sync")


def write_geotiff(path: Path, maps: xr.Dataset) -> None:
    """Cloud-optimised and north up, with one band for each period."""
    import rasterio
    import rasterio.shutil

    (field,) = maps.data_vars.values()
    grid = Grid.from_centres(maps.lat.values, maps.lon.values)
    transform = rasterio.Affine(grid.dlon, 0, grid.west, 0, -grid.dlat, grid.box.north)
    shape = {"width": grid.nx, "height": grid.ny, "count": len(field), "interleave": "band"}
    values = {"crs": "EPSG:4326", "transform": transform, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(plain := path.with_suffix(".plain"), "w", "GTiff", **shape, **values) as file:
        for band, label in enumerate(periods_in(maps), 1):
            file.write(field[band - 1].values[::-1].astype(np.float32), band)
            file.set_band_description(band, str(label))
            file.set_band_unit(band, field.units)
    rasterio.shutil.copy(plain, path, driver="COG", compress="deflate", resampling="average")


FORMATS = {
    "netcdf": Format(lambda stem, _: [f"{stem}.nc"], lambda maps, _: [_written(write_netcdf, maps)]),
    "geotiff": Format(
        lambda stem, maps: [f"{stem}_{name}.tif" for name in sorted(map(str, maps))],
        lambda maps, _: (_written(write_geotiff, maps[[name]]) for name in sorted(map(str, maps))),
    ),
    **{kind: Format(partial(_figure_names, kind), partial(_figures, kind)) for kind in ("png", "pdf")},
}


def parse_formats(names: str | Iterable[str]) -> list[str]:
    chosen = choose_each("format", names, FORMATS)
    return [name for name in FORMATS if name in chosen]


def write_zarr(maps: xr.Dataset, store: Any, **options: Any) -> None:
    with quietly("Consolidated metadata"):
        maps.to_zarr(store, consolidated=True, **options)


def store_maps(location: Location, maps: xr.Dataset) -> list[da.Array]:
    """Lay out a Zarr store for a region's lazy maps, and return arrays that write its chunks on the workers."""
    maps = maps.chunk({dim: sizes[0] for dim, sizes in maps.chunksizes.items()}).assign_coords(maps.coords)
    blank = {name: da.empty_like(variable.data) for name, variable in maps.items()}
    objects: dict[str, Any] = {}
    write_zarr(maps.copy(data=blank), MemoryStore(objects), compute=False)
    for key, value in objects.items():
        (location / key).write(value.to_bytes(), durable=False)
    write, arrays = partial(_write, location, list(map(str, maps))), [variable.data for variable in maps.values()]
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


def add_attributes(location: Location, attrs: dict[str, str]) -> None:
    """Give stored maps the attributes that are known only once they have been computed."""
    if attrs:
        root = json.loads((location / "zarr.json").read() or b"")
        root["attributes"] |= attrs
        (location / "zarr.json").write(json.dumps(root).encode(), durable=False)


def open_maps(location: Location, *, may_be_replaced: bool = False) -> xr.Dataset:
    """Lazily, and without dask. If they `may_be_replaced` by a later run's, reading them after that is an error."""
    store = location.store(read_only=True)
    return xr.open_zarr(_Unreplaced(store, location) if may_be_replaced else store, chunks=None, decode_coords="all")


class _Unreplaced(WrapperStore):
    """A store that is read only for as long as its root is the object that it was at first."""

    _supports_sync_io = False  # by which later versions of zarr would pass `get` by

    def __init__(self, store: Store, location: Location, version: Any = None) -> None:
        super().__init__(store)
        self.wrapped, self.location = store, location
        self.version = version or self._version()

    def with_read_only(self, read_only: bool = False) -> Any:
        return _Unreplaced(self.wrapped.with_read_only(read_only), self.location, self.version)

    def _version(self) -> Any:
        info = (self.location / "zarr.json").info() or {}
        return [info.get(key) for key in ("ino", "mtime", "ETag", "LastModified", "updated")]

    async def get(self, *arguments: Any, **named: Any) -> Any:
        found = await self.wrapped.get(*arguments, **named)
        if await asyncio.to_thread(self._version) != self.version:
            raise InputError(
                f"This estimate's maps were kept in {self.location}, and a later one has replaced them. Give each "
                "estimate a folder of its own, or omit `out` to keep its maps in memory."
            )
        return found
