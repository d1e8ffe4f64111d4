"""Ways to build dask arrays: from a task for each block, and from a stencil across halos."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dpipe.grid import Grid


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
