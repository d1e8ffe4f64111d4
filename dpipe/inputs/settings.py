"""The settings that are fixed when a cube is created."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import msgspec

from dpipe.caveats import SIMULATED
from dpipe.grid import Box, Grid
from dpipe.regions.extent import Basin, described
from dpipe.sources.orbits.products import Product, product_named
from dpipe.sources.orbits.selection import Filters, Selection
from dpipe.sources.winds.heights import PBL, PRODUCT_WINDS
from dpipe.sources.winds.recipe import WindRecipe

if TYPE_CHECKING:
    from dpipe.sources.orbits.reader import OrbitReader

TIMES = ("overpass_time", "first_overpass_time", "last_overpass_time")
MIGRATED_FROM = "dpipe_migrated_from"  # the attribute that keeps a migrated cube's earlier `dpipe_settings`


@dataclass(frozen=True)
class InputSettings:
    """A request once its files have settled what it left open. A cube keeps its own for good, as `dpipe_settings`."""

    box: Box  # on cell edges
    resolution: float
    product: str | dict[str, Any]  # a row's name, or a product file's table
    gas: str
    variable: str
    value_units: str  # of the variable: "ppb" or "mol m-2"
    min_qa: float
    wind_height: str  # or PRODUCT_WINDS
    wind_hours: tuple[int, ...] = ()
    pressure: str = "product"
    filters: Filters = Filters()  # noqa: RUF009
    simulated: bool = False  # as the first file said of itself
    reader: str = "netcdf"  # the kind of orbit file
    earlier_speed: bool = False  # whether the winds are also read through the day before each overpass
    wind_model: str = ""  # whose winds it holds, where that is on record
    basins: tuple[Basin, ...] = ()  # if it has any, it holds only their boxes, and not the whole of its own
    needs_time: bool = True  # always so for a cube, which therefore does not store it
    needs_screens: bool = False  # never so for a cube

    @classmethod
    def from_json(cls, text: str) -> InputSettings:
        return msgspec.json.decode(text, type=cls)

    def to_json(self) -> str:
        unsaid = [
            "needs_time",
            "needs_screens",
            *(name for name in ("wind_model", "basins") if not getattr(self, name)),
        ]
        return json.dumps({name: value for name, value in asdict(self).items() if name not in unsaid})

    @property
    def grid(self) -> Grid:
        return Grid.covering(self.box, self.resolution)

    @property
    def boxes(self) -> tuple[Box, ...]:
        """The parts of its grid that it holds. They may overlap."""
        return tuple(basin.box for basin in self.basins) or (self.box,)

    @property
    def cell_count(self) -> int:
        """The number of cells in its boxes."""
        if not self.basins:
            return self.grid.ny * self.grid.nx
        from dpipe.regions.sphere import shape_of

        return round(shape_of(self.boxes).area / self.resolution**2)

    @property
    def area_in_words(self) -> str:
        return described(self.basins) if self.basins else str(self.box)

    @property
    def orbit_reader(self) -> OrbitReader:
        from dpipe.sources.registry import ORBIT_READERS

        return ORBIT_READERS[self.reader]

    @property
    def product_row(self) -> Product:
        """The row of the product table by which its files are read."""
        row = product_named(self.product) if isinstance(self.product, str) else self.orbit_reader.product(self.product)
        return row.with_variable(self.variable)

    @property
    def quantity(self) -> str:
        """The name of the cube's main variable."""
        return "xch4" if self.gas == "ch4" and self.value_units == "ppb" else "column"

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that a new cube gets."""
        row = self.product_row
        has_pressure = self.pressure == "era5" or row.dry_air or row.surface_pressure or self.value_units == "ppb"
        optional = {"dry_pressure": has_pressure, "altitude": row.altitude, "albedo": row.albedo}
        optional |= {"averaging_kernel": bool(row.averaging_kernel or row.kernel_profile)}
        optional |= dict.fromkeys(("earlier_speed", "overpass_speed"), self.earlier_speed)
        return (self.quantity, "weight", *(name for name, has in optional.items() if has), *TIMES, "u", "v")

    @property
    def selection(self) -> Selection:
        """Which pixels it keeps."""
        needs_pressure = self.value_units == "ppb" and self.pressure == "product"
        needs = (self.recipe is None, needs_pressure, self.value_units, self.needs_time)
        return Selection(self.product_row, self.min_qa, self.boxes, self.filters, *needs, self.grid, self.needs_screens)

    @property
    def recipe(self) -> WindRecipe | None:
        """Which wind it stores, or None if that is the orbit files' own."""
        if self.wind_height == PRODUCT_WINDS:
            return None
        return WindRecipe(
            self.wind_height, self.wind_hours, self.pressure == "era5", self.earlier_speed, self.wind_model
        )

    @property
    def caveats(self) -> list[str]:
        """What every result from such a cube should say."""
        caveats = [SIMULATED if self.simulated else "", self.product_row.caveat]
        if is_slant_column(self.variable):
            caveats.append("These are slant columns: the map shows where sources lie, not how strong they are.")
        return [caveat for caveat in caveats if caveat]


def reads_earlier_speed(gas: str, wind_height: str | None, wind_hours: tuple[int, ...] | None) -> bool:
    """Whether a new cube also reads the winds of 6 to 18 hours before each overpass. NO2 does not live so long."""
    return gas != "no2" and wind_height != PRODUCT_WINDS and not wind_hours


def is_slant_column(variable: str) -> bool:
    """Whether a variable is a column along the light's path, which gives no rate without an air-mass factor."""
    return "slant" in variable.casefold()


def has_wrong_earlier_speed(attributes: Mapping[str, Any]) -> bool:
    """Whether a cube was begun by a release that took `earlier_speed` over the night's shallow boundary layer.

    That speed is far too slow. It stays in the cube, but has no `overpass_speed` beside it, and so is never used.
    """
    if attributes.get("dpipe_format", 2) > 2 and MIGRATED_FROM not in attributes:
        return False
    first = json.loads(attributes.get(MIGRATED_FROM, attributes.get("dpipe_settings", "{}")))
    return bool(first.get("wind_height") == PBL and first.get("earlier_speed") and not first.get("keeps_depth"))
