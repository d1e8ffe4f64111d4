"""Time means of the daily quantities, with the replicates that the jackknife needs, in one pass over the cube."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from scipy.sparse import csr_array

from dpipe.analysis.daily import DailyGraph
from dpipe.analysis.graphs import assemble, block
from dpipe.analysis.methods import Mean, Method
from dpipe.analysis.options import Options
from dpipe.analysis.periods import BLOCKS, Periods
from dpipe.analysis.sums import LAYERS, days_seen, mean_layers, merge, plain_means, sum_slab
from dpipe.analysis.tiles import Tiling

CELLS_PER_CHUNK = 65_000  # periods × cells, so that a small region's periods share tasks
FAN_IN = 8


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

        names = sorted(
            {"flux", *(name for method in methods for name, _ in method.means)} | ({"ground"} if zones else set())
        )
        daily = DailyGraph(tiling, options, names)
        calls = {
            (t, *index): (
                partial(
                    sum_slab,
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
        return self._per_tile("layers", partial(mean_layers, mean=mean, min_days=self.options.min_days), (LAYERS,))

    def plain(self, name: str, terms: int) -> da.Array:
        """(period, 1 + term, lat, lon): the count of days, then each term's mean."""
        return self._per_tile("means", partial(plain_means, name=name, min_days=self.options.min_days), (1 + terms,))

    def seen(self, zones: int) -> da.Array:
        """(2, zone, day): above zero where a zone was observed on a day, and where it was also used."""
        spans = [
            range(*np.searchsorted(self.periods.number, (group.start, group.stop)).tolist()) for group in self.groups
        ]
        calls = {
            (0, 0, g): (
                partial(days_seen, days=days, zones=zones),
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
                adding = partial(merge, blocks=range(group.start * BLOCKS, group.stop * BLOCKS), days=days)
                branches = [sources[g][first : first + FAN_IN] for first in range(0, len(sources[g]), FAN_IN)]
                sources[g] = [(g,) if last else (g, n) for n in range(len(branches))]  # type: ignore[misc]
                for place, branch in zip(sources[g], branches):
                    calls |= {
                        (*place, *index): (adding, *(block(level, *each, *index) for each in branch))
                        for index in self.tiling.tiles
                    }
            level = assemble("merge", self.period_chunks, calls, [level])
            if last:
                return level
