import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpipe.kernels.overlap import grid_pixels
from tests import reference


def on_globe(lon, lat, values, step):
    cells, weights, means = grid_pixels(
        lon, lat, np.asarray(values, float)[:, None], (-180, -90), step, (round(180 / step), round(360 / step))
    )
    return {
        divmod(int(cell), round(360 / step)): (weight, mean) for cell, weight, mean in zip(cells, weights, means[:, 0])
    }


def quadrilaterals(seed, west, size, count=30):
    random = np.random.default_rng(seed)
    angles = random.uniform(0, 2 * np.pi, (count, 1)) + np.pi / 2 * np.arange(4) + random.uniform(-0.4, 0.4, (count, 4))
    lon = random.uniform(west, west + 1, (count, 1)) + size * np.cos(angles)
    return (
        (lon + 180) % 360 - 180,
        random.uniform(20, 21, (count, 1)) + 0.7 * size * np.sin(angles),
        random.normal(1850, 30, count),
    )


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    np.testing.assert_allclose([found[cell] for cell in expected], list(expected.values()), rtol=1e-6, atol=1e-10)


@given(
    st.integers(0, 1000),
    st.sampled_from([-180.5, -0.5, 33.0, 179.5]),
    st.sampled_from([0.02, 0.1, 0.9]),
    st.sampled_from([0.1, 0.25]),
)
def test_overlap_equals_polygon_intersection(seed, west, size, step):
    pixels = quadrilaterals(seed, west, size)
    assert_same(on_globe(*pixels, step), reference.intersect(*pixels, step))


@pytest.mark.parametrize("order", [[3, 2, 1, 0], [0, 1, 3, 2], [0, 2, 1, 3], [1, 2, 3, 0], [3, 1, 2, 0]])
def test_the_order_of_corners_does_not_matter(order):
    lon, lat, values = quadrilaterals(1, 179.5, 0.2)
    assert_same(on_globe(lon[:, order], lat[:, order], values, 0.1), on_globe(lon, lat, values, 0.1))


def test_a_pixel_across_the_antimeridian_stays_beside_it():
    found = on_globe(
        np.array([[179.97, -179.97, -179.97, 179.97]]), np.array([[10.05, 10.05, 10.1, 10.1]]), [9999], 0.2
    )
    assert {col for _, col in found} == {0, 1799}
    assert sum(weight for weight, _ in found.values()) * 0.04 == pytest.approx(0.06 * 0.05)


def test_a_regional_grid_takes_only_its_own_part():
    lon, lat, values = quadrilaterals(2, 179.5, 0.3)
    cells, weights, _ = grid_pixels(lon, lat, values[:, None], (179.8, 20.2), 0.1, (4, 5))
    whole = reference.intersect(lon, lat, values, 0.1)
    expected = [whole[1102 + cell // 5, (3598 + cell % 5) % 3600][0] for cell in cells]
    assert len(cells) == 20
    np.testing.assert_allclose(weights, expected)


def test_nan_is_left_out_of_its_own_field_and_a_nan_corner_drops_the_pixel():
    lon, lat = np.tile([0.0, 1, 1, 0], (3, 1)), np.tile([0.0, 0, 1, 1], (3, 1))
    lon[2, 1] = np.nan
    _, weights, means = grid_pixels(lon, lat, np.array([[1, np.nan], [3, 7], [99, 99]]), (0, 0), 1, (1, 1))
    assert (weights.tolist(), means.tolist()) == ([2], [[2, 7]])
