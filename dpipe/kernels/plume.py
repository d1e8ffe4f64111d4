"""The shape of a steady plume, as it is fitted to pixels and to cells."""

import numpy as np
from scipy.special import ndtr

GROWTH = 0.12  # m of standard deviation that a plume gains in each m downwind: an unstable afternoon's


def heading(degrees: np.ndarray | float) -> np.ndarray:
    """(..., 2) unit vectors, from angles anticlockwise from east."""
    return np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=-1)


def plume_shape(
    places: np.ndarray, angles: np.ndarray, width: float, growth: float = GROWTH, length: float = np.inf
) -> np.ndarray:
    """(..., angle) m-1: the column of a plume from the origin that holds 1 kg along each metre.

    It is exp(−n² ÷ 2σ²) ÷ σ√2π at s downwind and n aside, where σ² = width² + (growth × s)², and it fades out round
    s = length. `places` are (..., 2) m, and `angles` are degrees anticlockwise from east, toward which it blows.
    """
    downwind, aside = places @ heading(angles).T, places @ heading(angles + 90).T
    sigma = np.hypot(width, growth * np.maximum(downwind, 0))
    ends = ndtr(downwind / width)
    ends *= ndtr(4 * (1 - downwind / length)) if length < np.inf else 1
    return ends * np.exp(-0.5 * (aside / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
