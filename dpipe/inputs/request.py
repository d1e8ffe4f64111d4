"""The orbits and winds that a user requested, and the settings that follow from the request."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import xarray as xr

from dpipe.dates import ALWAYS, EARLIEST, DateRange
from dpipe.errors import InputError, choose, expect, listing
from dpipe.grid import METRES_PER_DEGREE, Box, Grid
from dpipe.inputs.cached_scans import SavedSources
from dpipe.inputs.settings import InputSettings, reads_earlier_speed
from dpipe.instrument import ALONG_TRACK
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.options.declarations import Filters, InputOptions, ReadingOptions
from dpipe.regions.basins import basins_of
from dpipe.regions.extent import MARGIN, Basin
from dpipe.regions.region import Region, listed_regions, parse_regions
from dpipe.sources.grids.reader import FACTS as GRID_FACTS
from dpipe.sources.orbits.products import read_product_file
from dpipe.sources.winds.heights import LAYER, PRODUCT_WINDS, metres, parse_height
from dpipe.storage import Location, Place

ANY_COLLECTION = "any"
DEFAULT_RESOLUTION = 0.2
# A plume of NO2 fades within two cells of 0.2°. At 0.05°, a hotspot's rate depends too much on the source's width.
NO2_RESOLUTION = 0.1
MAX_CELLS_IN_FOOTPRINT = 1.5  # along each axis, by default: finer cells would only repeat their neighbours
MAX_CELLS_ACROSS_PIXEL = 12  # which allows 0.005° for TROPOMI
SMALL_GRID_CELLS = 250_000  # a grid so small costs little, however fine
_CHOICES = {"gas": MOLAR_MASS, "pressure": ("product", "era5")}
_SETTINGS = ("resolution", "product", "gas", "variable", "min_qa", "wind_height", "wind_hours", "pressure")


@dataclass(frozen=True, kw_only=True)
class InputRequest(ReadingOptions):
    """What one run is to read. A setting that is None is an existing cube's own, or else the default."""

    orbits: Sequence[Place] = ()
    winds: Sequence[Place | xr.Dataset] = ()
    orbit_facts: Mapping[str, str] = field(default_factory=dict)
    wind_facts: Mapping[str, str] = field(default_factory=dict)
    collection: str | None = None
    days: DateRange = ALWAYS
    is_refresh: bool = False  # then days without winds, and sources with nothing new, are routine
    regions: Sequence[Region] = ()  # a new cube holds each with its margin, and an existing cube must cover them
    box: Box | None = None  # in place of regions, exactly the area to read
    resolution: float | None = None
    product: dict[str, Any] | None = None
    wind_hours: tuple[int, ...] | None = None
    filters: Filters = Filters()  # noqa: RUF009
    needs_time: bool = True
    needs_screens: bool = False

    @classmethod
    def of(cls, *, orbits: Any = None, winds: Any = None, region: Any = None, **options: Any) -> "InputRequest":
        """Parse the arguments of `dpipe.ingest` or `dpipe.plume`. Any other field of a request may be given too."""
        declared = options.keys() & {each.name for each in fields(InputOptions)}
        given = InputOptions(**{name: options.pop(name) for name in declared})
        expect(str | os.PathLike | None, "a path", product=given.product)
        winds, height = _listed(winds=winds), given.wind_height
        if any(isinstance(source, str) and source == PRODUCT_WINDS for source in winds):
            if len(winds) > 1 or height not in (None, "10m", PRODUCT_WINDS):
                raise InputError(
                    "--winds product uses the orbit files' 10 m wind, so it cannot be combined with another wind "
                    "source or another --wind-height."
                )
            winds, height = [], PRODUCT_WINDS
        parsed = {
            "orbits": _listed(orbits=orbits),
            "winds": winds,
            "regions": tuple(dict.fromkeys(parse_regions(listed_regions(region)))),
            "collection": _parse_collection(given.collection),
            "days": DateRange.parse(given.start, given.end).until(),
            "product": None if given.product is None else read_product_file(Path(given.product).expanduser()),
            "wind_height": None if height is None else parse_height(height),
            "wind_facts": parse_facts("wind", given.wind_facts),
            "orbit_facts": parse_facts("orbit", options.get("orbit_facts")),
            "wind_hours": _parse_hours(given.wind_hours),
            "filters": Filters(**given.shared_with(Filters)),
        }
        return cls(**given.shared_with(ReadingOptions) | options | parsed)

    def __post_init__(self) -> None:
        super().__post_init__()
        expect(str | None, "text", variable=self.variable)
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, choose(name.replace("_", " "), getattr(self, name), choices))
        if self.min_qa is not None and not 0 <= self.min_qa <= 1:
            raise InputError(f"--min-qa must be from 0 to 1, not {self.min_qa:g}. For a quality of 75, give 0.75.")
        if self.wind_height == PRODUCT_WINDS and (self.wind_hours or self.pressure == "era5"):
            raise InputError("--wind-hours and --pressure era5 need ERA5 files, not --winds product.")
        if self.product and self.gas and self.gas != choose("gas", self.product["gas"], MOLAR_MASS):
            raise InputError(f"The product file describes {self.product['gas']}, not {self.gas}.")

    def facts_of(self, role: str) -> Mapping[str, str]:
        """Return the facts stated about the orbit or wind files. A wind height in m serves files that give none."""
        height = {"height": str(metres(self.wind_height))} if metres(self.wind_height) else {}
        return height | dict(self.wind_facts) if role == "winds" else self.orbit_facts

    def days_to_read(self, saved: SavedSources) -> DateRange:
        """A refresh with no start of its own begins at the earliest start that the cube remembers."""
        if self.is_refresh and self.days.first == EARLIEST:
            return DateRange(DateRange.parse(saved.start, None).first, self.days.last)
        return self.days

    def grid(self) -> Grid:
        """Return the stated grid of a new cube, or else the coarsest that it could get by default."""
        if (box := Box.spanning(each.domain for each in self.regions) if self.regions else self.box) is None:
            raise InputError("A new cube needs --region: a name, a box W,S,E,N, or an outline file.")
        try:
            return Grid.covering(box, DEFAULT_RESOLUTION if self.resolution is None else self.resolution)
        except InputError as error:
            raise InputError(f"{error} With its {MARGIN:g}° margin, the region is {box}.") from None

    def basins(self, grid: Grid) -> tuple[Basin, ...]:
        """Return the parts of a new cube's grid that it is to hold, or none if it is to hold all."""
        return basins_of(self.regions, grid) if self.regions else ()

    def boxes(self) -> tuple[Box, ...]:
        """Return the boxes that a new cube would hold on its `grid`."""
        return tuple(basin.box for basin in self.basins(self.grid())) or (self.grid().box,)

    def grid_for(self, gas: str, footprint: float) -> Grid:
        """Return a new cube's grid, once its files have told the gas and the length of a pixel in degrees.

        By default NO2 gets finer cells, where its pixels can fill them and the region is small enough to afford them.
        """
        if gas == "no2" and self.resolution is None and self.regions:
            is_small = self._largest_box() / NO2_RESOLUTION**2 <= SMALL_GRID_CELLS
            if is_small and footprint <= MAX_CELLS_IN_FOOTPRINT * NO2_RESOLUTION:
                return replace(self, resolution=NO2_RESOLUTION).grid()
        return self.grid()

    def check_resolution(self) -> None:
        """Refuse a new cube whose every pixel would be copied into hundreds of cells."""
        pixel_km = min(self.product.get("pixel_size", [0]) if self.product else ALONG_TRACK)
        grid = self.grid()
        finest = 1000 * pixel_km / METRES_PER_DEGREE / MAX_CELLS_ACROSS_PIXEL
        cells = round(self._largest_box() / grid.dlat**2)
        if grid.dlat < finest and cells > SMALL_GRID_CELLS:
            raise InputError(
                f"--resolution {grid.dlat:g} gives cells of {grid.dy:,.0f} m, far finer than a pixel of "
                f"{pixel_km:g} km, and {cells:,} of them in the region and its {MARGIN:g}° margin. "
                f"The limit is {finest:.2g}°, and 0.2 is usual, or 0.1 for NO2."
            )

    def check_against(self, settings: InputSettings) -> None:
        """Refuse a region that an existing cube does not cover, and any given setting that differs from its own."""
        if beyond := self._beyond(settings):
            raise InputError(
                f"The existing cube {beyond} A cube cannot grow: choose a region inside it, or ingest into a new cube."
            )
        if differences := self._differences(settings):
            raise InputError(
                f"These settings differ from the existing cube's: {differences}. "
                "Leave them out, or ingest into a new cube."
            )

    def check_against_source(self, settings: InputSettings, source: Location) -> None:
        """Refuse what a new cube cannot get from the cube that is its source. Only its winds may differ."""
        if beyond := self._beyond(settings):
            raise InputError(f"{source} {beyond}")
        if differences := replace(self, wind_height=None, wind_hours=None)._differences(settings):
            raise InputError(
                f"These settings differ from those of {source}: {differences}. Leave them out, or give the orbit files."
            )

    def wind_settings(self, gas: str) -> dict[str, Any]:
        """A new cube's settings for its winds. The survey of the winds settles a height that is left open."""
        return {
            "wind_height": self.wind_height or LAYER,
            "wind_hours": self.wind_hours or (),
            "earlier_speed": reads_earlier_speed(gas, self.wind_height, self.wind_hours),
        }

    def _largest_box(self) -> float:
        """In square degrees. Each of several regions then gets the cells that it would get alone."""
        return max((east - west) * (north - south) for west, south, east, north in self.boxes())

    def _beyond(self, settings: InputSettings) -> str:
        """Say which regions a cube does not cover, if there are any."""
        outside = [region for region in self.regions if not region.lies_in(*settings.boxes)]
        places = listing(f"{each.name} ({each.box})" if len(self.regions) > 1 else str(each.box) for each in outside)
        return f"covers {settings.area_in_words}, and --region reaches beyond that, to {places}." if outside else ""

    def _differences(self, settings: InputSettings) -> str:
        requested = {name: getattr(self, name) for name in _SETTINGS}
        requested |= {name: value for name, value in asdict(self.filters).items() if value is not False}
        requested["variable"] = self.variable and str(settings.product_row.with_variable(self.variable).value)
        stored = vars(settings) | asdict(settings.filters)
        return "; ".join(
            f"--{name.replace('_', '-')} is {_shown(stored[name])} in that cube, not {_shown(value)}"
            for name, value in requested.items()
            if value is not None and value != stored[name]
        )


def _listed(**argument: Any) -> list[Any]:
    """Return one path or several as a list, which is empty for None."""
    expect(os.PathLike | Iterable | None, "a path or a list of paths", **argument)
    (places,) = argument.values()
    listed = [] if places is None else [places] if isinstance(places, str | os.PathLike | xr.Dataset) else list(places)
    for place in listed:
        expect(str | os.PathLike | xr.Dataset, "paths, or for winds a Dataset", **dict.fromkeys(argument, place))
    if places is not None and not listed:  # such as a glob that matched nothing, which must not mean a public archive
        raise InputError("The list of orbit or wind files is empty.")
    return listed


def parse_facts(of: str, facts: Mapping[str, Any] | str | Iterable[str] | None) -> dict[str, str]:
    """Parse --wind-facts or --orbit-facts, from a mapping or from words of the form KEY=VALUE."""
    expect(Iterable | None, "a dict", **{f"{of}_facts": facts})
    if not isinstance(facts, Mapping):
        words = [facts] if isinstance(facts, str) else list(facts or ())
        facts = {key: value for key, _, value in (str(word).partition("=") for word in words)}
    for key in (key for key, value in facts.items() if not str(value).strip() or not str(key).strip()):
        raise InputError(
            f"--{of}-facts takes KEY=VALUE, such as units={'km/h' if of == 'wind' else 'ppb'}, not '{key}'."
        )
    for key in facts if of == "orbit" else ():
        choose("fact of a grid", key, GRID_FACTS)
    return {str(key).strip().casefold(): str(value).strip() for key, value in facts.items()}


def _parse_collection(collection: str | int | None) -> str | None:
    """Return --collection as two digits, or SRON's four, or ANY_COLLECTION."""
    text = None if collection is None else str(collection).strip().casefold()
    if text is None or text == ANY_COLLECTION:
        return text
    if not (text.isascii() and text.isdecimal() and int(text) < 10_000):
        raise InputError(f"--collection takes a number such as 03, or {ANY_COLLECTION}, not '{collection}'.")
    return f"{int(text):0{4 if len(text) > 2 else 2}}"


def _parse_hours(hours: str | Iterable[int] | None) -> tuple[int, ...] | None:
    """The sorted UTC hours of --wind-hours."""
    expect(Iterable | None, "a list of hours", wind_hours=hours)
    if hours is None:
        return None
    words = hours.replace(",", " ").split() if isinstance(hours, str) else [str(hour) for hour in hours]
    if not words or not all(word.isdecimal() and int(word) < 24 for word in words):
        raise InputError(f"--wind-hours takes whole UTC hours from 0 to 23, such as 17,18,19, not '{hours}'.")
    return tuple(sorted({int(word) for word in words}))


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return f"the product file '{value['name']}' {json.dumps(value)[:60]}…"
    if isinstance(value, tuple):
        return ",".join(map(str, value)) or "unset"
    return "unset" if value is None else str(value)
