"""Units as files spell them, converted to the ones that dpipe works in."""

import re

import numpy as np
import pandas as pd

from dpipe.errors import InputError
from dpipe.kernels.physics import GRAVITY, WATER_MOLAR_MASS

AVOGADRO = 6.02214076e23
_COLUMNS = {"molm-2": 1, "mmolm-2": 1e-3, "umolm-2": 1e-6, "molcm-2": 1e4}
_COLUMNS |= {f"{name}cm-2": 1e4 / AVOGADRO for name in ("", "molec", "molecule", "molecules")}
_COLUMNS |= {f"{name}m-2": 1 / AVOGADRO for name in ("molec", "molecule", "molecules")}

# For each working unit, the factor that each spelling needs.
FACTORS: dict[str, dict[str, float]] = {
    "ppb": {
        "ppb": 1,
        "ppbv": 1,
        "1e-9": 1,
        "1e-09": 1,
        "nmolmol-1": 1,
        "ppm": 1e3,
        "ppmv": 1e3,
        "1e-6": 1e3,
        "molmol-1": 1e9,
        "ppv": 1e9,
    },
    "mol m-2": _COLUMNS,
    "kg m-2 of water": {"kgm-2": 1, "gcm-2": 10} | {name: n * WATER_MOLAR_MASS for name, n in _COLUMNS.items()},
    "Pa": {
        "pa": 1,
        "hpa": 100,
        "mb": 100,
        "mbar": 100,
        "millibar": 100,
        "millibars": 100,
        "hectopascal(hpa)": 100,
        "kpa": 1000,
    },
    "m": {"m": 1, "meter": 1, "meters": 1, "metre": 1, "metres": 1, "km": 1000, "m2s-2": 1 / GRAVITY},
    "m s-1": {"ms-1": 1, "kmh-1": 1 / 3.6},
    "1": {"": 1, "1": 1, "-": 1, "none": 1, "unitless": 1, "1e-2": 0.01, "%": 0.01},
    "s": {
        **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
        **dict.fromkeys(("us", "microseconds"), 1e-6),
        **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
        **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
        **dict.fromkeys(("min", "minute", "minutes"), 60),
        **dict.fromkeys(("h", "hour", "hours"), 3600),
        **dict.fromkeys(("d", "day", "days"), 86400),
    },
}


def spelling(units: str) -> str:
    """One form for 'mol/m^2', 'mol m-2' and 'mol m**-2'."""
    text = re.sub(r"[\s*^.]", "", units.casefold()).replace("μ", "u")
    return re.sub(r"/([a-z]+)(\d?)", lambda match: f"{match[1]}-{match[2] or 1}", text)


def converts(units: str, to: str) -> bool:
    return spelling(units) in FACTORS[to]


def factor(units: str, to: str, name: str) -> float:
    if not converts(units, to):
        found = f"units '{units}'" if units else "no units"
        raise InputError(f"{name} has {found}, where dpipe needs {to} or a multiple of it")
    return FACTORS[to][spelling(units)]


def to_seconds(values: np.ndarray, units: str, name: str) -> np.ndarray:
    """Seconds since 1970, from CF units such as 'hours since 1900-01-01'."""
    step, _, epoch = units.partition(" since ")
    try:
        origin = pd.Timestamp(epoch.strip()).timestamp()  # UTC, unless it names a zone
    except (ValueError, TypeError):
        raise InputError(f"{name} has units '{units}', where dpipe needs the form 'seconds since 2010-01-01'") from None
    return np.asarray(values, np.float64) * factor(step, "s", name) + origin
