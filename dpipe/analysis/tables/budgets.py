"""Budgets: a map summed over the area of a region and of its zones, with the jackknife's error and the total error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import shapely
from scipy.sparse import csc_array, csr_array
from scipy.special import stdtrit

from dpipe.analysis.cells.tiles import Tile, boxed, from_calls
from dpipe.analysis.maps import LAYERS, REPLICATES, VARIANCE, WHOLE
from dpipe.grid import METRES_PER_DEGREE, Grid, unit_vectors
from dpipe.kernels.physics import MOLAR_MASS, TG_PER_YEAR, moles_per_area
from dpipe.kernels.sums import jackknife
from dpipe.regions.region import Region
from dpipe.regions.sphere import edges_of

COLUMNS = [
    "region", "zone", "period", "method", "tg_per_year", "sigma", "low", "high", "sigma_propagated",
    "map_coverage", "daily_coverage", "days",
]  # fmt: skip
INVENTORY = "inventory_tg_per_year"
ERROR_COLUMNS = [
    "region", "zone", "period", "method", "tg_per_year", "sigma", "sigma_wind", "sigma_pattern", "sigma_total",
]  # fmt: skip
TOTAL_COLUMNS = ["sigma_total", "low_total", "high_total"]  # the last columns of the budget

# After a zone's summed layers come its m² in the map, with an estimate, with a variance, and times days seen,
# then the moles of its mean enhancement, the kg s-1 that lie in its small holes, and the inventory's kg s-1.
MAPPED, ESTIMATED, WITH_VARIANCE, AREA_DAYS, MOLES, IN_HOLES, IN_INVENTORY = range(LAYERS, LAYERS + 7)

# The retrieval's lasting pattern, as it is in a real year over Colorado once altitude is allowed for.
PATTERN = 4.0  # ppb of standard deviation
PATTERN_LENGTH = 100_000.0  # m over which its correlation falls to 1/e
MOST_PIECES = 1000  # of an outline
NORMAL_95 = 1.959964


@dataclass(frozen=True)
class Zones:
    """A region, and then those of the zones that touch its map."""

    grid: Grid
    names: list[str]  # empty for the region itself
    outlines: list[Region | None]  # None for the whole map

    @classmethod
    def of(cls, grid: Grid, region: Region | None, zones: Sequence[Region]) -> "Zones":
        zones = [zone for zone in zones if zone.touches(grid)]
        return cls(grid, ["", *(zone.name for zone in zones)], [region, *zones])

    def on(self, bands: Sequence[range]) -> da.Array:
        """Lazily, the `Areas` of each band."""
        calls = []
        boxes = [each.box if each else None for each in self.outlines]
        for rows in bands:
            grid = self.grid.window(rows, range(self.grid.nx))
            near = {n: self.outlines[n] for n, box in enumerate(boxes) if box is None or all(grid.locate(box))}
            calls.append(partial(_areas, rows.start, grid, near, len(boxes)))
        identity = self.grid, bands, [each and each.shape.wkb for each in self.outlines]
        return from_calls("zones", identity, calls, ((1,), (1,) * len(bands), (1,)))


@dataclass(frozen=True)
class Areas:
    """The area that each zone has in each cell of one band."""

    first_row: int
    inside: csc_array  # (zone, cell) in m²

    def on(self, tile: Tile) -> csr_array:
        """The m² of each zone in each cell of a tile, as (zone, cell)."""
        first, last = ((row - self.first_row) * len(tile.cols) for row in (tile.rows.start, tile.rows.stop))
        return self.inside[:, first:last].tocsr()


def areas_inside(grid: Grid, outlines: dict[int, Region | None], count: int) -> csc_array:
    """The m² of each zone in each cell, as (zone, cell). Of `count` zones, only the numbered `outlines` are near."""
    entries = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for number, outline in outlines.items():
        rows, cols = grid.locate(outline.box) if outline else (range(grid.ny), range(grid.nx))
        window = grid.window(rows, cols)
        inside = (outline.shares(window) if outline else np.ones(window.shape)) * window.area
        row, col = np.nonzero(inside)
        cell = (row + rows.start) * grid.nx + (col + cols.start) % grid.nx
        entries.append((np.full(len(cell), number), cell, inside[row, col]))
    zone, cell, area = map(np.concatenate, zip(*entries))
    return csc_array((area, (zone, cell)), shape=(count, grid.ny * grid.nx))


def region_cells(weights: csr_array) -> np.ndarray:
    """The flat places in a tile of the region's own cells."""
    return weights[[0]].indices


def _areas(first_row: int, grid: Grid, outlines: dict[int, Region | None], count: int) -> np.ndarray:
    return boxed(Areas(first_row, areas_inside(grid, outlines, count)))


def zone_sums(
    areas: csr_array, layers: np.ndarray, flux: np.ndarray, filled: np.ndarray, inventory: np.ndarray
) -> np.ndarray:
    """Each zone's sums over one tile, as (period, zone, column).

    The first LAYERS columns are the map's layers × area, in kg s-1, but for the variance, in its square. The rest are
    MAPPED to IN_INVENTORY.

    areas : (zone, cell) m².
    layers : (period, layer, cell) a method's emission in kg m-2 s-1.
    flux : (period, 4, cell) as `TileMeans.flux` gives it.
    filled : (period, 1, cell) E2's map with its small holes filled, in kg m-2 s-1.
    inventory : (cell) kg m-2 s-1.
    """
    sums = np.zeros((len(layers), areas.shape[0], IN_INVENTORY + 1))
    for period, (maps, days, column) in enumerate(zip(layers, flux[:, 0], flux[:, 3])):
        estimated, with_variance = ~np.isnan(maps[WHOLE]), ~np.isnan(maps[WHOLE] + maps[VARIANCE])
        moles, in_holes = np.nan_to_num(column) * estimated, np.nan_to_num(filled[period, 0]) * ~estimated
        extras = [np.ones(len(days)), estimated, with_variance, days, moles, in_holes, inventory * estimated]
        sums[period] = np.hstack([areas @ np.where(np.isnan(maps), 0, maps).T, areas @ np.column_stack(extras)])
        sums[period, :, VARIANCE] = areas.power(2) @ np.where(with_variance, maps[VARIANCE], 0)
    return sums


def budget_figures(sums: np.ndarray, outline_area: float, length: int, blocks_seen: int) -> dict[str, Any]:
    """One row's numbers, from a zone's sums in one period of `length` days. Missing cells are never made up for."""
    # The outline's own area counts only if it passes the map's edge: the two differ slightly, since shares are planar.
    area = outline_area if outline_area > 1.002 * sums[MAPPED] else sums[MAPPED]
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
        "enhancement": sums[MOLES] / sums[ESTIMATED] if estimated else np.nan,  # mol m-2, for the warnings alone
        "in_holes": sums[IN_HOLES] * TG_PER_YEAR,  # likewise
        INVENTORY: sums[IN_INVENTORY] * TG_PER_YEAR if estimated else np.nan,
    }


def total_error(row: dict[str, Any], wind_error: float, sigma_pattern: float) -> dict[str, float]:
    """A budget's total error and its terms, in Tg yr-1.

    The terms are independent. A pattern that is not known, as for other gases, is left out.
    """
    total = row["tg_per_year"]
    sigma_wind = wind_error * abs(row["tg_per_year"])
    sigma_pattern = sigma_pattern if np.isfinite(total) else np.nan
    systematic = np.hypot(sigma_wind, np.nan_to_num(sigma_pattern))
    reach = np.hypot(row["high"] - total, NORMAL_95 * systematic)
    return {
        "sigma_wind": sigma_wind,
        "sigma_pattern": sigma_pattern,
        "sigma_total": np.hypot(row["sigma"], systematic),
        "low_total": total - reach,
        "high_total": total + reach,
    }


def pattern_covariance(outline: Region) -> np.ndarray:
    """The 2 × 2 matrix C for which a mean wind w, in m s-1, gives a methane budget a variance of wᵀCw in (Tg yr-1)².

    A pattern b that stays with the ground adds ∮ b w·n ds round the outline. With b a random field, the variance of
    that is a double integral of its covariance, which is summed here over short pieces of the outline.
    """
    step = max(outline.shape.length / MOST_PIECES, 0.1)  # degrees
    starts, ends = edges_of(shapely.segmentize(outline.shape, step))
    middles, (east, north) = (starts + ends) / 2, METRES_PER_DEGREE * (ends - starts).T
    normals = np.column_stack([north, -east * np.cos(np.radians(middles[:, 1]))])
    _, first, piece = np.unique(middles // step, axis=0, return_index=True, return_inverse=True)
    normals = np.column_stack([np.bincount(piece.ravel(), each) for each in normals.T])
    points = unit_vectors(*middles[first].T)
    chords = np.sqrt(np.maximum(2 - 2 * points @ points.T, 0)) * np.degrees(METRES_PER_DEGREE)
    size = moles_per_area(np.array(PATTERN), np.array(101_325)) * MOLAR_MASS["ch4"] * TG_PER_YEAR
    return size**2 * normals.T @ np.exp(-chords / PATTERN_LENGTH) @ normals
