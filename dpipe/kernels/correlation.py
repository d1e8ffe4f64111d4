"""Correlation from sums that can be added up over parts of a map."""

import numpy as np


def moments(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """n, Σx, Σy, Σx², Σy² and Σxy along the last axis, over the cells that have both."""
    both = np.isfinite(x + y)
    x, y = np.where(both, x, 0), np.where(both, y, 0)
    return np.stack([each.sum(axis=-1) for each in (both, x, y, x * x, y * y, x * y)], axis=-1)


def correlation(sums: np.ndarray) -> np.ndarray:
    """Zero where either side is uniform."""
    n, x, y, xx, yy, xy = np.moveaxis(sums, -1, 0)
    spread_x, spread_y = n * xx - x * x, n * yy - y * y
    varied = (spread_x > 1e-10 * n * xx) & (spread_y > 1e-10 * n * yy)
    return np.where(varied, (n * xy - x * y) / np.sqrt(np.where(varied, spread_x * spread_y, 1)), 0)
