"""A hotspot's excess, its sites, and changes over time, in simulated scenes of known emission."""

from dataclasses import dataclass

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import dpipe
from dpipe.analysis.methods import E2
from dpipe.analysis.options import AnalysisOptions
from dpipe.dates import DAY, parse_day
from dpipe.grid import Box, Grid
from dpipe.results.hotspots import ACROSS, CORE, DOWN, RING, cells_round, excess_weights, point_response
from dpipe.results.stages import compute_tables
from dpipe.simulate.scene import Scene
from scripts.hotspot_checks import WithSource
from tests.builders import BOX, cut_small, daily_orbits, estimate_graph

CLEAR = {"coverage": 0.8, "structure": 3}


def points(places):
    return geopandas.GeoDataFrame({"name": list(places)}, geometry=shapely.points(list(places.values())))


def test_the_excess_ignores_any_curved_surroundings_even_with_cells_missing():
    response = point_response(E2, AnalysisOptions(), 19_000, 22_000)
    assert response.sum() == pytest.approx(1, abs=0.01)
    known, patch = np.random.default_rng(0).random(CORE.shape) > 0.1, 40 + 3 * DOWN - DOWN * ACROSS - 2 * ACROSS**2
    assert (excess_weights(CORE & known, RING & known, response) * (patch + 7 * response)).sum() == pytest.approx(7)


@pytest.mark.parametrize("resolution", [0.2, 0.1])
def test_a_source_inside_a_diffuse_basin_is_listed_at_its_own_rate(resolution):
    scene = WithSource(seed=3, days=250, **CLEAR)
    sites = points({"=far": (scene.place[0] + 1, scene.place[1]), "007": scene.place})
    methods = ["robust", "e2", "gradient"]
    results = compute_tables(
        estimate_graph(scene.cube(resolution), [scene.basin], methods, scope="hotspots", sites=sites)
    )
    spots = scene.near(results.hotspots).groupby("method").first().loc[methods]
    assert spots.kg_per_hour.tolist() == pytest.approx([20_000] * 3, rel=0.3)
    assert (spots.footprint_kg_per_hour > 1.3 * spots.kg_per_hour).all()
    assert spots.sites.str.fullmatch(r"007 \(\d+ km\)").all() and (spots.reach_km == round(167 * resolution)).all()
    pairs = results.hotspot_sites[results.hotspot_sites.site == "007"]
    km = 111.2 * np.hypot(pairs.lat - scene.place[1], (pairs.lon - scene.place[0]) * np.cos(np.radians(pairs.lat)))
    np.testing.assert_allclose(pairs.distance_km, km, atol=0.6)


@pytest.mark.parametrize(("east", "columns"), [(180, {35, 0, 1}), (170, {0, 1})])
def test_peaks_are_neighbours_across_the_seam_of_a_globe_but_not_across_a_regions_edges(east, columns):
    grid = Grid.covering(Box(-180, -90, east, 90), 10)
    near = {(row, col) for row, col in cells_round((5, 0), grid) if 0 <= col < grid.nx}
    assert near == {(row, col) for row in (4, 5, 6) for col in columns}


def test_sites_that_lie_nowhere_near_are_refused_before_any_work():
    scene = Scene(days=2, centre=(54.0, 39.0))
    with pytest.raises(dpipe.InputError, match="None of the sites.*swapped"):
        estimate_graph(scene.cube(), [], "e2", sites=points({"a": (39.0, 54.0)}))


@pytest.fixture(scope="module")
def stopping():
    scene = WithSource(seed=1, days=400, tonnes_per_hour=30, stops=230)
    return scene, scene.cube()


@pytest.mark.parametrize("period", ["all", "season"])
def test_a_source_that_stops_is_dated_whatever_the_period_and_the_tiles(stopping, period, monkeypatch):
    scene, cube = stopping
    cube = cube.assign_attrs(processors="2021-01-01 01.04.00\n2021-03-01 02.02.00\n2021-08-25 02.03.01")

    def run():
        return compute_tables(estimate_graph(cube, [scene.basin], "e2", period=period, scope="everything"))

    results = run()
    (step,) = scene.near(results.trends).query("step_date != ''").itertuples()
    assert abs(parse_day(step.step_date) - scene.dates[230]) <= 30 and step.trend_high < 0
    assert (step.before, step.after) == pytest.approx((30_000, 0), abs=9000)
    assert step.processor_change == "02.02.00 to 02.03.01 on 2021-08-25"
    assert step.step_date in results.warnings.query("kind == 'processor'").warning.iloc[0]
    if period == "all":
        cut_small(monkeypatch, rows=12)
        pd.testing.assert_frame_equal(run().trends, results.trends, rtol=1e-4)


@dataclass(frozen=True)
class Shutting(Scene):
    """A basin that loses two thirds of its emission after 200 days."""

    def plumes(self, grid, seconds):
        return super().plumes(grid, seconds) * np.where(seconds < self.dates[200] * DAY, 1, 1 / 3)[:, None, None]


@pytest.mark.parametrize("period", ["all", "month"])
def test_a_step_in_a_budget_is_found_for_the_region_and_not_for_a_zone_without_sources(period):
    scene = Shutting(emission=9, layout="spread", days=360, **CLEAR)
    west, south, *_ = scene.basin
    zones = geopandas.GeoDataFrame(
        {"name": ["empty"]}, geometry=[shapely.box(west - 1.2, south, west - 0.2, south + 1)]
    )
    trends = compute_tables(
        estimate_graph(scene.cube(), [scene.basin], "robust", period=period, zones=zones, scope="everything")
    ).trends
    region, zone = trends[trends.kind != "hotspot"].itertuples()
    assert abs(parse_day(region.step_date) - scene.dates[200]) <= 20
    assert (region.before, region.after) == pytest.approx((9, 3), abs=1.3)
    assert (zone.zone, zone.step_date) == ("empty", "") and zone.trend_low < 0 < zone.trend_high


def test_a_cube_knows_when_its_processor_changed(tmp_path):
    daily_orbits(tmp_path / "orbits", ["2021-06-01", "2021-06-02"], processor="010400")
    daily_orbits(tmp_path / "orbits", ["2021-06-04"], processor="020200")
    dpipe.ingest(tmp_path / "cube.zarr", tmp_path / "orbits", "product", BOX)
    assert dpipe.open_cube(tmp_path / "cube.zarr").processors == "2021-06-01 01.04.00\n2021-06-04 02.02.00"
