import numpy as np
import pytest

from dpipe.grid import EARTH_RADIUS, Box, Grid
from dpipe.kernels.stencils import FOURTH_ORDER, STENCILS, crosswind_diffusion, net_outflow


def plane(stencil, cells):
    y, x = np.mgrid[0 : 2 : cells * 1j + 1j, 0 : 2 : cells * 1j + 1j]
    step, c = 2 / cells, np.sin(2 * x) * np.cos(y)
    yield (
        net_outflow(stencil, np.full(len(y), step), step)(east=c, north=c),
        2 * np.cos(2 * x) * np.cos(y) - np.sin(2 * x) * np.sin(y),
    )
    yield (
        net_outflow(stencil, np.full(len(y), step), step, diffusivity=1)(east=0 * c, north=0 * c, enhancement=c),
        5 * c,
    )
    across = -4 * np.sin(0.6) ** 2 * c + 2 * np.sin(1.2) * np.cos(2 * x) * np.sin(y) - np.cos(0.6) ** 2 * c
    yield crosswind_diffusion(c, 0.6, stencil, step, step), across


def sphere(stencil, cells):
    grid = Grid.covering(Box(0, 10, 60, 70), 60 / cells)
    lon, lat = np.meshgrid(np.radians(grid.lon), np.radians(grid.lat))
    exact = (3 * np.cos(3 * lon) + np.cos(2 * lat) * np.cos(lon)) / (EARTH_RADIUS * np.cos(lat))
    yield net_outflow(stencil, grid.dx, grid.dy)(east=np.sin(3 * lon), north=np.sin(lat) * np.cos(lon)), exact
    harmonic = np.cos(lat) ** 2 * np.sin(lat) * np.cos(2 * lon)  # of degree 3
    yield (
        net_outflow(stencil, grid.dx, grid.dy, diffusivity=1)(east=0 * lon, north=0 * lon, enhancement=harmonic),
        12 * harmonic / EARTH_RADIUS**2,
    )


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("surface", [plane, sphere])
def test_stencils_converge_at_their_order(surface, order):
    def errors(cells):
        middle = slice(cells // 5, -cells // 5)
        return np.array(
            [np.abs(found - exact)[middle, middle].mean() for found, exact in surface(STENCILS[order], cells)]
        )

    np.testing.assert_allclose(np.log2(errors(30) / errors(60)), order, atol=0.1)


def test_a_missing_neighbour_gives_nan_and_never_zero():
    field = np.ones((11, 11))
    field[5, 5] = np.nan
    missing = np.isnan(net_outflow(FOURTH_ORDER, np.ones(11), 1)(east=field, north=field))
    assert missing[2:-2, 2:-2].sum() == 8
    assert not missing[5, 5]
    assert missing[:2].all() and missing[:, -2:].all()
