import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from scipy import stats

import dpipe
from dpipe.grid import Box, Grid
from dpipe.results.stages import compute_tables
from dpipe.simulate.scene import Scene
from dpipe.sources.inventories.reading import InventoryFile
from tests import reference
from tests.builders import cut_small, estimate_graph, noisy_cube
from tests.regions.test_regions import collection

CUBE, INNER = noisy_cube(days=48), (10.7, 40.6, 12.6, 42.0)
TG = 365.25 * 86400 / 1e9
METHODS = ["robust", "e2", "e1", "gradient"]


def areas_inside(cube, box):
    geod = pyproj.Geod(ellps="WGS84")
    cells = shapely.box(
        cube.lon.values - 0.1, cube.lat.values[:, None] - 0.1, cube.lon.values + 0.1, cube.lat.values[:, None] + 0.1
    )
    parts = shapely.segmentize(shapely.intersection(cells, shapely.box(*box)), 0.01)
    return np.vectorize(lambda part: abs(geod.geometry_area_perimeter(part)[0]) if part.area else 0.0)(parts)


@pytest.mark.parametrize("method", ["e2", "e1"])
def test_a_budget_and_its_errors_equal_a_brute_force_jackknife(method):
    area = areas_inside(CUBE, INNER)
    maps = np.array([reference.emission(CUBE.drop_isel(time=[2 * n, 2 * n + 1]), method) for n in range(24)])
    total = np.nansum(reference.emission(CUBE, method) * area) * TG
    sigma = np.sqrt(23) * np.std(np.nansum(maps * area, axis=(1, 2))) * TG
    fx, fy = reference.fluxes(CUBE)
    variance = reference.variance_of_mean(reference.divergence(fx, fy, CUBE))
    if method == "e2":
        variance = reference.divergence(reference.variance_of_mean(fx), reference.variance_of_mean(fy), CUBE, power=2)
    expected = {
        "tg_per_year": total,
        "sigma_sampling": sigma,
        "sigma_propagated": np.sqrt(np.nansum(variance * area**2)) * TG,
        "map_coverage": 1,
        "daily_coverage": (CUBE.xch4.notnull().mean("time").values * area).sum() / area.sum(),
        "days": 48,
    }
    results = compute_tables(estimate_graph(CUBE, [INNER], method, wind_error=0))
    row = results.budget.iloc[0].to_dict() | results.errors.iloc[0].to_dict()
    lasting = stats.norm.ppf(0.975) * np.hypot(row["sigma_pattern"], row["sigma_slope"])
    expected["low"] = total - np.hypot(stats.t.ppf(0.975, 23) * sigma, lasting)
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    changes = maps - reference.emission(CUBE, method)
    blocks = (np.abs(changes) > 1e-20).sum(axis=0)  # those in which the cell had data
    with np.errstate(invalid="ignore"):
        cells = np.sqrt(((changes**2).sum(axis=0) - changes.sum(axis=0) ** 2 / blocks) * (blocks - 1) / blocks)
    found = dpipe.emissions(CUBE, method=method)[f"emission_{method}_sigma"][0]
    np.testing.assert_allclose(found, np.where(blocks >= 6, cells, np.nan), rtol=1e-6)


def test_zones_add_up_over_strips_and_what_cannot_be_estimated_is_empty(tmp_path, monkeypatch):
    cut_small(monkeypatch, rows=5)
    zones = {
        "west": (10.7, 40.6, 11.55, 42),
        "east": (11.55, 40.6, 12.6, 42),
        "rim": (10, 40, 10.2, 41),
        "far": (50, 0, 51, 1),
    }
    (tmp_path / "zones.json").write_text(collection(**{name: shapely.box(*box) for name, box in zones.items()}))
    table = dpipe.budget(CUBE, INNER, zones=tmp_path / "zones.json").set_index("zone")
    assert list(table.index) == ["", "west", "east", "rim"]
    assert table.tg_per_year["west"] + table.tg_per_year["east"] == pytest.approx(table.tg_per_year[""])
    assert table.loc["rim", ["tg_per_year", "sigma", "low", "high", "sigma_propagated"]].isna().all()
    assert any("no budget: far" in each for each in table.attrs["warnings"])


@pytest.mark.parametrize("box", [(20.3, -3, 27, 4.4), (176, -3, -177, 4)])
def test_a_basin_is_the_same_from_a_global_cube_as_from_its_own(box):
    globe = noisy_cube(days=24, ny=30, nx=360, west=-180, south=-15, step=1.0).chunk(lat=11, lon=47)
    own = (
        globe.assign_coords(lon=globe.lon % 360)
        .sortby("lon")
        .sel(lat=slice(-8, 9), lon=slice(box[0] - 4, box[2] % 360 + 3))
    )
    pd.testing.assert_frame_equal(
        dpipe.budget(globe, [box], METHODS), dpipe.budget(own.compute(), [box], METHODS), rtol=1e-9
    )


def test_a_region_partly_outside_the_cube_is_not_scaled_up():
    inside, beyond = dpipe.budget(CUBE, ["11,40.6,13,42", "11,40.6,14.2,42"], "e2").to_dict("records")
    assert beyond["tg_per_year"] == pytest.approx(inside["tg_per_year"])
    assert (inside["map_coverage"], beyond["map_coverage"]) == pytest.approx((1, 0.625), abs=1e-3)


def kinds(cube, region=INNER, **options):
    return set(compute_tables(estimate_graph(cube.drop_vars("altitude"), [region], "e2", **options)).warnings.kind)


def test_each_warning_comes_for_its_own_reason():
    assert kinds(CUBE) == set()
    assert kinds(CUBE.isel(time=slice(4))) == {"no estimate"}
    assert kinds(CUBE, period="year") >= {"season"}
    assert kinds(CUBE.where(CUBE.lon < 12.4)) == {"lower bound"}
    assert kinds(CUBE, (10.2, 40.6, 12.6, 42)) >= {"edge"}
    thin = CUBE.where((CUBE.time.dt.day % 2 == 0) | (abs(CUBE.lat - 41.1) < 0.1))
    results = compute_tables(estimate_graph(thin, [INNER], "e2"))
    assert results.warnings.empty and list(results.days_left_out.values()) == [int((CUBE.time.dt.day % 2).sum())]


def test_a_map_that_follows_albedo_has_its_hotspots_flagged():
    scene = Scene(emission=0, albedo_bias=15, days=200, coverage=0.9)
    results = compute_tables(estimate_graph(scene.cube(), [scene.basin], ["e2", "gradient"], scope="hotspots"))
    assert set(results.hotspots.method) == {"e2"}
    assert results.hotspots.follows.str.contains("albedo").mean() > 0.7


def test_hotspots_are_the_true_sources_whatever_the_tiles(monkeypatch):
    scene = Scene(layout="points", days=200, coverage=0.8, structure=0)
    cube = scene.cube()
    found = compute_tables(estimate_graph(cube, [scene.basin], "gradient", scope="hotspots")).hotspots
    assert found.kg_per_hour.is_monotonic_decreasing and len(found) == 4
    for lon, lat, rate, _ in scene.sources:
        (spot,) = found[np.hypot(found.lon - lon, found.lat - lat) < 0.25].itertuples()
        assert (spot.kg_per_hour, spot.follows) == (pytest.approx(3600 * rate, rel=0.2), "")
        assert spot.low < 3600 * rate < spot.high and spot.sigma > 0.2 * spot.kg_per_hour  # the wind's error alone
    cut_small(monkeypatch, rows=9)
    pd.testing.assert_frame_equal(
        compute_tables(estimate_graph(cube, [scene.basin], "gradient", scope="hotspots")).hotspots, found
    )


def inventory_file(path, units, scale):
    """A globe of 0.3° on 0 to 360, north first, with 2 Tg/yr spread over a patch across Greenwich."""
    lat, lon = np.arange(89.85, -90, -0.3), np.arange(0.15, 360, 0.3)
    patch = np.outer((lat > 41.1) & (lat < 41.7), (lon < 0.6) | (lon > 359.7))
    area = abs(
        pyproj.Geod(ellps="WGS84").geometry_area_perimeter(
            shapely.segmentize(shapely.box(-0.3, 41.1, 0.6, 41.7), 0.01)
        )[0]
    )
    values = patch * 2 / TG * scale / (area if "m" in units.replace("Mg", "") else patch.sum())
    xr.Dataset(
        {"fluxes": (("latitude", "longitude"), values, {"units": units})}, {"latitude": lat, "longitude": lon}
    ).to_netcdf(path)
    return path


@pytest.mark.parametrize(
    ("units", "scale"),
    [("kg m-2 s-1", 1), ("Mg/year/km2", 1e12 * TG), ("molec cm-2 s-1", 6.02214076e19 / 0.01604), ("Tonnes", 1e6 * TG)],
)
def test_an_inventory_keeps_its_mass(tmp_path, units, scale):
    path, cube = inventory_file(tmp_path / "a.nc", units, scale), noisy_cube(west=-1.6)
    assert dpipe.budget(cube, "-1,40.6,1,42.2", inventory=f"{path}:FLUXES").inventory_tg_per_year[0] == pytest.approx(
        2, rel=1e-3
    )


def test_an_inventory_is_summed_over_the_same_cells_and_needs_known_units(tmp_path):
    path, cube = inventory_file(tmp_path / "a.nc", "kg m-2 s-1", 1), noisy_cube(west=-1.6)
    seen = dpipe.budget(cube.where(cube.lon < 0.4), "-1,40.6,0.6,42.2", "e2", inventory=path).iloc[0]
    assert (seen.inventory_tg_per_year, seen.whole_inventory_tg_per_year) == pytest.approx((2 / 3, 2), rel=1e-3)
    globe = Grid.covering(Box(-180, -90, 180, 90), 2.5)
    assert (InventoryFile.find(path).read("ch4", [0]).on(globe) * globe.area).sum() * TG == pytest.approx(2, rel=1e-3)
    with pytest.raises(dpipe.InputError, match="not a rate"):
        dpipe.budget(cube, inventory=inventory_file(tmp_path / "b.nc", "kg m-2", 1))
