"""Regular latitude-longitude grids: edges, areas, spacing in metres, and periodic longitude."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dpipe.errors import InputError

EARTH_RADIUS = 6_371_007.2  # m: the sphere with the area of the WGS84 ellipsoid
METRES_PER_DEGREE = EARTH_RADIUS * math.pi / 180
MAX_CELLS = 200_000_000  # a 0.02° globe has 162 million
_ROUNDING = 1e-6  # of a cell

AXIS_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "time": {"standard_name": "time", "axis": "T", "bounds": "time_bounds"},
    "lat": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y", "bounds": "lat_bounds"},
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X", "bounds": "lon_bounds"},
}


class Box(NamedTuple):
    """Degrees. `west` lies in [-180, 180), and `east` passes 180 where the box crosses the antimeridian."""

    west: float
    south: float
    east: float
    north: float

    @classmethod
    def of(cls, west: float, south: float, east: float, north: float) -> "Box":
        width = east - west if east > west else east - west + 360
        if width >= 360:
            return cls(-180, south, 180, north)
        turns = 360 * math.floor((west + 180) / 360)
        return cls(west - turns, south, west - turns + width, north)

    @classmethod
    def spanning(cls, boxes: Iterable["Box"]) -> "Box":
        """The box that holds some others. It crosses the antimeridian only if one of them does."""
        wests, souths, easts, norths = zip(*boxes)
        return cls.of(min(wests), min(souths), max(easts), max(norths))

    def padded(self, degrees: float) -> "Box":
        west, south, east, north = self
        return Box.of(west - degrees, max(south - degrees, -90), east + degrees, min(north + degrees, 90))

    def __str__(self) -> str:
        return f"{self.west:g},{self.south:g},{self.east - 360 * (self.east > 180):g},{self.north:g}"


@dataclass(frozen=True)
class Grid:
    """Cells of `dlat` by `dlon` degrees, counted from the south-west corner."""

    west: float
    south: float
    dlon: float
    dlat: float
    nx: int
    ny: int

    @classmethod
    def covering(cls, box: Box, resolution: float) -> "Grid":
        """The box, snapped outward to cell edges at multiples of the resolution."""
        if not 1e-4 <= resolution <= 30:
            raise InputError(f"The resolution must lie between 0.0001 and 30 degrees, not {resolution}.")
        col, row = (math.floor(edge / resolution + _ROUNDING) for edge in box[:2])
        col_end, row_end = (math.ceil(edge / resolution - _ROUNDING) for edge in box[2:])
        nx, ny = max(col_end - col, 1), max(row_end - row, 1)
        round_the_globe = nx * resolution > 360 - _ROUNDING
        if round_the_globe or max(-row, row_end) * resolution > 90 + _ROUNDING:
            if abs(90 / resolution - round(90 / resolution)) > _ROUNDING:
                raise InputError(
                    f"A grid round the globe or up to a pole needs a resolution that divides 90°, not {resolution}."
                )
            if round_the_globe:
                col = -round(180 / resolution)
                nx = round(360 / resolution)
        if nx * ny > MAX_CELLS:
            raise InputError(
                f"A grid of {ny:,} × {nx:,} cells exceeds the limit of {MAX_CELLS:,}. Choose a coarser resolution or "
                "a smaller region."
            )
        return cls(round(col * resolution, 9), round(row * resolution, 9), resolution, resolution, nx, ny)

    @classmethod
    def from_centres(cls, lat: np.ndarray, lon: np.ndarray) -> "Grid":
        """The grid with these ascending, evenly spaced centres."""
        steps = {}
        for name, centres in (("latitude", lat), ("longitude", lon)):
            if len(centres) < 2:
                raise InputError(f"The cube is one cell wide in {name}, and a divergence needs at least three.")
            step = float(centres[-1] - centres[0]) / (len(centres) - 1)
            if not (step > 0 and np.allclose(np.diff(centres), step, rtol=0.01, atol=0)):
                raise InputError(f"The cube's {name}s are not evenly spaced. Regrid it first.")
            steps[name] = _tidy(step, 1e-5 * step)
        dlat, dlon = steps.values()
        west, south = _tidy(lon[0] - dlon / 2, 1e-3 * dlon), _tidy(lat[0] - dlat / 2, 1e-3 * dlat)
        return cls(west, south, dlon, dlat, len(lon), len(lat))

    def __getstate__(self) -> dict[str, Any]:
        """Cached arrays stay behind, so that tasks are small and tokens do not change."""
        return asdict(self)

    @property
    def shape(self) -> tuple[int, int]:
        return self.ny, self.nx

    @property
    def span(self) -> float:
        """Degrees along its longer side."""
        return max(self.nx * self.dlon, self.ny * self.dlat)

    @property
    def periodic(self) -> bool:
        return abs(self.nx * self.dlon - 360) < 0.01 * self.dlon

    @property
    def box(self) -> Box:
        return Box(self.west, self.south, float(self.lon_edges[-1]), float(self.lat_edges[-1]))

    @cached_property
    def lat_edges(self) -> np.ndarray:
        return np.round(self.south + self.dlat * np.arange(self.ny + 1), 9)

    @cached_property
    def lon_edges(self) -> np.ndarray:
        return np.round(self.west + self.dlon * np.arange(self.nx + 1), 9)

    @cached_property
    def lat(self) -> np.ndarray:
        return np.round(self.south + self.dlat * (np.arange(self.ny) + 0.5), 9)

    @cached_property
    def lon(self) -> np.ndarray:
        return np.round(self.west + self.dlon * (np.arange(self.nx) + 0.5), 9)

    @property
    def dy(self) -> float:
        """Metres between rows."""
        return self.dlat * METRES_PER_DEGREE

    @property
    def dx(self) -> np.ndarray:
        """Metres between columns, for each row."""
        return self.dlon * METRES_PER_DEGREE * np.cos(np.radians(self.lat))

    @cached_property
    def area(self) -> np.ndarray:
        """Cell area in m² on the WGS84 ellipsoid, as a column with one value for each row."""
        return (np.diff(area_from_equator(self.lat_edges)) * self.dlon)[:, None]

    def window(self, rows: range, cols: range) -> "Grid":
        """Part of the grid. The ranges may reach past its edges."""
        west, south = self.west + cols.start * self.dlon, self.south + rows.start * self.dlat
        return Grid(round(west, 9), round(south, 9), self.dlon, self.dlat, len(cols), len(rows))

    def locate(self, box: Box) -> tuple[range, range]:
        """The rows and columns that the box touches. On a periodic grid, columns may run past the last."""
        rows = _touched(box.south - self.south, box.north - self.south, self.dlat)
        rows = range(max(rows.start, 0), min(rows.stop, self.ny))
        west, width = (box.west - self.west) % 360, box.east - box.west
        if self.periodic:
            cols = _touched(west, west + width, self.dlon)
            return rows, cols if len(cols) < self.nx else range(self.nx)
        turns = [_touched(start, start + width, self.dlon) for start in (west - 360, west)]
        parts = [part for turn in turns if (part := range(max(turn.start, 0), min(turn.stop, self.nx)))]
        return rows, range(parts[0].start, parts[-1].stop) if parts else range(0)

    def box_numbers(self, boxes: Sequence[Box], index: np.ndarray) -> np.ndarray:
        """For cells given by their flat index, the number of the first box that touches each, or -1 if none does."""
        row, col = np.divmod(index, self.nx)
        numbers = np.full(len(index), -1)
        for number, (rows, cols) in reversed(list(enumerate(map(self.locate, boxes)))):
            numbers[(row >= rows.start) & (row < rows.stop) & ((col - cols.start) % self.nx < len(cols))] = number
        return numbers


def western_end(lon: np.ndarray) -> float:
    """Of some longitudes in any order, the one that follows their widest gap."""
    ordered = np.unique(lon)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    return float(ordered[np.argmax(gaps > 0.99 * gaps.max())])


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(place, 3) from the Earth's centre, for degrees east and north. Distances between them know no antimeridian."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def area_from_equator(lat: np.ndarray) -> np.ndarray:
    """m² for each degree of longitude up to these latitudes, on the WGS84 ellipsoid."""
    semi_minor, eccentricity = 6_356_752.314245, 0.0818191908426
    sine = np.sin(np.radians(np.clip(lat, -90, 90)))
    zone = sine / (1 - (eccentricity * sine) ** 2) + np.arctanh(eccentricity * sine) / eccentricity
    return semi_minor**2 / 2 * math.radians(1) * zone


def cf_coordinates(grid: Grid, first_days: np.ndarray, end_days: np.ndarray) -> dict[str, Any]:
    """Coordinates and bounds for an xarray Dataset. Each time starts on one day and ends as another begins."""
    starts, ends = np.array([first_days, end_days]).astype("datetime64[D]").astype("datetime64[ns]")
    axes = {
        "time": (starts, starts, ends),
        "lat": (grid.lat, grid.lat_edges[:-1], grid.lat_edges[1:]),
        "lon": (grid.lon, grid.lon_edges[:-1], grid.lon_edges[1:]),
    }
    # CF allows no fill value on a coordinate, and no 64-bit integer.
    encodings: dict[str, dict[str, Any]] = {name: {"_FillValue": None} for name in axes}
    encodings["time"] = {"units": "days since 1970-01-01", "calendar": "standard", "dtype": "int32"}
    coordinates: dict[str, Any] = {}
    for name, (values, lower, upper) in axes.items():
        coordinates[name] = (name, values, AXIS_ATTRIBUTES[name], encodings[name])
        coordinates[f"{name}_bounds"] = ((name, "bounds"), np.column_stack([lower, upper]), {}, encodings[name])
    return coordinates


def _touched(low: float, high: float, step: float) -> range:
    return range(math.floor(low / step + _ROUNDING), math.ceil(high / step - _ROUNDING))


def _tidy(value: float, tolerance: float) -> float:
    """Undo the error of coordinates stored in single precision."""
    short = round(float(value), 4)
    return short if abs(short - value) <= tolerance else float(value)
