"""A product row from a user's TOML file, and back to the plain table that a cube remembers."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dpipe.errors import InputError, choose, listing
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.sources.orbits.products import Field, Product
from dpipe.text import read_toml

_FIELDS = tuple(each.name for each in dataclasses.fields(Product) if "Field" in str(each.type))
_KEYS = ("name", "gas", "quality_range", "min_qa", "credit", *_FIELDS)
_REQUIRED = ("gas", "value", "longitude_corners", "latitude_corners", "time")


def read_product_file(path: Path) -> dict[str, Any]:
    """The file's table, checked."""
    table = {"name": path.stem} | read_toml(path, _KEYS)
    try:
        product_from(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return table


def product_from(table: Mapping[str, Any]) -> Product:
    if missing := [key for key in _REQUIRED if key not in table]:
        raise InputError(f"A product needs {listing(missing)}.")
    try:
        worst, best = (float(limit) for limit in table.get("quality_range", (0, 1)))
        min_qa = float(table.get("min_qa", 0.5))
    except (TypeError, ValueError):
        raise InputError("quality_range must be two numbers, [worst, best], and min_qa one.") from None
    if worst == best:
        raise InputError("The two ends of quality_range, [worst, best], must differ.")
    fields: dict[str, Any] = {key: _field(key, table[key]) for key in _FIELDS if key in table}
    return Product(
        name=str(table["name"]),
        gas=choose("gas", table["gas"], MOLAR_MASS),
        quality_range=(worst, best),
        min_qa=min_qa,
        credit=str(table.get("credit", "")),
        complete=True,
        **fields,
    )


def _field(key: str, spec: Any) -> Field:
    """A variable's name, or a table of `variable`, `units` and `index`."""
    table = spec if isinstance(spec, dict) else {"variable": spec}
    table = {choose(f"key of {key}:", name, ("variable", "units", "index")): value for name, value in table.items()}
    path, units, index = table.get("variable"), table.get("units"), table.get("index")
    if not (isinstance(path, str) and isinstance(units, str | None) and isinstance(index, int | None)):
        raise InputError(f'{key} must be a variable\'s name, or such as {{variable = "p", units = "hPa", index = 0}}.')
    return Field(path.strip().strip("/"), units, index)
