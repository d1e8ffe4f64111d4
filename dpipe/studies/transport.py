"""Measure the fraction of a source that each method recovers in three dimensions, by source width and wind height.

By default each source is a uniform square, alone and without noise. With an inventory, the study uses that emission
instead, adds noise and a sloping background, and reports each zone.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from dpipe import engine
from dpipe.analysis.methods import METHODS
from dpipe.analysis.options import AnalysisOptions
from dpipe.dates import DateRange
from dpipe.errors import InputError
from dpipe.grid import METRES_PER_DEGREE, Box, Grid
from dpipe.kernels.physics import TG_PER_YEAR
from dpipe.regions.region import Region, parse_region, read_zones
from dpipe.results.choices import Choices
from dpipe.results.estimate_graph import EstimateGraph
from dpipe.results.intervals import BIASES, SIGMAS
from dpipe.results.stages import compute_tables
from dpipe.simulate.world import WIND_LAYERS, World
from dpipe.sources.inventories.reading import InventoryFile
from dpipe.studies import REPORTED_SEEDS, Study, holds, one_trial

WIDTHS = (30, 100, 300, 1000, 3000)  # km
RATE = 0.01  # Tg yr-1 for each km of width, which is as a large basin or the United States emits
CENTRE, RESOLUTION = (-98.0, 38.0), 0.2  # degrees
SURROUNDINGS = 2.0  # degrees beyond a region's map, from which gas may come back
MAX_CELLS, HIGHEST = 200_000, 70  # of a world, and its degrees of latitude


def run(
    study: Study, scenes: int = 3, inventory: str | None = None, inventory_units: str | None = None,
    region: str | None = None, zones: str | None = None, widths: Sequence[float] = WIDTHS, days: int = 365,
) -> pd.DataFrame:  # fmt: skip
    """Even square sources without noise, or else an `inventory` with noise, in each of `scenes` worlds."""
    seeds = range(REPORTED_SEEDS, REPORTED_SEEDS + scenes)
    if inventory and region:
        area, parts = parse_region(region), read_zones(zones) if zones else []
        grid = _grid_round(area)
        year = DateRange.parse("2019", "2019").as_range()
        emission = InventoryFile.find(inventory, inventory_units).read("ch4", year).on(grid)
        worlds = [World(grid, emission, seed, days) for seed in seeds]
        return _of_inventory(study, [engine.task(in_zones, world=world, region=area, zones=parts) for world in worlds])
    if inventory or inventory_units or region or zones:
        raise InputError("The study 'transport' takes --inventory and --region together, or neither.")
    tasks = [engine.task(of_square, width=width, seed=seed, days=days) for width in widths[::-1] for seed in seeds]
    trials = pd.concat(engine.compute("Simulating worlds", tasks), ignore_index=True)
    table = _summary(trials, ["wind_height", "width_km", "method"]).sort_values("width_km", kind="stable")
    study.table("transport_worlds", trials)
    study.table("transport", table)
    study.figure("transport", _figure(table))
    shares = table.pivot(index=["wind_height", "width_km"], columns="method", values="share")
    return shares.loc[list(WIND_LAYERS), list(METHODS)].round(2).rename_axis(columns=None).reset_index()


def of_square(width: float, seed: int, days: int) -> pd.DataFrame:
    """The budget of an even source, `width` km on a side, by every method and at every height of wind."""
    tall = 500 * width / METRES_PER_DEGREE
    wide, (lon, lat) = tall / np.cos(np.radians(CENTRE[1])), CENTRE
    square = Region.from_box("square", Box(lon - wide, lat - tall, lon + wide, lat + tall))
    grid = _grid_round(square)
    emission = square.shares(grid) / square.area() * width * RATE / TG_PER_YEAR
    world = World(grid, emission, seed, days, has_sea=False)
    cubes = ((height, world.cube(height, noise=False, slope=False)) for height in WIND_LAYERS)
    return pd.concat(
        budgets(world, cube, [square]).assign(width_km=width, wind_height=height) for height, cube in cubes
    )


def in_zones(world: World, region: Region, zones: Sequence[Region]) -> pd.DataFrame:
    return pd.concat(
        budgets(world, world.cube(height), [region], zones).assign(wind_height=height) for height in WIND_LAYERS
    )


def budgets(
    world: World, cube: xr.Dataset, regions: Sequence[Region], zones: Sequence[Region] = (),
    methods: Iterable[str] = METHODS, period: str = "all",
) -> pd.DataFrame:  # fmt: skip
    """The rows of `budget.csv` and `errors.csv` for a cube of the world, each with its outline's `truth` in Tg yr-1."""
    chosen = tuple(METHODS[name] for name in methods)
    with one_trial():
        choices = Choices(regions=regions, zones=zones, methods=chosen, options=AnalysisOptions(period=period))
        results = compute_tables(EstimateGraph(cube, choices))
    table = results.budget.join(results.errors[SIGMAS + BIASES])
    emitted = world.emission * world.grid.area * TG_PER_YEAR
    truths = {outline.name: (emitted * outline.shares(world.grid)).sum() for outline in (*regions, *zones)}
    return table.assign(seed=world.seed, truth=table.zone.where(table.zone != "", table.region).map(truths))


def _grid_round(region: Region) -> Grid:
    grid = Grid.covering(region.domain.padded(SURROUNDINGS), RESOLUTION)
    if grid.nx * grid.ny > MAX_CELLS or np.abs(grid.lat).max() > HIGHEST:
        raise InputError(
            f"The simulated region must be no larger than a continent, and within {HIGHEST}° of the equator. "
            f"{region.name} is too large or too near a pole."
        )
    return grid


def _of_inventory(study: Study, tasks: list[Any]) -> pd.DataFrame:
    trials = pd.concat(engine.compute("Simulating worlds", tasks), ignore_index=True)
    study.table("transport_worlds", trials)
    study.table("transport", table := _summary(trials, ["zone", "wind_height", "method"]))
    return table[table.wind_height == "pbl"].round(2)


def _summary(trials: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The share of the truth that is found, as its mean, least and most over the worlds."""

    def figures(rows: pd.DataFrame) -> pd.Series:
        share = rows.tg_per_year / rows.truth.where(rows.truth > 0)
        shares = {"share": share.mean(), "least": share.min(), "most": share.max()}
        return pd.Series({"truth": rows.truth.mean(), **shares, "interval_holds": holds(rows)})

    return trials.groupby(keys, sort=False).apply(figures).reset_index()


def _figure(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    figure.suptitle("The share of a uniform source that each method recovers (simulated, with cloud and without noise)")
    panels = figure.subplots(1, len(WIND_LAYERS), sharey=True)
    for axes, height in zip(panels, WIND_LAYERS):
        for method, rows in table[table.wind_height == height].groupby("method", sort=False):
            colour = METHODS[str(method)].colour
            axes.plot(rows.width_km, 100 * rows.share, "o-", color=colour, markersize=4, label=method)
            axes.fill_between(rows.width_km, 100 * rows.least, 100 * rows.most, color=colour, alpha=0.13, linewidth=0)
        axes.axhline(100, color="0.3", linewidth=0.8)
        axes.set(xscale="log", xlabel="Width of the source (km)", title=f"--wind-height {height}")
        axes.set_xticks(rows.width_km, [f"{width:,g}" for width in rows.width_km])
        axes.minorticks_off()
    panels[0].set(ylabel="Recovered (%). Bands: all simulations", ylim=0)
    panels[0].legend(frameon=False, loc="lower left", ncols=2)
    return figure
