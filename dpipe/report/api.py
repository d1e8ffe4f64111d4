"""The public functions that give all of an estimate."""

import base64
import html
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from dpipe.analysis.estimate import EstimatePlan, Tables
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.tables.checks import too_little_data
from dpipe.cube.ingest.request import Place
from dpipe.dates import DateLike
from dpipe.errors import InputError, listing, plural
from dpipe.public import public
from dpipe.regions.outlines import Features
from dpipe.regions.region import RegionLike, parse_regions, read_zones
from dpipe.report.exports import parse_formats
from dpipe.report.figures import encoded, plot_map
from dpipe.report.folder import ESTIMATE, FROM_PYTHON, Folder
from dpipe.report.page import Provenance
from dpipe.report.results import map_stems, open_maps, write_results
from dpipe.sources.inventory import InventoryFile
from dpipe.sources.sites import read_sites
from dpipe.storage import Location, options_for

SHOWN_ROWS = 12  # of each table, in a notebook


class Estimate:
    """All that `dpipe estimate` writes. `estimate` makes one.

    Attributes
    ----------
    budget, errors : pandas.DataFrame
        In Tg yr-1 for each region, zone, period and method: the total, and its error term by term.
    hotspots : pandas.DataFrame
        Significant point sources in kg h-1, strongest first.
    hotspot_sites : pandas.DataFrame or None
        Each hotspot with each of the `sites` within its reach.
    trends : pandas.DataFrame
        A trend and any step, for each region, zone and hotspot.
    warnings : pandas.DataFrame
        Reasons for doubt.
    maps : dict of xarray.Dataset
        Each region's, under its name. They are as `emissions` gives them, with the smoothed maps too.
    """

    def __init__(self, plan: EstimatePlan, tables: Tables) -> None:
        self.budget, self.errors, self.warnings, self.maps = tables.budget, tables.errors, tables.warnings, tables.maps
        self.hotspots, self.hotspot_sites, self.trends = tables.hotspots, tables.hotspot_sites, tables.trends
        self._plan, self._tables = plan, tables

    @public
    def save(
        self, out: Place, format: str | Iterable[str] = (), storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write the folder that the command would: the tables, the maps and `report.html`.

        Parameters
        ----------
        out : path or URL
            The folder. An earlier estimate in it is replaced, and no other file is touched.
        format : str or list of str
            Also write the maps as "netcdf" or "geotiff", or figures as "png" or "pdf".

        Returns
        -------
        None

        Examples
        --------
        >>> dpipe.estimate(dpipe.open_cube("dpipe-demo/cube.zarr"), "permian").save("results", format="pdf")
        """
        _write(self._plan, out, format, storage_options, self._tables)

    def __repr__(self) -> str:
        return f"{self._summary()}\n{self._budget().to_string(index=False, max_rows=SHOWN_ROWS, float_format=_rounded)}"

    def _repr_html_(self) -> str:
        figure = Figure(figsize=(6, 4.8), layout="constrained")
        plot_map(next(iter(self.maps.values())), ax=figure.subplots(), view="smoothed")
        image = base64.b64encode(encoded(figure, "png", 80)).decode()
        spots = self.hotspots.drop(columns=["days", "footprint_sigma"]).head(SHOWN_ROWS)
        tables = {"Budget, Tg/yr": self._budget(), "Strongest hotspots, kg/h": spots}
        doubts = "".join(f"<li>{html.escape(each)}</li>" for each in self._tables.messages()[:SHOWN_ROWS])
        parts = [
            f"<p><b>{html.escape(self._summary())}</b></p>",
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

    def _budget(self) -> pd.DataFrame:
        hidden = ["sigma_propagated", "sigma_total", "daily_coverage"]
        if (self.budget.zone == "").all():
            hidden.append("zone")
        shown = self.budget.drop(columns=hidden)
        is_thin = too_little_data(self.budget) != ""
        return shown.assign(note=is_thin.map({True: "too little data", False: ""})) if is_thin.any() else shown


@public
def estimate(
    cube: xr.Dataset,
    regions: RegionLike | Iterable[RegionLike] | None = None,
    method: str | Iterable[str] = "e2",
    period: str = "all",
    *,
    zones: Features | None = None,
    zone_field: str | None = None,
    sites: Features | None = None,
    inventory: Place | None = None,
    inventory_units: str | None = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    order: int = 4,
    background: str = "low",
    diffusion: float = 0,
    min_wind: float = 0,
    min_days: int = 1,
    lifetime: float | None = None,
    nox_ratio: float | None = None,
    wind_error: float = 0.2,
    out: Place | None = None,
    format: str | Iterable[str] = (),
    storage_options: Mapping[str, Any] | None = None,
) -> Estimate:
    """Budgets, hotspots, trends, warnings and maps: all that the command `dpipe estimate` gives.

    Parameters
    ----------
    out : path or URL, optional
        A folder to write as the results are made. The maps then stay there and not in memory, as a global job needs.
    format : str or list of str
        With `out`, also write the maps as "netcdf" or "geotiff", or figures as "png" or "pdf".

    Returns
    -------
    Estimate
        With the tables `budget`, `errors`, `hotspots`, `hotspot_sites`, `trends` and `warnings`, the `maps` of each
        region, and a method `save`.

    Examples
    --------
    >>> import shapely
    >>> result = dpipe.estimate(dpipe.open_cube("dpipe-demo/cube.zarr"), shapely.box(-104, 31, -102, 33), "robust")
    >>> list(result.maps), len(result.budget)
    (['shape_-104_31_-102_33'], 1)
    """
    if parse_formats(format) and out is None:
        raise InputError("--format needs --out, or give it to the result's `save`.")
    options = AnalysisOptions(
        period, start, end, order, background, diffusion, min_wind, min_days, lifetime, nox_ratio, wind_error
    )
    parts = None if zones is None else read_zones(zones, zone_field)
    source = None if inventory is None else InventoryFile.find(inventory, inventory_units)
    places = [] if sites is None else read_sites(sites)
    plan = EstimatePlan(cube, parse_regions(regions), method, options, parts, source, with_hotspots=True, sites=places)
    if out is None:
        return Estimate(plan, plan.compute(with_trends=True, keep_maps=True))
    tables = _write(plan, out, format, storage_options)
    names = [each.name for each in plan.plans]
    folder = Location.of(out, options_for("out", storage_options))
    maps = {name: open_maps(folder / f"{stem}.zarr") for name, stem in zip(names, map_stems(names))}
    return Estimate(plan, replace(tables, maps=maps))


@public
def hotspots(
    cube: xr.Dataset,
    regions: RegionLike | Iterable[RegionLike] | None = None,
    method: str | Iterable[str] = "e2",
    period: str = "all",
    *,
    sites: Features | None = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    order: int = 4,
    background: str = "low",
    diffusion: float = 0,
    min_wind: float = 0,
    min_days: int = 1,
    lifetime: float | None = None,
    nox_ratio: float | None = None,
) -> pd.DataFrame:
    """The significant point sources in each region's map. The method "gradient" finds them most readily.

    Returns
    -------
    pandas.DataFrame
        The rows of `hotspots.csv`, strongest first: `lat` and `lon` in degrees, the excess over the surroundings
        `kg_per_hour` with its `sigma`, and all that the footprint emits. With `sites`, those within reach are named.

    Examples
    --------
    >>> found = dpipe.hotspots(dpipe.open_cube("dpipe-demo/cube.zarr"), "permian", "gradient")
    >>> found.kg_per_hour.is_monotonic_decreasing
    True
    """
    options = AnalysisOptions(period, start, end, order, background, diffusion, min_wind, min_days, lifetime, nox_ratio)
    places = [] if sites is None else read_sites(sites)
    return (
        EstimatePlan(cube, parse_regions(regions), method, options, with_hotspots=True, sites=places).compute().hotspots
    )


def _write(
    plan: EstimatePlan, out: Place, format: str | Iterable[str], storage_options: Mapping[str, Any] | None,
    computed: Tables | None = None,
) -> Tables:  # fmt: skip
    """Write an estimate's folder from Python, computing its tables unless they are `computed` already."""
    formats = parse_formats(format)
    defaults = asdict(AnalysisOptions())
    regions = [each.region for each in plan.plans if each.region]
    chosen: dict[str, Any] = {
        "regions": [tuple(each.box) if each.is_plain_box else each.name for each in regions] or None,
        "method": [each.name for each in plan.methods],
    }
    chosen |= {name: value for name, value in asdict(plan.options).items() if value != defaults[name]}
    call = f"dpipe.estimate(cube, {', '.join(f'{name}={value!r}' for name, value in chosen.items())})"
    made = Provenance(f"# Give the same cube, outlines, sites and inventory.\n{call}", {})
    with Folder(Location.of(out, options_for("out", storage_options))).replacing(ESTIMATE) as draft:
        draft.facts = {"flags": {FROM_PYTHON: True}, "made_from": ""}
        return write_results(plan, draft, formats, made, computed)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
