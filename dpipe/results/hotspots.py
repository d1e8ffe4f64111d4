"""Hotspots: the significant peaks of a map, their rates, and the sites that are near enough to be their source.

    rate = Σ w E A        over the emission E and the area A of the cells round a peak

The weights w give zero for any quadratic surface, and one for a point source of unit rate. Peaks are tested with the
jackknife's errors, and Benjamini and Hochberg's rule holds the false discovery rate over the whole map.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import stdtr

from dpipe.analysis.cells import Strip
from dpipe.analysis.means import Replicated
from dpipe.analysis.methods.method import Method
from dpipe.analysis.nox import with_factors
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.periods import BLOCKS
from dpipe.dates import HOUR
from dpipe.errors import InputError
from dpipe.grid import EARTH_RADIUS, Grid, unit_vectors
from dpipe.instrument import BLUR
from dpipe.kernels.stencils import Stencil, net_outflow
from dpipe.kernels.sums import correlation, moments
from dpipe.sources.sites import Site

# What a bias of the retrieval would look like in a map, and its cause.
SURFACE_TERMS = {"terrain": "terrain", "albedo": "albedo", "terrain slope": "terrain", "albedo slope": "albedo"}
PATCH = 3  # cells on each side of a peak that are kept with it
PEAK_HALO = 4  # cells round a peak that its tests look at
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
_SURFACE = np.stack([DOWN**0, DOWN, ACROSS, DOWN**2, DOWN * ACROSS, ACROSS**2], axis=-1).astype(float)
COLUMNS = [
    "region", "period", "method", "lat", "lon", "kg_per_hour", "sigma", "low", "high", "footprint_kg_per_hour",
    "footprint_sigma", "footprint_low", "footprint_high", "days", "follows",
]  # fmt: skip
FOOTPRINT = 2  # cells on each side of a peak, over which the stencils spread a point source
CLEAR_EXCESS = 2  # sigmas, which a peak needs if it lies on the slope of a wider source

# A grid cannot tell the sites in a hotspot's reach apart, so none is called the source.
SITE_COLUMNS = ["region", "period", "method", "lat", "lon", "site", "site_lat", "site_lon", "distance_km"]
NAMED = 5  # in a hotspot's own row


class Peak(NamedTuple):
    """A local maximum of a map, with the cells round it from which its rate is measured."""

    p_value: float
    row: int
    col: int
    patch: Replicated  # the map for PATCH cells to each side
    days: int
    follows: str
    is_maximum: bool  # of the smoothed map. Otherwise it only stands out from the slope that it lies on.
    factors: dict[str, float]  # of NOx

    @property
    def cell(self) -> tuple[int, int]:
        return self.row, self.col


@dataclass(frozen=True)
class MapPeaks:
    """The peaks of one map, or of some of its strips, before the test that allows for their number."""

    tested: int  # cells
    peaks: list[Peak]  # those that might be significant
    likely_peaks: list[LikelyPeak]

    def __add__(self, other: "MapPeaks") -> "MapPeaks":
        likely_peaks = sorted(self.likely_peaks + other.likely_peaks)[:LIKELY_PEAKS]
        return MapPeaks(self.tested + other.tested, self.peaks + other.peaks, likely_peaks)


def find_peaks(
    strip: Strip,
    cells: tuple[np.ndarray, np.ndarray],
    emission: Replicated,
    surface_terms: np.ndarray,
    days: np.ndarray,
    factors: Mapping[str, np.ndarray],
) -> MapPeaks:
    """Find the peaks among some `cells` (rows, columns) of a strip that extends PEAK_HALO beyond them.

    emission : (row, column) one period's map in kg m-2 s-1.
    surface_terms : (SURFACE_TERMS, row, column) what a bias of the retrieval would look like.
    days : (row, column) the days used.
    factors : (row, column) the FACTOR_TERMS, if the map is of NOx.
    """
    tested, row, col, are_maxima = _peak_cells(emission.value, *cells)

    def three_by_three(field: np.ndarray) -> np.ndarray:
        return sliding_window_view(field, (3, 3), axis=(-2, -1))[..., row - 1, col - 1, :, :]

    north, east = np.divmod(three_by_three(emission.value).reshape(-1, 9).argmax(axis=1), 3)
    cores = row + north - 1, col + east - 1  # the map's own strongest cell at each peak
    # A sharp source stands out most in its own cell, and a broad one once smoothed: two tests, so twice the p.
    wide = emission.map(lambda field: np.einsum("...ab,ab->...", three_by_three(field), _SMOOTHING))
    p_values = 2 * np.fmin(_p_values(wide), _p_values(emission.map(lambda field: field[..., *cores])))
    peaks = []
    for n in np.flatnonzero(p_values < _CANDIDATE):
        j, i = cores[0][n], cores[1][n]
        around = partial(_patch, j, i)
        follows = _follows(around(emission.value), around(surface_terms))
        cell = strip.rows[j], strip.cols[i]
        own = {term: _mean_of_core(around(field)) for term, field in factors.items()}
        peaks.append(Peak(p_values[n], *cell, emission.map(around), int(days[j, i]), follows, are_maxima[n], own))
    likeliest = np.argsort(p_values)[: min(LIKELY_PEAKS, np.isfinite(p_values).sum())]
    likely_peaks = [(float(p_values[n]), strip.rows[cores[0][n]], strip.cols[cores[1][n]]) for n in likeliest]
    return MapPeaks(tested, peaks, likely_peaks)


def _peak_cells(
    emission: np.ndarray, row: np.ndarray, col: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Return how many of the cells can be tested, the peaks' rows and columns, and which peaks are local maxima.

    A peak is a positive local maximum of the smoothed map, or of that map less a smoother one, as on a slope.
    """
    smooth = _smoothed_3x3(emission)
    is_maximum, is_on_slope = (_is_highest(field, row, col) for field in (smooth, smooth - _smoothed_3x3(smooth)))
    is_peak = is_maximum | (is_on_slope & (smooth[row, col] > 0))
    return int(np.isfinite(smooth[row, col]).sum()), row[is_peak], col[is_peak], is_maximum[is_peak]


def _smoothed_3x3(field: np.ndarray) -> np.ndarray:
    return np.pad(np.einsum("yxab,ab->yx", sliding_window_view(field, (3, 3)), _SMOOTHING), 1)


def _is_highest(field: np.ndarray, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    height = field[row, col]
    highest = height > 0
    for down, across in itertools.product((-1, 0, 1), repeat=2):
        highest &= ~(field[row + down, col + across] > height)
    return highest


def _p_values(estimates: Replicated) -> np.ndarray:
    """Apply Student's two-sided t-test. Where a few blocks carry the error, it has fewer degrees of freedom."""
    sigma, blocks = estimates.jackknife()
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = ((estimates.replicates - estimates.value) / sigma) ** 2
        # Satterthwaite's count, which for n equal normal errors comes to about (n + 2) ÷ 3.
        effective = 3 * shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0) - 2
        return 2 * stdtr(np.minimum(blocks - 1, effective), -estimates.value / sigma)


def _patch(row: int, col: int, maps: np.ndarray) -> np.ndarray:
    return maps[..., row - PATCH : row + PATCH + 1, col - PATCH : col + PATCH + 1].copy()


def _mean_of_core(patch: np.ndarray) -> float:
    """The mean of a patch's core, or of all its known cells if the peak lies in a hole."""
    known = np.isfinite(patch)
    return float(patch[known & CORE if (known & CORE).any() else known].mean())


def _follows(emission: np.ndarray, surface_terms: np.ndarray) -> str:
    """Name whichever of terrain and albedo a patch of the map correlates with, for the column `follows`."""
    strengths = np.abs(correlation(moments(emission.reshape(-1), surface_terms.reshape(len(surface_terms), -1))))
    return " and ".join(sorted({cause for cause, r in zip(SURFACE_TERMS.values(), strengths) if r > FOLLOWS}))


def excess_weights(core: np.ndarray, ring: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Find the weights that turn a patch into a point source's rate, and that give zero for a quadratic surface.

    They take the `core`, less the surface that is fitted to the `ring`, and divide by what that leaves of the
    `response`. Beside the edge of the data, the surface is a plane or a constant. NaN if even that cannot be had.
    """
    for terms, min_count in ((6, 20), (3, 10), (1, 4)):
        if ring.sum() >= min_count:
            weights = core.astype(float)
            surface = _SURFACE[..., :terms]
            weights[ring] -= np.tensordot(core, surface, 2) @ np.linalg.pinv(surface[ring])
            if (gain := (weights * response).sum()) > 0.1:
                return weights / gain
    return np.full(core.shape, np.nan)


def point_response(method: Method, options: AnalysisOptions, dx: float, dy: float) -> np.ndarray:
    """Return the share of a point source in the middle cell that a method puts in each cell of the patch."""
    return _response(method.spreads_as or options.stencil, round(dx, -2) or dx, dy)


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
    divergence = net_outflow(stencil, np.full(len(cells), dx), dy)(east=flux[0], north=flux[1])
    return divergence[2:-2, 2:-2] * dx * dy / (2 * np.pi)


@dataclass(frozen=True)
class Hotspots:
    """One map's rows of `hotspots.csv`, and its likeliest peaks, whether they are listed or not."""

    rows: list[dict[str, Any]]
    likely_peaks: list[LikelyPeak]


def significant_hotspots(map_peaks: MapPeaks, grid: Grid, method: Method, options: AnalysisOptions) -> Hotspots:
    """Select the significant peaks of a map, with every cell of the region counted as a test."""

    def row_of(peak: Peak, others: Sequence[Peak]) -> dict[str, Any]:
        response = point_response(method, options, grid.dx[peak.row], grid.dy)
        return _row(peak, others, grid, response) | with_factors(peak.factors, options.nox_ratio)

    maxima = [peak for peak in map_peaks.peaks if peak.is_maximum]
    peaks = list(maxima)
    places = {peak.cell for peak in maxima}
    for peak in sorted((peak for peak in map_peaks.peaks if not peak.is_maximum), key=lambda peak: peak[:3]):
        if places.isdisjoint(cells_round(peak.cell, grid)):
            alone = row_of(peak, [])
            if alone["kg_per_hour"] > CLEAR_EXCESS * alone["sigma"]:
                peaks.append(peak)
                places.add(peak.cell)
    peaks = sorted(peaks, key=lambda peak: peak[:3])
    passing = itertools.compress(peaks, passes_fdr(np.array([peak.p_value for peak in peaks]), map_peaks.tested))
    found = list({(peak.row, peak.col % grid.nx): peak for peak in passing}.values())
    cells = np.array([peak.cell for peak in found])
    rows = [
        row_of(peak, [found[n] for n in np.flatnonzero(cells_apart(cells, peak.cell, grid) <= 2 * FOOTPRINT)])
        for peak in found
    ]
    # Where a whole area emits, each of its peaks is above zero, and is the highest of nine cells. So the excess is
    # tested too, allowing for those. One that cannot be measured is listed unless most are of that kind.
    scores = np.array([row["kg_per_hour"] / (row["sigma"] or np.nan) for row in rows])
    flat = int((scores < CLEAR_EXCESS).sum())
    is_clear = passes_fdr(stdtr(BLOCKS - 1, -scores), len(rows) + 8 * flat)
    is_clear |= np.isnan(scores) & (2 * flat <= len(rows))
    listed = [row for row, clear in zip(rows, is_clear) if clear and not row["kg_per_hour"] <= 0]
    return Hotspots(listed, map_peaks.likely_peaks)


def passes_fdr(p_values: np.ndarray, tests: int) -> np.ndarray:
    """Return which p-values pass Benjamini and Hochberg's rule, given the total number of `tests`."""
    ordered = np.sort(p_values)
    passing = ordered[ordered <= FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1) / max(tests, 1)]
    return p_values <= passing.max(initial=-1)


def cells_apart(cells: Any, cell: tuple[int, int], grid: Grid) -> np.ndarray:
    """Count the rows or the columns, whichever is more, from one cell to each of the others."""
    return np.abs(_offsets(cells, cell, grid)).max(axis=1)


def cells_round(cell: tuple[int, int], grid: Grid) -> set[tuple[int, int]]:
    """Return a cell and its eight neighbours. On a globe, each also has its column counted a turn east and west."""
    turns = (-grid.nx, 0, grid.nx) if grid.periodic else (0,)
    return {(cell[0] + north, cell[1] + east + turn) for north in (-1, 0, 1) for east in (-1, 0, 1) for turn in turns}


def centre_of(cell: tuple[int, int], grid: Grid) -> dict[str, float]:
    return {"lat": grid.lat[cell[0]], "lon": round((grid.lon[cell[1] % grid.nx] + 180) % 360 - 180, 9)}


def _offsets(cells: Any, cell: tuple[int, int], grid: Grid) -> np.ndarray:
    offsets = np.array(cells, int).reshape(-1, 2) - cell
    if grid.periodic:
        offsets[:, 1] = (offsets[:, 1] + grid.nx // 2) % grid.nx - grid.nx // 2
    return offsets


def _row(peak: Peak, near: Sequence[Peak], grid: Grid, response: np.ndarray) -> dict[str, Any]:
    """Make a peak's row of `hotspots.csv`. At this stage its sigmas cover only the sampling error.

    A cell near several peaks goes to the nearest, or is split among equals.
    """
    offsets = _offsets([peak.cell, *(other.cell for other in near if other is not peak)], peak.cell, grid)
    steps = np.array([DOWN, ACROSS]) - offsets[:, :, None, None]
    apart = np.abs(steps).max(axis=1)
    distances = np.where(apart <= FOOTPRINT, (steps**2).sum(axis=1), np.inf)
    is_nearest = distances == distances.min(axis=0)
    share = (apart[0] <= FOOTPRINT) * is_nearest[0] / is_nearest.sum(axis=0)

    known = np.isfinite(peak.patch.value)
    weights = excess_weights(share * CORE * known, RING & known & (apart[1:] > 1).all(axis=0), response)
    area = grid.window(range(peak.row - PATCH, peak.row + PATCH + 1), range(1)).area
    row = centre_of(peak.cell, grid) | {"days": peak.days, "follows": peak.follows, "cell": peak.cell}
    patch = peak.patch.filled().map(np.nan_to_num)
    for prefix, cell_weights in (("", weights), ("footprint_", share)):
        rate = patch.total(HOUR * cell_weights * area)
        row |= {f"{prefix}kg_per_hour": float(rate.value), f"{prefix}sigma": float(rate.sigma)}
    return row


def reach_km(grid: Grid) -> float:
    """Return how far a hotspot may be from its source: a peak may be one cell off, and a pixel is about 7 km wide."""
    return float(round(max(1.5 * grid.dy / 1000, 10)))


def check_placed(sites: Sequence[Site], grids: Sequence[Grid]) -> None:
    """Refuse sites of which none lies on any of the maps."""
    _, lon, lat = map(np.array, zip(*sites))

    def any_inside(lon: np.ndarray, lat: np.ndarray) -> bool:
        boxes = [grid.box for grid in grids]
        return any((((lon - w) % 360 <= e - w) & (lat >= s) & (lat <= n)).any() for w, s, e, n in boxes)

    if not any_inside(lon, lat):
        swapped = " Their latitudes and longitudes seem to be swapped." if any_inside(lat, lon) else ""
        raise InputError(f"None of the sites lies in the cube, near the regions asked for.{swapped}")


def with_sites(table: pd.DataFrame, sites: Sequence[Site], reach: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Name the sites within `reach` km of each row of a table. Also return a table with a row for each such pair."""
    names, lon, lat = zip(*sites)
    places = unit_vectors(np.array(lon), np.array(lat))
    pairs, texts, counts = [], [], []
    for row in table.to_dict("records"):
        chords = np.linalg.norm(places - unit_vectors(row["lon"], row["lat"]), axis=1)
        km = 2e-3 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1))
        near = sorted(np.flatnonzero(km <= reach), key=km.__getitem__)
        pairs += [row | dict(zip(SITE_COLUMNS[-4:], (names[n], lat[n], lon[n], round(km[n])))) for n in near]
        rest = [f"and {len(near) - NAMED:,} more"] if len(near) > NAMED else []
        texts.append("; ".join([*(f"{names[n]} ({km[n]:.0f} km)" for n in near[:NAMED]), *rest]))
        counts.append(len(near))
    return table.assign(sites=texts, sites_in_reach=counts, reach_km=reach), pd.DataFrame(pairs, columns=SITE_COLUMNS)
