"""A record as one dask array of its observed cells.

A cube's own arrays are read straight into tables of them. Any others are cut down as soon as they are computed.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from dpipe.analysis.cells.sparse import Cells, Extent, Part, Sparse, by_slab, joined, shared, where
from dpipe.analysis.cells.tiles import OBJECTS, from_calls, rechunked, sizes, spans
from dpipe.kernels.gather import finite_cells

OBSERVED = "observed"  # the table's name. Its columns are the record's arrays.


@dataclass(frozen=True)
class Stored:
    """The variables of an opened cube behind a record's arrays, and the record's first cell in them."""

    variables: dict[str, Any]  # of `cube.reader.StoredVariable`
    origin: tuple[int, ...] = (0, 0, 0)

    @classmethod
    def behind(cls, arrays: Mapping[str, da.Array]) -> "Stored | None":
        """None unless every array is the same box of one opened cube, with nothing done to its values."""
        found = {role: _box_behind(array) for role, array in arrays.items()}
        boxes = {role: each for role, each in found.items() if each}
        if len(boxes) < len(found) or len({(variable.snapshot, origin) for variable, origin in boxes.values()}) > 1:
            return None
        return cls({role: variable for role, (variable, _) in boxes.items()}, boxes["value"][1])

    def moved(self, *steps: int) -> "Stored":
        return replace(self, origin=tuple(np.add(self.origin, steps).tolist()))

    def window(self, extent: Extent) -> tuple[slice, ...]:
        """Where part of a chunk of the record lies in the cube. Past the last column comes the first."""
        starts = np.add(self.origin, [span.start for span in extent]) % self.variables["value"].shape
        return tuple(slice(start, start + len(span)) for start, span in zip(starts.tolist(), extent))


def observed_cells(
    arrays: Mapping[str, da.Array], stored: Stored | None, slabs: Sequence[range], bands: Sequence[range], waits: bool
) -> da.Array:
    """(time, lat, lon) in `Sparse` chunks of a slab and a band. If one `waits` for others, it may go to disk."""
    roles, value = tuple(arrays), arrays["value"]
    chunks = [spans(axis) for axis in value.chunks]
    if stored is None:
        cut = partial(_cut, roles, value.chunks, slabs)
        return rechunked(da.map_blocks(cut, *arrays.values(), meta=OBJECTS, token="observed"), slabs, bands)
    snapshot, names = stored.variables["value"].snapshot, [stored.variables[role].name for role in roles]
    calls = []
    for days in slabs:
        own = snapshot.only(slice(stored.origin[0] + days.start, stored.origin[0] + days.stop))
        within = stored.moved(-stored.origin[0] - days.start, 0, 0)
        for rows in bands:
            extent = Extent(days, rows, range(value.shape[2]))
            pieces = [[part for each in axis if (part := shared(each, span))] for axis, span in zip(chunks, extent)]
            windows = {(piece := Extent(*each)): within.window(piece) for each in itertools.product(*pieces)}
            calls.append(partial(_read, roles, partial(own.cells, names), windows, extent, waits=waits))
    identity = {role: array.name for role, array in arrays.items()}, waits
    return from_calls("read", identity, calls, (*sizes(slabs, bands), value.shape[2:]))


def _read(
    roles: Sequence[str], read: Callable[..., Any], windows: Mapping[Extent, Any], extent: Extent, *, waits: bool
) -> Sparse:
    parts = []
    for rows, pieces in itertools.groupby(sorted(windows, key=lambda piece: piece.rows.start), lambda each: each.rows):
        cells = joined(_table(roles, piece, *read(windows[piece])) for piece in pieces)
        parts.append(Part.of(OBSERVED, extent._replace(rows=rows), cells, waits=waits))
    return Sparse(extent, parts)


def _cut(
    roles: Sequence[str], chunks: Any, slabs: Sequence[range], *blocks: np.ndarray, block_id: Any = None
) -> Sparse:
    extent = Extent(*(spans(axis)[number] for axis, number in zip(chunks, block_id)))
    first = np.ascontiguousarray(blocks[0], np.float32 if blocks[0].dtype == np.float32 else np.float64)
    flat, places = finite_cells(first, (0, 0, 0), first.shape, np.ones(len(first), bool))
    values = [each.take(flat) if each.flags.c_contiguous else each[*places] for each in blocks]
    return Sparse(extent, by_slab(OBSERVED, extent, _table(roles, extent, places, values), slabs))


def _table(roles: Sequence[str], extent: Extent, places: np.ndarray, values: Any) -> Cells:
    """From `places` that count from the extent's corner."""
    cells = {axis: each + span.start for axis, each, span in zip(("day", "row", "col"), places, extent)}
    cells |= zip(roles, values)
    return where(cells, cells["dry_pressure"] > 0) if "dry_pressure" in cells else cells


def _box_behind(array: da.Array) -> tuple[Any, tuple[int, ...]] | None:
    """The stored variable of which an array is a box, and the box's first cell in it."""
    graph = array.dask
    others = [name for name in graph.layers if not name.startswith("getitem-")]
    if len(others) > 2 or not array.size:
        return None
    held = [(name, *item) for name in others if len(graph.layers[name]) == 1 for item in graph.layers[name].items()]
    for holder, key, variable in held:
        if hasattr(variable, "snapshot") and set(others) == {holder, variable.array_name}:
            origin = (0, 0, 0) if array.name == variable.array_name else _origin(array, key, variable.shape)
            return None if origin is None else (variable, origin)
    return None


def _origin(array: da.Array, source: Any, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Of an array made by slicing alone, found by putting cell numbers through the slices. None if they skip."""
    corners = [(array.name, 0, 0, 0), (array.name, *(count - 1 for count in array.numblocks))]
    tasks, origin = dict(array.dask.cull(set(corners))), []
    for size, numbers in zip(array.shape, np.indices(shape, sparse=True)):
        first, last = dask.get(tasks | {source: np.broadcast_to(numbers, shape)}, corners)
        if not (first.size and last.size) or last[-1, -1, -1] - first[0, 0, 0] != size - 1:
            return None
        origin.append(int(first[0, 0, 0]))
    return tuple(origin)
