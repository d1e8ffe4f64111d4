"""Where TROPOMI's pixels fall, from a circular sun-synchronous orbit."""

import math
from dataclasses import dataclass

import numpy as np

from dpipe.dates import DAY, SECONDS_PER_DEGREE
from dpipe.grid import EARTH_RADIUS, Box
from dpipe.sources.orbits.instrument import INCLINATION, NODE_HOUR, ORBIT_SECONDS

SCANLINES, GROUND_PIXELS = 4172, 215
SCANLINE_SECONDS = 0.84
ALTITUDE = 824_000.0  # m
HALF_VIEW = 54.0  # degrees
_KNOWN_ORBIT, _KNOWN_CROSSING = 12367, 1_583_202_488  # 2020-03-03 02:28:08 UTC


@dataclass(frozen=True)
class Swath:
    """Some scanlines and ground pixels of one orbit."""

    orbit: int
    lines: range = range(SCANLINES)
    pixels: range = range(GROUND_PIXELS)

    @property
    def crossing(self) -> float:
        """When it crosses the equator, in UTC seconds."""
        return _KNOWN_CROSSING + (self.orbit - _KNOWN_ORBIT) * ORBIT_SECONDS

    @property
    def seconds(self) -> np.ndarray:
        return self._time(np.array(self.lines) + 0.5)

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        return self._place(np.array(self.lines) + 0.5, np.array(self.pixels) + 0.5)

    def corners(self) -> list[np.ndarray]:
        """Longitudes and latitudes as (line, pixel, 4), anticlockwise."""
        mesh = self._place(*(np.arange(span.start, span.stop + 1.0) for span in (self.lines, self.pixels)))
        return [np.stack([each[:-1, :-1], each[:-1, 1:], each[1:, 1:], each[1:, :-1]], axis=-1) for each in mesh]

    def cut_to(self, box: Box) -> "Swath | None":
        """The lines and pixels that hold the box, as a subsetter would cut them."""
        lines = np.arange(0, SCANLINES, 8)
        pixels = np.append(np.arange(0, GROUND_PIXELS, 5), GROUND_PIXELS)
        lon, lat = self._place(lines, pixels)
        line, pixel = np.nonzero(within(box, lon, lat))
        if not len(line):
            return None
        along = range(max(lines[line.min()] - 8, 0), min(lines[line.max()] + 9, SCANLINES))
        return Swath(
            self.orbit, along, range(max(pixels[pixel.min()] - 5, 0), min(pixels[pixel.max()] + 5, GROUND_PIXELS))
        )

    def _time(self, line: np.ndarray) -> np.ndarray:
        return self.crossing + (line - SCANLINES / 2) * SCANLINE_SECONDS

    def _place(self, line: np.ndarray, pixel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude in degrees as (line, pixel), at fractional numbers of scanline and ground pixel."""
        seconds = self._time(line)[:, None]
        phase = 2 * np.pi * (seconds - self.crossing) / ORBIT_SECONDS
        tilt = math.radians(INCLINATION)
        view = np.radians(HALF_VIEW * (1 - 2 * pixel / GROUND_PIXELS))
        aside = np.arcsin((1 + ALTITUDE / EARTH_RADIUS) * np.sin(view)) - view  # the angle at the Earth's centre
        x, ahead = np.cos(phase) * np.cos(aside), np.sin(phase) * np.cos(aside)
        y = ahead * math.cos(tilt) - np.sin(aside) * math.sin(tilt)
        z = ahead * math.sin(tilt) + np.sin(aside) * math.cos(tilt)
        lon = np.degrees(np.arctan2(y, x)) + 15 * NODE_HOUR - seconds % DAY / SECONDS_PER_DEGREE
        return (lon + 180) % 360 - 180, np.degrees(np.arcsin(z))


def orbits_between(start: float, end: float) -> range:
    """Those that cross the equator from one UTC time up to another."""
    return range(*(_KNOWN_ORBIT + math.ceil((moment - _KNOWN_CROSSING) / ORBIT_SECONDS) for moment in (start, end)))


def within(box: Box, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return ((lon - box.west) % 360 < box.east - box.west) & (lat >= box.south) & (lat < box.north)
