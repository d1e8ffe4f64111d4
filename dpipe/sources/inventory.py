"""A gridded inventory in NetCDF: where its cells lie, which sectors and dates to add up, and its map on any grid."""

import fnmatch
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from dpipe.dates import DAY, DateRange, iso
from dpipe.errors import InputError, choose, expect, listing, plural, reason, warn
from dpipe.grid import Grid, area_from_equator, western_end
from dpipe.kernels.physics import MOLAR_MASS, SECONDS_PER_YEAR, TG_PER_YEAR
from dpipe.regions.region import Region
from dpipe.sources.files.variable import XarrayVariable
from dpipe.sources.physical import check_gas, gases_in, is_fill
from dpipe.sources.units import converts, factor, to_seconds

TIME_AXES = ("time", "valid_time", "date", "year", "month")
UNEVEN = 1.6  # the most that a step may be of the one beside it; more is a row or a column that is missing
_SPELLINGS = {"latitude": ("lat", "degrees?_?n(orth)?"), "longitude": ("lon", "degrees?_?e(ast)?")}
MOST_FLUX = 1e-2  # kg m-2 s-1: some hundred times the largest blowout, in a cell of 1 km²
MOST_IN_ALL = 10_000  # Tg/yr: over ten times the world's methane, or its carbon monoxide
_NO_SECTOR = re.compile(r"area|uncert|std|sigma|error|mask|fraction", re.I)
_TOTAL = re.compile(r"total|(?<![a-z])(tot|all|sum)(?![a-z])", re.I)


@dataclass(frozen=True)
class CellAxis:
    """An inventory's cells along latitude or longitude, with their ascending `edges` in degrees."""

    dim: str
    order: np.ndarray  # the file's indices, so that the cells ascend
    edges: np.ndarray

    @classmethod
    def of(cls, dataset: xr.Dataset, kind: str) -> "CellAxis":
        """The axis of that `kind`. Its edges are the file's bounds, or else lie half-way between its centres."""
        short, units = _SPELLINGS[kind]
        found = [
            each
            for name, each in dataset.variables.items()
            if each.ndim == 1
            and (str(name).casefold() in (short, kind) or re.fullmatch(units, str(each.attrs.get("units", "")), re.I))
        ]
        if not found:
            raise InputError(f"it has no axis of {kind}; its dimensions are {listing(dataset.dims)}")
        variable = min(found, key=lambda each: each.size)  # not its edges
        given = np.round(variable.values.astype(float), 5)
        if not (np.abs(given) <= (90 if kind == "latitude" else 720)).all():
            raise InputError(f"its {kind}s are not in degrees")
        centres, order = np.unique(given if kind == "latitude" else _without_a_jump(given), return_index=True)
        bounds = dataset.variables.get(str(variable.attrs.get("bounds")))
        if bounds is not None and bounds.shape == (len(given), 2):
            low, high = (np.sort(bounds.values.astype(float))[order] + (centres - given[order])[:, None]).T
            if np.allclose(low[1:], high[:-1], rtol=0, atol=1e-3) and (high > low).all():
                return cls(str(variable.dims[0]), order, np.append(low, high[-1]))
        return cls(str(variable.dims[0]), order, _edges(centres, kind))


@dataclass(frozen=True)
class TimeSteps:
    """The time steps of an inventory's variable."""

    years: np.ndarray | None  # of each, if the file says
    seconds: np.ndarray | None  # how long each lasts, if that can be told
    assumed: str = ""  # what was taken for its length, where the file leaves that open

    @classmethod
    def of(cls, dataset: xr.Dataset, field: xr.DataArray, dim: str | None) -> "TimeSteps":
        """From the bounds or the dates along `dim`. Without dates, twelve steps are months and one is a year."""
        count = field.sizes[dim] if dim else 1
        name = dim or next((str(coord) for coord in field.coords if str(coord).casefold() in TIME_AXES), None)
        axis = dataset.variables.get(name or "")
        starts = None if axis is None else _dates(axis, axis.values.reshape(-1), str(name))
        if axis is None or starts is None:
            is_monthly = count == 12 or str(name).casefold() == "month"
            seconds = np.full(count, SECONDS_PER_YEAR / (12 if is_monthly else 1)) if is_monthly or count == 1 else None
            return cls(None, seconds, "a month" if is_monthly else "a year")
        if starts.has_duplicates:
            raise InputError(f"it has two steps for {starts[starts.duplicated()][0]:%Y-%m-%d}")
        bounds = dataset.variables.get(str(axis.attrs.get("bounds")))
        if bounds is not None and (ends := _dates(axis, bounds.values.reshape(-1), str(name))) is not None:
            seconds = abs(ends[1::2] - ends[::2]).total_seconds().values
            if len(seconds) == count and (seconds > 0).all():
                return cls(starts.year.values, seconds)
        return cls(starts.year.values, *_lengths(starts, f"{dataset.attrs} {field.attrs}"))


def _lengths(starts: pd.DatetimeIndex, described: str) -> tuple[np.ndarray, str]:
    """From the spacing of the dates. One date alone is a month's, unless it begins, halves or ends a year."""
    if len(starts) > 1:
        days = np.diff(starts.sort_values()).min() / np.timedelta64(1, "D")
        assumed = ""
    else:
        marks_a_year = (starts.month[0], starts.day[0]) in ((1, 1), (7, 2), (12, 31))
        said = {word for word in ("monthly", "yearly", "annual") if word in described.casefold()}
        is_year = said != {"monthly"} if said and len(said) == 1 else marks_a_year
        days, assumed = (365, "a year") if is_year else (30, "a month")
    if days >= 360:
        return np.full(len(starts), SECONDS_PER_YEAR), assumed
    return DAY * (starts.days_in_month.values if 27 <= days <= 32 else np.full(len(starts), days)), assumed


def _dates(axis: xr.Variable, values: np.ndarray, name: str) -> pd.DatetimeIndex | None:
    """A time axis's values as dates, whether they count from an epoch or are years. None if they are neither."""
    units = str(axis.attrs.get("units", ""))
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    if counted := re.match(r"\s*(month|year)s?\s+since\s+(\d{4})(?:-(\d\d?))?", units, re.I):
        months = 12 * int(counted[2]) + int(counted[3] or 1) - 1 + values * (1 if counted[1].lower() == "month" else 12)
    elif "since" in units:
        # A model's calendar drifts by days in a century, which moves no step's length.
        return pd.to_datetime(to_seconds(values, units, name), unit="s")
    elif ((values >= 1750) & (values <= 2200)).all():
        months = 12.0 * values
    else:
        return None
    return pd.DatetimeIndex((np.floor(months + 1e-3) - 12 * 1970).astype("datetime64[M]"))


def _without_a_jump(lon: np.ndarray) -> np.ndarray:
    """Longitudes that ascend from the widest gap. A last column that repeats the first then equals it."""
    west = western_end(np.round(lon % 360, 5))
    return np.round(np.round(lon - west, 4) % 360 + west, 5)


def _edges(centres: np.ndarray, kind: str) -> np.ndarray:
    """Cell edges half-way between ascending centres, in degrees."""
    steps = np.diff(centres)
    if not len(steps):
        raise InputError(f"it is one cell wide in {kind}, and gives no bounds")
    if (np.maximum(steps[1:] / steps[:-1], steps[:-1] / steps[1:]) > UNEVEN).any():
        raise InputError(f"its {kind}s have a gap; give it bounds, or regrid it")
    edges = np.concatenate([centres[:1] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1:] + steps[-1] / 2])
    if kind == "longitude":
        return edges
    # GEOS-Chem's polar rows are half as tall as the rest, and are centred in that half.
    if len(steps) > 2:
        for end, inner, pole in ((0, 1, -90), (-1, -2, 90)):
            if np.isclose(steps[end], 0.75 * steps[inner], rtol=0.02) and abs(centres[end] - pole) < steps[inner] / 2:
                edges[end] = pole
                edges[inner] = pole - np.sign(pole) * steps[inner] / 2
    return np.clip(edges, -90, 90)


@dataclass(frozen=True)
class Inventory:
    """An inventory's mean emission, on its own grid."""

    name: str
    lat_edges: np.ndarray  # ascending, and not always evenly spaced
    lon_edges: np.ndarray
    rates: np.ndarray  # kg s-1 in each cell
    notes: tuple[str, ...] = ()

    def on(self, grid: Grid) -> np.ndarray:
        """kg m-2 s-1. Each of the inventory's cells is shared out by area."""
        rates, covered = self._shared_out(grid)
        if covered < 0.999:
            warn(f"The inventory covers only part of the map {grid.box}, and counts as zero elsewhere.")
        return rates / grid.area

    def within(self, outline: Region) -> float:
        """kg s-1 in an outline."""
        grid = Grid.covering(outline.box, 0.1)
        return float((self._shared_out(grid)[0] * outline.shares(grid)).sum())

    def _shared_out(self, grid: Grid) -> tuple[np.ndarray, float]:
        """kg s-1 in each of a grid's cells, and the share of its height or width that is covered."""
        target, source = (np.sin(np.radians(np.clip(edges, -90, 90))) for edges in (grid.lat_edges, self.lat_edges))
        rows = _shares(target, source)
        cols: csr_array = sum(_shares(grid.lon_edges + turn, self.lon_edges) for turn in (-720, -360, 0, 360, 720))
        height = (rows @ np.diff(source)).sum() / np.ptp(target)
        width = (cols @ np.diff(self.lon_edges)).sum() / np.ptp(grid.lon_edges)
        return (cols @ (rows @ self.rates).T).T, min(height, width)


def _shares(target: np.ndarray, source: np.ndarray) -> csr_array:
    """The share of each source interval that falls in each target interval."""
    edges = np.union1d(target, source)
    edges = edges[(edges >= max(target[0], source[0])) & (edges <= min(target[-1], source[-1]))]
    to, of = (np.searchsorted(each, edges[:-1], side="right") - 1 for each in (target, source))
    return csr_array((np.diff(edges) / np.diff(source)[of], (to, of)), shape=(len(target) - 1, len(source) - 1))


@dataclass(frozen=True)
class InventoryFile:
    """A file and the sectors to add up from it. They have been checked, and no data has been read."""

    path: Path
    variables: tuple[str, ...]
    units: str | None  # in place of the file's
    notes: tuple[str, ...] = ()

    @classmethod
    def find(cls, spec: str | os.PathLike[str], units: str | None = None) -> "InventoryFile":
        """From FILE, or FILE:NAMES, with commas or plus signs between names and with * in patterns. Reads no data."""
        expect(str | os.PathLike, "a path", inventory=spec)
        spec = os.path.expanduser(spec)
        path, _, requested = (spec, "", "") if Path(spec).exists() else spec.rpartition(":")
        if not Path(path).is_file():
            raise InputError(f"There is no inventory file {path or spec}.")
        with _opened(Path(path)) as dataset:
            plane = {CellAxis.of(dataset, kind).dim for kind in ("latitude", "longitude")}
            gridded = [str(name) for name, variable in dataset.items() if plane <= set(variable.dims)]
            names, notes = _chosen(requested, gridded, path)
            for name in names:
                _scale(name, units or str(dataset[name].attrs.get("units", "")), None)
        return cls(Path(path), names, units, notes)

    def read(self, gas: str, dates: DateRange) -> Inventory:
        """The mean rate over the calendar years of the dates, or else over the nearest that the file has."""
        notes = list(self.notes)
        with _opened(self.path) as dataset:
            lat, lon = (CellAxis.of(dataset, kind) for kind in ("latitude", "longitude"))
            rates = sum(self._rates(dataset, name, lat, lon, gas, dates, notes) for name in self.variables)
        name = f"{self.path.name}: {' + '.join(self.variables)}"
        return Inventory(name, lat.edges, lon.edges, np.asarray(rates), tuple(dict.fromkeys(notes)))

    def _rates(
        self, dataset: xr.Dataset, name: str, lat: CellAxis, lon: CellAxis, gas: str, dates: DateRange, notes: list[str]
    ) -> np.ndarray:
        """kg s-1 in each cell."""
        field = dataset[name]
        area = np.diff(area_from_equator(lat.edges))[:, None] * np.diff(lon.edges)
        units = self.units or str(field.attrs.get("units", ""))
        _check_meaning(field, gas)
        scale, per_area, is_rate = _scale(name, units, gas)
        time = next((str(dim) for dim in field.dims if str(dim).casefold() in TIME_AXES), None)
        if extra := [dim for dim in field.dims if dim not in (time, lat.dim, lon.dim) and field.sizes[dim] > 1]:
            raise InputError(f"{name} has the extra dimension {listing(extra)}; select along it, or add it up, first")
        steps = TimeSteps.of(dataset, field, time)
        if not is_rate and (steps.seconds is None or (per_area and steps.years is None)):
            raise InputError(f"its units, '{units}', are not a rate, and no dates say how long a step lasts")
        if not is_rate and steps.assumed:
            notes.append(
                f"The inventory is in {units}, and does not say over how long. A step is taken for {steps.assumed}."
            )
        lengths = np.ones(field.sizes[time] if time else 1) if steps.seconds is None else steps.seconds

        mass, seconds = np.zeros(area.shape), np.float64(0)
        for step in _steps_in_use(steps, len(lengths), dates, notes):
            plane = (field.isel({time: step}) if time else field).transpose(..., lat.dim, lon.dim)
            values = _without_fills(plane.values.reshape(plane.shape[-2:])[np.ix_(lat.order, lon.order)], name, notes)
            if not np.isnan(values).all():
                mass += np.nan_to_num(values) * (lengths[step] if is_rate else 1)
                seconds += float(lengths[step])
        if not seconds:
            raise InputError(f"{name} holds no value")
        rates = mass / seconds * scale * (area if per_area else 1)
        if (np.abs(rates / area) > MOST_FLUX).any() or np.abs(rates).sum() * TG_PER_YEAR > MOST_IN_ALL:
            raise InputError(
                f"{name} comes to {rates.sum() * TG_PER_YEAR:,.3g} Tg/yr, and reaches {np.abs(rates / area).max():.3g} "
                f"kg m-2 s-1, which cannot be. Its units ('{units}') must be wrong, or it has an undeclared fill"
            )
        if (sinks := -rates[rates < 0].sum()) > 0.1 * rates[rates > 0].sum():
            notes.append(f"The inventory's {name} has negative values, which come to {-sinks * TG_PER_YEAR:.3g} Tg/yr.")
        return rates


@contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    try:
        with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            yield dataset
    except InputError as error:
        raise InputError(f"Cannot use the inventory {path}: {str(error).rstrip('.')}.") from None
    except Exception as error:  # a damaged file can make the libraries raise anything
        raise InputError(f"Cannot read {path} as NetCDF: {reason(error)}") from None


def _chosen(requested: str, gridded: list[str], path: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The variables to add up, and a note of any that a pattern was kept from."""
    sectors = [name for name in gridded if not _NO_SECTOR.search(name)]
    if not requested and len(sectors) != 1:
        raise InputError(
            f"name its variable, as {path}:VARIABLE, or several, as {path}:A,B or with *. "
            f"It holds {listing(gridded, 30)}"
        )
    parts = [requested] if requested in gridded else re.split("[,+]", requested)
    words = [part if part in gridded else part.strip() for part in parts if part.strip()]
    names, passed = [], list[str]()
    for word in words or sectors:
        if word in gridded or not re.search(r"[*?\[]", word):
            names.append(word if word in gridded else choose("variable", word, gridded))
            continue
        matched = [name for name in sectors if fnmatch.fnmatchcase(name.casefold(), word.casefold())]
        if not matched:
            raise InputError(f"no variable matches '{word}'. It holds {listing(gridded, 30)}")
        parts = [name for name in matched if not _TOTAL.search(name)] or matched
        names, passed = names + parts, passed + [name for name in matched if name not in parts]
    names = list(dict.fromkeys(names))
    totals = list(filter(_TOTAL.search, names))
    if totals and (len(totals) < len(names) or any(a != b and a in b for a in totals for b in totals)):
        raise InputError(f"{totals[0]} is a total, and adding the others to it would count them twice")
    note = f"The inventory's {listing(passed)} is left out of the sum, since a total would count its sectors twice."
    return tuple(names), (note,) if passed else ()


def _check_meaning(field: xr.DataArray, gas: str) -> None:
    check_gas(XarrayVariable(str(field.name), field.variable), gas)
    if (named := gases_in(str(field.name))) and gas not in named:
        raise InputError(f"its {field.name} is of {named[0].upper()}, and the cube holds {gas.upper()}")
    if method := re.search(r"max|min(?!u)|standard_dev|variance|range", str(field.attrs.get("cell_methods", ""))):
        raise InputError(f"its {field.name} is a statistic ({method.string}), and not a mean or a sum")


def _scale(name: str, units: str, gas: str | None) -> tuple[float, bool, bool]:
    """The factor to kg, whether that is for each m², and whether for each second. Without a gas, any will do."""
    spelt = re.sub(rf"[(\[_]?(?:{gas or '|'.join(MOLAR_MASS)}|methane)(?![a-z0-9])[)\]]?", " ", units, flags=re.I)
    for amount, kg in (("kg", 1), ("mol", MOLAR_MASS[gas or "ch4"])):
        for area in (" m-2", ""):
            for time in (" s-1", ""):
                if converts(spelt, amount + area + time):
                    return factor(spelt, amount + area + time, name) * kg, bool(area), bool(time)
    wrong = f"the units of {name}, '{units}', are not a rate of {(gas or 'the gas').upper()}"
    stated = wrong if units else f"{name} has no units"
    raise InputError(f"{stated}. Give them with --inventory-units, such as 'kg m-2 s-1' or 'Mg a-1 km-2'")


def _steps_in_use(steps: TimeSteps, count: int, dates: DateRange, notes: list[str]) -> np.ndarray:
    """The steps in the calendar years of the dates, or else in the nearest year. A note says which."""
    if steps.years is None:
        return np.arange(count)
    first, last = int(iso(dates.first)[:4]), int(iso(dates.last)[:4])
    away = np.maximum(np.maximum(first - steps.years, steps.years - last), 0)
    used = np.flatnonzero(away == away.min())
    is_part = steps.seconds is not None and not steps.assumed and steps.seconds[used].sum() < 3e7
    if len(used) < count or away.min() or is_part:
        years = listing(np.unique(steps.years[used]), 12)
        notes.append(f"The inventory is the mean of its {plural(len(used), 'step')} in {years}.")
    return used


def _without_fills(values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """A positive number could be a real one, so it counts as a fill only where it is repeated."""
    values = values.astype(float)
    suspect = is_fill(values) & (values != 0)
    fills = (suspect & ((values < 0) | (suspect.sum() > 1))) | (np.abs(values) > 9e36)
    if fills.any():
        notes.append(f"The inventory's {name} holds {values[fills][0]:g}, which is taken for no value and left out.")
    return np.where(fills, np.nan, values)
