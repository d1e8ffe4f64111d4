"""How results are shown: each view of a map with its units and colours, and each column in plain words."""

from importlib.metadata import distribution
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import Colormap, ListedColormap

from dpipe.analysis.periods import labels_of
from dpipe.kernels.stencils import smoothed

MISSING = "#b4b4b4"


def _crameri(name: str) -> Colormap:
    """One of Crameri's colour maps. Importing his package would start pyplot, and register them all with matplotlib."""
    colours = np.loadtxt(str(distribution("cmcrameri").locate_file(f"cmcrameri/cmaps/{name}.txt")))
    return ListedColormap(colours, name).with_extremes(bad=MISSING)


DIVERGING = _crameri("vik")
SEQUENTIAL = _crameri("lajolla").reversed()
PALE = ListedColormap(_crameri("davos")(np.linspace(1, 0.28, 256))).with_extremes(bad=MISSING)
FLUX, FLUX_SCALE = "kg km⁻² h⁻¹", 3.6e9  # from kg m-2 s-1
SIGNIFICANT = 2  # sigmas
COLUMN_EXPLANATIONS = {
    "Tg/yr": "Million tonnes a year, as a mean rate over the period. 1 Tg/yr is 114 t/h, and 1,000 Gg/yr.",
    "95% interval": "It covers sampling, noise, the wind, the retrieval and what the method can miss, so it is the one "
    "to quote. It reaches further up than down.",
    "At least": "The method cannot see all of this emission: the outline is very wide or partly unseen, or the wind is "
    "from far away.",
    "Inventory, Whole inventory": "What the inventory has in the cells that have an estimate, and in all the outline.",
    "Map coverage": "The share of the area with an estimate, but for unseen sea. The rest counts as zero. Under half "
    "gives no value.",
    "Daily coverage, Days": "The share of the area that was seen on an average day, and the days with any data.",
    "Flags": "The kinds of warning on a budget.",
    "Excess": "A hotspot's rate above its surroundings. A weak one runs high, and a wide one low.",
    "Footprint": "All that the 5 × 5 cells round a hotspot emit, its surroundings included.",
    "Source": "A hotspot, a place that has changed, or one with plumes. Its rate is the mean of its daily plumes.",
    "Factor": "A sector's estimate ÷ its inventory. Sectors that overlap share one factor, which says nothing of each.",
    "Seasons, weeks": "DJF is December to February, and belongs to the year of its January. Weeks are ISO's.",
    "Correlates with": "Terrain or surface brightness (albedo), if the map there resembles it. The hotspot may then be "
    "an artefact of the retrieval.",
    "Sites within reach": "Listed sites near enough to be the source. The grid cannot tell them apart.",
    "Trend a year, Step": "The slope of a straight line through the whole record, and the date of a sudden change.",
}


class ViewStyle(NamedTuple):
    """How one view of the maps is labelled and coloured."""

    label: str
    explanation: str
    units: str = FLUX
    scale: float = FLUX_SCALE  # from the stored units
    colours: Colormap = DIVERGING
    centred: bool = True  # on zero


VIEWS = {
    "smoothed": ViewStyle(
        "Smoothed emission", "Each cell averaged with its neighbours, which takes out much of the noise."
    ),
    "significant": ViewStyle(
        "Significant", "The smoothed map where it is over two sigmas. Noise alone puts one cell in twenty there."
    ),
    "raw": ViewStyle("Raw emission", "What the budget adds up. Negative cells are noise, or a bias of the retrieval."),
    "sigma": ViewStyle("Sigma", "The sampling error of a raw cell.", colours=SEQUENTIAL, centred=False),
    "enhancement": ViewStyle(
        "Mean enhancement", "The gas above its background, wherever it came from.", "mmol m⁻²", 1e3
    ),
    "days": ViewStyle("Days observed", "Days on which the cell was used.", "days", 1, PALE, centred=False),
    "inventory": ViewStyle("Inventory", "The inventory on this grid, with a scale of its own."),
    "difference": ViewStyle("Emission − inventory", "Both are smoothed alike. Red is more than the inventory has."),
}
OF_EVERY_METHOD = ("enhancement", "days", "inventory")
_LIKE_SMOOTHED = ("significant", "difference")  # these share its colour scale


def methods_in(maps: xr.Dataset) -> list[str]:
    """The methods whose maps a Dataset holds: robust and e2 first, and the rest in its own order."""
    names = [str(name)[9:] for name in maps if str(name).startswith("emission_") and not str(name).endswith("_sigma")]
    return sorted(names, key=lambda name: (name != "robust", name != "e2"))


def periods_in(maps: xr.Dataset) -> list[str]:
    return labels_of(np.atleast_1d(maps.time.values), maps.attrs.get("period", "all"))


def views_for(maps: xr.Dataset) -> dict[str, ViewStyle]:
    """The views that these maps can give."""
    lacking = ["inventory", "difference"] if "inventory" not in maps else []
    lacking += [] if any(f"smoothed_{method}_sigma" in maps for method in methods_in(maps)) else ["significant"]
    styles = {name: style for name, style in VIEWS.items() if name not in lacking}
    if "enhancement_ppb" in maps and maps.attrs.get("gas") in ("ch4", "co"):
        styles["enhancement"] = styles["enhancement"]._replace(units="ppb", scale=1)
    return styles


def view_values(maps: xr.Dataset, view: str, method: str = "") -> np.ndarray:
    """One view as (lat, lon), in its own units, from the maps of one period."""
    style = views_for(maps)[view]
    if view in OF_EVERY_METHOD:
        return maps["enhancement_ppb" if style.units == "ppb" else view].values * style.scale
    values = maps[f"emission_{method}" + ("_sigma" if view == "sigma" else "")].values
    if view == "difference":
        values = values - maps.inventory.values
        values = smoothed(values, np.isfinite(values))
    elif view in ("smoothed", "significant"):
        name = f"smoothed_{method}"
        values = maps[name].values if name in maps else smoothed(values, np.isfinite(values))
    if view == "significant":
        values = values * (np.abs(values) > SIGNIFICANT * maps[f"smoothed_{method}_sigma"].values)
    return values * style.scale


def colour_limits(maps: xr.Dataset) -> dict[str, float]:
    """One for each view, over all periods, set by the first method. A period or two of noise may saturate."""
    method = methods_in(maps)[0]
    views = [view for view in views_for(maps) if view not in _LIKE_SMOOTHED]
    periods = (maps.isel(time=n) for n in range(maps.sizes["time"]))
    found = np.array([[colour_limit(view_values(one, view, method), np.nan) for view in views] for one in periods])
    limits = {
        view: float(np.quantile(known, 1 if view == "days" else 0.75)) if len(known := each[np.isfinite(each)]) else 1.0
        for view, each in zip(views, found.T)
    }
    return limits | dict.fromkeys(_LIKE_SMOOTHED, limits["smoothed"])


def colour_limit(values: np.ndarray, otherwise: float = 1.0) -> float:
    """High enough that only the strongest few cells saturate."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.quantile(sizes, 0.998) or sizes.max() or otherwise) if sizes.size else otherwise
