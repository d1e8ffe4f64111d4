"""The stages of the graph that make a `RecordFit`: sums over patches, a fit in each window, and one small result."""

from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dpipe import engine
from dpipe.analysis.cells import Strip, named, names_in, unnamed
from dpipe.analysis.chunks.bands import OBJECTS, bands_of, boxed, chunk_ranges, over_bands, rechunked, strips_of
from dpipe.analysis.chunks.fits import home_rows, summed
from dpipe.analysis.chunks.sparse import Extent, Part, Sparse
from dpipe.analysis.days import FOLDS, BandDays, Days, PatchSums, RecordFit, SeasonalFit
from dpipe.analysis.domain import Domain
from dpipe.analysis.periods import SEASONS, seasons
from dpipe.grid import Grid

PATCH = 0.2  # degrees on a side, or the whole number of cells that comes nearest
RUN = 4  # consecutive days share a fold, since they share their weather
GROUPS = len(SEASONS) * FOLDS


class FittedRecord(NamedTuple):
    """A `RecordFit` in every window."""

    terms: np.ndarray  # records on (season, node row, node column)
    findings: list[Any]

    def on(self, dates: np.ndarray) -> np.ndarray:
        """The terms on (day, node row, node column)."""
        return np.asarray(self.terms[seasons(dates)])


def record_fit(fit: RecordFit, cells: da.Array, domain: Domain, full_halo: int) -> da.Array:
    """Lazily, the `FittedRecord`, as an array of one element."""
    adding = partial(_patch_sums, fit=fit, domain=domain)
    sums = over_bands(adding, chunk_ranges(cells.chunks[1]), {"cells": cells}, {"cells": full_halo}, cells.chunks)
    record, halo = [range(len(domain.dates))], domain.windows.spacing + _patch_shape(domain.grid)[0]
    bands = bands_of(domain.grid, record, halo)
    fitting, chunks = partial(_fit_windows, fit=fit, domain=domain), ((1,), (1,) * len(bands), (1,))
    by_band = over_bands(fitting, bands, {"patches": rechunked(sums, record, bands)}, {"patches": halo}, chunks)
    return by_band.rechunk(-1, method="tasks").map_blocks(_joined, chunks=(1, 1, 1), meta=OBJECTS, token="record")


def _patch_shape(grid: Grid) -> tuple[int, int]:
    return max(round(PATCH / grid.dlat), 1), max(round(PATCH / grid.dlon), 1)


def _patch_sums(band: range, *, cells: Sparse, fit: RecordFit, domain: Domain) -> Sparse:
    """Each patch's sums in each group of days. They are placed in a row of the grid, so they can be cut like cells."""
    span, (height, width) = cells.extent.days, _patch_shape(domain.grid)
    band_days, dates = BandDays(domain, span, band, 0, cells.observed), domain.dates[span.start : span.stop]
    group = (seasons(dates) * FOLDS + dates // RUN % FOLDS).astype(np.int32)
    parts = []
    for strip in strips_of(band, domain.grid, halo=0):
        samples = fit.summed(Days(band_days, strip))
        own = samples.cells
        places = {"day": group[own["day"]], "row": own["row"] // height, "col": own["col"] // width}
        touched = Strip(
            range(strip.rows[0] // height, strip.rows[-1] // height + 1), range(strip.cols[-1] // width + 1)
        )
        table = summed(samples._replace(cells=places), np.arange(GROUPS), touched)
        table["group"], table["day"] = table["day"], np.full_like(table["day"], span.start)
        table["row"] = np.maximum(table["row"] * height, strip.rows.start).astype(np.int32)
        parts.append(Part.of("patches", Extent(span, strip.rows, strip.cols), table))
    return Sparse(cells.extent._replace(rows=band), parts)


def _fit_windows(band: range, *, patches: Sparse, fit: RecordFit, domain: Domain) -> np.ndarray:
    """Fit the rows of windows whose nodes lie in the band."""
    with engine.one_blas_thread():
        return boxed([_fit_row(fit, n, patches, domain) for n, home in enumerate(home_rows(domain)) if home in band])


def _fit_row(fit: RecordFit, node_row: int, patches: Sparse, domain: Domain) -> list[SeasonalFit]:
    """Tables are added up one at a time, so a long record takes no more memory."""
    grid, windows, (height, width) = domain.grid, domain.windows, _patch_shape(domain.grid)
    rows = windows.rows_of(range(node_row, node_row + 1))
    first, last = rows[0] // height, rows[-1] // height
    shape, dense = (GROUPS, last + 1 - first, (grid.nx - 1) // width + 1), None
    for table in patches.tables("patches", range(first * height, (last + 1) * height)):
        names = names_in(table["sums"])
        dense = np.zeros((*shape, len(names)), np.float32) if dense is None else dense
        dense[table["group"], table["row"] // height - first, table["col"]] += unnamed(table["sums"])
    assert dense is not None

    fits, dlon, dlat = [], grid.dlon * width, grid.dlat * height
    for node_col in range(windows.shape[1]):
        cols = np.unique(np.flatnonzero((windows.cols.nodes == node_col).any(axis=1)) // width)
        cols = np.roll(cols, -int(np.diff(cols, prepend=cols[0] - 1).argmax()))  # a window may cross the globe's seam
        own = Grid(grid.west + cols[0] * dlon, grid.south + first * dlat, dlon, dlat, len(cols), shape[1])
        sums = dense[:, :, cols].astype(float).reshape(len(SEASONS), FOLDS, *own.shape, -1)
        fits.append(
            fit.solve(PatchSums(dict(zip(names, np.moveaxis(sums, -1, 0))), own, height * width), domain.options)
        )
    return fits


def _joined(bands: np.ndarray) -> np.ndarray:
    rows = [row for band in bands.ravel() for row in band]
    terms = np.array([[list(each.terms.values()) for each in row] for row in rows]).transpose(3, 0, 1, 2)
    findings = [each.findings for row in rows for each in row]
    return boxed(FittedRecord(named(np.ascontiguousarray(terms), rows[0][0].terms), findings))
