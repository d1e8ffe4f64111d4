"""Several regions, methods and periods as one graph, and the tables that come of it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dpipe import engine
from dpipe.analysis import trends
from dpipe.analysis.cells.observations import Observations
from dpipe.analysis.methods import parse_methods
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.plan import RegionPlan, Row, cropped
from dpipe.analysis.tables import budgets, checks, hotspots
from dpipe.analysis.tables.sites import CANNOT_TELL, check_placed, reach_km, with_sites
from dpipe.analysis.tables.totals import Totals
from dpipe.dates import DateRange
from dpipe.errors import InputError, in_callers_words, listing, plural, warn
from dpipe.regions.region import Region, RegionLike, parse_region
from dpipe.sources.inventory import InventoryFile
from dpipe.sources.sites import Site

SECONDS_PER_CELL = 1.5e-8  # rough, to judge whether a cluster pays


@dataclass(frozen=True, repr=False, eq=False)
class Tables:
    """The computed results of an estimate. Each table is as in the CSV file of its name."""

    budget: pd.DataFrame
    errors: pd.DataFrame
    hotspots: pd.DataFrame
    warnings: pd.DataFrame
    days_left_out: dict[str, int]  # for each region
    trends: pd.DataFrame
    hotspot_sites: pd.DataFrame | None  # if sites were given
    maps: dict[str, xr.Dataset]  # of each region, if they were kept

    def messages(self) -> list[str]:
        """The warnings, with those of one kind in one region told once."""
        lines = []
        for _, alike in self.warnings.groupby(["region", "kind"], sort=False):
            first = alike.iloc[0]
            where = ", ".join(filter(None, (first.region, first.zone, first.period.removeprefix("all"), first.method)))
            more = f" Likewise in {plural(len(alike) - 1, 'more case')}." if len(alike) > 1 else ""
            lines.append((f"{where}: " if where else "") + in_callers_words(first.warning) + more)
        return lines


class EstimatePlan:
    """The lazy graphs of all the regions of an estimate. Building one checks its input, and reads no data."""

    def __init__(
        self, cube: xr.Dataset, regions: Iterable[RegionLike], methods: str | Iterable[str], options: AnalysisOptions,
        zones: Sequence[Region] | None = None, inventory: InventoryFile | None = None, with_hotspots: bool = False,
        sites: Sequence[Site] = (),
    ) -> None:  # fmt: skip
        self.observations = Observations.of(cube)
        self.options = options
        self.methods = parse_methods(methods, options)
        areas: list[Any] = list(dict.fromkeys(parse_region(each) for each in regions))
        if twins := [name for name, count in Counter(area.name.casefold() for area in areas).items() if count > 1]:
            raise InputError(
                f"Two different regions are both named {listing(twins)}. Rename a file, or run them apart."
            )
        self.zones = zones or []
        self.inventory = None if inventory is None else inventory.read(self.observations.gas, self._dates())
        # First, since the graph's chunks follow the size of the cluster that this may start.
        sizes = (cropped(self.observations, area, options).arrays["value"].size for area in areas or [None])
        engine.expect_work(SECONDS_PER_CELL * sum(sizes))
        self.plans = [
            RegionPlan(self.observations, area, self.methods, options, self.zones, self.inventory, with_hotspots)
            for area in areas or [None]
        ]
        self.sites = sites
        if sites:
            check_placed(sites, [plan.grid for plan in self.plans])
        placed = {name for plan in self.plans for name in plan.zones.names}
        self.unplaced = [zone.name for zone in self.zones if zone.name not in placed]
        if self.zones and len(self.unplaced) == len(self.zones):
            raise InputError(
                f"None of the zones ({listing(self.unplaced, 3)}) lies in the cube or near the regions asked for."
            )

    def compute(
        self, alongside: Sequence[da.Array] = (), *, with_trends: bool = False, keep_maps: bool = False
    ) -> Tables:
        """Read the cube once for all regions, and compute the arrays `alongside` in the same pass.

        Trends need another pass. Each kind of warning is also raised, once for each region.
        """
        lazy_maps = {plan.name: plan.maps for plan in self.plans if keep_maps}
        arrays = {name: {key: each.data for key, each in maps.items()} for name, maps in lazy_maps.items()}
        runs, arrays, _ = engine.compute("Estimating", [[plan.totals for plan in self.plans], arrays, alongside])
        totals = [Totals.joined(each.ravel()) for each in runs]

        budget_rows, warning_rows = self._budgets(totals)
        trend_rows = self._trends(totals) if with_trends else []
        warning_rows += [trends.processor_warning(row) for row in trend_rows if row["processor_change"]]
        hotspot_table, trend_table = self._hotspots(totals), pd.DataFrame(trend_rows, columns=trends.COLUMNS)
        site_table = None
        if self.sites:
            reach = reach_km(self.observations.grid)
            hotspot_table, site_table = with_sites(hotspot_table, self.sites, reach)
            trend_table = trend_table.assign(sites=with_sites(trend_table, self.sites, reach)[0].sites)

        inventory = [budgets.INVENTORY] if self.inventory else []
        results = Tables(
            budget=pd.DataFrame(budget_rows, columns=budgets.COLUMNS + inventory + budgets.TOTAL_COLUMNS),
            errors=pd.DataFrame(budget_rows, columns=budgets.ERROR_COLUMNS),
            hotspots=hotspot_table,
            warnings=pd.DataFrame(warning_rows, columns=checks.COLUMNS),
            days_left_out={plan.name: own.days_left_out for plan, own in zip(self.plans, totals)},
            trends=trend_table,
            hotspot_sites=site_table,
            maps={name: maps.copy(data=arrays[name]) for name, maps in lazy_maps.items()},
        )
        for message in results.messages():
            warn(message)
        return results

    def _budgets(self, totals: Sequence[Totals]) -> tuple[list[Row], list[Row]]:
        """The rows of the budget, and those of the warnings, of which the ones that apply to all come first."""
        rows = []
        warnings = checks.as_rows((f"note {number}", note) for number, note in enumerate(self._notes(), 1))
        for plan, own in zip(self.plans, totals):
            for row, found in plan.rows(own):
                rows.append(row)
                warnings += found
        return rows, warnings

    def _hotspots(self, totals: Sequence[Totals]) -> pd.DataFrame:
        rows = [row for plan, own in zip(self.plans, totals) for row in plan.hotspot_rows(own)]
        table = pd.DataFrame(rows, columns=hotspots.COLUMNS)
        return table.sort_values("kg_per_hour", ascending=False, ignore_index=True)

    def _trends(self, totals: Sequence[Totals]) -> list[Row]:
        """The rows of `trends.csv`. The hotspots' daily rates take another pass over the cube."""
        if np.ptp(self.plans[0].observations.days) < trends.SHORTEST:
            return []
        places = list(map(trends.places_to_follow, self.plans, totals))
        lazy = [
            trends.daily_rates(cropped(self.observations, plan.region, self.options), plan.analysis.domain, list(own))
            if own
            else None
            for plan, own in zip(self.plans, places)
        ]
        fitted = engine.compute("Following hotspots through time", lazy)
        with engine.one_blas_thread:
            return [
                row
                for plan, sums, own, rates in zip(self.plans, totals, places, fitted)
                for row in chain(trends.of_budgets(plan, sums), trends.of_hotspots(plan, own, rates))
            ]

    def _dates(self) -> DateRange:
        days, requested = self.observations.days, self.options.days
        return DateRange(max(int(days[0]), requested.first), min(int(days[-1]), requested.last))

    def _notes(self) -> list[str]:
        """The warnings that apply to every row."""
        notes = str(self.observations.attrs.get("caveats", "")).splitlines()
        if self.observations.gas not in ("ch4", "co") and not self.options.lifetime:
            notes.append("Without --lifetime, this budget is a net divergence: emission less chemical loss.")
        notes += self.inventory.notes if self.inventory else ()
        if self.sites:
            notes.append(CANNOT_TELL.format(reach_km(self.observations.grid)))
        if self.unplaced:
            notes.append(f"Zones outside every map have no row: {listing(self.unplaced)}.")
        return notes
