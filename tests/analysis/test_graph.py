"""The shape of the analysis's graph: its halos, its size, and what it keeps waiting."""

import gc
import pickle
import platform

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.base import collections_to_expr
from distributed import Client

import dpipe
from dpipe import engine
from dpipe.analysis import graph, methods
from dpipe.analysis.cells import joined
from dpipe.analysis.chunks import bands as cutting
from dpipe.analysis.chunks import scratch
from dpipe.analysis.chunks.reading import observed_cells
from dpipe.analysis.chunks.sparse import Extent, Part, Sparse
from dpipe.analysis.days import PeriodFit, RunningFit, Samples, WindowFit
from dpipe.analysis.methods.background import usable_cells
from dpipe.analysis.methods.method import Method
from dpipe.kernels.stencils import Operator
from dpipe.sources.winds.scale import WindScale
from tests import reference
from tests.builders import BOX, cut_small, daily_orbits, noisy_cube, squares


# A method as the manual's recipe has it. All of it but its row in METHODS would be one new file.
def plain_value(cells, options):
    return Samples(cells, {"value": cells["value"]})


def period_mean(window, options):
    return WindowFit({"level": window.sums["value"].sum() / window.sums["count"].sum()}, feedback={})


def day_sums(windows):
    members, starts = windows.members(windows.cells, np.arange(len(windows.cells["day"])))
    running = np.append(0, np.cumsum(windows.cells["value"][members], dtype=float))
    return {"count": np.diff(starts).astype(float), "value": np.diff(running[starts])}


def running_mean(sums):
    return {"level": sums["value"] / sums["count"]}


def above_its_fit(fit, halo):
    def three_rows_north(days):
        """Each day's value above the fitted level three rows to the north, times the cell's own."""
        cells = usable_cells(days)
        field = days.dense(cells, cells["value"] - days.fitted(fit, cells)["level"])
        return days.sampled("product", reference.shifted(field, 3, axis=1) * field)

    def two_rows_south(options, grid):
        return Operator.of([("product", -2, 0, np.ones(grid.ny))])

    return Method(
        name=f"halo{halo}", means={"product": three_rows_north}, operator=two_rows_south, fits=(fit,), halo=halo
    )


@pytest.mark.parametrize("rows", [1, 4, 30])
@pytest.mark.parametrize("reach", [None, 5], ids=["fitted to the period", "fitted to eleven days"])
def test_a_method_added_by_the_manuals_recipe_gets_the_fit_and_the_halo_that_it_declares(
    monkeypatch, rows, reach, tmp_path
):
    fit = RunningFit(day_sums, running_mean, reach) if reach else PeriodFit(plain_value, period_mean, terms=("level",))
    for method in (above_its_fit(fit, halo=3), above_its_fit(fit, halo=2)):
        monkeypatch.setitem(methods.METHODS, method.name, method)
    cut_small(monkeypatch, rows)
    monkeypatch.setattr(engine, "threads", lambda: 1 if rows == 30 else 8)
    cube = noisy_cube(ny=30)
    value = cube.xch4.values.astype(float)
    level = [np.nanmean(value[max(day - reach, 0) : day + reach + 1] if reach else value) for day in range(len(value))]
    above = value - np.array(level)[:, None, None]
    expected = 0.01604 * reference.shifted(reference.mean(reference.shifted(above, 3, axis=1) * above), -2, axis=0)
    np.testing.assert_allclose(dpipe.emissions(cube, method="halo3").emission_halo3[0], expected, atol=1e-9)
    too_small = dpipe.emissions(cube, method="halo2").emission_halo2[0]
    assert np.allclose(too_small, expected, atol=1e-9, equal_nan=True) == (rows == 30)
    if rows == 30:
        assert dpipe.estimate(cube, method=["halo3", "robust"], out=tmp_path, format="png").budget.sigma[0] > 0
        assert "halo3" in (tmp_path / "report.html").read_text() and (tmp_path / "maps/domain_halo3_all.png").exists()


def test_windowed_fits_leave_no_trace_of_bands(monkeypatch):
    cube, every = noisy_cube(days=36, ny=64, nx=24, south=3, step=1.0, seen=0.9), list(methods.METHODS)
    monkeypatch.setattr(engine, "threads", lambda: 1)
    expected = dpipe.emissions(cube, method=every, period="month").compute()
    cut_small(monkeypatch, rows=5)
    found = dpipe.emissions(cube, method=every, period="month")
    assert len(found.chunks["lat"]) > 3
    for name, values in found.compute().items():
        np.testing.assert_allclose(values, expected[name], rtol=0, atol=1e-8 * float(abs(expected[name]).max()))


def test_a_large_cluster_moves_time_chunks_together_in_fewer_tasks_and_gets_the_same_maps(monkeypatch):
    cube, every = noisy_cube(days=260, ny=40, nx=12, south=3, step=1.0, seen=0.9), ["e1", "robust"]
    expected = dpipe.emissions(cube, method=every).compute()
    cut_small(monkeypatch, rows=5)
    monkeypatch.setattr(engine, "threads", lambda: 12)
    direct = dpipe.emissions(cube, method=every)
    monkeypatch.setattr(cutting, "THREADS_PER_TIME_CHUNK", 2)
    found = dpipe.emissions(cube, method=every)
    assert len(found.days.data.dask) < len(direct.days.data.dask)
    for name, values in found.compute().items():
        np.testing.assert_allclose(values, expected[name], rtol=0, atol=1e-8 * float(abs(expected[name]).max()))


@pytest.mark.filterwarnings("ignore::dpipe.DpipeWarning")
def test_a_long_record_gives_the_same_results_from_fewer_working_files(monkeypatch, tmp_path):
    daily_orbits(tmp_path / "orbits", pd.date_range("2021-06-01", periods=48), corners=squares(size=0.5))
    dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", "product", (11, 41, 13, 43))
    cube = dpipe.open_cube(tmp_path / "cube")
    written, append = [], scratch._File.append

    def counted(file, array):
        written.append(array.nbytes)
        return append(file, array)

    def budget_and_bytes():
        written.clear()
        return dpipe.budget(cube, (11, 41, 13, 43), "robust,e2"), sum(written)

    cut_small(monkeypatch, rows=16)
    monkeypatch.setattr(scratch._File, "append", counted)
    monkeypatch.setattr(cutting, "time_chunks_of", lambda *_: engine.batched(range(48), 1))
    with monkeypatch.context() as plain:
        plain.setattr(graph, "has_long_blocks", lambda *_: False)
        expected, most = budget_and_bytes()
    monkeypatch.setattr(graph, "MAX_WAITING_CELLS", 0)
    found, fewer = budget_and_bytes()
    assert fewer < 0.5 * most and expected.sigma.notna().all()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


@pytest.fixture(scope="module")
def eight_years(tmp_path_factory):
    """The globe at 0.2°, with data on its first and last days."""
    root = tmp_path_factory.mktemp("years")
    daily_orbits(root / "orbits", ["2019-01-01", "2026-12-31"], corners=squares(size=0.2))
    dpipe.ingest(root / "cube", root / "orbits", "product", "global")
    return dpipe.open_cube(root / "cube")


@pytest.mark.parametrize("threads", [2, 100])
def test_eight_global_years_make_a_small_graph_with_work_for_every_thread(eight_years, monkeypatch, threads):
    monkeypatch.setattr(engine, "threads", lambda: threads)
    maps = dpipe.emissions(eight_years, method="e1,e2,gradient", period="month")
    graph = dict(collections_to_expr([each.data for each in maps.values()], optimize_graph=False).__dask_graph__())
    assert len(graph) < 10_000
    assert max(len(cloudpickle.dumps(task)) for task in list(graph.values())[::7]) < 16_000
    assert min(maps.days.data.npartitions, len(dpipe.enhancement(eight_years).chunks[0])) >= min(threads, 92)


def test_a_sparse_chunk_is_cut_joined_and_sent_like_the_array_that_it_stands_for(monkeypatch):
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 0)
    field = noisy_cube(days=9, seen=0.3).xch4.values
    seen = np.nonzero(np.isfinite(field))
    cells = dict(zip(("day", "row", "col"), (each.astype(np.int32) for each in seen))) | {"value": field[seen]}
    extent = Extent(*map(range, field.shape))
    whole = Sparse(extent, [Part.of("table", extent, cells)])
    halves = [pickle.loads(pickle.dumps(whole[2:7, rows, :])) for rows in (slice(3, 5), slice(5, 11))]
    table, found = joined(np.concatenate(halves, axis=1).tables("table", extent.rows)), np.full_like(field, np.nan)
    found[table["day"], table["row"], table["col"]] = table["value"]
    np.testing.assert_array_equal(found[2:7, 3:11], field[2:7, 3:11])
    assert len(table["day"]) == np.isfinite(field[2:7, 3:11]).sum()
    assert len(pickle.dumps(halves[0])) < len(pickle.dumps(whole)) / 5


@pytest.mark.parametrize("bands", [(20,), (7, 13), (1, 8, 2, 9)])
def test_a_margin_comes_through_any_rechunk_with_each_cell_once(bands):
    field = noisy_cube(days=8, ny=20, seen=0.3).xch4.values
    chunks = cutting.chunk_ranges((3, 5)), cutting.chunk_ranges((6, 4, 10))
    cells = observed_cells({"value": da.from_array(field)}, None, *chunks, True, WindScale())
    moved = cutting.rechunked(cutting.with_margin(cells, 3), [range(8)], cutting.chunk_ranges(bands))
    for band, chunk in zip(cutting.chunk_ranges(bands), dask.compute(*moved.to_delayed().flat), strict=True):
        rows = joined(chunk.tables("observed", range(20)))["row"]
        near = (np.arange(20) >= band.start - 3) & (np.arange(20) < band.stop + 3)
        np.testing.assert_array_equal(np.bincount(rows, minlength=20), np.isfinite(field).sum((0, 2)) * near)


def test_what_waits_on_disk_leaves_no_file_and_a_lack_of_room_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 0)
    monkeypatch.setattr(scratch, "FILE_BYTES", 0)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        waiting = scratch.put_aside(np.arange(10.0))
        assert waiting[3:5].tolist() == [3, 4] and not list(tmp_path.iterdir())
        stream = waiting.file.stream
        del waiting
        gc.collect()
        assert stream.closed
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "absent")}),
        pytest.raises(dpipe.InputError, match=r"Cannot keep working files in .*absent.*DASK_TEMPORARY_DIRECTORY"),
    ):
        dpipe.budget(noisy_cube(), BOX)


def test_a_worker_does_not_spill_what_is_on_disk_already_but_the_scheduler_knows_its_size(monkeypatch):
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 0)
    extent, count = Extent(range(1), range(1), range(1)), 1_000_000

    def chunk():
        return Sparse(extent, [Part.of("cells", extent, {"row": np.zeros(count, np.int32), "value": np.ones(count)})])

    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        client.submit(len, [future := client.submit(chunk)]).result()
        (in_memory,) = client.run(lambda dask_worker: dask_worker.data.fast.total_weight).values()
        assert in_memory < 10_000 and client.nbytes(summary=False)[future.key] == pytest.approx(12 * count, rel=0.01)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_a_plain_dask_worker_reuses_its_memory_once_it_has_run_a_task_of_dpipes_and_not_before():
    def page_faults():
        import resource

        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(200):
            np.ones(2**17)
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        before = client.submit(page_faults, pure=False).result()
        client.submit(exec, "import dpipe.engine").result()
        assert client.submit(page_faults, pure=False).result() > before / 2
        engine.task(engine.batched, items=[1], size=1).compute()
        assert client.submit(page_faults, pure=False).result() < before / 10
