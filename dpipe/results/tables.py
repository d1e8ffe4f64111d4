"""The tables of an estimate, and how they are made from the totals that its graph has computed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dpipe import caveats
from dpipe.analysis import nox
from dpipe.analysis.methods import ROBUST
from dpipe.analysis.methods.background import FACTOR_TERMS
from dpipe.analysis.methods.lifetime import LifetimeFit
from dpipe.cube.ledger import read_sources
from dpipe.cube.reader import origin_of
from dpipe.dates import DateRange
from dpipe.errors import in_callers_words, listing, plural
from dpipe.inputs import omissions
from dpipe.kernels.physics import TG_PER_YEAR
from dpipe.results import budgets, checks, hotspots, sectors, sensitivity
from dpipe.results.catalogue import Catalogue
from dpipe.results.estimate_graph import EstimateGraph
from dpipe.results.intervals import NOX_SIGMAS, ErrorModel
from dpipe.results.region_graph import ComputedRegion
from dpipe.results.sectors import Shares
from dpipe.results.sensitivity import other_ingests

Row = dict[str, Any]


@dataclass(frozen=True, repr=False, eq=False)
class Tables:
    """The computed results of an estimate. Each table is as in the CSV file of its name."""

    budget: pd.DataFrame
    errors: pd.DataFrame
    hotspots: pd.DataFrame
    warnings: pd.DataFrame
    days_left_out: dict[str, int]  # for each region
    maps: dict[str, xr.Dataset]  # of each region, if they were kept
    hotspot_sites: pd.DataFrame | None  # if sites were given
    sectors: pd.DataFrame | None  # if the inventory has several
    sensitivity: pd.DataFrame | None
    gas: str
    reach_km: float  # within which the grid cannot tell two places apart
    terms: pd.DataFrame  # the budget's rows with all that their intervals were made from, so that they can be pooled
    shares: Sequence[Shares] = ()  # of each region, so that its sectors can be added up
    factors: pd.DataFrame | None = None  # each region's factors of NOx in each period, with their errors and origins
    lifetime_fits: dict[str, list[LifetimeFit]] = field(default_factory=dict)  # in each window of each region
    whole: "Tables | None" = None  # the same for the whole record, if these have several periods
    # These stay empty until the last stage, which only a full estimate runs.
    trends: pd.DataFrame = field(default_factory=pd.DataFrame)
    changes: pd.DataFrame = field(default_factory=pd.DataFrame)
    catalogue: Catalogue = field(default_factory=Catalogue)

    @property
    def files(self) -> dict[str, pd.DataFrame]:
        """Each table that there is, by the name of its file."""
        names = ["budget", "errors", "hotspots", "warnings", "trends", "changes", "hotspot_sites"]
        names += ["sectors", "sensitivity"]
        tables = {name: getattr(self, name) for name in names} | {"whole_record": self.whole and self.whole.budget}
        return {name: table for name, table in tables.items() if table is not None}

    @property
    def headline(self) -> pd.DataFrame:
        """The budget of each region over the whole record, with the default method's rows first."""
        rows = (self.whole or self).budget.query("zone == ''")
        return rows.sort_values("method", key=lambda methods: methods != ROBUST.name, kind="stable")

    def factors_of(self, region: str) -> Row:
        """A region's factors of NOx over the whole record, with their FACTOR_TERMS. Nothing if it has no such rate."""
        table = (self.whole or self).factors
        rows = [] if table is None else table[table.region == region].dropna().to_dict("records")
        return {str(name): value for name, value in rows[0].items()} if rows else {}

    def attributes_of(self, region: str) -> dict[str, str]:
        """The same factors as attributes of the region's maps."""
        own = self.factors_of(region)
        return {name: f"{own[name]:.4g}" for name in nox.columns_for(self.gas) if name in own}

    @property
    def omissions(self) -> list[str]:
        """The warnings that say which inputs of these dates the cube was made without."""
        return list(self.warnings.warning[self.warnings.kind == checks.INCOMPLETE])

    def messages(self) -> list[str]:
        """Return the warnings as sentences. Those of one kind on one region's budgets share a sentence."""
        lines, warnings = [], self.warnings
        topic = warnings.kind.where(warnings.region != "", warnings.warning)
        for _, alike in warnings.groupby(["region", topic], sort=False):
            first = alike.iloc[0]
            where = ", ".join(filter(None, (first.region, first.zone, first.period.removeprefix("all"), first.method)))
            more = f" Likewise in {plural(len(alike) - 1, 'more case')}." if len(alike) > 1 else ""
            lines.append((f"{where}: " if where else "") + in_callers_words(first.warning) + more)
        return lines


def make_tables(graph: EstimateGraph, regions: Sequence[ComputedRegion]) -> Tables:
    """Make every table that follows from the totals alone. No data is read."""
    observations, choices = graph.observations, graph.choices
    errors, reach_km = ErrorModel(observations, choices.options), hotspots.reach_km(observations.grid)
    warnings = _warnings_on_inputs(graph)
    is_incomplete = any(row["kind"] == checks.INCOMPLETE for row in warnings)
    tables, shares, by_sector, varied = [], [], [], []
    for region in regions:
        table, own_warnings = _budget(region, errors)
        if is_incomplete:
            table["flags"] = (table["flags"] + f"; {checks.INCOMPLETE}").str.removeprefix("; ")
        tables.append(table)
        warnings += own_warnings
        if (prior := region.graph.prior) and prior.sectors:
            shares.append(Shares.of(region.totals, table, prior.sectors))
            by_sector.append(sectors.sector_table(shares[-1], prior, region.graph.zones, errors))
        if choices.sensitivity:
            others = [(each, _budget(own, errors)[0], budgets.replicated(own.totals)) for each, own in region.varied]
            varied.append(
                sensitivity.compared((table, budgets.replicated(region.totals)), others, choices.leading.name)
            )
    budget = pd.concat(tables, ignore_index=True)
    hotspot_table, site_table = _hotspots(regions, budget, errors), None
    if choices.sites:
        hotspot_table, site_table = hotspots.with_sites(hotspot_table, choices.sites, reach_km)

    of_nox = nox.columns_for(observations.gas)
    columns = [name for name in budgets.COLUMNS if choices.inventory or "inventory" not in name] + of_nox
    order = [*sensitivity.FIRST, *columns, *sensitivity.LAST]
    factor_columns = list(dict.fromkeys(["region", *of_nox, *FACTOR_TERMS]))
    made = Tables(
        budget=budget[columns].copy(),
        errors=budget[budgets.ERROR_COLUMNS + (NOX_SIGMAS + of_nox if of_nox else [])].copy(),
        hotspots=hotspot_table,
        warnings=pd.DataFrame(warnings, columns=checks.COLUMNS),
        days_left_out={r.graph.name: int((r.totals.observed & ~r.totals.used).isel(zone=0).sum()) for r in regions},
        maps={region.graph.name: region.maps for region in regions if region.maps is not None},
        hotspot_sites=site_table,
        sectors=pd.concat(by_sector, ignore_index=True) if by_sector else None,
        sensitivity=_with_other_ingests(graph, varied).reindex(columns=order) if varied else None,
        gas=observations.gas,
        reach_km=reach_km,
        terms=budget,
        shares=shares,
        factors=budget.loc[budget.zone == "", factor_columns] if of_nox else None,
        lifetime_fits={region.graph.name: region.lifetime.findings for region in regions if region.lifetime},
    )
    return made if observations.gives_rates(choices.options) else _without_rates(made)


def _without_rates(tables: Tables) -> Tables:
    """Keep only what slant columns can tell: where the sources lie, and in what order."""
    names = ("budget", "errors", "hotspots", "sectors", "factors", "terms")
    emptied: Row = {name: _emptied(own) for name in names if (own := getattr(tables, name)) is not None}
    return replace(tables, **emptied, shares=(), sensitivity=None, lifetime_fits={})


def _emptied(table: pd.DataFrame) -> pd.DataFrame:
    """Empty every estimated rate of a table, with its errors and its factors."""
    rates = table.filter(regex="tg_per_year|kg_per_hour|sigma|bias_|limit$|low$|high$|^factor$").columns
    names = [name for name in (*rates, *nox.COLUMNS) if name in table and "inventory" not in name]
    return table.assign(**dict.fromkeys(names, np.nan))


def _warnings_on_inputs(graph: EstimateGraph) -> list[Row]:
    """Warn of doubtful data, of inputs that the cube was made without, and of zones that have no row."""
    observations, days = graph.observations, graph.observations.days
    requested = graph.choices.options.days.until(days[-1])
    lacking = omissions.of_result(observations.attrs, DateRange(days[0], days[-1]), requested)
    found = [("data", doubt) for doubt in caveats.doubts(observations.caveats)]
    found += [(checks.INCOMPLETE, sentence) for sentence in lacking]
    if graph.unplaced:
        found.append(
            ("zones", f"These zones lie outside every map, so they have no budget: {listing(graph.unplaced)}.")
        )
    return checks.as_rows(found)


def _budget(region: ComputedRegion, errors: ErrorModel) -> tuple[pd.DataFrame, list[Row]]:
    """Return one region's rows of the budget, and the warnings on them."""
    graph, totals = region.graph, region.totals
    table = budgets.budget_table(totals, graph.zones, graph.domain, errors).assign(region=graph.name)
    warnings = list(checks.of_region(graph.name, table, totals, graph.zones, graph.domain, graph.choices.methods))
    for zone, rates in graph.prior.beyond_map.items() if graph.prior else ():
        table.loc[table.zone == zone, budgets.WHOLE_INVENTORY] = TG_PER_YEAR * rates.repeat(totals.sizes["method"])
    for zone in graph.beyond_inventory:
        table.loc[table.zone == zone, [budgets.INVENTORY, budgets.WHOLE_INVENTORY]] = np.nan
        warnings += checks.as_rows([("inventory", checks.BEYOND_INVENTORY)], graph.name, zone)
    if not graph.observations.gives_rates(graph.choices.options):
        warnings = [row for row in warnings if not row["method"]]  # those are of a rate
        warnings += checks.as_rows([(checks.NO_ESTIMATE, checks.SLANT)], graph.name)
        return table.assign(flags=checks.NO_ESTIMATE), warnings
    return table.assign(flags=checks.flags_of(table, pd.DataFrame(warnings, columns=checks.COLUMNS))), warnings


def _hotspots(regions: Sequence[ComputedRegion], budget: pd.DataFrame, errors: ErrorModel) -> pd.DataFrame:
    """Make the table of hotspots. Each has had the same corrections as its region's `budget`."""
    rows = [
        {"region": region.graph.name, "period": period, "method": method} | row
        for region in regions
        for (method, period), found in region.totals.peaks.transpose("method", "period").to_series().items()
        for row in found.rows
    ]
    keys = ["region", "period", "method"]
    of_nox, their_errors = nox.columns_for(errors.observations.gas), nox.errors_for(errors.observations.gas)
    columns, types = hotspots.COLUMNS + of_nox, dict.fromkeys(keys, str) | dict.fromkeys(of_nox + their_errors, float)
    table = pd.DataFrame(rows, columns=columns + their_errors).astype(types)
    table = table.merge(budget.loc[budget.zone == "", [*keys, *budget.filter(like="has_")]], "left", keys)
    table = table.assign(
        **errors.of_points(table, "kg_per_hour", "sigma"),
        **errors.of_points(table, "footprint_kg_per_hour", "footprint_sigma").add_prefix("footprint_"),
    )
    return table[columns].sort_values("kg_per_hour", ascending=False, ignore_index=True)


def _with_other_ingests(graph: EstimateGraph, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the regions' sensitivities, and add an empty row for each choice that only another cube can vary."""
    cube = origin_of(graph.cube)
    found = other_ingests(graph.observations.settings, read_sources(cube) if cube else None, graph.dates)
    named = pd.DataFrame([{"choice": each.choice, "value": each.value, "how": each.how} for each in found])
    named = named.assign(**dict.fromkeys([*budgets.KEYS, "flags"], ""), significant=False)
    return pd.concat([*tables, named] if len(named) else tables, ignore_index=True).astype({"days": "Int64"})
