"""Significant local maxima of an emission map, each with the rate in its own footprint."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array
from scipy.special import stdtr

from dpipe.analysis.cautions import correlation, moments
from dpipe.analysis.graphs import assemble, block
from dpipe.analysis.maps import IMPRINTS
from dpipe.analysis.sums import REPLICATES, VARIANCE, WHOLE
from dpipe.analysis.tiles import WIDEST_HALO, Tile, Tiling
from dpipe.grid import Grid
from dpipe.kernels.sums import jackknife

COLUMNS = ["region", "period", "method", "lat", "lon", "kg_per_hour", "sigma", "days", "follows"]
FALSE_DISCOVERY_RATE = 0.05
FOOTPRINT = 2  # cells on each side of a peak, over which the stencils spread a point source
FOLLOWS = 0.7  # correlation with terrain or albedo, in the cells round a peak, at which it is flagged
_SMOOTHING = np.outer([1, 2, 1], [1, 2, 1]) / 16
_CANDIDATE = 0.01  # a peak with a larger p-value cannot be a discovery in any map of ordinary size


class Peak(NamedTuple):
    p_value: float
    row: int
    col: int
    patch: np.ndarray  # (layer, y, x) over the widest footprint
    days: int
    follows: str


def find_hotspots(
    tiling: Tiling, weights: dict[tuple[int, int], csr_array], layers: da.Array, imprints: da.Array, flux: da.Array
) -> da.Array:
    """For each period, the list of its rows. Only cells of the region itself are tested."""
    grid = tiling.grid
    depth = {axis: WIDEST_HALO * (layers.numblocks[axis] > 1 or (axis == 3 and grid.periodic)) for axis in (2, 3)}
    boundary = {2: np.nan, 3: "periodic" if grid.periodic else np.nan}
    wide = [da.overlap.overlap(each, depth, boundary, allow_rechunk=False) for each in (layers, imprints, flux[:, :1])]
    groups = range(layers.numblocks[0])
    calls = {
        (g, *index): (
            partial(_peaks_in_tile, tile, weights[index][[0]].indices),
            *(block(each, g, 0, *index) for each in wide),
        )
        for g in groups
        for index, tile in tiling.tiles.items()
    }
    peaks = assemble("peaks", [each.indices for each in weights.values()], calls, wide)
    chosen = {(g,): (partial(_discoveries, grid), *(block(peaks, g, *index) for index in tiling.tiles)) for g in groups}
    return assemble("hotspots", None, chosen, [peaks], layers.chunks[:1], object)


def _peaks_in_tile(
    tile: Tile, cells: np.ndarray, layers: np.ndarray, imprints: np.ndarray, flux: np.ndarray
) -> list[tuple[int, list[Peak]]]:
    """For each period, the number of cells tested, and the peaks that might be significant."""
    lacking = [(WIDEST_HALO - (have - own) // 2,) * 2 for have, own in zip(layers.shape[2:], tile.shape)]
    if any(each[0] for each in lacking):
        layers, imprints, flux = (
            np.pad(each, [(0, 0), (0, 0), *lacking], constant_values=np.nan) for each in (layers, imprints, flux)
        )
    row, col = (each + WIDEST_HALO for each in np.divmod(cells, len(tile.cols)))
    results = []
    for maps, surface, days in zip(layers, imprints, flux[:, 0]):
        smooth = np.pad(np.einsum("yxab,ab->yx", sliding_window_view(maps[WHOLE], (3, 3)), _SMOOTHING), 1)
        height = smooth[row, col]
        highest = height > 0
        for down, across in itertools.product((-1, 0, 1), repeat=2):
            highest &= ~(smooth[row + down, col + across] > height)
        tops = row[highest], col[highest]
        blocks = sliding_window_view(maps[:VARIANCE], (3, 3), axis=(1, 2))[:, tops[0] - 1, tops[1] - 1]
        down, across = np.divmod(blocks[WHOLE].reshape(-1, 9).argmax(axis=1), 3)
        cores = tops[0] + down - 1, tops[1] + across - 1  # the map's own strongest cell at each peak
        # A sharp source stands out most in its own cell, and a broad one once smoothed: two tests, so twice the p.
        wide, sharp = np.einsum("lnab,ab->ln", blocks, _SMOOTHING), maps[:VARIANCE, *cores]
        p_values = 2 * np.fmin(_p_values(wide), _p_values(sharp))
        peaks = [
            Peak(
                p,
                tile.rows.start + j - WIDEST_HALO,
                tile.cols.start + i - WIDEST_HALO,
                _around(maps[:VARIANCE], j, i, FOOTPRINT).copy(),
                int(days[j, i]),
                _follows(_around(maps[WHOLE], j, i, 3), _around(surface, j, i, 3)),
            )
            for p, j, i in zip(*(each[p_values < _CANDIDATE] for each in (p_values, *cores)))
        ]
        results.append((int(np.isfinite(height).sum()), peaks))
    return results


def _p_values(layers: np.ndarray) -> np.ndarray:
    """Two-sided, by Student's t. Where a few blocks carry the error, it has fewer degrees of freedom."""
    whole, replicates = np.ascontiguousarray(layers[WHOLE]), np.ascontiguousarray(layers[REPLICATES])
    sigma, blocks = jackknife(whole, replicates, np.zeros(len(whole)))
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = ((replicates - whole) / sigma) ** 2
        # Satterthwaite's count, which for n equal normal errors comes to about (n + 2) ÷ 3.
        effective = 3 * shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0) - 2
        return 2 * stdtr(np.minimum(blocks - 1, effective), -whole / sigma)


def _around(maps: np.ndarray, row: int, col: int, reach: int) -> np.ndarray:
    return maps[..., row - reach : row + reach + 1, col - reach : col + reach + 1]


def _follows(emission: np.ndarray, imprints: np.ndarray) -> str:
    strengths = np.abs(correlation(moments(emission.reshape(-1), imprints.reshape(len(imprints), -1))))
    return " and ".join(sorted({name for name, strength in zip(IMPRINTS, strengths) if strength > FOLLOWS}))


def _discoveries(grid: Grid, *tiles: list[tuple[int, list[Peak]]]) -> np.ndarray:
    """Benjamini and Hochberg's rule, with every cell of the map counted as a test."""
    periods = np.empty(len(tiles[0]), object)
    for period, parts in enumerate(zip(*tiles)):
        tests = sum(count for count, _ in parts)
        peaks = sorted((peak for _, some in parts for peak in some), key=lambda peak: peak[:3])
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
