"""Whether a plume leaves a site, by a matched filter: the shape of a plume is fitted along each likely direction."""

from dataclasses import dataclass

import numpy as np

from dpipe.kernels.plume import plume_shape
from dpipe.plumes.overpass import Overpass

RADIUS = 80_000.0  # m round the site that the fit takes in
FEWEST_PIXELS = 30  # within RADIUS
CALM = 2.0  # m s-1, below which the wind's direction says little (Sadavarte et al. 2021)
TURN = 45  # degrees to either side of any other wind, at which a plume is looked for
# Lengths of plume in m, each with the signal-to-noise ratio that counts as a detection. Real backgrounds are patchy, so
# a longer one needs more. Together they give about 3% of detections at random places in real orbits.
THRESHOLDS = {25_000.0: 3.8, 70_000.0: 5.2}
IN_CALM = 1.2  # times those, where every direction is tried


@dataclass(frozen=True)
class Detection:
    """The best fit of a plume from the site, significant or not."""

    score: float  # the best signal-to-noise ratio, as a share of its threshold
    shape: np.ndarray  # `plume_shape` of that fit at each pixel
    angle: float  # of that fit, in degrees anticlockwise from east
    noise: float  # of a pixel about the background, in the product's units
    upper_limit: float  # kg m-1: a plume with more mass along each metre would have stood out

    @property
    def is_plume(self) -> bool:
        return self.score > 1


def fitted_background(overpass: Overpass, used: np.ndarray, noise: float) -> np.ndarray:
    """Each pixel's background, fitted to those that are `used`, less any that stray from it as a plume's do."""
    value = overpass.value
    terms = _background_terms(overpass)
    kept = used
    for _ in range(3):
        fit = terms @ np.linalg.lstsq(terms[kept], value[kept])[0]
        rest = value - fit
        kept = used & (np.abs(rest - np.median(rest[kept])) <= 2.5 * max(scatter(rest[kept]), noise))
    return fit


def _background_terms(overpass: Overpass) -> np.ndarray:
    """(pixel, 4): a plane, and the column of air, with which a mixing ratio falls over high ground."""
    air = overpass.kg_per_unit / overpass.kg_per_unit.mean() - 1
    return np.column_stack([np.ones(len(overpass)), overpass.centres / RADIUS, np.round(air, 9)])


def scatter(values: np.ndarray) -> float:
    """The standard deviation, from the median absolute deviation, which a plume hardly moves."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def detect(overpass: Overpass, wind: np.ndarray) -> Detection:
    """Fit plumes of each length along each likely direction, and keep the clearest.

    `wind` is eastward and northward in m s-1. FEWEST_PIXELS must lie within RADIUS.
    """
    is_calm = np.hypot(*wind) < CALM
    turns = np.arange(-180, 180, 15) if is_calm else np.arange(-TURN, TURN + 1, 15)
    angles = np.degrees(np.arctan2(wind[1], wind[0])) + turns
    width = 0.6 * overpass.pixel_size
    shapes = np.hstack([plume_shape(overpass.centres, angles, width, length=length) for length in THRESHOLDS])

    near = overpass.distance < RADIUS
    terms, both = _background_terms(overpass)[near], np.column_stack([overpass.value, shapes])[near]
    rest = both - terms @ np.linalg.lstsq(terms, both)[0]
    value, fitted = rest[:, 0], rest[:, 1:]
    noise = max(scatter(value), 1e-6 * np.abs(overpass.value).max())  # single precision, where a scene has no noise
    size = np.maximum(np.linalg.norm(fitted, axis=0), 1e-30)
    ratio = value @ fitted / size / noise
    needed = np.repeat(list(THRESHOLDS.values()), len(angles)) * (IN_CALM if is_calm else 1)
    best = int((ratio / needed).argmax())

    # Along each direction, the better seen of the two lengths sets the limit. The plume may lie along any direction.
    limits = (np.maximum(ratio, 0) + needed) * noise / size * overpass.kg_per_unit[near].mean()
    upper_limit = np.quantile(limits.reshape(len(THRESHOLDS), -1).min(axis=0), 0.75)
    return Detection((ratio / needed)[best], shapes[:, best], angles[best % len(angles)], noise, upper_limit)
