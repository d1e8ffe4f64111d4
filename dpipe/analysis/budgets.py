"""Sums of an emission map over a region and its zones, with their errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtrit

from dpipe.analysis.graphs import assemble, block
from dpipe.analysis.sums import LAYERS, REPLICATES, VARIANCE, WHOLE
from dpipe.analysis.tiles import Tiling
from dpipe.kernels.physics import TG_PER_YEAR
from dpipe.kernels.sums import jackknife
from dpipe.regions.region import Region

COLUMNS = [
    "region", "zone", "period", "method", "tg_per_year", "sigma", "low", "high", "sigma_propagated",
    "map_coverage", "daily_coverage", "days",
]  # fmt: skip
INVENTORY = "inventory_tg_per_year"
# After a zone's summed layers come these areas in m²: with an estimate, with a variance, and times days seen.
ESTIMATED, WITH_VARIANCE, AREA_DAYS, LISTED = range(LAYERS, LAYERS + 4)


@dataclass(frozen=True)
class Zones:
    """A region, and then those of the zones that touch its map."""

    names: list[str]  # empty for the region itself
    areas: list[float]  # m², including any part outside the map
    weights: dict[tuple[int, int], csr_array]  # each tile's (zone, cell) area inside, in m²

    @classmethod
    def of(cls, tiling: Tiling, region: Region | None, zones: Sequence[Region]) -> "Zones":
        grid = tiling.grid
        names: list[str] = []
        areas, entries = [], []
        for name, shape in [("", region), *((zone.name, zone) for zone in zones)]:
            rows, cols = grid.locate(shape.box) if shape else (range(grid.ny), range(grid.nx))
            if not (rows and cols):
                continue
            window = grid.window(rows, cols)
            inside = (shape.shares(window) if shape else np.ones(window.shape)) * window.area
            row, col = np.nonzero(inside)
            if len(row):
                entries.append(
                    (np.full(len(row), len(names)), row + rows.start, (col + cols.start) % grid.nx, inside[row, col])
                )
                names.append(name)
                whole = shape.area() if shape else 0  # the two sums differ slightly, since shares are planar
                areas.append(whole if whole > 1.002 * inside.sum() else inside.sum())
        zone, row, col, area = (np.concatenate(column) for column in zip(*entries))
        places = [
            np.searchsorted(np.cumsum(sizes), each, side="right") for sizes, each in zip(tiling.chunks, (row, col))
        ]
        number = places[0] * len(tiling.chunks[1]) + places[1]
        order = np.argsort(number, kind="stable")
        parts = np.split(order, np.searchsorted(number[order], np.arange(1, len(tiling.tiles))))
        weights = {}
        for (index, tile), own in zip(tiling.tiles.items(), parts):
            cell = (row[own] - tile.rows.start) * len(tile.cols) + col[own] - tile.cols.start
            weights[index] = csr_array(
                (area[own], (zone[own], cell)), shape=(len(names), len(tile.rows) * len(tile.cols))
            )
        return cls(names, areas, weights)


def zone_sums(tiling: Tiling, zones: Zones, layers: da.Array, flux: da.Array, inventory: np.ndarray | None) -> da.Array:
    """(period, zone, LISTED + 1), added up over the tiles."""
    calls = {
        (g, 0, 0, n): (
            partial(_sum_tile, zones.weights[index], None if inventory is None else inventory[tile.slices]),
            block(layers, g, 0, *index),
            block(flux, g, 0, *index),
        )
        for g in range(layers.numblocks[0])
        for n, (index, tile) in enumerate(tiling.tiles.items())
    }
    chunks = [layers.chunks[0], (len(zones.names),), (LISTED + 1,), (1,) * len(tiling.tiles)]
    identity = ([(each.data, each.indices) for each in zones.weights.values()], inventory)
    return assemble("budget", identity, calls, [layers, flux], chunks).sum(axis=-1)


def budget_figures(sums: np.ndarray, area: float, length: int, blocks_seen: int) -> dict[str, Any]:
    """One row's numbers, from a zone's sums in one period of `length` days. Missing cells are never made up for."""
    estimated = sums[ESTIMATED] > 0
    total = sums[WHOLE] * TG_PER_YEAR if estimated else np.nan
    (sigma,), (blocks,) = jackknife(
        np.array([total]), sums[REPLICATES, None] * TG_PER_YEAR, np.array([float(blocks_seen)])
    )
    reach = sigma * stdtrit(max(blocks - 1, 1), 0.975)
    return {
        "tg_per_year": total,
        "sigma": sigma,
        "low": total - reach,
        "high": total + reach,
        "sigma_propagated": np.sqrt(sums[VARIANCE]) * TG_PER_YEAR if sums[WITH_VARIANCE] > 0 else np.nan,
        "map_coverage": min(sums[ESTIMATED] / area, 1),
        "daily_coverage": min(sums[AREA_DAYS] / area / length, 1),
        INVENTORY: sums[LISTED] * TG_PER_YEAR if estimated else np.nan,
    }


def _sum_tile(weights: csr_array, inventory: np.ndarray | None, layers: np.ndarray, flux: np.ndarray) -> np.ndarray:
    touched = np.unique(weights.indices)
    weights = weights[:, touched]
    sums = np.zeros((len(layers), weights.shape[0], LISTED + 1, 1))
    for period, (maps, days) in enumerate(zip(layers, flux[:, 0])):
        cells = maps.reshape(LAYERS, -1).T[touched]
        estimated, with_variance = ~np.isnan(cells[:, WHOLE]), ~np.isnan(cells[:, WHOLE] + cells[:, VARIANCE])
        cells[np.isnan(cells)] = 0
        listed = np.zeros(len(touched)) if inventory is None else inventory.reshape(-1)[touched] * estimated
        extras = np.column_stack([estimated, with_variance, days.reshape(-1)[touched], listed])
        sums[period, :, :, 0] = np.hstack([weights @ cells, weights @ extras])
        sums[period, :, VARIANCE, 0] = weights.power(2) @ (cells[:, VARIANCE] * with_variance)
    return sums
