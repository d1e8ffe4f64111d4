"""Constants, conversions between mixing ratios, columns and heights, and the mean wind in a layer."""

import numpy as np

from dpipe.kernels import kernel

GRAVITY = 9.80665  # m s-2
DRY_AIR_MOLAR_MASS = 0.0289644  # kg mol-1
WATER_MOLAR_MASS = 0.01801528  # kg mol-1
DRY_AIR_GAS_CONSTANT = 287.05  # J kg-1 K-1
SECONDS_PER_YEAR = 365.25 * 86400
TG_PER_YEAR = SECONDS_PER_YEAR / 1e9  # for each kg s-1
MOLAR_MASS = {"ch4": 0.01604, "no2": 0.0460055, "co": 0.02801, "so2": 0.064066, "hcho": 0.030026}  # kg mol-1
HIGHEST_START = 500.0  # m: a profile whose lowest level is above this and above the layer says nothing of it
LONGEST_REACH = 250.0  # m by which the layer may pass the highest level


def moles_per_area(mixing_ratio: np.ndarray | float, dry_pressure: np.ndarray | float) -> np.ndarray:
    """Column in mol m-2, from a mixing ratio in ppb and the dry surface pressure in Pa."""
    return np.multiply(mixing_ratio, dry_pressure, dtype=np.float64) * (1e-9 / (GRAVITY * DRY_AIR_MOLAR_MASS))


def standard_pressure(altitude: np.ndarray) -> np.ndarray:
    """Pressure in Pa at an altitude in m, in the standard atmosphere."""
    return 101325 * (1 - 2.25577e-5 * altitude) ** 5.25588


def standard_temperature(pressure: np.ndarray) -> np.ndarray:
    """Temperature in K at a pressure in Pa, in the standard atmosphere."""
    return 288.15 * (pressure / 101325) ** 0.190263


def height_above(surface_pressure: np.ndarray, pressure: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """Height in m of a pressure level over the ground, from pressures in Pa and the layer's temperature in K."""
    return DRY_AIR_GAS_CONSTANT * temperature / GRAVITY * np.log(surface_pressure / pressure)


@kernel
def layer_mean(height: np.ndarray, wind: np.ndarray, top: np.ndarray) -> np.ndarray:
    """The mean wind from the ground to a height H: (1 ÷ H) ∫ wind dz, by the trapezium rule.

    height : (point, level) m above the ground, ascending. Levels under the ground take no part.
    wind : (point, level) m s-1, linear between levels and constant below the lowest.
    top : (point) H in m.

    Returns (point) m s-1, or NaN where the levels do not span the layer.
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
