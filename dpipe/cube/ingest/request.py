"""What a user asked of an ingest, and whether a cube can give it."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from dpipe.cube.settings import PRODUCT_WINDS, CubeSettings
from dpipe.dates import DateRange
from dpipe.errors import InputError, choose
from dpipe.grid import METRES_PER_DEGREE, Box, Grid
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.sources.orbits.instrument import ALONG_TRACK
from dpipe.sources.orbits.selection import Filters
from dpipe.sources.registry import WIND_HEIGHTS

DEFAULT_RESOLUTION = 0.2
MOST_CELLS_ACROSS_A_PIXEL = 12  # which allows 0.005° for TROPOMI
FEW_CELLS = 250_000  # a grid so small costs little, however fine
Place = str | os.PathLike[str]


@dataclass(frozen=True)
class RequestedSettings:
    """What a user asked of an ingest. None means the cube's own setting, or for a new cube the default."""

    box: Box | None = None
    resolution: float | None = None
    product: dict[str, Any] | None = None
    gas: str | None = None
    variable: str | None = None
    min_qa: float | None = None
    wind_height: str | None = None
    wind_hours: tuple[int, ...] | None = None
    pressure: str | None = None
    filters: Filters = Filters()  # noqa: RUF009
    needs_time: bool = True

    def __post_init__(self) -> None:
        for name, choices in (
            ("gas", MOLAR_MASS),
            ("wind_height", (*WIND_HEIGHTS, PRODUCT_WINDS)),
            ("pressure", ("product", "era5")),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, choose(name.replace("_", " "), getattr(self, name), choices))
        if self.min_qa is not None and not 0 <= self.min_qa <= 1:
            raise InputError(f"--min-qa runs from 0 to 1, not {self.min_qa:g}. For a quality of 75, give 0.75.")
        if self.wind_height == PRODUCT_WINDS and (self.wind_hours or self.pressure == "era5"):
            raise InputError("--wind-hours and --pressure era5 need ERA5 files, not --winds product.")
        if self.product and self.gas and self.gas != choose("gas", self.product["gas"], MOLAR_MASS):
            raise InputError(f"The product file describes {self.product['gas']}, not {self.gas}.")
        if self.box:
            self.grid()

    def grid(self) -> Grid:
        """The grid that a new cube would have."""
        if self.box is None:
            raise InputError("A new cube needs --region: a name, a box W,S,E,N, or an outline file.")
        return Grid.covering(self.box, DEFAULT_RESOLUTION if self.resolution is None else self.resolution)

    def check_resolution(self) -> None:
        """Refuse a new cube whose every pixel would be copied into hundreds of cells."""
        pixel_km = min(self.product.get("pixel_size", [0]) if self.product else ALONG_TRACK)
        grid = self.grid()
        finest = 1000 * pixel_km / METRES_PER_DEGREE / MOST_CELLS_ACROSS_A_PIXEL
        if grid.dlat < finest and grid.nx * grid.ny > FEW_CELLS:
            raise InputError(
                f"--resolution {grid.dlat:g} gives cells of {grid.dy:,.0f} m, far finer than a pixel of "
                f"{pixel_km:g} km, and {grid.nx * grid.ny:,} of them. The limit is {finest:.2g}°, and 0.2 is usual."
            )

    def check_against(self, settings: CubeSettings) -> None:
        """Refuse any setting that was given and differs from an existing cube's."""
        requested = {name: value for name, value in vars(self).items() if name not in ("box", "filters", "needs_time")}
        requested |= {name: value for name, value in asdict(self.filters).items() if value is not False}
        requested["variable"] = self.variable and str(settings.product_row.with_variable(self.variable).value)
        requested["region"] = self.box and Grid.covering(self.box, settings.resolution).box
        stored = vars(settings) | asdict(settings.filters) | {"region": settings.box}
        differences = [
            f"--{name.replace('_', '-')} is {_shown(stored[name])} there, not {_shown(value)}"
            for name, value in requested.items()
            if value is not None and value != stored[name]
        ]
        if differences:
            raise InputError(
                f"These settings differ from the existing cube's: {'; '.join(differences)}. "
                "Leave them out, or ingest into a new cube."
            )


@dataclass(frozen=True)
class IngestJob:
    """What one run reads: its sources and dates, with the settings asked for. `dpipe.plume` has one too."""

    request: RequestedSettings
    days: DateRange
    storage_options: Mapping[str, Any] | None
    orbits: Sequence[Any] = ()
    winds: Sequence[Any] = ()
    collection: str | None = None
    strict: bool = False
    is_refresh: bool = False  # then days without winds, and sources with nothing new, are routine


def as_list(places: Place | Iterable[Place] | None) -> list[Place]:
    """One place or several, as a list. None gives an empty one."""
    if places is None:
        return []
    listed = [places] if isinstance(places, str | os.PathLike) else list(places)
    if not listed:  # such as a glob that matched nothing, which must not mean a public archive
        raise InputError("The list of orbit or wind files is empty.")
    return listed


def parse_winds(winds: Place | Iterable[Place] | None, height: str | None) -> tuple[list[Place], str | None]:
    """The sources and the height, of which the orbit files' own wind has only the second."""
    sources = as_list(winds)
    if PRODUCT_WINDS not in sources:
        return sources, height
    if len(sources) > 1 or height not in (None, "10m", PRODUCT_WINDS):
        raise InputError("--winds product is the orbit files' own 10 m wind. It takes no other source or height.")
    return [], PRODUCT_WINDS


def parse_hours(hours: str | Iterable[int] | None) -> tuple[int, ...] | None:
    """The sorted UTC hours of --wind-hours."""
    if hours is None:
        return None
    words = hours.replace(",", " ").split() if isinstance(hours, str) else [str(hour) for hour in hours]
    if not words or not all(word.isdecimal() and int(word) < 24 for word in words):
        raise InputError(f"--wind-hours takes whole UTC hours from 0 to 23, such as 17,18,19, not '{hours}'.")
    return tuple(sorted({int(word) for word in words}))


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return f"the product file '{value['name']}' {json.dumps(value)[:60]}…"
    if isinstance(value, tuple) and not isinstance(value, Box):
        return ",".join(map(str, value)) or "unset"
    return "unset" if value is None else str(value)
