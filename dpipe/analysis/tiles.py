"""The observed cells of a record as sparse tables, and the slabs of days and tiles of cells that tasks work on.

Most of a cube is unobserved. So each chunk is cut down to its observed cells as soon as it is read, and a task
gathers those of its own tile and halo from the chunks that hold them, however the cube is chunked.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dpipe.analysis.record import SLAB, Record
from dpipe.grid import Grid
from dpipe.kernels.gather import inside, positions

TILE = (180, 360)
WIDEST_HALO = 4
Observed = dict[str, np.ndarray]  # `day`, `row`, `col`, and the record's arrays at those cells


@dataclass(frozen=True)
class Tile:
    rows: range
    cols: range  # on a periodic grid, a halo's may pass either end

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.rows.start, self.rows.stop), slice(self.cols.start, self.cols.stop)

    def padded(self, halo: int) -> "Tile":
        return Tile(
            range(self.rows.start - halo, self.rows.stop + halo), range(self.cols.start - halo, self.cols.stop + halo)
        )


class Tiling:
    def __init__(self, record: Record) -> None:
        self.record, self.grid = record, record.grid
        arrays = record.arrays
        self.blocks = da.map_blocks(
            partial(_observed, tuple(arrays)),
            *arrays.values(),
            chunks=(1, 1, 1),
            meta=np.empty((0, 0, 0), object),
            token="observed",
        )
        self._edges = [np.cumsum((0, *sizes)).tolist() for sizes in arrays["value"].chunks]
        self.slabs = _joined_up(self._edges[0], SLAB)
        self.chunks = tuple(_even(size, most) for size, most in zip(self.grid.shape, TILE))
        rows, cols = (
            [range(*ends) for ends in itertools.pairwise(np.cumsum((0, *sizes)).tolist())] for sizes in self.chunks
        )
        self.tiles = {(j, i): Tile(rows[j], cols[i]) for j in range(len(rows)) for i in range(len(cols))}

    def gather(self, days: range, tile: Tile) -> Task:
        """A task for a slab and tile's observations. Days count from the slab's start, and cells from the grid's."""
        turns = (-self.grid.nx, 0, self.grid.nx) if self.grid.periodic else (0,)
        cols = [part for turn in turns for part in self._reaching(2, tile.cols, turn)]
        parts = list(itertools.product(self._reaching(0, days), self._reaching(1, tile.rows), cols))
        origins = [(t[1] - days.start, y[1], x[1]) for t, y, x in parts]
        blocks = [TaskRef((self.blocks.name, t[0], y[0], x[0])) for t, y, x in parts]
        return Task(None, partial(_gathered, origins, tile), *blocks)

    def _reaching(self, axis: int, span: range, shift: int = 0) -> Iterator[tuple[int, int]]:
        """The number and start of each chunk along an axis that overlaps the span."""
        edges = self._edges[axis]
        first = max(int(np.searchsorted(edges, span.start - shift, side="right")) - 1, 0)
        for number in range(first, len(edges) - 1):
            if edges[number] + shift >= span.stop:
                return
            yield number, edges[number] + shift


def assemble(
    label: str, identity: Any, calls: Mapping[Any, Sequence[Any]], after: Sequence[da.Array],
    chunks: Sequence[Sequence[int]] | None = None, dtype: type = float,
) -> da.Array:  # fmt: skip
    """An array with one (function, *arguments) for each block. Without `chunks`, each block is one Python object."""
    name = f"{label}-{tokenize(identity, *(each.name for each in after))}"
    tasks: dict[Any, Task] = {(name, *index): Task((name, *index), *call) for index, call in calls.items()}
    dtype = dtype if chunks else object
    chunks = chunks or [(1,) * (last + 1) for last in np.max(list(calls), axis=0)]
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=after)  # type: ignore[arg-type]
    return da.Array(graph, name, tuple(map(tuple, chunks)), meta=np.empty((0,) * len(chunks), dtype))


def block(array: da.Array, *index: int) -> TaskRef:
    return TaskRef((array.name, *index))


def across_halos(function: Callable[..., np.ndarray], fields: Sequence[da.Array], grid: Grid, halo: int) -> da.Array:
    """`function(dx, *fields)` on each chunk and its halo. The last axes are lat and lon, which may wrap."""
    chunks, ndim = fields[0].chunks, fields[0].ndim
    y, x = ndim - 2, ndim - 1
    # An axis that is shorter than the halo, or in one chunk, has no neighbour to give one.
    fields = [each.rechunk({axis: -1 for axis in (y, x) if each.shape[axis] <= halo}) for each in fields]
    depth = {y: halo * (fields[0].numblocks[y] > 1), x: halo * (fields[0].numblocks[x] > 1 or grid.periodic)}
    dx = da.from_array(grid.dx.reshape((1,) * y + (-1, 1)), (1,) * y + (fields[0].chunks[y], 1))
    result = da.map_overlap(
        partial(_with_row_metric, function),
        *fields,
        dx,
        depth=[depth] * len(fields) + [{y: depth[y]}],
        boundary=[{x: "periodic" if grid.periodic else "none"}] * len(fields) + ["none"],
        meta=np.empty((0,) * ndim),
    )
    return result.rechunk(chunks)


def _with_row_metric(function: Callable[..., np.ndarray], *blocks: np.ndarray) -> np.ndarray:
    return function(blocks[-1].reshape(-1), *blocks[:-1])


def _observed(names: tuple[str, ...], *blocks: np.ndarray) -> Observed:
    day, row, col = positions(np.isfinite(blocks[0]))
    flat = (day.astype(np.int64) * blocks[0].shape[1] + row) * blocks[0].shape[2] + col
    cells = {"day": day, "row": row, "col": col}
    cells |= {
        name: each.take(flat) if each.flags.c_contiguous else each[day, row, col] for name, each in zip(names, blocks)
    }
    if "dry_pressure" in cells and not (known := cells["dry_pressure"] > 0).all():
        return {name: values[known] for name, values in cells.items()}
    return cells


def _gathered(origins: list[tuple[int, int, int]], tile: Tile, *blocks: Observed) -> Observed:
    parts = []
    for (day, row, col), cells in zip(origins, blocks):
        bounds = (tile.rows.start - row, tile.rows.stop - row), (tile.cols.start - col, tile.cols.stop - col)
        own = inside(cells["row"], cells["col"], *bounds)
        part = cells if len(own) == len(cells["row"]) else {name: values[own] for name, values in cells.items()}
        parts.append(part | {"day": part["day"] + day, "row": part["row"] + row, "col": part["col"] + col})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _joined_up(edges: list[int], most: int) -> list[range]:
    """Runs of whole chunks, each no longer than `most`."""
    runs = [range(0)]
    for start, stop in itertools.pairwise(edges):
        if stop - runs[-1].start <= most:
            runs[-1] = range(runs[-1].start, stop)
        else:
            runs.append(range(start, stop))
    return runs


def _even(size: int, most: int) -> tuple[int, ...]:
    """Equal chunks. A remainder too thin to give a halo joins the last."""
    count, rest = divmod(size, most)
    if count and rest < WIDEST_HALO:
        return (most,) * (count - 1) + (most + rest,)
    return (most,) * count + (rest,)
