"""Compare a wind with the orbit files' own 10 m wind, to detect wrong units, signs and conventions.

Write the wind w and the orbit's wind o as complex numbers u + iv. If w is o rotated and scaled, the argument of Σ w ō
is the rotation. If w is a mirror image of o, as when u and v are swapped, Σ w o is large instead.

A wind is refused if it is reversed on at least three days and 80% of the days compared, or likewise on eight days of
one month. Weaker evidence gives a warning, which the cube keeps until those days are made with a better wind.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from dpipe.dates import iso
from dpipe.errors import InputError, listing
from dpipe.sources.winds.heights import speed_at

Moments = Sequence[float]  # the means of |o|², |w|², and the two parts each of w ō and w o, in m² s-2
LIGHTEST = 1.5  # m s-1 of the orbit's wind, below which its direction says little
# Friction turns a wind by up to so many degrees between 10 m and the boundary layer. One day's weather adds the second.
FRICTION, WEATHER = 35, 40
MIN_DAYS = 8  # that show a mirror image or no likeness at all, and on which a month is judged by itself
REVERSED = 135  # degrees between two winds, beyond which neither friction nor weather is a likely cause
# A reversal is certain if it holds on this share of at least so many days. On one day, a front may lie between the two.
CERTAIN_SHARE, CERTAIN_DAYS = 0.8, 3
_FACTORS = {3.6: "km/h", 1.944: "knots", 2.237: "mph", 10: "tenths of m/s", 100: "cm/s"}


def moments(own: np.ndarray, given: np.ndarray) -> tuple[float, ...]:
    """Return the moments of one day's two winds, given as u + iv in m s-1, or nothing if no cell has both."""
    known = np.isfinite(own + given)
    if not known.any():
        return ()
    own, given = own[known].astype(complex), given[known].astype(complex)
    along, mirrored = np.mean(given * own.conj()), np.mean(given * own)
    means = np.mean(np.abs(own) ** 2), np.mean(np.abs(given) ** 2), along.real, along.imag, mirrored.real, mirrored.imag
    return tuple(round(float(mean), 3) for mean in means)


def disagreement(days: Mapping[int, Moments], height: str) -> str:
    """Return a caveat if the wind at a height disagrees with the orbits' own, over all days or in some month."""
    months = _by_month(days)
    faults = {month: _fault(found, height) for month, found in months.items() if len(found) >= MIN_DAYS}
    wrong = [month for month, fault in faults.items() if fault]
    if wrong and len(wrong) < len(faults) / 2:
        return f"In {listing(wrong)}, the wind disagrees with the orbit files' own at 10 m: {faults[wrong[0]]}"
    fault = _fault([found for some in months.values() for found in some], height) or (wrong and faults[wrong[0]])
    return f"The wind disagrees with the orbit files' own at 10 m: {fault}" if fault else ""


def refuse_if_reversed(days: Mapping[int, Moments]) -> None:
    """Raise InputError if the wind certainly opposes the orbits' own, over all these days or in some month.

    Only days on which both winds are over LIGHTEST count. A doubtful case is left to `disagreement`.
    """
    months = _by_month(days)
    periods = [("", [found for some in months.values() for found in some], CERTAIN_DAYS)]
    periods += [(f" in {month}", found, MIN_DAYS) for month, found in months.items()]
    for where, found, fewest in periods:
        turns = [cmath.phase(complex(*each[2:4])) for each in found if min(each[:2]) >= LIGHTEST**2]
        opposed = sum(abs(math.degrees(turn)) > REVERSED for turn in turns)
        if opposed >= max(fewest, CERTAIN_SHARE * len(turns)):
            raise InputError(
                f"The wind is reversed relative to the 10 m wind in the orbit files, on {opposed} of {len(turns)} "
                f"days{where}. If a table's direction is where the wind blows to, state --wind-facts "
                "direction_units=towards (or direction_units=degrees, if it is where the wind comes from). If the "
                "files hold u and v, correct their signs, or use --winds product."
            )


def _by_month(days: Mapping[int, Moments]) -> dict[str, list[Moments]]:
    months = defaultdict[str, list[Moments]](list)
    for day, found in sorted(days.items()):
        months[iso(day)[:7]] += [found] if found else []
    return months


def _fault(days: Sequence[Moments], height: str) -> str:
    own, given, *parts = np.mean(days, axis=0) if days else np.zeros(6)
    if own < LIGHTEST**2:
        return ""
    along, mirrored = (complex(*pair) / math.sqrt(own * max(given, 1e-9)) for pair in (parts[:2], parts[2:]))
    turn, is_long = math.degrees(cmath.phase(along)), len(days) >= MIN_DAYS
    ratio, usual, slack = math.sqrt(given / own), speed_at(height), 1 + 0.15 / math.sqrt(len(days))
    faults = []
    if not 0.6 * usual**0.5 / slack < ratio < 1.65 * usual**0.75 * slack:
        faults.append(f"it is {ratio:.2g} times as fast, where {usual:.2g} is usual. {_units(ratio / usual**0.5)}")
    if is_long and abs(mirrored) > max(abs(along) + 0.15, 0.6):
        faults.append("it is its mirror image. Are u and v swapped, is one's sign wrong, or do angles count from east?")
    elif is_long and abs(along) < 0.4 and given:
        faults.append(
            "it is not like it at all. Are its dates, time zone and place right, and its directions in degrees?"
        )
    elif abs(turn) > REVERSED:
        faults.append("it is reversed. Is its direction the one that it blows to, and not from?")
    elif abs(turn) > FRICTION + WEATHER / math.sqrt(len(days)):
        faults.append(
            f"it is turned {abs(turn):.0f}° to the {'left' if turn > 0 else 'right'}. Do its components follow a grid, "
            "are they swapped, or are its directions not in degrees from north?"
        )
    return " And ".join(faults) + " Every emission depends on it: `dpipe inspect` shows how it was read." * bool(faults)


def _units(ratio: float) -> str:
    """Name the likeliest mistake behind a ratio of speeds."""
    size = max(ratio, 1 / max(ratio, 1e-9))
    nearest = min(_FACTORS, key=lambda factor: abs(math.log(size / factor)))
    unit = "knots or mph" if 1.9 < nearest < 2.3 else _FACTORS[nearest]
    return (
        f"Is it in {unit}, and read as m/s?" if ratio > 1 else f"Is it in m/s and read as {unit}, or is it sheltered?"
    )
