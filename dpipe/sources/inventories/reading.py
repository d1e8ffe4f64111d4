"""Read a gridded inventory from NetCDF or a Dataset, and regrid it.

The rows may be unevenly spaced. An undeclared fill value such as -999 is left out, and `methods.txt` names it.
"""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from dataclasses import field as declared
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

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

MAX_FLUX = 1e-2  # kg m-2 s-1: some hundred times the largest blowout, in a cell of 1 km²
MAX_TOTAL = 10_000  # Tg/yr: over ten times the world's methane, or its carbon monoxide
SECTOR_AXES = ("sector", "sectors", "category", "categories")
InventoryLike = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | xr.Dataset | xr.DataArray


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


class Layer(NamedTuple):
    """Where one sector's map is stored: a variable, or one index along a variable's sector dimension."""

    source: Path | xr.Dataset
    variable: str
    selection: Mapping[str, int]  # its index along the sector dimension, if there is one


@dataclass(frozen=True)
class InventoryFile:
    """The sectors that were requested from some files or a Dataset. They are checked, but no map has been read."""

    layers: Mapping[str, Layer]  # by the name of the sector
    variables: tuple[str, ...]  # the sectors to add up
    named: tuple[str, ...]  # those of them that were named explicitly, and not by a pattern
    units: str | None  # in place of the files' own

    @classmethod
    def find(cls, spec: InventoryLike, units: str | None = None) -> "InventoryFile":
        """Find the sectors in FILE or FILE:NAMES, in a list of those, or in a Dataset, of which all are taken.

        Names are separated by commas or plus signs, and may be patterns with *. The sectors of several files are
        named after the files.
        """
        specs = list(spec) if isinstance(spec, list | tuple) else [spec]
        if not specs:
            raise InputError("The list of inventory files is empty.")
        found = [cls._find_one(each, units) for each in specs]
        if len(found) == 1:
            return found[0]
        paths = [next(iter(each.layers.values())).source for each in found]
        if not all(isinstance(path, Path) for path in paths):
            raise InputError("A list of inventories must hold paths. Merge Datasets or DataArrays into one Dataset.")
        files = {path.resolve(): path.stem for path in paths if isinstance(path, Path)}
        file_names = dict(zip(files, sectors.names_of_files(list(files.values()))))
        every = [(Path(str(own.source)).resolve(), name, own) for each in found for name, own in each.layers.items()]
        layers = {}
        for path, name, layer in every:
            is_only_one = len({other for place, other, _ in every if place == path}) == 1
            layers[file_names[path] if is_only_one else f"{file_names[path]}_{name}"] = layer
        return cls(layers, tuple(layers), (), units)

    @classmethod
    def _find_one(cls, spec: Any, units: str | None) -> "InventoryFile":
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
            layers = _layers_in(source, dataset)
            is_rate = {name: _is_rate(dataset[layer.variable]) for name, layer in layers.items()}
            groups = defaultdict[str, list[str]](list)
            for name in (name for name, layer in layers.items() if layer.selection):
                groups[layers[name].variable].append(name)
            names, named = sectors.chosen(requested, is_rate, groups, str(source) if isinstance(source, Path) else "")
            if not names:
                raise InputError(f"'{requested}' names no variable")
            for variable in (layers[name].variable for name in names):
                scale_of(variable, units or str(dataset[variable].attrs.get("units", "")), None)
        return cls({name: layers[name] for name in names}, names, named, units)

    @property
    def version(self) -> tuple[float, ...] | None:
        """The files' modification times, or None for a Dataset in memory."""
        sources = (layer.source for layer in self.layers.values())
        return tuple(os.path.getmtime(source) for source in sources if isinstance(source, Path)) or None

    def read(self, gas: str, days: ArrayLike) -> Inventory:
        """Read the mean emission over the months of some days, which count from 1970."""
        names, notes = self._without_totals(gas, days)
        rates, each, steps = np.zeros(1), dict[str, np.ndarray](), list[TimeSteps]()
        for name, own in zip(names, self._read_each(names, gas, days), strict=True):
            rates = rates + own.rates
            each |= {name: own.rates.astype(np.float32)} if len(names) > 1 else {}
            steps += own.steps
            notes += own.notes
        sources = (self.layers[name].source for name in names)
        files = dict.fromkeys(source.name if isinstance(source, Path) else "Dataset" for source in sources)
        title = f"{', '.join(files)}: {' + '.join(names)}"
        return Inventory(
            title, own.lat_edges, own.lon_edges, rates, tuple(dict.fromkeys(notes)), each, tuple(steps), days
        )

    def _without_totals(self, gas: str, days: ArrayLike) -> tuple[list[str], list[str]]:
        """Return the sectors that are not totals of other requested sectors, and a note if any was left out."""
        if len(self.variables) == 1:
            return list(self.variables), []
        maps = zip(self.variables, self._read_each(self.variables, gas, days), strict=True)
        totals = sectors.totals_among({name: sectors.signature(own.rates) for name, own in maps})
        for name in (name for name in totals if name in self.named):
            raise InputError(f"The inventory's {name} is a total, and adding the others to it would count them twice.")
        note = f"The inventory's {listing(totals)} is left out of the sum, since a total would count its sectors twice."
        return [name for name in self.variables if name not in totals], [note] * bool(totals)

    def _read_each(self, names: Sequence[str], gas: str, days: ArrayLike) -> Iterator[Inventory]:
        """Read the sectors one at a time, opening each file once. They must all be on the same grid."""
        grid = None
        for _, group in groupby(names, key=lambda name: id(self.layers[name].source)):
            own = list(group)
            with _opened(self.layers[own[0]].source) as dataset:
                lat, lon = _axes(dataset)
                grid = grid or (lat.edges, lon.edges)
                for edges, first in zip((lat.edges, lon.edges), grid):
                    if edges.shape != first.shape or not np.allclose(edges, first, rtol=0, atol=1e-3):
                        raise InputError(f"its grid is not that of {names[0]}; regrid the sectors to one grid first")
                for name in own:
                    field = dataset[self.layers[name].variable].isel(self.layers[name].selection)
                    yield self._read_sector(name, dataset, field, lat, lon, gas, days)

    def _read_sector(
        self, name: str, dataset: xr.Dataset, field: xr.DataArray, lat: CellAxis, lon: CellAxis, gas: str,
        days: ArrayLike,
    ) -> Inventory:  # fmt: skip
        notes = list[str]()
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
            raise InputError(
                f"its units, '{units}', are not a rate, and it does not say how long a step lasts. "
                f"Give them with --inventory-units, such as '{units}/yr' or '{units}/month'"
            )
        if not is_rate and steps.assumed:
            notes.append(
                f"The inventory is in {units}, but does not state the period that this covers. Each time step is "
                f"assumed to cover {steps.assumed}."
            )
        weights = steps.weights(days)
        if steps.years is not None:
            notes.append(f"The inventory is for {listing(np.unique(steps.years[weights > 0]), 12)}.")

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
        if (np.abs(rates / area) > MAX_FLUX).any() or np.abs(rates).sum() * TG_PER_YEAR > MAX_TOTAL:
            raise InputError(
                f"{name} comes to {rates.sum() * TG_PER_YEAR:,.3g} Tg/yr, and reaches "
                f"{np.abs(rates / area).max():.3g} kg m-2 s-1, which is implausible. Its units ('{units}') must be "
                "wrong, or it has an undeclared fill value"
            )
        if (sinks := -rates[rates < 0].sum()) > 0.1 * rates[rates > 0].sum():
            notes.append(f"The inventory's {name} has negative values, which come to {-sinks * TG_PER_YEAR:.3g} Tg/yr.")
        return Inventory(name, lat.edges, lon.edges, rates, tuple(notes), steps=(steps,))


def _layers_in(source: Path | xr.Dataset, dataset: xr.Dataset) -> dict[str, Layer]:
    """List every map in a dataset by name. A variable with a sector dimension has one map for each sector."""
    plane = {axis.dim for axis in _axes(dataset)}
    fields = {str(name): field for name, field in dataset.items() if plane <= set(field.dims)}
    dims = {name: str(dim) for name, field in fields.items() for dim in field.dims if str(dim).lower() in SECTOR_AXES}
    layers = {name: Layer(source, name, {}) for name in fields if name not in dims}
    for name, dim in dims.items():
        own = sectors.names_along(dataset, dim)
        prefix = f"{name}_" if len(dims) > 1 or not layers.keys().isdisjoint(own) else ""
        layers |= {prefix + sector: Layer(source, name, {dim: number}) for number, sector in enumerate(own)}
    return layers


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
        notes.append(
            f"The inventory's {name} holds {values[fills][0]:g}, which is treated as a fill value and left out."
        )
    return np.where(fills, np.nan, values)
