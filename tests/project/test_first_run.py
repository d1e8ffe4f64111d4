"""What a new process loads and compiles."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dpipe
from tests.builders import BOX, s5p

SORT = """
import numpy, dpipe.kernels.gather as gather
print(*gather.order_by(numpy.array([2, 0, 1]), 0, 3)[0])
"""


def started(code, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=os.environ | environment, **pipes)


def loaded_by(code):
    return set(started(f"import sys, dpipe.cli; {code}; print(*sys.modules)").communicate()[0].split())


def test_status_loads_no_reader_and_nothing_that_computes(tmp_path):
    dpipe.ingest(tmp_path / "cube", s5p(tmp_path), "product", BOX)
    loaded = loaded_by(f"dpipe.cli.run(['status', {str(tmp_path / 'cube')!r}])")
    assert {"Coverage", "dpipe.cli.status"} <= loaded
    assert not loaded & {"dask", "h5py", "matplotlib", "numba", "pandas", "scipy", "shapely", "xarray", "zarr"}


@pytest.mark.long
def test_processes_that_want_a_kernel_together_compile_it_once(tmp_path):
    processes = [started(SORT, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUG_CACHE="1") for _ in range(3)]
    printed = "".join(process.communicate()[0] for process in processes)
    assert [printed.count(words) for words in ("data saved", "data loaded", "1 2 0")] == [1, 2, 3]


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache lies elsewhere")
@pytest.mark.parametrize("has_home", [True, False])
def test_kernels_run_where_the_package_cannot_be_written_to(tmp_path, monkeypatch, has_home):
    """A file in the place of a folder stops even root."""
    package = shutil.copytree(
        Path(dpipe.__file__).parent, tmp_path / "dpipe", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "kernels/__pycache__").touch()
    (tmp_path / "home").mkdir() if has_home else (tmp_path / "home").touch()
    monkeypatch.chdir(tmp_path)
    printed = started(SORT, NUMBA_CACHE_DIR="", XDG_CACHE_HOME=str(tmp_path / "home")).communicate()[0]
    assert printed.endswith("1 2 0\n") and ("NUMBA_CACHE_DIR" not in printed) == has_home
    assert bool(list(tmp_path.glob("home/numba/*/*.nbc"))) == has_home
