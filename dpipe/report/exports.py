"""Maps in the formats that GIS tools read. Each format is a row: the files that it makes, and how it makes one."""

import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
import pyproj
import xarray as xr

from dpipe.analysis.periods import labels_of
from dpipe.errors import choose
from dpipe.grid import Grid


@dataclass(frozen=True)
class Format:
    files: Callable[[str, xr.Dataset], dict[str, str | None]]  # each file's name, and its one variable if it has one
    write: Callable[[Path, xr.Dataset], None]

    def encode(self, maps: xr.Dataset, variable: str | None) -> bytes:
        with tempfile.TemporaryDirectory() as scratch:
            self.write(path := Path(scratch) / "map", maps if variable is None else maps[[variable]])
            return path.read_bytes()


def write_netcdf(path: Path, maps: xr.Dataset) -> None:
    maps = maps.chunk(time=1).assign_coords(maps.coords)
    for name in maps.variables:
        kept = {key: value for key, value in maps[name].encoding.items() if key in ("units", "calendar", "bounds")}
        if name in maps.data_vars:
            maps[name].attrs["grid_mapping"], maps[name].encoding = "crs", {"zlib": True, "complevel": 3}
        elif maps[name].dtype.kind == "M":
            maps[name].encoding = kept | {"dtype": "int32"}
        else:
            maps[name].encoding = kept | {"_FillValue": None}
    maps["crs"] = ((), np.int32(0), pyproj.CRS("EPSG:4326").to_cf())
    with dask.config.set(scheduler="sync"):  # the file is on this machine, which the workers may not be
        maps.to_netcdf(path, engine="h5netcdf")


def write_geotiff(path: Path, maps: xr.Dataset) -> None:
    """Cloud-optimised and north up, with one band for each period."""
    import rasterio
    import rasterio.shutil

    (field,), grid = maps.data_vars.values(), Grid.from_centres(maps.lat.values, maps.lon.values)
    transform = rasterio.Affine(grid.dlon, 0, grid.west, 0, -grid.dlat, grid.box.north)
    shape = {"width": grid.nx, "height": grid.ny, "count": len(field)}
    plain = path.with_suffix(".plain")
    with rasterio.open(
        plain,
        "w",
        "GTiff",
        **shape,
        crs="EPSG:4326",
        transform=transform,
        dtype="float32",
        nodata=np.nan,
        interleave="band",
    ) as file:
        for band, label in enumerate(labels_of(maps.time.values, maps.attrs["period"]), 1):
            file.write(field[band - 1].values[::-1].astype(np.float32), band)
            file.set_band_description(band, str(label))
            file.set_band_unit(band, field.units)
    rasterio.shutil.copy(plain, path, driver="COG", compress="deflate", resampling="average")


FORMATS = {
    "netcdf": Format(lambda stem, maps: {f"{stem}.nc": None}, write_netcdf),
    "geotiff": Format(lambda stem, maps: {f"{stem}_{name}.tif": str(name) for name in maps.data_vars}, write_geotiff),
}


def parse_formats(names: Iterable[str]) -> list[Format]:
    """Zarr may be named, and is written anyway."""
    chosen = [choose("format", name, ("zarr", *FORMATS)) for name in names]
    return [each for name, each in FORMATS.items() if name in chosen]
