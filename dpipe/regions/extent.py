"""What a cube holds for a region. It is apart from the outlines, so that `dpipe status` need not import shapely."""

from collections.abc import Sequence
from dataclasses import dataclass

from dpipe.errors import listing
from dpipe.grid import Box

MARGIN = 2.0  # degrees of surroundings, which give a region its background


@dataclass(frozen=True)
class Basin:
    """One of a cube's regions, or one distant part of a region. The cube keeps its bounds, and not its outline."""

    name: str
    bounds: Box
    box: Box  # what the cube holds for it: the bounds with their margin, on cell edges


def described(basins: Sequence[Basin]) -> str:
    return f"{listing((basin.name for basin in basins), 12)} (each with a margin of {MARGIN:g}°)"
