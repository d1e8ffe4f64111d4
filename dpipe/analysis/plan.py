"""One region's results: its maps as a lazy Dataset, and the rows of its tables."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import shapely
import xarray as xr

from dpipe.analysis.cells.observations import Observations
from dpipe.analysis.daily.domain import Domain
from dpipe.analysis.graph import Analysis, totals_of, variable_of
from dpipe.analysis.methods import Method, extras_of
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.tables import checks
from dpipe.analysis.tables.budgets import Zones, budget_figures, pattern_covariance, total_error
from dpipe.analysis.tables.totals import Totals
from dpipe.errors import InputError
from dpipe.grid import cf_coordinates
from dpipe.regions.region import Region
from dpipe.sources.inventory import Inventory

WHOLE_CUBE = "domain"
DIMS = ("time", "lat", "lon")
SIGMA_COVERS = (
    "Sigma and its interval cover sampling and noise. Only a budget's total error adds the wind's, to which emissions "
    "are proportional, and that of lasting patterns."
)
Row = dict[str, Any]


def cropped(
    observations: Observations, region: Region | None, options: AnalysisOptions, extras: Collection[str] = ()
) -> Observations:
    """A region's bounding box with its margin, as far as the cube holds it."""
    if region and not region.touches(observations.grid):
        raise InputError(
            f"The region {region.name} ({region.box}) lies outside the cube, which covers {observations.grid.box}."
        )
    return observations.cropped(region.domain if region else None, options.days, extras)


class RegionPlan:
    """One region's part of the cube, its graph, and the ways to read that graph's result."""

    def __init__(
        self, observations: Observations, region: Region | None, methods: Sequence[Method], options: AnalysisOptions,
        zones: Sequence[Region] | None = None, inventory: Inventory | None = None, with_hotspots: bool = False,
    ) -> None:  # fmt: skip
        """Without even an empty list of `zones`, it makes maps alone."""
        with_tables = zones is not None
        self.observations = cropped(
            observations, region, options, (*extras_of(methods), *(("altitude", "albedo") if with_tables else ()))
        )
        self.region = region
        self.name = region.name if region else WHOLE_CUBE
        self.methods, self.options, self.grid = methods, options, self.observations.grid
        self.analysis = Analysis(Domain.of(self.observations, options), tuple(methods), with_tables, with_hotspots)
        self.periods = self.analysis.domain.periods
        self.zones = Zones.of(self.grid, region, zones or ())
        prior = inventory.on(self.grid) if inventory else None
        self.has_inventory = bool(inventory)
        self.mapped = self.analysis.graph(self.observations, self.zones if with_tables else None, prior)

    @cached_property
    def maps(self) -> xr.Dataset:
        """The maps as a lazy Dataset, with their units and descriptions."""
        observations, options = self.observations, self.options
        gas = "NOx as NO2" if options.nox_ratio else observations.gas.upper()
        described = {}
        for method in self.methods:
            name = f"emission_{method.name}"
            units = {"units": "kg m-2 s-1"}
            described[name] = units | {"long_name": f"{gas} emission by {method.name}"}
            described[f"{name}_sigma"] = units | {
                "long_name": f"jackknife standard error of {name}",
                "comment": SIGMA_COVERS,
            }
            if self.analysis.with_hotspots:
                smooth = f"smoothed_{method.name}"
                described[smooth] = units | {"long_name": f"{name}, smoothed by (1, 4, 6, 4, 1) / 16 along each axis"}
                described[f"{smooth}_sigma"] = units | {"long_name": f"jackknife standard error of {smooth}"}
        if self.analysis.with_hotspots and "dry_pressure" in observations.arrays:
            described["enhancement_ppb"] = {"units": "1e-9", "long_name": "mean mixing ratio above the background"}
        if self.has_inventory:
            described["inventory"] = {"units": "kg m-2 s-1", "long_name": "the inventory's emission on this grid"}
        described["enhancement"] = {"units": "mol m-2", "long_name": "mean column above the background"}
        described["days"] = {"units": "1", "long_name": "days on which the cell was used"}
        kept = ("source", "acknowledgement", "caveats", "dpipe_settings")
        attrs = {key: observations.attrs[key] for key in kept if key in observations.attrs}
        attrs |= {"Conventions": "CF-1.8", "title": f"{gas} emissions", "history": "Made by dpipe estimate"}
        attrs["gas"] = observations.gas
        attrs |= {name: str(each) for name, each in asdict(options).items() if each is not None}
        attrs["region"] = self.name
        if self.region:
            attrs["outline"] = shapely.to_wkt(self.region.shape.simplify(self.grid.dlon / 20), 4)
        variables = {name: (DIMS, variable_of(self.mapped, name), each) for name, each in described.items()}
        return xr.Dataset(variables, cf_coordinates(self.grid, self.periods.starts, self.periods.ends), attrs)

    @property
    def totals(self) -> Any:
        """The lazy sums over zones. Once they are computed, `Totals.joined` makes one `Totals` of them."""
        return totals_of(self.mapped, self.analysis)

    def rows(self, totals: Totals) -> Iterator[tuple[Row, list[Row]]]:
        """Each row of the budget, and the warnings that it adds."""
        observed, used = np.moveaxis(totals.seen, 0, -1)  # each on (zone, day)
        periods = self.periods
        days = self.observations.days
        gas = self.observations.gas
        halo = max(self.analysis.operator(method).halo or method.halo(self.options) for method in self.methods)
        for z, (zone, outline) in enumerate(zip(self.zones.names, self.zones.outlines)):
            area = outline.area() if outline else 0
            shape = outline or Region.from_box(WHOLE_CUBE, self.grid.box)
            pattern = pattern_covariance(shape) if gas == "ch4" else np.full((2, 2), np.nan)
            # Warnings of a whole zone or period go out with its first row.
            pending = checks.as_rows(checks.of_edge(outline, self.grid, halo) if outline else (), self.name, zone)
            for p, label in enumerate(periods.labels):
                within = periods.number == p
                whole_year = periods.ends[p] - periods.starts[p] >= 330
                seen = within & used[z]
                found = checks.of_days(days[seen], int(observed[z, within].sum()), whole_year)
                pending += checks.as_rows(found, self.name, zone, label)
                for method, sums, conditions, moments in zip(
                    self.methods, totals.sums[p, :, z], totals.conditions[p, :, z], totals.moments[p]
                ):
                    place = {"region": self.name, "zone": zone, "period": label, "method": method.name}
                    row = budget_figures(sums, area, periods.lengths[p], len(set(periods.block[seen])))
                    # The zone's mean wind, and the share of its data that had each of the method's corrections.
                    wind, shares = np.split(conditions[0] / np.where(conditions[1] > 0, conditions[1], np.nan), [2])
                    row |= total_error(row, self.options.wind_error, np.sqrt(abs(wind @ pattern @ wind)))
                    found = chain(
                        checks.of_budget(row),
                        checks.of_holes(row, method),
                        checks.of_background(row, gas, method),
                        checks.of_corrections(dict(zip(method.corrections, shares)), gas) if z == 0 else (),
                        checks.of_surface(moments) if z == 0 else (),
                    )
                    yield place | row | {"days": int(seen.sum())}, pending + checks.as_rows(found, *place.values())
                    pending = []

    def hotspot_rows(self, totals: Totals) -> Iterator[Row]:
        """Each row of `hotspots.csv`."""
        for method, periods in zip(self.methods, totals.peaks.T):
            for label, spots in zip(self.periods.labels, periods):
                yield from ({"region": self.name, "period": label, "method": method.name} | spot for spot in spots.rows)
