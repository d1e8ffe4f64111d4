"""The last step in the rate of each source, region and zone. It gives `changes.csv` and a source's present rate.

The hotspots, and the cells that `screening` picks, have a plume fitted on each day. Those daily rates are tested for a
step. No finding is carried over from an earlier run, so a nightly refresh lists what a fresh estimate would.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpipe.dates import DateRange, iso
from dpipe.grid import Grid
from dpipe.kernels.time_series import BIN, Series, Step, latest_step
from dpipe.plumes.grouping import ARTEFACT, STOPPED
from dpipe.results.daily_rates import Cell
from dpipe.results.hotspots import cells_apart, centre_of, reach_km
from dpipe.results.region_graph import ComputedRegion
from dpipe.results.screening import RECENT
from dpipe.results.trends import (
    DAILY_FIT,
    MIN_BLOCKS_EACH_SIDE,
    Listing,
    Row,
    budget_series,
    difference_in_words,
    mean_rate,
    processor_changes,
)

COLUMNS = [
    "kind", "lat", "lon", "date", "before", "after", "units", "id", "of", "region", "zone", "sigma_before",
    "sigma_after", "method", "processor_change", "earliest", "latest",
]  # fmt: skip
BASELINE = 365  # days before the recent window, with which a budget is compared
# A bound on the chance of a false step, on any date of the record, among a steady region's budgets, among its hotspots,
# and among all its other cells. A false step in the recent days is many times rarer.
FALSE_STEP = 0.1
ECHO_DISTANCE = 150_000.0  # m within which one source's step shows in other cells' fits
DETECTED = 3  # standard errors of one day's fit


@dataclass(frozen=True)
class RecentWindow:
    """The recent window in which changes are reported."""

    first: int  # the first day of the year before the window, with which a budget is compared
    recent: int  # the first day of the window
    last: int

    @classmethod
    def of(cls, days: np.ndarray, recent: int) -> "RecentWindow":
        return cls(int(max(days[0], days[-1] - recent - BASELINE)), int(days[-1] - recent + 1), int(days[-1]))

    @property
    def days(self) -> DateRange:
        return DateRange(self.first, self.last)

    def holds(self, step: Step, series: Series) -> bool:
        """Return whether a step is recent. Its date is known only to half the duration of one rate in the series."""
        return bool(step.day >= self.recent - np.median(series.ends - series.starts) / 2)


def steps_of_sources(
    series: Mapping[Cell, Series], listed: Collection[Cell], cells: int, grid: Grid, share: float = 1
) -> dict[Cell, Step]:
    """Find the last significant step in each place's daily rates, unless another source's plume explains it.

    listed : the places that are hotspots. Any other was picked from all the `cells`, and its level allows for that.
    share : the part of FALSE_STEP that this region may use.
    """
    level, steps = share * FALSE_STEP / max(len(listed), 1), {}
    for cell, rates in series.items():
        step = latest_step(rates, level if cell in listed else share * FALSE_STEP / max(cells, 1), level)
        # A plume also shows upside down in its neighbours' fits, where no rate on either side is above zero.
        if step and max(step.before, step.after) > step.size / 2:
            steps[cell] = step
    own = dict[Cell, Step]()
    for cell in sorted(steps, key=lambda cell: steps[cell].p_value):
        distances = cells_apart(list(own), cell, grid)
        if not any(_is_echo(steps[cell], clearer, apart, grid) for clearer, apart in zip(own.values(), distances)):
            own[cell] = steps[cell]
    return own


def _is_echo(step: Step, clearer: Step, cells_away: int, grid: Grid) -> bool:
    """Return whether a step may be only the plume of a source with a clearer step, passing over another place."""
    is_simultaneous = abs(step.day - clearer.day) <= RECENT
    is_fainter = step.size < clearer.size * (0.75 if is_simultaneous else 0.25)
    return cells_away <= 2 or (is_fainter and cells_away <= max(ECHO_DISTANCE / grid.dy, 3))


def kind_of(step: Step) -> str:
    """Classify a step as `new`, `stopped`, `up` or `down`."""
    (least, sigma), (most, _) = sorted([(step.before, step.sigma_before), (step.after, step.sigma_after)])
    is_nothing = least < max(0.2 * most, min(2 * sigma, 0.4 * most))
    if step.after > step.before:
        return "new" if is_nothing else "up"
    return STOPPED if is_nothing else "down"


def of_source(cell: Cell, step: Step, grid: Grid, processors: str) -> Row:
    """Make a source's row of `changes.csv`."""
    named = {"kind": kind_of(step), "of": "source", "zone": "", "units": "kg/h", "method": DAILY_FIT}
    return named | centre_of(cell, grid) | _figures(step, processors)


def of_budgets(region: ComputedRegion, window: RecentWindow, processors: str, share: float = 1) -> Iterator[Row]:
    """Yield the changes of a region and its zones, by the leading method. The region must have one period."""
    zones, domain = region.graph.zones, region.graph.domain
    totals = region.totals.sel({"method": [region.graph.choices.leading.name]})
    for outline, (zone, method, blocks) in zip(zones.outlines, budget_series(totals, domain)):
        series = blocks.since(window.first)
        step = latest_step(series, share * FALSE_STEP / len(zones.names), min_count=MIN_BLOCKS_EACH_SIDE)
        if step and window.holds(step, series):
            box = domain.grid.box
            middle = outline.shape.point_on_surface().coords[0] if outline else np.reshape(box, (2, 2)).mean(axis=0)
            place = {"lon": round((middle[0] + 180) % 360 - 180, 3), "lat": round(middle[1], 3), "zone": zone}
            named = {"kind": "up" if step.after > step.before else "down", "of": "zone" if zone else "region"}
            yield named | place | {"units": "Tg/yr", "method": method} | _figures(step, processors)


def as_source(cell: Cell, series: Series, grid: Grid, listing: Listing | None, step: Step | None) -> Row:
    """Make a place's row in the catalogue, with its mean rate since its last `step`, or over the whole record.

    If no one day stands out from the noise, the source was seen on all of its days together.
    """
    row = centre_of(cell, grid) | {"detections": 0, "clear_overpasses": len(series.rates), "first_seen": ""}
    flags = [ARTEFACT] if listing and listing.follows else []
    flags += [STOPPED] if step and kind_of(step) == STOPPED else []
    row |= {"last_seen": "", "flags": "; ".join(flags), "reach": 1000 * reach_km(grid)}
    if listing:
        row["hotspot_kg_per_hour"] = listing.kg_per_hour
    if len(series.rates) < 2:
        return row
    rate = mean_rate(series)
    if step:
        present = series.since(step.day)
        mean = float(np.average(present.rates, weights=present.weights))
        rate = {"kg_per_hour": mean, "sigma_sampling": step.sigma_after, "since": iso(step.day)}
    roots = np.sqrt(series.weights)
    noise = 1.4826 * np.median(np.abs(np.diff(series.rates) / np.hypot(1 / roots[1:], 1 / roots[:-1])))
    days = series.starts[series.rates * roots > DETECTED * noise]
    seen = days if len(days) else series.starts
    return row | rate | {"detections": len(days), "first_seen": iso(seen[0]), "last_seen": iso(seen[-1])}


def _figures(step: Step, processors: str) -> Row:
    figures = {name: getattr(step, name) for name in ("before", "after", "sigma_before", "sigma_after")}
    switches = processor_changes(processors, step.day - BIN, step.day + BIN)
    dates = {"date": iso(step.day), "earliest": iso(step.earliest), "latest": iso(step.latest)}
    return figures | dates | {"processor_change": switches}


def change_in_words(row: Mapping[str, Any]) -> str:
    """Describe a row of `changes.csv` in a sentence."""
    difference = difference_in_words(row, np.hypot(row["sigma_before"], row["sigma_after"]))
    where = f" at {row['lon']:g},{row['lat']:g}" if row["of"] == "source" else ""
    notes = {"Near: ": row.get("sites"), "This may be due to the change of processor from ": row["processor_change"]}
    return (
        f"{row['kind'].capitalize()} since {row['date']}: {row['of']} {row['id']}{where}, {difference}."
        f"{''.join(f' {lead}{text}.' for lead, text in notes.items() if text)}"
    )
