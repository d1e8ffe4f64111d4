"""Sums of an emission map over a region and its zones, with their errors."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtrit

from dpipe.analysis.maps import LAYERS, REPLICATES, VARIANCE, WHOLE
from dpipe.kernels.physics import TG_PER_YEAR
from dpipe.kernels.sums import jackknife

COLUMNS = [
    "region", "zone", "period", "method", "tg_per_year", "sigma", "low", "high", "sigma_propagated",
    "map_coverage", "daily_coverage", "days",
]  # fmt: skip
INVENTORY = "inventory_tg_per_year"
# After a zone's summed layers come its m² in the map, with an estimate, with a variance, and times days seen,
# then the moles of its mean enhancement, the kg s-1 that lie in its small holes, and the inventory's kg s-1.
MAPPED, ESTIMATED, WITH_VARIANCE, AREA_DAYS, MOLES, IN_HOLES, LISTED = range(LAYERS, LAYERS + 7)


def zone_sums(
    areas: csr_array, layers: np.ndarray, flux: np.ndarray, filled: np.ndarray, inventory: np.ndarray
) -> np.ndarray:
    """(period, zone, LISTED + 1), from `areas` (zone, cell) and maps on (period, layer, cell).

    `flux` is as `Means` has it, and `filled` is the map with its small holes filled.
    """
    sums = np.zeros((len(layers), areas.shape[0], LISTED + 1))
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
        INVENTORY: sums[LISTED] * TG_PER_YEAR if estimated else np.nan,
    }
