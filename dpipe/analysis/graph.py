"""One region's whole graph.

    observed cells ─ fits ─ daily quantities, summed by block ─ rechunk to periods ─ means ─ operators ─ maps, totals

Every method, period and zone shares it, so the cube is read once, and each stage has a task for each chunk.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from dpipe.analysis import maps
from dpipe.analysis.cells import Cells
from dpipe.analysis.chunks import bands as cutting
from dpipe.analysis.chunks import fits
from dpipe.analysis.chunks.bands import OBJECTS, bands_of, boxed, chunk_ranges, over_bands, rechunked, sizes, strips_of
from dpipe.analysis.chunks.blocks import has_long_blocks, joined_by_block
from dpipe.analysis.chunks.reading import observed_cells
from dpipe.analysis.chunks.record import record_fit
from dpipe.analysis.chunks.sparse import Extent, Part, Sparse
from dpipe.analysis.days import BandDays, Days, PeriodFit, RecordFit, name_of
from dpipe.analysis.domain import Domain
from dpipe.analysis.means import StripMeans
from dpipe.analysis.methods.background import LIFETIME
from dpipe.analysis.needs import Needs
from dpipe.analysis.observations import Observations
from dpipe.analysis.options import QUANTILES
from dpipe.analysis.periods import BLOCKS
from dpipe.grid import cf_coordinates
from dpipe.regions.region import Region

DAILY = "daily"  # the name of the tables that `Analysis.over_days` makes
MAX_WAITING_CELLS = 700_000_000  # days × cells: fourteen months of the globe at 0.2°
FirstStage = tuple[da.Array, Sequence[range]]


class InventoryMaps(NamedTuple):
    """An inventory in each period. Periods over which it is the same share a step."""

    layers: np.ndarray  # kg m-2 s-1 on (step, layer, lat, lon), with the total as the first layer
    step_of_period: np.ndarray


@dataclass(frozen=True)
class BandMaps:
    """One chunk of the result: the maps of some periods in one band, and its totals."""

    maps: dict[str, np.ndarray]  # on (period, lat, lon)
    totals: xr.Dataset | None

    def __sizeof__(self) -> int:
        return sum(values.nbytes for values in self.maps.values())


@dataclass(frozen=True)
class Analysis(Needs):
    """Builds the graph of what is to be computed for one region. Its tasks are the last few methods."""

    def first_stage(self, observations: Observations) -> FirstStage:
        """The observed cells and their bands. Whatever else starts from them shares the reading."""
        return self._cells(observations)

    def _cells(self, observations: Observations, after: Sequence[da.Array] = ()) -> FirstStage:
        waits = False if self._reads_twice(observations) else None
        halos = self.daily_halo, self.map_halo
        return cells_of(observations, self.domain, *halos, is_fitted=self.is_fitted, waits=waits, after=after)[:2]

    def _reads_twice(self, observations: Observations) -> bool:
        """Whether a cube is so large that it is read again after its fits, in place of waiting for them on disk."""
        kinds = {type(fit) for fit in self.staged_fits.values()}
        is_large = observations.stored is not None and observations.arrays["value"].size > MAX_WAITING_CELLS
        return is_large and bool(kinds) and kinds <= {PeriodFit, RecordFit}

    def graph(
        self, observations: Observations, region: Region | None, inventory: InventoryMaps | None = None,
        zones_on: Callable[[Sequence[range]], da.Array] | None = None, first_stage: FirstStage | None = None,
        lifetime: da.Array | None = None,
    ) -> tuple[xr.Dataset, da.Array, da.Array | None]:  # fmt: skip
        """The lazy maps, the summary's lazy totals as one Dataset for each run of periods, and any fit of the lifetime.

        `zones_on` gives the zones in each of some bands. Another analysis's `first_stage` may stand for its own, if
        that has as wide a halo, and so may its fitted `lifetime`.
        """
        domain, grid, periods, options = self.domain, self.domain.grid, self.domain.periods, self.domain.options
        options.kg_per_mole(domain.gas)  # refuses options that do not suit the gas
        groups, runs, map_bands = self._map_chunks
        cells, bands = first_stage or self.first_stage(observations)
        daily, mapping = self._fitted(observations, cells, lifetime)
        halos = dict.fromkeys(mapping, fits.halo_of(domain) + self.map_halo)
        if zones_on:
            daily["zones"], mapping["zones"] = zones_on(bands), zones_on(map_bands)
        map_band: Callable[..., BandMaps] = self.map_band
        if inventory is not None:
            mapping["inventory"] = da.from_array(inventory.layers.reshape(-1, *grid.shape), (-1, *sizes(map_bands), -1))
            map_band = partial(map_band, step_of_period=inventory.step_of_period)

        joins = has_long_blocks(domain, cells)
        summing = partial(self.sum_by_block, joins=joins)
        sums = over_bands(summing, bands, daily, {"cells": self._full_halo}, cells.chunks)
        sums = joined_by_block(sums, domain) if joins else sums
        sums = rechunked(cutting.with_margin(sums, self.map_halo), runs, map_bands)
        chunks = (*sizes(groups, map_bands), (grid.nx,))
        mapped = over_bands(map_band, map_bands, {"sums": sums} | mapping, halos, chunks)

        described = maps.described_variables(observations, self.methods, options, self.for_report)
        described |= {} if inventory is None else {"inventory": maps.INVENTORY_ATTRS}
        described = described if self.makes_maps else {}
        variables = {name: (maps.DIMS, _variable_of(mapped, name), attrs) for name, attrs in described.items()}
        coordinates = cf_coordinates(grid, periods.starts, periods.ends)
        totals = mapped.map_blocks(lambda chunk: boxed(chunk.totals), chunks=(1, 1, 1), meta=OBJECTS, token="totals")
        totals = totals.sum(axis=1, keepdims=True) if len(map_bands) > 1 else totals
        attrs = maps.global_attributes(observations, region, options)
        return xr.Dataset(variables, coordinates, attrs), totals, daily.get(name_of(LIFETIME))

    def over_days(
        self, function: Callable[[Days], Cells], observations: Observations, names: Sequence[str]
    ) -> dict[str, da.Array]:
        """Lazily, the named columns of the tables that a function makes of each strip's days, on (time, lat, lon)."""
        cells, bands = self.first_stage(observations)
        daily, _ = self._fitted(observations, cells)
        making = partial(self._daily_tables, function=function)
        tables = over_bands(making, bands, daily, {"cells": self._full_halo}, cells.chunks)
        rows = [strip.rows for band in bands for strip in strips_of(band, self.domain.grid, halo=0)]
        tables = rechunked(tables, chunk_ranges(cells.chunks[0]), rows)
        return {name: tables.map_blocks(_dense, name, meta=np.empty((0, 0, 0))) for name in names}

    @property
    def _full_halo(self) -> int:
        return _full_halo(self.domain, self.daily_halo, is_fitted=self.is_fitted)

    @property
    def _map_chunks(self) -> tuple[list[range], list[range], list[range]]:
        """The groups of periods that are mapped together, the days of each group, and the bands of the maps."""
        grid, periods = self.domain.grid, self.domain.periods
        groups = cutting.groups_of(len(periods), grid)
        runs = [range(periods.days(group[0]).start, periods.days(group[-1]).stop) for group in groups]
        fits_periods = any(isinstance(fit, PeriodFit) for fit in self.staged_fits.values())
        return groups, runs, bands_of(grid, runs, self.map_halo + fits.halo_of(self.domain) * fits_periods)

    def _fitted(
        self, observations: Observations, cells: da.Array, lifetime: da.Array | None = None
    ) -> tuple[dict[str, da.Array], dict[str, da.Array]]:
        """The cells with each staged fit in the same chunks, and the periods' fits in the chunks of the maps."""
        domain, (_, runs, map_bands) = self.domain, self._map_chunks
        daily, mapping = {"cells": cells}, {}
        for name, fit in self.staged_fits.items():
            if isinstance(fit, PeriodFit):
                mapping[name] = fits.period_fits(fit, cells, domain, runs, map_bands)
                daily[name] = rechunked(mapping[name], chunk_ranges(cells.chunks[0]), [range(domain.grid.ny)])
            elif isinstance(fit, RecordFit):
                daily[name] = record_fit(fit, cells, domain, self._full_halo) if lifetime is None else lifetime
            else:
                daily[name] = fits.running_sums(fit, cells, domain, self.daily_halo, self._full_halo)
        if self._reads_twice(observations) and cells.name == self.first_stage(observations)[0].name:
            daily["cells"], _ = self._cells(observations, after=[daily[name] for name in self.staged_fits])
        return daily, mapping

    def _strips(self, band: range, cells: Sparse, fitted: Mapping[str, Sparse]) -> Iterator[tuple[Days, Extent]]:
        """A task's days on each strip of its band, with the fits in place."""
        domain, span = self.domain, cells.extent.days
        known: Any = {fit: fits.terms_on(span, fit, fitted[name], domain) for name, fit in self.staged_fits.items()}
        band_days = BandDays(domain, span, band, self.daily_halo, cells.observed, known)
        for strip in strips_of(band, domain.grid, band_days.halo):
            yield Days(band_days, strip), Extent(span, strip.rows, strip.cols)

    def _daily_tables(self, band: range, cells: Sparse, function: Callable[[Days], Cells], **fitted: Sparse) -> Sparse:
        parts = []
        for days, extent in self._strips(band, cells, fitted):
            table = days.strip.cells_within(function(days))
            parts.append(Part.of(DAILY, extent, table | {"day": table["day"] + extent.days.start}))
        return Sparse(cells.extent._replace(rows=band), parts)

    def sum_by_block(self, band: range, cells: Sparse, zones: Any = None, *, joins: bool, **fitted: Sparse) -> Sparse:
        """One task of the first half: each daily quantity's sums in each cell and block, for some days of one band.

        A row is dated by its block's first day. A quantity that goes through no operator is summed by period alone.
        """
        domain, span, quantities = self.domain, cells.extent.days, self.quantities
        blocks = domain.periods.block[span.start : span.stop]
        # Sums that the graph `joins` are soon used, unless they straddle two blocks, which dask takes in any order.
        waits = not joins or bool(blocks[0] != blocks[-1])
        parts, squared = [], {quantity: self.squared(quantity) for quantity in quantities}
        for days, extent in self._strips(band, cells, fitted):
            for quantity, terms in quantities.items():
                spans = blocks if terms else blocks // BLOCKS
                _, firsts, group = np.unique(spans, return_index=True, return_inverse=True)
                table = fits.summed(quantity(days), group, days.strip, terms, squared[quantity])
                table["day"] = (firsts + span.start).astype(np.int32)[table["day"]]
                parts.append(Part.of(name_of(quantity), extent, table, waits=waits))
            if self.summary:
                tables = self.summary.of_days(days, zones.item())
                parts += [Part.of(name, extent, table) for name, table in tables.items()]
        return Sparse(cells.extent._replace(rows=band), parts)

    def map_band(
        self, band: range, sums: Sparse, zones: Any = None, inventory: Any = None, step_of_period: Any = None,
        **fitted: Sparse,
    ) -> BandMaps:  # fmt: skip
        """One task of the second half: from a band's sums to its maps and totals, a strip at a time."""
        halo, quantities = self.map_halo, self.quantities
        strips, totals = [], []
        for strip in strips_of(band, self.domain.grid, halo):
            means = StripMeans(self.domain, strip, halo, quantities, sums, fitted)
            emissions = {method.name: means.emission(method) for method in self.methods}
            prior = None
            if inventory is not None:
                layers = inventory[:, strip.rows.start - band.start :][:, : len(strip.rows)]
                prior = layers.reshape(step_of_period.max() + 1, -1, *layers.shape[1:])
                prior = prior if len(prior) == 1 else prior[step_of_period[means.periods.start : means.periods.stop]]
            strips.append(maps.strip_maps(means, emissions, prior, self.for_report) if self.makes_maps else {})
            if self.summary:
                totals.append(self.summary.of_strip(means, emissions, zones.item(), prior))
        joined = {name: np.concatenate([own[name] for own in strips], axis=1) for name in strips[0]}
        return BandMaps(joined, sum(totals[1:], totals[0]) if totals else None)


def cells_of(
    observations: Observations, domain: Domain, halo: int, map_halo: int = 0, *, is_fitted: bool = False,
    waits: bool | None = None, after: Sequence[da.Array] = (),
) -> tuple[da.Array, Sequence[range], int]:  # fmt: skip
    """Return the observed cells, their bands, and the rows round a band that its stencils and fits need.

    `waits` and `after` are as for `observed_cells`. By default, cells wait if they are fitted or have neighbours.
    """
    full_halo = _full_halo(domain, halo, is_fitted=is_fitted)
    time_chunks = cutting.time_chunks_of(observations.arrays["value"].chunks[0], domain.grid)
    bands = bands_of(domain.grid, time_chunks, max(full_halo, map_halo))
    waits = (is_fitted or len(bands) > 1) if waits is None else waits
    arrays, stored = observations.arrays, observations.stored
    cells = observed_cells(arrays, stored, time_chunks, bands, waits, domain.wind_scale, after)
    return cells, bands, full_halo


def _full_halo(domain: Domain, halo: int, *, is_fitted: bool) -> int:
    return halo + (2 * domain.windows.spacing + 1) * (is_fitted or domain.options.background in QUANTILES)


def _dense(chunk: Sparse, name: str) -> np.ndarray:
    field = np.full(chunk.shape, np.nan)
    days, rows, _ = chunk.extent
    for table in chunk.tables(DAILY, rows):
        field[table["day"] - days.start, table["row"] - rows.start, table["col"]] = table[name]
    return field


def _variable_of(mapped: da.Array, name: str) -> da.Array:
    meta = np.empty((0, 0, 0), np.int32 if name == "days" else float)
    return mapped.map_blocks(lambda chunk: chunk.maps[name], meta=meta, token=name)
