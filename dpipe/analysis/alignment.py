"""A user's own array, brought lazily to a cube's days and cells by its coordinates.

An axis that the array lacks is one along which it is constant. Nothing is extrapolated by more than half a cell.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dpipe.analysis.chunks.bands import CHUNK_DAYS
from dpipe.analysis.observations import with_standard_names
from dpipe.dates import DAY, HOUR, SECONDS_PER_DEGREE
from dpipe.errors import InputError, listing
from dpipe.grid import western_end
from dpipe.instrument import NODE_HOUR

AXES = ("time", "lat", "lon")
MAX_STEP = 6 * HOUR  # across which data with several steps a day is interpolated
SAME_PLACE = 1e-3  # of a cell, which allows for coordinates in single precision
OVERPASS_SPREAD = 2  # hours, by which an overpass may differ from the usual one


class Neighbours(NamedTuple):
    """For each wanted point on an axis, the two steps of the array that it lies between."""

    lower: np.ndarray
    upper: np.ndarray
    fraction: np.ndarray  # of the way from the lower to the upper
    is_covered: np.ndarray

    @classmethod
    def of(cls, steps: np.ndarray, wanted: np.ndarray, margin: float, widest: float = np.inf) -> "Neighbours":
        """`steps` may be in any order. A point may lie a `margin` beyond the ends, or in a gap up to `widest`."""
        steps, numbers = np.unique(steps, return_index=True)
        place = np.interp(wanted, steps, np.arange(len(steps)))
        place = np.where(np.abs(place - place.round()) < SAME_PLACE, place.round(), place)
        lower, upper = np.floor(place).astype(int), np.ceil(place).astype(int)
        is_inside = (wanted >= steps[0] - margin) & (wanted <= steps[-1] + margin)
        return cls(numbers[lower], numbers[upper], place - lower, is_inside & (steps[upper] - steps[lower] <= widest))

    def taken(self, data: xr.DataArray, dim: str) -> xr.DataArray:
        """Interpolate numbers linearly, and take the nearest of booleans. Where nothing is known, give NaN or False."""
        if data.dtype == bool or not self.fraction.any():
            values = data.isel({dim: np.where(self.fraction < 0.5, self.lower, self.upper)})
        else:
            fraction = xr.DataArray(self.fraction, dims=dim)
            values = data.isel({dim: self.lower}) * (1 - fraction) + data.isel({dim: self.upper}) * fraction
        lacking = False if data.dtype == bool else np.nan
        return values if self.is_covered.all() else values.where(xr.DataArray(self.is_covered, dims=dim), lacking)


class Aligned(NamedTuple):
    """An array on some of a cube's axes, and which of each axis's steps it covers.

    Hourly data may cover a day only at some longitudes, and then its cover of `time` is on (time, lon).
    """

    values: xr.DataArray
    covers: dict[str, np.ndarray]


def aligned(name: str, data: xr.DataArray, cube: xr.Dataset, hours: int = 1) -> Aligned:
    """Align an array with a cube whose axes are standard. `name` is for messages.

    If it has several steps a day, each cell takes the mean of so many whole `hours` up to its overpass.
    """
    data = _checked(name, data)
    steps = {dim: data[dim].values for dim in data.dims}
    values, covers = xr.DataArray(data.variable).chunk({"time": CHUNK_DAYS} if "time" in steps else {}), {}
    days = cube.time.values.astype("datetime64[D]").astype(np.int64)
    seconds = steps["time"].astype("datetime64[s]").astype(np.int64) if "time" in steps else np.empty(0, int)
    is_daily = len(np.unique(seconds // DAY)) == len(seconds)
    neighbours = {"time": Neighbours.of(seconds // DAY, days, 0, widest=0)} if is_daily and len(seconds) else {}
    neighbours |= {dim: _in_space(dim, steps[dim], cube[dim].values) for dim in ("lat", "lon") if dim in steps}
    for dim, own in neighbours.items():
        values, covers[dim] = own.taken(values, dim), own.is_covered
    if not is_daily:
        values, covers["time"] = _at_overpass(values, seconds, cube, hours)
    return Aligned(
        values.drop_attrs().assign_attrs({key: data.attrs[key] for key in {"units"} & {*data.attrs}}), covers
    )


def _checked(name: str, data: xr.DataArray) -> xr.DataArray:
    """With only the axes of a cube, each with a coordinate that can be compared with the cube's."""
    data = with_standard_names(data)
    data = data.squeeze([dim for dim in data.dims if dim not in AXES and data.sizes[dim] == 1], drop=True)
    if extra := [dim for dim in data.dims if dim not in AXES]:
        raise InputError(
            f"{name} has the dimension {listing(extra)}, and may have only time, lat and lon. Select along any other, "
            "or regrid to latitude and longitude."
        )
    for dim in data.dims:
        if dim not in data.coords or not data.sizes[dim]:
            raise InputError(f"{name} has no values for its coordinate {dim}, so it cannot be aligned with the cube.")
        if data.indexes[dim].has_duplicates or data.indexes[dim].hasnans:
            raise InputError(f"The coordinate {dim} of {name} has a repeated or missing value.")
    if "time" in data.dims and not isinstance(data.indexes["time"], pd.DatetimeIndex):
        raise InputError(
            f"The time of {name} must be dates in the standard calendar, but is of type {data.time.dtype}."
        )
    if "time" in data.dims and data.indexes["time"].tz:
        data = data.assign_coords(time=data.indexes["time"].tz_convert(None))
    return data


def _in_space(dim: str, steps: np.ndarray, wanted: np.ndarray) -> Neighbours:
    """Longitudes are compared round the globe, so either may run from −180° or from 0°."""
    steps = steps.astype(float)
    if dim == "lon":
        steps = (steps - western_end(steps % 360) + 1e-9) % 360 + western_end(steps % 360) - 1e-9
    cell = np.diff(np.unique(steps)).max(initial=0)
    margin = cell / 2 + 1e-4
    if dim == "lon" and np.ptp(steps) + cell > 360 - 1e-3:  # the last column lies beside the first
        wanted = (wanted - steps.min()) % 360 + steps.min()
        found = Neighbours.of(np.append(steps, steps.min() + 360), wanted, margin)
        numbers = np.append(np.arange(len(steps)), steps.argmin())
        return found._replace(lower=numbers[found.lower], upper=numbers[found.upper])
    if dim == "lon":
        wanted = (wanted - steps.min() + margin) % 360 + steps.min() - margin
    return Neighbours.of(steps, wanted, margin)


def _at_overpass(data: xr.DataArray, seconds: np.ndarray, cube: xr.Dataset, hours: int) -> tuple[Any, np.ndarray]:
    """Return the mean of the whole `hours` up to each cell's overpass, and on (time, lon) where there is any.

    The overpass is the cube's own `overpass_time`, or else the usual one. Hours that the array lacks are passed over.
    """
    lon = (xr.DataArray(cube.lon.values, dims="lon") + 180) % 360 - 180
    usual = (NODE_HOUR * HOUR - lon * SECONDS_PER_DEGREE) // HOUR
    last = usual
    if "overpass_time" in cube:
        stored = xr.DataArray(cube.overpass_time.variable) // HOUR
        last = stored.fillna(usual).clip(usual - OVERPASS_SPREAD, usual + OVERPASS_SPREAD)
    midnights = cube.time.values.astype("datetime64[D]").astype(np.int64) * DAY
    total: Any = 0
    count: Any = 0
    is_covered = np.zeros((len(midnights), len(lon)), bool)
    for hour in range(int(usual.min()) - OVERPASS_SPREAD - hours + 1, int(usual.max()) + OVERPASS_SPREAD + 1):
        neighbours = Neighbours.of(seconds, midnights + hour * HOUR, 0, MAX_STEP)
        values = neighbours.taken(data, "time")
        counts = (last >= hour) & (last < hour + hours) & values.notnull()
        total, count = total + values.where(counts, 0), count + counts
        is_covered |= neighbours.is_covered[:, None] & ((usual >= hour) & (usual < hour + hours)).values
    return total > 0 if data.dtype == bool else total / count.where(count > 0), is_covered
