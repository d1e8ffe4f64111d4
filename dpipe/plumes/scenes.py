"""Estimate emission and diffusivity from one high-resolution scene on a grid in metres, such as an aircraft's."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple, SupportsFloat

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import least_squares

from dpipe.analysis.options import AnalysisOptions
from dpipe.errors import InputError, expect
from dpipe.kernels.stencils import crosswind_diffusion, net_outflow

Pair = tuple[float, float]
METRES = {"m", "metre", "metres", "meter", "meters"}

# Measuring the width of a plume.
MIN_DISTANCE = 2.5  # pixels from the source, within which a plume is too narrow to measure
MIN_PIXELS = 12  # in a band across the plume
MAX_WIDTH_ERROR = 0.5  # of σ²: a band that is measured worse than this shows no plume


class SceneEmission(NamedTuple):
    """What `scene_emission` finds."""

    field: xr.DataArray  # kg m-2 s-1 on (y, x), NaN where a stencil lacks a pixel
    total: float  # kg s-1 within the radius, with nothing added for missing pixels
    coverage: float  # the share of that disc that has an estimate


def emission_in(
    scene: xr.DataArray, wind: Pair, *, radius: float, source: Pair, diffusivity: float, isotropic: bool, order: int
) -> SceneEmission:
    """Integrate ∇·(C u) − K∇²C over a disc. Unless it is `isotropic`, only the part of ∇² across the wind counts."""
    stencil = AnalysisOptions(order=order, diffusion=diffusivity).stencil
    if not radius > 0:
        raise InputError(f"The radius must be above zero, not {radius}.")
    (dx, dy), values = spacing(scene), scene.values
    outflow = net_outflow(stencil, np.full(len(values), dx), dy, diffusivity if isotropic else 0)
    field = outflow(east=values * wind[0], north=values * wind[1], enhancement=values)
    if diffusivity and not isotropic:
        field -= diffusivity * crosswind_diffusion(values, math.atan2(wind[1], wind[0]), stencil, dx, dy)
    inside = disc_area(scene, source, radius)
    covered = float(inside[~np.isnan(field)].sum())
    total = float(np.nansum(field * inside)) if covered else math.nan
    emission = xr.DataArray(field, scene.coords, scene.dims, "emission", {"units": "kg m-2 s-1"})
    return SceneEmission(emission, total, min(covered / (math.pi * radius**2), 1))


def as_scene(column: xr.DataArray | np.ndarray, pixel_size: float | None) -> xr.DataArray:
    """Convert a scene to a DataArray of float64 on (y, x), with both axes ascending."""
    expect(Iterable, "an array", column=column)
    expect(SupportsFloat | None, "a number", pixel_size=pixel_size)
    if isinstance(column, xr.DataArray) and {"x", "y"} <= set(column.coords) & set(column.dims):
        if column.squeeze().ndim != 2:
            raise InputError(f"A scene must have only the dimensions y and x, not {column.dims}.")
        if units := {column[axis].attrs.get("units", "m") for axis in "xy"} - METRES:
            raise InputError(f"A scene's x and y must be in metres, not {units.pop()}.")
        return column.squeeze().transpose("y", "x").sortby(["y", "x"]).astype(float).compute()
    values: np.ndarray = np.ma.filled(np.ma.asarray(column, float), np.nan)
    if values.ndim != 2 or not (pixel_size or 0) > 0:
        raise InputError("A scene is a DataArray with x and y in metres, or a 2-D array with its pixel_size in metres.")
    y, x = ((np.arange(size) - (size - 1) / 2) * pixel_size for size in values.shape)
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"))


def spacing(scene: xr.DataArray) -> Pair:
    """Return a pixel's width and height in m."""
    dx, dy = (np.diff(scene[axis].values.astype(float)) for axis in "xy")
    if not all(len(steps) and np.allclose(steps, steps.mean(), rtol=0.01, atol=0) for steps in (dx, dy)):
        raise InputError("A scene's pixels must be evenly spaced. Resample it first.")
    return float(dx.mean()), float(dy.mean())


def disc_area(scene: xr.DataArray, centre: Pair, radius: float) -> np.ndarray:
    """Return the exact area in m² that each pixel has inside a circle."""
    edges = (
        np.append(scene[a].values - step / 2, scene[a].values[-1] + step / 2) for a, step in zip("xy", spacing(scene))
    )
    x, y = np.meshgrid(*(np.clip((axis - middle) / radius, -1, 1) for axis, middle in zip(edges, centre)))

    def under_arc(end: np.ndarray) -> np.ndarray:
        return (end * np.sqrt(1 - end**2) + np.arcsin(end)) / 2

    # The unit disc's area in the rectangle from its centre to each pixel corner.
    meets = np.minimum(np.abs(x), np.sqrt(1 - y**2))
    corners = np.sign(x * y) * (meets * np.abs(y) + under_arc(np.abs(x)) - under_arc(meets))
    areas = np.diff(np.diff(corners, axis=0), axis=1)
    return radius**2 * np.where(areas > 1e-14, areas, 0)


class Diffusivity(NamedTuple):
    """What `estimate_diffusivity` finds."""

    k: float  # m² s-1
    sigma: float  # its standard error
    widths: pd.DataFrame  # distance_m, variance_m2 and its error, variance_sigma_m2, for each band that was measured


def diffusivity_in(scene: xr.DataArray, wind: Pair, source: Pair, bands: int) -> Diffusivity:
    """Find K from the slope of σ² = σ₀² + 2Kx ÷ u. The plume's width σ is measured in `bands` of distance x."""
    speed = math.hypot(*wind)
    if not speed > 0:
        raise InputError(
            "The diffusivity K can be estimated from a plume's width only if the wind speed is above zero."
        )
    x, y = np.meshgrid(scene.x.values - source[0], scene.y.values - source[1])
    along, across = (x * wind[0] + y * wind[1]) / speed, (y * wind[0] - x * wind[1]) / speed
    pixel = max(spacing(scene))
    edges = np.linspace(MIN_DISTANCE * pixel, along[np.abs(across) <= pixel].max(initial=0), bands + 1)
    seen = np.isfinite(scene.values)
    slices = [seen & (along >= near) & (along < far) for near, far in itertools.pairwise(edges)]
    pixels = [(along[band], across[band], scene.values[band]) for band in slices if band.sum() >= MIN_PIXELS]

    slope = 0.0
    for _ in range(3):  # the plume widens within a band too, at the rate that is being sought
        measured = np.array([width for values in pixels if (width := _width(*values, pixel, slope))]).reshape(-1, 3)
        if len(measured) < 4:
            raise InputError(
                f"A plume could be measured at only {len(measured)} distances. Check the wind and the source."
            )
        slope, error = _line(*measured.T)
    widths = pd.DataFrame(measured, columns=["distance_m", "variance_m2", "variance_sigma_m2"])
    return Diffusivity(slope * speed / 2, error * speed / 2, widths)


def _width(
    along: np.ndarray, across: np.ndarray, values: np.ndarray, pixel: float, slope: float
) -> tuple[float, ...] | None:
    """Fit one band, and return its distance, σ² and error. Unlike a moment, a fit withstands far noise and gaps."""
    distance, scale = along.mean(), np.abs(values).max()
    if not scale:
        return None

    def shape(centre: float, log_variance: float) -> np.ndarray:
        middle = math.exp(log_variance)
        variance = np.maximum(middle + slope * (along - distance), middle / 10)
        return np.sqrt(middle / variance) * np.exp(-((across - centre) ** 2) / (2 * variance))

    def misfit(parameters: np.ndarray) -> np.ndarray:
        return parameters[0] * shape(parameters[1] * pixel, parameters[2]) - values / scale

    limits = 2 * np.log([pixel / 5, max(np.ptp(across), pixel)])
    start = max(
        np.linspace(limits[0], limits[1], 14)[1:-1],
        key=lambda guess: (each := shape(0, guess)) @ values / (np.linalg.norm(each) or 1),
    )
    fit = least_squares(misfit, [0.5, 0, start], bounds=([0, -np.inf, limits[0]], [np.inf, np.inf, limits[1]]))
    if fit.active_mask.any() or np.linalg.matrix_rank(fit.jac) < 3:
        return None
    relative = math.sqrt(abs(np.linalg.pinv(fit.jac.T @ fit.jac)[2, 2]) * max(2 * fit.cost / (len(values) - 3), 1e-10))
    variance = math.exp(fit.x[2])
    return (distance, variance, variance * relative) if relative < MAX_WIDTH_ERROR else None


def _line(distance: np.ndarray, variance: np.ndarray, error: np.ndarray) -> tuple[float, float]:
    """Fit the slope and its error. Errors are rescaled to the line, or bands that came out narrow would count more."""
    expected = variance
    for _ in range(3):
        weights = variance / (error * expected)
        (slope, intercept), covariance = np.polyfit(distance, variance, 1, w=weights, cov="unscaled")
        expected = np.maximum(slope * distance + intercept, variance.min() / 2)
    scatter = np.sum(((variance - expected) * weights) ** 2) / (len(distance) - 2)
    return float(slope), math.sqrt(covariance[0, 0] * max(scatter, 1))
