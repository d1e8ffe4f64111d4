"""Sentinel-5P's orbit and TROPOMI's pixels, for what a file does not say itself."""

import numpy as np

from dpipe.dates import DAY, HOUR, SECONDS_PER_DEGREE, parse_day
from dpipe.grid import METRES_PER_DEGREE

ORBIT_SECONDS = 16 * DAY / 227
INCLINATION = 98.7  # degrees
NODE_HOUR = 13.5  # local solar time at the northward equator crossing
HALF_SWATH = 1_350_000  # m
SHORTER_PIXELS_FROM = parse_day("2019-08-06") * DAY
ALONG_TRACK = (7.0, 5.5)  # km, before that date and from it
ACROSS_TRACK = {"ch4": 7.0, "co": 7.0, "no2": 3.5, "so2": 3.5, "hcho": 3.5}  # km at nadir


def track_lean(lat: np.ndarray) -> np.ndarray:
    """Degrees of longitude from the equator crossing to the northward track at a latitude, on a still Earth."""
    return np.degrees(np.arcsin(np.clip(np.tan(np.radians(lat)) / np.tan(np.radians(INCLINATION)), -1, 1)))


def usual_overpass(day: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """UTC seconds at which the track would cross a place on a local solar date."""
    return day * DAY + NODE_HOUR * HOUR + (track_lean(lat) - ((lon + 180) % 360 - 180)) * SECONDS_PER_DEGREE


def footprints(
    lon: np.ndarray, lat: np.ndarray, seconds: np.ndarray, gas: str, size: tuple[float, float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Corner longitudes and latitudes in degrees, as (pixel, 4), for soundings that have only a centre.

    Each gets a rectangle that is aligned with north, of the `size` in km or else of TROPOMI's at nadir on its date.
    """
    across, along = size or (ACROSS_TRACK[gas], np.where(seconds < SHORTER_PIXELS_FROM, *ALONG_TRACK))
    half_height = np.broadcast_to(500 * along / METRES_PER_DEGREE, lat.shape)
    half_width = 500 * across / METRES_PER_DEGREE / np.maximum(np.cos(np.radians(lat)), 0.01)
    lon = np.where(np.abs(lon) <= 360, np.round((lon + 180) % 360 - 180, 9), np.nan)
    return lon[:, None] + half_width[:, None] * [-1, 1, 1, -1], lat[:, None] + half_height[:, None] * [-1, -1, 1, 1]
