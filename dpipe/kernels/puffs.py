"""Transport by Gaussian puffs, for simulated scenes. It shares nothing with the stencils that it is used to test."""

import math

import numpy as np

from dpipe.kernels import inlined, kernel

STEP = 1200.0  # s between releases, and between moves
LIFE = 288  # steps that a puff lives: four days
DIFFUSIVITY = 3000.0  # m² s-1
RADIAN = math.pi / 180


@kernel
def carry(
    source: np.ndarray, flow: np.ndarray, centre: tuple[float, float], metres_per_degree: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitude, latitude and variance in m² of the puffs that a `source` (lon, lat, radius in m) has released.

    `flow` holds, for each step up to now, u and v at the `centre` in m s-1, and the divergence and vorticity in s-1.
    """
    lon, lat, variance = np.empty(len(flow)), np.empty(len(flow)), np.empty(len(flow))
    cosine, sine = math.cos(centre[1] * RADIAN), math.sin(centre[1] * RADIAN)
    for step in range(len(flow)):
        lon[step], lat[step], variance[step] = source[0], source[1], source[2] ** 2
        u, v, spreading, turning = flow[step, 0], flow[step, 1], flow[step, 2], flow[step, 3]
        for n in range(step + 1):
            seconds = STEP / 2 if n == step else STEP  # the newest was released half-way through the step
            x, y = (lon[n] - centre[0]) * metres_per_degree * cosine, (lat[n] - centre[1]) * metres_per_degree
            away = (lat[n] - centre[1]) * RADIAN  # cos(lat) as a series, which lets this loop vectorise
            narrowing = max(cosine * (1 - away * away / 2) - sine * away * (1 - away * away / 6), 0.05)
            lon[n] += (u + 0.5 * (spreading * x - turning * y)) * seconds / (metres_per_degree * narrowing)
            lat[n] += (v + 0.5 * (spreading * y + turning * x)) * seconds / metres_per_degree
            variance[n] += (2 * DIFFUSIVITY + spreading * variance[n]) * seconds
    return lon, lat, variance


@kernel
def deposit(
    mass: np.ndarray, kg: float, lon: np.ndarray, lat: np.ndarray, variance: np.ndarray,
    lon_edges: np.ndarray, lat_edges: np.ndarray, metres_per_degree: float,
) -> None:  # fmt: skip
    """Add puffs of `kg` each to the mass in each cell."""
    across = np.empty(len(lon_edges))
    for n in range(len(lon)):
        height = math.sqrt(2 * variance[n]) / metres_per_degree
        width = height / max(math.cos(lat[n] * RADIAN), 0.05)
        (col, col_end), (row, row_end) = _reach(lon_edges, lon[n], 3 * width), _reach(lat_edges, lat[n], 3 * height)
        if row >= row_end or col >= col_end:
            continue
        left = math.erf((lon_edges[col] - lon[n]) / width)
        for i in range(col_end - col):
            right = math.erf((lon_edges[col + i + 1] - lon[n]) / width)
            across[i], left = right - left, right
        below = math.erf((lat_edges[row] - lat[n]) / height)
        for j in range(row, row_end):
            above = math.erf((lat_edges[j + 1] - lat[n]) / height)
            band, below, cells = 0.25 * kg * (above - below), above, mass[j, col:col_end]
            for i in range(len(cells)):
                cells[i] += band * across[i]


@inlined
def _reach(edges: np.ndarray, middle: float, distance: float) -> tuple[int, int]:
    step = edges[1] - edges[0]
    first, last = math.floor((middle - distance - edges[0]) / step), math.floor((middle + distance - edges[0]) / step)
    return max(first, 0), min(last + 1, len(edges) - 1)
