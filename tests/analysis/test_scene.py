import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import dblquad

import dpipe
from dpipe.plumes.scenes import disc_area
from dpipe.simulate.plume import Plume, advective_recovery


def test_the_closed_form_has_its_published_values():
    np.testing.assert_allclose(
        advective_recovery(np.array([0.01, 0.024, 0.1, 0.5, 1]), 1), [0.990, 0.976, 0.906, 0.681, 0.550], atol=6e-4
    )


@pytest.mark.parametrize(
    ("options", "total"), [({}, 9.76), ({"diffusivity": 60}, 10), ({"diffusivity": 60, "isotropic": True}, 10)]
)
def test_the_reference_plume(options, total):
    assert dpipe.scene_emission(Plume().scene(), Plume().wind, radius=500, **options).total == pytest.approx(
        total, abs=0.025
    )


@given(st.floats(0, 360), st.floats(-60, 60), st.floats(-60, 60))
def test_any_wind_angle_and_source_position_give_the_true_rate(angle, x, y):
    plume = Plume(angle=angle, source=(x, y))
    result = dpipe.scene_emission(plume.scene(), plume.wind, radius=450, source=(x, y), diffusivity=60)
    assert (result.total, result.coverage) == pytest.approx((10, 1), rel=0.005)


def test_cells_equal_direct_integration_even_at_the_source():
    def column(n, s):
        return 10 / (2 * np.sqrt(np.pi * 5 * 60 * s)) * np.exp(-5 * n**2 / (4 * 60 * s))

    along, diagonal, half = Plume(angle=0).scene(), Plume().scene(), 10 * np.sqrt(2)
    assert along.sel(x=0, y=0) == pytest.approx(dblquad(column, 0, 10, -10, 10)[0] / 400, rel=1e-6)
    assert along.sel(x=100, y=40) == pytest.approx(dblquad(column, 90, 110, 30, 50)[0] / 400, rel=1e-6)
    assert diagonal.sel(x=0, y=0) == pytest.approx(
        dblquad(column, 0, half, lambda s: s - half, lambda s: half - s)[0] / 400, rel=1e-5
    )


def test_plain_masked_and_north_up_scenes_agree():
    scene = Plume().scene()
    assert disc_area(scene, (13, -7), 333).sum() == pytest.approx(np.pi * 333**2)
    masked = scene.where(scene.x != -200)
    expected = dpipe.scene_emission(masked, Plume().wind, radius=500)
    assert expected.coverage < 0.95
    for column in (masked[::-1].T, np.ma.masked_equal(masked.fillna(-999).values, -999)):
        assert dpipe.scene_emission(column, Plume().wind, radius=500, pixel_size=20).total == pytest.approx(
            expected.total
        )


@pytest.mark.parametrize("k", [10, 60, 400])
def test_k_comes_back_from_the_papers_small_scene(k):
    plume = Plume(diffusivity=k)
    scene, random = plume.scene(), np.random.default_rng(k)
    assert dpipe.estimate_diffusivity(scene, plume.wind).k == pytest.approx(k, rel=0.05)
    noisy = (scene + random.normal(0, 0.1 * scene.sel(x=300, y=300), scene.shape)).where(
        random.random(scene.shape) > 0.2
    )
    found = dpipe.estimate_diffusivity(noisy, plume.wind)
    assert abs(found.k - k) < min(0.2 * k, 4 * found.sigma)


def test_no_plume_is_an_error_and_not_a_number():
    with pytest.raises(dpipe.InputError, match="Check the wind"):
        dpipe.estimate_diffusivity(Plume().scene(), (-3, -3))
