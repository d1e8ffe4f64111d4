"""The checks on a budget. Each yields the kind and the text of a warning, for every reason not to trust it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dpipe.analysis.methods import Method
from dpipe.analysis.periods import SEASONS, seasons
from dpipe.analysis.tables.hotspots import SURFACE_TERMS
from dpipe.errors import listing, plural
from dpipe.grid import Grid
from dpipe.kernels.fits import MIN_CELLS
from dpipe.kernels.sums import MIN_BLOCKS, correlation
from dpipe.regions.region import Region

COLUMNS = ["region", "zone", "period", "method", "kind", "warning"]
LOW_MAP_COVERAGE = 0.9
FEW_DAYS, LEAST_COVERAGE = 20, 0.5  # with less of either, a report shows a budget as too little data
FEW_DAYS_IN_SEASON = 3
STRONG_CORRELATION = 0.4
CELLS_FOR_CORRELATION = 30
WHOLE_COLUMN = {"ch4": 0.1, "co": 0.01}  # mol m-2: a fraction of the background, and far above any mean enhancement
NO_BACKGROUND = (
    "--background none was given, but the columns still hold their background. The result is then mostly the "
    "divergence of the wind and of the terrain, and no emission. Leave the flag out."
)
HOLE_SHARE = 0.03  # of a budget
LACKING = {
    "averaging_kernel": "The cube has no averaging kernel for most of these cells, so robust takes it as 1. "
    "TROPOMI's is 1.03 to 1.10 at the ground, and the budget is too high by as much.",
    "earlier_speed": "The cube has no wind from the hours before the overpass for most of these cells, so robust "
    "cannot correct for a daily cycle. Where the wind is 10% slower at the overpass, the budget is about 10% too low.",
}
KindAndText = tuple[str, str]


def as_rows(
    found: Iterable[KindAndText], region: str = "", zone: str = "", period: str = "", method: str = ""
) -> list[dict[str, Any]]:
    """Warnings as rows of `warnings.csv`. A field that is empty applies to all."""
    return [dict(zip(COLUMNS, (region, zone, period, method, kind, text))) for kind, text in found]


def too_little_data(budget: pd.DataFrame) -> pd.Series:
    """For each row of a budget, why its figure must not be shown as a result. Empty where it may be."""
    causes = {
        "most of the area has no estimate": budget.map_coverage < LEAST_COVERAGE,
        "too few days were seen to trust it": (budget.days < FEW_DAYS) | budget.sigma.isna(),
    }
    return pd.Series(np.select(list(causes.values()), list(causes), ""), budget.index)


def of_budget(row: Mapping[str, Any]) -> Iterator[KindAndText]:
    """Whether a row has an estimate, in enough of its area, and with an interval."""
    if np.isnan(row["tg_per_year"]):
        yield "no estimate", "No cell has an estimate, because too few neighbouring cells were seen."
        return
    if row["map_coverage"] < LOW_MAP_COVERAGE:
        yield (
            "coverage",
            f"Low map coverage: {row['map_coverage']:.0%} of the area has an estimate, and the rest counts as zero.",
        )
    if np.isnan(row["sigma"]):
        yield (
            "no interval",
            f"Too few days for an interval: it needs data in at least {MIN_BLOCKS} separate blocks of time.",
        )


def of_holes(row: Mapping[str, Any], method: Method) -> Iterator[KindAndText]:
    """Whether small holes hide part of a source. Coverage can read 98% while one lies in the rest."""
    lost = row["in_holes"]
    whole = row["tg_per_year"] + row["in_holes"]
    if not method.bridges and whole > 2 * row["sigma"] and lost > HOLE_SHARE * whole:
        yield (
            "hole",
            f"A hole in the map lies beside a source, and hides about {lost:.2g} Tg/yr. --method robust bridges small "
            "holes.",
        )


def of_corrections(shares: Mapping[str, float], gas: str) -> Iterator[KindAndText]:
    """From the share of the data that had each of the variables with which a method corrects."""
    for name, share in shares.items():
        if share < 0.5 and (gas == "ch4" or name != "averaging_kernel"):
            yield name.replace("_", " "), LACKING[name]


def of_background(row: Mapping[str, Any], gas: str, method: Method) -> Iterator[KindAndText]:
    """Whether the columns still hold their background."""
    if method.needs_background and row["enhancement"] > WHOLE_COLUMN.get(gas, np.inf):
        yield "background", NO_BACKGROUND


def of_days(used: np.ndarray, observed: int, whole_year: bool) -> Iterator[KindAndText]:
    """From the days that were used in a zone, and the number on which it was observed."""
    if len(used) < FEW_DAYS:
        yield "few days", f"Only {plural(len(used), 'day')} of data: too few to trust."
    if observed - len(used) > observed / 4:
        yield (
            "days left out",
            (
                f"{observed - len(used)} of {plural(observed, 'observed day')} were left out, for having under "
                f"{MIN_CELLS} cells to fit a background, or no usable wind."
            ),
        )
    counts = np.bincount(seasons(used), minlength=4)
    if whole_year and (missing := [name for name, count in zip(SEASONS, counts) if count < FEW_DAYS_IN_SEASON]):
        yield "season", f"A season is missing ({listing(missing)}), so the rate is not a mean over the year."


def of_edge(shape: Region, grid: Grid, halo: int) -> Iterator[KindAndText]:
    """The outermost cells of a map have no estimate. A map ends at the cube's edge, or 2° from its region."""
    west, south, east, north = grid.box
    box = shape.box
    least_x, least_y = halo * grid.dlon - 1e-6, halo * grid.dlat - 1e-6  # degrees, less rounding
    to_west = (box.west - west) % 360
    to_east = (east - west) - (box.east - box.west) - to_west
    clears_sides = grid.periodic or min(to_west, to_east) >= least_x
    clears_south = south <= -90 or box.south - south >= least_y
    clears_north = north >= 90 or north - box.north >= least_y
    if not (clears_sides and clears_south and clears_north):
        yield (
            "edge",
            f"The outline is within {plural(halo, 'cell')} of the edge of the cube or map, where there is no estimate.",
        )


def of_surface(sums: np.ndarray) -> Iterator[KindAndText]:
    """Whether the map correlates with terrain or albedo, from its `moments` with each of the SURFACE_TERMS."""
    strengths = np.where(sums[:, 0] >= CELLS_FOR_CORRELATION, correlation(sums), 0)
    for name in dict.fromkeys(SURFACE_TERMS):
        strongest = max(strengths[np.array(SURFACE_TERMS) == name], key=abs)
        if abs(strongest) > STRONG_CORRELATION:
            yield (
                name,
                f"The map correlates with {name} (r = {strongest:.2f}), so part of it may be a bias of the retrieval.",
            )
