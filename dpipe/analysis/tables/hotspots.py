"""Significant local maxima of an emission map, each with the rate in its own footprint."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dpipe.analysis.cells.tiles import WIDEST_HALO, Tiling
from dpipe.analysis.graphs import assemble, block
from dpipe.analysis.mapping.sums import REPLICATES, WHOLE
from dpipe.analysis.tables.peaks import FOOTPRINT, Candidates, Peak, candidates
from dpipe.analysis.tables.zones import Zones
from dpipe.grid import Grid
from dpipe.kernels.sums import jackknife

COLUMNS = ["region", "period", "method", "lat", "lon", "kg_per_hour", "sigma", "days", "follows"]
FALSE_DISCOVERY_RATE = 0.05


def find_hotspots(tiling: Tiling, zones: Zones, layers: da.Array, imprints: da.Array, flux: da.Array) -> da.Array:
    """For each period, the list of its rows. Only cells of the region itself are tested."""
    grid, groups = tiling.grid, range(layers.numblocks[0])
    depth = {axis: WIDEST_HALO * (layers.numblocks[axis] > 1 or (axis == 3 and grid.periodic)) for axis in (2, 3)}
    boundary = {2: np.nan, 3: "periodic" if grid.periodic else np.nan}
    wide = [da.overlap.overlap(each, depth, boundary, allow_rechunk=False) for each in (layers, imprints, flux[:, :1])]
    calls = {
        (g, *index): (partial(candidates, tile), block(zones.weights, *index), *(block(w, g, 0, *index) for w in wide))
        for g in groups
        for index, tile in tiling.tiles.items()
    }
    peaks = assemble("peaks", None, calls, [zones.weights, *wide])
    chosen = {(g,): (partial(_discoveries, grid), *(block(peaks, g, *index) for index in tiling.tiles)) for g in groups}
    return assemble("hotspots", None, chosen, [peaks], layers.chunks[:1], object)


def _discoveries(grid: Grid, *tiles: list[Candidates]) -> np.ndarray:
    """Benjamini and Hochberg's rule, with every cell of the map counted as a test."""
    periods = np.empty(len(tiles[0]), object)
    for period, parts in enumerate(zip(*tiles)):
        tests = sum(part.tested for part in parts)
        peaks = sorted((peak for part in parts for peak in part.peaks), key=lambda peak: peak[:3])
        passing = [rank for rank, peak in enumerate(peaks, 1) if peak.p_value <= FALSE_DISCOVERY_RATE * rank / tests]
        found = list({(peak.row, peak.col % grid.nx): peak for peak in peaks[: max(passing, default=0)]}.values())
        places = np.array([(peak.row, peak.col) for peak in found]).reshape(-1, 2)
        periods[period] = [_row(peak, places, grid) for peak in found]
    return periods


def _row(peak: Peak, places: np.ndarray, grid: Grid) -> dict[str, Any]:
    """A cell within reach of several peaks goes to the nearest, or is split among equals."""
    offsets = places - (peak.row, peak.col)
    if grid.periodic:
        offsets[:, 1] = (offsets[:, 1] + grid.nx // 2) % grid.nx - grid.nx // 2
    offsets = offsets[np.abs(offsets).max(axis=1) <= 2 * FOOTPRINT]
    cells = np.mgrid[-FOOTPRINT : FOOTPRINT + 1, -FOOTPRINT : FOOTPRINT + 1]
    steps = cells - offsets[:, :, None, None]
    distances = np.where(np.abs(steps).max(axis=1) <= FOOTPRINT, (steps**2).sum(axis=1), np.inf)
    nearest = distances.min(axis=0)
    share = ((cells**2).sum(axis=0) == nearest) / (distances == nearest).sum(axis=0)
    area = grid.window(range(peak.row - FOOTPRINT, peak.row + FOOTPRINT + 1), range(1)).area
    rates = 3600 * np.nansum(peak.patch * share * area, axis=(1, 2))
    (sigma,), _ = jackknife(rates[:1], rates[REPLICATES, None], np.zeros(1))
    lon = round((grid.lon[peak.col % grid.nx] + 180) % 360 - 180, 9)
    return {
        "lat": grid.lat[peak.row],
        "lon": lon,
        "kg_per_hour": rates[WHOLE],
        "sigma": sigma,
        "days": peak.days,
        "follows": peak.follows,
    }
