"""The steady Gaussian plume, integrated over each cell."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import ndtr

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@dataclass(frozen=True)
class Plume:
    """A steady point source in a uniform wind, which diffuses across the wind alone."""

    rate: float = 10.0  # kg s-1
    speed: float = 5.0  # m s-1
    diffusivity: float = 60.0  # m² s-1
    angle: float = 45.0  # degrees anticlockwise from x, toward which the wind blows
    source: tuple[float, float] = (0.0, 0.0)  # m

    @property
    def wind(self) -> tuple[float, float]:
        return self.speed * math.cos(math.radians(self.angle)), self.speed * math.sin(math.radians(self.angle))

    def scene(self, cells: int = 61, pixel_size: float = 20.0) -> xr.DataArray:
        """Mean column in kg m-2 over each cell of a square centred on (0, 0).

        Across the wind the plume integrates to a normal distribution function. By Green's theorem, a cell's mass is
        that function's integral round its edges, which is bounded even at the source, where the column is not.
        """
        edges = (np.arange(cells + 1) - cells / 2) * pixel_size
        x, y = np.meshgrid(edges - self.source[0], edges - self.source[1])
        cosine, sine = (part / self.speed for part in self.wind)
        corners = np.stack([x * cosine + y * sine, y * cosine - x * sine])
        eastward = self._along_edges(corners[:, :, :-1], corners[:, :, 1:])
        northward = self._along_edges(corners[:, :-1], corners[:, 1:])
        circuit = np.diff(eastward, axis=0) - np.diff(northward, axis=1)
        column = np.maximum(circuit, 0) * self.rate / self.speed / pixel_size**2
        centres = {axis: (axis, edges[:-1] + pixel_size / 2, {"units": "m"}) for axis in "yx"}
        return xr.DataArray(column, centres, ("y", "x"), "column", {"units": "kg m-2"})

    def _along_edges(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """∫ Φ(n ÷ σ(s)) ds along straight edges, whose ends are (s, n): downwind and across the wind."""
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.nan_to_num((end[1] - start[1]) / (end[0] - start[0]), posinf=0, neginf=0)
            on_axis = np.where(slope, start[0] - start[1] / slope, start[0])
        # Split where the edge crosses the axis, and integrate in √s: both put nodes where Φ changes fast.
        on_axis = np.clip(on_axis, np.minimum(start[0], end[0]), np.maximum(start[0], end[0]))
        roots = [np.sqrt(np.maximum(s, 0)) for s in (start[0], on_axis, end[0])]
        spread = math.sqrt(2 * self.diffusivity / self.speed)
        total = np.zeros(slope.shape)
        for low, high in (roots[:2], roots[1:]):
            own = high != low
            half = (high - low)[own, None] / 2
            root = low[own, None] + half * (_NODES + 1)
            across = start[1][own, None] + slope[own, None] * (root**2 - start[0][own, None])
            total[own] += (ndtr(across / (spread * root)) * 2 * root * half) @ _WEIGHTS
        return total


def advective_recovery(k_over_w: np.ndarray | float, radius: np.ndarray | float) -> np.ndarray:
    """The share of a plume's rate that its advective flux carries through a circle, in closed form."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    angle = nodes * np.pi / 2
    a = np.asarray(np.divide(radius, 4 * k_over_w))[..., None]
    return (np.sqrt(a * np.cos(angle) / np.pi) * np.exp(-a * np.sin(angle) ** 2 / np.cos(angle))) @ weights * np.pi / 2
