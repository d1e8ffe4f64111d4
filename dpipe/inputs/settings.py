"""The settings that a cube keeps for good."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import msgspec

from dpipe.caveats import SIMULATED
from dpipe.grid import Box, Grid
from dpipe.sources.orbits.products import Product, product_named
from dpipe.sources.orbits.selection import Filters, Selection
from dpipe.sources.winds.heights import PRODUCT_WINDS
from dpipe.sources.winds.recipe import WindRecipe

if TYPE_CHECKING:
    from dpipe.sources.orbits.reader import OrbitReader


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
    keeps_depth: bool = False  # whether `pbl` winds before an overpass are means over its boundary layer's depth
    low_winds: bool = False  # whether a profile takes in the winds at 10 and 100 m
    wind_model: str = ""  # whose winds it holds, where that is on record
    weighs_air: bool = False  # as `Selection` has it
    needs_time: bool = True  # always so for a cube, which therefore does not store it
    needs_screens: bool = False  # never so for a cube

    @classmethod
    def from_json(cls, text: str) -> InputSettings:
        return msgspec.json.decode(text, type=cls)

    def to_json(self) -> str:
        unsaid = [
            "needs_time",
            "needs_screens",
            *(name for name in ("keeps_depth", "low_winds", "wind_model", "weighs_air") if not getattr(self, name)),
        ]
        return json.dumps({name: value for name, value in asdict(self).items() if name not in unsaid})

    @property
    def grid(self) -> Grid:
        return Grid.covering(self.box, self.resolution)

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
        optional |= {"averaging_kernel": row.averaging_kernel, "earlier_speed": self.earlier_speed}
        return (self.quantity, "weight", *(name for name, has in optional.items() if has), "u", "v")

    @property
    def selection(self) -> Selection:
        """Which pixels it keeps."""
        needs_pressure = self.value_units == "ppb" and self.pressure == "product"
        needs = (self.recipe is None, needs_pressure, self.value_units, self.needs_time)
        more = (self.grid, self.needs_screens, self.weighs_air)
        return Selection(self.product_row, self.min_qa, self.box, self.filters, *needs, *more)

    @property
    def recipe(self) -> WindRecipe | None:
        """Which wind it stores, or None if that is the orbit files' own."""
        if self.wind_height == PRODUCT_WINDS:
            return None
        rules = (self.earlier_speed, self.keeps_depth, self.low_winds, self.wind_model)
        return WindRecipe(self.wind_height, self.wind_hours, self.pressure == "era5", *rules)

    @property
    def caveats(self) -> list[str]:
        """What every result from such a cube should say."""
        caveats = [SIMULATED if self.simulated else "", self.product_row.caveat]
        if "slant" in self.variable.casefold():
            caveats.append("These are slant columns: the map shows where sources lie, not how strong they are.")
        return [caveat for caveat in caveats if caveat]
