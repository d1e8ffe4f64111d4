"""One region's whole graph.

    observed cells ─ map_overlap(sum_by_block) ─ halos ─ rechunk to periods ─ stencils ─ maps, and zones' totals

Every method, period and zone shares it, so the cube is read once, and each stage has a task for each chunk.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dpipe.analysis.cells import tiles
from dpipe.analysis.cells.observations import Observations, observed_cells
from dpipe.analysis.cells.sparse import Sparse
from dpipe.analysis.cells.tiles import bands_of, boxed, over_bands, rechunked, sizes, tiles_of, time_chunks_of
from dpipe.analysis.daily import gradient, robust
from dpipe.analysis.daily.days import Quantity, flux, sum_by_block, wind_and_surface
from dpipe.analysis.daily.domain import Domain
from dpipe.analysis.maps import VARIANCE, WHOLE, TileMeans, kg_per_mole, sigma_of, smoothed
from dpipe.analysis.methods import PRESSURE, Method
from dpipe.analysis.options import QUANTILES, AnalysisOptions
from dpipe.analysis.tables import totals
from dpipe.analysis.tables.budgets import Zones
from dpipe.analysis.tables.totals import Totals
from dpipe.grid import Grid
from dpipe.kernels.physics import moles_per_area
from dpipe.kernels.stencils import BRIDGE, Operator


@dataclass(frozen=True)
class BandMaps:
    """One chunk of the result: the maps of some periods in one band, and their sums over zones."""

    maps: dict[str, np.ndarray]  # on (period, lat, lon)
    totals: Totals | None

    def __sizeof__(self) -> int:
        return sum(each.nbytes for each in self.maps.values())


@dataclass(frozen=True)
class Analysis:
    """What is to be computed for one region, from which follow the daily quantities, the halos and the graph."""

    domain: Domain
    methods: tuple[Method, ...]
    with_tables: bool = False
    with_hotspots: bool = False  # and with the other maps that a report draws

    @property
    def quantities(self) -> dict[Quantity, int]:
        """Each daily quantity that is needed, and how many of its terms go through a stencil."""
        terms: dict[Quantity, int] = {flux: 0} | ({wind_and_surface: 0} if self.with_tables else {})
        for method in self.methods:
            terms.setdefault(method.wind.quantity if self.with_tables else flux, 0)
            for mean in method.means[: self.operator(method).inputs]:
                terms[mean.quantity] = max(terms.get(mean.quantity, 0), mean.term + 1)
        return terms

    @property
    def daily_halo(self) -> int:
        """The cells round a tile that the daily quantities look at."""
        return max(method.halo(self.domain.options) for method in self.methods)

    @property
    def map_halo(self) -> int:
        """The cells round a tile that the maps and the tables look at."""
        stencils = max(self.operator(method).halo + BRIDGE * method.bridges for method in self.methods)
        return totals.halo(stencils, self.domain.options, self.with_hotspots) if self.with_tables else stencils

    def operator(self, method: Method) -> Operator:
        return method.operator(self.domain.options, self.domain.grid.dx, self.domain.grid.dy)

    def graph(
        self, observations: Observations, zones: Zones | None = None, inventory: np.ndarray | None = None
    ) -> da.Array:
        """The lazy result, with a `BandMaps` in each chunk of (period, lat, lon). `inventory` is in kg m-2 s-1."""
        domain, grid, periods, quantities = self.domain, self.domain.grid, self.domain.periods, self.quantities
        kg_per_mole(domain.gas, domain.options)  # refuses options that do not suit the gas
        is_robust, is_gradient = robust.weighted_flux in quantities, gradient.east_face in quantities
        fit_reach = robust.reach_of(domain) + self.map_halo if is_robust else 0

        groups = tiles.groups_of(len(periods), grid)
        runs = [range(periods.days(group[0]).start, periods.days(group[-1]).stop) for group in groups]
        map_bands = bands_of(grid, runs, max(self.map_halo, fit_reach))

        cells, bands, reach = cells_of(
            observations, domain, self.daily_halo, self.map_halo, is_fitted=is_robust or is_gradient
        )
        daily, mapping = {"cells": cells}, {}
        if is_gradient:
            daily["surface"] = gradient.surface_of(cells, bands, domain, self.daily_halo, reach)
        if is_robust:
            mapping["fits"] = robust.fits_of(cells, domain, runs, map_bands)
            daily["robust"] = rechunked(mapping["fits"], tiles.chunk_ranges(cells.chunks[0]), [range(grid.ny)])
        if zones:
            daily["zones"], mapping["zones"] = zones.on(bands), zones.on(map_bands)
        if inventory is not None:
            mapping["inventory"] = da.from_array(inventory[None], (1, *sizes(map_bands), -1))

        adding = partial(sum_by_block, domain=domain, quantities=quantities, halo=self.daily_halo)
        sums = over_bands(adding, bands, daily, {"cells": reach}, cells.chunks)
        sums = rechunked(tiles.with_margin(sums, self.map_halo), runs, map_bands)
        chunks = (*sizes(groups, map_bands), (grid.nx,))
        return over_bands(self.map_band, map_bands, {"sums": sums} | mapping, {"fits": fit_reach}, chunks)

    def map_band(
        self, band: range, sums: Sparse, fits: Sparse | None = None, zones: Any = None, inventory: Any = None
    ) -> BandMaps:
        """One task of the second half: from a band's sums to its maps and totals, a tile at a time."""
        domain = self.domain
        halo = self.map_halo
        quantities = self.quantities
        maps = []
        found = []
        for tile in tiles_of(band, domain.grid, halo):
            means = TileMeans(domain, sums, tile, halo, quantities, fits)
            layers = [means.emission(method) for method in self.methods]
            own = dict[str, np.ndarray]()
            for method, each in zip(self.methods, layers):
                views = {"emission": each} | ({"smoothed": smoothed(each[:, :VARIANCE])} if self.with_hotspots else {})
                for view, own_layers in views.items():
                    name = f"{view}_{method.name}"
                    own |= {name: own_layers[:, WHOLE], f"{name}_sigma": sigma_of(own_layers)}
            own |= {"enhancement": means.flux[:, 3], "days": means.flux[:, 0].astype(np.int32)}
            if self.with_hotspots:
                own["enhancement_ppb"] = means.flux[:, 3] / moles_per_area(np.ones(1), means.plain(PRESSURE, 1)[:, 1])
            maps.append({name: means.trimmed(each).copy() for name, each in own.items()})
            prior = None if inventory is None else inventory[0, tile.rows.start - band.start :][: len(tile.rows)]
            if prior is not None:
                maps[-1]["inventory"] = np.broadcast_to(prior, maps[-1]["days"].shape)
            if self.with_tables:
                pairs = list(zip(self.methods, layers))
                found.append(totals.of_tile(means, pairs, zones.item().on(tile), prior, self.with_hotspots))
        joined = {name: np.concatenate([each[name] for each in maps], axis=1) for name in maps[0]}
        return BandMaps(joined, sum(found[1:], found[0]) if found else None)


def cells_of(
    observations: Observations, domain: Domain, halo: int, map_halo: int = 0, *, is_fitted: bool = False
) -> tuple[da.Array, Sequence[range], int]:
    """The observed cells, their bands, and how many rows round a band its halo and its windows' fits can reach."""
    has_windows = is_fitted or domain.options.background in QUANTILES
    reach = halo + (2 * domain.windows.spacing + 1) * has_windows
    time_chunks = time_chunks_of(observations.arrays["value"].chunks[0], domain.grid)
    bands = bands_of(domain.grid, time_chunks, max(reach, map_halo))
    return (
        observed_cells(observations.arrays, observations.stored, time_chunks, bands, is_fitted or len(bands) > 1),
        bands,
        reach,
    )


def variable_of(mapped: da.Array, name: str) -> da.Array:
    """One of the maps in the graph's result, as a dask array on (period, lat, lon)."""
    meta = np.empty((0, 0, 0), np.int32 if name == "days" else float)
    return mapped.map_blocks(partial(_variable, name), meta=meta, token=name)


def totals_of(mapped: da.Array, analysis: Analysis) -> da.Array:
    """One `Totals` for each chunk of periods, added up over the bands."""
    ones = tuple((1,) * count for count in mapped.numblocks)
    added = mapped.map_blocks(_totals, chunks=ones, meta=tiles.OBJECTS)
    added = added.sum(axis=1, keepdims=True) if mapped.numblocks[1] > 1 else added
    return added.map_blocks(
        partial(_finished, analysis.domain.grid, analysis.methods, analysis.domain.options), meta=tiles.OBJECTS
    )


def _variable(name: str, chunk: BandMaps) -> np.ndarray:
    return chunk.maps[name]


def _totals(chunk: BandMaps) -> np.ndarray:
    return boxed(chunk.totals)


def _finished(grid: Grid, methods: Sequence[Method], options: AnalysisOptions, chunk: np.ndarray) -> np.ndarray:
    return boxed(chunk.item().with_hotspots_chosen(grid, methods, options))
