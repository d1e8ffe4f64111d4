"""Transport by Gaussian puffs, for simulated scenes. It shares nothing with the stencils that it is used to test."""

import math

import numpy as np

from dpipe.kernels import kernel

STEP = 1200.0  # s between releases, and between moves
LONGEST_LIFE = 4 * 86400.0  # s
DIFFUSIVITY = 3000.0  # m² s-1
GONE = 3.0  # degrees beyond the raster, from where a puff is taken not to return


@kernel
def puff_mass(
    sources: np.ndarray, flow: np.ndarray, centre: tuple[float, float], hour: float,
    lon_edges: np.ndarray, lat_edges: np.ndarray, metres_per_degree: float,
) -> np.ndarray:  # fmt: skip
    """The kg in each cell at one moment, from `sources` (lon, lat, kg s-1, radius in m) that have long been steady.

    `flow` holds, for each hour, u and v at the `centre` in m s-1, and the divergence and vorticity in s-1.
    """
    mass = np.zeros((len(lat_edges) - 1, len(lon_edges) - 1))
    across = np.empty(len(lon_edges))
    steps = int(LONGEST_LIFE / STEP)
    history = np.empty((steps, 4))
    for step in range(steps):
        moment = hour - (step + 0.5) * STEP / 3600
        for term in range(4):
            before, after = flow[int(moment), term], flow[int(moment) + 1, term]
            history[step, term] = before + (after - before) * (moment - int(moment))
    east_scale = metres_per_degree * math.cos(math.radians(centre[1]))

    for source in range(len(sources)):
        for released in range(steps):
            lon, lat, variance = sources[source, 0], sources[source, 1], sources[source, 3] ** 2
            stretch = 1 / (metres_per_degree * math.cos(math.radians(lat)))
            for step in range(released, -1, -1):
                seconds = STEP / 2 if step == released else STEP
                u, v, spreading, turning = history[step, 0], history[step, 1], history[step, 2], history[step, 3]
                x, y = (lon - centre[0]) * east_scale, (lat - centre[1]) * metres_per_degree
                lon += (u + 0.5 * (spreading * x - turning * y)) * seconds * stretch
                lat += (v + 0.5 * (spreading * y + turning * x)) * seconds / metres_per_degree
                variance += (2 * DIFFUSIVITY + spreading * variance) * seconds
                if step % 3 == 0:
                    stretch = 1 / (metres_per_degree * math.cos(math.radians(lat)))
                if not (
                    lon_edges[0] - GONE < lon < lon_edges[-1] + GONE
                    and lat_edges[0] - GONE < lat < lat_edges[-1] + GONE
                ):
                    break
            else:
                width = math.sqrt(2 * variance)
                col, col_end = _reach(lon_edges, lon, 3 * width * stretch)
                row, row_end = _reach(lat_edges, lat, 3 * width / metres_per_degree)
                if row >= row_end or col >= col_end:
                    continue
                for i in range(col, col_end + 1):
                    across[i] = math.erf((lon_edges[i] - lon) / (width * stretch))
                below = math.erf((lat_edges[row] - lat) * metres_per_degree / width)
                for j in range(row, row_end):
                    above = math.erf((lat_edges[j + 1] - lat) * metres_per_degree / width)
                    band, below = 0.25 * sources[source, 2] * STEP * (above - below), above
                    for i in range(col, col_end):
                        mass[j, i] += band * (across[i + 1] - across[i])
    return mass


@kernel
def _reach(edges: np.ndarray, middle: float, distance: float) -> tuple[int, int]:
    step = edges[1] - edges[0]
    first, last = math.floor((middle - distance - edges[0]) / step), math.floor((middle + distance - edges[0]) / step)
    return max(first, 0), min(last + 1, len(edges) - 1)
