"""One region's whole graph: its map, and the small arrays from which its tables are made."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import shapely
import xarray as xr

from dpipe.analysis import cautions
from dpipe.analysis.budgets import Zones, budget_figures, zone_sums
from dpipe.analysis.hotspots import find_hotspots
from dpipe.analysis.inventory import Inventory
from dpipe.analysis.maps import emission_layers, imprints, map_dataset
from dpipe.analysis.means import Means
from dpipe.analysis.methods import Method, extras_of
from dpipe.analysis.options import Options
from dpipe.analysis.record import Record
from dpipe.analysis.tiles import Tiling
from dpipe.errors import InputError
from dpipe.regions.region import Region

WHOLE_CUBE = "domain"
Row = dict[str, Any]


def domain_of(record: Record, region: Region | None, options: Options, extras: Collection[str] = ()) -> Tiling:
    """A region's bounding box with its margin, as far as the cube holds it."""
    if region:
        rows, cols = record.grid.locate(region.box)
        if not (rows and cols and region.shares(record.grid.window(rows, cols)).any()):
            raise InputError(
                f"The region {region.name} ({region.box}) lies outside the cube, which covers {record.grid.box}."
            )
    return Tiling(record.cropped(region.domain if region else None, options.days, extras))


class MapPlan:
    def __init__(
        self,
        tiling: Tiling,
        region: Region | None,
        methods: Sequence[Method],
        options: Options,
        zones: Zones | None = None,
    ) -> None:
        self.region, self.name = region, region.name if region else WHOLE_CUBE
        self.tiling, self.methods, self.options = tiling, methods, options
        self.means = Means(tiling, options, methods, zones.weights if zones else None)
        self.flux = self.means.plain("flux", 3)
        self.layers = [emission_layers(self.means, method) for method in methods]

    @cached_property
    def maps(self) -> xr.Dataset:
        maps = map_dataset(self.means, self.flux, list(zip(self.methods, self.layers))).assign_attrs(region=self.name)
        if self.region:
            maps.attrs["outline"] = shapely.to_wkt(self.region.shape.simplify(self.tiling.grid.dlon / 20), 4)
        return maps


class RegionPlan(MapPlan):
    def __init__(
        self, record: Record, region: Region | None, zones: Sequence[Region], methods: Sequence[Method],
        options: Options, inventory: Inventory | None = None,
    ) -> None:  # fmt: skip
        tiling = domain_of(record, region, options, {"altitude", "albedo", *extras_of(methods)})
        self.zones = Zones.of(tiling, region, zones)
        super().__init__(tiling, region, methods, options, self.zones)
        self.outlines = [region, *(zone for zone in zones if zone.name in self.zones.names)]
        self.imprints = imprints(self.means)
        listed = inventory.on(tiling.grid) if inventory else None
        self.arrays: list[da.Array] = [
            self.means.seen(len(self.zones.names)),
            *(zone_sums(tiling, self.zones, each, self.flux, listed) for each in self.layers),
            *(cautions.surface_moments(self.zones.weights, each, self.imprints) for each in self.layers),
        ]

    def hotspot_arrays(self) -> list[da.Array]:
        return [find_hotspots(self.tiling, self.zones.weights, each, self.imprints, self.flux) for each in self.layers]

    def rows(self, values: Sequence[np.ndarray]) -> Iterator[tuple[Row, list[Row]]]:
        """From the computed `arrays`: each row of the budget, and the warnings that it adds."""
        (observed, used), sums, moments = values[0], values[1 : 1 + len(self.methods)], values[1 + len(self.methods) :]
        periods, days = self.means.periods, self.tiling.record.days
        halo = max(method.halo(self.options) for method in self.methods)
        for z, (zone, outline) in enumerate(zip(self.zones.names, self.outlines)):
            pending = _tagged(cautions.of_edge(outline, self.tiling.grid, halo) if outline else (), self.name, zone)
            for p, label in enumerate(periods.labels):
                within = periods.number == p
                seen = within & (used[z] > 0)
                whole_year = periods.ends[p] - periods.starts[p] >= 330
                pending += _tagged(
                    cautions.of_days(days[seen], int(observed[z, within].sum()), whole_year), self.name, zone, label
                )
                for method, totals, surface in zip(self.methods, sums, moments):
                    row = {
                        "region": self.name,
                        "zone": zone,
                        "period": label,
                        "method": method.name,
                        "days": int(seen.sum()),
                    }
                    row |= budget_figures(
                        totals[p, z], self.zones.areas[z], periods.lengths[p], len(set(periods.block[seen]))
                    )
                    found = [*cautions.of_budget(row), *(cautions.of_surface(surface[p]) if z == 0 else ())]
                    yield row, pending + _tagged(found, self.name, zone, label, method.name)
                    pending = []

    @staticmethod
    def days_left_out(values: Sequence[np.ndarray]) -> int:
        observed, used = values[0]
        return int(observed[0].sum() - used[0].sum())


def _tagged(found: Any, region: str, zone: str, period: str = "", method: str = "") -> list[Row]:
    return [dict(zip(cautions.COLUMNS, (region, zone, period, method, *each))) for each in found]
