"""Give simulated basins an emission equal to their own detection limit, and count how often it is detected.

It prints the figures of docs/explanation/uncertainty.md. The scenes have the lasting pattern that the limit assumes.

python -m scripts.detection_checks SCENES
"""

import sys
from dataclasses import replace

import pandas as pd

import dpipe
from dpipe.instrument import PATTERN
from dpipe.simulate.scene import Scene
from dpipe.studies import REPORTED_SEEDS, one_trial

METHODS, LENGTHS = ("robust", "e2"), (30, 90, 365)


def trial(scene: Scene, method: str) -> dict[str, float]:
    """The limit of a scene with no emission, and whether a source of that size is then found in other weather."""
    with one_trial():
        limit = dpipe.budget(scene.cube(), scene.basin, method).detection_limit[0]
        if pd.isna(limit):
            return {"limit": limit, "detected": limit}
        source = replace(scene, emission=limit, seed=scene.seed + REPORTED_SEEDS)
        return {"limit": limit, "detected": float(dpipe.budget(source.cube(), scene.basin, method).low[0] > 0)}


def main(scenes: str) -> None:
    rows = [
        {"method": method, "days": days} | trial(Scene(seed=seed, days=days, emission=0, pattern=PATTERN), method)
        for method in METHODS
        for days in LENGTHS
        for seed in range(REPORTED_SEEDS, REPORTED_SEEDS + int(scenes))
    ]
    groups = pd.DataFrame(rows).groupby(["method", "days"], sort=False)
    print(groups.agg(limits=("limit", "count"), median=("limit", "median"), detected=("detected", "mean")).round(2))


if __name__ == "__main__":
    main(*sys.argv[1:])
