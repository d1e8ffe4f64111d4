import base64
import io
import itertools
import json
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from matplotlib.image import imread

import dpipe
from dpipe import cli
from dpipe.report import page
from dpipe.report.page_words import METHODS
from dpipe.report.views import DIVERGING
from dpipe.results.budgets import KEYS
from dpipe.simulate.scene import Scene
from dpipe.studies.validation import through_files
from scripts.hotspot_checks import WithSource
from scripts.sector_checks import true_sectors
from tests.builders import noisy_cube
from tests.regions.test_regions import collection
from tests.report.browsers import LAPTOP, PHONE, SMALL_PHONE, browser, chromium, until, visit

__all__ = ["browser", "visit"]  # fixtures
pytestmark = pytest.mark.long

COUNTRIES = Path(pyogrio.__file__).parent / "tests/fixtures/naturalearth_lowres/naturalearth_lowres.shp"
IN_CHROMIUM = pytest.mark.parametrize("browser", [chromium], indirect=True)  # for what does not depend on the browser
SCENE = Scene(start="2021-03-08", days=48, coverage=0.8, layout="points")
HOSTILE = ["<script>alert(1)</script>", "=SUM(A1)"]


@pytest.fixture(scope="module")
def many_zones(tmp_path_factory):
    root = tmp_path_factory.mktemp("zones")
    corners = [(10.5 + 0.02 * (n % 100), 40.5 + 0.02 * (n // 100)) for n in range(2000)]
    zones = {f"zone {n}": shapely.box(x, y, x + 0.02, y + 0.02) for n, (x, y) in enumerate(corners)}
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
    sites = [(f"{HOSTILE[0]} {n}", lon + 0.025 * n, lat) for lon, lat, *_ in SCENE.sources for n in range(20)]
    pd.DataFrame(sites, columns=["name", "lon", "lat"]).to_csv(root / "sites.csv", index=False)
    (root / "region.json").write_text(collection(**{"../x": shapely.box(-104, 31, -102, 33)}))
    flags = [
        "--period=month",
        "--method=e2,gradient",
        "--format=netcdf",
        "--format=geotiff",
        f"--zones={root}/zones.json",
        f"--sites={root}/sites.csv",
    ]
    regions = ["--region=permian", f"--region={root}/region.json:../X"]
    assert cli.run(["estimate", f"{root}/cube.zarr", *regions, *flags, f"--out={root}/deep/out"]) == 0
    return root / "deep/out"


@pytest.fixture(scope="module")
def refereed(tmp_path_factory):
    """With a sensitivity, sectors, and a source that is new."""
    root, scene = tmp_path_factory.mktemp("refereed"), WithSource(seed=3, days=120, tonnes_per_hour=150, starts=90)
    dpipe.estimate(scene.cube(), "permian", sensitivity=True, inventory=true_sectors(), out=root)
    return root


@pytest.fixture(scope="module")
def weeks(tmp_path_factory):
    """Nine weeks and 20 zones. One zone is never seen, and the last and largest lies over all the others."""
    root, cube = tmp_path_factory.mktemp("weeks"), noisy_cube(days=63, ny=26, nx=26, start="2021-11-22")
    corners = {f"Field {n}": (10.6 + 0.8 * (n % 5), 40.6 + 0.8 * (n // 5)) for n in range(18)}
    zones = {name: shapely.box(x, y, x + 0.8, y + 0.8) for name, (x, y) in corners.items()}
    zones |= {"Clouded": shapely.box(13.8, 43.8, 14.6, 44.6), "State": shapely.box(10.6, 40.6, 14.6, 44.6)}
    cube = cube.assign(xch4=cube.xch4.where((cube.lon < 13.6) | (cube.lat < 43.6)))
    axes = {"lat": np.arange(39.5, 47), "lon": np.arange(9.5, 17)}
    inventory = xr.Dataset({"ch4": (tuple(axes), np.full((8, 8), 1e-9), {"units": "kg m-2 s-1"})}, axes)
    dpipe.estimate(cube, period="week", zones=json.loads(collection(**zones)), inventory=inventory, out=root)
    return root


@pytest.fixture
def size(browser):
    """A laptop's screen in one browser and a phone's in the other, since all four pairs would take too long."""
    return LAPTOP if browser.name == "chromium" else SMALL_PHONE


def numbers(text):
    return [float(each.replace("−", "-").replace(",", "")) for each in re.findall(r"[−-]?\d[\d,]*\.?\d*", text)]


def budgets(folder):
    """Every row of a folder's budgets, with those of the whole record, by region, zone, period and method."""
    rows = pd.concat(pd.read_csv(path) for name in ("whole_record", "budget") for path in folder.glob(f"{name}.csv"))
    return rows.assign(zone=rows.zone.fillna("").str.lstrip("'")).set_index(KEYS).sort_index()


def as_rounded(row, value="tg_per_year"):
    return pytest.approx([row[value], row.low, row.high], abs=0.051 * (row[value] - row.low))


def shown(tab, name):
    """The page of a table that is on the screen, indexed by its first column."""
    lines = tab.evaluate(f"$$('#{name} tr').map((row) => [...row.cells].map((cell) => cell.textContent))")
    headings, *rows = ([" ".join(text.rstrip("▽▼").split()) for text in line] for line in lines)
    return pd.DataFrame(rows, columns=headings).set_index(headings[0])


def saved(tab, selector):
    return pd.read_csv(tab.saved(selector), dtype=str, keep_default_na=False, index_col=0)


def readout(tab):
    return {
        name.partition(" (")[0]: numbers(text)[0] for name, text in shown(tab, "readout").Value.items() if numbers(text)
    }


def picture(tab):
    return tab.evaluate("$('#map').toDataURL()")


def view(tab):
    """The map's centre and zoom."""
    return [float(each) for each in tab.address.get("view", "0,0,1").split(",")]


def go_to(tab, lon, lat, zoom=6):
    tab.evaluate(f"location.hash = location.hash.replace(/&view=.*/, '') + '&view={lon},{lat},{zoom}'")
    until(lambda: tab.settle() or view(tab) == pytest.approx([lon, lat, zoom], abs=1e-3))


def centre(tab):
    """Where the centre of the map is on the screen. Its key is below it, on the same canvas."""
    box = tab.box("#map")
    return box["x"] + box["width"] / 2, box["y"] + (box["height"] - (50 if tab.size == LAPTOP else 66)) / 2


def press(tab, lon, lat, zoom=6):
    """Click or tap a place, having put it in the centre of the map."""
    go_to(tab, lon, lat, zoom)
    tab.drag([centre(tab)], pointer="mouse" if tab.size == LAPTOP else "touch")
    until(lambda: tab.settle() or {"source", "place"} & set(tab.address))  # A tap becomes a click a little later.


def written(tab, action="dispatchEvent(new Event('resize'))"):
    """Each text that an action writes on a canvas, in order, with its box in pixels."""
    watch = """(() => {
        const pen = CanvasRenderingContext2D.prototype, real = pen.fillText, found = [];
        pen.fillText = function (text, x, y) {
            found.push([`${text}`, x, y - 9, x + this.measureText(text).width, y + 2]);
            real.call(this, text, x, y);
        };
        ACTION;
        pen.fillText = real;
        return found;
    })()"""
    return [(text, shapely.box(*box)) for text, *box in tab.evaluate(watch.replace("ACTION", action))]


def saved_map(tab):
    """The text of the map's saved figure."""
    texts = [text for text, _ in written(tab, "dispatchEvent(new Event('resize')); $('#save-map').click()")]
    until(lambda: tab.settle() or tab.downloads)
    assert imread(tab.downloads.pop()["filepath"], "png").shape[0] > 2 * tab.box("#map")["height"]
    return " ".join(texts)


def saved_chart(tab, name):
    root = ElementTree.parse(tab.saved(f"#{name}-chart .save")).getroot()
    return " ".join(root.itertext())


def printed(tab):
    """The text of each page on paper."""
    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not installed")
    return subprocess.check_output(["pdftotext", "-layout", tab.printed(), "-"], text=True).split("\f")[:-1]


@pytest.mark.parametrize("size", [LAPTOP, PHONE, SMALL_PHONE], ids=["laptop", "phone", "small phone"])
def test_the_first_screen_has_the_number_its_one_interval_the_largest_doubt_and_the_map(out, refereed, visit, size):
    for folder, method in ((out, "e2"), (refereed, "robust")):
        tab = visit(folder, size)
        assert all(map(tab.is_on_screen, ("#total", "#interval", "#doubt", "#map"))) and tab.box("#map")["height"] > 280
        said = numbers(f"{tab.inner_text('#total')} {tab.inner_text('#interval')[3:]}")
        assert said[:3] == as_rounded(budgets(folder).loc["permian", "", "all", method])
        seen = f"each.checkVisibility() && each.getBoundingClientRect().top < {size[1]}"
        words = "each.selectedOptions?.[0].text ?? each.innerText"
        text = " ".join(
            tab.evaluate(f"$$('h1, p:not(.bar), td, th, select').filter(each => {seen}).map(each => {words})")
        )
        assert text.count("interval") == 1 and not re.search(r"[_`±]|--|\b(robust|e2|sigma|permian|all|CH4)\b", text)
    errors = pd.read_csv(refereed / "errors.csv").iloc[0]
    largest = pd.concat([1.96 * errors.filter(like="sigma_"), errors.filter(like="bias_")]).astype(float).idxmax()
    assert {"sigma_wind": "wind speed", "bias_venting": "boundary layer"}[largest] in tab.inner_text("#doubt")


def test_each_choice_changes_the_map_and_shows_one_interval_everywhere(out, visit):
    tab, pictures, rows = visit(out), set(), budgets(out)
    chosen = {"region": "permian", "zone": "", "period": "all", "method": "e2"}
    for change in ({}, {"period": "2021-04"}, {"method": "gradient"}, {"region": "../x"}, {"zone": HOSTILE[0]}):
        tab.choose(**change)
        chosen |= change
        value, interval = tab.inner_text("#total"), re.search(r": (.*?) Tg", tab.inner_text("#interval"))[1]
        assert numbers(f"{value} {interval}") == as_rounded(rows.loc[tuple(chosen.values())])
        column = METHODS[chosen["method"]]
        assert shown(tab, "budget")[column].tolist()[:2] == [value.removesuffix(" Tg/yr"), interval]
        assert shown(tab, "errors")[column]["95% interval"] == interval
        pictures.add(picture(tab))
    assert tab.inner_text("#subject") == f"{HOSTILE[0]}, Apr 2021" and tab.texts("#zones .chosen td")[0] == HOSTILE[0]
    assert len(tab.texts("#series-chart circle")) == len(shown(tab, "series")) == 4
    for layer in ("raw", "significant", "sigma", "enhancement", "days", "zones"):
        tab.choose(layer=layer)
        pictures.add(picture(tab))
    assert len(pictures) == 11

    tab.choose(against="method")
    zone = shown(tab, "zones").loc[HOSTILE[0]]
    for method in ("e2", "gradient"):
        assert numbers(zone[METHODS[method]]) == as_rounded(rows.loc["../x", HOSTILE[0], "2021-04", method])


def test_every_table_saves_as_it_is_shown_and_users_text_stays_text(out, refereed, visit):
    def as_shown(text):
        return text.lstrip("'").replace("−", "-").replace(",", "")

    names = set()
    for folder in (refereed, out):
        tab = visit(folder)
        tab.click("#sources td button")
        visible = "$$('.table').filter(each => each.checkVisibility() && each.querySelector('td')).map(each => each.id)"
        for name in set(tab.evaluate(visible)) - names:
            on_screen, file = shown(tab, name).reset_index(), saved(tab, f"#{name} .save").reset_index()
            assert list(file) == list(on_screen)
            assert file.head(15).map(as_shown).values.tolist() == on_screen.map(as_shown).values.tolist()
            names.add(name)
    assert names >= {"budget", "errors", "zones", "sensitivity", "sectors", "series", "changes", "sources", "sites"}
    assert set(saved(tab, "#zones .save").index) == {HOSTILE[0], "'=SUM(A1)"}
    assert float(saved(tab, "#sources .save")["Clear overpasses"].iloc[0]) > 10
    tab.click("#close")
    opening = saved(tab, "#save-budget")["Mean flux"]
    assert f"{opening['Emission (Tg/yr)']} Tg/yr" == tab.inner_text("#total")
    assert f" {opening['Emission (t/h)']} tonnes an hour" in tab.inner_text("#facts")


@IN_CHROMIUM
def test_the_complete_tables_are_the_folders_files_and_the_methods_can_be_copied(out, visit):
    tab = visit(out)
    files = {name: f"#files button:nth-child({n})" for n, name in enumerate(tab.texts("#files button"), 1)}
    for name in ("budget", "whole_record", "errors", "hotspots", "sources", "trends", "changes", "warnings"):
        tables = (pd.read_csv(path) for path in (tab.saved(files[f"{name}.csv"]), out / f"{name}.csv"))
        pd.testing.assert_frame_equal(*tables, check_dtype=False)
    errors = pd.read_csv(tab.saved(files["whole_record_errors.csv"]))
    assert errors.high.tolist() == pytest.approx(pd.read_csv(out / "whole_record.csv").high.tolist())
    assert tab.copied("#copy").split() == (out / "methods.txt").read_text().split()
    assert "between 2021-03-08 and 2021-04-24" in (text := tab.inner_text("#paragraph")) and "at 100 m" in text


def test_many_zones_are_compared_over_many_periods_and_one_has_too_little_data(weeks, visit):
    tab, rows = visit(weeks), budgets(weeks).loc["domain"].droplevel("method")
    headings = list(shown(tab, "zones"))
    tab.choose(period="2021-W49")
    assert list(shown(tab, "zones")) == headings and headings[:4] == [
        "Whole record",
        *(f"Week {n} of 2021" for n in (47, 48, 49)),
    ]
    file = saved(tab, "#zones .save")
    assert len(file) == 20 and list(file) == headings and "Week 3 of 2022" in headings
    ranked = rows.xs("2021-W49", level="period").drop("").tg_per_year.sort_values(ascending=False)
    assert list(file.index) == list(ranked.index)
    assert numbers(file["Week 2 of 2022"]["Field 7"]) == as_rounded(rows.loc["Field 7", "2022-W02"])
    assert set(file.loc["Clouded"].iloc[:10]) == {"no estimate"}
    tab.choose(zone="Clouded")
    assert (tab.inner_text("#total"), tab.inner_text("#interval")) == ("No estimate", "")
    assert "of the area has an estimate" in tab.inner_text("#doubt") and tab.texts("#zones .chosen td")[0] == "Clouded"
    assert tab.texts("#series-chart circle") == []


def test_the_detection_limit_stands_beside_a_budget_whose_interval_includes_zero(weeks, visit):
    tab, row = visit(weeks, SMALL_PHONE), budgets(weeks).loc["domain", "", "all", "robust"]
    limit = re.search(r"consistent with zero. The detection limit is (\S+) Tg/yr", tab.inner_text("#interval"))[1]
    assert row.low < 0 < row.high and float(limit) == pytest.approx(row.detection_limit, rel=0.05)
    assert shown(tab, "budget").loc["Detection limit (Tg/yr)"].tolist() == [limit] and tab.is_on_screen("#map")
    assert f"; the detection limit is {limit} Tg/yr" in (weeks / "methods.txt").read_text()


def test_a_copied_link_opens_on_the_same_view_and_back_undoes_a_choice(out, visit, size):
    tab, source = visit(out, size), pd.read_csv(out / "sources.csv").id[0]
    tab.choose(period="2021-04")
    tab.click("#sources td button")
    tab.click("#zoom-in")
    link, before = tab.copied("#copy-link"), view(tab)
    assert before[2] == 2
    for expected in ({"period": "2021-04", "source": None}, {"period": "all", "source": None}):
        tab.evaluate("history.back()")
        until(lambda: {key: tab.address.get(key) for key in expected} == expected)  # noqa: B023
        tab.settle()
        assert tab.evaluate("[$('#period').value, $('#card').hidden]") == [expected["period"], True]
    tab.open(link, size)
    assert view(tab) == pytest.approx(before, abs=1e-3) and tab.address["source"] == source
    assert tab.is_on_screen("#map") and tab.is_on_screen("#readout h3") and source in tab.texts("#sources .chosen")[0]


def test_a_sources_row_and_card_agree_and_follow_the_map_that_is_shown(out, visit, size):
    tab, source, spots = visit(out, size), pd.read_csv(out / "sources.csv").iloc[0], pd.read_csv(out / "hotspots.csv")
    press(tab, source.lon, source.lat)
    assert tab.address["source"] == source.id and tab.box("#card")["right"] <= size[0]
    card, row = shown(tab, "readout").Value, shown(tab, "sources").iloc[0]
    assert numbers(card["Mean of daily plumes (kg/h)"]) == as_rounded(source, "kg_per_hour")
    assert card[:6].to_dict() == row[card.index[:6]].to_dict()

    sites = pd.read_csv(out.parent.parent / "sites.csv")
    km = (
        pyproj.Geod(ellps="WGS84").inv(sites.lon, sites.lat, 0 * sites.lon + source.lon, 0 * sites.lat + source.lat)[2]
        / 1000
    )
    assert ((km > 30.3) & (km < 33)).any()  # Hotspots have a reach of 33 km, which would take these in.
    assert int(row["Sites within 30 km"]) == source.sites_in_reach == (km < 30).sum() > 5
    assert sorted(saved(tab, "#sites .save").index) == sorted(sites.name[km < 30])

    near = spots[(spots.region == "permian") & (np.hypot(spots.lon - source.lon, spots.lat - source.lat) < 0.3)]
    assert len(near) > 1
    for period, method in itertools.product(("2021-03", "2021-04"), ("e2", "gradient")):
        tab.choose(period=period, method=method)
        own, said = near[(near.period == period) & (near.method == method)], shown(tab, "sources").iloc[0]
        assert numbers(said["Peak on the map (kg/h)"]) == (as_rounded(own.iloc[0], "kg_per_hour") if len(own) else [])
    for button in ("#zoom-in", "#zoom-out"):
        tab.click(button)
        assert tab.address["source"] == source.id
    tab.click("#close")
    assert "source" not in tab.address and tab.evaluate("$('#card').hidden")


def test_a_zone_keeps_its_own_colour_under_a_larger_one(weeks, visit):
    tab, rates = visit(weeks, selection="layer=zones"), budgets(weeks).xs("all", level="period").tg_per_year
    rates = rates.droplevel(["region", "method"]).drop("")
    for zone, lon, lat in (
        ("Field 6", 11.8, 41.6),
        ("Field 12", 12.6, 42.4),
        ("State", 12, 44.4),
        ("Clouded", 14.2, 44),
    ):
        go_to(tab, lon, lat)
        (x, y), box = centre(tab), tab.box("#map")
        pixel = f"$('#map').getContext('2d').getImageData({2 * (x - box['x'])}, {2 * (y - box['y'])}, 1, 1).data"
        expected = DIVERGING(0.5 + rates[zone] / rates.abs().max() / 2, bytes=True)
        assert tab.evaluate(f"[...{pixel}]") == pytest.approx(np.array(expected, int), abs=1)


def test_saved_figures_name_their_gas_and_only_what_they_show(weeks, refereed, visit):
    tab = visit(weeks, selection="period=2021-W49&zone=Field 3")
    chart = saved_chart(tab, "series")
    assert "Methane emissions: Field 3." in chart and "in each period" in chart and "Tg/yr" in chart
    assert "Field 3, Week" not in chart and "method" not in chart
    text = saved_map(tab)
    assert text.endswith("Methane emissions: The whole map, Week 49 of 2021, weighted mean flux method")
    assert "Smoothed emission (kg km⁻² h⁻¹)" in text and "No value Zone" in text
    for layer, ending in (("inventory", "The whole map"), ("days", "The whole map, Week 49 of 2021")):
        tab.choose(layer=layer)
        assert saved_map(tab).endswith(f"Methane emissions: {ending}")
    tab = visit(refereed)
    for name in ("sensitivity", "sectors"):
        assert "Methane emissions (simulated): Permian, 1 Jan 2021 to 30 Apr 2021" in saved_chart(tab, name)


def test_the_readout_gives_the_stored_values_stays_on_screen_and_closes(out, visit, size):
    tab, maps = visit(out, size, "period=2021-03"), xr.open_zarr(out / "maps/permian.zarr").compute()
    lat, lon = maps.emission_e2[0, 12:-12, 12:-12].to_series().idxmin()
    press(tab, lon, lat)
    assert tab.is_on_screen("#readout") and tab.is_on_screen("#map")
    tab.hover(*(each - 60 for each in centre(tab)))
    for number, period in enumerate(("2021-03", "2021-04")):
        tab.choose(period=period)
        cell, found = maps.isel(time=number).sel(lat=lat, lon=lon), readout(tab)
        stored = [3.6e9 * cell[name].item() for name in ("emission_e2", "smoothed_e2", "emission_e2_sigma")]
        names = ("Raw emission", "Smoothed emission", "Standard error")
        assert [found[name] for name in names] == pytest.approx(stored, rel=0.006)
    tab.click("#close")
    assert tab.evaluate("$('#card').hidden")


def test_the_names_of_zones_are_written_last_and_clear_of_other_text(out, visit, size):
    texts = written(visit(out, size))
    order = [text for text, _ in texts]
    assert all(order.index(name) > order.index("1") for name in HOSTILE)
    for name, box in (each for each in texts if each[0] in HOSTILE):
        assert [text for text, other in texts if other.intersects(box)] == [name]


def test_arrows_show_the_stored_flux_to_the_scale_of_their_key(out, visit):
    tab, maps = visit(out, selection="period=2021-04"), xr.open_zarr(out / "maps/permian.zarr").isel(time=1).compute()
    lat, lon = maps.flux_x_e2[12:-12, 12:-12].to_series().abs().idxmax()
    stored = [3.6e6 * maps[f"flux_{axis}_e2"].sel(lat=lat, lon=lon).item() for axis in "xy"]
    press(tab, lon, lat, zoom=8)
    tab.click("#arrows")
    (key,) = (numbers(text)[0] for text, _ in written(tab) if re.fullmatch("Mean flux of .* kg km⁻¹ h⁻¹", text))
    watch = "paths = [], Path2D = class extends Path2D { constructor(text) { super(text); paths.push(text ?? ''); } }"
    paths = tab.evaluate(f"({watch}, dispatchEvent(new Event('resize')), paths)")
    shafts = (re.match(r"M(\S+) (\S+)l(\S+) (\S+)m", path) for path in paths)
    *arrows, in_key = np.array([shaft.groups() for shaft in shafts if shaft], float)
    middle = np.subtract(centre(tab), [tab.box("#map")[axis] for axis in "xy"])
    *_, right, down = min(arrows, key=lambda arrow: np.hypot(*(arrow[:2] + arrow[2:] / 2 - middle)))
    assert [key * right / in_key[2], -key * down / in_key[2]] == pytest.approx(stored, rel=0.002)


def test_enter_on_a_source_moves_the_focus_to_its_card_which_covers_nothing(out, visit):
    for size in (LAPTOP, SMALL_PHONE):
        tab = visit(out, size)
        tab.press("Enter", on="#sources td button")
        assert tab.evaluate("document.activeElement.id") == "card" and tab.is_on_screen("#readout h3")
        card, canvas = tab.box("#card"), tab.box("#map")
        assert tab.is_on_screen("#map") and (card["top"] >= canvas["bottom"] - 1 or card["right"] <= canvas["left"])
        assert size != LAPTOP or tab.is_on_screen("#copy-link")
        tab.press("Escape")
        assert tab.evaluate("document.activeElement.id") == "map" and "source" not in tab.address


def test_one_finger_scrolls_the_page_and_two_move_the_map(out, visit):
    tab = visit(out, PHONE, "view=-102.6,31.8,3")
    x, y = centre(tab)
    tab.drag(*([(x + side, y + down) for down in range(0, 100, 10)] for side in (-60, 60)), pointer="touch")
    assert view(tab)[1] > 32.2 and tab.evaluate("scrollY") == 0
    tab.drag([(x - 30, y)] * 8, [(x + right, y) for right in range(20, 100, 10)], pointer="touch")
    assert view(tab)[2] > 5 and tab.evaluate("getComputedStyle($('#map')).touchAction") == "pan-y"
    if tab.name == "chromium":  # Firefox gives a simulated touch to the page alone, and never scrolls by it.
        before = view(tab)
        tab.drag([(x, y - up) for up in range(0, 160, 20)], pointer="touch")
        until(lambda: tab.evaluate("scrollY") > 50)
        assert view(tab) == pytest.approx(before, abs=0.15)


def test_the_keyboard_alone_reaches_everything_and_keeps_its_place(out, visit):
    tab = visit(out)
    controls = "$$('select, button, a, summary, input, #map').filter((each) => each.checkVisibility())"
    tab.evaluate("(reached = new Set(), addEventListener('focusin', (event) => reached.add(event.target)))")
    for _ in range(10):  # Firefox also stops at each table that scrolls.
        if missed := tab.evaluate(f"{controls}.filter((each) => !reached.has(each)).length"):
            tab.press(*["Tab"] * missed)
    assert missed == 0
    for selector, key, name in (
        ("#period", "Down", "period"),
        ("#layer", "Down", "layer"),
        ("#zones td button", "Enter", "zone"),
    ):
        before = tab.address.get(name)
        tab.press(key, on=selector)
        assert tab.address.get(name) != before and tab.evaluate(f"$({selector!r}) === document.activeElement")
    tab.press("+", on="#map")
    before = view(tab)
    tab.press("Left", "Up", "Enter")
    assert view(tab)[0] < before[0] and view(tab)[1] > before[1] and not tab.evaluate("$('#card').hidden")
    tab.press("Enter", on="nav a:nth-child(5)")
    assert tab.evaluate("document.activeElement.id") == "whose"


def test_paper_has_all_of_each_table_and_the_open_card(weeks, refereed, visit):
    tab = visit(weeks)
    zones, pages = saved(tab, "#zones .save"), printed(tab)
    lines = [line.split() for page in pages for line in page.splitlines()]
    rows = [line for line in lines if line[:1] == ["Field"]]
    assert len(rows) == 2 * 18  # The table is too wide for the paper, so it is in two parts.
    for name, cells in zones.filter(regex="record|Week").filter(like="Field", axis=0).iterrows():
        on_paper = [word for line in rows if line[:2] == name.split() for word in line[2:]]
        assert on_paper[:10] == [cell.split()[0] for cell in cells]
    assert len(shown(tab, "zones")) == 15

    tab = visit(refereed)
    tab.click("#sources td button")
    more = printed(tab)
    assert "Source 1 at" in more[0] and "Clear overpasses" in more[0] and "dpipe ingest" not in "".join(more)
    assert "Weekends only" in "".join(more) and "Save table" not in "".join(more)
    headings = {*tab.texts("h2, h3"), "Quantity", "Zone", "Choice", "Period"} - {""}
    for sheet in pages + more:
        assert sheet.strip().splitlines()[-1].strip().split("  ")[0] not in headings


def test_a_recent_change_is_announced_and_the_sensitivity_and_sectors_are_their_files(refereed, visit):
    tab = visit(refereed)
    varied, sectors, budget = (pd.read_csv(refereed / f"{name}.csv") for name in ("sensitivity", "sectors", "budget"))
    change = pd.read_csv(refereed / "changes.csv").iloc[0]
    assert tab.is_on_screen("#news") and f"started on {change.date}" in tab.inner_text("#news")
    assert shown(tab, "changes").iloc[0].tolist()[:2] == ["Started", change.date]
    tab.click("#news button")
    assert tab.address["source"] == change.id
    file, varied = saved(tab, "#sensitivity .save"), varied.dropna(subset="tg_per_year")
    assert len(tab.texts("#sensitivity-chart circle")) == len(varied) and not any("_" in name for name in file.index)
    for cells, (_, row) in zip(file[file.iloc[:, 1] != ""].values, varied.iterrows(), strict=True):
        assert numbers(" ".join(cells[:2])) == as_rounded(row)
    assert numbers(" ".join(shown(tab, "sectors").loc["gas"][:2])) == as_rounded(sectors.set_index("sector").loc["gas"])
    differs = not budget.low[0] <= budget.inventory_tg_per_year[0] <= budget.high[0]
    assert ("is significantly" in tab.texts("#facts")[0]) == differs
    paper, ink = (
        numbers(tab.evaluate(f"getComputedStyle(document.body).{name}")) for name in ("backgroundColor", "color")
    )
    dark, light = (paper, ink) if tab.name == "firefox" else (ink, paper)
    assert max(dark) < 50 and min(light) > 200


@IN_CHROMIUM
def test_thousands_of_zones_are_ranked_paged_filtered_and_found_on_the_map(many_zones, visit):
    tab, budget = visit(many_zones, PHONE), pd.read_csv(many_zones / "budget.csv").dropna(subset="zone")
    drawn = imread(io.BytesIO(base64.b64decode(picture(tab).partition(",")[2])))
    assert tab.evaluate("document.documentElement.scrollHeight") < 9000
    assert (drawn[..., :3].mean(axis=2) < 0.4).mean() < 0.1
    assert budget.set_index("zone").tg_per_year[shown(tab, "zones").index[0]] == pytest.approx(budget.tg_per_year.max())
    tab.click("#zones .next")
    assert tab.inner_text("#zones output") == "16 to 30 of 2,000"
    tab.click("#zones .previous")
    tab.click("#zones th button")
    tab.press(*"ZONE 177", on="#zones input")
    assert tab.inner_text("#zones output") == "1 to 11 of 11" and len(saved(tab, "#zones .save")) == 11
    tab.choose(layer="zones")
    tab.evaluate("scrollTo(0, 0)")
    press(tab, 11.51, 40.81)
    found = readout(tab)
    assert tab.address["zone"] == "zone 1550" and found["Inventory"] == 3.6
    assert found["Emission − inventory"] == pytest.approx(found["Smoothed emission"] - 3.6, abs=0.06)


@IN_CHROMIUM
def test_a_globe_keeps_its_main_map_sharpest_and_zooms_to_a_basin(tmp_path, visit, monkeypatch):
    monkeypatch.setattr(page, "MAP_BYTES", 600_000)
    cube = noisy_cube(days=24, ny=180, nx=360, west=-180, south=-90, step=1.0)
    dpipe.estimate(cube, zones=COUNTRIES, out=tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 2_200_000
    for size in (LAPTOP, SMALL_PHONE):
        tab = visit(tmp_path, size)
        assert "means of" not in tab.inner_text("#caption") and tab.is_on_screen("#map")
        tab.choose(layer="sigma")
        assert "means of 2 × 2 cells" in tab.inner_text("#caption")
        tab.choose(basin="Bowen")
        assert view(tab)[:2] == pytest.approx([148.7, -22.7]) and view(tab)[2] > 10
        tab.choose(layer="zones")
        press(tab, 134, -25)
        assert tab.address["zone"] == "Australia"


@IN_CHROMIUM
def test_a_budget_of_under_half_the_area_has_no_value_and_the_reason_is_beside_it(tmp_path, visit):
    cube = noisy_cube(ny=30, nx=30)
    holes = (np.arange(30)[:, None] % 3 == 0) & (np.arange(30) % 2 == 0)  # robust bridges them, and e2 cannot
    result = dpipe.estimate(cube.assign(xch4=cube.xch4.where(~holes)), method=["robust", "e2"], out=tmp_path)
    robust, e2 = result.budget.itertuples()
    assert robust.map_coverage > 0.5 > e2.map_coverage > 0
    assert ["no estimate" in line for line in repr(result).splitlines()[1:]] == [False, True]
    tab = visit(tmp_path)
    assert "g/yr" in tab.inner_text("#total") and shown(tab, "budget")["Mean flux"].iloc[0] == "no estimate"
    tab.choose(method="e2")
    assert tab.inner_text("#total") == "No estimate" and "of the area has an estimate" in tab.inner_text("#doubt")
    assert tab.texts("#warnings td") == result.warnings.query("method == 'e2'").warning.tolist()


@IN_CHROMIUM
def test_a_partly_unseen_outline_is_at_least_its_budget_everywhere(tmp_path, command, visit):
    cube = Scene(days=30, coverage=0.8).cube().assign_attrs(caveats="Some pixels are doubtful.")
    cube.where(cube.lon < -102).to_zarr(tmp_path / "cube", consolidated=False)
    ran = command("estimate", tmp_path / "cube", "--region=permian", "--out", tmp_path)
    (row,) = pd.read_csv(tmp_path / "budget.csv").itertuples()
    assert 0.5 < row.map_coverage < 0.9 and row.flags == "lower bound"
    value, tab = f"at least {row.tg_per_year:.1f} Tg/yr", visit(tmp_path)
    for text in (ran.out, (tmp_path / "methods.txt").read_text()):
        assert f"{value} (95% interval {row.low:.1f} to {row.high:.1f}), or at least " in text
    assert tab.inner_text("#total") == value and "That is at least" in tab.inner_text("#facts")
    assert pd.read_csv(tmp_path / "warnings.csv").kind.tolist() == ["data", "lower bound"]
    assert "has no estimate and counts as zero" in tab.inner_text("#doubt")
    assert tab.texts("#facts p")[0] == "Some pixels are doubtful."


@IN_CHROMIUM
def test_the_whole_record_comes_first_and_a_season_with_no_data_is_an_ordinary_gap(tmp_path, visit):
    cube = noisy_cube(days=130)
    dpipe.estimate(cube.where(cube.time.dt.season != "DJF"), period="season", out=tmp_path)
    assert pd.read_csv(tmp_path / "budget.csv").tg_per_year.isna().tolist() == [False, True, False]
    tab = visit(tmp_path)
    assert "20 Nov 2021 to 29 Mar 2022" in tab.inner_text("#subject") and "g/yr" in tab.inner_text("#total")
    tab.choose(period="2022-DJF")
    assert (tab.inner_text("#total"), len(tab.texts("#series-chart circle"))) == ("No estimate", 2)
    assert "Dec 2021–Feb 2022" in tab.inner_text("#subject")


def test_figures_are_exported_for_each_method_and_period(many_zones):
    names = [f"domain_{what}.{kind}" for what in ("budget", "robust_all") for kind in ("pdf", "png")]
    assert sorted(path.name for path in many_zones.glob("maps/*.p??")) == names
    assert imread(many_zones / "maps" / names[3]).shape[1] > 2000
    assert b"/Type3" not in (many_zones / "maps" / names[2]).read_bytes()


def test_the_smoothed_maps_sigma_passes_one_cell_of_noise_in_about_twenty():
    maps = dpipe.estimate(noisy_cube(days=72, ny=60, nx=60)).maps["domain"]
    significant = dpipe.plot_map(maps, view="significant").images[0].get_array().compressed()
    assert 0.03 < np.mean(significant != 0) < 0.09


def test_users_text_stays_text_and_inside_the_folder(out):
    table = pd.read_csv(out / "budget.csv")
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
    maps = dpipe.emissions(dpipe.open_cube(out.parent.parent / "cube.zarr"), "permian", "e2", "month")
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
