import io
import json
import re
import shutil

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from matplotlib.image import imread
from playwright.sync_api import sync_playwright

import dpipe
from dpipe import cli
from dpipe.report import page
from dpipe.report.exports import open_maps
from dpipe.report.figures import overview
from dpipe.report.views import colour_limits
from dpipe.simulate.scene import Scene
from dpipe.storage import Location
from dpipe.studies.validation import through_files
from tests.builders import noisy_cube
from tests.regions.test_regions import collection

SCENE = Scene(start="2021-03-08", days=48, coverage=0.8, layout="points")
HOSTILE = ["<script>alert(1)</script>", "=SUM(A1)"]
WIDTHS = pytest.mark.parametrize("width", [1200, 375], ids=["desktop", "phone"])


@pytest.fixture(scope="module")
def many_zones(tmp_path_factory):
    root = tmp_path_factory.mktemp("zones")
    corners = [(10.5 + 0.05 * (n % 40), 40.5 + 0.05 * (n // 40)) for n in range(1000)]
    zones = {f"zone {n}": shapely.box(x, y, x + 0.05, y + 0.05) for n, (x, y) in enumerate(corners)}
    axes = {"lat": np.arange(39.5, 44), "lon": np.arange(9.5, 15)}
    xr.Dataset({"ch4": (tuple(axes), np.full((5, 6), 1e-9), {"units": "kg m-2 s-1"})}, axes).to_netcdf(root / "i.nc")
    features = json.loads(collection(**zones))
    dpipe.estimate(noisy_cube(), zones=features, inventory=root / "i.nc", out=root / "out", format="png,pdf")
    return root / "out"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    through_files(SCENE, root)
    (root / "zones.json").write_text(
        collection(**{name: shapely.box(-104 + n, 31, -103 + n, 32) for n, name in enumerate(HOSTILE)})
    )
    (root / "region.json").write_text(collection(**{"../x": shapely.box(-104, 31, -102, 33)}))
    flags = [
        "--period=month",
        "--method=e2,gradient",
        "--format=netcdf",
        "--format=geotiff",
        f"--zones={root}/zones.json",
    ]
    regions = ["--region=permian", f"--region={root}/region.json:../X"]
    assert cli.run(["estimate", f"{root}/cube.zarr", *regions, *flags, f"--out={root}/deep/out"]) == 0
    return root / "deep/out"


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-quic", "--disable-sync"]
        )


@pytest.fixture
def visit(browser):
    """Open a report. The test fails if the page makes a request, logs anything, or opens a dialog."""
    faults = []

    def open_page(path, width=1200, selection=""):
        tab = browser.new_page(viewport={"width": width, "height": 1000}, has_touch=width < 500)
        tab.on(
            "request",
            lambda request: request.url.startswith(("data:", "blob:", path.as_uri())) or faults.append(request.url),
        )
        for event in ("console", "pageerror", "dialog"):
            tab.on(event, lambda what: faults.append(str(what)))
        tab.goto(f"{path.as_uri()}#{selection}")
        tab.wait_for_selector("body[data-shown]")
        return tab

    yield open_page
    assert faults == []


def picture(tab):
    return tab.locator("#smoothed .map").evaluate("canvas => canvas.toDataURL()")


def choose(tab, **controls):
    for control, value in controls.items():
        tab.select_option(f"#{control}", value)
    shown = "|".join(tab.input_value(f"#{control}") for control in ("region", "period", "method"))
    tab.wait_for_selector(f"body[data-shown='{shown}']")


def press(tab, field, lat, lon, view="raw"):
    """Click or tap a place on a map that is not zoomed, and return where that is on the screen."""
    canvas = tab.locator(f"#{view} .map")
    canvas.scroll_into_view_if_needed()
    box, (west, east), (south, north) = canvas.bounding_box(), *(field[axis].values[[0, -1]] for axis in ("lon", "lat"))
    x = box["x"] + box["width"] * (lon - west + 0.1) / (east - west + 0.2)
    y = box["y"] + box["height"] * (north + 0.1 - lat) / (north - south + 0.2)
    (tab.touchscreen.tap if tab.viewport_size["width"] < 500 else tab.mouse.click)(x, y)
    return x, y


def readout(tab):
    return {
        name: float(value)
        for name, value in re.findall(r"(\w+) (-?[\d.]+)", tab.inner_text("#readout").replace("−", "-"))
    }


def downloaded(tab, table):
    with tab.expect_download() as download:
        tab.click(f"#{table} .download")
    return pd.read_csv(download.value.path())


@WIDTHS
def test_each_control_changes_the_map_and_the_figures_and_a_link_keeps_them(out, visit, width):
    tab, budget = visit(out / "report.html", width), pd.read_csv(out / "budget.csv")
    chosen, pictures, scales = {"region": "permian", "period": "2021-03", "method": "e2"}, set(), set()
    for change in ({}, {"period": "2021-04"}, {"method": "gradient"}, {"region": "../x"}):
        choose(tab, **change)
        chosen |= change
        row = budget[budget.zone.isna()].set_index(list(chosen)).loc[tuple(chosen.values())]
        headline = re.search(r"[\d.]+", tab.inner_text("#total") + tab.inner_text("#interval"))
        assert float(headline[0]) == pytest.approx(row.tg_per_year, rel=0.05)
        assert tab.inner_text("#subject") == "{region}, {period}, by the {method} method".format(**chosen)
        pictures.add(picture(tab))
        scales.add((chosen["region"], tab.inner_html("#smoothed .ticks")))
    assert len(scales) == 2 and tab.locator("#series circle").count() == 4
    assert tab.locator("#zones td:first-child").all_inner_texts() == HOSTILE
    assert downloaded(tab, "zones").zone.tolist() == [HOSTILE[0], "'=SUM(A1)"]
    assert downloaded(tab, "methods").set_index("method").tg_per_year["gradient"] == pytest.approx(row.tg_per_year)
    assert tab.evaluate("document.documentElement.scrollWidth") <= width

    whole = picture(tab)
    for button in ("#zoom-in", "#zoom-in", "#zoom-out"):
        tab.click(button)
        pictures.add(picture(tab))
    tab.locator("#smoothed .map").dblclick(position={"x": 60, "y": 60})
    pictures.add(picture(tab))
    tab.locator("#smoothed .map").drag_to(
        tab.locator("#smoothed .map"), source_position={"x": 200, "y": 200}, target_position={"x": 100, "y": 150}
    )
    assert len(pictures | {picture(tab)}) == 8
    tab.click("#reset")
    assert picture(tab) == whole
    tab.click("#doubts")
    assert -1 < tab.locator("#warnings").bounding_box()["y"] < 1000
    assert picture(visit(out / "report.html", width, tab.url.partition("#")[2])) == whole


@WIDTHS
def test_the_readout_is_at_the_pointer_and_follows_the_selection(out, visit, width):
    tab, maps = visit(out / "report.html", width), xr.open_zarr(out / "maps/permian.zarr").compute()
    lat, lon = maps.emission_e2[0].to_series().idxmax()
    x, y = press(tab, maps, lat, lon)
    box = tab.locator("#readout").bounding_box()
    assert 0 <= box["x"] <= x + 20 and x - 20 <= box["x"] + box["width"] <= width and abs(box["y"] - y) < 170
    for number, period in enumerate(("2021-03", "2021-04")):
        tab.eval_on_selector("#period", f"s => {{ s.value = '{period}'; s.form.dispatchEvent(new Event('change')) }}")
        choose(tab)
        cell, found = maps.isel(time=number).sel(lat=lat, lon=lon), readout(tab)
        stored = [3.6e9 * cell[name].item() for name in ("emission_e2", "smoothed_e2", "emission_e2_sigma")]
        assert [found[name] for name in ("raw", "smoothed", "sigma")] == pytest.approx(stored, rel=0.006)
        assert found["enhancement"] == pytest.approx(cell.enhancement.item() / 3.2e-4, rel=0.1)  # mol m-2 in a ppb


@WIDTHS
def test_a_hotspots_row_and_its_ring_select_each_other(out, visit, width):
    tab, maps = visit(out / "report.html", width), xr.open_zarr(out / "maps/permian.zarr")
    choose(tab, period="2021-04", method="gradient")
    spots, plain = downloaded(tab, "hotspots"), picture(tab)
    press(tab, maps, spots.lat[1], spots.lon[1], "smoothed")
    assert tab.inner_text("#hotspots [aria-selected=true] td:first-child") == "2" and "hotspot=2" in tab.url
    second = picture(tab)
    tab.click("#hotspots tr:nth-child(2) td")
    assert "hotspot=1" in tab.url and len({plain, second, picture(tab)}) == 3
    tab.click("#hotspots tr:nth-child(3) td")
    assert picture(tab) == second


@WIDTHS
def test_thousands_of_zones_are_paged_filtered_and_sorted(many_zones, visit, width):
    tab, budget = visit(many_zones / "report.html", width), pd.read_csv(many_zones / "budget.csv").dropna(subset="zone")
    assert tab.evaluate("document.documentElement.scrollHeight") < 12_000
    drawn = imread(io.BytesIO(tab.locator("#significant .map").screenshot()))
    assert (drawn[..., :3].mean(axis=2) < 0.6).mean() < 0.08  # the zones' outlines leave the map in view
    tab.click("#zones .next")
    assert tab.inner_text("#zones output") == "16 to 30 of 1,000"
    tab.click("#zones .previous")
    tab.click("#zones th button >> nth=0")
    assert tab.inner_text("#zones td >> nth=0") == budget.zone[budget.tg_per_year.idxmax()]
    assert len(downloaded(tab, "zones")) == 1000
    tab.fill("#zones input", "ZONE 77")
    assert tab.inner_text("#zones output") == "1 to 11 of 11"


def test_an_inventory_is_drawn_with_its_difference(many_zones, visit):
    tab = visit(many_zones / "report.html")
    press(tab, xr.open_zarr(many_zones / "maps/domain.zarr"), 41.3, 11.5, "difference")
    found = readout(tab)
    assert found["inventory"] == 3.6 and found["difference"] == pytest.approx(found["smoothed"] - 3.6, abs=0.06)


def test_figures_are_exported_for_each_method_and_period(many_zones):
    names = [f"domain_{what}.{kind}" for what in ("budget", "e2_all") for kind in ("pdf", "png")]
    assert sorted(path.name for path in many_zones.glob("maps/*.p??")) == names
    assert imread(many_zones / "maps" / names[3]).shape[1] > 2000
    assert b"/Type3" not in (many_zones / "maps" / names[2]).read_bytes()


def test_the_smoothed_maps_sigma_passes_one_cell_of_noise_in_about_twenty():
    maps = dpipe.estimate(noisy_cube(days=72, ny=60, nx=60)).maps["domain"]
    significant = dpipe.plot_map(maps, view="significant").images[0].get_array().compressed()
    assert 0.03 < np.mean(significant != 0) < 0.09


def test_a_global_report_is_coarsened_to_its_allowance(tmp_path, visit, monkeypatch):
    monkeypatch.setattr(page, "MAP_BYTES", 300_000)
    cube = noisy_cube(days=8, ny=180, nx=360, west=-180, south=-90, step=1.0)
    dpipe.estimate(cube, out=tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 1_400_000
    assert "means of 2 × 2 cells" in visit(tmp_path / "report.html").inner_text("#coarse")


def test_users_text_stays_text_and_inside_the_folder(out):
    table = pd.read_csv(out / "budget.csv")
    assert (
        ",".join(table)
        == "region,zone,period,method,tg_per_year,sigma,low,high,sigma_propagated,map_coverage,daily_coverage,days,"
        "sigma_total,low_total,high_total,flags"
    )
    assert set(table.zone.dropna()) == {HOSTILE[0], "'=SUM(A1)"}
    assert [path.name for path in out.parent.iterdir()] == ["out"]
    assert sorted(path.name for path in out.glob("**/*.zarr")) == ["_x.zarr", "permian.zarr"]


def test_exports_hold_the_same_map_in_the_same_place(out):
    maps = xr.open_zarr(out / "maps/permian.zarr").compute()
    xr.testing.assert_equal(xr.load_dataset(out / "maps/permian.nc", decode_coords="all").drop_vars("crs"), maps)
    with rasterio.open(out / "maps/permian_emission_e2.tif") as tiff:
        band = tiff.read(2)
        assert (tiff.crs.to_epsg(), tiff.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], tiff.descriptions) == (
            4326,
            "COG",
            ("2021-03", "2021-04"),
        )
        assert tiff.transform.e < 0
        assert tiff.xy(*np.unravel_index(np.nanargmax(band), band.shape))[::-1] == pytest.approx(
            maps.emission_e2[1].to_series().idxmax()
        )
    spots, points = pd.read_csv(out / "hotspots.csv"), shapely.from_wkb(pyogrio.raw.read(out / "hotspots.geojson")[2])
    assert len(spots) and shapely.get_coordinates(points).tolist() == spots[["lon", "lat"]].values.tolist()


@pytest.mark.parametrize("name", ["../../cube.zarr", "maps/permian.zarr", "maps/permian.nc"])
def test_the_cf_checker_finds_nothing(out, tmp_path, name):
    path = out / name
    if path.suffix == ".zarr":  # the checker reads no Zarr v3, so copy it to NetCDF with nothing decoded or added
        stored = xr.open_zarr(path, decode_cf=False).compute().drop_encoding()
        for variable in stored.variables.values():
            variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
        stored.to_netcdf(path := tmp_path / "copy.nc")
    assert {"time_bounds", "lat_bounds", "lon_bounds"} <= set(xr.open_dataset(path).variables)
    CheckSuite.load_all_available_checkers()
    passed, _ = ComplianceChecker.run_checker(
        str(path), ["cf:1.8"], 0, "normal", output_filename=str(tmp_path / "cf"), output_format="json"
    )
    report = json.loads((tmp_path / "cf").read_text())["cf:1.8"]
    assert [message for each in report["all_priorities"] for message in each["msgs"]] == [] and passed


def test_one_call_draws_the_map_in_a_notebook(out):
    maps = dpipe.emissions(dpipe.open_cube(out.parent.parent / "cube.zarr"), "permian", period="month")
    image = dpipe.plot_map(maps, period="2021-04").images[0]
    np.testing.assert_allclose(
        image.get_array().filled(np.nan), 3.6e9 * xr.open_zarr(out / "maps/permian.zarr").emission_e2[1]
    )
    assert image.norm.vmin == -image.norm.vmax
    assert dpipe.plot_map(maps, view="sigma", vmin=1, vmax=4).images[0].get_clim() == (1, 4)


@pytest.mark.parametrize("limits", [{"vmin": 1e6}, {"vmax": -5}, {"vmin": 2, "vmax": 1}, {"view": "sigma", "vmax": 0}])
def test_colour_limits_that_cross_are_refused(out, limits):
    with pytest.raises(dpipe.InputError, match="`vmin` must be below `vmax`"):
        dpipe.plot_map(xr.open_zarr(out / "maps/permian.zarr"), **limits)


def test_the_map_that_is_drawn_by_default_is_the_first_releases():
    maps = dpipe.emissions(noisy_cube(), method=["gradient", "e1"]).compute()
    assert dpipe.plot_map(maps).get_title() == "domain, gradient"
    assert dpipe.plot_map(maps[["enhancement"]]).get_title() == "domain, enhancement"


def test_an_exported_figure_names_its_gas_and_dates(many_zones):
    maps = open_maps(Location.of(many_zones / "maps/domain.zarr"))
    title = overview(maps, "e2", 0, colour_limits(maps)).get_suptitle()
    assert title.startswith("CH4 emissions: domain, e2, 2021-11-20 to 2021-12-29.")


def test_a_window_that_collapses_and_opens_again_shows_the_same(out, visit):
    tab = visit(out / "report.html")
    before = picture(tab), tab.inner_html("#series")
    for width in (1, 1200):
        tab.set_viewport_size({"width": width, "height": 1000})
        tab.evaluate("window.onresize()")
    assert (picture(tab), tab.inner_html("#series")) == before


def test_a_budget_with_too_little_data_is_marked_wherever_it_is_shown(tmp_path, visit):
    cube = noisy_cube(ny=30, nx=30)
    holes = (np.arange(30)[:, None] % 3 == 0) & (np.arange(30) % 3 == 0)  # robust bridges them, and e2 cannot
    result = dpipe.estimate(cube.assign(xch4=cube.xch4.where(~holes)), method=["robust", "e2"], out=tmp_path)
    robust, e2 = result.budget.itertuples()
    assert robust.map_coverage > 0.5 > e2.map_coverage > 0
    assert ["too little data" in line for line in repr(result).splitlines()[2:]] == [False, True]
    tab = visit(tmp_path / "report.html")
    assert "g/yr" in tab.inner_text("#total") and tab.inner_text("#comparison") == ""
    choose(tab, method="e2")
    assert tab.inner_text("#total") == "Too little data" and "most of the area" in tab.inner_text("#interval")


def test_a_month_with_no_data_is_an_ordinary_gap(tmp_path, visit):
    cube = noisy_cube(days=70)
    dpipe.estimate(cube.where(cube.time.dt.month != 12), period="month", out=tmp_path)
    assert pd.read_csv(tmp_path / "budget.csv").tg_per_year.isna().tolist() == [False, True, False]
    tab = visit(tmp_path / "report.html")
    assert tab.inner_text("#total") == "Too little data"  # November has 11 days
    tab.select_option("#period", "2021-12")
    tab.wait_for_selector("body[data-shown*='2021-12']")
    assert (tab.inner_text("#total"), tab.locator("#series circle").count()) == ("No estimate", 2)
