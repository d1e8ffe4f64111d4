"""The stages of the graph that make a `RunningFit` or a `PeriodFit`, and bring its terms to the days that need them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from scipy.sparse import csr_array

from dpipe import engine
from dpipe.analysis.cells import Cells, Strip, joined, named, names_in, unnamed, where
from dpipe.analysis.chunks.bands import chunk_ranges, over_bands, rechunked, sizes, strips_of
from dpipe.analysis.chunks.sparse import Extent, Part, Sparse, by_time_chunk
from dpipe.analysis.days import BandDays, PeriodFit, RecordFit, RunningFit, Samples, SquareSums, StagedFit
from dpipe.analysis.domain import Domain
from dpipe.analysis.periods import BLOCKS, seasons
from dpipe.kernels.fits import MIN_CELLS
from dpipe.kernels.sums import add_samples, spread_rows

SQUARE_DAYS = 250_000  # that a period's fit holds at a time


def summed(samples: Samples, group: np.ndarray, strip: Strip, first: Sequence[str] = (), squared: int = 0) -> Cells:
    """A strip's samples added up in each cell and `group` of days, which then stands in the table's `day`.

    `sums` are records of the `count`, the `weight`, and each term's weighted sum, starting with the `first` terms.
    So many of those as are to be `squared` also get a sum `TERM²`.
    """
    names = list(dict.fromkeys([*first, *samples.terms]))
    values = np.array([samples.terms[name] for name in names], np.float64)
    places = samples.cells["day"], samples.cells["row"], samples.cells["col"]
    bounds = (strip.rows.start, strip.rows.stop), len(strip.cols)
    day, row, col, sums = add_samples(group.astype(np.int32), *places, *bounds, values, samples.weights, squared)
    fields = ["count", "weight", *names, *(f"{name}²" for name in names[:squared])]
    return {"day": day, "row": row, "col": col, "sums": named(sums, fields)}


def running_sums(fit: RunningFit, cells: da.Array, domain: Domain, halo: int, full_halo: int) -> da.Array:
    """Lazily, each day's sums in each window. A chunk also holds the fit's days on each side of its own."""
    time_chunks, bands = (chunk_ranges(axis) for axis in cells.chunks[:2])
    adding = partial(_window_sums, fit=fit, domain=domain, halo=halo)
    sums = over_bands(adding, bands, {"cells": cells}, {"cells": full_halo}, cells.chunks)
    around = [sums[max(days.start - fit.days, 0) : days.stop + fit.days] for days in time_chunks]
    return da.concatenate([chunk.rechunk({0: -1}, method="tasks") for chunk in around])


def period_fits(
    fit: PeriodFit, cells: da.Array, domain: Domain, runs: Sequence[range], bands: Sequence[range]
) -> da.Array:
    """Lazily, tables of `terms` and of `feedback` in chunks of whole periods. A window's lie in its node's band."""
    time_chunks, read = (chunk_ranges(axis) for axis in cells.chunks[:2])
    squares = over_bands(partial(_square_sums, fit=fit, domain=domain), read, {"cells": cells}, {}, cells.chunks)
    # Sharing a band among several tasks would not speed up a large cluster: dask runs them all where its sums lie.
    fitting = partial(_fit_periods, fit=fit, domain=domain, time_chunks=time_chunks)
    chunks, inputs = (*sizes(runs, bands), cells.chunks[2]), {"squares": rechunked(squares, runs, bands)}
    return over_bands(fitting, bands, inputs, {"squares": halo_of(domain)}, chunks)


def halo_of(domain: Domain) -> int:
    """Rows from a node to the edge of its window's last square."""
    return domain.windows.spacing + math.ceil(1 / domain.grid.dlat)


def home_rows(domain: Domain) -> list[int]:
    """The row of the grid in which each row of nodes lies, or the nearest to it."""
    windows = domain.windows
    return np.searchsorted(windows.rows.nodes[:, 0], range(windows.shape[0])).clip(max=domain.grid.ny - 1).tolist()


def terms_on(days: range, fit: StagedFit, chunk: Any, domain: Domain) -> np.ndarray:
    """A fit's terms as records on (day, node row, node column), from the chunk that its stage made for these days."""
    if isinstance(fit, RecordFit):
        return chunk.item().on(domain.dates[days])
    shape = (len(days), *domain.windows.shape)
    if isinstance(fit, PeriodFit):
        terms = np.full((len(days), math.prod(shape[1:]), len(fit.terms)), np.nan)
        for table in chunk.tables("terms", chunk.extent.rows):
            terms[table["day"] - days.start, table["node"]] = table["terms"]
        return named(terms, fit.terms).reshape(shape)
    table = joined(chunk.tables("sums", chunk.extent.rows))
    is_near = np.abs(domain.dates[days, None] - domain.dates[table["day"]]) <= fit.days
    pooled = np.moveaxis(np.tensordot(is_near, unnamed(table["sums"]), 1), -1, 0)
    solved = fit.solve(dict(zip(names_in(table["sums"]), pooled)))
    return named(np.stack(list(solved.values()), axis=-1), solved)


def add_feedback(replicates: np.ndarray, strip: Strip, term: str, fits: Sparse, domain: Domain, periods: range) -> None:
    """Add to the replicates of a mean, on (block, period, row, column), any feedback that a period's fit has on it."""
    row = domain.squares.row.take(strip.rows, mode="clip")
    col = domain.squares.col.take(strip.cols, mode="wrap")
    shares = np.zeros((len(periods), row[-1] + 1 - row[0], domain.squares.width))
    total = np.zeros((*shares.shape, BLOCKS))
    for number, period in enumerate(periods):
        for table in fits.tables("feedback", strip.padded(halo_of(domain)).rows, domain.periods.days(period)):
            if term not in table:
                return
            own = where(table, (table["square_row"] >= row[0]) & (table["square_row"] <= row[-1]))
            square = number, own["square_row"] - row[0], own["square_col"]
            shares[square] += own["share"]
            total[square] += own[term]
    by_square_row = (np.moveaxis(total, -1, 0) / np.maximum(shares, 1e-12)).take(col, axis=3)
    for number, square_row in enumerate(row - row[0]):
        replicates[:, :, number] += by_square_row[:, :, square_row]


def _window_sums(band: range, *, cells: Sparse, fit: RunningFit, domain: Domain, halo: int) -> Sparse:
    extent = cells.extent._replace(rows=band)
    sums = BandDays(domain, extent.days, band, halo, cells.observed).in_windows(fit.sums)
    table = _placed({"day": np.array(extent.days), "sums": sums}, row=band.start)
    return Sparse(extent, [Part.of("sums", extent, table, waits=False)])


def _square_sums(band: range, *, cells: Sparse, fit: PeriodFit, domain: Domain) -> Sparse:
    """Each square's sums on each day. They are placed in a row of the grid, so that they can be cut like cells."""
    squares, days = domain.squares, cells.extent.days
    parts = []
    for strip in strips_of(band, domain.grid, halo=0):
        samples = fit.summed(cells.observed(strip.rows), domain.options)
        places = {"row": squares.row[samples.cells["row"]], "col": squares.col[samples.cells["col"]]}
        touched = Strip(range(squares.row[strip.rows[0]], squares.row[strip.rows[-1]] + 1), range(squares.width))
        table = summed(samples._replace(cells=samples.cells | places), np.arange(len(days)), touched)
        table["day"] += days.start
        table["row"] = np.maximum(np.searchsorted(squares.row, table["row"]), strip.rows.start).astype(np.int32)
        parts.append(Part.of("squares", Extent(days, strip.rows, strip.cols), table))
    return Sparse(cells.extent, parts)


def _fit_periods(
    band: range, *, squares: Sparse, fit: PeriodFit, domain: Domain, time_chunks: Sequence[range]
) -> Sparse:
    """Fit every window whose node lies in the band, for each period of the chunk."""
    homes, parts = home_rows(domain), []
    for period in domain.periods.of_days(squares.extent.days):
        days = domain.periods.days(period)
        for node_row, home in enumerate(homes):
            if home in band and (found := list(_fit_row(fit, node_row, period, squares, domain))):
                terms, feedback = map(joined, zip(*found))
                extent = Extent(days, range(home, home + 1), squares.extent.cols)
                parts += by_time_chunk("terms", extent, _placed(terms, row=home), time_chunks)
                feedback = _placed(_by_square(feedback, domain.squares.width), day=days.start, row=home)
                parts.append(Part.of("feedback", extent._replace(days=days[:1]), feedback))
    return Sparse(squares.extent._replace(rows=band), parts)


def _fit_row(
    fit: PeriodFit, node_row: int, period: int, chunk: Sparse, domain: Domain
) -> Iterator[tuple[Cells, Cells]]:
    """For each window in a row that has data: its days' terms, and each square's feedback × its blending weight."""
    windows, squares, periods = domain.windows, domain.squares, domain.periods
    if not (rows := windows.rows_of(range(node_row, node_row + 1))):
        return
    row_share = _blending_weights(windows.rows.nodes, windows.rows.weights, squares.row)[node_row]
    col_shares = _blending_weights(windows.cols.nodes, windows.cols.weights, squares.col)
    season, season_lengths = seasons(domain.dates), periods.seasons(period)
    wanted = "squares", squares.whole(rows), periods.days(period)
    batches = min(chunk.count(*wanted) // SQUARE_DAYS + 1, len(col_shares))
    for batch in np.array_split(range(len(col_shares)), batches):
        is_reached = col_shares[batch].any(axis=0)
        table = joined(where(part, is_reached[part["col"]]) for part in chunk.tables(*wanted))
        table["square"] = squares.row[table["row"]] * squares.width + table["col"]
        table["count"], table["has_weight"] = table["sums"]["count"].copy(), table["sums"]["weight"] > 0
        for node_col in batch:
            days, places, sums = _dense(table, np.flatnonzero((col_shares[node_col] > 0).take(table["col"])))
            if not len(days):
                continue
            window = SquareSums(sums, season[days], periods.block[days] % BLOCKS, season_lengths)
            with engine.one_blas_thread():
                found = fit.solve(window, domain.options)
            terms = np.column_stack([np.broadcast_to(found.terms[name], len(days)) for name in fit.terms])
            row, col = np.divmod(places, squares.width)
            share = row_share[row] * col_shares[node_col, col]
            feedback = {term: (share * change).T for term, change in found.feedback.items()}
            by_day = _placed({"day": days, "terms": terms}, node=node_row * len(col_shares) + node_col)
            yield by_day, {"square": places, "share": share} | feedback


def _dense(table: Cells, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Cells]:
    """From a window's `rows` of a table: the days with enough cells, the squares seen on them, and each sum on both."""
    day = table["day"].take(rows)
    has_enough = np.bincount(day, table["count"].take(rows)) >= MIN_CELLS
    rows = rows[has_enough.take(day) & table["has_weight"].take(rows)]
    (days, day), (places, place) = (_numbered(table[axis].take(rows)) for axis in ("day", "square"))
    names = names_in(table["sums"])
    dense = np.zeros((len(names), len(days), len(places)))
    spread_rows(dense.reshape(len(names), -1), day * len(places) + place, unnamed(table["sums"]), rows)
    return days, places, dict(zip(names, dense))


def _numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of some small whole numbers, and each one's place among them. It is `np.unique` unsorted."""
    is_present = np.bincount(keys) > 0
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1).take(keys)


def _by_square(table: Cells, width: int) -> Cells:
    """A table of feedback, with the rows of each square added up."""
    squares, place = _numbered(table.pop("square"))
    adding = csr_array((np.ones(len(place)), (place, np.arange(len(place)))))
    row, col = np.divmod(squares, width)
    return {"square_row": row, "square_col": col} | {name: adding @ column for name, column in table.items()}


def _placed(table: Cells, **constants: int) -> Cells:
    """A table with constant columns added, such as the `day` or `row` by which it is cut into chunks."""
    length = len(next(iter(table.values())))
    return table | {name: np.full(length, number, np.int32) for name, number in constants.items()}


def _blending_weights(nodes: np.ndarray, weights: np.ndarray, square: np.ndarray) -> np.ndarray:
    """Along one axis, (node, square): the mean weight of each node's window in each square."""
    shares = np.zeros((nodes.max() + 2, square[-1] + 1))  # the last row is for no node
    np.add.at(shares, (nodes, square[:, None]), np.maximum(weights[:, :2], 1e-12))
    return shares[:-1] / np.bincount(square)
