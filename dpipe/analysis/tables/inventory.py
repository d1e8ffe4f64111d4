"""A gridded bottom-up inventory, moved onto a map's grid with its mass kept."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from dpipe.analysis.cells.record import upright
from dpipe.errors import InputError, choose, listing, reason, warn
from dpipe.grid import Grid
from dpipe.kernels.physics import MOLAR_MASS, SECONDS_PER_YEAR
from dpipe.sources.units import AVOGADRO

_MASSES = {"kg": 1, "g": 1e-3, "mg": 1e-6, "Mg": 1e3, "Gg": 1e6, "Tg": 1e9, "kt": 1e6} | dict.fromkeys(
    ("t", "ton", "tons", "tonne", "tonnes", "Tonnes"), 1e3
)
_AMOUNTS = {"mol": 1, "molec": 1 / AVOGADRO, "molecules": 1 / AVOGADRO, "moleccm": 1 / AVOGADRO}
_AREAS = {"m": 1, "km": 1e6, "cm": 1e-4}
_TIMES = {"s": 1, "h": 3600, "hr": 3600, "d": 86400, "day": 86400} | dict.fromkeys(
    ("a", "y", "yr", "year"), SECONDS_PER_YEAR
)


@dataclass(frozen=True)
class Inventory:
    name: str
    grid: Grid
    rates: np.ndarray  # kg s-1 in each cell

    @classmethod
    def read(cls, spec: str | Path, gas: str) -> "Inventory":
        """From FILE[:VARIABLE]. Several time steps are averaged."""
        path, name = split_spec(str(spec))
        try:
            with xr.open_dataset(path, decode_times=False) as opened:
                dataset = upright(opened)
                gridded = [str(key) for key, each in dataset.data_vars.items() if {"lat", "lon"} <= set(each.dims)]
                gridded = gridded if name else [key for key in gridded if "area" not in key.casefold()]
                if not name and len(gridded) != 1:
                    raise InputError(
                        f"Name the inventory's variable, as {path}:VARIABLE. It holds {listing(gridded, 20)}."
                    )
                field = dataset[choose("inventory variable", name or gridded[0], gridded)].load()
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path} as NetCDF: {reason(error)}") from None
        if extra := [dim for dim in field.dims if dim not in ("time", "lat", "lon") and field.sizes[dim] > 1]:
            raise InputError(f"{field.name} has the extra dimension {listing(extra)}. Add it up first.")
        grid = Grid.from_centres(field.lat.values.astype(float), field.lon.values.astype(float))
        steps = field.transpose(..., "lat", "lon").fillna(0).values.astype(float).reshape(-1, *grid.shape)
        scale, per_area = _scale(str(field.attrs.get("units", "")), gas, len(steps))
        return cls(
            f"{Path(path).name}: {field.name}", grid, steps.mean(axis=0) * scale * (grid.area if per_area else 1)
        )

    def on(self, grid: Grid) -> np.ndarray:
        """kg m-2 s-1. Each of the inventory's cells is shared out by area."""
        sines = [np.sin(np.radians(np.clip(each.lat_edges, -90, 90))) for each in (grid, self.grid)]
        rows = _shares(*sines)
        cols: csr_array = sum(_shares(grid.lon_edges + turn, self.grid.lon_edges) for turn in (-720, -360, 0, 360))
        if (rows @ np.diff(sines[1])).sum() < 0.999 * np.ptp(
            sines[0]
        ) or cols.sum() * self.grid.dlon < 0.999 * grid.nx * grid.dlon:
            warn(f"The inventory covers only part of the map {grid.box}, and counts as zero elsewhere.")
        return (cols @ (rows @ self.rates).T).T / grid.area


def split_spec(spec: str) -> tuple[str, str]:
    path, _, name = (spec, "", "") if Path(spec).exists() else spec.rpartition(":")
    if not Path(path).is_file():
        raise InputError(f"There is no inventory file {path or spec}.")
    return path, name


def _shares(target: np.ndarray, source: np.ndarray) -> csr_array:
    """The share of each source interval that falls in each target interval."""
    edges = np.union1d(target, source)
    edges = edges[(edges >= max(target[0], source[0])) & (edges <= min(target[-1], source[-1]))]
    to, of = (np.searchsorted(each, edges[:-1], side="right") - 1 for each in (target, source))
    return csr_array((np.diff(edges) / np.diff(source)[of], (to, of)), shape=(len(target) - 1, len(source) - 1))


def _scale(units: str, gas: str, steps: int) -> tuple[float, bool]:
    """The factor to kg s-1, and whether the values are also for each m²."""
    words = [
        word for word in re.findall(r"[A-Za-z]+", re.sub(gas, "", units, flags=re.I)) if word not in ("per", "cell")
    ]
    masses = _MASSES | {name: moles * MOLAR_MASS[gas] for name, moles in _AMOUNTS.items()}
    words += ["cm"] * ("moleccm" in words)
    areas, times = [_AREAS[w] for w in words[1:] if w in _AREAS], [_TIMES[w] for w in words[1:] if w in _TIMES]
    if words and words[0].casefold() in ("tonnes", "tons") and len(words) == 1 and steps in (1, 12):
        times, words = [SECONDS_PER_YEAR / steps], [*words, "step"]  # EDGAR's totals, for a year or for each month
    if not words or words[0] not in masses or len(times) != 1 or len(areas) > 1 or len(words) != 2 + len(areas):
        raise InputError(f"The inventory's units, '{units}', are not a rate such as 'kg m-2 s-1' or 'Mg a-1 km-2'.")
    return masses[words[0]] / times[0] / (areas[0] if areas else 1), bool(areas)
