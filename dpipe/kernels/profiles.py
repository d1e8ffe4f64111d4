"""Vertical means of wind profiles."""

import numpy as np

from dpipe.kernels import kernel

HIGHEST_START = 500.0  # m: a profile whose lowest level is above this and above the layer says nothing of it
LONGEST_REACH = 250.0  # m by which the layer may pass the highest level


@kernel
def layer_mean(height: np.ndarray, wind: np.ndarray, top: np.ndarray) -> np.ndarray:
    """Mean of each profile (point, level) from the ground to `top`, with ascending heights in m above the ground.

    The wind is linear between levels and constant below the lowest. Levels under the ground take no part.
    """
    means = np.full(len(wind), np.nan)
    for point in range(len(wind)):
        reached, below, integral = 0.0, np.nan, 0.0
        for level in range(wind.shape[1]):
            z, here = height[point, level], wind[point, level]
            if not z >= reached or np.isnan(here):
                continue
            if np.isnan(below):
                if z > max(top[point], HIGHEST_START):
                    break
                below = here
            if z >= top[point]:
                at_top = below + (here - below) * (top[point] - reached) / (z - reached)
                integral += 0.5 * (below + at_top) * (top[point] - reached)
                reached = top[point]
                break
            integral += 0.5 * (below + here) * (z - reached)
            reached, below = z, here
        if top[point] - reached <= LONGEST_REACH:
            means[point] = (integral + below * (top[point] - reached)) / top[point]
    return means
