"""Significant local maxima of an emission map, each with the rate in its own footprint."""

from typing import Any

import numpy as np

from dpipe.analysis.maps import REPLICATES, WHOLE
from dpipe.analysis.tables.peaks import FOOTPRINT, Candidates, Peak
from dpipe.grid import Grid
from dpipe.kernels.sums import jackknife

COLUMNS = ["region", "period", "method", "lat", "lon", "kg_per_hour", "sigma", "days", "follows"]
FALSE_DISCOVERY_RATE = 0.05


def discoveries(candidates: Candidates, grid: Grid) -> list[dict[str, Any]]:
    """One map's rows, by Benjamini and Hochberg's rule, with every cell of the region counted as a test."""
    peaks, level = sorted(candidates.peaks, key=lambda peak: peak[:3]), FALSE_DISCOVERY_RATE / max(candidates.tested, 1)
    passing = [rank for rank, peak in enumerate(peaks, 1) if peak.p_value <= level * rank]
    found = list({(peak.row, peak.col % grid.nx): peak for peak in peaks[: max(passing, default=0)]}.values())
    places = np.array([(peak.row, peak.col) for peak in found]).reshape(-1, 2)
    return [_row(peak, places, grid) for peak in found]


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
