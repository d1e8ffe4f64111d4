"""One ERA5 dataset in any dialect, read as (step, latitude, longitude, level) under one set of names."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from dpipe.dates import DAY, parse_day
from dpipe.errors import InputError
from dpipe.kernels.physics import GRAVITY
from dpipe.sources.files.variable import Container, Variable, plain
from dpipe.sources.physical import LIMITS, check_instant, within
from dpipe.sources.units import converts, factor, to_seconds

# dpipe's name for each variable, then the names that the CDS, GRIB, ARCO and NCAR give it.
SINGLE_LEVEL = {
    "u10": ("u10", "10u", "10m_u_component_of_wind", "VAR_10U"),
    "v10": ("v10", "10v", "10m_v_component_of_wind", "VAR_10V"),
    "u100": ("u100", "100u", "100m_u_component_of_wind", "VAR_100U"),
    "v100": ("v100", "100v", "100m_v_component_of_wind", "VAR_100V"),
    "sp": ("sp", "surface_pressure", "SP"),
    "tcwv": ("tcwv", "total_column_water_vapour", "TCWV"),
    "blh": ("blh", "boundary_layer_height", "BLH"),
    "ground": ("z", "geopotential_at_surface", "Z"),
}
ON_LEVELS = {
    "u": ("u", "u_component_of_wind", "U"),
    "v": ("v", "v_component_of_wind", "V"),
    "z": ("z", "geopotential", "Z"),
    "t": ("t", "temperature", "T"),
}
# Each variable's working units, and what is possible in them.
_QUANTITIES = {
    "sp": ("Pa", LIMITS["pressure"]),
    "blh": ("m", (-10, 15_000)),
    "tcwv": ("kg m-2 of water", LIMITS["water"]),
    "ground": ("m", LIMITS["altitude"]),
    "z": ("m", (-2000, 90_000)),
    "t": ("K", (100, 350)),
} | dict.fromkeys(("u", "v", "u10", "v10", "u100", "v100"), ("m s-1", LIMITS["u"]))
_TIMES = ("valid_time", "time")
_MEMBERS = ("number", "realization", "member")  # of an ensemble, whose mean is the best estimate
_LEVELS = ("pressure_level", "level", "isobaricInhPa", "plev", "model_level", "hybrid")
HIGHEST_LEVEL = 30_000  # Pa: no boundary layer reaches it


def datasets_in(parts: list[Container]) -> list["Era5Dataset"]:
    """One for each time axis of each part of a file: a merge of old and new downloads has two."""
    datasets = []
    for part in parts:
        found: list[Era5Dataset] = []
        for time in [name for name in _TIMES if name in part.names()] or _TIMES[:1]:
            found.append(Era5Dataset(part, time, taken={name for axis in found for name in axis.variables}))
        if timeless := [
            name for axis in found for name in axis.timeless if all(name not in f.variables for f in found)
        ]:
            raise InputError(f"its {timeless[0]} does not run along its time axis; is it a mean over time?")
        datasets += [axis for axis in found if axis.variables] or found[:1]
    return datasets


class Era5Dataset:
    """One dataset on one time axis. `variables` holds those that dpipe can use, under dpipe's names."""

    def __init__(self, file: Container, time: str, taken: Collection[str] = ()) -> None:
        """The variables that run along the coordinate `time`, but for those that are `taken` by another."""
        self.file = file
        self._names = set(file.names())
        self._lat, self._lon = self._first("latitude", "lat"), self._first("longitude", "lon")
        self._time, self._level = self._first(time), self._first(*_LEVELS)
        self.variables: dict[str, Variable] = {}
        self.timeless: list[str] = []
        axes = [axis for axis in (self._lat, self._lon) if axis and len(axis.shape) == 1]
        plane = {dim for axis in axes for dim in axis.dims}
        self.is_gridded = self._time is not None and len(plane) == 2
        if not self.is_gridded:
            return
        for name, spellings in (SINGLE_LEVEL | ON_LEVELS).items():
            for variable in filter(None, map(self._first, spellings)):
                if name in taken or not plane <= set(variable.dims) or self._on_levels(variable) != (name in ON_LEVELS):
                    continue
                if name == "ground" or self._runs_along_time(variable):
                    self.variables.setdefault(name, variable)
                else:
                    self.timeless.append(name)

    @cached_property
    def lat(self) -> np.ndarray:
        return _degrees(self._lat)

    @cached_property
    def lon(self) -> np.ndarray:
        return _degrees(self._lon)

    @cached_property
    def seconds(self) -> np.ndarray:
        """Each step's time in the file's order, and NaN outside a store's stated range."""
        assert self._time
        values = self._time.read().reshape(-1)
        calendar = str(self._time.attribute("calendar", ""))
        seconds = np.round(to_seconds(values, self._time.units, self._time.name, calendar))
        first = self._stated("valid_time_start")
        last = self._stated("valid_time_stop_era5t") or self._stated("valid_time_stop")
        seconds[(seconds < (first or -np.inf)) | (seconds >= (last or np.inf) + DAY)] = np.nan
        return seconds

    @cached_property
    def pressures(self) -> np.ndarray:
        """Each level's pressure in Pa, in the file's order."""
        assert self._level
        values = self._level.read().reshape(-1)
        units = self._level.units
        if not converts(units, "Pa") and self._level.name == "level" and values.max() > 137:
            units = "hPa"  # there are only 137 model levels
        if not converts(units, "Pa"):
            raise InputError(
                "it holds model levels, which dpipe does not read; download pressure levels or 100 m winds"
            )
        return values * factor(units, "Pa", self._level.name)

    @cached_property
    def is_provisional(self) -> np.ndarray:
        """For each step, whether it is ERA5T and not yet final."""
        expver = self._first("expver")
        variable = next(iter(self.variables.values()))
        if (final_until := self._stated("valid_time_stop")) is not None:
            return self.seconds >= final_until + DAY
        if "expver" in variable.dims:
            point = tuple(slice(None) if dim in ("expver", *self._time_dims) else slice(0, 1) for dim in variable.dims)
            series = np.moveaxis(variable.read(point), variable.dims.index("expver"), 0)
            early = np.isnan(series[self._versions == 1]).all(axis=0).reshape(-1)
        elif expver and set(expver.dims) & set(_TIMES) <= set(self._time_dims):
            early = self._versions == 5
        else:
            early = np.array(str(variable.attribute("GRIB_experimentVersionNumber", "")).lstrip("0") == "5")
        return np.broadcast_to(early, self.seconds.shape)

    @cached_property
    def provisional_from(self) -> float | None:
        """The first time that is held as ERA5T alone."""
        if (final_until := self._stated("valid_time_stop")) is not None:
            return final_until + DAY
        early = np.setdiff1d(self.seconds[self.is_provisional], self.seconds[~self.is_provisional])
        return float(early[0]) if np.isfinite(early).any() else None

    def step_bytes(self, name: str) -> int:
        """The least that must be inflated to read one step of a variable."""
        variable = self.variables[name]
        sizes = [size for dim, size in zip(variable.dims, variable.chunks or ()) if dim not in self._time_dims]
        return math.prod(sizes) * variable.array.dtype.itemsize if sizes else 0

    def check(self) -> None:
        """Refuse what looks like ERA5 winds but cannot serve."""
        assert self._time
        if self.variables.keys() & ON_LEVELS:
            _ = self.pressures
        times = np.unique(self.seconds[np.isfinite(self.seconds)])
        steps = np.diff(times)
        if len(steps) > 1 and steps.min() >= 28 * DAY and steps.max() <= 31 * DAY:
            raise InputError("it holds monthly means, and daily winds are needed; download hourly ERA5")
        if self._time.attribute("time_shift") or (len(steps) > 1 and steps.max() == DAY and not (times % DAY).any()):
            raise InputError(
                "it holds daily statistics, and the winds at the overpass are needed; download hourly ERA5"
            )
        for name, variable in self.variables.items():
            if name != "ground":
                _check_analysis(variable)
            known = (*self._plane, *self._time_dims, *_MEMBERS, "expver", *(self._level.dims if self._level else ()))
            known += _TIMES if name == "ground" else ()
            if unknown := [dim for dim, size in zip(variable.dims, variable.shape) if size > 1 and dim not in known]:
                raise InputError(
                    f"its {variable.name} has the axis '{unknown[0]}', which dpipe does not know; select one"
                )
            self._factor(name)

    def read(self, name: str, steps: np.ndarray, rows: slice, cols: slice) -> np.ndarray:
        """(step, latitude, longitude, level) for ascending steps, in SI units and with heights in m."""
        assert self._time and self._lat and self._lon
        variable = self.variables[name]
        index: dict[str, slice | np.ndarray] = {self._lat.dims[0]: rows, self._lon.dims[0]: cols}
        level_dims = self._level.dims if self._level and name in ON_LEVELS else ()
        if level_dims:
            index[level_dims[0]] = self.low_levels
        time_dims = [dim for dim in self._time_dims if dim in variable.dims]
        if len(time_dims) == 1:
            unbroken = steps[-1] - steps[0] == len(steps) - 1
            wanted = slice(steps[0], steps[-1] + 1) if unbroken else steps
            values = self._read(variable, index | {time_dims[0]: wanted}, time_dims, level_dims)
        else:  # GRIB may split time into a start and a step, and an invariant field has no time at all
            places = np.transpose(np.unravel_index(steps, self._time.shape)) if time_dims else [()] * len(steps)
            indices = [{dim: slice(n, n + 1) for dim, n in zip(time_dims, place)} for place in places]
            values = np.concatenate([self._read(variable, index | each, [], level_dims) for each in indices])
        units, limits = _QUANTITIES[name]
        values = values + 273.15 if name == "t" and _is_celsius(variable.units) else values * self._factor(name)
        return within(values, limits, variable.name, units)

    def _factor(self, name: str) -> float:
        """A variable without units has ERA5's own."""
        variable = self.variables[name]
        if name == "t" or not variable.units:
            return 1 / GRAVITY if name in ("z", "ground") else 1
        return factor(variable.units, _QUANTITIES[name][0], variable.name)

    @property
    def _plane(self) -> tuple[str, str]:
        assert self._lat and self._lon
        return self._lat.dims[0], self._lon.dims[0]

    @cached_property
    def low_levels(self) -> slice:
        low = np.flatnonzero(self.pressures >= min(HIGHEST_LEVEL, self.pressures.max()))
        return slice(low[0], low[-1] + 1)

    def _read(self, variable: Variable, index: dict, time_dims: list[str], level_dims: tuple[str, ...]) -> np.ndarray:
        """Part of a variable as (step, latitude, longitude, level), with any axis of versions or members gone."""
        assert self._lat and self._lon
        dims = list(variable.dims)
        values = variable.read(tuple(index.get(dim, slice(None)) for dim in dims))
        if "expver" in dims:  # final data where there is any; never the sum, since both may hold values
            layers = np.moveaxis(values, dims.index("expver"), 0)[np.argsort(self._versions)]
            values = np.where(np.isnan(layers[0]), layers[-1], layers[0])
            dims.remove("expver")
        kept = [*time_dims, self._lat.dims[0], self._lon.dims[0], *level_dims]
        others = tuple(axis for axis, dim in enumerate(dims) if dim not in kept)
        values = values.mean(axis=others) if others else values  # an ensemble's members: `check` allows no other
        values = values.transpose([[dim for dim in dims if dim in kept].index(dim) for dim in kept])
        values = values if level_dims else values[..., None]
        return values if time_dims else values[None]

    @cached_property
    def _time_dims(self) -> tuple[str, ...]:
        return self._time.dims if self._time else ()

    @cached_property
    def _versions(self) -> np.ndarray:
        expver = self._first("expver")
        assert expver
        raw = expver.raw()
        texts = [b"".join(row) for row in raw.reshape(-1, raw.shape[-1])] if raw.dtype == "S1" else raw.reshape(-1)
        return np.array([int(plain(text) or 1) for text in texts])

    def _first(self, *names: str) -> Variable | None:
        return next(filter(None, (self.file.get(name) for name in names if name in self._names)), None)

    def _runs_along_time(self, variable: Variable) -> bool:
        """Whether it has a value for every step of this time axis, and does not lie on the file's other one."""
        assert self._time
        dims = set(variable.dims)
        is_on_other_time = dims.isdisjoint(self._time_dims) and not dims.isdisjoint(_TIMES)
        steps = {dim for dim, size in zip(self._time_dims, self._time.shape) if size > 1}
        return steps <= dims and not is_on_other_time

    def _on_levels(self, variable: Variable) -> bool:
        if self._level is None or not set(self._level.dims) <= set(variable.dims):
            return False
        return bool(self._level.dims) or any(variable.name in spellings for spellings in ON_LEVELS.values())

    def _stated(self, attribute: str) -> float | None:
        date = self.file.attribute(attribute)
        return float(parse_day(date) * DAY) if date else None


def _check_analysis(variable: Variable) -> None:
    """Refuse a mean over time, or an ensemble's spread, by the variable's CF or GRIB attributes."""
    check_instant(variable)
    step, kind, stream = (str(variable.attribute(f"GRIB_{key}", "")) for key in ("stepType", "dataType", "marsStream"))
    if step.startswith("avg") or stream in ("moda", "mnth", "edmm", "edmo"):
        raise InputError(
            "it holds monthly means, or others over time, and daily winds are needed; download hourly ERA5"
        )
    if step not in ("", "instant") or kind in ("es", "ses"):
        what = "the ensemble's spread" if kind in ("es", "ses") else f"a statistic over time ({step})"
        raise InputError(f"its {variable.name} is {what}, and dpipe needs the analysis itself")


def _is_celsius(units: str) -> bool:
    return units.casefold().endswith(("c", "celsius"))


def _degrees(coordinate: Variable | None) -> np.ndarray:
    assert coordinate
    values = np.round(coordinate.read(), 4)  # single precision blurs 0.1° steps
    if not np.isfinite(values).all():
        raise InputError(f"its {coordinate.name} is damaged")
    return values
