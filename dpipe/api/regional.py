"""The public functions for regional estimates: their budgets, hotspots and other tables."""

import base64
import html
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from dpipe.analysis.own_inputs import with_own_inputs
from dpipe.api import public, takes
from dpipe.api.cube import opened
from dpipe.errors import InputError, choose, expect, listing, plural
from dpipe.options.declarations import (
    BudgetArguments,
    EstimateOptions,
    HotspotsArguments,
    OwnInputs,
    PythonEstimateArguments,
)
from dpipe.report.budget_dataset import as_dataset
from dpipe.report.exports import parse_formats
from dpipe.report.figures import draw_map, encoded
from dpipe.report.folder import Folder
from dpipe.report.views import methods_in
from dpipe.report.wording import figures, of_nox, stated
from dpipe.results import sectors
from dpipe.results.budgets import KEYS
from dpipe.results.choices import Scope
from dpipe.results.estimate_graph import EstimateGraph
from dpipe.results.intervals import ErrorModel
from dpipe.results.pooling import pooled
from dpipe.results.stages import compute_tables
from dpipe.results.tables import Tables
from dpipe.storage import Location, Place, located
from dpipe.workflows.estimate_request import EstimateRequest

SHOWN_ROWS = 12  # of each table, in a notebook


class Estimate:
    """All that `dpipe estimate` writes. `estimate` makes one.

    Attributes
    ----------
    budget, errors : pandas.DataFrame
        In Tg yr-1 for each region, zone, period and method: the budget with its interval, and that term by term.
    budgets : xarray.Dataset
        The columns of `budget` on (zone, method_name, time), with their units. A region is the first of its own zones,
        and `time` is the first day of each period. `pool` and `sum_sectors` combine them.
    hotspots : pandas.DataFrame
        Significant point sources in kg h-1, strongest first.
    hotspot_sites : pandas.DataFrame or None
        Each hotspot with each of the `sites` within its reach.
    trends : pandas.DataFrame
        A trend and any step, for each region, zone and hotspot.
    changes : pandas.DataFrame
        The sources, regions and zones that are `new`, `stopped`, `up` or `down` in the `recent` days.
    sources : pandas.DataFrame
        The catalogue: the hotspots and the sources that have changed, each with an id.
    sectors : pandas.DataFrame or None
        With an inventory of several variables: each budget shared out among them.
    sensitivity : pandas.DataFrame or None
        If it was asked for: each budget under other choices, and how far each moves it.
    whole_record : pandas.DataFrame
        The `budget` of all the days together, whatever the period.
    warnings : pandas.DataFrame
        Reasons for doubt.
    maps : dict of xarray.Dataset
        Each region's, under its name. They are as `emissions` gives them, with the smoothed maps too.
    """

    def __init__(self, request: EstimateRequest, graph: EstimateGraph, tables: Tables, out: Location | None) -> None:
        self.budget, self.errors, self.warnings, self.maps = tables.budget, tables.errors, tables.warnings, tables.maps
        self.hotspots, self.hotspot_sites, self.trends = tables.hotspots, tables.hotspot_sites, tables.trends
        self.changes, self.sources = tables.changes, tables.catalogue.of_gas(tables.gas).table(request.sites)
        self.sectors, self.sensitivity = tables.sectors, tables.sensitivity
        self.whole_record = (tables.whole or tables).budget
        self._request, self._graph, self._tables, self._out = request, graph, tables, out
        self._errors = ErrorModel(graph.observations, request.options)

    @property
    def budgets(self) -> xr.Dataset:
        """The budgets on (zone, method_name, time)."""
        return as_dataset(self._tables.terms, list(self.budget), self._tables.gas)

    @public
    def pool(self, by: str = "season") -> xr.Dataset:
        """Average the budgets of several periods, such as those of every winter, with the interval of that mean.

        Each period counts by its days. Sampling errors shrink, and the errors that all periods share, such as the
        wind's, do not.

        Parameters
        ----------
        by : str, default 'season'
            "season" or "month" pools across the years, and "year" pools the periods of each year. The estimate's
            `period` must be no longer than this.

        Returns
        -------
        xarray.Dataset
            As `budgets`, with the dimension `season`, `month` or `year` in place of `time`. A period without a value is
            left out: `periods` counts those that were used, and `time_coverage` is their share of the days.

        Examples
        --------
        >>> result = dpipe.estimate(dpipe.open_cube("dpipe-demo/cube.zarr"), "permian", period="month")
        >>> result.pool("season").tg_per_year.dims
        ('zone', 'method_name', 'season')
        """
        rows = pooled(self._tables.terms, self._errors, self._graph.regions[0].domain, by)
        return as_dataset(rows, list(self.budget), self._tables.gas, by)

    @public
    def sum_sectors(self, groups: Mapping[str, str | Iterable[str]], by: str | None = None) -> xr.Dataset:
        """Add up sectors of the inventory, with the interval of each sum. It allows for the cells that they share.

        Parameters
        ----------
        groups : dict
            A name for each sum, and the sectors in it, such as ``{"oil and gas": ["oil", "gas"]}``.
        by : str, optional
            Also pool the periods, as `pool` does.

        Returns
        -------
        xarray.Dataset
            As `budgets`, with the further dimension `sector`, and with each sum ÷ its inventory as `factor`.
        """
        expect(Mapping, 'a dict such as {"oil and gas": ["oil", "gas"]}', groups=groups)
        if not (shares := self._tables.shares):
            raise InputError("This estimate has no rates by sector. They need an `inventory` of several variables.")
        if not groups or not all(groups.values()):
            raise InputError("Give at least one group, and at least one sector in each.")
        known = shares[0].sectors
        members = {
            name: [choose("sector", sector, known) for sector in ([group] if isinstance(group, str) else group)]
            for name, group in groups.items()
        }
        rows = pd.concat([region.summed(members, self._errors) for region in shares], ignore_index=True)
        rows = rows if by is None else pooled(rows, self._errors, self._graph.regions[0].domain, by)
        return as_dataset(sectors.with_ratios(rows), sectors.COLUMNS, self._tables.gas, by)

    @public
    def save(
        self,
        out: Place,
        format: str | Iterable[str] = (),
        storage_options: Mapping[str, Any] | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        """Write the folder that the command would: the tables, the maps and `report.html`.

        `dpipe refresh CUBE --out FOLDER` can renew it, if the cube was given as `open_cube` returned it, and with no
        `winds`, `background` or `mask` of your own.

        Parameters
        ----------
        out : path or URL
            The folder. Earlier results of the same request are renewed, and those of another are refused.

        Returns
        -------
        None

        Examples
        --------
        >>> dpipe.estimate(dpipe.open_cube("dpipe-demo/cube.zarr"), "permian").save("results", format="pdf")
        """
        request = replace(self._request, formats=parse_formats(format))
        folder = Folder(located("out", out, storage_options), overwrite)
        saved = request.write(self._graph, folder, self._tables)
        if folder.location == self._out:  # where its maps were, which have now been written again
            self.maps, self._tables = saved.maps, saved

    def __repr__(self) -> str:
        return "\n".join([self._summary(), *self._answers()])

    def _repr_html_(self) -> str:
        figure = Figure(figsize=(6, 4.8), layout="constrained")
        maps = next(iter(self.maps.values()))
        draw_map(figure.subplots(), maps.isel(time=0), "smoothed", methods_in(maps)[0])
        image = base64.b64encode(encoded(figure, "png", 80)).decode()
        spots = self.hotspots.drop(columns=["days", "sigma", *self.hotspots.filter(like="footprint")]).head(SHOWN_ROWS)
        tables = {
            "Changes": self.changes.iloc[:, :8],
            "Budget": self._budget(),
            "Strongest hotspots, kg/h": spots,
        }
        doubts = "".join(f"<li>{html.escape(message)}</li>" for message in self._tables.messages()[:SHOWN_ROWS])
        parts = [
            f"<p><b>{html.escape(self._summary())}</b></p>",
            *(f"<p>{html.escape(line)}</p>" for line in self._answers()),
            *(
                f"<p>{title}</p>{table.to_html(index=False, max_rows=SHOWN_ROWS, float_format=_rounded, na_rep='–')}"
                for title, table in tables.items()
                if len(table)
            ),
            f'<img alt="The smoothed emission map" src="data:image/png;base64,{image}">',
            f"<p>Warnings</p><ul>{doubts}</ul>" if doubts else "",
        ]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'  # a name may hold dollar signs

    def _summary(self) -> str:
        counts = f"{plural(len(self.hotspots), 'hotspot')} and {plural(len(self.warnings), 'warning')}"
        return f"Estimate of {listing(self.maps, 3)}, with {counts}"

    def _answers(self) -> list[str]:
        rows = self._tables.headline.head(SHOWN_ROWS).to_dict("records")
        return [f"{row['region']}, by {row['method']}: {stated(row)}. {of_nox(row)}".rstrip() for row in rows]

    def _budget(self) -> pd.DataFrame:
        """The periods and zones, if there are any, with their figures as they should be quoted."""
        rows = self.budget if len(self.budget) > len(self._tables.headline) else self.budget.iloc[:0]
        shown = pd.DataFrame(list(map(figures, rows.to_dict("records"))), rows.index, ["Tg/yr", "95% interval"])
        keys = [key for key in KEYS if rows[key].nunique() > 1]
        return pd.concat([rows[keys], shown, rows.filter(like="inventory"), rows[["days", "flags"]]], axis=1)


@takes(PythonEstimateArguments)
def estimate(*args, **kwargs) -> Estimate:
    """Budgets, hotspots, trends, warnings and maps: all that the command `dpipe estimate` gives.

    With `out`, the folder is written as the results are made. The maps then stay there and not in memory, as a global
    job needs.

    Returns
    -------
    Estimate
        With its tables, the `maps` of each region, and a method `save`.

    Examples
    --------
    >>> import shapely
    >>> result = dpipe.estimate(dpipe.open_cube("dpipe-demo/cube.zarr"), shapely.box(-104, 31, -102, 33))
    >>> list(result.maps), len(result.budget)
    (['shape_-104_31_-102_33'], 1)
    """
    given = PythonEstimateArguments(*args, **kwargs)
    request = EstimateRequest.of(**given.shared_with(EstimateOptions))
    if request.formats and given.out is None:
        raise InputError("--format needs --out. Alternatively, pass the format to the result's `save` method.")
    folder = None if given.out is None else Folder(located("out", given.out, given.storage_options), given.overwrite)
    graph = _graph(opened(given.cube, given.storage_options), request, given, "everything")
    tables = request.write(graph, folder) if folder else compute_tables(graph)
    return Estimate(request, graph, tables, folder.location if folder else None)


@takes(BudgetArguments)
def budget(*args, **kwargs) -> pd.DataFrame:
    """The total emission of each region and zone, for each period and method, from one pass over the cube.

    Returns
    -------
    pandas.DataFrame
        The rows of `budget.csv`: `tg_per_year`, its standard error `sigma` and its 95% interval from `low` to `high`,
        all in Tg yr-1 and covering every error, with the coverage and the factors that were applied. An interval that
        includes zero has a `detection_limit` beside it. Reasons for doubt are raised as warnings, and kept in
        `attrs["warnings"]`. A cube of NO2 gives NOx, counted as NO2, with the columns `lifetime_hours`, `nox_ratio`
        and `amf_factor`.

    Examples
    --------
    >>> cube = dpipe.open_cube("dpipe-demo/cube.zarr")
    >>> table = dpipe.budget(cube, ["permian", (-104, 31, -102, 33)], ["robust", "e2"])
    >>> table.method.tolist()
    ['robust', 'e2', 'robust', 'e2']
    """
    given = BudgetArguments(*args, **kwargs)
    request = EstimateRequest.of(**given.shared_with(EstimateOptions))
    results = compute_tables(_graph(opened(given.cube), request, given, "budgets"))
    results.budget.attrs["warnings"] = results.messages()
    return results.budget


@takes(HotspotsArguments)
def hotspots(*args, **kwargs) -> pd.DataFrame:
    """The significant point sources in each region's map. The method "gradient" finds them most readily.

    Returns
    -------
    pandas.DataFrame
        The rows of `hotspots.csv`, strongest first: `lat` and `lon` in degrees, the excess over the surroundings
        `kg_per_hour` with its `sigma`, `low` and `high`, and all that the footprint emits. With `sites`, those within
        reach are named.

    Examples
    --------
    >>> found = dpipe.hotspots(dpipe.open_cube("dpipe-demo/cube.zarr"), "permian", "gradient")
    >>> found.kg_per_hour.is_monotonic_decreasing
    True
    """
    given = HotspotsArguments(*args, **kwargs)
    request = EstimateRequest.of(**given.shared_with(EstimateOptions))
    return compute_tables(_graph(opened(given.cube), request, given, "hotspots")).hotspots


def _graph(cube: xr.Dataset, request: EstimateRequest, given: OwnInputs, scope: Scope) -> EstimateGraph:
    return EstimateGraph(with_own_inputs(cube, request.regions, request.options.days, **given.arrays), request, scope)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
