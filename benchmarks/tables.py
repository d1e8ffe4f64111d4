"""Whole commands in processes of their own: tables of soundings, and pressure levels from a global store."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import dpipe
from benchmarks import inputs
from benchmarks.measure import Row, timed
from tests.builders import BOX, daily_orbits, era5
from tests.cloud.stand_ins import LEVELS, write_arco

ROWS_A_DAY, DAYS = 2000, 250
COLORADO = "--region=-107,38,-100,43"
# Linux starts a child's peak memory at its parent's, so a small process stands between the benchmarks and the command.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(*words: object) -> tuple[float, float]:
    """CPU seconds, and the peak memory in MiB."""
    launch = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "dpipe", *map(str, words)]
    seconds, kib = timed(lambda: subprocess.check_output(launch))
    return seconds, int(kib) / 1024


def write_table(folder: Path, days: int) -> None:
    """Unsorted, so that every batch holds every day."""
    folder.mkdir(parents=True, exist_ok=True)
    random, count = np.random.default_rng(0), DAYS * ROWS_A_DAY
    for part in range(days // DAYS):
        seconds = 86400 * random.integers(days, size=count) + 70_000 + random.integers(60, size=count)
        columns = {"time_utc": np.datetime64("2018-05-01T00:00:00") + seconds}
        columns |= {"lat": random.uniform(38, 43, count), "lon": random.uniform(-107, -100, count)}
        columns |= {"xch4": random.normal(1850, 12, count), "altitude": random.uniform(900, 1500, count)}
        table = pd.DataFrame(columns)
        table.to_csv(folder / "soundings.csv", mode="a" if part else "w", header=not part, float_format="%.4f")
    hours = pd.date_range("2018-05-01", periods=24 * days, freq="h")
    pd.DataFrame({"time_utc": hours, "lat": 40, "lon": -104, "u": 3, "v": 1}).to_csv(folder / "winds.csv")


def tables() -> Iterator[Row]:
    runs = []
    for days in (DAYS, DAYS, 10 * DAYS):  # the first warms the caches
        folder = inputs.made(f"table-{days}", lambda folder: write_table(folder, days))
        with tempfile.TemporaryDirectory() as cube:
            sources = (f"--orbits={folder}/soundings.csv", f"--winds={folder}/winds.csv")
            runs.append(command("ingest", cube, *sources, COLORADO))
            assert dpipe.open_cube(cube).xch4.notnull().any(["lat", "lon"]).sum() == days
    for what, unit, short, long, target in zip(("CPU time", "peak memory"), ("s", "MiB"), *runs[1:], (11, 1.25)):
        measured = f"{long:.0f} {unit} against {short:.0f} {unit}"
        yield Row(f"A table of 5 million rows ÷ half a million: {what}", measured, long / short, target, True)
    if records := os.environ.get("DPIPE_RECORDS"):
        sources = (
            f"--orbits={records}/colorado/soundings.csv.gz",
            f"--winds={records}/colorado/denver_airport_wind.csv",
        )
        with tempfile.TemporaryDirectory() as out:
            seconds, memory = command("run", *sources, COLORADO, f"--out={out}")
        yield Row("The real Colorado year, from its tables to the report", f"{seconds:.0f} s and {memory:.0f} MiB")


def levels() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        daily_orbits(root / "orbits", pd.date_range("2021-06-01", periods=4))
        hours, store = [24 * day + hour for day in range(4) for hour in (10, 11, 12)], root / "arco.zarr"
        write_arco(store, era5(hours=hours, levels=LEVELS, u=4, v=1, z=lambda *at: 8e4 * np.log(1013 / at[3])))
        write_arco(store, era5(hours=hours, sp=95_000))
        sources = (f"--orbits={root}/orbits", f"--winds=arco={store}", "--wind-height=layer")
        _, memory = command("ingest", root / "cube", *sources, f"--region={BOX}")
    yield Row(
        "`layer` winds from a store in ARCO's layout: peak memory ÷ 2 GiB", f"{memory:.0f} MiB", memory / 2048, 1, True
    )
