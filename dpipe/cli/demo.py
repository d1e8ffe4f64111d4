"""`dpipe demo`: simulate files, then run the ordinary ingest and estimate on them."""

import json
from pathlib import Path

import shapely
import xarray as xr
from matplotlib.figure import Figure

from dpipe import engine
from dpipe.cli.cluster import computing
from dpipe.cli.flags import DateFlags, EstimateFlags, IngestFlags, RunFlags
from dpipe.cli.pipeline import Pipeline
from dpipe.cli.terminal import show, show_table
from dpipe.errors import InputError
from dpipe.report.figures import plot_map, png
from dpipe.report.folder import Folder
from dpipe.simulate.files import scene_files
from dpipe.simulate.scene import Scene
from dpipe.storage import Location

CORE_SECONDS_PER_DAY = 0.1
INPUTS = ["orbits", "era5", "cube.zarr"]


def run_demo(out: str, seed: int, days: int, where: RunFlags) -> int:
    if "://" in out or seed < 0 or not 1 <= days <= 3660:
        raise InputError("The demo needs a local --out, a --seed of 0 or more, and --days from 1 to 3660.")
    scene, root = Scene(seed=seed, days=days), Path(out).expanduser()
    pipeline = Pipeline(str(root / "cube.zarr"), [str(root / "basin.geojson")], DateFlags(), where)
    folder = Folder(Location.of(out))
    folder.claim([*INPUTS, "basin.geojson", "map.png"])
    folder.write("basin.geojson", json.dumps(shapely.geometry.mapping(shapely.box(*scene.basin))).encode())
    for name in INPUTS:  # of an earlier demo
        (folder.location / name).remove()

    estimation = pipeline.estimation(EstimateFlags(method=["e2", "e1", "gradient"]), out)
    with computing(where):
        engine.expect(days * CORE_SECONDS_PER_DAY)
        engine.compute("Simulating orbits and winds", scene_files(scene, root))
        status = pipeline.fill_cube(IngestFlags(orbits=[str(root / "orbits")], winds=[str(root / "era5")]))
        results = estimation.run()

    figure = Figure(figsize=(7, 5.8), layout="constrained")
    axes = plot_map(xr.open_zarr(root / "maps/basin.zarr", chunks=None), ax=figure.subplots())
    axes.plot(*scene.sources[:, :2].T, "k+", markersize=9, label="Centres of the true sources")
    axes.legend(loc="upper right", framealpha=0.9)
    estimation.folder.write("map.png", png(figure))

    rows = [
        [row.method, row.tg_per_year, row.low, row.high, f"{row.tg_per_year / scene.emission:.0%}"]
        for row in results.budget.itertuples()
    ]
    show(f"\nA simulated basin, with {results.budget.daily_coverage[0]:.0%} of it seen on an average day:")
    show_table(["", "Tg/yr", "95% from", "to", "of truth"], [["truth", scene.emission, "", "", ""], *rows])
    show(f"\nThe map is {root / 'map.png'}, and the report is {root / 'report.html'}")
    return status
