"""A named shape on the globe, parsed from a built-in name, a box or an outline file."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from dpipe.errors import InputError, expect, listing, suggestion
from dpipe.grid import Box, Grid, area_from_equator
from dpipe.regions.extent import MARGIN
from dpipe.regions.outlines import (
    OUTLINE_SUFFIXES,
    Features,
    as_file,
    is_in_memory,
    names_of,
    picked,
    read_features,
    usable,
)
from dpipe.regions.sphere import bounding_box, edges_of, folded, shape_of

BASINS = {
    "permian": (-105.2, 29.4, -100.0, 34.0),
    "appalachia": (-82.6, 38.0, -75.4, 42.2),
    "bakken": (-105.0, 46.6, -101.6, 49.0),
    "anadarko": (-101.6, 34.4, -97.0, 37.4),
    "eagle-ford": (-100.6, 27.4, -96.6, 30.2),
    "haynesville": (-95.2, 31.0, -92.8, 33.0),
    "san-juan": (-108.8, 36.0, -106.8, 37.6),
    "hassi-messaoud": (4.8, 30.2, 8.2, 32.8),
    "south-caspian": (53.0, 37.2, 56.0, 40.2),
    "amu-darya": (59.6, 35.8, 65.6, 40.4),
    "upper-silesia": (18.0, 49.6, 19.8, 50.6),
    "kuzbass": (85.0, 53.0, 88.6, 56.0),
    "shanxi": (110.2, 34.6, 114.6, 40.8),
    "bowen": (147.0, -25.0, 150.4, -20.4),
    "global": (-180.0, -90.0, 180.0, 90.0),
}
ALL_BASINS = "basins"


@dataclass(frozen=True)
class Region:
    """A named area, such as a basin or one of its zones."""

    name: str
    shape: shapely.Geometry  # in degrees, cut at ±180°

    @classmethod
    def from_box(cls, name: str, box: Box) -> "Region":
        return cls(name, folded(shapely.box(*box)))

    @cached_property
    def box(self) -> Box:
        return bounding_box(self.shape)

    @property
    def domain(self) -> Box:
        """Its bounding box with the MARGIN round it, which its map covers, and so does a cube made for it."""
        return self.box.padded(MARGIN)

    def shares(self, grid: Grid) -> np.ndarray:
        """The fraction of each cell that lies inside, planar in degrees."""
        from dpipe.kernels.overlap import covered  # here, so that `dpipe status` need not load numba

        shares = np.zeros(grid.shape)
        west, _, east, _ = self.shape.bounds
        for turn in (-360, 0, 360):
            if west + turn < grid.lon_edges[-1] and east + turn > grid.west:
                corner, cell = (grid.west - turn, grid.south), (grid.dlon, grid.dlat)
                starts, ends = ((points - corner) / cell for points in self._edges)
                shares += covered(starts, ends, grid.shape)
        return np.where(shares > 1e-9, np.minimum(shares, 1), 0)

    def touches(self, grid: Grid) -> bool:
        """Whether any of its area lies in the grid."""
        rows, cols = grid.locate(self.box)
        if not (rows and cols):
            return False
        west, south, east, north = grid.window(rows, cols).box
        return bool(self.shares(Grid(west, south, east - west, north - south, 1, 1)).any())

    def lies_in(self, *boxes: Box) -> bool:
        """Whether some boxes together cover all of it, but for rounding."""
        return bool(shape_of(box.padded(1e-6) for box in boxes).covers(self.shape))

    def area(self) -> float:
        """m², by Green's theorem, with Simpson's rule along each edge."""
        starts, ends = edges_of(shapely.segmentize(self.shape, 1))
        first, middle, last = (area_from_equator(lat) for lat in (starts[:, 1], (starts + ends)[:, 1] / 2, ends[:, 1]))
        return float((starts - ends)[:, 0] @ (first + 4 * middle + last) / 6)

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        return edges_of(self.shape)

    def __getstate__(self) -> dict[str, Any]:
        """What is cached stays behind, so that tasks are small."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


RegionLike = Features | Sequence[float] | Region


def listed_regions(specs: Any) -> list[Any]:
    """A list for `parse_region`, from None, from one region in any form that it takes, or from several."""
    is_one = isinstance(specs, str | os.PathLike | Region) or is_in_memory(specs)
    if not is_one:
        expect(Iterable | None, "a region or a list of regions", regions=specs)
    listed = [] if specs is None else [specs] if is_one else list(specs)
    return [listed] if listed and isinstance(listed[0], Real) else listed


def parse_regions(specs: Iterable[Any]) -> list[Region]:
    """A region for each of `listed_regions`, and for each entry of one that maps names to regions."""
    return [region for spec in specs for region in (_named(spec) if _maps_names(spec) else [parse_region(spec)])]


def _maps_names(spec: Any) -> bool:
    """GeoJSON is a mapping too."""
    return isinstance(spec, Mapping) and not (isinstance(spec.get("type"), str) and spec["type"][:1].isupper())


def _named(regions: Mapping[Any, Any]) -> list[Region]:
    if not regions:
        raise InputError("The mapping of names to regions is empty.")
    named = []
    for name, spec in regions.items():
        try:
            named.append(replace(parse_region(spec), name=str(name)))
        except InputError as error:
            raise InputError(f"In '{name}': {error}") from None
    return named


def parse_region(spec: Any) -> Region:
    """A built-in name, a box W,S,E,N, FILE[:FEATURE], any of those after NAME=, or geometries in memory."""
    if isinstance(spec, Region):
        return spec
    if _maps_names(spec := _with_name(spec)):
        first, *others = named = _named(spec)
        return (
            Region(" + ".join(each.name for each in named), shapely.union_all([each.shape for each in named]))
            if others
            else first
        )
    if is_in_memory(spec):
        with as_file(spec, "region") as path:
            features = usable(read_features(path), path)
        shape = shapely.union_all([feature.shape for feature in features])
        unnamed = "shape_" + "_".join(f"{edge:g}" for edge in shape.bounds)
        return Region(names_of(features, unnamed)[0] if len(features) == 1 and features[0].texts else unnamed, shape)
    expect(os.PathLike | Iterable, "a name, a box, a path or a geometry", region=spec)
    text = os.fspath(spec) if isinstance(spec, str | os.PathLike) else ",".join(str(edge) for edge in spec)
    if not text.strip():
        raise InputError("The region is empty. Give a name, a box W,S,E,N, or an outline file.")
    if numbers := _as_numbers(text):
        return _parse_box(numbers)
    if name := _as_basin(text):
        return Region.from_box(name, Box.of(*BASINS[name]))
    path, feature = _split_feature(text)
    if not os.path.exists(path):
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"There is no outline file {path}.")
        raise InputError(f"Unknown region '{text}'. {suggestion(text, BASINS)} Or give W,S,E,N or an outline file.")
    name, features = picked(read_features(path), feature, path)
    return Region(name, features[0].shape if len(features) == 1 else shapely.union_all([f.shape for f in features]))


def read_zones(spec: Any, field: str | None = None) -> list[Region]:
    """One region for each feature of FILE[:LAYER], named by its `field`. Also NAME=REGION, `basins`, or a list."""
    if isinstance(spec, list | tuple) and not is_in_memory(spec):
        zones = [zone for part in spec for zone in read_zones(part, field)]
        if twins := [name for name, count in Counter(zone.name for zone in zones).items() if count > 1]:
            raise InputError(f"Two sets of zones both have {listing(twins)}. Rename them, or run each set separately.")
        return zones
    if isinstance(spec, str) and spec == ALL_BASINS and not os.path.isfile(spec):
        return [parse_region(name) for name in BASINS if name != "global"]
    if _maps_names(spec := _with_name(spec)):
        return _named(spec)
    if is_in_memory(spec):
        with as_file(spec, "zone") as path:
            return read_zones(path, field)
    expect(str | os.PathLike, "a path, a GeoDataFrame, or a mapping of names to regions", zones=spec)
    if not os.fspath(spec).strip():
        raise InputError("--zones is empty. Give an outline file, or NAME=W,S,E,N.")
    path, part = _split_feature(os.fspath(spec))
    if not os.path.exists(path) and (_as_numbers(str(spec)) or _as_basin(str(spec))):
        raise InputError(f"A zone that is not from an outline file needs a name, as in --zones north={spec}")
    _, features = picked(read_features(path), part, path, joins=False)
    return [Region(name, feature.shape) for name, feature in zip(names_of(features, path.stem, field), features)]


def anchored(text: str, folder: Path) -> str:
    """A region's text with the absolute path of its file, if that lies in `folder`. Its name and feature are kept."""
    for start in (0, *_name_ends(text)):
        spec = text[start:].strip()
        if _as_numbers(spec) or _as_basin(spec) or spec == ALL_BASINS:
            break
        if (file := spec.partition(":")[0]) and os.path.exists(folder / file):
            return text[:start] + os.path.join(folder.absolute(), spec)
    return text


def _with_name(spec: Any) -> Any:
    """NAME=REGION as a mapping, and anything else as it is. Both a name and a path may hold equals signs."""
    if not isinstance(spec, str) or _is_file(spec):
        return spec
    splits = [(spec[: end - 1].strip(), spec[end:].strip()) for end in _name_ends(spec)]
    for name, rest in splits:
        if _as_numbers(rest) or _as_basin(rest) or _is_file(rest):
            return {name: rest}
    # It is wrong either way, and this only chooses whether the error speaks of a name or of a missing path.
    return dict(splits[:1]) if splits and os.sep not in splits[0][0] else spec


def _name_ends(text: str) -> list[int]:
    """The positions after each equals sign that could end a name. The one in FILE:FIELD=VALUE cannot."""
    suffixes = "|".join(map(re.escape, (*OUTLINE_SUFFIXES, ".zip")))
    head = re.split(f"(?:{suffixes}):", text, flags=re.IGNORECASE)[0]
    return [sign.end() for sign in re.finditer("=", head) if head[: sign.start()].strip()]


def _as_numbers(text: str) -> str | None:
    """The numbers of a box without any brackets, if the text holds nothing else."""
    numbers = text.strip(" ()[]").replace("−", "-")
    return numbers if re.fullmatch(r"[-+.\de,; ]+", numbers) and re.search(r"\d", numbers) else None


def _as_basin(text: str) -> str | None:
    """The built-in name that the text spells, if any."""
    name = re.sub(r"[ _]", "-", text.strip().casefold())
    return name if name in BASINS else None


def _is_file(text: str) -> bool:
    """Whether the text is FILE[:FEATURE] for a file or a folder that exists."""
    return bool(text.partition(":")[0]) and os.path.exists(_split_feature(text)[0])


def _split_feature(text: str) -> tuple[Path, str | None]:
    """Split at the first colon that ends an existing path, since both a path and a feature may hold colons."""
    for cut in (len(text), *(match.start() for match in re.finditer(":", text))):
        if cut and os.path.exists(path := os.path.expanduser(text[:cut])):
            return Path(path), text[cut + 1 :] or None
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
    return Region.from_box(name, Box.of(west, south, east, north))
