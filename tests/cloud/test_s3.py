import subprocess
import sys
import time

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpipe
from dpipe import cli
from dpipe.cli.inspect import describe
from dpipe.simulate.files import write_scene_orbits, write_scene_winds
from dpipe.simulate.scene import Scene
from dpipe.sources.files.search import find_files
from dpipe.storage import Location, retry
from scripts.kill_trials import assert_days_are_whole
from tests.builders import BOX, daily_orbits, era5, loaded, s5p, same_cube, save, squares
from tests.cloud import stand_ins
from tests.cloud.conftest import free_port, new_bucket

pytestmark = pytest.mark.long

SCENE = Scene(start="2019-12-28", days=8, coverage=0.8)
DATES = ("--start", "2019-12-28", "--end", "2020-01-04")


@pytest.fixture(scope="module")
def archive(s3, tmp_path_factory):
    """A scene laid out as each public archive is, and the results of a run on its local files."""
    root, bucket = tmp_path_factory.mktemp("archive"), new_bucket(s3)
    write_scene_orbits(SCENE, root / "orbits", SCENE.dates)
    write_scene_winds(SCENE, root / "era5", range(SCENE.dates.start, SCENE.dates.stop))
    wider = {"latitude": np.arange(38, 26, -0.25), "longitude": np.arange(-109, -96, 0.25)}  # than the region's cube
    winds = xr.load_dataset(path := next(root.glob("era5/*"))).reindex(wider, method="nearest")
    winds.to_netcdf(path)
    store = stand_ins.write_arco(
        root / "www/arco.zarr-v3",
        winds.isel(valid_time=(winds.valid_time.dt.hour > 14) | (winds.valid_time.dt.hour % 6 == 0)),
    )
    layouts = {
        "arco": stand_ins.arco_objects(store),
        "meeo": stand_ins.meeo_objects(root.glob("orbits/*")),
        "cdse": stand_ins.cdse_objects(root.glob("orbits/*")),
        "ncar": stand_ins.ncar_objects(root, winds),
    }
    objects = {f"{name}/{key}": data for name, layout in layouts.items() for key, data in layout.items()}
    # These would fail if they were opened: one flies over Asia, and one is a lesser version.
    objects[
        "meeo/OFFL/L2__CH4___/2019/12/29/S5P_OFFL_L2__CH4____20191229T050000_20191229T064130_11447_03_020400_20191231T000000.nc"
    ] = b"x"
    first = min(root.glob("orbits/*"))
    objects[f"meeo/NRTI/{stand_ins.filed(first)}/{first.name.replace('OFFL', 'NRTI')}"] = b"x"
    s3.fs.pipe({f"{bucket}/{key}": data for key, data in objects.items()}, ACL="public-read")
    assert (
        cli.run(["run", f"--orbits={root}/orbits", f"--winds={root}/era5", "--region=permian", f"--out={root}/local"])
        == 0
    )
    return root, f"s3://{bucket}"


@pytest.fixture
def public(archive, proxy, monkeypatch):
    for name in ("meeo", "cdse", "arco", "ncar"):
        monkeypatch.setenv(f"DPIPE_{name.upper()}_ROOT", f"{archive[1]}/{name}")
    return archive[0] / "local"


def test_the_copernicus_archive_with_keys_and_four_connections_and_ncar_winds(proxy, public, tmp_path):
    proxy.delay = 0.05
    options = {"orbits.key": "given-key", "orbits.secret": "given-secret"}
    with dask.config.set(scheduler="threads", num_workers=12):
        report = dpipe.ingest(
            tmp_path / "cube",
            "cdse",
            "product",
            "permian",
            start="2019-12-28",
            end="2020-01-04",
            storage_options=options,
        )
    assert report.files > 8 and 2 <= proxy.busiest <= 4
    assert not any(b"given-" in path.read_bytes() for path in tmp_path.rglob("*.json"))
    proxy.delay = 0
    dpipe.ingest(tmp_path / "two", "cdse", "ncar", "permian", start="2019-12-28", end="2020-01-04")
    same_cube(tmp_path / "two", public / "cube.zarr")


def test_an_archive_that_ends_early_says_what_to_use(public, tmp_path, command):
    ran = command(
        "run",
        "--region",
        "permian",
        "--start",
        "2019-12-28",
        "--end",
        "2020-03-31",
        "--out",
        tmp_path / "out",
        "--dry-run",
    )
    assert "holds nothing after 2020-01-04" in ran.err and "--orbits cdse" in ran.err
    assert f"Would read {len(list(public.parent.glob('orbits/*')))} observation files" in ran.out
    ran = command(
        "run", "--region", "permian", "--start", "2025-12-01", "--end", "2025-12-02", "--out", tmp_path / "out"
    )
    assert ran.status == 2 and "--orbits cdse" in ran.err


def test_real_files_read_from_s3_as_from_disk(samples, s3, proxy, tmp_path):
    bucket = new_bucket(s3)
    paths = [
        *samples.glob("ch4/*"),
        *samples.glob("blended/*"),
        *samples.glob("matimba/*ERA5*"),
        *samples.glob("era5/euroc*"),
    ]
    for path in paths:
        s3.fs.pipe(f"{bucket}/data/2018-05/{path.name}", path.read_bytes(), ACL="public-read")
        local, remote = (find_files(Location.of(each))[0] for each in (path, f"s3://{bucket}/data/2018-05/{path.name}"))
        assert describe(remote, None, None, None) == describe(local, None, None, None)
    lat, lon = (-90, 90), (0, 350)
    winds = save(era5("2018-04-30", 72, lon, lat, step=10), tmp_path / "w.nc")
    for name, orbits in (("local", samples / "blended"), ("remote", f"blended=s3://{bucket}/data")):
        dpipe.ingest(tmp_path / name, orbits, winds, "global", resolution=1, start="2018-04-30", end="2018-05-02")
    same_cube(tmp_path / "remote", tmp_path / "local")


def test_only_the_needed_bytes_of_an_orbit_are_fetched_in_few_requests(s3, proxy, tmp_path):
    random, bucket = np.random.default_rng(0), new_bucket(s3)
    unused = {"SUPPORT_DATA/INPUT_DATA/methane_profile_apriori": (random.random((400, 215, 12)), "1")}
    path = s5p(
        tmp_path, value=random.normal(1850, 9, (400, 215)), corners=squares(nx=215, ny=400, size=0.01), more=unused
    )
    s3.fs.put(str(path), f"{bucket}/{path.name}")
    dpipe.ingest(tmp_path / "cube", f"s3://{bucket}/*.nc", "product", BOX)
    fetches = [each.bytes for each in proxy.log if each.method == "GET" and each.path.endswith(".nc")]
    assert sum(fetches) < path.stat().st_size / 2 and len(fetches) < 15


def test_a_basin_fetches_parts_of_a_large_cubes_shards(s3, proxy, tmp_path):
    orbits, cube = daily_orbits(tmp_path, pd.date_range("2021-06-01", periods=2)), f"s3://{new_bucket(s3)}/cube"
    dpipe.ingest(cube, orbits, "product", "-20,20,50,55")
    opened, expected = dpipe.open_cube(cube), dpipe.budget(loaded(cube), BOX)
    proxy.log.clear()
    pd.testing.assert_frame_equal(dpipe.budget(opened, BOX), expected)
    assert next(each.bytes for each in proxy.log if "/xch4/" in each.path) == 18 * 16 + 4  # the index alone


def test_one_request_in_ten_fails_and_the_result_is_right(s3, proxy, public, command):
    out = f"s3://{new_bucket(s3)}/results"
    proxy.fault = lambda *_: proxy.random.choice([503, "drop"]) if proxy.random.random() < 0.1 else None
    ran = command("run", "--region", "permian", *DATES, "--out", out)
    assert ran.status == 0, ran.err
    assert all(sum(each.fault == fault for each in proxy.log) > 10 for fault in (503, "drop"))
    same_cube(f"{out}/cube.zarr", public / "cube.zarr")
    assert s3.fs.cat(f"{out}/budget.csv") == (public / "budget.csv").read_bytes()


def test_an_s3_that_stays_down_ends_in_an_error_and_never_a_wrong_cube(s3, proxy, tmp_path, command, monkeypatch):
    monkeypatch.setattr(retry, "BUSY_TIMEOUT", 0.3)
    cube, paths = f"s3://{new_bucket(s3)}/cube", daily_orbits(tmp_path, pd.date_range("2021-06-01", periods=3))
    dpipe.ingest(tmp_path / "clean", paths, "product", BOX)
    dpipe.ingest(cube, paths[1], "product", BOX)
    proxy.fault = lambda method, path: 503 if method == "PUT" and "/u/c" in path else None
    ran = command("ingest", cube, "--orbits", *paths)
    assert ran.status == 2 and "Cannot reach" in ran.err
    assert_days_are_whole(loaded(cube), loaded(tmp_path / "clean"))
    proxy.fault = lambda *_: None
    assert command("ingest", cube, "--orbits", *paths).status == 0
    same_cube(cube, tmp_path / "clean")


def test_of_two_refreshes_started_together_one_works_and_one_is_told(s3, proxy, tmp_path):
    cube = f"s3://{new_bucket(s3)}/cube"
    dpipe.ingest(cube, daily_orbits(tmp_path, ["2021-06-01"])[0].parent, "product", BOX)
    daily_orbits(tmp_path, ["2021-06-02"])
    runs = []

    def hold_the_winner(method, path):
        deadline = time.monotonic() + 25
        while (
            method == "PUT"
            and "/xch4/c" in path
            and all(run.poll() is None for run in runs)
            and time.monotonic() < deadline
        ):
            time.sleep(0.1)

    proxy.fault = hold_the_winner
    runs += [
        subprocess.Popen([sys.executable, "-m", "dpipe", "refresh", cube], stderr=subprocess.PIPE, text=True)
        for _ in range(2)
    ]
    winner, loser = sorted(runs, key=lambda run: run.wait(120))
    assert (winner.returncode, loser.returncode) == (0, 2)
    assert f"being written by process {winner.pid}" in loser.stderr.read()
    assert loaded(cube).sizes["time"] == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            lambda local: ["a", "--orbits", local, "--scheduler", f"127.0.0.1:{free_port()}"],
            "No dask scheduler answers at 127.0.0.1",
        ),
        (lambda local: ["a", "--orbits", "s3://absent/orbits"], "no such file, folder or bucket: s3://absent"),
        (
            lambda local: ["a", "--orbits", "meeo=s3://absent", "--start", "2021"],
            "no such folder or bucket: s3://absent",
        ),
        (lambda local: ["s3://absent/cube", "--orbits", local], "bucket does not exist"),
        (lambda local: ["a", "--orbits", "s3://refusing/orbits"], "refused"),
        (lambda local: ["s3://refusing/cube", "--orbits", local], "refused"),
        (
            lambda local: [
                "a",
                "--orbits",
                "s3://b/c",
                f"--storage-option=endpoint_url=http://127.0.0.1:{free_port()}",
            ],
            "Cannot reach s3://b/c",
        ),
    ],
)
def test_wrong_addresses_and_keys_fail_by_name(proxy, tmp_path, command, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    proxy.fault = lambda method, path: 403 if "refusing" in path else None
    ran = command("ingest", *words(s5p("orbits")), "--winds", "product", "--region", BOX)
    assert ran.status == 2 and message in ran.err and "dummy-secret" not in ran.err
    assert not (tmp_path / "a").exists()


def test_a_url_is_shown_without_its_secrets():
    assert (
        str(Location.of("https://me:word@example.org/a.nc?signature=x", {"token": "t"})) == "https://example.org/a.nc"
    )
    assert "word" not in repr(Location.of("ftp://me:word@example.org/a.nc"))
