"""Pixels from copies, cuts and overlapping tables, of which each must count once."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dpipe.sources.orbits.pixels import NO_PIXELS, Pixels

USUAL_OVERPASS = (
    "Some soundings have a date but no time. They are taken at the usual overpass, near 13:30 local solar time, "
    "which may be an hour off."
)
SAME_PLACE = 0.001  # degrees, unless a table rounds its places more coarsely
SAME_TIME = 600  # s: the next overpass comes ten times later
SAME_VALUE = 3e-4  # of the value, which allows for rounding to a whole ppb


class PixelBounds(NamedTuple):
    """Where and when a file's good pixels lie. It tells later whether other files hold them too."""

    pixels: int
    least: tuple[float, ...] = ()  # longitude, latitude and UTC seconds
    most: tuple[float, ...] = ()

    @classmethod
    def of(cls, pixels: Pixels) -> "PixelBounds":
        if not len(pixels):
            return cls(0)
        axes = _axes(pixels)
        slack = (SAME_PLACE, SAME_PLACE, SAME_TIME)
        least, most = (np.round(ends, 4).tolist() for ends in (axes.min(axis=1) - slack, axes.max(axis=1) + slack))
        return cls(len(pixels), tuple(least), tuple(most))

    def share_in(self, pixels: Pixels) -> float:
        """The pixels that lie within it, as a share of those that it had."""
        if not self.pixels:
            return 1
        return float(((self.least <= _axes(pixels).T) & (self.most >= _axes(pixels).T)).all(axis=1).sum() / self.pixels)


def joined_pixels(parts: list[Pixels]) -> Pixels:
    """The pixels of all the parts. One that comes twice is taken from the earlier part."""
    parts = [part for part in parts if len(part)]
    if len(parts) <= 1:
        return parts[0] if parts else NO_PIXELS
    for number, part in enumerate(parts):
        repeated = [_is_in(part, earlier) for earlier in parts[:number] if len(earlier)]
        parts[number] = part[~np.any(repeated, axis=0)] if repeated else part
    parts = [part for part in parts if len(part)]
    names = dict.fromkeys(name for part in parts for name in part.fields)
    fields = {name: np.concatenate([p.fields.get(name, np.full(len(p), np.nan)) for p in parts]) for name in names}
    lon, lat = np.concatenate([part.lon for part in parts]), np.concatenate([part.lat for part in parts])
    return Pixels(lon, lat, fields, frozenset().union(*(part.notes for part in parts)))


def _is_in(pixels: Pixels, others: Pixels) -> np.ndarray:
    """Which pixels lie where one of the others does, at its time or, if a time is not known, with its value."""
    ours, theirs = _axes(pixels), _axes(others)
    near = max(_rounding(ours[:2]), _rounding(theirs[:2]))
    scale = [near, near, SAME_TIME]
    if USUAL_OVERPASS in pixels.notes | others.notes:
        ours[2], theirs[2] = pixels.fields["value"], others.fields["value"]
        scale[2] = SAME_VALUE * float(np.abs(ours[2]).mean()) or 1
    distance, _ = KDTree(theirs.T / scale).query(ours.T / scale, p=np.inf, distance_upper_bound=1)
    return np.isfinite(distance)


def _rounding(degrees: np.ndarray) -> float:
    """How far these places may lie from where they were before they were written down."""
    is_hundredths = np.allclose(degrees, np.round(degrees, 2), rtol=0, atol=2e-5)
    return 0.0051 if is_hundredths else SAME_PLACE


def _axes(pixels: Pixels) -> np.ndarray:
    return np.stack([(pixels.centre_lon + 180) % 360 - 180, pixels.centre_lat, pixels.fields["seconds"]])
