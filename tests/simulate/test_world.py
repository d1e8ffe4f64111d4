"""The three-dimensional world, against closed forms and conservation laws."""

import numpy as np
import pytest
from scipy.special import ndtr

from dpipe.grid import Box, Grid
from dpipe.kernels.transport import advect, overturn
from dpipe.regions.land import is_land
from dpipe.simulate import atmosphere
from dpipe.simulate.atmosphere import Atmosphere
from dpipe.simulate.world import World
from tests import reference

GRID = Grid.covering(Box(-110, 30, -90, 46), 0.5)
DATES = range(17897, 17903)


def hills():
    return 800 + 700 * np.sin(GRID.lon / 2) * np.cos(GRID.lat / 3)[:, None]


@pytest.mark.parametrize(("east", "north"), [(0.3, 0.2), (-2.6, 1.1), (0.1, -1.7)])
def test_a_puff_moves_with_an_even_wind_and_keeps_its_shape(east, north):
    def puff(x, y):
        edges = np.arange(101)
        return np.outer(np.diff(ndtr((edges - y) / 4)), np.diff(ndtr((edges - x) / 4)))

    ratio, air = np.pad(puff(55, 50), 2).astype("f4"), np.ones((100, 100), "f4")
    for _ in range(12):
        advect(ratio, air, np.full((100, 101), east, "f4"), np.full((101, 100), north, "f4"))
    expected = puff(55 + 12 * east, 50 + 12 * north)
    np.testing.assert_allclose(ratio[2:-2, 2:-2], expected, atol=0.015 * expected.max())
    assert ratio.sum() == pytest.approx(1, rel=1e-5)


def test_a_column_keeps_its_air_and_an_even_mixing_ratio_stays_even():
    east, north, lows = Atmosphere(GRID, hills(), DATES, southerly=1).flows(5 * 3600)
    at_rest = (atmosphere.THICKNESS[:, None, None] * (9e4 - 10 * hills()) / 9.8 * GRID.area).astype("f4")
    air, ratio = at_rest.copy(), np.ones((8, GRID.ny + 4, GRID.nx + 4), "f4")
    for layer in zip(ratio, air, east, north):
        advect(*layer)
    assert np.abs(air[0] / at_rest[0] - 1).max() > 0.005  # friction converges
    np.testing.assert_allclose(air.sum(axis=0), at_rest.sum(axis=0), rtol=1e-5)
    overturn(ratio, air, at_rest, np.maximum(lows, 0) / 10, 4)
    np.testing.assert_allclose(ratio, 1, atol=1e-5)


def test_all_that_was_emitted_is_in_the_air_until_it_reaches_an_edge(monkeypatch):
    monkeypatch.setattr(atmosphere, "SPIN_UP", 0)
    emission = np.zeros(GRID.shape)
    emission[16, 14] = 10 / GRID.area[16, 0]
    air = Atmosphere(GRID, hills(), DATES, eddies=2, westerly=1, shear=0.5, venting=0.2)
    first = next(air.overpasses(emission))
    assert (first * GRID.area).sum() == pytest.approx(10 * 13.5 * 3600, rel=1e-4)


def test_a_line_source_in_a_steady_wind_gives_its_rate_over_the_speed(monkeypatch):
    monkeypatch.setattr(atmosphere, "SPEED", np.ones((2, 8)))
    monkeypatch.setattr(atmosphere, "TURNING", np.zeros((2, 8)))
    emission = np.zeros(GRID.shape)
    emission[:, 5] = 1e-3 / GRID.dx  # a gram a second from each metre
    *_, last = Atmosphere(GRID, np.zeros(GRID.shape), DATES, eddies=0, westerly=6, shear=0).overpasses(emission)
    np.testing.assert_allclose(last[:, 12:30], 1e-3 / 6, rtol=0.02)
    assert np.abs(last[:, :2]).max() < 0.02 * 1e-3 / 6


def test_venting_and_mixing_follow_their_closed_forms():
    at_rest = np.ones((8, 1, 1), "f4") * atmosphere.THICKNESS[:, None, None].astype("f4")
    ratio = np.zeros((8, 5, 5), "f4")
    ratio[0] = 1
    overturn(ratio, at_rest.copy(), at_rest, np.full((1, 1), 0.1, "f4"), 3)
    held = ratio[:, 2, 2] * atmosphere.THICKNESS / atmosphere.THICKNESS[0]
    swapped_back = 0.1 * atmosphere.THICKNESS[[2, 4]] / atmosphere.THICKNESS[6]  # by the others that vent into it
    assert held.sum() == pytest.approx(1) and held[6] == pytest.approx(0.1 * np.prod(1 - swapped_back))
    assert ratio[:3, 2, 2] == pytest.approx(ratio[0, 2, 2]) and ratio[3, 2, 2] < 0.01


def test_the_wind_shears_turns_and_has_a_jet_at_night():
    air = Atmosphere(GRID, np.zeros(GRID.shape), DATES, eddies=0, westerly=5, shear=0)
    (u, v), (night_u, _) = (air.winds(hour * 3600).mean(axis=(2, 3)) for hour in (14, 2))
    assert u[0] < u[2] < u[4] == pytest.approx(5, rel=1e-3) and v[0] > 1 > 0 > v[-1]  # toward the low, and back aloft
    assert night_u[1] > 5 > night_u[0]
    assert [air.mixed(hour * 3600) > 1 for hour in (3, 13.5, 22)] == [False, True, False]
    sheared = Atmosphere(GRID, np.zeros(GRID.shape), range(17897, 18197), eddies=4.5, shear=2)
    u = np.array([sheared.winds(day * 86400 + 50000)[0] for day in range(0, 300, 2)])
    assert (u[:, 6] - u[:, 4]).mean() == pytest.approx(2 * (4.55 - 2), rel=0.15)
    assert u[:, 3].std() == pytest.approx(4.5, rel=0.15)


def test_the_sea_is_never_seen_and_the_background_slopes():
    grid = Grid.covering(Box(-100, 22, -84, 40), 0.5)
    world = World(grid, np.full(grid.shape, 1e-10), days=30)
    sloping, level = (world.cube(noise=False, slope=slope) for slope in (True, False))
    seen = sloping.xch4.notnull().mean("time")
    assert seen.sel(lat=slice(24, 28), lon=slice(-96, -85)).max() == 0
    assert float(seen.sel(lat=slice(31, 40)).mean()) == pytest.approx(0.25, abs=0.08)
    np.testing.assert_allclose((sloping.xch4 - level.xch4).mean(["time", "lon"])[-10:], 40 - grid.lat[-10:], atol=0.01)


def test_the_land_has_its_known_area():
    globe = Grid.covering(Box(-180, -90, 180, 90), 0.5)
    without_antarctica = 149e12 - 14e12  # m², with lakes
    assert (is_land(globe) * globe.area).sum() == pytest.approx(without_antarctica, rel=0.03)
    assert globe.area.sum() * globe.nx == pytest.approx(4 * np.pi * reference.R**2, rel=1e-3)
