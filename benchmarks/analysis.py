"""The analysis of a global year, beside plain xarray and beside the cost of reading."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import cloudpickle
import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import collections_to_expr

import dpipe
from benchmarks import inputs
from benchmarks.measure import Row, in_turn, timed
from dpipe.analysis.cells.record import Record
from dpipe.analysis.daily.domain import Domain
from dpipe.analysis.graph import cells_of
from dpipe.analysis.options import Options
from dpipe.cube.settings import Settings
from dpipe.cube.store import Store
from dpipe.dates import DateRange
from dpipe.grid import EARTH_RADIUS, Box, cf_coordinates
from dpipe.kernels.physics import moles_per_area
from dpipe.storage import Location

NEEDED = ["xch4", "dry_pressure", "u", "v"]


def plain_xarray(path: Path) -> tuple[xr.DataArray, ...]:
    """E2 and the sums behind it and its propagated error, without a background and without a jackknife."""
    with warnings.catch_warnings(action="ignore"):  # whole shards are quicker than xarray's default, one chunk
        cube = xr.open_zarr(path, chunks={"time": 32, "lat": 180, "lon": 360})
    column = cube.xch4.astype(float) * cube.dry_pressure * (0.01604 * moles_per_area(np.ones(1), np.ones(1))[0])
    fx, fy = column * cube.u, column * cube.v
    days = fx.count("time")
    east, north, *rest = dask.compute(
        *(each.sum("time") / days.where(days > 0) for each in (fx, fy, column, fx**2, fy**2))
    )
    cosine, weights = np.cos(np.radians(cube.lat)), {-2: 1, -1: -8, 1: 8, 2: -1}
    outflow = sum(w * (east.roll(lon=-n) + (north * cosine).shift(lat=-n)) for n, w in weights.items())
    return outflow / (12 * EARTH_RADIUS * cosine * np.radians(0.2)), *rest


def e2() -> Iterator[Row]:
    path = inputs.year_cube()
    cube = dpipe.open_cube(path)
    record = Record.of(cube)
    blocks, _, _ = cells_of(record, Domain.of(record, Options()), halo=0)
    actions = {
        "zarr": lambda: dask.compute(
            *(cube[name].data.map_blocks(_drop, chunks=(1, 1, 1), meta=np.empty((0, 0, 0))) for name in NEEDED)
        ),
        "cells": lambda: blocks.map_blocks(_drop, meta=np.empty((0, 0, 0))).compute(),
        "default background": lambda: dpipe.emissions(cube).compute(),
        "no background": lambda: dpipe.emissions(cube, background="none").compute(),
        "xarray": lambda: plain_xarray(path),
    }
    with dask.config.set(scheduler="sync"):
        dpipe.emissions(cube, end="2021-01-02").compute()
        seconds, results = in_turn(actions)
    np.testing.assert_allclose(results["no background"].emission_e2[0], results["xarray"][0], rtol=1e-6, atol=1e-13)
    for name in ("no background", "default background"):
        ours, theirs = seconds[name], seconds["xarray"]
        target = 3 if name == "no background" else None  # xarray's sums have no background
        yield Row(f"Global E2, {name}: plain xarray's CPU time ÷ ours", _beside(ours, theirs), theirs / ours, target)
        for reader, words in (("zarr", "zarr-python's reading alone"), ("cells", "dpipe's own reading alone")):
            yield Row(f"Global E2, {name} ÷ {words}", _beside(ours, seconds[reader]), ours / seconds[reader], 1.5, True)


def _drop(block: object) -> np.ndarray:
    return np.zeros((1, 1, 1))


def _beside(one: float, other: float) -> str:
    return f"{one:.1f} s beside {other:.1f} s"


def basins() -> Iterator[Row]:
    cube = dpipe.open_cube(inputs.year_cube())
    with dask.config.set(scheduler="sync"):
        seconds, tables = in_turn(
            {
                "one": lambda: dpipe.budget(cube, inputs.TWELVE),
                "many": lambda: dpipe.budget(cube, inputs.TWELVE, ["e1", "e2", "gradient"], "month"),
            },
            rounds=5,
        )
        march = dpipe.budget(cube, inputs.TWELVE, start="2021-03", end="2021-03")
    one, many = seconds.values()
    np.testing.assert_allclose(
        tables["many"].query("method == 'e2' and period == '2021-03'").tg_per_year, march.tg_per_year, rtol=1e-8
    )
    yield Row("Three methods by month ÷ E2 alone, 12 basins", _beside(many, one), many / one, 2.5, True)


def graph() -> Iterator[Row]:
    """Stand-in arrays with a cube's own chunks, since a graph is built without reading."""
    sizes = []
    for years in (1, 8):
        settings = Settings(
            Box(-180, -90, 180, 90), 0.1, "blended", "ch4", "methane_mixing_ratio_blended", "ppb", 0.5, "100m"
        )
        days = np.arange(inputs.FIRST, inputs.FIRST + 365 * years)
        shard = Store.draft(Location("/unused"), settings, DateRange(days[0], days[-1])).shard
        arrays = {
            name: (("time", "lat", "lon"), da.full((len(days), 1800, 3600), n + 1.0, chunks=shard))
            for n, name in enumerate(NEEDED)
        }
        cube = xr.Dataset(arrays, cf_coordinates(settings.grid, days, days + 1))
        building, maps = timed(lambda: dpipe.emissions(cube), time.perf_counter)
        tasks = dict(collections_to_expr([each.data for each in maps.values()], optimize_graph=False).__dask_graph__())
        chunks = len(NEEDED) * cube.u.data.npartitions
        sizes.append((len(tasks) / chunks, len(cloudpickle.dumps(tasks)) / chunks))
    yield Row(
        "Graph for 8 global years at 0.1°", f"built in {building:.1f} s, {len(tasks):,} tasks for {chunks:,} chunks"
    )
    for name, (short, long) in zip(("Tasks", "Bytes of graph"), zip(*sizes)):
        yield Row(f"{name} for each chunk: 8 years ÷ 1 year", f"{long:,.1f} beside {short:,.1f}", long / short, 1, True)
