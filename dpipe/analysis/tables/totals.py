"""The small sums over zones from which the tables are made. Those of tiles add up to those of the map."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dpipe.analysis.daily.days import SEEN
from dpipe.analysis.maps import WHOLE, TileMeans, kg_per_mole
from dpipe.analysis.methods import PLAIN_WIND, Method
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.tables.budgets import region_cells, zone_sums
from dpipe.analysis.tables.hotspots import PEAK_HALO, candidates, discoveries
from dpipe.grid import Grid
from dpipe.kernels.stencils import BRIDGE, SECOND_ORDER, bridged, derivative, net_outflow
from dpipe.kernels.sums import moments


@dataclass(frozen=True)
class Totals:
    """All that the tables need of a map, for some periods. Zone 0 is the region itself."""

    seen: np.ndarray  # (day, 2, zone): whether a zone was observed, and whether it was also used
    sums: np.ndarray  # (period, method, zone, column of `zone_sums`)
    conditions: np.ndarray  # (period, method, zone, 2, 4): u, v and two corrections summed over an area, and that area
    moments: np.ndarray  # (period, method, bias, 6), to correlate the region's map with its surface
    peaks: np.ndarray  # (period, method) of `Candidates`, and in the end of `Hotspots`

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    @classmethod
    def joined(cls, runs: Sequence["Totals"]) -> "Totals":
        """One for the whole record, from those of consecutive runs of periods."""
        return cls(*(np.concatenate([getattr(run, each.name) for run in runs]) for each in fields(cls)))

    def with_hotspots_chosen(self, grid: Grid, methods: Sequence[Method], options: AnalysisOptions) -> "Totals":
        """With each map's candidates tested. That needs all of its tiles to have been added."""
        chosen = np.empty(self.peaks.shape, object)
        for (period, method), each in np.ndenumerate(self.peaks):
            chosen[period, method] = discoveries(each, grid, methods[method], options)
        return replace(self, peaks=chosen)

    @property
    def days_left_out(self) -> int:
        observed, used = self.seen[:, :, 0].sum(axis=0)
        return int(observed - used)


def halo(of_stencils: int, options: AnalysisOptions, with_hotspots: bool) -> int:
    """The cells round a tile that its totals need."""
    return max(max(of_stencils, 1) + PEAK_HALO * with_hotspots, options.stencil.halo + BRIDGE)


def of_tile(
    means: TileMeans, maps: Sequence[tuple[Method, np.ndarray]], areas: csr_array, inventory: np.ndarray | None,
    with_hotspots: bool,
) -> Totals:  # fmt: skip
    """One tile's totals, from each method's layers of emission and the zones' `areas` (zone, cell) in m²."""
    touched = np.flatnonzero(np.bincount(areas.indices, minlength=1))
    row, col = (each + means.halo for each in np.divmod(touched, len(means.tile.cols)))
    place = row * len(means.padded.cols) + col
    own = region_cells(areas[:, touched])
    prior = np.zeros(len(touched)) if inventory is None else inventory.reshape(-1)[touched]
    areas = areas[:, touched]
    surface_terms = _surface_terms(means)

    def at_cells(layers: np.ndarray) -> np.ndarray:
        return layers.reshape(*layers.shape[:2], -1).take(place, axis=2)

    flux = at_cells(means.flux)
    filled = at_cells(_across_holes(means))
    surface = at_cells(surface_terms)[..., own]
    winds = {each.wind: at_cells(means.plain(each.wind, 4)[:, 1:]) for each, _ in maps}
    conditions = {wind: _sums_and_areas(areas, values) for wind, values in winds.items()}
    columns: list[tuple[Any, ...]] = []
    for method, layers in maps:
        cells = at_cells(layers)
        sums = zone_sums(areas, cells, flux, filled, prior)
        tested = (row[own], col[own]) if with_hotspots else None
        sharp = means.emission(method, sharp=True) if with_hotspots and method.bridges else layers
        peaks = np.array(
            [candidates(means.padded, tested, *each) for each in zip(layers, sharp, surface_terms, means.flux)]
        )
        columns.append((sums, conditions[method.wind], moments(cells[:, WHOLE][:, None, own], surface), peaks))
    return Totals(_seen(means, areas.shape[0]), *(np.stack(each, axis=1) for each in zip(*columns)))


def _seen(means: TileMeans, zones: int) -> np.ndarray:
    days = means.sums.extent.days
    seen = np.zeros((len(days), len(SEEN), zones), bool)
    for layer, name in enumerate(SEEN):
        for table in means.sums.tables(name, means.tile.rows):
            seen[table["day"] - days.start, layer, table["zone"]] = True
    return seen


def _across_holes(means: TileMeans) -> np.ndarray:
    """In kg m-2 s-1: the divergence of the mean flux, once its small holes are filled."""
    options = means.domain.options
    days, *flux = np.split(means.flux[:, :3], 3, axis=1)
    seen = np.isfinite(flux[0])
    outflow = net_outflow(options.stencil, means.grid.dx, means.grid.dy)
    return kg_per_mole(means.domain.gas, options) * outflow(*np.where(seen, flux, bridged(days * seen, *flux)))


def _surface_terms(means: TileMeans) -> np.ndarray:
    """Altitude, albedo, and the slope of each along the mean wind, which a bias would map as."""
    u, v, surface = np.split(means.plain(PLAIN_WIND, 4)[:, 1:], [1, 2], axis=1)
    eastward, northward = (derivative(surface, SECOND_ORDER.first, axis, 1) for axis in "xy")
    return np.concatenate([surface, u * eastward / means.grid.dx[:, None] + v * northward / means.grid.dy], axis=1)


def _sums_and_areas(areas: csr_array, values: np.ndarray) -> np.ndarray:
    """(period, zone, 2, term): each term × area, summed where it is known, and that area in m²."""
    known = np.isfinite(values)
    both = np.concatenate([np.where(known, values, 0), known], axis=1)
    return np.array([areas @ each.T for each in both]).reshape(len(values), areas.shape[0], 2, -1)
