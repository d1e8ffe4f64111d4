"""Find the flags on a budget, which docs/explanation/uncertainty.md lists.

A flag marks a doubt that no correction or interval settles, and that would change what a user does. A clean run has
none.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dpipe.analysis.domain import Domain
from dpipe.analysis.methods import MAX_DAILY_CYCLE
from dpipe.analysis.methods.method import Method
from dpipe.analysis.periods import EMPTY_YEAR, SEASONS, seasons
from dpipe.errors import InputError, listing, plural
from dpipe.grid import Grid
from dpipe.kernels.sums import MIN_BLOCKS
from dpipe.regions.region import Region
from dpipe.results.budgets import KEYS, MIN_COVERAGE
from dpipe.results.intervals import WIDE
from dpipe.results.totals import Zones

COLUMNS = [*KEYS, "kind", "warning"]
NO_ESTIMATE, LOWER_BOUND = "no estimate", "lower bound"  # the kinds that decide how a budget is shown
# A budget is only a lower bound beyond any of these: the share of its area that is missing, its width in m, and the
# distance in km from its winds' station.
MAX_UNSEEN, MAX_WIDTH, MAX_STATION_KM = 0.1, WIDE[-1], 200
MIN_DAYS_IN_SEASON = 3
MIN_USUAL_CYCLE, MIN_DAYS_FOR_CYCLE = 0.8, 40  # With fewer days, the weather alone can give so low a factor.
WHOLE_COLUMN = {"ch4": 0.1, "co": 0.01}  # mol m-2: a fraction of the background, and far above any mean enhancement
NO_BACKGROUND = (
    "--background none was given, but the columns still hold their background. The result would be the divergence of "
    "the wind and of the terrain, rather than an emission. Leave the flag out, or subtract a background first. If "
    "you gave a background of your own, check its units."
)
STRONG_CYCLE = (
    "The wind's daily cycle multiplies this budget by {:.2f}, which is unusual. This factor is the ratio of "
    "`earlier_speed` to `overpass_speed`, or to the speed of `u` and `v` if the cube has no `overpass_speed`. If you "
    "rescaled one of these winds, rescale the other by the same factor."
)
SLANT = (
    "Emission rates cannot be computed from slant columns, unless --amf-factor gives the factor that converts them "
    "to vertical columns."
)
INCOMPLETE = "incomplete"  # the kind of warning that says what a cube was made without
BEYOND_INVENTORY = "The outline reaches beyond the inventory's grid, so the two are not compared."
KindAndText = tuple[str, str]


def as_rows(
    found: Iterable[KindAndText], region: str = "", zone: str = "", period: str = "", method: str = ""
) -> list[dict[str, Any]]:
    """Turn warnings into rows of `warnings.csv`. An empty field means that the warning applies to all."""
    return [dict(zip(COLUMNS, (region, zone, period, method, kind, text))) for kind, text in found]


def of_region(
    name: str, budget: pd.DataFrame, totals: xr.Dataset, zones: Zones, domain: Domain, methods: Sequence[Method]
) -> Iterator[dict[str, Any]]:
    """Yield the warnings on a region's `budget`. Those on a whole zone or period come before those on its rows."""
    rows = iter(budget.to_dict("records"))
    periods, options = domain.periods, domain.options
    halo = max(method.operator(options, domain.grid).halo or method.daily_halo(options) for method in methods)
    empty_years = sum(len(stretch) for stretch in domain.idle if len(stretch) >= EMPTY_YEAR)  # in days
    for zone, outline, used in zip(zones.names, zones.outlines, totals.used.values.T):
        yield from as_rows(of_edge(outline, domain.grid, halo) if outline else (), name, zone)
        for number, label in enumerate(periods.labels):
            if periods.ends[number] - periods.starts[number] - empty_years * (options.period == "all") >= 330:
                yield from as_rows(of_seasons(domain.dates[used & (periods.number == number)]), name, zone, label)
            for method, row in zip(methods, rows):
                if method.needs_background and abs(row["enhancement"]) > WHOLE_COLUMN.get(domain.gas, np.inf):
                    raise InputError(NO_BACKGROUND)
                yield from as_rows(of_budget(row, domain), name, zone, label, method.name)


def flags_of(budget: pd.DataFrame, warnings: pd.DataFrame) -> list[str]:
    """List the kinds of warning on each row of a budget, including those on its whole zone or period."""
    kinds = defaultdict(list)
    for *place, kind in warnings[COLUMNS[:-1]].values.tolist():
        kinds[tuple(place)].append(kind)
    return [
        "; ".join(kinds[region, zone, "", ""] + kinds[region, zone, period, ""] + kinds[region, zone, period, method])
        for region, zone, period, method in budget[KEYS].values.tolist()
    ]


def of_budget(row: Mapping[str, Any], domain: Domain) -> Iterator[KindAndText]:
    """Explain why a row has no value, or why its value is only a lower bound."""
    if row["map_coverage"] < MIN_COVERAGE:
        yield NO_ESTIMATE, f"There is no value, since only {row['map_coverage']:.0%} of the area has an estimate."
    elif np.isnan(row["tg_per_year"]):
        seen = f"{plural(row['days'], 'day')} of data"
        yield (
            NO_ESTIMATE,
            (
                f"There is no value, since {seen} cannot give an interval. The jackknife needs data in at least "
                f"{MIN_BLOCKS} separate blocks of days."
            ),
        )
    elif reasons := list(_why_too_low(row, domain)):
        yield LOWER_BOUND, f"This is a lower bound, since {', and '.join(reasons)}."
    # A wind near the ground often reaches the upper limit by itself, and its interval allows for that.
    is_near_ground = domain.wind_scale.earlier > MAX_DAILY_CYCLE * domain.wind_scale.overpass
    is_high = row["daily_cycle"] > 0.999 * MAX_DAILY_CYCLE and not is_near_ground
    if (is_high or row["daily_cycle"] < MIN_USUAL_CYCLE) and row["days"] >= MIN_DAYS_FOR_CYCLE:
        yield "daily cycle", STRONG_CYCLE.format(row["daily_cycle"])


def _why_too_low(row: Mapping[str, Any], domain: Domain) -> Iterator[str]:
    if row["map_coverage"] < 1 - MAX_UNSEEN:
        yield f"{1 - row['map_coverage']:.0%} of the area has no estimate and counts as zero"
    if row["unseen_sea"] > MAX_UNSEEN:
        yield (
            f"{row['unseen_sea']:.0%} of the outline is sea that was never observed, which the interval does not "
            "allow for"
        )
    if row["width"] > MAX_WIDTH:
        yield f"gas leaves the boundary layer before it crosses {round(row['width'] / 1000, -1):,.0f} km"
    if row["station_km"] > MAX_STATION_KM:
        yield f"the winds are from a station about {round(row['station_km'], -1):,.0f} km away"
    if domain.gas not in WHOLE_COLUMN and not domain.options.has_loss:
        yield "without --lifetime the chemical loss is neither added back to the budget nor included in the interval"


def of_seasons(used: np.ndarray) -> Iterator[KindAndText]:
    """Warn if the days that were used in a year or more leave out a season."""
    counts = np.bincount(seasons(used), minlength=4)
    if len(used) and (missing := [name for name, count in zip(SEASONS, counts) if count < MIN_DAYS_IN_SEASON]):
        yield "season", f"A season is missing ({listing(missing)}), so the rate is not a mean over the year."


def of_edge(shape: Region, grid: Grid, halo: int) -> Iterator[KindAndText]:
    """Warn of an outline in a map's outermost cells. A map ends at the cube's edge, or 2° from its region."""
    west, south, east, north = grid.box
    box = shape.box
    least_x, least_y = halo * grid.dlon - 1e-6, halo * grid.dlat - 1e-6  # degrees, less rounding
    to_west = (box.west - west) % 360
    to_east = (east - west) - (box.east - box.west) - to_west
    clears_sides = grid.periodic or min(to_west, to_east) >= least_x
    clears_south = south <= -90 or box.south - south >= least_y
    clears_north = north >= 90 or north - box.north >= least_y
    if not (clears_sides and clears_south and clears_north):
        yield "edge", f"The outline is within {plural(halo, 'cell')} of the map's edge, where there is no estimate."
