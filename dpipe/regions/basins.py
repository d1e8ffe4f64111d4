"""The separate boxes that a cube of several regions holds. Its grid spans them all, and is empty between them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from dpipe.errors import InputError
from dpipe.grid import Box, Grid
from dpipe.regions.extent import MARGIN, Basin, described
from dpipe.regions.region import Region
from dpipe.regions.sphere import bounding_box, separate_boxes, shape_of

DISTANT = 10.0  # degrees between the parts of one outline, beyond which each part gets a box of its own


def basins_of(regions: Sequence[Region], grid: Grid) -> tuple[Basin, ...]:
    """Return the basins of a new cube on this grid, or none if they would fill it, as one region usually does."""
    parts = [(region, bounds) for region in regions for bounds in separate_boxes(region.shape, DISTANT)]
    # The budget of an outline's bounding box must not pass for that of the outline.
    names = [region.name + "_box" * (not _is_box(region)) for region, _ in parts]
    counts = Counter(name.casefold() for name in names)
    basins = []
    for number, (name, (_, bounds)) in enumerate(zip(names, parts), 1):
        box = Box.of(*grid.window(*grid.locate(bounds.padded(MARGIN))).box)
        basins.append(Basin(name if counts[name.casefold()] == 1 else f"{name}_{number}", bounds, box))
    return () if Region.from_box("", grid.box).lies_in(*(basin.box for basin in basins)) else tuple(basins)


def held_part(box: Box, held: Sequence[Box]) -> Box:
    """Return the smallest box round all that the `held` boxes have of a box."""
    return bounding_box(shape_of([box]) & shape_of(held))


def box_to_map(region: Region, settings: Mapping[str, Any]) -> Box:
    """Return the box of a region's map, given a cube's `dpipe_settings`. A region between its basins is refused."""
    if not (basins := _stored(settings)):
        return region.domain
    held = [basin.box for basin in basins]
    if not region.lies_in(*held):
        raise InputError(
            f"The cube holds only {described(basins)}, and the region {region.name} ({region.box}) reaches beyond "
            "them. Choose a region inside them, or ingest this one into a new cube."
        )
    # The margin ends where it would in a cube of that basin alone.
    return held_part(region.domain, held)


def default_regions(settings: Mapping[str, Any], grid: Grid) -> list[Region]:
    """Return the regions to estimate if none is given: the basins in a cube's grid, or none if that has no gaps."""
    basins = _stored(settings)
    if not basins or Region.from_box("", grid.box).lies_in(*(basin.box for basin in basins)):
        return []
    regions = [Region.from_box(basin.name, basin.bounds) for basin in basins]
    if not (regions := [region for region in regions if region.touches(grid)]):
        raise InputError(
            f"The cube holds only {described(basins)}, and none of them lies in this part of it, {grid.box}."
        )
    return regions


def _stored(settings: Mapping[str, Any]) -> list[Basin]:
    return msgspec.convert(settings.get("basins", []), list[Basin])


def _is_box(region: Region) -> bool:
    west, south, east, north = region.box
    return math.isclose(region.shape.area, (east - west) * (north - south))
