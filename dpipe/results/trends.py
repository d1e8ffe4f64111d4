"""The rows of `trends.csv`: a trend and the date of any step, for a region, its zones and its hotspots.

A hotspot is followed by its `daily_rates`, and a budget through the blocks of its jackknife. Leaving out a block of
weight w, from a mean M of weight W, changes that mean by ΔM. So the block's own mean is

    m = M − ΔM × (W − w) ÷ w

`dpipe.kernels.time_series` then fits the trend and the step to either kind of series.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dpipe.analysis.domain import Domain
from dpipe.analysis.periods import BLOCKS
from dpipe.dates import iso, parse_day
from dpipe.grid import Grid
from dpipe.kernels.physics import TG_PER_YEAR
from dpipe.kernels.sums import MIN_BLOCKS
from dpipe.kernels.time_series import BIN, MIN_BINS, Series, Step, step_in, trend_in
from dpipe.results.checks import as_rows
from dpipe.results.daily_rates import Cell
from dpipe.results.hotspots import LIKELY_PEAKS, cells_apart, cells_round, centre_of
from dpipe.results.intervals import NORMAL_95

COLUMNS = [
    "region", "zone", "kind", "method", "lat", "lon", "units", "mean", "low", "high", "trend_per_year", "trend_low",
    "trend_high", "step_date", "step_earliest", "step_latest", "before", "after", "step_sigma",
    "processor_change",
]  # fmt: skip
MIN_DAYS = BIN * MIN_BINS  # days of record
BUDGET_LEVEL, HOTSPOT_LEVEL = 0.01, 0.002  # of significance for a step, at the most
TABLE_LEVEL = 0.05  # the chance of a false step in any of a region's zones, or in any of its hotspots
MIN_BLOCKS_EACH_SIDE = 2  # of a budget, on each side of a step
DAILY_FIT = "daily plumes"  # a hotspot's `method`

Row = dict[str, Any]


class Listing(NamedTuple):
    """A place's row in `hotspots.csv`."""

    kg_per_hour: float
    sigma: float
    follows: str


def places_to_follow(totals: xr.Dataset, whole: xr.Dataset | None, grid: Grid) -> dict[Cell, Listing | None]:
    """Choose the cells whose daily rates are fitted, each with its clearest listing in any period or method.

    The likeliest other peaks are followed too. A source that ran for part of the record may be too weak in the mean to
    be listed, and yet have a clear step.
    """
    maps = np.vstack([own.peaks.transpose("period", "method").values for own in (totals, whole) if own is not None])
    listed: list[tuple[Cell, Any]] = [
        (row["cell"], Listing(row["kg_per_hour"], row["sigma"], row["follows"]))
        for hotspots in maps.ravel()
        for row in hotspots.rows
    ]
    listed.sort(key=lambda place: np.nan_to_num(place[1].sigma / place[1].kg_per_hour, nan=np.inf))
    likely_peaks = sorted(peak for hotspots in maps.ravel() for peak in hotspots.likely_peaks)[:LIKELY_PEAKS]
    places: dict[Cell, Listing | None] = {}
    for cell, listing in listed + [(peak[1:], None) for peak in likely_peaks]:
        if places.keys().isdisjoint(cells_round(cell, grid)):
            places[cell] = listing
    return places


def of_budgets(totals: xr.Dataset, domain: Domain, processors: str, share: float = 1) -> Iterator[Row]:
    """Yield a row for each method in a region, and in each of its zones.

    processors : the cube's attribute of that name.
    share : the part of TABLE_LEVEL that this region may use.
    """
    level = min(BUDGET_LEVEL, share * TABLE_LEVEL / totals.sizes["zone"] / totals.sizes["method"])
    for zone, method, series in budget_series(totals, domain):
        place = {"zone": zone, "kind": "zone" if zone else "region", "method": method, "units": "Tg/yr"}
        yield place | _figures(series, step_in(series, MIN_BLOCKS_EACH_SIDE), level, processors)


def of_hotspots(
    places: Mapping[Cell, Listing | None],
    series: Mapping[Cell, Series],
    domain: Domain,
    processors: str,
    share: float = 1,
) -> Iterator[Row]:
    """Yield a row for each listed hotspot, and for any other place with a step of its own."""
    steps = {cell: step for cell in places if (step := step_in(series[cell])) and step.beats_trend}
    for cell, listing in places.items():
        level = min(HOTSPOT_LEVEL, share * TABLE_LEVEL / len(places))
        figures = _figures(series[cell], steps.get(cell), level, processors)
        if listing or (figures["step_date"] and _is_its_own(cell, steps, domain.grid)):
            place = {"zone": "", "kind": "hotspot", "method": DAILY_FIT, "units": "kg/h"}
            yield place | centre_of(cell, domain.grid) | figures | mean_rate(series[cell])


def mean_rate(series: Series) -> Row:
    """Return a place's mean `kg_per_hour` and its `sigma_sampling`, or nothing if it has too few days."""
    if len(series.rates) < MIN_BLOCKS:
        return {}
    mean = np.average(series.rates, weights=series.weights)
    variance = np.average((series.rates - mean) ** 2, weights=series.weights)
    effective_days = series.weights.sum() ** 2 / (series.weights**2).sum()
    return {"kg_per_hour": float(mean), "sigma_sampling": float(np.sqrt(variance / max(effective_days - 1, 1)))}


def step_in_words(row: Mapping[str, Any]) -> str:
    """Describe a row's step in a sentence."""
    what = f"hotspot at {row['lon']:g},{row['lat']:g}" if row["kind"] == "hotspot" else row["zone"] or row["region"]
    return f"Step on {row['step_date']}: {what}, {difference_in_words(row, row['step_sigma'])}, by {row['method']}."


def difference_in_words(row: Mapping[str, Any], sigma: float) -> str:
    """State a row's `before` and `after`, and the interval of their difference, whose standard error is `sigma`."""
    ends = row["after"] - row["before"] + NORMAL_95 * sigma * np.array([-1, 1])
    before, after, low, high = (f"{float(f'{rate:.2g}'):,.10g}" for rate in (row["before"], row["after"], *ends))
    return f"from {before} to {after} {row['units']} (95% interval of the change {low} to {high})"


def processor_warning(row: Row) -> Row:
    """Make the warning for a step that falls on a change of the product's processor."""
    what = f"the hotspot at {row['lon']:g},{row['lat']:g}" if row["kind"] == "hotspot" else "the budget"
    text = (
        f"The step in {what} on {row['step_date']} coincides with a change of processor ({row['processor_change']}), "
        "so it may be a retrieval artefact rather than a change in emission."
    )
    return as_rows([("processor", text)], row["region"], row["zone"])[0]


def _is_its_own(cell: Cell, steps: dict[Cell, Step], grid: Grid) -> bool:
    """Return whether a step is a place's own. A plume shows its step faintly, or inverted, in its neighbours too."""
    own = steps[cell]
    near = cells_apart(list(steps), cell, grid) <= 4
    is_clearest = own.p_value <= min(step.p_value for step, is_near in zip(steps.values(), near) if is_near)
    return is_clearest and max(own.before, own.after) > own.size / 2


def budget_series(totals: xr.Dataset, domain: Domain) -> Iterator[tuple[str, str, Series]]:
    """Yield each zone and method, with its budget in Tg yr-1 in each of the jackknife's blocks."""
    by_zone = totals.transpose("zone", "method", "period", ...)
    columns = (by_zone[name].values for name in ("zone", "used", "emission", "replicates", "estimated_area"))
    for zone, used, *by_method in zip(*columns):
        for method, *sums in zip(totals.indexes["method"], *by_method):
            yield zone, method, _by_block(domain, used, *sums)


def _by_block(
    domain: Domain, used: np.ndarray, emission: np.ndarray, replicates: np.ndarray, area: np.ndarray
) -> Series:
    """Find each block's own mean, from a zone's totals in each period and the days that it `used`.

    A cell that a block did not see then counts at its usual value. A map of that block alone would count it as zero.
    """
    days, block = domain.dates[used], domain.periods.block[used]
    blocks, firsts, counts = np.unique(block, return_index=True, return_counts=True)
    period, number = np.divmod(blocks, BLOCKS)
    others = np.bincount(period, counts, len(emission))[period] - counts
    whole = emission[period]
    changes = np.nan_to_num(whole - replicates[period, number]) * others / counts
    # The blocks' weights are known only roughly, and their means must still add up to the budget.
    changes -= (np.bincount(period, changes * counts) / np.maximum(np.bincount(period, counts), 1))[period]
    rates = TG_PER_YEAR * (whole + changes)
    is_whole = (area > 0) & (area >= 0.9 * np.quantile(area, 0.75))  # a period with a part missing would be a false dip
    kept = is_whole[period]
    return Series(days[firsts][kept], days[firsts + counts - 1][kept] + 1, rates[kept], counts[kept].astype(float))


def _figures(series: Series, step: Step | None, level: float, processors: str) -> Row:
    """Make a row's columns from `trend_per_year` on. A step is given if it beats the trend and passes the `level`."""
    figures: Row = dict.fromkeys(("step_date", "step_earliest", "step_latest", "processor_change"), "")
    if not (trend := trend_in(series)):
        return figures
    low, high = trend.slope - trend.half_width, trend.slope + trend.half_width
    figures |= {"trend_per_year": trend.slope, "trend_low": low, "trend_high": high}
    if step and step.beats_trend and step.p_value < level:
        dates = {"step_date": step.day, "step_earliest": step.earliest, "step_latest": step.latest}
        figures |= {name: iso(day) for name, day in dates.items()} | {"before": step.before, "after": step.after}
        figures["step_sigma"] = step.sigma
        figures["processor_change"] = processor_changes(processors, step.earliest - BIN, step.latest + BIN)
    return figures


def processor_changes(processors: str, first: int, last: int) -> str:
    """List the changes of processor between two days. `processors` has a line for each version and its first date."""
    pairs = itertools.pairwise(map(str.split, processors.splitlines()))
    changes = [f"{old} to {new} on {date}" for (_, old), (date, new) in pairs if first <= parse_day(date) <= last]
    return "; ".join(changes[:3])
