"""How ingest's stages pass data on, and overlap."""

import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, get_task_stream

import dpipe
from dpipe import engine
from dpipe.cube import schema
from dpipe.cube.ingest import commit, job
from tests.builders import BOX, daily_orbits, loaded, same_cube


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=2, threads_per_worker=2, dashboard_address=None, set_as_default=False) as client:
        yield client


def test_each_shards_task_gets_its_own_cells_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(schema, "CHUNK", (32, 12, 12))
    monkeypatch.setattr(schema, "SHARD", (32, 12, 12))
    sent, write = {}, commit._write_shard

    def counted(*groups, shard, **constants):
        sent[shard[1].start, shard[2].start] = sum(piece.places.shape[1] for group in groups for piece in group)
        write(*groups, shard=shard, **constants)

    monkeypatch.setattr(commit, "_write_shard", counted)
    daily_orbits(tmp_path / "orbits", pd.date_range("2021-06-01", periods=5))
    dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", "product", BOX)
    seen = np.isfinite(loaded(tmp_path / "cube").weight.values)
    assert len(sent) == 9
    assert sent == {(row, col): seen[:, row : row + 12, col : col + 12].sum() for row, col in sent}


def test_a_cluster_reads_the_next_batch_before_it_writes_this_one_and_makes_the_same_cube(
    tmp_path, monkeypatch, client
):
    daily_orbits(tmp_path / "orbits", pd.date_range("2021-06-01", periods=100))
    dpipe.ingest(tmp_path / "local", tmp_path / "orbits", "product", BOX)
    monkeypatch.setattr(job, "BATCH_ORBITS", 1)
    monkeypatch.setattr(job, "ORBITS_PER_THREAD", 0)
    begun, write = [], job.commit

    def patient(*arguments):
        time.sleep(0 if begun else 3)  # time enough to read whatever has been asked for
        begun.append(time.time())
        return write(*arguments)

    monkeypatch.setattr(job, "commit", patient)
    with client.as_current(), get_task_stream(client) as stream:
        report = dpipe.ingest(tmp_path / "cube", tmp_path / "orbits", "product", BOX)
    same_cube(tmp_path / "cube", tmp_path / "local")
    assert len(report.days) == 100 and len(begun) == 4
    reads = [each["startstops"][-1]["start"] for each in stream.data if str(each["key"]).startswith("grid_orbits")]
    assert 0.45 < np.mean(np.array(reads) < begun[0]) < 0.75  # two batches of the four, and no more


def test_an_archives_few_connections_hold_across_batches_that_overlap(client):
    def read(*_after):
        start = time.time()
        time.sleep(0.1)
        return start, time.time()

    limit, started = engine.ConnectionLimit(2), []
    with client.as_current():
        for _ in range(3):
            tasks = [limit.task(read) for _ in range(4)]
            tasks, limit.ends = engine.start("", [tasks, limit.ends])
            started += tasks
        spans = engine.gather("", started)
    assert max(sum(start <= moment < end for start, end in spans) for moment, _ in spans) == 2
