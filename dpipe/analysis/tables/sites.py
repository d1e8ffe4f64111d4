"""The named sites within each hotspot's reach. A grid cannot tell them apart, so none is called the source."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dpipe.errors import InputError
from dpipe.grid import EARTH_RADIUS, Grid
from dpipe.sources.sites import Site

COLUMNS = ["region", "period", "method", "lat", "lon", "site", "site_lat", "site_lon", "distance_km"]
NAMED = 5  # in a hotspot's own row
CANNOT_TELL = (
    "A hotspot is placed to within {:.0f} km. Any site within that reach may be its source, or several, or none that "
    "is listed, and the nearest is not always the one."
)


def reach_km(grid: Grid) -> float:
    """A peak may lie one cell from its source's, and a pixel is some 7 km wide."""
    return float(round(max(1.5 * grid.dy / 1000, 10)))


def check_placed(sites: Sequence[Site], grids: Sequence[Grid]) -> None:
    """Refuse sites of which none lies on any of the maps."""
    _, lon, lat = map(np.array, zip(*sites))

    def any_inside(lon: np.ndarray, lat: np.ndarray) -> bool:
        boxes = [grid.box for grid in grids]
        return any((((lon - w) % 360 <= e - w) & (lat >= s) & (lat <= n)).any() for w, s, e, n in boxes)

    if not any_inside(lon, lat):
        swapped = " Their latitudes and longitudes seem to be swapped." if any_inside(lat, lon) else ""
        raise InputError(f"None of the sites lies in the cube, near the regions asked for.{swapped}")


def with_sites(table: pd.DataFrame, sites: Sequence[Site], reach: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table of places with its columns on sites, and a table of each of its rows with each site within `reach` km."""
    names, lon, lat = zip(*sites)
    east = np.radians(lon)
    north = np.radians(lat)
    pairs = []
    texts = []
    counts = []
    for row in table.to_dict("records"):
        x, y = np.radians([row["lon"], row["lat"]])
        haversine = np.sin((north - y) / 2) ** 2 + np.cos(north) * np.cos(y) * np.sin((east - x) / 2) ** 2
        km = 2e-3 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1)))
        near = sorted(np.flatnonzero(km <= reach), key=km.__getitem__)
        pairs += [row | dict(zip(COLUMNS[-4:], (names[n], lat[n], lon[n], round(km[n])))) for n in near]
        rest = [f"and {len(near) - NAMED:,} more"] if len(near) > NAMED else []
        texts.append("; ".join([*(f"{names[n]} ({km[n]:.0f} km)" for n in near[:NAMED]), *rest]))
        counts.append(len(near))
    return table.assign(sites=texts, sites_in_reach=counts, reach_km=reach), pd.DataFrame(pairs, columns=COLUMNS)
