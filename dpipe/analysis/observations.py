"""Any Dataset with a cube's variables, checked, and as lazy arrays on (time, lat, lon)."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from dpipe.analysis.chunks.bands import CHUNK_DAYS
from dpipe.analysis.chunks.reading import DirectAccess
from dpipe.analysis.domain import Domain
from dpipe.analysis.options import AnalysisOptions
from dpipe.dates import ALWAYS, DateRange, iso, runs_of_days
from dpipe.errors import InputError, choose, listing
from dpipe.grid import Grid, western_end
from dpipe.inputs.settings import has_wrong_earlier_speed, is_slant_column
from dpipe.internals import box_behind
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.regions.basins import box_to_map
from dpipe.regions.region import Region
from dpipe.sources.units import factor
from dpipe.sources.winds.heights import parse_height
from dpipe.sources.winds.scale import WindScale

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
# Read only by the analyses that use them.
EXTRAS = ("altitude", "albedo", "weight", "averaging_kernel", "earlier_speed", "overpass_speed")
FOR_NOX = ("weight", "averaging_kernel")  # every analysis of NO2 uses these
OWN_INPUTS = "dpipe_own_inputs"  # the attribute that names those of winds, background and mask that a user gave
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
    "overpass_speed": "m s-1",
}


@dataclass(frozen=True)
class Observations:
    """A Dataset that has been checked, with its arrays in working units on ascending (time, lat, lon).

    `value` is the mixing ratio in ppb if there is a `dry_pressure`, and otherwise the column in mol m-2. `days` gives
    each step's date, counted from 1970. The analysis calls these days the record, and numbers them from zero.
    """

    grid: Grid
    days: np.ndarray
    arrays: dict[str, da.Array]  # `value`, `u`, `v`, and any of `dry_pressure` and the EXTRAS
    gas: str
    attrs: dict
    stored: DirectAccess | None = None  # where the arrays lie, if they are a cube's own
    winds_changed: bool = False  # since the cube was opened

    @classmethod
    def of(cls, cube: xr.Dataset) -> "Observations":
        """Check a Dataset's variables, axes and units. No data is read."""
        if not isinstance(cube, xr.Dataset):
            raise InputError(
                f"Expected an xarray Dataset, not {type(cube).__name__}. Open a cube with dpipe.open_cube."
            )
        cube = with_standard_axes(cube)
        quantity = "column" if "column" in cube and "xch4" not in cube else "xch4"
        needed = [quantity, "u", "v"] + (["dry_pressure"] if quantity == "xch4" else [])
        if missing := [name for name in (*needed, "time") if name not in cube]:
            raise InputError(f"The Dataset lacks {listing(missing)}. It holds {listing(cube.variables, 12)}.")
        cube, days = by_day(cube)
        if quantity == "column" and "gas" not in cube.attrs:
            raise InputError(
                f"A Dataset of columns needs the attribute `gas`, for its molar mass: {listing(MOLAR_MASS)}."
            )

        names = needed + [name for name in EXTRAS if name in cube]
        arrays = {"value" if name == quantity else name: _lazy(cube, name) for name in names}
        gas = choose("gas", cube.attrs.get("gas", "ch4"), MOLAR_MASS)
        grid = Grid.from_centres(cube.lat.values, cube.lon.values)
        unchanged = {name for name, array in arrays.items() if box_behind(array)}
        has_stored_winds, is_wrong = {"u", "v"} <= unchanged, has_wrong_earlier_speed(cube.attrs)
        if is_wrong and "overpass_speed" not in arrays:
            arrays.pop("earlier_speed", None)
        if gas == "no2":  # It lasts a few hours, so the wind of the night before has not carried it.
            arrays.pop("earlier_speed", None)
        if "earlier_speed" not in arrays or (has_stored_winds and not is_wrong):
            arrays.pop("overpass_speed", None)  # It is not needed, or is the speed of `u` and `v` and need not be read.
        winds_changed = bool(unchanged) and not has_stored_winds
        return cls(grid, days, arrays, gas, cube.attrs, DirectAccess.behind(arrays), winds_changed)

    @property
    def settings(self) -> dict[str, Any]:
        """Those that its cube was made with. Any other Dataset may give its `wind_height` as an attribute."""
        return _settings(self.attrs)

    @property
    def own_inputs(self) -> list[str]:
        """Those of "winds", "background" and "mask" that the user gave as arrays."""
        return str(self.attrs.get(OWN_INPUTS, "")).split()

    @property
    def caveats(self) -> list[str]:
        return str(self.attrs.get("caveats", "")).splitlines()

    def gives_rates(self, options: AnalysisOptions) -> bool:
        """Slant columns of NO2 give none, unless the user states the factor that makes them vertical."""
        is_slant = self.gas == "no2" and is_slant_column(self.settings.get("variable", ""))
        return not is_slant or options.amf_factor is not None

    def wind_scale(self, options: AnalysisOptions) -> WindScale:
        return WindScale.of(self.settings.get("wind_height"), options.wind_scale)

    def domain(self, options: AnalysisOptions) -> Domain:
        runs = tuple(range(run[0], run[-1] + 1) for run in runs_of_days(self.days))
        settled = (options if self.gives_rates(options) else replace(options, amf_factor=1)).for_gas(self.gas)
        return Domain(self.grid, runs, self.gas, settled, self.wind_scale(options))

    def around(self, region: Region | None, dates: DateRange = ALWAYS, extras: Collection[str] = ()) -> "Observations":
        """A region's bounding box with its margin, as far as the cube holds it, on some dates and with these `extras`.

        dask passes each slice down to the read.
        """
        if region and not region.touches(self.grid):
            raise InputError(
                f"The region {region.name} ({region.box}) lies outside the cube, which covers {self.grid.box}."
            )
        dates = dates.until(self.days[-1])
        time = slice(*np.searchsorted(self.days, (dates.first, dates.last + 1)))
        if time.start == time.stop:
            raise InputError(f"The cube has no day {dates}. It runs from {iso(self.days[0])} to {iso(self.days[-1])}.")
        rows, cols = range(self.grid.ny), range(self.grid.nx)
        if region:
            rows, cols = self.grid.locate(box_to_map(region, self.settings))
        parts = [slice(cols.start, cols.stop)]
        if cols.stop > self.grid.nx:  # the box crosses the seam of a global grid
            parts.append(slice(0, cols.stop - self.grid.nx))
        arrays = {
            name: da.concatenate([array[time, rows.start : rows.stop, part] for part in parts], axis=2)
            for name, array in self.arrays.items()
            if name in extras or name not in EXTRAS or (self.gas == "no2" and name in FOR_NOX)
        }
        arrays = {name: array.rechunk(arrays["value"].chunks, method="tasks") for name, array in arrays.items()}
        stored = self.stored and self.stored.moved(time.start, rows.start, cols.start)
        return replace(self, grid=self.grid.window(rows, cols), days=self.days[time], arrays=arrays, stored=stored)


def _settings(attrs: Mapping[str, Any]) -> dict[str, Any]:
    stated = {"wind_height": parse_height(attrs["wind_height"])} if "wind_height" in attrs else {}
    return dict(json.loads(attrs.get("dpipe_settings", "{}"))) | stated


def with_standard_names(data: Labelled) -> Labelled:
    """With any axes of time, latitude and longitude named `time`, `lat` and `lon`."""
    return data.rename(
        {old: new for new, olds in _AXES.items() for old in olds if old in data.dims and new not in data.coords}
    )


def with_standard_axes(data: Labelled) -> Labelled:
    """With standard names, and with latitude and longitude ascending without a jump."""
    data = with_standard_names(data)
    if missing := [name for name in ("lat", "lon") if name not in data.dims or name not in data.coords]:
        raise InputError(f"The data has no coordinate {listing(missing)}. Its dimensions are {listing(data.dims)}.")
    lon = data.lon.values.astype(np.float64)
    if len(steps := np.diff(lon)) and ((steps <= 0).any() or np.ptp(steps) > 1):
        data = data.assign_coords(lon=(lon - western_end(lon)) % 360 + western_end(lon))
    unsorted = [name for name in ("lat", "lon") if not data.indexes[name].is_monotonic_increasing]
    return data.sortby(unsorted) if unsorted else data


def by_day(cube: xr.Dataset) -> tuple[xr.Dataset, np.ndarray]:
    """In order of time, with the day of each step."""
    if "time" not in cube or cube.time.ndim != 1 or cube.time.dtype.kind != "M":
        raise InputError("The Dataset's time must be a dimension of dates.")
    if not cube.sizes["time"]:
        raise InputError("The cube has no complete day yet. Run `dpipe status` to see which inputs are missing.")
    cube = cube if cube.indexes["time"].is_monotonic_increasing else cube.sortby("time")
    days = cube.time.values.astype("datetime64[D]").astype(np.int64)
    if len(twice := days[1:][np.diff(days) == 0]):
        raise InputError(f"The Dataset has two time steps on {iso(twice[0])}, but dpipe needs one per day.")
    return cube, days


def _lazy(cube: xr.Dataset, name: str) -> da.Array:
    """A variable as a dask array on (time, lat, lon), in its working unit."""
    variable = cube[name].variable
    dims = ("time", "lat", "lon")
    if extra := set(variable.dims) - set(dims):
        raise InputError(f"{name} has the extra dimension {listing(extra)}. Select or average along it first.")
    if variable.chunks is None:
        variable = variable.chunk({dim: n for dim, n in zip(dims, (CHUNK_DAYS, 180, 360)) if dim in variable.dims})
    array = (variable if variable.dims == dims else variable.set_dims({dim: cube.sizes[dim] for dim in dims})).data
    units = variable.attrs.get("units")
    wanted = _UNITS[name]
    scale = factor(units, wanted, name) if units and wanted else 1
    return array if scale == 1 else array * np.float64(scale)
