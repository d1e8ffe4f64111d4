"""One detection, drawn for a paper: the pixels, the mask, the wind and the source, and any decay along it."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dpipe.dates import HOUR
from dpipe.kernels.plume import heading
from dpipe.plumes.detection import CALM
from dpipe.plumes.rates import DetectedPlume
from dpipe.report import captions
from dpipe.report.views import DIVERGING, MISSING

HALF_WIDTH = 85  # km
PROFILE = (-30, 100)  # km downwind, over which the line density is drawn
_UNITS = {"ppb": ("ppb", 1), "mol m-2": ("µmol m⁻²", 1e6)}


def draw_plume(
    plume: DetectedPlume, row: Mapping[str, Any], gas: str, value_units: str, *, simulated: bool = False
) -> Figure:
    """`row` is the detection's in `plumes.csv`."""
    overpass = plume.overpass
    units, scale = _UNITS[value_units]
    excess = (overpass.value - plume.backgrounds.mean(axis=0)) * scale
    top = max(np.quantile(excess[plume.core], 0.9), 3 * plume.detection.noise * scale)
    decays = bool(np.isfinite(plume.decay_length))
    panels = 1 + decays
    figure = Figure(figsize=(6.2 * panels, 6.2))
    axes = figure.add_axes((0.12 / panels, 0.16, 0.7 / panels, 0.7), facecolor=MISSING)
    pixels = PolyCollection(overpass.corners / 1000, array=excess, cmap=DIVERGING, edgecolors="face", linewidths=0.2)
    pixels.set_clim(-top, top)
    axes.add_collection(pixels)
    outline = shapely.union_all(shapely.buffer(shapely.polygons(overpass.corners[plume.mask] / 1000), 0.1, quad_segs=1))
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(outline))]
    axes.add_collection(LineCollection(rings, colors="black", linewidths=1.2))
    (source,) = axes.plot(0, 0, "*", color="white", markeredgecolor="black", markersize=14, label="Source")

    toward = heading(270 - row["wind_from"])
    middle = np.array([-0.76, 0.76 if toward[1] < 0 else -0.76]) * HALF_WIDTH  # a corner that the plume is not in
    arrow = {"arrowstyle": "-|>", "color": "black", "linewidth": 1.8, "mutation_scale": 16}
    axes.annotate("", middle + 11 * toward, middle - 11 * toward, arrowprops=arrow)
    box = {"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 1.5}
    speed = f"{row['wind_speed']:.1f} m s⁻¹"
    axes.text(middle[0], middle[1] - 16, speed, ha="center", va="center", fontsize=9, bbox=box)

    place = f"{abs(row['lat']):.2f}° {'NS'[row['lat'] < 0]}, {abs(row['lon']):.2f}° {'EW'[row['lon'] < 0]}"
    axes.set(xlim=(-HALF_WIDTH, HALF_WIDTH), ylim=(-HALF_WIDTH, HALF_WIDTH), aspect=1)
    axes.set(xlabel=f"km east of {place}", ylabel="km north")
    axes.set_title(_title(row, simulated), fontsize=10, loc="left", parse_math=False)
    formula = captions.formula(gas)
    label = f"{formula} above the background ({units})"
    figure.colorbar(pixels, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label, extend="both")
    keys = [source, Line2D([], [], color="black", label="Mask"), Line2D([], [], color=MISSING, lw=8, label="Not seen")]
    axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=3, frameon=False, fontsize=9)
    if decays:
        _draw_decay(figure.add_axes((0.58, 0.16, 0.39, 0.7)), plume, row, formula)
    return figure


def _draw_decay(axes: Axes, plume: DetectedPlume, row: Mapping[str, Any], formula: str) -> None:
    """Draw the line density as it was seen, beside the decay that the rate assumes."""
    step = plume.overpass.pixel_size / 1000
    km = step * np.arange(np.ceil(PROFILE[0] / step), PROFILE[1] / step)
    axes.plot(km, 1000 * plume.line_density(1000 * km), "o", color="black", markersize=4, label="Seen")

    inflow = 1000 * plume.arriving
    start = 1000 * plume.mass_per_length.mean() + inflow
    km = np.linspace(0, PROFILE[1], 200)
    hours = plume.decay_length / max(row["wind_speed"], CALM) / HOUR
    left = np.exp(-1000 * km / plume.decay_length)
    axes.plot(km, start * left, color="C3", label=f"Decay used: {hours:.2g} h")
    if inflow:
        axes.plot(km, inflow * left, "--", color="C0", label="From upwind, subtracted")
    counted = plume.overpass.corners[plume.counted] @ heading(plume.axis[0]) / 1000
    axes.axvspan(counted.min(), counted.max(), color="0.92", zorder=0, label="Used for the rate")
    axes.axhline(0, color="0.5", linewidth=0.6)
    axes.set(xlim=PROFILE, xlabel="km downwind", ylabel=f"Line density of {formula} as retrieved (g m⁻¹)")
    if "nox_ratio" in row and np.isfinite(row["amf_factor"]):
        factors = f"NOₓ ÷ NO₂ is {row['nox_ratio']:.3g}, and the air-mass correction is {row['amf_factor']:.3g}"
        axes.set_title(factors, fontsize=10, loc="left")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=2, frameon=False, fontsize=9)


def _title(row: Mapping[str, Any], simulated: bool) -> str:
    name = " ".join(row["site"].split())
    when = f", {row['time']:%Y-%m-%d %H:%M} UTC" if row["time"] == row["time"] else ""
    whose = "shared_" if "shared_sigma" in row else ""
    lines = [
        (name if len(name) <= 40 else name[:39] + "…") + when + (" (simulated)" if simulated else ""),
        _answer(row, whose) if np.isfinite(row[f"{whose}sigma"]) else "No rate",
        textwrap.fill(f"Flags: {row['flags']}", 70) if row["flags"] else "",
    ]
    return "\n".join(filter(None, lines))


def _answer(row: Mapping[str, Any], whose: str) -> str:
    digits = max(1 - int(np.floor(np.log10(max(row[f"{whose}sigma"], 1) / 1000))), 0)
    rate, low, high = (f"{row[whose + name] / 1000:.{digits}f}" for name in ("kg_per_hour", "low", "high"))
    units = "t h⁻¹ of NOₓ as NO₂" if "nox_ratio" in row else "t h⁻¹"
    answer = f"At least {low} {units}" if high == "nan" else f"{rate} {units} (95% interval: {low} to {high})"
    return answer + " from all its sources" * bool(whose)
