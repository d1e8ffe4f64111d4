"""Time means of the daily quantities, with the replicates that the jackknife needs, in one pass over the cube."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task
from scipy.sparse import csr_array

from dpipe.analysis.daily import HALO, Days, Samples, Setting
from dpipe.analysis.local_fits import Windows, fit_background, fit_daily, fit_surface
from dpipe.analysis.methods import Mean, Method
from dpipe.analysis.options import Options
from dpipe.analysis.periods import BLOCKS, Periods
from dpipe.analysis.tiles import Observed, Tile, Tiling, assemble, block
from dpipe.kernels.gather import inside
from dpipe.kernels.sums import add_rows, leave_one_out, totals

# The layers of a mean: over the whole period, without each block in turn, and then the variance of the first.
WHOLE, REPLICATES, VARIANCE = 0, slice(1, 1 + BLOCKS), 1 + BLOCKS
LAYERS = BLOCKS + 2
CELLS_PER_CHUNK = 65_000  # periods × cells, so that a small region's periods share tasks
FAN_IN = 8
OBSERVED, USED = "observed", "used"  # sums whose block is the day and whose cell is the zone

Table = tuple[np.ndarray, np.ndarray, np.ndarray]  # block, cell, sums
Sums = dict[str, Table]


class DailyGraph:
    """Builds the task that gives one slab and tile as `Days`."""

    def __init__(self, tiling: Tiling, options: Options, *, with_surface: bool = False) -> None:
        self.tiling, self.setting = tiling, Setting(tiling.grid, Windows.of(tiling.grid), options)
        windows, background = self.setting.windows, partial(fit_background, low=options.background == "low")
        self.fits = [
            None if options.background == "none" else fit_daily(tiling, windows, background),
            fit_surface(tiling, windows) if with_surface else None,
        ]
        self.after = [tiling.blocks, *(each for each in self.fits if each is not None)]
        self.identity = (options, tiling.grid, tiling.chunks)

    def task(self, slab: int, tile: Tile, halo: int = HALO) -> Task:
        days = self.tiling.slabs[slab]
        fits = [None if each is None else block(each, slab) for each in self.fits]
        return Task(
            None, partial(Days, self.setting, tile, len(days)), self.tiling.gather(days, tile.padded(halo)), *fits
        )


class Means:
    """Lazy arrays on (period, …, lat, lon), for the methods' quantities."""

    def __init__(
        self,
        tiling: Tiling,
        options: Options,
        methods: Sequence[Method],
        zones: dict[tuple[int, int], csr_array] | None,
    ) -> None:
        """Given each tile's (zone, cell) weights, it also keeps the days seen in each zone, and the mean ground."""
        self.tiling, self.options, self.periods = tiling, options, Periods.of(tiling.record.days, options.period)
        size = max(CELLS_PER_CHUNK // (max(tiling.chunks[0]) * max(tiling.chunks[1])), 1)
        self.groups = [
            range(first, min(first + size, len(self.periods))) for first in range(0, len(self.periods), size)
        ]
        self.period_chunks = tuple(map(len, self.groups))

        daily = DailyGraph(tiling, options, with_surface=any(method.fits_surface for method in methods))
        names = sorted(
            {"flux", *(name for method in methods for name, _ in method.means)} | ({"ground"} if zones else set())
        )
        calls = {
            (t, *index): (
                partial(
                    _sum_slab,
                    names=names,
                    block=self.periods.block[days.start : days.stop],
                    first_day=days.start,
                    zones=zones and zones[index],
                ),
                daily.task(t, tile),
            )
            for t, days in enumerate(tiling.slabs)
            for index, tile in tiling.tiles.items()
        }
        weights = [(each.indptr, each.indices) for each in (zones or {}).values()]
        slabs = assemble("sums", (daily.identity, names, self.periods.block, weights), calls, daily.after)
        self._sums = self._combined(slabs)

    def layers(self, mean: Mean) -> da.Array:
        """(period, LAYERS, lat, lon)."""
        return self._per_tile("layers", partial(_layers, mean=mean, min_days=self.options.min_days), (LAYERS,))

    def plain(self, name: str, terms: int) -> da.Array:
        """(period, 1 + term, lat, lon): the count of days, then each term's mean."""
        return self._per_tile("means", partial(_plain, name=name, min_days=self.options.min_days), (1 + terms,))

    def seen(self, zones: int) -> da.Array:
        """(2, zone, day): above zero where a zone was observed on a day, and where it was also used."""
        spans = [
            range(*np.searchsorted(self.periods.number, (group.start, group.stop)).tolist()) for group in self.groups
        ]
        calls = {
            (0, 0, g): (
                partial(_seen, days=days, zones=zones),
                *(block(self._sums, g, *index) for index in self.tiling.tiles),
            )
            for g, days in enumerate(spans)
        }
        return assemble("seen", None, calls, [self._sums], [(2,), (zones,), tuple(map(len, spans))])

    def _per_tile(self, label: str, function: Callable[..., np.ndarray], middle: tuple[int]) -> da.Array:
        calls = {
            (g, 0, *index): (partial(function, periods=group, shape=tile.shape), block(self._sums, g, *index))
            for g, group in enumerate(self.groups)
            for index, tile in self.tiling.tiles.items()
        }
        return assemble(label, function, calls, [self._sums], [self.period_chunks, middle, *self.tiling.chunks])

    def _combined(self, slabs: da.Array) -> da.Array:
        """Add up each group of periods in a tree, so that no task holds more than a few slabs' sums."""
        number, level = self.periods.number, slabs
        sources = [
            [
                (t,)
                for t, days in enumerate(self.tiling.slabs)
                if number[days.start] < group.stop and number[days[-1]] >= group.start
            ]
            for group in self.groups
        ]
        while True:
            last = max(map(len, sources)) <= FAN_IN
            calls: dict[Any, Any] = {}
            for g, group in enumerate(self.groups):
                days = range(*np.searchsorted(number, (group.start, group.stop)).tolist())
                merge = partial(_merge, blocks=range(group.start * BLOCKS, group.stop * BLOCKS), days=days)
                branches = [sources[g][first : first + FAN_IN] for first in range(0, len(sources[g]), FAN_IN)]
                sources[g] = [(g,) if last else (g, n) for n in range(len(branches))]  # type: ignore[misc]
                for place, branch in zip(sources[g], branches):
                    calls |= {
                        (*place, *index): (merge, *(block(level, *each, *index) for each in branch))
                        for index in self.tiling.tiles
                    }
            level = assemble("merge", self.period_chunks, calls, [level])
            if last:
                return level


def _sum_slab(
    days: Days, *, names: Collection[str], block: np.ndarray, first_day: int, zones: csr_array | None
) -> Sums:
    tile, sums = days.tile, {}
    for name in names:
        samples: Samples = getattr(days, name)
        own, cell = _in_tile(samples.row, samples.col, tile)
        blocks = block - block % BLOCKS if name == "ground" else block  # it needs no replicates
        sums[name] = add_rows(
            blocks[samples.day[own]], cell, samples.values.take(own, axis=0), tile.shape[0] * tile.shape[1], True
        )
    if zones is not None:
        sums |= {
            OBSERVED: _zone_days(days.observed, days, zones, first_day),
            USED: _zone_days(days.cells, days, zones, first_day),
        }
    return sums


def _in_tile(row: np.ndarray, col: np.ndarray, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Which samples lie in the tile, and their flat places in it."""
    own = inside(row, col, (tile.rows.start, tile.rows.stop), (tile.cols.start, tile.cols.stop))
    return own, ((row[own] - tile.rows.start) * len(tile.cols) + (col[own] - tile.cols.start)).astype(np.int32)


def _zone_days(cells: Observed, days: Days, zones: csr_array, first_day: int) -> Table:
    own, cell = _in_tile(cells["row"], cells["col"], days.tile)
    observed = np.zeros((zones.shape[1], days.count), np.uint8)
    observed[cell, cells["day"][own]] = 1
    zone, day = np.nonzero(zones @ observed)
    return (day + first_day).astype(np.int32), zone.astype(np.int32), np.ones((len(day), 1))


def _merge(*parts: Sums, blocks: range, days: range) -> Sums:
    merged = {}
    for name in parts[0]:
        span = days if name in (OBSERVED, USED) else blocks
        block, cell, table = (np.concatenate(column) for column in zip(*(part[name] for part in parts)))
        own = (block >= span.start) & (block < span.stop)
        if not own.all():
            block, cell, table = block[own], cell[own], table[own]
        merged[name] = add_rows(block, cell, table, cell.max(initial=0) + 1, False)
    return merged


def _totals(table: Table, periods: range, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    period = table[0] // BLOCKS - periods.start
    return period, totals(period, table[1], table[2], len(periods), shape[0] * shape[1])


def _plain(sums: Sums, *, name: str, min_days: int, periods: range, shape: tuple[int, int]) -> np.ndarray:
    _, whole = _totals(sums[name], periods, shape)
    means = whole[1 : 1 + len(whole) // 2] / np.where(whole[0] >= min_days, whole[0], np.nan)
    return np.concatenate([whole[:1], means]).swapaxes(0, 1).reshape(len(periods), -1, *shape)


def _layers(sums: Sums, *, mean: Mean, min_days: int, periods: range, shape: tuple[int, int]) -> np.ndarray:
    name, term = mean
    block, cell, table = sums[name]
    period, whole = _totals(sums[name], periods, shape)
    count, total, squares = whole[0], whole[1 + term], whole[1 + len(whole) // 2 + term]
    layers = np.empty((len(periods), LAYERS, count.shape[1]))
    layers[:, :VARIANCE] = (average := total / np.where(count >= min_days, count, np.nan))[:, None]
    layers[:, VARIANCE] = np.maximum(squares - total * average, 0) / np.where(count > 1, count * (count - 1), np.nan)
    leave_one_out(layers, period, 1 + block % BLOCKS, cell, table[:, 0], table[:, 1 + term], count, total)
    return layers.reshape(len(periods), LAYERS, *shape)


def _seen(*tiles: Sums, days: range, zones: int) -> np.ndarray:
    seen = np.zeros((2, zones, len(days)))
    for sums in tiles:
        for layer, name in zip(seen, (OBSERVED, USED)):
            layer[sums[name][1], sums[name][0] - days.start] = 1
    return seen
