"""Hotspots: the local maxima of each tile, then those of the whole map that are significant, and their rates."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import stdtr

from dpipe.analysis.cells.tiles import Tile
from dpipe.analysis.maps import REPLICATES, VARIANCE, WHOLE
from dpipe.analysis.methods import Method
from dpipe.analysis.options import AnalysisOptions
from dpipe.dates import HOUR
from dpipe.grid import Grid
from dpipe.kernels.stencils import Stencil, net_outflow
from dpipe.kernels.sums import correlation, jackknife, moments

SURFACE_TERMS = ("terrain", "albedo", "terrain", "albedo")  # what each of `totals._surface_terms` stems from
PATCH = 3  # cells on each side of a peak that are kept with it
PEAK_HALO = 4  # cells round a summit that its tests look at
FOLLOWS = 0.7  # correlation with terrain or albedo, in the cells round a peak, at which it is flagged
_SMOOTHING = np.outer([1, 2, 1], [1, 2, 1]) / 16
_CANDIDATE = 0.01  # a peak with a larger p-value cannot be a discovery in any map of ordinary size
FALSE_DISCOVERY_RATE = 0.05
LIKELY_PEAKS = 40  # of a map's peaks, the likeliest, which are looked at for a step in time even if they are not listed
LikelyPeak = tuple[float, int, int]  # p-value, row and column

# Measuring a peak: its core, less a surface that is fitted to the ring of cells round it.
DOWN, ACROSS = np.mgrid[-PATCH : PATCH + 1, -PATCH : PATCH + 1]
CORE = np.maximum(abs(DOWN), abs(ACROSS)) <= 1
RING = ~CORE & (np.hypot(DOWN, ACROSS) < 3.2)
BLUR = 4500.0  # m of standard deviation, by which pixels and mixing widen a point
_SURFACE = np.stack([DOWN**0, DOWN, ACROSS, DOWN**2, DOWN * ACROSS, ACROSS**2], axis=-1).astype(float)
COLUMNS = [
    "region", "period", "method", "lat", "lon", "kg_per_hour", "sigma", "days", "follows",
    "footprint_kg_per_hour", "footprint_sigma",
]  # fmt: skip
FOOTPRINT = 2  # cells on each side of a peak, over which the stencils spread a point source
CLEAR_EXCESS = 2  # sigmas, which a peak needs if it lies on the slope of a wider source


class Peak(NamedTuple):
    """A local maximum of a map, with the cells round it from which its rate is measured."""

    p_value: float
    row: int
    col: int
    patch: np.ndarray  # (layer, y, x) PATCH cells to each side
    days: int
    follows: str
    is_summit: bool  # of the smoothed map. Otherwise it only stands out from the slope that it lies on.

    @property
    def cell(self) -> tuple[int, int]:
        return self.row, self.col


@dataclass(frozen=True)
class Candidates:
    """The peaks of one map, or of some of its tiles, before the test that allows for their number."""

    tested: int  # cells
    peaks: list[Peak]  # those that might be significant
    likely_peaks: list[LikelyPeak]

    def __add__(self, other: "Candidates") -> "Candidates":
        likely_peaks = sorted(self.likely_peaks + other.likely_peaks)[:LIKELY_PEAKS]
        return Candidates(self.tested + other.tested, self.peaks + other.peaks, likely_peaks)


def candidates(
    tile: Tile, cells: tuple[np.ndarray, np.ndarray] | None, maps: np.ndarray, unsmoothed: np.ndarray,
    surface_terms: np.ndarray, days: np.ndarray,
) -> Candidates:  # fmt: skip
    """The peaks among some `cells` (rows, columns) of a tile that reaches PEAK_HALO past them.

    maps : (layer, row, column) one period's emission in kg m-2 s-1, in which peaks are found.
    unsmoothed : the same without any smoothing by the method, in which they are measured.
    surface_terms : (SURFACE_TERMS, row, column) what a bias of the retrieval would look like.
    days : (layer, row, column) whose first layer counts the days used.
    """
    if cells is None:
        return Candidates(0, [], [])
    tested, tops, are_summits = _tops(maps[WHOLE], *cells)
    blocks = sliding_window_view(maps[:VARIANCE], (3, 3), axis=(1, 2))[:, tops[0] - 1, tops[1] - 1]
    own = sliding_window_view(unsmoothed[WHOLE], (3, 3))[tops[0] - 1, tops[1] - 1]
    down, across = np.divmod(own.reshape(-1, 9).argmax(axis=1), 3)
    cores = tops[0] + down - 1, tops[1] + across - 1  # the map's own strongest cell at each summit
    # A sharp source stands out most in its own cell, and a broad one once smoothed: two tests, so twice the p.
    wide = np.einsum("lnab,ab->ln", blocks, _SMOOTHING)
    sharp = maps[:VARIANCE, *cores]
    p_values = 2 * np.fmin(_p_values(wide), _p_values(sharp))
    peaks = []
    for p_value, j, i, is_summit in zip(*(each[p_values < _CANDIDATE] for each in (p_values, *cores, are_summits))):
        patch = _around(unsmoothed[:VARIANCE], j, i, PATCH).copy()
        follows = _follows(_around(maps[WHOLE], j, i, PATCH), _around(surface_terms, j, i, PATCH))
        peaks.append(Peak(p_value, tile.rows[j], tile.cols[i], patch, int(days[0, j, i]), follows, is_summit))
    likeliest = np.argsort(p_values)[: min(LIKELY_PEAKS, np.isfinite(p_values).sum())]
    likely_peaks = [(float(p_values[n]), tile.rows[cores[0][n]], tile.cols[cores[1][n]]) for n in likeliest]
    return Candidates(tested, peaks, likely_peaks)


def _tops(
    emission: np.ndarray, row: np.ndarray, col: np.ndarray
) -> tuple[int, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Of the given cells: how many have a value once smoothed, which are tops, and which of those are summits.

    A summit is a positive local maximum of the smoothed map. Another top is one of that map less a smoother one.
    """
    smooth = _smoothed_3x3(emission)
    is_summit, is_bump = (_is_highest(each, row, col) for each in (smooth, smooth - _smoothed_3x3(smooth)))
    is_top = is_summit | (is_bump & (smooth[row, col] > 0))
    return int(np.isfinite(smooth[row, col]).sum()), (row[is_top], col[is_top]), is_summit[is_top]


def _smoothed_3x3(field: np.ndarray) -> np.ndarray:
    return np.pad(np.einsum("yxab,ab->yx", sliding_window_view(field, (3, 3)), _SMOOTHING), 1)


def _is_highest(field: np.ndarray, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    height = field[row, col]
    highest = height > 0
    for down, across in itertools.product((-1, 0, 1), repeat=2):
        highest &= ~(field[row + down, col + across] > height)
    return highest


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


def _follows(emission: np.ndarray, surface_terms: np.ndarray) -> str:
    """Which of terrain and albedo a patch of the map correlates with, as the column `follows` gives it."""
    strengths = np.abs(correlation(moments(emission.reshape(-1), surface_terms.reshape(len(surface_terms), -1))))
    return " and ".join(sorted({name for name, strength in zip(SURFACE_TERMS, strengths) if strength > FOLLOWS}))


def excess_weights(core: np.ndarray, ring: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Weights that turn a patch's cells into a point source's rate, and that give zero for any quadratic surface.

    They take the `core`, less the surface that is fitted to the `ring`, and divide by what that leaves of the
    `response`. Beside the edge of the data, the surface is a plane or a constant. NaN if even that cannot be had.
    """
    for terms, fewest in ((6, 20), (3, 10), (1, 4)):
        if ring.sum() >= fewest:
            weights = core.astype(float)
            surface = _SURFACE[..., :terms]
            weights[ring] -= np.tensordot(core, surface, 2) @ np.linalg.pinv(surface[ring])
            if (gain := (weights * response).sum()) > 0.1:
                return weights / gain
    return np.full(core.shape, np.nan)


def point_response(method: Method, options: AnalysisOptions, dx: float, dy: float) -> np.ndarray:
    """The share of a point source, anywhere in the middle cell, that a method puts in each cell of the patch."""
    return _response(method.spreads_as(options), round(dx, -2) or dx, dy)


@lru_cache(maxsize=1024)
def _response(stencil: Stencil, dx: float, dy: float) -> np.ndarray:
    """Under winds from all sides, the mean flux is radial: (1 − exp(−r² ÷ 2 BLUR²)) ÷ 2πr for a unit source."""
    cells = np.arange(-PATCH - 2, PATCH + 3)
    steps = np.arange(-4, 5) / 5
    flux = np.zeros((2, len(cells), len(cells)))
    for aside in itertools.product(steps, repeat=2):  # from the source to a point of a cell, beyond whole cells
        x, y = np.meshgrid((cells + aside[0]) * dx, (cells + aside[1]) * dy)
        squares = np.maximum(x**2 + y**2, 1)
        flux += np.prod(1 - np.abs(aside)) / 25 * np.array([x, y]) * -np.expm1(-squares / 2 / BLUR**2) / squares
    return net_outflow(stencil, np.full(len(cells), dx), dy)(*flux)[2:-2, 2:-2] * dx * dy / (2 * np.pi)


class Hotspots(NamedTuple):
    """One map's rows of `hotspots.csv`, and its likeliest peaks, whether they are listed or not."""

    rows: list[dict[str, Any]]
    likely_peaks: list[LikelyPeak]


def discoveries(candidates: Candidates, grid: Grid, method: Method, options: AnalysisOptions) -> Hotspots:
    """The significant peaks, by Benjamini and Hochberg's rule, with every cell of the region counted as a test."""

    def row_of(peak: Peak, others: Sequence[Peak]) -> dict[str, Any]:
        return _row(peak, others, grid, point_response(method, options, grid.dx[peak.row], grid.dy))

    summits = [peak for peak in candidates.peaks if peak.is_summit]
    peaks = list(summits)
    places = [peak.cell for peak in summits]
    for peak in sorted((peak for peak in candidates.peaks if not peak.is_summit), key=lambda peak: peak[:3]):
        if (cells_apart(places, peak.cell, grid) > 1).all():
            alone = row_of(peak, [])
            if alone["kg_per_hour"] > CLEAR_EXCESS * alone["sigma"]:
                peaks.append(peak)
                places.append(peak.cell)
    peaks = sorted(peaks, key=lambda peak: peak[:3])
    level = FALSE_DISCOVERY_RATE / max(candidates.tested, 1)
    passing = [rank for rank, peak in enumerate(peaks, 1) if peak.p_value <= level * rank]
    found = list({(peak.row, peak.col % grid.nx): peak for peak in peaks[: max(passing, default=0)]}.values())
    cells = np.array([peak.cell for peak in found])
    rows = [
        row_of(peak, [found[n] for n in np.flatnonzero(cells_apart(cells, peak.cell, grid) <= 2 * FOOTPRINT)])
        for peak in found
    ]
    # The top of a wide source that stands no higher than its sides lead one to expect is no point source.
    return Hotspots([row for row in rows if not row["kg_per_hour"] <= 0], candidates.likely_peaks)


def cells_apart(cells: Any, cell: tuple[int, int], grid: Grid) -> np.ndarray:
    """How many rows or columns, whichever is more, lie from one cell to each of the others."""
    return np.abs(_offsets(cells, cell, grid)).max(axis=1)


def centre_of(cell: tuple[int, int], grid: Grid) -> dict[str, float]:
    return {"lat": grid.lat[cell[0]], "lon": round((grid.lon[cell[1] % grid.nx] + 180) % 360 - 180, 9)}


def _offsets(cells: Any, cell: tuple[int, int], grid: Grid) -> np.ndarray:
    offsets = np.array(cells, int).reshape(-1, 2) - cell
    if grid.periodic:
        offsets[:, 1] = (offsets[:, 1] + grid.nx // 2) % grid.nx - grid.nx // 2
    return offsets


def _row(peak: Peak, near: Sequence[Peak], grid: Grid, response: np.ndarray) -> dict[str, Any]:
    """A peak's row of `hotspots.csv`. A cell near several peaks goes to the nearest, or is split among equals."""
    offsets = _offsets([peak.cell, *(each.cell for each in near if each is not peak)], peak.cell, grid)
    steps = np.array([DOWN, ACROSS]) - offsets[:, :, None, None]
    apart = np.abs(steps).max(axis=1)
    distances = np.where(apart <= FOOTPRINT, (steps**2).sum(axis=1), np.inf)
    is_nearest = distances == distances.min(axis=0)
    share = (apart[0] <= FOOTPRINT) * is_nearest[0] / is_nearest.sum(axis=0)

    known = np.isfinite(peak.patch[WHOLE])
    weights = excess_weights(share * CORE * known, RING & known & (apart[1:] > 1).all(axis=0), response)
    area = grid.window(range(peak.row - PATCH, peak.row + PATCH + 1), range(1)).area
    row = centre_of(peak.cell, grid) | {"days": peak.days, "follows": peak.follows, "cell": peak.cell}
    # A cell that one block alone saw has no value without it, and then keeps the one that it has.
    layers = np.nan_to_num(np.where(np.isnan(peak.patch), peak.patch[WHOLE], peak.patch))
    for prefix, each in (("", weights), ("footprint_", share)):
        rates = HOUR * (layers * each * area).sum(axis=(1, 2))
        (sigma,), _ = jackknife(rates[:1], rates[REPLICATES, None], np.zeros(1))
        row |= {f"{prefix}kg_per_hour": rates[WHOLE], f"{prefix}sigma": sigma}
    return row
