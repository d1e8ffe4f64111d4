"""Maps and budgets as matplotlib figures."""

import io
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

import matplotlib as mpl
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from dpipe.analysis.methods import METHODS
from dpipe.caveats import SIMULATED
from dpipe.errors import InputError
from dpipe.grid import METRES_PER_DEGREE, Box, Grid
from dpipe.report.coasts import geography, outline_lines
from dpipe.report.views import colour_limit, methods_in, periods_in, view_values, views_for
from dpipe.results.checks import LOWER_BOUND

ColourLimits = tuple[float | None, float | None]
PAGE_WIDTH = 7.2  # inches: two columns of a journal
SMALL_TYPE = 7.5  # points
_SETTINGS_LOCK = threading.Lock()
_LINES = {"states": ("0.45", 0.35), "borders": ("0.3", 0.55), "coasts": ("0.15", 0.6)}


def draw_map(
    axes: Axes, maps: xr.Dataset, view: str, method: str = "", title: str = "", limits: ColourLimits = (None, None),
    *, is_panel: bool = False,
) -> None:  # fmt: skip
    """One view of one period. A panel of a larger figure has its colour bar below it, and no labels on its axes."""
    style = views_for(maps)[view]
    box = Grid.from_centres(maps.lat.values, maps.lon.values).box
    values = view_values(maps, view, method)
    extent = (box.west, box.east, box.south, box.north)
    top = float(colour_limit(values) if limits[1] is None else limits[1])
    bottom = -top * style.centred if limits[0] is None else limits[0]
    if not bottom < top:  # matplotlib would swap them in silence
        raise InputError(f"`vmin` must be below `vmax`, and the colour scale would run from {bottom:g} to {top:g}.")
    image = axes.imshow(
        values, style.colours, Normalize(bottom, top), origin="lower", extent=extent, interpolation="none"
    )
    for kind, lines in geography(box).items():
        if kind == "states" and box.east - box.west > 100:
            continue
        axes.add_collection(LineCollection(lines, colors=_LINES[kind][0], linewidths=_LINES[kind][1] / (1 + is_panel)))
    if outline := maps.attrs.get("outline"):
        lines = outline_lines(shapely.from_wkt(outline), box)
        axes.add_collection(LineCollection(lines, colors="black", linewidths=0.8 if is_panel else 1.3))
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.set_aspect(1 / math.cos(math.radians((box.south + box.north) / 2)))
    _scale_bar(axes, box)
    extend = "both" if style.centred else "neither" if view == "days" else "max"
    if is_panel:
        axes.set_title(title, loc="left", parse_math=False)
        for axis, sides in ((axes.xaxis, "EW"), (axes.yaxis, "NS")):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 5, 6, 10]))
            axis.set_major_formatter(partial(_degrees, sides))
        axes.figure.colorbar(image, ax=axes, location="bottom", label=style.units, extend=extend, pad=0.02, shrink=0.9)
        return
    axes.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    axes.set_title(title + _if_simulated(maps), parse_math=False)
    label = f"{style.label} ({style.units})" + (". Grey: no value" if np.isnan(values).any() else "")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.035, 1)), label=label, extend=extend)


def overview(maps: xr.Dataset, method: str, period: int, limits: dict[str, float]) -> Figure:
    """Every view of one method and period, as lettered panels."""
    one = maps.isel(time=period).load()
    styles = views_for(maps)
    box = Grid.from_centres(maps.lat.values, maps.lon.values).box
    shape = (box.north - box.south) / (box.east - box.west) / math.cos(math.radians((box.south + box.north) / 2))
    columns = 2 if shape < 0.65 else 3
    rows = math.ceil(len(styles) / columns)
    height = rows * (min(shape, 2) * (PAGE_WIDTH / columns - 0.45) + 0.9) + 0.3
    figure = Figure(figsize=(PAGE_WIDTH, height), layout="constrained")
    title = f"{maps.attrs['title']}: {map_title(maps, method, _dated_periods(maps)[period])}{_if_simulated(maps)}"
    figure.suptitle(f"{title}. Grey: no value", parse_math=False)
    for number, (view, style) in enumerate(styles.items()):
        axes = figure.add_subplot(rows, columns, number + 1)
        title = f"({'abcdefgh'[number]}) {style.label}"
        draw_map(axes, one, view, method, title, (None, limits[view]), is_panel=True)
    for part in (each for panel in figure.axes for each in (panel, *panel.child_axes)):
        part.tick_params(labelsize=SMALL_TYPE)
    for text in figure.findobj(Text):  # and not through matplotlib's settings, which every thread shares
        text.set_fontsize(SMALL_TYPE + (text.get_fontsize() > mpl.rcParams["font.size"]))
    return figure


def budget_chart(maps: xr.Dataset, budget: pd.DataFrame) -> Figure:
    """The budget of the maps' region in each period, with its 95% interval."""
    rows = budget[(budget.region == maps.attrs["region"]) & (budget.zone == "")]
    periods = _dated_periods(maps)
    figure = Figure(figsize=(PAGE_WIDTH, 3.2), layout="constrained")
    methods = methods_in(maps)
    axes = figure.subplots()
    axes.axhline(0, color="0.6", linewidth=0.6)
    is_bound = rows["flags"].str.contains(LOWER_BOUND)
    for number, method in enumerate(methods):
        own = rows.method == method
        colour = METHODS[method].colour
        x = np.arange(len(periods)) + 0.16 * (number - (len(methods) - 1) / 2)
        axes.vlines(x, rows.low[own], rows.high[own], colour)
        axes.plot(x, rows.tg_per_year.mask(is_bound)[own], "o", color=colour, markersize=4, label=method)
        axes.plot(x, rows.tg_per_year.where(is_bound)[own], "^", color=colour, markersize=5)
        if "inventory_tg_per_year" in rows:
            label = "inventory" if number == len(methods) - 1 else None
            axes.plot(x, rows.inventory_tg_per_year[own], "k_", markersize=9, label=label)
    step = math.ceil(len(periods) / 8)
    axes.set_xticks(range(0, len(periods), step), periods[::step])
    axes.set(xlim=(-0.5, len(periods) - 0.5), ylabel="Emission (Tg yr⁻¹)")
    title = f"{maps.attrs['title']}: {maps.attrs['region']}{_if_simulated(maps)}"
    key = "Bars: 95% intervals" + ". Triangles: at least" * bool(is_bound.any())
    axes.set_title(f"{title}\n{key}", fontsize=9, parse_math=False)
    figure.legend(loc="outside lower center", ncols=len(methods) + 1, frameon=False)
    return figure


def encoded(figure: Figure, kind: str, dpi: int = 300, *, trim: bool = True) -> bytes:
    """To `trim` the margins takes a second drawing."""
    with _true_type() if kind == "pdf" else nullcontext():
        figure.savefig(buffer := io.BytesIO(), format=kind, dpi=dpi, bbox_inches="tight" if trim else None)
    return buffer.getvalue()


@contextmanager
def _true_type() -> Iterator[None]:
    """Journals refuse matplotlib's usual Type 3 fonts. Only its settings choose others, so threads take turns."""
    with _SETTINGS_LOCK:
        usual, mpl.rcParams["pdf.fonttype"] = mpl.rcParams["pdf.fonttype"], 42
        try:
            yield
        finally:
            mpl.rcParams["pdf.fonttype"] = usual


def png(figure: Figure) -> bytes:
    return encoded(figure, "png", 200)


def map_title(maps: xr.Dataset, what: str, period: str) -> str:
    return ", ".join([str(maps.attrs.get("region", "domain")), what] + ([period] if period != "all" else []))


def _dated_periods(maps: xr.Dataset) -> list[str]:
    """The periods' labels, with the dates in place of "all", since an exported figure has to stand alone."""
    first, end = maps.time_bounds.values[0].astype("datetime64[D]")
    return [f"{first} to {end - 1}" if label == "all" else label for label in periods_in(maps)]


def _if_simulated(maps: xr.Dataset) -> str:
    return " (simulated)" if SIMULATED in maps.attrs.get("caveats", "") else ""


def _degrees(sides: str, value: float, _tick: int) -> str:
    value = value - 360 * (value > 180)
    side = sides[int(value < 0)] if value % 180 else ""
    return f"{abs(value):g}°{side}"


def _scale_bar(axes: Axes, box: Box) -> None:
    """True at its own latitude. A map of a continent has no one scale, and gets none."""
    if box.north - box.south > 40:
        return
    west, south = box.west + 0.06 * (box.east - box.west), box.south + 0.05 * (box.north - box.south)
    km_per_degree = METRES_PER_DEGREE / 1000 * math.cos(math.radians(south))
    room = 0.3 * (box.east - box.west) * km_per_degree
    km = max(length for n in (1, 2, 5) if (length := n * 10 ** math.floor(math.log10(room))) <= room)
    halo = [withStroke(linewidth=3, foreground="white")]
    axes.plot([west, west + km / km_per_degree], [south, south], "k", linewidth=1.5, path_effects=halo)
    axes.annotate(f"{km:g} km", (west, south), (0, 3), textcoords="offset points", fontsize="small", path_effects=halo)
