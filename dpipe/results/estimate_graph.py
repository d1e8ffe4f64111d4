"""The lazy graphs of all the regions of an estimate."""

from collections import Counter
from typing import Any

import xarray as xr

from dpipe import engine
from dpipe.analysis.methods import METHODS
from dpipe.analysis.observations import Observations
from dpipe.cost import estimate_cost, usual_coverage
from dpipe.dates import DateRange
from dpipe.errors import InputError, listing
from dpipe.regions.basins import default_regions
from dpipe.results import hotspots
from dpipe.results.choices import Choices, Scope
from dpipe.results.region_graph import RegionGraph
from dpipe.results.totals import Zones


class EstimateGraph:
    """Building one checks the choices against the cube and the inventory. It reads none of the cube's data."""

    def __init__(self, cube: xr.Dataset, choices: Choices, scope: Scope = "budgets") -> None:
        self.cube, self.choices, self.scope, self.observations = cube, choices, scope, Observations.of(cube)
        regions = choices.regions or default_regions(self.observations.settings, self.observations.grid)
        areas: list[Any] = list(dict.fromkeys(regions))
        if twins := [name for name, count in Counter(area.name.casefold() for area in areas).items() if count > 1]:
            raise InputError(
                f"Two different regions are both named {listing(twins)}. Rename a file, or run them separately."
            )
        days, requested = self.observations.days, choices.options.days.until(self.observations.days[-1])
        self.dates = DateRange(max(int(days[0]), requested.first), min(int(days[-1]), requested.last))
        self.inventory = (
            file.read(self.observations.gas, self.dates.as_range()) if (file := choices.inventory) else None
        )
        methods = METHODS.values() if choices.sensitivity else choices.methods
        extras = {name for method in methods for name in method.reads}
        if scope != "budgets":  # a hotspot is flagged if it follows the terrain or the albedo
            extras |= {"altitude", "albedo"}
        parts = {area: self.observations.around(area, choices.options.days, extras) for area in areas or [None]}
        # This comes first, since it may start a cluster, whose size decides the graph's chunks.
        cells = sum(part.grid.ny * part.grid.nx for part in parts.values())
        coverage = usual_coverage(self.observations.gas, self.observations.grid)
        names, length = [method.name for method in choices.methods], len(self.dates.as_range())
        cost = estimate_cost(cells, length, coverage, names, choices.options.period, sensitivity=choices.sensitivity)
        engine.expect_work(cost.core_seconds)
        choices.options.kg_per_mole(self.observations.gas)  # refuses options that do not suit the gas
        self.regions = [
            RegionGraph(part, Zones.of(part.grid, area, choices.zones), choices, scope, self.inventory)
            for area, part in parts.items()
        ]
        placed = {name for region in self.regions for name in region.zones.names}
        self.unplaced = [zone.name for zone in choices.zones if zone.name not in placed]
        self._check_places()

    def _check_places(self) -> None:
        """Refuse sites, zones or an inventory that miss the maps altogether."""
        choices = self.choices
        if choices.sites:
            hotspots.check_placed(choices.sites, [region.domain.grid for region in self.regions])
        if choices.zones and len(self.unplaced) == len(choices.zones):
            raise InputError(
                f"None of the zones ({listing(self.unplaced, 3)}) lies in the cube or near the regions asked for."
            )
        if self.inventory and all(own.beyond_inventory == own.zones.names for own in self.regions):
            raise InputError(
                f"The inventory's grid does not cover all of {listing(region.name for region in self.regions)}, so "
                "the two cannot be compared. Give a --region or --zones that it covers."
            )
