"""Winds from weather stations. A reading counts for its nearest hour, and a cell takes its nearest stations."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from dpipe.caveats import ALOFT, AVERAGED, NEAR_GROUND, WIND_GAPS
from dpipe.dates import DAY, HOUR
from dpipe.errors import listing, plural
from dpipe.grid import EARTH_RADIUS, unit_vectors
from dpipe.sources import Survey, extent, span
from dpipe.sources.files.search import File
from dpipe.sources.tables.by_day import Digests, RowsByDay
from dpipe.sources.tables.opening import is_table, opened_table
from dpipe.sources.tables.table import NoHeader
from dpipe.sources.winds.gridded.fields import WindFields
from dpipe.sources.winds.heights import LOW_MAST, STATION, metres, served_by
from dpipe.sources.winds.index import WindCoverage, WindIndex, runs_of
from dpipe.sources.winds.reader import Points, Sampler, Wind, WindReader
from dpipe.sources.winds.stations.columns import WindColumns, headings
from dpipe.sources.winds.stations.rows import WindRows
from dpipe.storage import Location

NEAREST = 4  # stations, weighted by the inverse square of their distance
FARTHEST = 1000  # km: beyond the size of a weather system, a station says nothing
PLACED = "The farthest cell lies {} km from a station."
UNPLACED = "Its table gives no lat and lon, so how far a cell lies from it is not known."


class StationTables(WindReader):
    """The reader of winds in CSV or Parquet. A month is known by its content."""

    def claims(self, file: File) -> bool:
        return is_table(file)

    def survey(self, file: File) -> Survey[WindCoverage]:
        try:
            with _opened(file) as columns:
                every = {height: WindRows(columns, height) for height in columns.by_height}
                coverages = tuple(month for height, rows in every.items() for month in _months(rows, height))
        except NoHeader:
            if file.is_named:
                raise
            return Survey()
        rows = every.get(STATION) or next(iter(every.values()))
        notes = [WIND_GAPS.format(f"{file.location}: {rows.gaps}")] if rows.gaps.count else []
        return Survey(coverages, str(rows.bad_rows), tuple(notes))

    def stage(self, file: File, height: str, days: Collection[int], scratch: Location) -> RowsByDay:
        """Sort these UTC days of a file into scratch space. The sampler finds them in its index."""
        with _opened(file) as columns:
            batches = WindRows(columns, height if height in columns.by_height else STATION).batches()
            return RowsByDay.write(((_hour_of(table) // DAY, table) for table in batches), 5, days, scratch)

    def sampler(self, index: WindIndex, height: str, times: np.ndarray, fields: WindFields) -> Sampler:
        days = np.unique(times // DAY).tolist()
        tables = [rows for rows in index.staged.values() if isinstance(rows, RowsByDay)]
        table = np.concatenate([np.empty((0, 5)), *(day for rows in tables for day in rows.read(days).values())])
        table = table[np.unique(np.nan_to_num(table, nan=999), axis=0, return_index=True)[1]]  # tables may overlap
        is_low = height == STATION or (metres(height) or np.inf) <= LOW_MAST
        return partial(_wind, table, _hour_of(table), NEAR_GROUND if is_low else ALOFT)

    def describe(self, file: File) -> list[str]:
        try:
            with _opened(file) as columns:
                heights = served_by([name for height in columns.by_height for name in columns.variables(height)])
                lines = [line for height in columns.by_height for line in _described(WindRows(columns, height), height)]
        except NoHeader:
            return []
        return [
            *dict.fromkeys(lines),
            f"It can be used with {listing(f'--wind-height {height}' for height in heights)}.",
        ]


@contextmanager
def _opened(file: File) -> Iterator[WindColumns]:
    with opened_table(file, headings(file.facts)) as table:
        yield WindColumns(table, file.facts)


def _months(rows: WindRows, height: str) -> Iterator[WindCoverage]:
    digests = Digests()
    hours = defaultdict[int, set[int]](set)
    for table in rows.batches():
        times = _hour_of(table)
        months = times.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
        digests.add(months, table)
        for month in np.unique(months).tolist():
            hours[month].update(np.unique(times[months == month]).tolist())
    names = rows.columns.variables(height)
    for month in sorted(hours):
        runs, content = runs_of(np.array(list(hours[month]))), f"stations {digests.label(month)}"
        yield WindCoverage(month, names, runs, content=content, model=STATION, caveats=tuple(rows.caveats))


def _described(rows: WindRows, height: str) -> list[str]:
    places, ends = set[tuple[float, float]](), []
    for table in filter(len, rows.batches()):
        places.update(map(tuple, np.unique(np.round(table[np.isfinite(table[:, 1]), 1:3], 2), axis=0)))
        ends += [table[:, 0].min(), table[:, 0].max()]
    where = f"{plural(len(places), 'place')}, {extent(*zip(*places))}" if places else "no stated place"
    faults = {"Bad rows": rows.bad_rows, "Gaps": rows.gaps}
    return [
        f"Station winds: {' and '.join(wind.column.heading for wind in rows.winds[:2])}, at {where}.",
        f"{plural(rows.bad_rows.rows, 'row')}, {span(ends)}.",
        *rows.columns.explained(height),
        *(f"{what}: {bad_rows}." for what, bad_rows in faults.items() if bad_rows.count),
        *rows.caveats,
    ]


def _hour_of(table: np.ndarray) -> np.ndarray:
    return (np.floor(table[:, 0] / HOUR + 0.5) * HOUR).astype(np.int64)


def _wind(table: np.ndarray, hours: np.ndarray, caveat: str, time: int, points: Points) -> Wind:
    """Return the wind at the points in one hour, from the NEAREST stations. `table` is from `WindRows.batches`."""
    from scipy.spatial import KDTree

    readings = table[slice(*np.searchsorted(hours, (time, time + 1)))]
    everywhere = np.ones(len(points.lat))
    placed = readings[np.isfinite(readings[:, 1])]
    if not len(readings):
        return Wind(np.nan * everywhere, np.nan * everywhere, is_blank=True)
    is_repeated = ~np.diff(np.nan_to_num(readings[:, :3], nan=999), axis=0).any(axis=1)
    is_averaged = (np.abs(np.diff(readings[:, 3:], axis=0)).max(axis=1)[is_repeated] > 0.1).any()
    caveats = {AVERAGED: 0 * everywhere} if is_averaged else {}
    if not len(placed):
        u, v = readings[:, 3:].mean(axis=0)
        return Wind(u * everywhere, v * everywhere, caveats=caveats | {caveat + UNPLACED: 0 * everywhere})
    places, station, counts = np.unique(placed[:, 1:3], axis=0, return_inverse=True, return_counts=True)
    winds = np.stack([np.bincount(station, column) / counts for column in placed[:, 3:].T])
    ranks = list(range(1, min(NEAREST, len(places)) + 1))
    chords, nearest = KDTree(unit_vectors(places[:, 1], places[:, 0])).query(
        unit_vectors(points.lon, points.lat), ranks
    )
    km = 2 * np.arcsin(np.minimum(chords / 2, 1)) * EARTH_RADIUS / 1000
    weights = np.where(km <= FARTHEST, 1 / np.maximum(km, 0.01) ** 2, 0)
    with np.errstate(invalid="ignore"):
        u, v = (winds[:, nearest] * (weights / weights.sum(axis=1, keepdims=True))).sum(axis=2)
    nearest_km = np.where(np.isfinite(u), km[:, 0], np.nan)
    return Wind(u, v, caveats=caveats | {caveat + PLACED: nearest_km}, station_km=nearest_km)
