"""The choices that make a cube. They are fixed when it is created, so that it never mixes two."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from typing import Any

from dpipe.errors import SIMULATED, InputError, choose
from dpipe.grid import Box, Grid
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.sources.orbits.product_file import product_from
from dpipe.sources.orbits.products import PRODUCTS, Product
from dpipe.sources.orbits.selection import Filters, Selection
from dpipe.sources.winds.index import HEIGHTS
from dpipe.sources.winds.sampling import WindRecipe

DEFAULT_RESOLUTION = 0.2
PRODUCT_WINDS = "product"


@dataclass(frozen=True)
class Settings:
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

    @classmethod
    def from_json(cls, text: str) -> "Settings":
        table = json.loads(text)
        typed = {
            "box": Box(*table["box"]),
            "wind_hours": tuple(table["wind_hours"]),
            "filters": Filters(**table["filters"]),
        }
        return cls(**(table | typed))

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @property
    def grid(self) -> Grid:
        return Grid.covering(self.box, self.resolution)

    @property
    def row(self) -> Product:
        if isinstance(self.product, dict):
            return product_from(self.product).with_variable(self.variable)
        return next(row for row in PRODUCTS if row.name == self.product).with_variable(self.variable)

    @property
    def quantity(self) -> str:
        """The name of the cube's main variable."""
        return "xch4" if self.gas == "ch4" and self.value_units == "ppb" else "column"

    @property
    def variables(self) -> tuple[str, ...]:
        row = self.row
        has_pressure = self.pressure == "era5" or row.dry_air or row.surface_pressure
        optional = {"dry_pressure": has_pressure, "altitude": row.altitude, "albedo": row.albedo}
        return (self.quantity, "weight", *(name for name, has in optional.items() if has), "u", "v")

    @property
    def selection(self) -> Selection:
        needs_pressure = self.value_units == "ppb" and self.pressure == "product"
        return Selection(self.row, self.min_qa, self.box, self.filters, self.recipe is None, needs_pressure)

    @property
    def recipe(self) -> WindRecipe | None:
        if self.wind_height == PRODUCT_WINDS:
            return None
        return WindRecipe(self.wind_height, self.wind_hours, self.pressure == "era5")

    @property
    def caveats(self) -> list[str]:
        """What every result from such a cube should say."""
        caveats = [SIMULATED * self.simulated, self.row.caveat]
        if self.recipe is None:
            caveats.append("The winds are the orbit files' 10 m winds, which run low, and so do emissions from them.")
        if "slant" in self.variable.casefold():
            caveats.append("These are slant columns: the map shows where sources lie, not how strong they are.")
        return [caveat for caveat in caveats if caveat]


@dataclass(frozen=True)
class Request:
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

    def __post_init__(self) -> None:
        for name, choices in (
            ("gas", MOLAR_MASS),
            ("wind_height", (*HEIGHTS, PRODUCT_WINDS)),
            ("pressure", ("product", "era5")),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, choose(name.replace("_", " "), getattr(self, name), choices))
        if self.min_qa is not None and not 0 <= self.min_qa <= 1:
            raise InputError(f"--min-qa runs from 0 to 1, not {self.min_qa:g}. For a quality of 75, give 0.75.")
        if self.wind_height == PRODUCT_WINDS and (self.wind_hours or self.pressure == "era5"):
            raise InputError("--wind-hours and --pressure era5 need ERA5 files, not --winds product.")
        if self.product and self.gas and self.gas != product_from(self.product).gas:
            raise InputError(f"The product file describes {self.product['gas']}, not {self.gas}.")
        if self.box:
            self.grid(DEFAULT_RESOLUTION if self.resolution is None else self.resolution)

    def grid(self, default_resolution: float) -> Grid:
        if self.box is None:
            raise InputError("A new cube needs --region: a name, a box W,S,E,N, or an outline file.")
        return Grid.covering(self.box, default_resolution if self.resolution is None else self.resolution)

    def check_against(self, settings: Settings) -> None:
        asked = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in ("box", "filters")}
        asked |= {name: value for name, value in asdict(self.filters).items() if value is not False}
        asked["variable"] = self.variable and str(settings.row.with_variable(self.variable).value)
        asked["region"] = self.box and Grid.covering(self.box, settings.resolution).box
        held = vars(settings) | asdict(settings.filters) | {"region": settings.box}
        differences = [
            f"--{name.replace('_', '-')} is {_shown(held[name])} there, not {_shown(value)}"
            for name, value in asked.items()
            if value is not None and value != held[name]
        ]
        if differences:
            raise InputError(
                f"These settings differ from the existing cube's: {'; '.join(differences)}. "
                "Leave them out, or ingest into a new cube."
            )


def parse_hours(hours: str | Iterable[int] | None) -> tuple[int, ...] | None:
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
