"""What dpipe takes from inside dask and zarr works as they are today, and gives the same without it."""

import json
import subprocess
import sys
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.callbacks import Callback
from distributed import Client

import dpipe
from dpipe import internals
from tests.builders import BOX, daily_orbits

IMPORT_EVERYTHING = """
import ast, gc, importlib, logging, os, pathlib, pkgutil, signal, sys, threading, warnings
import dask, matplotlib, numpy, pandas, threadpoolctl, xarray, zarr
import dpipe

def state():
    return repr([
        dict(os.environ), dask.config.config, zarr.config.to_dict(), xarray.get_options(), dict(matplotlib.rcParams),
        numpy.geterr(), pandas.options.mode.chained_assignment, warnings.filters, gc.get_threshold(), sys.path,
        logging.root.handlers, logging.root.level, signal.getsignal(signal.SIGINT), threading.active_count(),
        [pool["num_threads"] for pool in threadpoolctl.threadpool_info()], sys.getrecursionlimit(),
    ])

# What other libraries do as they load is theirs, so they come first.
for path in pathlib.Path(dpipe.__file__).parent.rglob("*.py"):
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.Import | ast.ImportFrom) and "dpipe" not in ast.unparse(node):
            exec(ast.unparse(node))
import numba.np.linalg, numba.typed
before = state()
for module in pkgutil.walk_packages(dpipe.__path__, "dpipe."):
    if module.name != "dpipe.__main__":
        importlib.import_module(module.name)
assert state() == before
"""


@pytest.fixture
def cube(tmp_path):
    dpipe.ingest(tmp_path / "cube", daily_orbits(tmp_path / "orbits", ["2021-06-01", "2021-06-03"]), "product", BOX)
    return dpipe.open_cube(tmp_path / "cube")


def test_importing_any_of_dpipe_changes_nothing_in_the_process():
    ran = subprocess.run([sys.executable, "-c", IMPORT_EVERYTHING], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr


def test_the_active_client_and_its_unfinished_tasks(monkeypatch):
    assert internals.active_client() is None
    with Client(n_workers=0, processes=False, dashboard_address=None) as client:
        total = client.compute(dask.delayed(sum)([dask.delayed(abs)(n) for n in range(4)]), optimize_graph=False)
        while not (left := client.run_on_scheduler(internals.unfinished_tasks, [total.key])):
            pass
        assert left == 5 and internals.active_client() is client
        with dask.config.set(scheduler="sync"):
            assert internals.active_client() is None
        with monkeypatch.context() as patch:
            patch.delattr(dask.base, "get_scheduler")
            assert internals.active_client() is client
            with dask.config.set(scheduler="sync"):
                assert internals.active_client() is None
    assert internals.unfinished_tasks(["a", "b"], SimpleNamespace()) == 2


def test_local_progress():
    seen = []
    with Callback(posttask=lambda *arguments: seen.append(internals.local_progress(arguments[3]))):
        dask.compute(*(dask.delayed(abs)(n) for n in range(3)), scheduler="sync")
    assert seen == [(1, 3), (2, 3), (3, 3)] and internals.local_progress({}) == (1, 1)


@pytest.mark.parametrize("has_tasks", [True, False])
def test_an_array_of_calls(monkeypatch, has_tasks):
    if not has_tasks:
        monkeypatch.setitem(sys.modules, "dask.task_spec", None)
    calls = [lambda n=n: np.full((1, 2), n) for n in range(6)]
    array = internals.array_of_calls("calls", calls, ((1, 1), (2, 2, 2)), np.empty((0, 0), int))
    assert (array.name == "calls") == has_tasks
    assert array.compute().tolist() == [[0, 0, 1, 1, 2, 2], [3, 3, 4, 4, 5, 5]]


def test_the_box_behind_an_array(cube, monkeypatch):
    cut = cube.isel(time=slice(1, None), lat=slice(2, None), lon=slice(1, 9))
    source, origin = internals.box_behind(cut.u.data)
    assert (source.name, origin) == ("u", (1, 2, 1))
    assert not any(map(internals.box_behind, [cube.u.data[:, ::2], 2 * cube.u.data, da.ones((2, 2, 2))]))
    expected = dpipe.emissions(cut).compute()
    monkeypatch.setattr(internals, "_origin", None)
    assert internals.box_behind(cut.u.data) is None
    xr.testing.assert_allclose(dpipe.emissions(cut).compute(), expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("has_paths", [True, False])
def test_a_zarr_array_is_read_by_the_metadata_that_it_is_given(cube, tmp_path, monkeypatch, has_paths):
    expected = zarr.open_array(tmp_path / "cube/xch4")[:]
    metadata = json.loads((tmp_path / "cube/xch4/zarr.json").read_text())
    (tmp_path / "cube/xch4/zarr.json").write_text(json.dumps(metadata | {"shape": [1, 1, 1]}))
    if not has_paths:
        monkeypatch.delattr(zarr.storage, "StorePath")
    np.testing.assert_array_equal(cube.xch4.values, expected)
    assert np.isfinite(expected).any()
