"""A region and its zones, as the area that each has in each cell of a map."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
from scipy.sparse import csc_array, csr_array

from dpipe.analysis.cells.tiles import Tile, boxed, from_calls
from dpipe.grid import Grid
from dpipe.regions.region import Region


@dataclass(frozen=True)
class Zones:
    """A region, and then those of the zones that touch its map."""

    grid: Grid
    names: list[str]  # empty for the region itself
    outlines: list[Region | None]  # None for the whole map

    @classmethod
    def of(cls, grid: Grid, region: Region | None, zones: Sequence[Region]) -> "Zones":
        zones = [zone for zone in zones if zone.touches(grid)]
        return cls(grid, ["", *(zone.name for zone in zones)], [region, *zones])

    def on(self, bands: Sequence[range]) -> da.Array:
        """The `Areas` of each band."""
        calls, boxes = [], [each.box if each else None for each in self.outlines]
        for rows in bands:
            grid = self.grid.window(rows, range(self.grid.nx))
            near = {n: self.outlines[n] for n, box in enumerate(boxes) if box is None or all(grid.locate(box))}
            calls.append(partial(_areas, rows.start, grid, near, len(boxes)))
        identity = self.grid, bands, [each and each.shape.wkb for each in self.outlines]
        return from_calls("zones", identity, calls, ((1,), (1,) * len(bands), (1,)))


@dataclass(frozen=True)
class Areas:
    first_row: int
    inside: csc_array  # (zone, cell) in m²

    def on(self, tile: Tile) -> csr_array:
        first, last = ((row - self.first_row) * len(tile.cols) for row in (tile.rows.start, tile.rows.stop))
        return self.inside[:, first:last].tocsr()


def areas_inside(grid: Grid, outlines: dict[int, Region | None], count: int) -> csc_array:
    """(zone, cell) in m², for `count` zones of which only the numbered `outlines` come near."""
    entries = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for number, outline in outlines.items():
        rows, cols = grid.locate(outline.box) if outline else (range(grid.ny), range(grid.nx))
        window = grid.window(rows, cols)
        inside = (outline.shares(window) if outline else np.ones(window.shape)) * window.area
        row, col = np.nonzero(inside)
        cell = (row + rows.start) * grid.nx + (col + cols.start) % grid.nx
        entries.append((np.full(len(cell), number), cell, inside[row, col]))
    zone, cell, area = map(np.concatenate, zip(*entries))
    return csc_array((area, (zone, cell)), shape=(count, grid.ny * grid.nx))


def region_cells(weights: csr_array) -> np.ndarray:
    """The flat places in a tile of the region's own cells."""
    return weights[[0]].indices


def _areas(first_row: int, grid: Grid, outlines: dict[int, Region | None], count: int) -> np.ndarray:
    return boxed(Areas(first_row, areas_inside(grid, outlines, count)))
