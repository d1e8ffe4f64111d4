"""Budgets: a map summed over the area of a region and of its zones, with the jackknife's error and the total error."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.special import stdtrit

from dpipe.analysis.domain import Domain
from dpipe.analysis.maps import WHOLE_CUBE
from dpipe.analysis.means import Replicated
from dpipe.analysis.periods import BLOCKS
from dpipe.grid import METRES_PER_DEGREE, unit_vectors
from dpipe.instrument import PATTERN, PATTERN_LENGTH
from dpipe.kernels.physics import MOLAR_MASS, TG_PER_YEAR, moles_per_area
from dpipe.regions.region import Region
from dpipe.regions.sphere import edges_of
from dpipe.results.totals import BUDGET_DIMS, Zones

COLUMNS = [
    "region", "zone", "period", "method", "tg_per_year", "sigma", "low", "high", "sigma_propagated",
    "map_coverage", "daily_coverage", "days",
]  # fmt: skip
INVENTORY = "inventory_tg_per_year"
ERROR_COLUMNS = [
    "region", "zone", "period", "method", "tg_per_year", "sigma", "sigma_wind", "sigma_pattern", "sigma_total",
]  # fmt: skip
TOTAL_COLUMNS = ["sigma_total", "low_total", "high_total"]  # the last columns of the budget
ROW_ORDER = ("zone", "period", "method")
MOST_PIECES = 1000  # of an outline
NORMAL_95 = 1.959964


def budget_table(totals: xr.Dataset, zones: Zones, domain: Domain) -> pd.DataFrame:
    """One region's rows of `budget.csv` and `errors.csv`, with what its checks need. Missing cells count as zero."""
    names = [str(name) for name, variable in totals.data_vars.items() if variable.dims == BUDGET_DIMS]
    sums = {name: totals.variables[name].transpose(*ROW_ORDER).values.ravel() for name in names}
    zone, period, method = np.indices([totals.sizes[dim] for dim in ROW_ORDER]).reshape(3, -1)
    days, blocks_seen = _days_and_blocks(totals.used.values, domain)[:, period, zone]

    # The outline's own area counts only if it passes the map's edge: the two differ slightly, since shares are planar.
    outline_area = np.array([outline.area() if outline else 0 for outline in zones.outlines])[zone]
    area = np.where(outline_area > 1.002 * sums["mapped_area"], outline_area, sums["mapped_area"])
    estimated = np.where(sums["estimated_area"] > 0, 1, np.nan)
    total = sums["emission"] * TG_PER_YEAR * estimated
    replicates = totals.replicates.transpose("block", *ROW_ORDER).values * TG_PER_YEAR
    sigma, blocks = Replicated(total, replicates).jackknife(blocks_seen)
    reach = sigma * stdtrit(np.maximum(blocks - 1, 1), 0.975)

    def mean(name: str, over: str) -> np.ndarray:
        return sums[name] / np.where(sums[over] > 0, sums[over], np.nan)

    table = {dim: totals[dim].values[number].tolist() for dim, number in zip(ROW_ORDER, (zone, period, method))} | {
        "tg_per_year": total,
        "sigma": sigma,
        "low": total - reach,
        "high": total + reach,
        "sigma_propagated": np.where(sums["area_with_variance"] > 0, np.sqrt(sums["variance"]) * TG_PER_YEAR, np.nan),
        "map_coverage": np.minimum(sums["estimated_area"] / area, 1),
        "daily_coverage": np.minimum(sums["area_days"] / area / domain.periods.lengths[period], 1),
        "days": days,
        INVENTORY: sums["inventory"] * TG_PER_YEAR * estimated,
        "enhancement": mean("enhancement", "estimated_area"),  # mol m-2
        "in_holes": sums["in_holes"] * TG_PER_YEAR,
    }
    table |= {name: mean(name, f"{name}_area") for name in sums if f"{name}_area" in sums}
    sigma_pattern = np.nan * total  # it is known only for methane
    if domain.gas == "ch4":
        whole = Region.from_box(WHOLE_CUBE, domain.grid.box)
        covariances = np.array([pattern_covariance(outline or whole) for outline in zones.outlines])[zone]
        wind = np.column_stack([table["u"], table["v"]])
        sigma_pattern = np.sqrt(np.abs(np.einsum("ni,nij,nj->n", wind, covariances, wind))) * estimated
    return pd.DataFrame(table | total_error(total, sigma, reach, domain.options.wind_error, sigma_pattern))


def total_error(
    total: np.ndarray, sigma: np.ndarray, reach: np.ndarray, wind_error: float, sigma_pattern: np.ndarray
) -> dict[str, np.ndarray]:
    """The total error and its terms, in Tg yr-1. `reach` is half of the jackknife's interval.

    The terms are independent. A pattern that is not known, as for other gases, is left out.
    """
    sigma_wind = wind_error * np.abs(total)
    systematic = np.hypot(sigma_wind, np.nan_to_num(sigma_pattern))
    reach = np.hypot(reach, NORMAL_95 * systematic)
    return {
        "sigma_wind": sigma_wind,
        "sigma_pattern": sigma_pattern,
        "sigma_total": np.hypot(sigma, systematic),
        "low_total": total - reach,
        "high_total": total + reach,
    }


def _days_and_blocks(used: np.ndarray, domain: Domain) -> np.ndarray:
    """Twice (period, zone): the days on which a zone was used, and the blocks of time that those lie in."""
    in_block = np.zeros((len(domain.periods) * BLOCKS, used.shape[1]), int)
    np.add.at(in_block, domain.periods.block, used.astype(int))
    return np.stack([in_block, in_block > 0]).reshape(2, len(domain.periods), BLOCKS, -1).sum(axis=2)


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
    normals = np.column_stack([np.bincount(piece.ravel(), component) for component in normals.T])
    points = unit_vectors(*middles[first].T)
    chords = np.sqrt(np.maximum(2 - 2 * points @ points.T, 0)) * np.degrees(METRES_PER_DEGREE)
    size = moles_per_area(np.array(PATTERN), np.array(101_325)) * MOLAR_MASS["ch4"] * TG_PER_YEAR
    return size**2 * normals.T @ np.exp(-chords / PATTERN_LENGTH) @ normals
