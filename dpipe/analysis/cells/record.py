"""Any Dataset with a cube's variables, as lazy arrays on (time, lat, lon) with ascending axes and known units."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from dpipe.analysis.cells.observed import Stored
from dpipe.analysis.cells.tiles import SLAB
from dpipe.dates import DateRange, iso
from dpipe.errors import InputError, choose, listing
from dpipe.grid import Box, Grid
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.sources.units import factor

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
# Read only by the analyses that use them.
EXTRAS = ("altitude", "albedo", "weight", "averaging_kernel", "earlier_speed")
_AXES = {"time": ("valid_time", "date"), "lat": ("latitude",), "lon": ("longitude",)}
_UNITS = {
    "xch4": "ppb",
    "column": "mol m-2",
    "dry_pressure": "Pa",
    "u": "m s-1",
    "v": "m s-1",
    "altitude": "m",
    "albedo": None,
    "weight": None,
    "averaging_kernel": None,
    "earlier_speed": "m s-1",
}


@dataclass(frozen=True)
class Record:
    grid: Grid
    days: np.ndarray
    arrays: dict[str, da.Array]  # `value`, `u`, `v`, and any of `dry_pressure` and the EXTRAS
    gas: str
    attrs: dict
    stored: Stored | None = None  # where the arrays lie, if they are a cube's own

    @classmethod
    def of(cls, cube: xr.Dataset) -> "Record":
        if not isinstance(cube, xr.Dataset):
            raise InputError(
                f"Expected an xarray Dataset, not {type(cube).__name__}. Open a cube with dpipe.open_cube."
            )
        cube = upright(cube)
        quantity = "column" if "column" in cube and "xch4" not in cube else "xch4"
        needed = [quantity, "u", "v"] + ["dry_pressure"] * (quantity == "xch4")
        if missing := [name for name in (*needed, "time") if name not in cube]:
            raise InputError(f"The Dataset lacks {listing(missing)}. It holds {listing(cube.variables, 12)}.")
        cube, days = _by_day(cube)
        if quantity == "column" and "gas" not in cube.attrs:
            raise InputError(
                f"A Dataset of columns needs the attribute `gas`, for its molar mass: {listing(MOLAR_MASS)}."
            )

        names = needed + [name for name in EXTRAS if name in cube]
        arrays = {"value" if name == quantity else name: _lazy(cube, name) for name in names}
        gas = choose("gas", cube.attrs.get("gas", "ch4"), MOLAR_MASS)
        return cls(
            Grid.from_centres(cube.lat.values, cube.lon.values), days, arrays, gas, cube.attrs, Stored.behind(arrays)
        )

    def cropped(self, box: Box | None, dates: DateRange, extras: Collection[str]) -> "Record":
        """Each array is sliced once, which lets dask pass the slice down to the read."""
        time = slice(*np.searchsorted(self.days, (dates.first, dates.last + 1)))
        if time.start == time.stop:
            raise InputError(f"The cube has no day {dates}. It runs from {iso(self.days[0])} to {iso(self.days[-1])}.")
        rows, cols = self.grid.locate(box) if box else (range(self.grid.ny), range(self.grid.nx))
        parts = [slice(cols.start, cols.stop)] + [slice(0, cols.stop - self.grid.nx)] * (cols.stop > self.grid.nx)
        arrays = {
            name: da.concatenate([array[time, rows.start : rows.stop, part] for part in parts], axis=2)
            for name, array in self.arrays.items()
            if name in extras or name not in EXTRAS
        }
        arrays = {name: array.rechunk(arrays["value"].chunks, method="tasks") for name, array in arrays.items()}
        stored = self.stored and self.stored.moved(time.start, rows.start, cols.start)
        return replace(self, grid=self.grid.window(rows, cols), days=self.days[time], arrays=arrays, stored=stored)


def upright(data: Labelled) -> Labelled:
    """With the axes named `time`, `lat` and `lon`, and with latitude and longitude ascending without a jump."""
    data = data.rename(
        {old: new for new, olds in _AXES.items() for old in olds if old in data.dims and new not in data.coords}
    )
    if missing := [name for name in ("lat", "lon") if name not in data.dims or name not in data.coords]:
        raise InputError(f"The data has no coordinate {listing(missing)}. Its dimensions are {listing(data.dims)}.")
    lon = data.lon.values.astype(np.float64)
    if len(steps := np.diff(lon)) and ((steps <= 0).any() or np.ptp(steps) > 1):
        ordered = np.sort(lon)
        gaps = np.diff(ordered, prepend=ordered[-1] - 360)
        west = ordered[np.argmax(gaps > 0.99 * gaps.max())]
        data = data.assign_coords(lon=(lon - west) % 360 + west)
    unsorted = [name for name in ("lat", "lon") if not data.indexes[name].is_monotonic_increasing]
    return data.sortby(unsorted) if unsorted else data


def _by_day(cube: xr.Dataset) -> tuple[xr.Dataset, np.ndarray]:
    """In order of time, with the day of each step."""
    if cube.time.ndim != 1 or cube.time.dtype.kind != "M":
        raise InputError("The Dataset's time must be a dimension of dates.")
    if not cube.sizes["time"]:
        raise InputError("The cube has no whole day yet. `dpipe status` says what it is waiting for.")
    cube = cube if cube.indexes["time"].is_monotonic_increasing else cube.sortby("time")
    days = cube.time.values.astype("datetime64[D]").astype(np.int64)
    if len(twice := days[1:][np.diff(days) == 0]):
        raise InputError(f"The Dataset has two steps on {iso(twice[0])}, and needs one a day.")
    return cube, days


def _lazy(cube: xr.Dataset, name: str) -> da.Array:
    variable, dims = cube[name].variable, ("time", "lat", "lon")
    if extra := set(variable.dims) - set(dims):
        raise InputError(f"{name} has the extra dimension {listing(extra)}. Select or average along it first.")
    if variable.chunks is None:
        variable = variable.chunk({dim: n for dim, n in zip(dims, (SLAB, 180, 360)) if dim in variable.dims})
    array = (variable if variable.dims == dims else variable.set_dims({dim: cube.sizes[dim] for dim in dims})).data
    units, wanted = variable.attrs.get("units"), _UNITS[name]
    scale = factor(units, wanted, name) if units and wanted else 1
    return array if scale == 1 else array * np.float64(scale)
