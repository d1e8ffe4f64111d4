"""Determine an inventory's gas, the substance whose mass it counts, and its units.

A variable is refused if its attributes, its name or its file's title give another gas. A mass of NO or N is converted
to NO2, and likewise carbon and sulphur, when the units, `standard_name`, `molecular_weight` or name say so. If only a
description suggests another mass, the file is refused until `--inventory-units` settles it.
"""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from dpipe.errors import InputError
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.sources.files.variable import XarrayVariable
from dpipe.sources.physical import check_gas, gases_in
from dpipe.sources.units import converts, factor

# What a gas's mass may be counted as, in kg mol-1, with CF's word for it. Each holds one atom of what the gas does.
COUNTED_AS = {
    "no2": {
        "NO2": (0.0460055, "nitrogen.dioxide"),
        "NO": (0.030006, "nitrogen.monoxide|nitric.oxide"),
        "N": (0.014007, "nitrogen"),
    },
    "ch4": {"C": (0.012011, "carbon(?!.dioxide)")},
    "co": {"C": (0.012011, "carbon(?!.(di|mon)oxide)")},
    "hcho": {"C": (0.012011, "carbon(?!.dioxide)")},
    "so2": {"S": (0.03206, "sul(f|ph)ur(?!.dioxide)")},
}
_ELEMENT = r"(?:(?<=g)|(?<=[ (\[_]))(NO2|NO|N|C|S)(?![A-Za-z0-9])[)\]]?"


def check_meaning(field: xr.DataArray, of_file: Mapping[str, Any], gas: str) -> None:
    """Refuse another gas, by the variable's attributes, or else its name, or else the file's attributes."""
    check_gas(XarrayVariable(str(field.name), field.variable), gas)
    own = " ".join(str(field.attrs.get(key, "")) for key in ("standard_name", "substance", "species", "long_name"))
    said = [str(field.name), own, *(str(of_file.get(key, "")) for key in ("substance", "species", "gas", "title"))]
    if (named := next(filter(None, map(gases_in, said)), [])) and gas not in named:
        raise InputError(f"its {field.name} is of {named[0].upper()}, and the cube holds {gas.upper()}")
    unknown = re.search(r"content_of_(\w+?)_due_to", own) or re.search(r".+", str(field.attrs.get("substance", "")))
    if unknown and not named:
        raise InputError(f"its {field.name} is of {unknown[unknown.lastindex or 0]}, and the cube holds {gas.upper()}")
    if re.search(r"(?i)co2.?eq?\b|co2.equivalent", f"{own} {field.attrs.get('units', '')}"):
        raise InputError(f"its {field.name} is in CO2 equivalents; divide it by its warming potential first")
    if method := re.search(r"max|min(?!u)|standard_dev|variance|range", str(field.attrs.get("cell_methods", ""))):
        raise InputError(f"its {field.name} is a statistic ({method.string}), and not a mean or a sum")


def mass_counted(field: xr.DataArray, units: str, gas: str) -> tuple[str, float]:
    """Find what a variable's mass is expressed as, and the molar mass of that in kg mol-1. NOx may be NO2, NO or N.

    The units settle it, or else the standard_name, the molecular_weight or the variable's name. Free text never does,
    but a description that disagrees with the result causes a refusal.
    """
    masses = {symbol: mass for symbol, (mass, _) in COUNTED_AS[gas].items()} | {gas.upper(): MOLAR_MASS[gas]}
    in_units = re.search(_ELEMENT, units) or re.search(f"({gas.upper()})", units)
    if in_units and in_units[1] in masses:
        return in_units[1], masses[in_units[1]]
    standard = str(field.attrs.get("standard_name", ""))
    symbol = _expressed_as(standard, gas) or _by_molecular_weight(field, masses, gas)
    symbol = symbol or ("NO" if _names_monoxide(f"{field.name} {standard}", gas) else "")
    text = " ".join(str(field.attrs.get(key, "")) for key in ("long_name", "description", "comment"))
    described = _expressed_as(text, gas) or ("NO" if not symbol and _names_monoxide(text, gas) else "")
    symbol = symbol or gas.upper()
    if described not in ("", symbol):
        raise InputError(
            f"the description of {field.name} suggests a mass of {described}, but its name and units give {symbol}. "
            f"State which is correct with --inventory-units, as in 'kg {described} m-2 s-1' or 'kg {symbol} m-2 s-1'"
        )
    return symbol, masses[symbol]


def _expressed_as(text: str, gas: str) -> str:
    """The species in a phrase such as "expressed as nitrogen", or an empty string."""
    for symbol, (_, word) in COUNTED_AS[gas].items():
        if re.search(rf"(?<![a-z])(as|mass.of)[ _]({symbol}(?![A-Za-z0-9])|(?i:{word})(?!.oxides))", text):
            return symbol
    return ""


def _by_molecular_weight(field: xr.DataArray, masses: Mapping[str, float], gas: str) -> str:
    if not (weight := re.match(r"\d+\.?\d*", str(field.attrs.get("molecular_weight", "")))):  # g mol-1
        return ""
    for symbol, mass in masses.items():
        if abs(1000 * mass - float(weight[0])) < 0.5:
            return symbol
    raise InputError(f"its {field.name} has a molecular weight of {weight[0]}, and the cube holds {gas.upper()}")


def _names_monoxide(text: str, gas: str) -> bool:
    return gas == "no2" and bool(re.search(rf"(?<![A-Z])NO(?![A-Za-z0-9])|{COUNTED_AS['no2']['NO'][1]}", text))


def scale_of(name: str, units: str, gas: str | None, mass: float | None = None) -> tuple[float, bool, bool]:
    """The factor to kg of the gas, whether that is for each m², and whether for each second.

    Without a gas, any will do. `mass` is the molar mass of what its mass is counted as.
    """
    spelt = re.sub(rf"[(\[_]?(?:{gas or '|'.join(MOLAR_MASS)}|methane|nox)(?![a-z0-9])[)\]]?", " ", units, flags=re.I)
    if (element := re.search(_ELEMENT, spelt)) and (not gas or element[1] in COUNTED_AS[gas]):
        spelt = re.sub(rf"[(\[_]?{_ELEMENT}", " ", spelt)
    own = MOLAR_MASS[gas or "ch4"]
    for amount, kg in (("kg", own / (mass or own)), ("mol", own)):
        for area in (" m-2", ""):
            for time in (" s-1", ""):
                if converts(spelt, amount + area + time):
                    return factor(spelt, amount + area + time, name) * kg, bool(area), bool(time)
    if unclear := re.search(r"(?<![A-Za-z])(mt|mtons?|MT|MG)(?![A-Za-z])", units):
        raise InputError(
            f"the units of {name}, '{units}', are ambiguous: '{unclear[0]}' may mean metric, mega or milli. "
            "Give them with --inventory-units, such as 't/yr' for tonnes or 'Mt/yr' for millions of tonnes"
        )
    wrong = f"the units of {name}, '{units}', are not a rate of {(gas or 'the gas').upper()}"
    stated = wrong if units else f"{name} has no units"
    raise InputError(f"{stated}. Give them with --inventory-units, such as 'kg m-2 s-1' or 'Mg a-1 km-2'")
