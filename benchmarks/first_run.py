"""Whole commands from Python's start, with and without compiled kernels, and beside the last release."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import inputs
from benchmarks.measure import Row, in_turn, python
from dpipe.cli.commands import TYPICAL_SEED


def _command(code: Path, cache: Path, out: Path, *words: object) -> float:
    """`robust`'s budget, from a command that keeps its compiled kernels in the `cache`."""
    python(code, "-m", "dpipe", *words, f"--out={out}", NUMBA_CACHE_DIR=str(cache))
    budget = pd.read_csv(out / "budget.csv").set_index("method").tg_per_year["robust"]
    shutil.rmtree(out)
    return budget


def _first_and_later(codes: dict[str, Path], *words: object, rounds: int, tolerance: float = 1e-4) -> dict[str, float]:
    """CPU times by `first NAME` and `later NAME`."""
    with tempfile.TemporaryDirectory() as scratch:
        actions = {
            f"{run} {name}": partial(_command, code, Path(scratch, name), Path(scratch, "out"), *words)
            for run in ("first", "later")
            for name, code in codes.items()
        }

        def forget(action: str) -> None:
            if action.startswith("first"):
                shutil.rmtree(Path(scratch, action.split()[1]), ignore_errors=True)

        seconds, budgets = in_turn(actions, rounds, prepare=forget)
    np.testing.assert_allclose(list(budgets.values()), budgets["first now"], rtol=tolerance)
    return seconds


def first_run() -> Iterator[Row]:
    folder = inputs.basin_cube().parent
    flags = (f"--orbits={folder}/orbits", f"--winds={folder}/era5", "--region=permian", "--method=robust,e2")
    for where, more in (("by default", ()), ("on two workers", ("--workers=2",))):
        first, second = _first_and_later({"now": inputs.CHECKOUT}, "run", *flags, *more, rounds=3).values()
        what = f"A basin's year from files to `robust` and `e2`, {where}: a first run's CPU time ÷ a second's"
        yield Row(what, f"{first:.1f} s against {second:.1f} s", first / second, 1.5, True)


def demo() -> Iterator[Row]:
    """The two demos simulate the same emission under different stored winds, so their budgets agree only roughly."""
    codes = {"now": inputs.CHECKOUT, "before": inputs.released()}
    seconds = _first_and_later(codes, "demo", f"--seed={TYPICAL_SEED}", rounds=2, tolerance=0.15)
    for run in ("first", "later"):
        now, before = (seconds[f"{run} {name}"] for name in codes)
        what = f"`dpipe demo`, a {run} run: CPU time ÷ {inputs.RELEASE}'s"
        yield Row(what, f"{now:.1f} s against {before:.1f} s", now / before, 1, True)


def status() -> Iterator[Row]:
    """Each reads a cube of its own, since the release may not know this code's format."""
    folder, codes = inputs.basin_cube().parent, {"now": inputs.CHECKOUT, "before": inputs.released()}
    flags = (f"--orbits={folder}/orbits", f"--winds={folder}/era5", "--region=permian")
    with tempfile.TemporaryDirectory() as scratch:
        actions = {}
        for name, code in codes.items():
            python(code, "-m", "dpipe", "ingest", f"{scratch}/{name}", *flags)
            actions[name] = partial(python, code, "-m", "dpipe", "status", f"{scratch}/{name}", "--json")
        seconds, printed = in_turn(actions, rounds=9)
    ours, theirs = map(json.loads, printed.values())
    assert all(ours[key] == theirs[key] for key in ("first", "last", "days", "pixels", "cells"))
    now, before = seconds.values()
    what = f"`dpipe status` of a basin's year: CPU time ÷ {inputs.RELEASE}'s"
    yield Row(what, f"{now:.2f} s against {before:.2f} s", now / before, 1, True)
