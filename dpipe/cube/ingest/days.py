"""Second stage of ingest, on the workers: each overpass gets its wind, and a day's overpasses are merged."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dpipe.cube.ingest.gridding import Cells, Gridded
from dpipe.cube.settings import Settings
from dpipe.kernels.physics import moles_per_area
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.sampling import FEW_HOURS, Points, sample_winds

PART_COVERED = (
    "The winds cover only part of the region or period. Observed cells outside them have no wind, and no flux."
)


@dataclass(frozen=True)
class Outcome:
    """What came of a group of days. It is small, and goes back to the client."""

    counts: dict[int, dict[str, int]] = field(default_factory=dict)  # cells filled in each variable
    waiting: dict[int, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Finished:
    outcome: Outcome
    days: dict[int, Cells]  # each cell once, in order, under the cube's own names


def finish_days(
    *groups: Mapping[str, Gridded],
    keys: list[str],
    days: list[int],
    settings: Settings,
    winds: WindIndex,
    winds_end: float,
) -> Finished:
    """Each of `groups` holds the orbit at the same place in `keys`."""
    orbits, outcome = [group[key] for group, key in zip(groups, keys)], Outcome()
    parts = {day: [orbit.days[day] for orbit in orbits if day in orbit.days] for day in days}
    observed = {day: Cells.joined(cells) for day, cells in parts.items() if cells}
    if settings.recipe and observed:
        _add_winds(observed, settings, winds, winds_end, outcome)
    finished = {day: _merged(cells, settings) for day, cells in observed.items() if day not in outcome.waiting}
    for day in set(days) - outcome.waiting.keys():
        fields = finished[day].fields if day in finished else {}
        outcome.counts[day] = {name: int(np.isfinite(values).sum()) for name, values in fields.items()}
    return Finished(outcome, finished)


def outcome_of(finished: Finished) -> Outcome:
    return finished.outcome


def _add_winds(
    days: dict[int, Cells], settings: Settings, winds: WindIndex, winds_end: float, outcome: Outcome
) -> None:
    recipe, grid, every = settings.recipe, settings.grid, Cells.joined(list(days.values()))
    assert recipe
    row, col = np.divmod(every.index, grid.nx)
    points = Points(
        grid.lat[row], grid.lon[col], every.get("seconds"), every.get("altitude"), every.get("dry_pressure")
    )
    sampled = sample_winds(winds, recipe, points)
    outcome.skipped.update(sampled.unreadable)
    start = 0
    for day, cells in days.items():
        own = slice(start, start := start + len(cells.index))
        u, v, pressure = sampled.values[own].T
        missing = np.isnan(u + v + pressure)
        if sampled.blank[own].any():
            outcome.waiting[day] = "the winds are NaN or unreadable at its overpass"
        elif (missing & (points.seconds[own] > winds_end)).any():
            outcome.waiting[day] = "the winds end before its last overpass"
        elif missing.all():
            outcome.waiting[day] = "the winds do not cover the place, hours or heights of its observations"
        else:
            outcome.notes.update(
                [PART_COVERED] * bool(missing.any()) + [FEW_HOURS] * bool((sampled.short[own] & ~missing).any())
            )
        cells.fields.update({"u": u, "v": v} | ({"dry_pressure": pressure} if recipe.with_pressure else {}))


def _merged(cells: Cells, settings: Settings) -> Cells:
    index, slot = np.unique(cells.index, return_inverse=True)
    weight, value = cells.get("weight").astype(np.float64), cells.get("value")
    if settings.quantity == "column" and settings.value_units == "ppb":
        value = moles_per_area(value, cells.get("dry_pressure"))

    def mean(values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            return np.bincount(slot, np.where(known, weight * values, 0)) / np.bincount(slot, weight * known)

    fields = {settings.quantity: mean(value), "weight": np.bincount(slot, weight)}
    fields |= {name: mean(cells.get(name)) for name in settings.variables if name not in fields}
    return Cells(index, {name: values.astype(np.float32) for name, values in fields.items()})
