from dataclasses import replace

import numpy as np
import pytest

import dpipe
from dpipe.grid import Grid
from dpipe.kernels.physics import TG_PER_YEAR
from dpipe.kernels.puffs import LIFE, STEP
from dpipe.simulate.scene import Scene
from dpipe.studies.validation import through_files

PLACES = {"north": (-102.6, 31.8), "south": (148.8, -23.0), "greenwich": (0.1, 33.0)}


def test_puffs_keep_their_mass():
    scene = Scene()
    grid = Grid.covering(scene.domain.padded(25), 0.5)
    assert (scene.plume(grid, 400) * grid.area).sum() == pytest.approx(3 / TG_PER_YEAR * LIFE * STEP, rel=1e-3)


@pytest.mark.parametrize("place", PLACES)
def test_e2_over_a_few_years_is_within_a_fifth_of_the_truth(place):
    scenes = [Scene(seed=seed, centre=PLACES[place]) for seed in range(4)]
    assert np.mean([dpipe.budget(each.cube(), [each.basin]).tg_per_year[0] for each in scenes]) == pytest.approx(
        3, rel=0.2
    )


@pytest.mark.parametrize("place", PLACES)
def test_a_scene_through_files_agrees_with_the_same_on_the_grid(tmp_path, place):
    scene = replace(Scene(centre=PLACES[place]), days=30, coverage=0.9)
    from_files, direct = (
        dpipe.budget(cube, [scene.basin], ["e2", "gradient"]) for cube in (through_files(scene, tmp_path), scene.cube())
    )
    np.testing.assert_allclose(from_files.tg_per_year, direct.tg_per_year, atol=0.3)
