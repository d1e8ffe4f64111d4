"""Plain English for the names that the tables use, since a report's reader may never have run dpipe."""

import calendar
import re

from dpipe.analysis.maps import WHOLE_CUBE
from dpipe.analysis.periods import SEASONS
from dpipe.regions.region import BASINS

METHODS = {
    "robust": "Weighted mean flux",
    "e2": "Mean flux",
    "e1": "Daily divergence",
    "gradient": "Along-wind gradient",
}
# Each kind of warning on a budget, from the most serious to the least.
DOUBTS = {
    "no estimate": "the data cannot give an estimate",
    "lower bound": "this is a lower bound",
    "incomplete": "some input files are missing",
    "season": "a season is missing",
    "daily cycle": "the wind's daily cycle is unusual",
    "edge": "the outline reaches the map's edge",
    "data": "there is a warning about the input data",
}
# Each choice that the sensitivity varies, by its name and value or by its name alone.
CHOICES = {
    "none": "As reported",
    "background low": "Background from low values",
    "background all": "Background from all values",
    "order": "Differences of order {}",
    "min_wind 0": "Calm winds included",
    "min_wind": "Winds of {} m/s or more",
    "outline": "Outline one cell {}",
    "wind_from": "Wind from the {}",
    "season": "{} only",
    "weekday weekdays": "Weekdays only",
    "weekday weekend": "Weekends only",
    "min_fill": "Well-covered cells only",
}
SEASON_NAMES = dict(zip(SEASONS, ("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")))


def method_name(name: str) -> str:
    return METHODS.get(name, name)


def region_name(name: str) -> str:
    """Spell out a name that dpipe gave to a region. A user's own name stays as it is."""
    if edges := re.fullmatch(r"(?:box|shape)" + r"_(-?\d+\.?\d*)" * 4, name):
        west, south, east, north = (
            edge.lstrip("-") + "°" + sides[edge[0] == "-"] for edge, sides in zip(edges.groups(), ("EW", "NS") * 2)
        )
        return f"{south} to {north}, {west} to {east}"
    return "The whole map" if name == WHOLE_CUBE else name.replace("-", " ").title() if name in BASINS else name


def day_name(date: str) -> str:
    """Spell out an ISO date, as in 8 Mar 2021."""
    return f"{int(date[8:])} {period_name(date[:7])}"


def period_name(label: str) -> str:
    """Spell out a label such as 2021-DJF, 2021-03 or 2021-W09."""
    year, _, part = label.partition("-")
    if part.startswith("W"):
        return f"Week {int(part[1:])} of {year}"
    if part == "DJF":
        return f"Dec {int(year) - 1}–Feb {year}"
    if part:
        return f"{SEASON_NAMES.get(part) or calendar.month_abbr[int(part)]} {year}"
    return "Whole record" if label == "all" else year


def choice_name(choice: str, value: str) -> str:
    if choice == "method":
        return f"{method_name(value)} method"
    return CHOICES.get(f"{choice} {value}", CHOICES.get(choice, choice)).format(SEASON_NAMES.get(value, value))


def notes(flags: str) -> str:
    """Spell out a budget's flags."""
    return "; ".join(DOUBTS.get(kind, kind) for kind in flags.split("; ")).capitalize()


def headline(kind: str, warning: str) -> str:
    """A warning's first sentence for the top of the page, or its kind if that is long or names an option."""
    sentence = warning.partition(". ")[0].removesuffix(".")
    if kind == "lower bound":  # The first of several reasons is enough here.
        sentence = sentence.partition(", and ")[0]
    return f"{notes(kind) if len(sentence) > 160 or re.search('--|[`_]', sentence) else sentence}."
