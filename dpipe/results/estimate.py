"""Several regions, methods and periods as one graph, and the passes over the cube that compute it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dpipe import engine
from dpipe.analysis.methods import METHODS
from dpipe.analysis.observations import Observations
from dpipe.analysis.periods import idle_stretches
from dpipe.dates import DateRange
from dpipe.errors import InputError, listing, warn
from dpipe.results import hotspots
from dpipe.results.over_time import over_time
from dpipe.results.region import Choices, RegionGraph
from dpipe.results.tables import TableMaker, Tables

SECONDS_PER_CELL = 1.5e-8  # rough, to judge whether a cluster pays
Store = Callable[["RegionGraph"], list[da.Array]]  # gives arrays that write a region's maps as they are computed


class EstimateGraph:
    """The lazy graphs of all the regions of an estimate. Building one checks its input, and reads no data."""

    def __init__(self, cube: xr.Dataset, choices: Choices, *, with_hotspots: bool = False) -> None:
        self.cube, self.choices, self.observations = cube, choices, Observations.of(cube)
        areas: list[Any] = list(dict.fromkeys(choices.regions))
        if twins := [name for name, count in Counter(area.name.casefold() for area in areas).items() if count > 1]:
            raise InputError(
                f"Two different regions are both named {listing(twins)}. Rename a file, or run them apart."
            )
        days, requested = self.observations.days, choices.options.days.until(self.observations.days[-1])
        self.dates = DateRange(max(int(days[0]), requested.first), min(int(days[-1]), requested.last))
        self.inventory = (
            file.read(self.observations.gas, self.dates.as_range()) if (file := choices.inventory) else None
        )
        methods = METHODS.values() if choices.sensitivity else choices.methods
        extras = {"altitude", "albedo"}.union(*(method.reads for method in methods))
        parts = {area: self.observations.around(area, choices.options.days, extras) for area in areas or [None]}
        # First, since the graph's chunks follow the size of the cluster that this may start.
        cells = sum(part.arrays["value"].size for part in parts.values())
        engine.expect_work(SECONDS_PER_CELL * cells * (1 + 5 * choices.sensitivity))
        self.regions = [
            RegionGraph.of(part, area, choices, self.inventory, with_hotspots) for area, part in parts.items()
        ]
        if choices.sites:
            hotspots.check_placed(choices.sites, [region.domain.grid for region in self.regions])
        placed = {name for region in self.regions for name in region.zones.names}
        self.unplaced = [zone.name for zone in choices.zones if zone.name not in placed]
        if choices.zones and len(self.unplaced) == len(choices.zones):
            raise InputError(
                f"None of the zones ({listing(self.unplaced, 3)}) lies in the cube or near the regions asked for."
            )
        if self.inventory and all(own.beyond_inventory == own.zones.names for own in self.regions):
            raise InputError(
                f"The inventory's grid does not cover all of {listing(region.name for region in self.regions)}, so "
                "the two cannot be compared. Give a --region or --zones that it covers."
            )

    def compute(self, store: Store | None = None, *, with_trends: bool = False, keep_maps: bool = False) -> Tables:
        """Read the cube once for all regions, and in the same pass keep their maps or `store` them.

        Trends and changes need another pass, and so does a mostly empty record, whose blocks are cut anew.
        Each kind of warning is also raised, once for each region.
        """
        run = partial(_computed, store=store, keep_maps=keep_maps, with_trends=with_trends)
        totals, maps, contrasts = run(self.regions)
        for number, (region, own) in enumerate([(region, totals[region]) for region in self.regions]):
            if idle := idle_stretches(own.day.values, own.mapped.values, own.used.values[:, 0]):
                self.regions[number] = replace(region, idle=idle)
        if again := [region for region in self.regions if region.idle and region not in totals]:
            for results, more in zip((totals, maps, contrasts), run(again)):
                results.update(more)  # type: ignore[attr-defined]

        contrasts = {region: contrasts[region] for region in self.regions if with_trends}
        maker = TableMaker(self.cube, self.observations, self.choices, self.dates, self.unplaced)
        tables = maker.tables(self.regions, totals, maps)
        if with_trends:
            wholes = [region.whole for region in self.regions if region.whole]
            tables = replace(tables, whole=maker.tables(wholes, totals, maps) if wholes else None)
            tables = maker.with_trends(tables, *over_time(totals, contrasts))
        for message in tables.messages():
            warn(message)
        return tables


def _computed(
    regions: Sequence[RegionGraph], store: Store | None, keep_maps: bool, with_trends: bool
) -> tuple[dict[RegionGraph, xr.Dataset], dict[RegionGraph, xr.Dataset], dict[RegionGraph, np.ndarray]]:
    """One pass over the cube: the totals of the regions and of all that share their reading, any maps that are kept,
    and what `over_time` needs."""
    wholes = [region.whole for region in regions if with_trends and region.whole]
    graphs = [graph for own in (*regions, *wholes) for graph in (own, *(varied for _, varied in own.varied))]
    kept = [*(regions if keep_maps else ()), *wholes]
    arrays = [{name: variable.data for name, variable in graph.maps.items()} for graph in kept]
    contrasts = [region.contrasts() for region in regions if with_trends]
    writes = list(map(store, regions)) if store else []
    runs, arrays, contrasts, _ = engine.compute("Estimating", [[g.totals for g in graphs], arrays, contrasts, writes])
    totals = {graph: graph.summary.labelled(own.ravel(), graph.zones) for graph, own in zip(graphs, runs)}
    return totals, {graph: graph.maps.copy(data=own) for graph, own in zip(kept, arrays)}, dict(zip(regions, contrasts))
