"""How far a cube's observations lie from the stations that gave their winds, in squares of one degree."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from dpipe.cube.entries import DayEntry


def by_square(lat: np.ndarray, lon: np.ndarray, km: np.ndarray) -> dict[int, int]:
    """The mean of one day's known distances in each square. Squares are numbered by rows from 90° S, 180° W."""
    known = np.isfinite(km)
    numbers = (np.floor(lat[known]) + 90) * 360 + (np.floor(lon[known]) + 180) % 360
    squares, slot = np.unique(numbers.astype(int), return_inverse=True)
    means = np.bincount(slot, km[known]) / np.bincount(slot)
    return dict(zip(squares.tolist(), map(round, means.tolist())))


def station_distances(days: Iterable[DayEntry]) -> list[list[float]] | int | None:
    """The longitude and latitude of each observed square's centre, with its mean distance in km over the days.

    A day that has no squares on record counts in every square, at the distance of its farthest cell. If no day has
    squares, the result is the largest such distance, or None if the stations' places are not known.
    """
    squares, farthest = defaultdict[int, list[int]](list), list[int]()
    for day in days:
        for square, km in day.station_km.items():
            squares[square].append(km)
        if not day.station_km:
            farthest += _farthest(day)
    if not squares:
        return max(farthest, default=None)
    total, count = sum(farthest), len(farthest)
    return [
        [square % 360 - 179.5, square // 360 - 89.5, round((sum(km) + total) / (len(km) + count))]
        for square, km in sorted(squares.items())
    ]


def _farthest(day: DayEntry) -> list[int]:
    """The km in a day's caveat, if it has one. A day that was rebuilt has the figure in the text itself."""
    texts = " ".join(text.replace("{}", f"{figure:.0f}") for text, figure in day.caveats.items())
    return sorted(int(km.replace(",", "")) for km in re.findall(r"farthest cell lies ([\d,]+) km", texts))[-1:]
