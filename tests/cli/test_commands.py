import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, Security, rpc

import dpipe
from dpipe import engine
from dpipe.cli.cluster import computing
from dpipe.cli.flags import RunFlags
from tests.builders import BOX, daily_orbits, era5, loaded, s5p, same_cube, save, snapshot, squares


@pytest.fixture
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    daily_orbits("orbits", pd.date_range("2021-06-01", periods=3))
    save(era5(hours=72), "winds.nc")
    save(era5("2020-01-01"), "old-winds.nc")
    s5p("cloudy", qa=40)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/budget.csv").write_text("my own")
    dpipe.ingest("cube", "orbits", "winds.nc", BOX)
    return tmp_path


NEW = f"ingest a/new --region {BOX}"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{NEW} --orbits absent/ --winds product", "no such file"),
        (f"{NEW} --orbits orbits --winds absent.nc", "no such file"),
        (f"{NEW} --orbits winds.nc --winds product", "no orbit file"),
        (f"{NEW} --orbits mine/budget.csv --winds product", "not netCDF"),
        (f"{NEW} --orbits cloudy --winds product", "No good pixel"),
        (f"{NEW} --orbits orbits --winds old-winds.nc", "no winds for the requested days"),
        (f"{NEW} --orbits orbits --winds product --start 2022-01-01", "none passes over"),
        (f"{NEW} --orbits orbits --winds product --gas no2", "holds ch4, not no2"),
        (f"{NEW} --orbits orbits --winds product --min-qa 50", "0 to 1"),
        (f"{NEW} --orbits orbits --winds winds.nc --wind-hours 25", "0 to 23"),
        (f"{NEW} --orbits meoo", "Did you mean 'meeo'"),
        (f"{NEW}", "needs --start"),
        ("ingest new --orbits orbits --winds product", "needs --region"),
        ("ingest new --orbits orbits --winds product --region atlantis", "Unknown region"),
        (f"ingest mine --orbits orbits --winds product --region {BOX}", "holds other files"),
        ("ingest cube --resolution 0.1", "--resolution is 0.2 in that cube, not 0.1"),
        ("ingest cube --winds product", "--wind-height is 100m in that cube"),
        ("ingest cube --region 0,0,1,1", "covers 8,38,14,44, and --region reaches beyond that"),
        ("ingest cube --min-qa 1", "--min-qa is 0.5 in that cube"),
        ("ingest cube --drop-water", "--drop-water"),
        ("ingest cube --start 01/02/2021", "YYYY-MM-DD"),
        ("estimate absent --out out", "no cube at"),
        ("estimate cube --out out --region permian", "outside the cube"),
        ("estimate cube --out out --start 2030-01-01", "no day from 2030"),
        ("estimate cube --out out --method gradiant", "Did you mean 'gradient'"),
        ("estimate cube --out out --order 3", "2 or 4"),
        ("estimate cube --out out --lifetime 4", "short-lived"),
        ("estimate cube --out out --metod e1", "--method"),
        ("estimate cube --out mine", "did not write"),
        ("estimate cube --out winds.nc", "is a file"),
        (f"run --orbits orbits --winds product --region {BOX} --out out --period fortnight", "Unknown period"),
        (f"run --orbits orbits --winds product --region {BOX} --out out --lifetime 4 --gas ch4", "short-lived"),
        ("refresh mine", "holds other files"),
        ("study gap --out out", "Did you mean 'gaps'"),
    ],
)
def test_bad_input_gives_a_short_error_and_changes_nothing(work, command, line, message):
    before = snapshot(work), sorted(work.rglob("*"))
    ran = command(*shlex.split(line))
    error = ran.err[ran.err.index("Error: ") :]
    assert ran.status == 2 and message in error and len(error.splitlines()) <= 2
    assert (snapshot(work), sorted(work.rglob("*"))) == before


@pytest.mark.parametrize("region", [["--region", "-3,40,-1,42"], ["--region=-3,40,-1,42"]])
def test_a_box_may_start_with_a_minus_sign(tmp_path, command, region):
    ran = command(
        "run", *region, "--orbits", s5p(tmp_path, corners=squares(-3)), "--winds", "product", "--out", tmp_path / "out"
    )
    assert ran.status == 0 and loaded(tmp_path / "out/cube.zarr").lon[0] == -4.9


def test_several_regions_share_a_cube_and_results_sit_beside_the_users_files(work, command):
    (work / "mine/budget.csv").rename(work / "mine/notes.csv")
    words = (
        "run",
        "--orbits",
        "orbits",
        "--winds",
        "winds.nc",
        "--region",
        "10,40,11,42",
        "--region",
        "11,40,12,42",
        "--out",
        "mine",
    )
    assert command(*words).status == command(*words).status == 0
    same_cube("mine/cube.zarr", "cube")
    assert len(list(work.glob("mine/maps/*.zarr"))) == 2 and (work / "mine/notes.csv").read_text() == "my own"


def test_a_dry_run_tells_files_and_bytes_and_writes_nothing(work, command):
    ran = command(
        "run",
        "--orbits",
        "orbits",
        "--winds",
        "winds.nc",
        "--region",
        BOX,
        "--out",
        "out",
        "--end",
        "2021-06-02",
        "--dry-run",
    )
    assert "Would read 2 observation files (0.1 MB)" in ran.out and not (work / "out").exists()


CONFIG = """# Région
orbits = "orbits"
winds = ["winds.nc"]
region = [10, 40, 12, 42]
start = {date}
wind-hours = [10, 11, 12]
method = ["e1", "e2"]
drop_water = false
out = "out"
"""


@pytest.mark.parametrize(
    ("encoding", "date"), [("utf-8", "2021-06-02"), ("utf-8-sig", '"2021-06-02"'), ("utf-16", "2021-06-02T00:00:00Z")]
)
def test_config_files_as_people_save_them(work, command, encoding, date, monkeypatch):
    (work / "job.toml").write_bytes(CONFIG.format(date=date).replace("\n", "\r\n").encode(encoding))
    monkeypatch.chdir("mine")
    assert command("run", "--config", "../job.toml", "--method", "gradient").status == 0
    same_cube(
        "out/cube.zarr", loaded("../cube").isel(time=slice(1, None)).drop_vars(["earlier_speed", "overpass_speed"])
    )
    assert pd.read_csv("out/budget.csv").method.tolist() == ["gradient"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"resolutoin = 1", "Did you mean 'resolution'"),
        (b"out = ", "not valid TOML"),
        (b"# R\xe9gion", "line 1, is not UTF-8"),
    ],
)
def test_a_bad_config_is_named(tmp_path, command, text, message):
    (tmp_path / "job.toml").write_bytes(text)
    ran = command("run", "--config", tmp_path / "job.toml")
    assert ran.status == 2 and message in ran.err


def test_help_imports_nothing_heavy():
    code = "import sys, dpipe.cli; dpipe.cli.run(['run', '--help']);"
    code += "print({'numpy', 'dask', 'xarray', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.endswith(
        "set()\n"
    )


def test_an_ascii_terminal_is_no_obstacle(work):
    words = [sys.executable, "-m", "dpipe", "status", "cube"]
    assert b"30 ? 30 cells" in subprocess.check_output(words, env=os.environ | {"PYTHONIOENCODING": "ascii"})


@pytest.mark.long
def test_a_local_cluster_gives_the_same_cube(work):
    words = f"-m dpipe run --orbits orbits --winds winds.nc --region {BOX} --out out --workers 2"
    ran = subprocess.run([sys.executable, *words.split()], capture_output=True, text=True, check=True)
    assert "Local cluster of 2 workers" in ran.stderr and "Traceback" not in ran.stderr
    same_cube("out/cube.zarr", "cube")


@pytest.mark.long
def test_a_local_cluster_admits_nobody_else_and_serves_no_page():
    with dask.config.set({"distributed.worker.profile.enabled": True}), computing(RunFlags(workers=2)):
        engine.expect_work(0)
        client = Client.current()
        scheduler, nannies = client.cluster.scheduler, client.cluster.workers.values()
        addresses = [scheduler.address, *(each for nanny in nannies for each in (nanny.address, nanny.worker_address))]

        async def ask(address, security, seconds=0.2):  # dask tries a refused connection again until this time is up
            arguments = security.get_connection_args("client")
            async with rpc(address, timeout=seconds, connection_args=arguments) as server:
                return await server.identity()

        stranger = Security.temporary()
        stranger.tls_ca_file = client.security.tls_ca_file  # it trusts the cluster, so only the cluster can refuse
        for address in addresses:
            assert address.startswith("tls://127.0.0.1:")
            for where, security in ((address, stranger), (address.replace("tls", "tcp"), Security())):
                with pytest.raises(OSError):
                    client.sync(ask, where, security)
        assert len(client.sync(ask, scheduler.address, client.security, 60)["workers"]) == 2
        assert not any(client.run(lambda dask_worker: "profile" in dask_worker.periodic_callbacks).values())
        pages = client.run(lambda dask_worker: (dask_worker.http_server.address, dask_worker.http_server.port))
        for host, port in (*pages.values(), (scheduler.http_server.address, scheduler.http_server.port)):
            assert host == "127.0.0.1"
            with closing(HTTPConnection(host, port)) as connection:
                connection.request("GET", "/sitemap.json")  # dask's list of every page
                assert json.load(connection.getresponse()) == {"paths": ["/sitemap.json"]}


def test_the_demo_prints_no_warning_even_with_zones_and_a_sensitivity(tmp_path, command):
    demo = command("demo", "--days=40", "--out", tmp_path)
    zones = ("--zones=west=-104.4,30.2,-102.6,33.4", "--zones=east=-102.6,30.2,-100.8,33.4")
    words = ("--region", tmp_path / "basin.geojson", *zones, "--sensitivity", "--out", tmp_path / "zones")
    for ran, folder in ((demo, tmp_path), (command("estimate", tmp_path / "cube.zarr", *words), tmp_path / "zones")):
        assert ran.status == 0 and "Warning" not in ran.err and ran.out.count("95% interval") == 1
        assert pd.read_csv(folder / "warnings.csv").empty and pd.read_csv(folder / "budget.csv")["flags"].isna().all()
    varied = pd.read_csv(folder / "sensitivity.csv").query("zone.isna() and choice != 'none'").tg_per_year.dropna()
    low, high, count = re.search(r"ranges from (\S+) to (\S+) Tg/yr over (\d+) variations", ran.out).groups()
    assert [float(low), float(high)] == pytest.approx([varied.min(), varied.max()], abs=np.ptp(varied) / 20)
    assert int(count) == len(varied) and "sensitivity.csv" in ran.out and "Sensitivity" not in demo.out
