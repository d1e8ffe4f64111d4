"""The README's command, and each archive's limits and faults, against stand-ins under the archives' own keys."""

import dataclasses
import re
import shlex
import time
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpipe
from dpipe.dates import DateRange
from dpipe.simulate.files import write_scene_orbits, write_scene_winds
from dpipe.simulate.scene import Scene
from dpipe.sources.archives import ARCHIVES, Source
from dpipe.storage import retry
from tests.builders import BOX, daily_orbits, east, era5, loaded, north, s5p, s5p_name, within
from tests.cloud import stand_ins
from tests.cloud.conftest import free_port, web_server

SCENE = Scene(start="2019-03-30", days=3, coverage=0.8)
JUNE = {"start": "2021-06-01", "end": "2021-06-30"}


def upload(s3, prefix, objects):
    s3.fs.mkdirs(prefix.partition("/")[0], exist_ok=True)
    s3.fs.pipe({f"{prefix}/{key}": data for key, data in objects.items()}, ACL="public-read")


@pytest.fixture(scope="module")
def mirrors(s3, tmp_path_factory):
    """Whole orbits in two collections, of which the later lacks the last day, and their winds."""
    root = tmp_path_factory.mktemp("mirrors")
    write_scene_orbits(SCENE, root / "made", SCENE.dates, whole=True)
    made = sorted(root.glob("made/*"))
    early = [stand_ins.as_version(path, root / "01", "OFFL", "01_010300", lower_by=12) for path in made]
    late = [stand_ins.as_version(path, root / "03", "RPRO", "03_020400") for path in made if "____201903" in path.name]
    objects = stand_ins.meeo_objects(early + late)
    # The other orbits of those days fly elsewhere, and would fail if they were opened.
    for number, when in enumerate(pd.date_range("2019-03-30T03:00", periods=6, freq="102min")):
        objects[f"RPRO/L2__CH4___/2019/03/30/{s5p_name(when, 100 + number, 'RPRO')}.nc"] = b"x"
    upload(s3, "meeo-s5p", objects)
    hours = [24 * day + hour for day in range(3) for hour in (0, 6, 12, *range(15, 23))]
    stand_ins.write_arco(root / "www" / stand_ins.ARCO_KEY, era5("2019-03-30", hours, (-109, -96), (26, 38)))
    with web_server(root / "www") as address:
        yield SimpleNamespace(root=root, web=address, arco=f"{address}/{stand_ins.ARCO_KEY}")


@pytest.fixture
def public(mirrors, proxy, monkeypatch):
    """Only the addresses differ from the real ones. A listing comes three keys at a time."""
    for name in ("MEEO", "CDSE"):
        monkeypatch.setenv(f"DPIPE_{name}_ENDPOINT", proxy.endpoint)
        monkeypatch.delenv(f"DPIPE_{name}_ROOT")
    monkeypatch.setenv("DPIPE_ARCO_ROOT", mirrors.arco)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")  # the user's own store
    proxy.page = 3
    return proxy


@pytest.mark.long
def test_the_readmes_command_gives_a_robust_budget_and_no_warning(s3, public, command, tmp_path, monkeypatch):
    scene = Scene(start="2019-07-10", days=12, coverage=0.9)
    write_scene_orbits(scene, tmp_path / "made", scene.dates)
    upload(s3, "meeo-s5p", stand_ins.meeo_objects(tmp_path.glob("made/*")))
    write_scene_winds(scene, tmp_path, scene.dates)
    winds = xr.load_dataset(next(tmp_path.glob("era5_*")))
    winds = winds.sel(valid_time=winds.valid_time.dt.hour.isin([0, 6, 12, *range(16, 22)]))
    stand_ins.write_arco(tmp_path / "www/arco", winds)

    readme = (Path(__file__).parents[2] / "README.md").read_text()
    (line,) = re.findall(r"^(?:\$ )?dpipe (run --region permian .*)", readme, re.M)
    assert "--method" not in line and "--winds" not in line
    monkeypatch.chdir(tmp_path)
    with web_server(tmp_path / "www") as address:
        monkeypatch.setenv("DPIPE_ARCO_ROOT", f"{address}/arco")
        ran = command(*shlex.split(line.replace("2019-01-01", "2019-07-10").replace("2019-12-31", "2019-07-21")))
    assert ran.status == 0 and "warning" not in (ran.out + ran.err).casefold(), ran.out + ran.err
    (budget,) = pd.read_csv("out/permian/budget.csv").itertuples()
    assert budget.method == "robust" and budget.low < budget.tg_per_year < budget.high
    assert budget.low < scene.emission < budget.high
    assert (tmp_path / "out/permian/report.html").stat().st_size > 10_000


def test_the_default_archives_are_read_in_one_collection_and_at_100_m(mirrors, public, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = command("ingest", "out/permian/cube.zarr", "--region=permian", "--start=2019-01-01", "--end=2019-04-30")
    assert ran.status == 3, ran.err
    assert "uses only collection 03" in ran.err and "of collection 01 (2019-04-01)" in ran.err
    assert any("continuation-token" in each.path for each in public.log)
    assert not any("COGT" in each.path for each in public.log)

    cube = loaded("out/permian/cube.zarr")
    assert cube.sizes["time"] == 2
    dpipe.ingest("local", mirrors.root / "03", "product", "permian")
    np.testing.assert_array_equal(cube.xch4, loaded("local").xch4)
    hour = (cube.u - east(0, cube.lat, cube.lon)) / 0.5  # the mean of three whole hours up to an overpass
    assert 17 - 1e-3 < hour.min() < hour.max() < 20 + 1e-3
    np.testing.assert_allclose(cube.v, north(hour, cube.lat, cube.lon), atol=1e-4)
    chunks = re.findall(r"GET .*/(\w+)/\d+\.0\.0$", (mirrors.root / "www/requests.log").read_text(), re.M)
    assert set(chunks) == {"100m_u_component_of_wind", "100m_v_component_of_wind"} and len(chunks) <= 2 * 2 * (5 + 3)


def test_collections_are_mixed_only_when_asked_and_every_result_says_so(public, tmp_path):
    dates = {"start": "2019-03-31", "end": "2019-04-01"}
    assert dpipe.ingest(tmp_path / "cube", "meeo", "product", "permian", collection=3, **dates).days == ["2019-03-31"]
    assert dpipe.refresh(tmp_path / "cube", end="2019-04-01").days == []
    assert dpipe.ingest(tmp_path / "cube", collection="any", **dates).days == ["2019-04-01"]
    assert "mixes collections 01, 03" in " ".join(dpipe.budget(dpipe.open_cube(tmp_path / "cube")).attrs["warnings"])


def test_a_cube_moves_to_a_later_collection_only_when_that_holds_all_its_orbits(tmp_path):
    days = pd.date_range("2021-06-01T12:30", periods=3)
    for when in days:
        s5p(tmp_path / "orbits", when, 1838, collection="01")
    dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", "product", BOX)
    for when, expected in zip(days, (1838, 1838, 1850)):
        s5p(tmp_path / "orbits", when, 1850, stream="RPRO")
        report = dpipe.refresh(tmp_path / "cube")
        assert (within(tmp_path / "cube", BOX).xch4 == expected).all()
        assert ("uses only collection 01" in " ".join(report.notes)) == (expected == 1838)


def test_the_winds_bytes_are_told_before_any_is_read(mirrors, public, command, tmp_path):
    (log := mirrors.root / "www/requests.log").write_text("")
    words = (
        "run",
        "--region=permian",
        "--start=2019-03-30",
        "--end=2019-03-31",
        f"--out={tmp_path}",
        "--wind-height=layer",
    )
    ran = command(*words, "--wind-hours=17,18,19", "--dry-run")
    size = 2 * 3 * 4 * 721 * 1440 * (3 * 37 + 5)  # days, hours and bytes: u, v and z on levels, sp, and low winds
    assert f"About {size / 1e9:.2f} GB" in ran.out
    assert not re.search(r"\.0\.0$", log.read_text(), re.M)
    ran = command(*words)
    assert ran.err.index("GB of winds (before compression)") < ran.err.index("Reading orbits")


def test_a_proxy_from_the_environment_serves_the_winds_too(mirrors, tmp_path, monkeypatch):
    for name in ("NO_PROXY", "no_proxy", "http_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HTTP_PROXY", mirrors.web)
    unreachable = f"arco=http://127.0.0.1:{free_port()}/{stand_ins.ARCO_KEY}"
    assert dpipe.ingest(tmp_path / "cube", mirrors.root / "03", unreachable, "permian", end="2019-03-30").days


@pytest.mark.parametrize("name", ["meeo", "cdse", "blended", "ncar", "earthmover"])
def test_an_archive_keeps_its_own_endpoint(name, monkeypatch):
    monkeypatch.delenv(f"DPIPE_{name.upper()}_ROOT")
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")
    endpoint = Source.parse(name, ARCHIVES[name].role, None).location.options["endpoint_url"]  # and no request is made
    assert endpoint.endswith("dataspace.copernicus.eu" if name == "cdse" else ".amazonaws.com")


@pytest.mark.parametrize("name", ["earthmover", "ncar"])
def test_dates_past_a_wind_archives_end_are_not_sent_to_arcos_pressure_levels(name):
    days = DateRange.parse("2021-01-01", "2021-12-31")
    note = Source.parse(name, "winds", None).ending(days, days.first)
    assert "nothing after 2021-01-01" in note and "separate cube" in note
    assert re.findall("`(.*?)`", note) == ["--winds arco --wind-height 100m"]


@pytest.fixture(scope="module")
def eodata(s3, tmp_path_factory):
    root, days = tmp_path_factory.mktemp("eodata"), pd.date_range("2021-06-01T12:30", periods=6)
    paths = [
        s5p(root, when, value, stream=stream) for when in days for stream, value in (("OFFL", 1838), ("RPRO", 1850))
    ]
    upload(s3, "eodata/Sentinel-5P/TROPOMI", stand_ins.cdse_objects(paths))


def test_requests_keep_under_an_archives_rate_limit(eodata, public, tmp_path, monkeypatch):
    """At a tenth of Copernicus's limit, which this machine could not reach, and counted over three seconds."""
    monkeypatch.setitem(ARCHIVES, "cdse", dataclasses.replace(ARCHIVES["cdse"], requests_per_minute=200))
    public.page, times = 1000, []

    def limited(*_):
        times.append(time.monotonic())
        return 429 if sum(times[-1] - each < 3 for each in times) > 10 + 4 or public.active >= 4 else None

    public.fault = limited
    with dask.config.set(scheduler="threads", num_workers=12):
        assert len(dpipe.ingest(tmp_path / "cube", "cdse", "product", BOX, **JUNE).days) == 6
    assert not any(each.fault for each in public.log)


@pytest.mark.parametrize(("name", "least", "most"), [("meeo", 5, 16), ("cdse", 2, 4)])
def test_an_archives_folders_are_listed_several_at_a_time(eodata, public, name, least, most):
    public.page, public.delay = 1000, 0.3
    files = Source.parse(name, "orbits", None).files(days=DateRange.parse("2021-06-01", "2021-06-08"), gas="ch4")
    assert len(files) == (12 if name == "cdse" else 0)
    assert least <= public.busiest <= most


def test_a_spell_of_429_is_waited_out_and_a_lasting_one_never_brings_a_lesser_version(
    eodata, public, tmp_path, monkeypatch
):
    monkeypatch.setattr(retry, "TIMEOUT", 0.2)  # as if the spell were half a minute
    public.page, spell = 1000, []

    def busy(_, path):
        if "RPRO_L2__CH4____20210603" in path and "list-type" not in path:
            spell.append(time.monotonic())
            return 429 if spell[-1] - spell[0] < length else None

    public.fault, length = busy, 1
    report = dpipe.ingest(tmp_path / "waited", "cdse", "product", BOX, **JUNE)
    assert len(spell) > 3 and not report.skipped and (within(tmp_path / "waited", BOX).xch4 == 1850).all()

    monkeypatch.setattr(retry, "BUSY_TIMEOUT", 0.5)
    length = 1000
    with pytest.raises(dpipe.InputError, match="Cannot reach"):
        dpipe.ingest(tmp_path / "stopped", "cdse", "product", BOX, **JUNE)
    assert not (tmp_path / "stopped/zarr.json").exists()


def test_an_hour_without_its_chunk_waits_and_early_data_is_redone_when_it_is_final(tmp_path):
    daily_orbits(tmp_path / "orbits", ["2021-06-01", "2021-06-02"])
    store, hours = tmp_path / "www/arco", [10, 11, 12, 34, 35, 36]
    stand_ins.write_arco(store, era5(hours=hours[:5], u100=9, v100=9), final="2021-03-31", early="2021-06-02")
    with web_server(tmp_path / "www") as address:
        report = dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", f"arco={address}/arco", BOX)
        assert (report.days, list(report.waiting)) == (["2021-06-01"], ["2021-06-02"])
        stand_ins.write_arco(store, era5(hours=hours, u100=5, v100=5), final="2021-06-30")
        assert dpipe.refresh(tmp_path / "cube").days == ["2021-06-01", "2021-06-02"]
    assert loaded(tmp_path / "cube").u.max() == 5


def test_plumes_are_sought_in_the_default_archives_as_in_the_same_files_on_disk(public, mirrors):
    dates = {"start": "2019-03-30", "end": "2019-03-31"}
    remote = dpipe.plume(at=SCENE.sources[2, :2], **dates)
    winds = mirrors.root / "www" / stand_ins.ARCO_KEY
    local = dpipe.plume(mirrors.root / "03", winds, SCENE.sources[2, :2], wind_height="100m", **dates)
    assert len(remote) >= 2 and not remote.attrs["skipped"]
    pd.testing.assert_frame_equal(remote, local)
