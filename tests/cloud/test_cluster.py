"""The default global job on a real `dask scheduler` with two worker processes. It reads from S3 and writes to it."""

import os
import signal
from collections import Counter, defaultdict
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import SchedulerPlugin

from dpipe import cli
from dpipe.analysis.domain import Windows
from dpipe.grid import Grid
from tests.builders import INPUT, era5, s5p, same_cube, save, squares
from tests.cloud import stand_ins
from tests.cloud.conftest import new_bucket
from tests.regions.test_regions import collection

pytestmark = pytest.mark.long

# A few days that span more than one chunk of time, on about the coarsest globe that two workers cut into bands.
DATES = pd.date_range("2021-06-01", "2021-07-06", periods=6)
GLOBE = ("--region=global", "--resolution=0.75", "--start=2021-06-01", "--end=2021-07-06")
DAYS_ARE_MISSING = 3  # the exit status, since the archive has no orbits between those dates


@pytest.fixture(scope="module")
def job(s3, tmp_path_factory):
    """The default archives, with a swath from 30° S to 45° N on each date, and a local run on the same files."""
    root, bucket = tmp_path_factory.mktemp("globe"), new_bucket(s3)
    random, corners = np.random.default_rng(0), squares(west=15, south=-30, nx=30, ny=300)
    winds = []
    for date in DATES:
        value, qa = random.normal(1850, 10, (300, 30)), np.where(random.random((300, 30)) < 0.8, 100, 40)
        u, v = random.normal(0, 4, 2)
        own_wind = {INPUT + "eastward_wind": (0.8 * u, "m s-1"), INPUT + "northward_wind": (0.8 * v, "m s-1")}
        folder = root / f"meeo/OFFL/L2__CH4___/{date:%Y/%m/%d}"
        s5p(folder, date + pd.Timedelta("12h10min"), value, qa, corners, more=own_wind)
        winds.append(era5(date, [-6, 0, 6, 10, 11, 12, 13], (14, 24), (-31, 46), u100=u, v100=v))
    winds = xr.concat(winds, "valid_time")
    store = stand_ins.write_arco(root / "arco", winds)
    objects = {f"meeo/{key}": data for key, data in stand_ins.meeo_objects(root.glob("meeo/**/*.nc")).items()}
    objects |= {f"arco/{key}": data for key, data in stand_ins.arco_objects(store).items()}
    s3.fs.pipe({f"{bucket}/{key}": data for key, data in objects.items()}, ACL="public-read")
    inputs = (f"--orbits=meeo={root}/meeo", f"--winds={save(winds, root / 'winds.nc')}")
    # Too little of the globe is seen for it to have a budget, but these zones have one. The first lies in two bands.
    (root / "zones.json").write_text(collection(equator=shapely.box(17, -9, 21, 9), north=shapely.box(17, 20, 21, 30)))
    zones = f"--zones={root}/zones.json"
    assert cli.run(["run", *inputs, *GLOBE, zones, f"--out={root}/local"]) == DAYS_ARE_MISSING
    budget = pd.read_csv(root / "local/budget.csv").dropna(subset="zone")
    assert budget.method.tolist() == ["robust"] * 2 and (budget.low < budget.high).all()
    return SimpleNamespace(archives=f"s3://{bucket}", local=root / "local", zones=zones)


@pytest.fixture
def local(job, proxy, monkeypatch):
    """The folder of the local run. The default archives are now those on S3."""
    for name in ("meeo", "arco"):
        monkeypatch.setenv(f"DPIPE_{name.upper()}_ROOT", f"{job.archives}/{name}")
    return job.local


def assert_same_results(s3, out, local):
    assert s3.fs.cat(f"{out}/budget.csv") == (local / "budget.csv").read_bytes()
    maps = xr.open_zarr(f"{out}/maps/global.zarr", storage_options={"endpoint_url": s3.endpoint}).compute()
    xr.testing.assert_equal(maps, xr.open_zarr(local / "maps/global.zarr"))
    return maps


def test_the_default_global_job_gives_the_local_result(s3, proxy, job, local, cluster, command):
    out = f"s3://{new_bucket(s3)}/results"
    ran = command("run", *GLOBE, job.zones, "--out", out, "--scheduler", cluster.address)
    assert ran.status == DAYS_ARE_MISSING and "no orbit file on 30 days" in ran.err, ran.err
    same_cube(f"{out}/cube.zarr", local / "cube.zarr")
    maps = assert_same_results(s3, out, local)

    windows = Windows.of(Grid.from_centres(maps.lat.values, maps.lon.values))
    estimated_rows = maps.emission_robust.notnull().any(["time", "lon"]).values
    assert len(np.unique(windows.rows.nodes[estimated_rows])) > 10
    assert not any(b"dummy-" in data for data in s3.fs.cat(s3.fs.find(out)).values()) and "dummy-" not in ran.err
    listings = [each.path for each in proxy.log if "prefix=meeo" in each.path and "max-keys=1&" not in each.path + "&"]
    assert listings and all("L2__CH4___%2F20" in path for path in listings)


def killer(pids):
    """A plugin for the scheduler. Its class is local, so that it is sent whole to a process that cannot import it."""

    class Killer(SchedulerPlugin):
        """Kills one worker, part of the way through the first graph that has several time chunks and bands.

        It waits until that worker alone holds a result that was made from other results, and that no task can take
        yet. The scheduler does nothing else meanwhile, so the result is certain to be lost.
        """

        name = "killer"

        async def start(self, scheduler):
            self.scheduler, self.tasks, self.runs, self.kill = scheduler, set(), Counter(), None

        def update_graph(self, scheduler, *, tasks, **_):
            places = defaultdict(set)  # the time chunks and bands of each array
            for name, time_chunk, band, _ in (key for key in tasks if isinstance(key, tuple) and len(key) == 4):
                places[name].add((time_chunk, band))
            if not self.tasks and any({(0, 0), (0, 1), (1, 0), (1, 1)} <= own for own in places.values()):
                self.tasks = set(tasks)

        def transition(self, key, start, finish, *_, worker=None, **__):
            if (start, finish) != ("processing", "memory") or key not in self.tasks:
                return
            self.runs[key] += 1
            if self.kill or len(self.runs) < len(self.tasks) / 3:
                return
            held = [
                task.key
                for task in self.scheduler.workers[worker].has_what
                if task.dependencies and len(task.who_has) == 1
                if task.waiters and all(waiter.waiting_on for waiter in task.waiters)
            ]
            if held:
                os.kill(pids[worker], signal.SIGKILL)
                self.kill = {"pid": pids[worker], "held": held, "share_done": len(self.runs) / len(self.tasks)}

    return Killer()


def test_a_worker_that_is_killed_with_results_of_the_estimate_changes_nothing(s3, job, local, cluster, command):
    out = f"s3://{new_bucket(s3)}/results"
    s3.fs.put(str(local / "cube.zarr"), f"{out}/cube.zarr", recursive=True)

    def findings(dask_scheduler):
        plugin = dask_scheduler.plugins.pop("killer")
        return plugin.kill, plugin.runs

    cluster.client.register_plugin(killer(cluster.client.run(os.getpid)))
    ran = command(
        "estimate", f"{out}/cube.zarr", "--region=global", job.zones, "--out", out, "--scheduler", cluster.address
    )
    kill, runs = cluster.client.run_on_scheduler(findings)
    assert ran.status == DAYS_ARE_MISSING, ran.err
    assert kill, "No worker was killed. The graph must have several time chunks and several bands."
    (killed,) = (worker for worker in cluster.workers if worker.pid == kill["pid"])
    assert killed.poll() == -signal.SIGKILL and 1 / 3 <= kill["share_done"] < 0.8
    assert all(runs[key] >= 2 for key in kill["held"]), "What the worker held must have been computed again."
    assert_same_results(s3, out, local)


def test_a_worker_that_is_killed_in_the_ingest_changes_nothing(s3, proxy, local, cluster, command):
    cube = f"s3://{new_bucket(s3)}/cube"

    def kill_one(method, path):
        if sum(each.method == "GET" and each.path.endswith(".nc") for each in proxy.log) >= 6:
            cluster.workers[0].kill()

    proxy.fault = kill_one
    ran = command("ingest", cube, *GLOBE, "--scheduler", cluster.address)
    assert ran.status == DAYS_ARE_MISSING and cluster.workers[0].poll() == -signal.SIGKILL
    same_cube(cube, local / "cube.zarr")
