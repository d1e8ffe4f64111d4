"""Simulated weather: winds that change by the hour, and the plumes that they carry."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dpipe.dates import DAY, HOUR, SECONDS_PER_DEGREE
from dpipe.grid import METRES_PER_DEGREE, Grid
from dpipe.instrument import NODE_HOUR
from dpipe.kernels.physics import SECONDS_PER_YEAR
from dpipe.kernels.puffs import STEP, carry
from dpipe.sources.winds.recipe import synoptic_times_before

SPIN_UP = 20  # days for which sources emit before they are first seen
SLOW_SHARE = 0.92  # of the wind's variance. The rest swings within hours.
FAST_HOURS = 4
DIVERGENCE, VORTICITY = 2e-6, 8e-6  # s-1 of standard deviation
# At each height in m, the wind's share of the one that carries the gas, by day and by night. These are about the means
# of real profiles, so a scene's files test that a low wind is scaled, and not whether its factors are right.
NEAR_GROUND = {10: (0.61, 0.36), 100: (0.84, 0.71)}
SERIES = (
    "u", "v", "divergence", "vorticity", "highs", "level", "east_slope", "north_slope", "tropopause", "damp",
    "u_error", "v_error",
)  # fmt: skip


@dataclass(frozen=True)
class Weather:
    """A wind that is linear in space round a centre, and random in time with the given statistics."""

    seed: int
    centre: tuple[float, float]  # degrees east and north
    dates: range
    mean: tuple[float, float] = (2.0, 1.5)  # m s-1
    covariance: tuple[float, float, float] = (12.25, 0.0, 12.25)  # uu, uv and vv, in m² s-2
    persistence: float = 0.64  # the wind's correlation from one day to the next
    divergence: float = 0.0  # s-1 that lasts, on top of what passes
    daily_cycle: float = 0.0  # the share by which the wind is faster at night, and slower at the overpass
    error: float = 0.0  # m s-1 of variation that plumes feel, and that the stored wind lacks

    def hour_of(self, seconds: np.ndarray | float) -> np.ndarray:
        return (np.asarray(seconds) - (self.dates[0] - SPIN_UP - 2) * DAY) / HOUR

    def overpass(self, day: np.ndarray | int) -> np.ndarray:
        """Seconds since 1970."""
        return np.asarray(day * DAY + NODE_HOUR * HOUR - self.centre[0] * SECONDS_PER_DEGREE)

    @cached_property
    def series(self) -> dict[str, np.ndarray]:
        """By the hour, each of unit variance."""
        random = np.random.default_rng([self.seed, *b"weather"])
        noise = random.normal(size=(2, len(SERIES), 24 * (len(self.dates) + SPIN_UP + 5)))
        # White noise under a Gaussian filter of width w correlates by exp(−lag² ÷ 4w²).
        slow_hours = 12 / math.sqrt(math.log(SLOW_SHARE / min(max(self.persistence, 0.05), 0.85)))
        slow, fast = (
            gaussian_filter1d(white, hours, mode="wrap") * math.sqrt(2 * hours * math.sqrt(math.pi))
            for white, hours in zip(noise, (slow_hours, FAST_HOURS))
        )
        return dict(zip(SERIES, math.sqrt(SLOW_SHARE) * slow + math.sqrt(1 - SLOW_SHARE) * fast))

    @cached_property
    def flow(self) -> np.ndarray:
        """Rows of u and v at the centre, divergence and vorticity, by the hour."""
        series, (uu, uv, vv) = self.series, self.covariance
        variances, axes = np.linalg.eigh([[uu, uv], [uv, vv]])
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        u, v = np.array(self.mean)[:, None] + root @ [series["u"], series["v"]]
        flow = [u, v, self.divergence + DIVERGENCE * series["divergence"], VORTICITY * series["vorticity"]]
        since_overpass = np.arange(len(u)) - self.hour_of(self.overpass(self.dates[0]))
        return flow * (1 - self.daily_cycle * np.cos(2 * np.pi * since_overpass / 24))

    def wind(self, hours: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and v in m s-1 on (hour, lat, lon), for whole hours as `hour_of` counts them."""
        x, y = self.metres(lon, lat)
        u, v, spreading, turning = self.flow[:, hours, None, None]
        return u + (spreading * x - turning * y[:, None]) / 2, v + (spreading * y[:, None] + turning * x) / 2

    def low_wind(self, hours: np.ndarray, lon: np.ndarray, lat: np.ndarray, height: int) -> list[np.ndarray]:
        """The slower wind at a `height` in m, as a real file holds it. It lags most in the night's stable air."""
        local_hour = (hours - self.hour_of(self.overpass(self.dates[0])) + NODE_HOUR) % 24
        by_day, by_night = NEAR_GROUND[height]
        share = np.interp(local_hour, (7, 10, 15, 18), (by_night, by_day, by_day, by_night))
        return [share[:, None, None] * component for component in self.wind(hours, lon, lat)]

    def stored_winds(self, days: np.ndarray, grid: Grid) -> dict[str, np.ndarray]:
        """`u`, `v` and `earlier_speed` on (day, lat, lon), as a cube would hold them."""
        hours = self.hour_of(self.overpass(days)).astype(int)
        now = np.array([self.wind(hours - back, grid.lon, grid.lat) for back in range(3)])
        earlier = self.hour_of(synoptic_times_before(self.overpass(days))).astype(int)
        before = np.array([self.wind(moments, grid.lon, grid.lat) for moments in earlier.T])
        return as_stored(now, before)

    def plumes(
        self, sources: np.ndarray, grid: Grid, seconds: np.ndarray, swing: float = 0, decay: float = 0
    ) -> np.ndarray:
        """The column in kg m-2 on (moment, lat, lon), at ascending moments.

        `sources` are rows of (lon, lat, kg s-1, radius in m). They emit the share `swing` more in January.
        `decay` is the rate of chemical loss, in s-1.
        """
        if not sources[:, 2].any():
            return np.zeros((len(seconds), *grid.shape))
        start = (seconds[0] // STEP) * STEP - SPIN_UP * DAY
        moments = np.round((seconds - start) / STEP).astype(np.int64)
        middles = start + (np.arange(moments[-1]) + 0.5) * STEP
        felt = self.flow.copy()
        felt[:2] += self.error * np.array([self.series["u_error"], self.series["v_error"]])
        flow = np.column_stack([np.interp(self.hour_of(middles), np.arange(len(hourly)), hourly) for hourly in felt])
        edges = self._near(grid.lon_edges[:1]) + grid.lon_edges - grid.west, grid.lat_edges
        sources = np.column_stack([self._near(sources[:, 0]), sources[:, 1:]])
        mass = carry(
            sources, 1 + swing * winter(middles), flow, self.centre, moments, *edges, METRES_PER_DEGREE, float(decay)
        )
        return mass / grid.area

    def metres(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """East and north of the centre."""
        east = (self._near(lon) - self.centre[0]) * METRES_PER_DEGREE * math.cos(math.radians(self.centre[1]))
        return east, (lat - self.centre[1]) * METRES_PER_DEGREE

    def _near(self, lon: np.ndarray) -> np.ndarray:
        return self.centre[0] + (lon - self.centre[0] + 180) % 360 - 180


def as_stored(now: np.ndarray, before: np.ndarray) -> dict[str, np.ndarray]:
    """A cube's `u`, `v` and `earlier_speed`, from winds on (hour, component, ...) at the overpass and before it."""
    u, v = now.mean(axis=0)
    faster = (np.linalg.norm(before, axis=1) - np.linalg.norm(now, axis=1)).mean(axis=0)
    return {"u": u, "v": v, "earlier_speed": np.maximum(np.hypot(u, v) + faster, 0)}


def winter(seconds: np.ndarray | float) -> np.ndarray:
    """1 in mid-January, and −1 in mid-July."""
    return np.cos(2 * np.pi * (np.asarray(seconds) - 15 * DAY) / SECONDS_PER_YEAR)


def random_field(
    x: np.ndarray, y: np.ndarray, random: np.random.Generator, shortest: float, longest: float
) -> np.ndarray:
    """A field of unit variance on (y, x) in m, which is the same at any resolution. Wavelengths are in km."""
    length = 1000 * np.exp(random.uniform(math.log(shortest), math.log(longest), 32))
    heading, phase = random.uniform(0, 2 * np.pi, (2, len(length)))
    amplitude = np.sqrt(2 * length / length.sum())
    along_y = (np.outer(y, 2 * np.pi * np.sin(heading) / length) + phase).astype(np.float32)
    along_x = np.outer(2 * np.pi * np.cos(heading) / length, x).astype(np.float32)
    return (amplitude * np.cos(along_y)) @ np.cos(along_x) - (amplitude * np.sin(along_y)) @ np.sin(along_x)
