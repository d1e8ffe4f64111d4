"""The last stage of a full estimate: a further pass over the cube, for the trends, the changes and the catalogue."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dpipe import engine
from dpipe.analysis import nox
from dpipe.dates import parse_day
from dpipe.kernels.time_series import Series
from dpipe.plumes.grouping import STOPPED, Row
from dpipe.results import changes, checks, screening, trends
from dpipe.results.catalogue import Catalogue
from dpipe.results.changes import change_in_words
from dpipe.results.daily_rates import Cell, factors_of, series_of
from dpipe.results.estimate_graph import EstimateGraph
from dpipe.results.hotspots import cells_apart, cells_round, centre_of, with_sites
from dpipe.results.intervals import ErrorModel
from dpipe.results.kept import Kept
from dpipe.results.kept_rates import KeptRates
from dpipe.results.news import Event, News
from dpipe.results.region_graph import ComputedRegion, RegionGraph
from dpipe.results.tables import Tables

REGIONS_AT_FULL_LEVEL = 2  # More regions than this share their chance of a false step, so that it stays under one.


def with_trends_and_changes(
    graph: EstimateGraph, regions: Sequence[ComputedRegion], tables: Tables, kept: Kept | None
) -> Tables:
    """Follow each region's budgets and sources through time, and add what that shows to the tables."""
    share = min(REGIONS_AT_FULL_LEVEL / len(regions), 1)
    followed = [_FollowedRegion(region, share, kept) for region in regions]
    values = engine.compute("Following sources through time", [region.lazy() for region in followed])
    trend_rows, change_rows, sources = _merged(followed, values)

    of_nox = nox.columns_for(tables.gas)
    if not graph.observations.gives_rates(graph.choices.options):
        listed = [source for source in sources if "hotspot_kg_per_hour" in source]
        dropped = {"kg_per_hour", "hotspot_kg_per_hour", "sigma_sampling", *of_nox}
        sources = [{name: value for name, value in row.items() if name not in dropped} for row in listed]
        trend_rows, change_rows = [], []

    errors, sites = ErrorModel(graph.observations, graph.choices.options), graph.choices.sites
    catalogue = Catalogue().renewed("hotspots", _with_intervals(sources, errors), tables.gas, sites)
    whole = (tables.whole or tables).budget.set_index(["region", "zone", "method"]).to_dict("index")

    def has_value(row: Row) -> bool:
        return "source" in row or pd.notna(whole[row["region"], row["zone"], row["method"]]["tg_per_year"])

    change_rows = list(filter(has_value, change_rows))
    for row in change_rows:
        row["id"] = catalogue.hotspots[row["source"]]["id"] if "source" in row else row["zone"] or row["region"]
        rate = sources[row["source"]] if "source" in row else whole[row["region"], row["zone"], row["method"]]
        row |= {name: rate.get(name) for name in of_nox}
    trend_rows = _with_intervals([row for row in trend_rows if row["kind"] == "hotspot" or has_value(row)], errors)
    for row in trend_rows:  # a budget's mean is that of the whole record
        rate = row if row["kind"] == "hotspot" else whole[row["region"], row["zone"], row["method"]]
        row |= {"mean": rate.get("kg_per_hour", rate.get("tg_per_year")), "low": rate["low"], "high": rate["high"]}
        row |= {name: rate.get(name) for name in of_nox}
    trend_table = pd.DataFrame(trend_rows, columns=trends.COLUMNS + of_nox)
    change_table = pd.DataFrame(change_rows, columns=changes.COLUMNS + of_nox)
    if sites:
        trend_table["sites"] = with_sites(trend_table, sites, tables.reach_km)[0].sites
        near = with_sites(change_table, sites, tables.reach_km)[0].sites
        change_table["sites"] = near.where(change_table.of == "source", "")
    steps = [trends.processor_warning(row) for row in trend_rows if row["processor_change"]]
    warnings = pd.DataFrame(tables.warnings.to_dict("records") + steps, columns=checks.COLUMNS)
    return replace(tables, trends=trend_table, changes=change_table, catalogue=catalogue, warnings=warnings)


def in_catalogue(tables: Tables, known: Catalogue) -> Tables:
    """Give the sources the ids that a folder already has for them, and list the news under those ids."""

    def as_news(kind: str, text: str, row: Row, is_source: bool) -> News:
        subject = [tables.gas] if is_source else [tables.gas, row["region"], row["zone"]]
        # A step shows in the cells beside its source too, and the clearest of them may differ from night to night.
        place = (float(row["lon"]), float(row["lat"]), 2000 * tables.reach_km) if is_source else None
        days = (parse_day(row[name]) for name in ("date", "earliest", "latest"))
        return News(kind, text, Event(subject, place, bool(row["after"] > row["before"]), *days))

    rows, table = tables.catalogue.hotspots, tables.changes
    catalogue = known.renewed("hotspots", rows, tables.gas)
    ids = {old["id"]: new["id"] for old, new in zip(rows, catalogue.hotspots)}
    table = table.assign(id=table.id.where(table.of != "source", table.id.map(ids)))
    news = [as_news("change", change_in_words(row), row, row["of"] == "source") for row in table.to_dict("records")]
    for row in tables.trends[tables.trends.step_date != ""].to_dict("records"):
        dates = {name: row[f"step_{name}"] for name in ("date", "earliest", "latest")}
        news.append(as_news("step", trends.step_in_words(row), row | dates, row["kind"] == "hotspot"))
    return replace(tables, catalogue=replace(catalogue, news=news), changes=table)


class _FollowedRegion:
    """The places that are followed in one region: the `peaks` of its maps, and the cells that may have changed."""

    def __init__(self, region: ComputedRegion, share: float, kept: Kept | None) -> None:
        self.graph, self.totals, self.share = region.graph, region.totals, share
        graph, grid, days = self.graph, self.graph.domain.grid, self.graph.observations.days
        inside = graph.region.shares(grid) > 0 if graph.region else np.ones(grid.shape, bool)
        suspects, self.cells = screening.suspects(region.contrasts, inside)
        self.peaks = trends.places_to_follow(self.totals, region.whole.totals if region.whole else None, grid)
        self.listed = [cell for cell, listing in self.peaks.items() if listing]
        self.places = dict.fromkeys(suspects) | self.peaks
        self.rates = KeptRates(region, list(self.places), kept)
        self.window = changes.RecentWindow.of(days, graph.choices.recent)
        # A budget's change is sought in the window and the year before it, for which a short record can stand.
        self.recent: ComputedRegion | RegionGraph = region.whole or region
        if self.window.first - days[0] >= screening.RECENT or graph.pools_years:
            method, options = graph.choices.leading, replace(graph.choices.options, period="all")
            choices = replace(graph.choices, options=options, methods=(method,), sensitivity=False)
            part = graph.observations.around(None, self.window.days, method.reads)
            self.recent = RegionGraph(part, graph.zones, choices, "budgets")

    def lazy(self) -> list[object]:
        """Return the places' daily rates, and the recent period's totals unless those are computed already."""
        return [self.rates.lazy(), self.recent.lazy() if isinstance(self.recent, RegionGraph) else None]

    def rows(self, rates: list[np.ndarray], values: Any) -> tuple[list[Row], list[Row], list[tuple[Row, Row]]]:
        """Turn the values of `lazy` into the trends, the budgets' changes, and each source with any change."""
        domain, processors = self.graph.domain, str(self.graph.observations.attrs.get("processors", ""))
        recent = self.recent.computed(values) if isinstance(self.recent, RegionGraph) else self.recent
        fits = self.rates.computed(rates)
        series, trend_rows = {cell: series_of(own) for cell, own in fits.items()}, list[Row]()
        with engine.one_blas_thread():
            if np.ptp(domain.dates) + 1 >= trends.MIN_DAYS:
                trend_rows += trends.of_budgets(self.totals, domain, processors, self.share)
                trend_rows += trends.of_hotspots(self.peaks, series, domain, processors, self.share)
            budgets = changes.of_budgets(recent, self.window, processors, self.share)
            sources = list(self._sources(series, processors))
        cells: dict[Any, Cell] = {tuple(centre_of(cell, domain.grid).values()): cell for cell in self.places}
        for row in (*trend_rows, *(source for source, _ in sources)):
            if cell := cells.get((row.get("lat"), row.get("lon"))):
                row |= nox.with_factors(factors_of(fits[cell]), domain.options.nox_ratio)
        return trend_rows, list(budgets), sources

    def _sources(self, series: Mapping[Cell, Series], processors: str) -> Iterator[tuple[Row, Row]]:
        """Yield each hotspot and each place with a step, as a row of the catalogue and any row of `changes.csv`."""
        grid = self.graph.domain.grid
        steps = changes.steps_of_sources(series, set(self.listed), self.cells, grid, self.share)
        for cell in self.listed:
            if steps.keys().isdisjoint(cells_round(cell, grid)):
                yield changes.as_source(cell, series[cell], grid, self.peaks[cell], None), {}
        for cell, step in steps.items():
            # The grid cannot tell neighbouring cells apart, so a hotspot beside a step is the same source.
            beside = np.flatnonzero(cells_apart(self.listed, cell, grid) <= 1)
            listing = self.peaks[self.listed[beside[0]]] if len(beside) else None
            is_recent = self.window.holds(step, series[cell])
            if listing or is_recent or changes.kind_of(step) != STOPPED:
                change = changes.of_source(cell, step, grid, processors) if is_recent else {}
                yield changes.as_source(cell, series[cell], grid, listing, step), change


def _merged(regions: Sequence[_FollowedRegion], values: Sequence[Any]) -> tuple[list[Row], list[Row], list[Row]]:
    """Join the regions' trends, changes and sources. A change names its `source` by its index among the sources."""
    trend_rows, change_rows, sources = list[Row](), list[Row](), list[Row]()
    for each, found in zip(regions, values):
        named, (own_trends, budgets, own_sources) = {"region": each.graph.name}, each.rows(*found)
        trend_rows += [named | row for row in own_trends]
        change_rows += [named | row for row in budgets]
        grid, earlier = each.graph.domain.grid, np.reshape([(row["lon"], row["lat"]) for row in sources], (-1, 2))
        for source, change in own_sources:  # regions may overlap, and place one source a cell apart
            apart = np.abs(earlier - (source["lon"], source["lat"])) / (grid.dlon, grid.dlat)
            number = next(iter(np.flatnonzero(apart.max(axis=1) < 1.5).tolist()), len(sources))
            if number == len(sources):
                sources.append(source)
            elif "since" in source and "since" not in sources[number]:
                sources[number] = source
            if change and all(row.get("source") != number for row in change_rows):
                change_rows.append(named | change | {"source": number})
    change_rows.sort(key=lambda row: (row["of"] != "source", -abs(row["after"] - row["before"])))
    return trend_rows, change_rows, sources


def _with_intervals(rows: list[Row], errors: ErrorModel) -> list[Row]:
    """Add `sigma`, `low` and `high` to each row. They are NaN unless the row has the mean rate of daily plumes."""
    needed = ["lon", "lat", "kg_per_hour", "sigma_sampling", *nox.errors_for(errors.observations.gas)]
    points = pd.DataFrame(rows).reindex(columns=needed).dropna()
    found = errors.of_points(points, "kg_per_hour", "sigma_sampling").reindex(range(len(rows)))
    return [row | interval for row, interval in zip(rows, found.to_dict("records"))]
