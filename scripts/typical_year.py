"""The demo's seed: of 20 simulated years, the one in which the budget's error is of the median size.

python -m scripts.typical_year
"""

import warnings

import dpipe
from dpipe.simulate.scene import Scene


def errors() -> dict[int, float]:
    """In Tg yr-1 for each seed, with the scenes made straight on the grid."""
    scenes = [Scene(seed=seed) for seed in range(20)]
    return {scene.seed: dpipe.budget(scene.cube(), scene.basin).tg_per_year[0] - scene.emission for scene in scenes}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ranked = sorted(errors().items(), key=lambda item: abs(item[1]))
    print(*(f"seed {seed}: {error:+.2f} Tg/yr" for seed, error in ranked), sep="\n")
    print(f"The upper of the two in the middle is seed {ranked[10][0]}.")
