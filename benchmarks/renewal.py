"""What a whole estimate costs beside its map, and what a night's refresh of its folder costs as the record grows."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask
import numpy as np

import dpipe
from benchmarks import inputs
from benchmarks.measure import Row, in_turn
from dpipe.api.regional import Estimate
from dpipe.dates import iso
from dpipe.results.kept import code_version

LAST = inputs.FIRST + inputs.YEAR - 1  # of both cubes


def estimate() -> Iterator[Row]:
    """All that `dpipe estimate` writes, against the map alone."""
    cube = dpipe.open_cube(inputs.year_cube())
    with tempfile.TemporaryDirectory() as out, dask.config.set(scheduler="sync"):
        actions = {
            "map": lambda: dpipe.emissions(cube, method="e2").compute(),
            "all": lambda: dpipe.estimate(cube, method="e2", out=out),
        }
        seconds, results = in_turn(actions)
        np.testing.assert_allclose(results["all"].maps["domain"].emission_e2, results["map"].emission_e2, rtol=1e-9)
    alone, whole = seconds.values()
    what = "A global year's whole estimate ÷ its E2 map, CPU time"
    yield Row(what, f"{whole:.1f} s against {alone:.1f} s", whole / alone, 1.5, at_most=True)


def renewal(region: str | None = "40,20,80,50") -> Iterator[Row]:
    """A night's work on a folder by year: a day is ingested, and the results gain a day.

    The cubes hold all of 2021 already. So the day that is ingested is the first of 2022, and the day that the results
    gain is the last of 2021. Both sides then compute a period of 365 days.

    The cubes are global, and the results are of the `region`.
    """
    cubes = {"years": inputs.old_cube(), "year": inputs.year_cube()}
    prefix = f"renewal-{region or 'global'}"

    def estimated(folder: Path, last: int) -> Estimate:
        with warnings.catch_warnings(action="ignore"):
            cube = dpipe.open_cube(folder / "cube")
            return dpipe.estimate(cube, region, period="year", end=iso(last), out=folder / "results")

    def first_folders(folder: Path) -> None:
        for outdated in inputs.DATA.glob(f"{prefix}-*/"):
            shutil.rmtree(outdated)
            outdated.with_suffix(".done").unlink(missing_ok=True)
        for name, cube in cubes.items():
            shutil.copytree(cube, folder / name / "cube", copy_function=os.link)  # no object is changed in place
            dpipe.refresh(folder / name / "cube", end=iso(LAST))  # a first refresh compares every month
            estimated(folder / name, LAST - 1)

    def night(folder: Path) -> np.ndarray:
        assert dpipe.refresh(folder / "cube", end=iso(LAST + 1)).days == [iso(LAST + 1)]
        (maps,) = estimated(folder, LAST).maps.values()
        return maps.emission_robust[-1].values

    # Results that other code has kept are not used, so the first folders are made again after any change to dpipe.
    first = inputs.made(f"{prefix}-{code_version()[:8]}", first_folders)
    with tempfile.TemporaryDirectory(dir=inputs.DATA) as scratch, dask.config.set(scheduler="sync"):
        shutil.copytree(first, scratch, copy_function=os.link, dirs_exist_ok=True)
        seconds, maps = in_turn({name: partial(night, Path(scratch, name)) for name in cubes}, rounds=1)
    np.testing.assert_allclose(*maps.values(), rtol=1e-6, atol=1e-16)
    years, year = seconds.values()
    whose = "a region's" if region else "its own"
    what = f"A day added to a global cube and to {whose} results by year: eight years ÷ one year, CPU time"
    yield Row(what, f"{years:.1f} s against {year:.1f} s", years / year, 1.5, at_most=True)


def global_renewal() -> Iterator[Row]:
    """The eight years repeat one year's noise, which then passes for thousands of hotspots. All are followed."""
    return renewal(None)
