"""A named shape on the globe, from whatever the user wrote."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from shapely.affinity import translate

from dpipe.errors import InputError, choose, suggestion
from dpipe.grid import Box, Grid
from dpipe.regions.basins import BASINS
from dpipe.regions.outlines import read_features
from dpipe.regions.sphere import bounding_box, folded

MARGIN = 2.0  # degrees of surroundings, which give a region its background


@dataclass(frozen=True)
class Region:
    name: str
    shape: shapely.Geometry  # in degrees, cut at ±180°
    is_plain_box: bool = False

    @classmethod
    def from_box(cls, name: str, box: Box, *, plain: bool = False) -> "Region":
        return cls(name, folded(shapely.box(*box)), plain)

    @property
    def box(self) -> Box:
        return bounding_box(self.shape)

    @property
    def domain(self) -> Box:
        return self.box.padded(MARGIN)

    @property
    def cube_box(self) -> Box:
        """What a cube made for it covers: a box as it was given, and anything else with its margin."""
        return self.box if self.is_plain_box else self.domain

    def shares(self, grid: Grid) -> np.ndarray:
        """The fraction of each cell that lies inside, planar in degrees."""
        shares = np.zeros(grid.shape)
        for turn in (-360, 0, 360):
            _add_shares(shares, translate(self.shape, turn), grid.lon_edges, grid.lat_edges)
        return np.where(shares > 1e-9, shares, 0)

    def touches(self, grid: Grid) -> bool:
        """Whether any of its area lies in the grid."""
        rows, cols = grid.locate(self.box)
        if not (rows and cols):
            return False
        west, south, east, north = grid.window(rows, cols).box
        return bool(self.shares(Grid(west, south, east - west, north - south, 1, 1)).any())

    def area(self) -> float:
        """Area in m², summed in narrow bands of latitude."""
        box = self.box
        bands = Grid(-180, box.south, 360, (box.north - box.south) / 256, 1, 256)
        shares = np.zeros(bands.shape)
        _add_shares(shares, self.shape, bands.lon_edges, bands.lat_edges)
        return float((shares * bands.area).sum())


RegionLike = str | os.PathLike[str] | Sequence[float] | Region


def parse_region(spec: RegionLike) -> Region:
    """A built-in name, a box W,S,E,N, or FILE[:FEATURE]."""
    if isinstance(spec, Region):
        return spec
    text = os.fspath(spec) if isinstance(spec, str | os.PathLike) else ",".join(str(edge) for edge in spec)
    if not text.strip():
        raise InputError("The region is empty. Give a name, a box W,S,E,N, or an outline file.")
    numbers = text.strip(" ()[]").replace("−", "-")
    if re.fullmatch(r"[-+.\de,; ]+", numbers) and re.search(r"\d", numbers):
        return _parse_box(numbers)
    name = re.sub(r"[ _]", "-", text.strip().casefold())
    if name in BASINS:
        return Region.from_box(name, Box.of(*BASINS[name]))
    path, feature = _split_feature(text)
    if not path.exists():
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"There is no outline file {path}.")
        raise InputError(f"Unknown region '{text}'. {suggestion(text, BASINS)} Or give W,S,E,N or an outline file.")
    features = read_features(path)
    if feature is None:
        return Region(path.stem, shapely.union_all([each.shape for each in features]))
    labels = list(dict.fromkeys([each.name for each in features] + [t for each in features for t in each.labels]))
    name = choose(f"feature of {path.name}:", feature, labels)
    matches = [
        each for each in features if name.casefold() in {label.casefold() for label in (each.name, *each.labels)}
    ]
    return Region(name, shapely.union_all([each.shape for each in matches]))


def read_zones(path: str | os.PathLike[str]) -> list[Region]:
    """One region for each feature of a file."""
    if not os.fspath(path).strip():
        raise InputError("--zones is empty. Give an outline file.")
    return [Region(feature.name, feature.shape) for feature in read_features(Path(path).expanduser())]


def _split_feature(text: str) -> tuple[Path, str | None]:
    """Split at the first colon that ends an existing path, since both a path and a feature may hold colons."""
    for cut in (len(text), *(match.start() for match in re.finditer(":", text))):
        if cut and (path := Path(text[:cut]).expanduser()).exists():
            return path, text[cut + 1 :] or None
    return Path(text.rsplit(":", 1)[0]), None


def _parse_box(text: str) -> Region:
    try:
        west, south, east, north = edges = [float(part) for part in re.split(r"[,; ]+", text)]
    except ValueError:
        raise InputError(f"A box is four numbers, W,S,E,N, not '{text}'.") from None
    if not (-90 <= south < north <= 90 and -360 <= min(west, east) < max(west, east) <= 360):
        raise InputError(
            f"The box {text} is impossible. The order is W,S,E,N (west, south, east, north), "
            "with south below north and both within ±90."
        )
    name = "box_" + "_".join(f"{edge:g}" for edge in edges)
    return Region.from_box(name, Box.of(west, south, east, north), plain=True)


def _add_shares(shares: np.ndarray, shape: shapely.Geometry, lon: np.ndarray, lat: np.ndarray) -> None:
    """Halve the block until it is all inside, all outside, or small, so the work follows the outline's length."""
    block = shapely.box(lon[0], lat[0], lon[-1], lat[-1])
    part = shapely.intersection(shape, block)
    ny, nx = shares.shape
    if part.area == 0:
        return
    if part.area >= block.area * (1 - 1e-12):
        shares += 1
    elif shares.size <= 64:
        cells = shapely.box(lon[None, :-1], lat[:-1, None], lon[None, 1:], lat[1:, None])
        shares += shapely.area(shapely.intersection(cells, part)) / shapely.area(cells)
    elif ny > nx:
        _add_shares(shares[: ny // 2], part, lon, lat[: ny // 2 + 1])
        _add_shares(shares[ny // 2 :], part, lon, lat[ny // 2 :])
    else:
        _add_shares(shares[:, : nx // 2], part, lon[: nx // 2 + 1], lat)
        _add_shares(shares[:, nx // 2 :], part, lon[nx // 2 :], lat)
