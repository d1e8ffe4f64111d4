"""Second stage of ingest, on the workers: each overpass gets its wind, and a day's overpasses are merged."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dpipe.caveats import BARE_MARGIN, FEW_HOURS
from dpipe.cube.counts import CellCounts
from dpipe.cube.distances import by_square
from dpipe.cube.ingest.gridding import DayCells, GriddedOrbit
from dpipe.cube.store import CubeStore
from dpipe.dates import DAY, iso
from dpipe.errors import listing
from dpipe.grid import Box, Grid
from dpipe.inputs.settings import TIMES, InputSettings
from dpipe.kernels.physics import moles_per_area
from dpipe.regions.extent import MARGIN
from dpipe.sources.winds.agreement import moments
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.reader import Points
from dpipe.sources.winds.recipe import WindRecipe
from dpipe.sources.winds.sampling import sample_winds

PART_COVERED = (
    "The winds cover only part of the region or period. Observed cells outside them have no wind, and no flux."
)


@dataclass(frozen=True)
class DaysSummary:
    """What came of making a group of days. It is small, and goes back to the client."""

    counts: dict[int, CellCounts] = field(default_factory=dict)
    caveats: dict[int, dict[str, float]] = field(default_factory=dict)
    wind_checks: dict[int, tuple[float, ...]] = field(default_factory=dict)
    station_km: dict[int, dict[int, int]] = field(default_factory=dict)
    waiting: dict[int, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class MergedDays:
    """A group of days that are ready to write. They stay on the worker that made them."""

    summary: DaysSummary
    days: dict[int, DayCells]  # each cell once, in order, under the cube's own names

    def __sizeof__(self) -> int:
        return sum(cells.__sizeof__() for cells in self.days.values())


def finish_days(
    *groups: Mapping[str, GriddedOrbit],
    keys: list[str],
    days: list[int],
    layout: CubeStore,
    winds: WindIndex,
    winds_end: float,
) -> MergedDays:
    """Make some days from their orbits: give each overpass its wind, merge the overpasses, and count the cells.

    `groups[n]` is the result of the task that gridded the orbit `keys[n]`. `winds_end` is the last UTC second that the
    winds hold.
    """
    orbits = [group[key] for group, key in zip(groups, keys)]
    settings = layout.settings
    caveats = {day: {text: 0.0 for orbit in orbits if day in orbit.days for text in orbit.caveats} for day in days}
    summary = DaysSummary(caveats=caveats)
    parts = {day: {key: orbit.days[day] for key, orbit in zip(keys, orbits) if day in orbit.days} for day in days}
    observed = {day: _counted_once(cells, f"grid {iso(day)}") for day, cells in parts.items() if cells}
    if settings.recipe and observed:
        _add_winds(observed, settings, winds, winds_end, summary)
    finished = {day: _merged(cells, day, layout) for day, cells in observed.items() if day not in summary.waiting}
    for day in set(days) - summary.waiting.keys():
        counts = summary.counts[day] = CellCounts()
        if day in finished:
            tiles = layout.tile_of(*np.divmod(finished[day].index, settings.grid.nx))
            for name, values in finished[day].fields.items():
                counts.add(name, values, tiles)
    return MergedDays(summary, finished)


def summary_of(finished: MergedDays) -> DaysSummary:
    return finished.summary


def _counted_once(parts: Mapping[str, DayCells], daily: str) -> DayCells:
    """A day's cells from all its orbits, of which the one with the key `daily` may be a grid of the whole day.

    Such a grid includes the day's overpasses already. Each cell is taken from it or from them, whichever saw more.
    """
    if len(parts) == 1:
        return DayCells.joined(list(parts.values()))
    if daily not in parts:
        return _without_copies(DayCells.joined(list(parts.values())))
    cells = DayCells.joined([parts[daily], *(part for key, part in parts.items() if key != daily)])
    is_daily = np.arange(len(cells.index)) < len(parts[daily].index)
    slot = np.unique(cells.index, return_inverse=True)[1]
    of_daily, of_overpasses = (np.bincount(slot, cells.get("weight") * own) for own in (is_daily, ~is_daily))
    keep = is_daily == (of_daily > 1.0001 * of_overpasses)[slot]  # In a tie the overpasses win, having true times.
    return cells.only(keep)


def _without_copies(cells: DayCells) -> DayCells:
    """Drop each cell that repeats another's time, weight and value, as in a copy of an orbit that has lost its name."""
    order = np.lexsort((cells.get("seconds"), cells.index))
    steps = {name: np.abs(np.diff(cells.get(name)[order])) for name in ("seconds", "weight", "value")}
    is_copy = (np.diff(cells.index[order]) == 0) & (steps["seconds"] < 1) & (steps["weight"] + steps["value"] == 0)
    return cells.only(np.delete(np.arange(len(order)), order[1:][is_copy])) if is_copy.any() else cells


def _add_winds(
    days: dict[int, DayCells], settings: InputSettings, winds: WindIndex, winds_end: float, summary: DaysSummary
) -> None:
    """Put `u`, `v` and what comes with them into each day's cells. A day that must wait is noted in `summary`."""
    recipe = settings.recipe
    grid = settings.grid
    every = DayCells.joined(list(days.values()))
    assert recipe
    row, col = np.divmod(every.index, grid.nx)
    points = Points(grid.lat[row], grid.lon[col], *map(every.get, ("seconds", "altitude", "dry_pressure")))
    basin = grid.box_numbers(settings.boxes, every.index) if settings.basins else None
    sampled = sample_winds(winds, recipe, points, basin)
    summary.skipped.update(sampled.unreadable)
    in_region = np.any([_in_region(box, grid, points) for box in settings.boxes], axis=0)
    start = 0
    for day, cells in days.items():
        own = slice(start, start + len(cells.index))
        start = own.stop
        u, v, pressure = sampled.values[own].T
        missing = np.isnan(u + v + pressure)
        lacking = missing & in_region[own]
        if sampled.blank[own].any():
            near = winds.narrowed(recipe.required, points.seconds[own].min() - recipe.reach, points.seconds[own].max())
            files = listing(sorted({file.name for file, _ in (near.entries or winds.entries)}), 3)
            summary.waiting[day] = f"the winds are NaN or unreadable at its overpass, in {files}"
        elif (lacking & (points.seconds[own] > winds_end)).any():
            summary.waiting[day] = "the winds end before its last overpass"
        elif missing.all() and (lacking.any() or not _covers_middle(winds, recipe, settings, cells)):
            summary.waiting[day] = "the winds do not cover the place, hours or heights of its observations"
        else:
            if missing.any():
                summary.caveats[day][PART_COVERED if lacking.any() else BARE_MARGIN] = 0.0
            if (sampled.short[own] & ~missing).any():
                summary.caveats[day][FEW_HOURS] = 0.0
            figures = {text: figure[own][np.isfinite(figure[own])] for text, figure in sampled.caveats.items()}
            summary.caveats[day] |= {text: round(float(each.max()), 3) for text, each in figures.items() if len(each)}
        summary.wind_checks[day] = moments(cells.get("u") + 1j * cells.get("v"), u + 1j * v)
        summary.station_km[day] = by_square(points.lat[own], points.lon[own], sampled.station_km[own])
        cells.fields.update(u=u, v=v, earlier_speed=sampled.earlier_speed[own])
        if recipe.with_pressure:
            cells.fields["dry_pressure"] = pressure


def _in_region(box: Box, grid: Grid, points: Points) -> np.ndarray:
    """Which points lie in the region for which a box was made, and not in its margin, where no wind is needed."""
    west, south, east, north = box
    lon = west + (points.lon - west) % 360
    inward = np.min([lon - west, east - lon, points.lat - south, north - points.lat], axis=0)
    if min(east - west, north - south) <= 2 * MARGIN:  # so it was made with no margin
        return inward > 0
    return inward > MARGIN + grid.dlat  # the outermost cells of the region may have their centres outside it


def _covers_middle(winds: WindIndex, recipe: WindRecipe, settings: InputSettings, cells: DayCells) -> bool:
    """Whether the middle of a day's first box has a wind at its overpass, though nothing may have been seen there."""
    west, south, east, north = settings.boxes[settings.grid.box_numbers(settings.boxes, cells.index[:1])[0]]
    first = (cells.get(name)[:1] for name in ("seconds", "altitude", "dry_pressure"))
    middle = Points(np.array([(south + north) / 2]), np.array([(west + east) / 2]), *first)
    return bool(np.isfinite(sample_winds(winds, recipe, middle).values).all())


def _merged(cells: DayCells, day: int, layout: CubeStore) -> DayCells:
    """One value for each cell: the mean of the day's overpasses, weighted by the area that each saw."""
    settings = layout.settings
    index, slot = np.unique(cells.index, return_inverse=True)
    weight = cells.get("weight").astype(np.float64)
    value = cells.get("value")
    if "column" in cells.fields:  # from a source cube, which has converted it already
        value = cells.get("column")
    elif settings.quantity == "column" and settings.value_units == "ppb":
        value = moles_per_area(value, cells.get("dry_pressure"))

    def mean(values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            return np.bincount(slot, np.where(known, weight * values, 0)) / np.bincount(slot, weight * known)

    fields = {settings.quantity: mean(value), "weight": np.bincount(slot, weight)}
    # Whole seconds are exact in single precision, and rounding down keeps an overpass within its hour.
    seconds = np.floor(cells.get("seconds") - day * DAY)
    first, last = np.full((2, len(index)), np.nan)
    np.fmin.at(first, slot, seconds)
    np.fmax.at(last, slot, seconds)
    fields |= zip(TIMES, (mean(seconds), *np.where(first < last, [first, last], np.nan)))
    fields |= {name: mean(cells.get(name)) for name in layout.variables if name not in fields}
    fields = {name: fields[name].astype(np.float32) for name in layout.variables}
    if "overpass_speed" in fields:
        fields["overpass_speed"] = np.hypot(fields["u"], fields["v"])
    return DayCells(index, fields)
