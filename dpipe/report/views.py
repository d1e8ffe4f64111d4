"""The views of an estimate's maps, each with its label, units and colours."""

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


class ViewStyle(NamedTuple):
    """How one view of the maps is labelled and coloured."""

    label: str
    explanation: str
    units: str = FLUX
    scale: float = FLUX_SCALE  # from the stored units
    colours: Colormap = DIVERGING
    centred: bool = True  # on zero


VIEWS = {
    "smoothed": ViewStyle("Smoothed emission", "Each cell is averaged with its neighbours to reduce the noise."),
    "significant": ViewStyle(
        "Significant emission",
        "The smoothed emission where it exceeds two standard errors. By chance, one cell in twenty passes this test.",
    ),
    "raw": ViewStyle(
        "Raw emission", "The budget is the sum of these cells. Negative ones are noise or retrieval bias."
    ),
    "sigma": ViewStyle(
        "Standard error", "The sampling error of each cell's raw emission.", colours=SEQUENTIAL, centred=False
    ),
    "enhancement": ViewStyle(
        "Mean enhancement", "The amount of gas above the background, wherever it was emitted.", "mmol m⁻²", 1e3
    ),
    "days": ViewStyle("Days observed", "The number of days on which each cell was used.", "days", 1, PALE, False),
    "inventory": ViewStyle("Inventory", "The inventory on this grid. It has its own colour scale."),
    "difference": ViewStyle(
        "Emission − inventory", "Both are smoothed. Red marks where the estimate exceeds the inventory."
    ),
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
