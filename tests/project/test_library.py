"""The library as a newcomer meets it: through help(), its examples, and its errors."""

import datetime
import doctest
import html
import inspect
import json
import re
import shutil
from importlib.metadata import version

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpydoc.docscrape import NumpyDocString

import dpipe
from dpipe import cli
from dpipe.api.regional import Estimate
from dpipe.cli.commands import app
from dpipe.cli.studies import FLAGS, PAPER
from dpipe.cube.ingest.batch import IngestLog
from dpipe.cube.ingest.job import _announced
from dpipe.cube.ledger import Ledger
from dpipe.dates import ALWAYS

FUNCTIONS = [each for name in dpipe.__all__ if inspect.isfunction(each := getattr(dpipe, name))] + [Estimate.save]
NAMED_AS = {"start": "not a date", "end": "not a date", "cube": "cube|Dataset", "path": "`cube`"}
BOX = (-104, 31, -102, 33)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    root = tmp_path_factory.mktemp("library")
    assert cli.run(["demo", "--days", "24", "--out", str(root / "dpipe-demo")]) == 0
    return root


@pytest.fixture
def cube(demo):
    return dpipe.open_cube(demo / "dpipe-demo/cube.zarr")


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda each: each.__name__)
def test_a_function_documents_each_parameter_and_its_example_runs(function, demo, monkeypatch):
    monkeypatch.chdir(demo)
    parameters, sections = inspect.signature(function).parameters, NumpyDocString(function.__doc__)
    assert [each.name for each in sections["Parameters"] if each.desc] == [
        name for name in parameters if name != "self"
    ]
    assert sections["Returns"] and all(each.kind is not each.VAR_KEYWORD for each in parameters.values())
    example = doctest.DocTestParser().get_doctest(function.__doc__, {"dpipe": dpipe}, function.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_every_flag_has_help_and_the_studies_are_listed(capsys):
    for name in (name for name in app if not name.startswith("-")):
        arguments = app[name].assemble_argument_collection(parse_docstring=True)
        assert [each.name for each in arguments if each.show and not each.parameter.help] == []
    cli.run(["study", "--help"])
    assert set(re.findall(r"\w+", capsys.readouterr().out)) >= {*PAPER, *FLAGS}


def test_errors_and_warnings_speak_python_in_python_and_flags_on_the_command_line(cube, demo, command):
    with pytest.raises(TypeError, match="no argument 'min_day'. Did you mean 'min_days'"):
        dpipe.budget(cube, min_day=3)
    with pytest.raises(dpipe.InputError, match="^`wind_error` must be from 0 to 1"):
        dpipe.estimate(cube, wind_error=20)
    assert "--wind-error must be" in command("estimate", demo / "x", "--out", demo / "y", "--wind-error", 20).err
    with pytest.raises(dpipe.InputError, match='^`background="none"` was given'):
        dpipe.emissions(cube, background="none")
    with pytest.warns(dpipe.DpipeWarning, match="without `lifetime` the chemical loss") as caught:
        table = dpipe.budget(
            cube.assign(column=1e-6 * cube.xch4.drop_attrs()).drop_vars("xch4").assign_attrs(gas="so2"), BOX
        )
    assert caught[0].filename == __file__ and dpipe.__version__ == version("dpipe")
    assert any("without `lifetime`" in each for each in table.attrs["warnings"])
    assert _announced(IngestLog.noting("--min-qa cannot apply."), 0, Ledger(), ALWAYS).notes == [
        "`min_qa` cannot apply."
    ]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"min_wind": "2"}, "`min_wind` takes a number, not str"),
        ({"wind_error": None}, "`wind_error` takes a number, not NoneType"),
        ({"method": None}, "`method` takes text or a list of it, not NoneType"),
        ({"regions": 5}, "`regions` takes a region or a list of regions, not int"),
        ({"zones": [5]}, "`zones` takes a path, a GeoDataFrame, or a mapping of names to regions, not int"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(cube, keywords, message):
    with pytest.raises(TypeError, match=rf"^{message}\.$"):
        dpipe.estimate(cube, **keywords)


@pytest.mark.parametrize("function", FUNCTIONS[:-1], ids=lambda each: each.__name__)
def test_any_argument_of_the_wrong_type_is_named(function, cube, demo, tmp_path):
    scene = {"column": np.ones((9, 9)), "wind": (5, 0), "radius": 40, "pixel_size": 20}
    files = {"orbits": demo / "dpipe-demo/orbits", "winds": "product", "at": (-102.7, 32.6), "region": "permian"}
    sound = scene | files | {"cube": cube, "maps": dpipe.emissions(cube), "path": tmp_path}
    sound |= {"flux_x": cube.u, "flux_y": cube.v}
    sound |= {"estimate": dpipe.estimate(cube, BOX)} if function.__name__ == "plot_budgets" else {}
    sound |= {"region": None} if function.__name__ in ("plot_map", "plot_flux", "plot_budgets") else {}
    sound |= {"cube": tmp_path / "cube"} if function in (dpipe.ingest, dpipe.refresh) else {}
    sound |= {"winds": None} if "mask" in inspect.signature(function).parameters else {}
    parameters = inspect.signature(function).parameters
    # Any object is true or false, and these others matter only beside another argument.
    for name in parameters.keys() - {"zone_field", "inventory_units", "storage_options"}:
        if not isinstance(parameters[name].default, bool):
            arguments = {key: sound[key] for key in parameters if key in sound} | {name: object()}
            arguments |= {"at": None} if name == "sites" and "at" in parameters else {}
            with pytest.raises((TypeError, dpipe.InputError), match=NAMED_AS.get(name, name.replace("_", "."))):
                function(**arguments)


def test_an_estimate_in_python_is_the_commands_and_saves_the_same_folder(cube, demo, tmp_path, command):
    words = ["--region=permian", "--method=robust,gradient", "--format=pdf", "--out", tmp_path / "command"]
    assert command("estimate", demo / "dpipe-demo/cube.zarr", *words).status == 0
    result = dpipe.estimate(cube, "permian", ["robust", "gradient"])
    result.save(tmp_path / "saved", "pdf")
    streamed = dpipe.estimate(cube, "permian", ["robust", "gradient"], out=tmp_path / "streamed", format=["pdf"])
    expected = json.loads((tmp_path / "command/.dpipe.json").read_text())["files"]
    for folder in (tmp_path / "saved", tmp_path / "streamed"):
        assert json.loads((folder / ".dpipe.json").read_text())["files"] == expected
        for name in (name for name in expected if name.endswith(".csv")):
            assert (folder / name).read_text() == (tmp_path / "command" / name).read_text()
    for maps in (result.maps["permian"], streamed.maps["permian"], xr.open_zarr(tmp_path / "saved/maps/permian.zarr")):
        xr.testing.assert_equal(
            maps.smoothed_robust, xr.open_zarr(tmp_path / "command/maps/permian.zarr").smoothed_robust
        )
    pd.testing.assert_frame_equal(dpipe.hotspots(cube, "permian", ["robust", "gradient"]), result.hotspots)
    manifests = [json.loads((tmp_path / name / ".dpipe.json").read_text()) for name in ("command", "saved", "streamed")]
    assert len({json.dumps([manifest["flags"], manifest["made_from"]], sort_keys=True) for manifest in manifests}) == 1


def test_results_saved_from_python_are_refreshed_with_their_geometries_unless_the_cube_was_changed(
    demo, tmp_path, command
):
    shutil.copytree(demo / "dpipe-demo/orbits", tmp_path / "orbits")
    late = [path.rename(tmp_path / path.name) for path in sorted((tmp_path / "orbits").iterdir())[-6:]]
    dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", "product", "permian")
    frame = geopandas.GeoDataFrame({"name": ["west"]}, geometry=[shapely.box(-104, 31, -103, 33)], crs=4326).to_crs(
        3857
    )
    arguments = {
        "regions": [shapely.box(*BOX), np.array(BOX)],
        "method": "gradient",
        "zones": frame,
        "min_days": np.int64(2),
    }
    arguments |= {"sites": frame.set_geometry(frame.centroid), "start": datetime.date(2021, 1, 2)}
    before = dpipe.estimate(cube := dpipe.open_cube(tmp_path / "cube"), **arguments)
    before.save(tmp_path / "saved")
    assert "Tg/yr" not in command("refresh", tmp_path / "cube", "--out", tmp_path / "saved").out

    changes = [
        cube.assign(u=2 * cube.u),
        cube.isel(time=slice(9)),
        cube.drop_vars("albedo"),
        cube.assign_coords(lat=cube.lat + 0.2),
    ]
    for changed in changes:
        dpipe.estimate(changed, BOX, out=tmp_path / "changed", overwrite=True)
        ran = command("refresh", tmp_path / "cube", "--out", tmp_path / "changed")
        assert ran.status == 2 and "modified or held only in memory" in ran.err

    for path in late:
        path.rename(tmp_path / "orbits" / path.name)
    assert command("refresh", tmp_path / "cube", "--out", tmp_path / "saved").status == 0
    after = dpipe.estimate(dpipe.open_cube(tmp_path / "cube"), **arguments, out=tmp_path / "anew")
    assert after.budget.days[0] > before.budget.days[0]
    for name in ("budget.csv", "warnings.csv", "hotspots.csv"):
        assert (tmp_path / "saved" / name).read_text() == (tmp_path / "anew" / name).read_text()


@pytest.mark.parametrize("regions", [None, ["permian", BOX]])
def test_the_call_that_a_report_gives_repeats_its_estimate(cube, regions, tmp_path):
    first = dpipe.estimate(cube, regions, "gradient", start="2021-01-03", order=2, out=tmp_path)
    call = html.unescape(re.search(r"<pre>(.*?)</pre>", (tmp_path / "report.html").read_text(), re.S)[1])
    pd.testing.assert_frame_equal(eval(call, {"dpipe": dpipe, "cube": cube}).budget, first.budget)


def test_a_region_may_be_any_geometry_and_its_name_stays_text(cube):
    class Shape:
        __geo_interface__ = shapely.box(*BOX).__geo_interface__

    expected = dpipe.budget(cube, BOX).tg_per_year.item()
    halves = [shapely.box(-104, 31, -103, 33), shapely.box(-103, 31, -102, 33)]
    frame = geopandas.GeoDataFrame({"name": ["<b>west", "east"]}, geometry=halves, crs=4326).to_crs(3857)
    for region in (shapely.box(*BOX), Shape(), Shape.__geo_interface__, frame, frame.geometry):
        assert dpipe.budget(cube, region).tg_per_year.item() == pytest.approx(expected, rel=1e-6)
    assert dpipe.budget(cube, halves).tg_per_year.count() == 2
    result = dpipe.estimate(cube, frame, zones=frame, sites=frame.set_geometry(frame.centroid))
    assert result.budget.zone.tolist() == ["", "<b>west", "east"] and "<b>west" in repr(dpipe.estimate(cube, frame[:1]))
    assert "&lt;b&gt;west" in (page := result._repr_html_()) and "<img" in page
    with pytest.raises(dpipe.InputError, match="^the Point holds no polygon"):
        dpipe.budget(cube, shapely.Point(-103, 32))
