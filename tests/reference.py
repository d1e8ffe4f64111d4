"""The methods in plain, eager numpy, and gridding by polygon intersection: oracles that share no code with dpipe."""

import warnings
from collections import defaultdict

import numpy as np
import shapely

R = 6_371_007.2
MOLES = 1e-9 / (9.80665 * 0.0289644)
WEIGHTS = {2: {-1: -1 / 2, 1: 1 / 2}, 4: {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}}


def intersect(lon, lat, values, step):
    """{(row, column) on the globe: (weight, mean)} for pixels with corners (n, 4)."""
    sums = defaultdict(lambda: np.zeros(2))
    for x, y, value in zip(lon.astype(float), lat.astype(float), values):
        x = x[0] + (x - x[0] + 180) % 360 - 180
        pixel = shapely.Polygon(np.column_stack([(x + 180) / step, (y + 90) / step]))
        west, south, east, north = np.floor(pixel.bounds).astype(int)
        col, row = (each.ravel() for each in np.meshgrid(range(west, east + 1), range(south, north + 1)))
        for j, i, area in zip(
            row, col, shapely.area(shapely.intersection(pixel, shapely.box(col, row, col + 1, row + 1)))
        ):
            if area > 1e-11:
                sums[j, i % round(360 / step)] += (area, area * value)
    return {cell: (weight, total / weight) for cell, (weight, total) in sums.items()}


def background_line(n, p, kind):
    if len(n) < 30:
        return np.nan, np.nan
    if kind == "all":
        return np.polyfit(p, n, 1)[::-1]
    bins = min(10, len(n) // 15)
    tops = np.unique(np.sort(p)[np.arange(1, bins + 1) * len(n) // bins - 1])
    groups = [np.searchsorted(tops, p) == number for number in range(len(tops))]
    x = np.array([p[each].mean() for each in groups])
    y = x * [np.percentile(n[each] / p[each], 25) for each in groups]
    return np.polyfit(x, y, 1, w=np.sqrt([each.sum() for each in groups]))[::-1]


def enhancement(cube, kind="low"):
    p = cube.dry_pressure.values.astype(float)
    n = cube.xch4.values.astype(float) * p * MOLES
    for day in range(len(n)) if kind != "none" else ():
        seen = np.isfinite(n[day])
        offset, slope = background_line(n[day][seen], p[day][seen], kind)
        n[day] -= offset + slope * p[day]
    return n


def shifted(field, offset, axis, wrap=False):
    moved = np.roll(field, -offset, axis)
    if not wrap:
        np.moveaxis(moved, axis, 0)[slice(-offset, None) if offset > 0 else slice(0, -offset)] = np.nan
    return moved


def divergence(fx, fy, cube, order=4, power=1):
    """With `power` 2, variances through the squared weights."""
    step, cos = np.radians(float(cube.lon[1] - cube.lon[0])), np.cos(np.radians(cube.lat.values))[:, None]
    wrap = np.isclose(step * cube.sizes["lon"], 2 * np.pi)
    terms = [w**power * (shifted(fx, n, -1, wrap) + shifted(fy * cos**power, n, -2)) for n, w in WEIGHTS[order].items()]
    return sum(terms) / (R * cos * step) ** power


def mean(days):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.nanmean(days, axis=0)


def variance_of_mean(days):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.nanvar(days, axis=0, ddof=1) / np.isfinite(days).sum(axis=0)


def fluxes(cube, background="low"):
    mass = 0.01604 * enhancement(cube, background)
    return mass * cube.u.values, mass * cube.v.values


def emission(cube, method, order=4, background="low"):
    fx, fy = fluxes(cube, background)
    return divergence(mean(fx), mean(fy), cube, order) if method == "e2" else mean(divergence(fx, fy, cube, order))
