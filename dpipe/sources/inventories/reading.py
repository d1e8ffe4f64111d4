"""A gridded inventory from NetCDF or a Dataset, and its map on any grid."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from dataclasses import field as declared
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from dpipe.errors import InputError, expect, listing, reason
from dpipe.grid import Grid, area_from_equator
from dpipe.kernels.physics import TG_PER_YEAR
from dpipe.regions.region import Region
from dpipe.sources.axes import TURNS, CellAxis, overlaps
from dpipe.sources.files.variable import XarrayContainer
from dpipe.sources.inventories import sectors
from dpipe.sources.inventories.steps import TIME_AXES, TimeSteps
from dpipe.sources.inventories.substance import check_meaning, mass_counted, scale_of
from dpipe.sources.physical import is_fill

MOST_FLUX = 1e-2  # kg m-2 s-1: some hundred times the largest blowout, in a cell of 1 km²
MOST_IN_ALL = 10_000  # Tg/yr: over ten times the world's methane, or its carbon monoxide
InventoryLike = str | os.PathLike[str] | xr.Dataset | xr.DataArray


@dataclass(frozen=True)
class Inventory:
    """An inventory's mean emission, on its own grid."""

    name: str
    lat_edges: np.ndarray  # ascending, and not always evenly spaced
    lon_edges: np.ndarray
    rates: np.ndarray  # kg s-1 in each cell
    notes: tuple[str, ...] = ()
    sectors: Mapping[str, np.ndarray] = declared(default_factory=dict)  # each variable's `rates`, if it has several
    steps: tuple[TimeSteps, ...] = ()  # of each variable
    days: ArrayLike = ()  # over which it is the mean

    def steps_for(self, days: ArrayLike) -> bytes:
        """What is the same for any two sets of days over which the file has the same mean."""
        return np.round(np.concatenate([steps.weights(days) for steps in self.steps]), 9).tobytes()

    def covers(self, outline: Region) -> bool:
        """Whether its grid holds an outline, but for a sliver."""
        (west, east), (south, north) = self.lon_edges[[0, -1]], self.lat_edges[[0, -1]]
        inside = sum(shapely.clip_by_rect(outline.shape, west + turn, south, east + turn, north).area for turn in TURNS)
        return bool(inside > 0.99 * outline.shape.area)

    def sectors_on(self, grid: Grid) -> np.ndarray:
        """kg m-2 s-1 on (sector, lat, lon)."""
        return np.array([replace(self, rates=own)._shared_out(grid) / grid.area for own in self.sectors.values()])

    def on(self, grid: Grid) -> np.ndarray:
        """kg m-2 s-1. Each of the inventory's cells is shared out by area."""
        return self._shared_out(grid) / grid.area

    def within(self, outline: Region) -> float:
        """kg s-1 in an outline."""
        grid = Grid.covering(outline.box, 0.1)
        return float((self._shared_out(grid) * outline.shares(grid)).sum())

    def _shared_out(self, grid: Grid) -> np.ndarray:
        """kg s-1 in each of a grid's cells."""
        target, source = (np.sin(np.radians(np.clip(edges, -90, 90))) for edges in (grid.lat_edges, self.lat_edges))
        rows = overlaps(target, source)
        cols: csr_array = sum(overlaps(grid.lon_edges + turn, self.lon_edges) for turn in TURNS)
        density = self.rates / np.diff(source)[:, None] / np.diff(self.lon_edges)
        return (cols @ (rows @ density).T).T


@dataclass(frozen=True)
class InventoryFile:
    """A file or a Dataset, and the variables asked of it. They have been checked, and no data has been read."""

    source: Path | xr.Dataset
    variables: tuple[str, ...]
    named: tuple[str, ...]  # those that no pattern chose
    units: str | None  # in place of the file's

    @classmethod
    def find(cls, spec: InventoryLike, units: str | None = None) -> "InventoryFile":
        """From FILE, or FILE:NAMES, with commas or plus signs between names and with * in patterns. Reads no data.

        Of a Dataset, every sector is taken.
        """
        expect(str | os.PathLike | xr.Dataset | xr.DataArray, "a path, a Dataset or a DataArray", inventory=spec)
        source: Path | xr.Dataset
        if isinstance(spec, xr.DataArray):
            source, requested = spec.to_dataset(name=(name := str(spec.name or "emission"))), name
        elif isinstance(spec, xr.Dataset):
            source, requested = spec, "*"
        else:
            spec = os.path.expanduser(spec)
            path, _, requested = (spec, "", "") if Path(spec).exists() else spec.rpartition(":")
            if not (source := Path(path)).is_file():
                raise InputError(f"There is no inventory file {path or spec}.")
        with _opened(source) as dataset:
            plane = {axis.dim for axis in _axes(dataset)}
            gridded = {str(name): _is_rate(field) for name, field in dataset.items() if plane <= set(field.dims)}
            names, named = sectors.chosen(requested, gridded, str(source) if isinstance(source, Path) else "")
            for name in names:
                scale_of(name, units or str(dataset[name].attrs.get("units", "")), None)
        return cls(source, names, named, units)

    @property
    def version(self) -> float | None:
        return os.path.getmtime(self.source) if isinstance(self.source, Path) else None

    def read(self, gas: str, days: ArrayLike) -> Inventory:
        """The mean rate over the months of some days, which count from 1970."""
        notes = list[str]()
        with _opened(self.source) as dataset:
            lat, lon = _axes(dataset)
            names = self._sectors(dataset, lat, lon, gas, days, notes)
            rates, each = np.zeros(1), dict[str, np.ndarray]()
            for name in names:
                own = self._rates(dataset, name, lat, lon, gas, days, notes)
                rates = rates + own
                each |= {name: own.astype(np.float32)} if len(names) > 1 else {}
            steps = tuple(TimeSteps.of(dataset, dataset[name], _time_axis(dataset[name])) for name in names)
        title = f"{self.source.name if isinstance(self.source, Path) else 'Dataset'}: {' + '.join(names)}"
        return Inventory(title, lat.edges, lon.edges, rates, tuple(dict.fromkeys(notes)), each, steps, days)

    def _sectors(
        self, dataset: xr.Dataset, lat: CellAxis, lon: CellAxis, gas: str, days: ArrayLike, notes: list[str]
    ) -> list[str]:
        """The variables, less any that is a total of others among them."""
        if len(self.variables) == 1:
            return list(self.variables)
        maps = ((name, self._rates(dataset, name, lat, lon, gas, days, [])) for name in self.variables)
        described = {name: str(dataset[name].attrs.get("long_name", "")) for name in self.variables}
        totals = sectors.totals_among({name: sectors.signature(rates) for name, rates in maps}, described)
        for name in (name for name in totals if name in self.named):
            raise InputError(f"{name} is a total, and adding the others to it would count them twice")
        if totals:
            notes.append(
                f"The inventory's {listing(totals)} is left out of the sum, since a total would count its sectors "
                "twice."
            )
        return [name for name in self.variables if name not in totals]

    def _rates(
        self, dataset: xr.Dataset, name: str, lat: CellAxis, lon: CellAxis, gas: str, days: ArrayLike, notes: list[str]
    ) -> np.ndarray:
        """kg s-1 in each cell."""
        field = dataset[name]
        area = np.diff(area_from_equator(lat.edges))[:, None] * np.diff(lon.edges)
        units = self.units or str(field.attrs.get("units", ""))
        check_meaning(field, dataset.attrs, gas)
        counted_as, molar_mass = mass_counted(field, units, gas)
        scale, per_area, is_rate = scale_of(name, units, gas, molar_mass)
        if scale != scale_of(name, units, gas)[0]:
            notes.append(
                f"The inventory's {name} is a mass of {counted_as}, and is converted to that of {gas.upper()}."
            )
        time = _time_axis(field)
        if extra := [dim for dim in field.dims if dim not in (time, lat.dim, lon.dim) and field.sizes[dim] > 1]:
            raise InputError(f"{name} has the extra dimension {listing(extra)}; select along it, or add it up, first")
        steps = TimeSteps.of(dataset, field, time)
        if not is_rate and (steps.seconds is None or (per_area and steps.years is None)):
            raise InputError(f"its units, '{units}', are not a rate, and no dates say how long a step lasts")
        if not is_rate and steps.assumed:
            notes.append(
                f"The inventory is in {units}, and does not say over how long. A step is taken for {steps.assumed}."
            )
        weights = steps.weights(days)
        if steps.years is not None:
            notes.append(f"The inventory is that of {listing(np.unique(steps.years[weights > 0]), 12)}.")

        total, weight = np.zeros(area.shape), 0.0
        for step in np.flatnonzero(weights):
            plane = (field.isel({time: step}) if time else field).transpose(..., lat.dim, lon.dim)
            values = _without_fills(plane.values.reshape(plane.shape[-2:])[np.ix_(lat.order, lon.order)], name, notes)
            if not np.isnan(values).all():
                seconds = 1 if is_rate or steps.seconds is None else steps.seconds[step]
                total += np.nan_to_num(values) * weights[step] / seconds
                weight += weights[step]
        if not weight:
            raise InputError(f"{name} holds no value for the months of the observations")
        rates = total / weight * scale * (area if per_area else 1)
        if (np.abs(rates / area) > MOST_FLUX).any() or np.abs(rates).sum() * TG_PER_YEAR > MOST_IN_ALL:
            raise InputError(
                f"{name} comes to {rates.sum() * TG_PER_YEAR:,.3g} Tg/yr, and reaches {np.abs(rates / area).max():.3g} "
                f"kg m-2 s-1, which cannot be. Its units ('{units}') must be wrong, or it has an undeclared fill"
            )
        if (sinks := -rates[rates < 0].sum()) > 0.1 * rates[rates > 0].sum():
            notes.append(f"The inventory's {name} has negative values, which come to {-sinks * TG_PER_YEAR:.3g} Tg/yr.")
        return rates


@contextmanager
def _opened(source: Path | xr.Dataset) -> Iterator[xr.Dataset]:
    path, undecoded = (
        source if isinstance(source, Path) else "Dataset",
        {"decode_times": False, "decode_timedelta": False},
    )
    try:
        opening: Any = xr.open_dataset(source, **undecoded) if isinstance(source, Path) else nullcontext(source)  # type: ignore[arg-type]
        with opening as dataset:
            yield dataset
    except InputError as error:
        raise InputError(f"Cannot use the inventory {path}: {str(error).rstrip('.')}.") from None
    except Exception as error:  # a damaged file can make the libraries raise anything
        raise InputError(f"Cannot read {path} as NetCDF: {reason(error)}") from None


def _time_axis(field: xr.DataArray) -> str | None:
    return next((str(dim) for dim in field.dims if str(dim).casefold() in TIME_AXES), None)


def _axes(dataset: xr.Dataset) -> tuple[CellAxis, CellAxis]:
    return CellAxis.of(file := XarrayContainer(dataset), "latitude"), CellAxis.of(file, "longitude")


def _is_rate(field: xr.DataArray) -> bool:
    try:
        return bool(scale_of("", str(field.attrs.get("units", "")), None))
    except InputError:
        return False


def _without_fills(values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """A positive number could be a real one, so it counts as a fill only where it is repeated."""
    values = values.astype(float)
    suspect = is_fill(values) & (values != 0)
    fills = (suspect & ((values < 0) | (suspect.sum() > 1))) | (np.abs(values) > 9e36)
    if fills.any():
        notes.append(f"The inventory's {name} holds {values[fills][0]:g}, which is taken for no value and left out.")
    return np.where(fills, np.nan, values)
