"""A simulation of 100 workers: a real scheduler, real workers on loopback and dpipe's real graphs, with each task's
work replaced by a sleep of its measured length. Results claim their measured size, but carry no data."""

import asyncio
import logging
import multiprocessing
import os
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import dask
import numpy as np
from dask.base import collections_to_expr
from dask.core import flatten
from dask.sizeof import sizeof
from dask.task_spec import Task, TaskRef
from dask.utils import key_split
from distributed import Client, Scheduler, Worker
from distributed.utils import open_port

import dpipe
from benchmarks import inputs
from benchmarks.measure import Row
from dpipe import engine
from dpipe.cube.entries import OrbitEntry, Visit
from dpipe.cube.ingest import batch, commit
from dpipe.cube.ingest.days import DaysSummary, MergedDays
from dpipe.cube.ingest.gridding import GriddedOrbit, ReadResult
from dpipe.dates import DAY
from dpipe.simulate.files import name_of
from dpipe.simulate.swath import Swath, orbits_between

WORKERS, YEARS, BUSY = 100, 8, 0.8
JOBS = (*((method, "all") for method in ("e2", "e1", "gradient")), ("e2,e1,gradient", "month"))
# A hundred workers share this machine's cores, so they are spared watching themselves.
QUIET = {
    "distributed.admin.large-graph-warning-threshold": "2GB",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "5s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1m",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "1m",
}
STAGES = {"grid_orbits": batch, "finish_days": batch, "_cells_in": commit, "_write_shards": commit}  # of ingest
SLEEPS: list[float] = []  # of the worker in this process


class Cost(NamedTuple):
    seconds: float
    nbytes: float


@dataclass
class Claim:
    nbytes: float

    def __sizeof__(self) -> int:
        return int(self.nbytes)


def hundred() -> Iterator[Row]:
    yield _ingest()
    for methods, period in JOBS:
        yield _analysis(methods, period)


def hundred_by_default() -> Iterator[Row]:
    yield _analysis("robust", "all")._replace(target=0.5)


def _analysis(methods: str, period: str) -> Row:
    """Months are alike, so they are measured on one year, cut up as the eight are."""
    few_days = dpipe.open_cube(inputs.long_cube(1)).isel(time=slice(32))
    dpipe.emissions(few_days, method=methods, period=period).compute()  # so that no cost includes compiling
    graph, keys = _graph(methods, period, YEARS)
    costs = _costs(*(_graph(methods, period, 1) if period == "month" else (graph, keys)))
    replay, chains = {}, {}
    for name, tasks in _by_kind(graph).items():
        for number, key in enumerate(tasks):
            carried, cost = getattr(graph[key], "func", None), costs[name][number % len(costs[name])]
            needed = list(map(TaskRef, graph[key].dependencies))
            replay[key] = Task(key, partial(_work, *cost, carried), *needed)
            chains[key] = Task(key, partial(_finish_time, cost.seconds), *needed)
    what = f"{methods.replace(',', ', ')} by {period}".removesuffix(" by all")
    what += f", {len(replay):,} tasks whose longest chain takes {max(dask.get(chains, keys)):.1f} s"
    return _simulated(what, lambda client: client.get(replay, keys))


def _graph(methods: str, period: str, years: int) -> tuple[dict[Any, Any], list[Any]]:
    """That of `dpipe.emissions`, as the scheduler gets it."""
    with patch.object(engine, "threads", lambda: WORKERS * years / YEARS):
        maps = dpipe.emissions(dpipe.open_cube(inputs.long_cube(years)), method=methods, period=period)
    whole = collections_to_expr([each.data for each in maps.values()]).optimize()
    return dict(whole.__dask_graph__()), list(flatten(whole.__dask_keys__()))


def _by_kind(graph: Mapping[Any, Any]) -> dict[str, list[Any]]:
    kinds = defaultdict(list)
    for key in sorted(graph, key=lambda key: key[1:] if isinstance(key, tuple) else ()):
        kinds[key_split(key)].append(key)
    return kinds


def _costs(graph: Mapping[Any, Any], keys: list[Any]) -> dict[str, list[Cost]]:
    """Of each kind of task, from a real run."""
    costs = {}

    def run(task: Any, *values: Any) -> Any:
        start, result = time.thread_time(), task(dict(zip(task.dependencies, values)))
        costs[task.key] = Cost(time.thread_time() - start, sizeof(result))
        return result

    timed = {key: Task(key, partial(run, task), *map(TaskRef, task.dependencies)) for key, task in graph.items()}
    dropped = {("drop", n): Task(("drop", n), id, TaskRef(key)) for n, key in enumerate(keys)}
    dask.threaded.get(timed | dropped, list(dropped))
    return {name: [costs[key] for key in tasks] for name, tasks in _by_kind(graph).items()}


def _finish_time(seconds: float, *of_inputs: float) -> float:
    """When a task would end if there were no limit on workers, and no delay between tasks."""
    return seconds + max(of_inputs, default=0)


def _work(seconds: float, nbytes: float, *_: object) -> Claim:
    time.sleep(seconds)
    SLEEPS.append(seconds)
    return Claim(nbytes)


def _ingest() -> Row:
    """The real loop, with its survey, plan, ledger and locks, over names that all link to one orbit's file."""
    orbits, file = (
        orbits_between(inputs.FIRST * DAY, (inputs.FIRST + 365 * YEARS) * DAY),
        min(inputs.operational().iterdir()),
    )
    stand_ins = _stand_ins()
    with tempfile.TemporaryDirectory(dir=inputs.DATA) as scratch, _replacing(lambda name, _: stand_ins[name]):
        (folder := Path(scratch, "orbits")).mkdir()
        for orbit in orbits:
            os.link(file, folder / f"{name_of(Swath(orbit))}.nc")
        return _simulated(
            f"ingest of {len(orbits):,} orbits", lambda _: dpipe.ingest(f"{scratch}/cube", folder, "product", "global")
        )


@contextmanager
def _replacing(new: Callable[[str, Callable[..., Any]], Callable[..., Any]]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, module in STAGES.items():
            function = partial(new(name, getattr(module, name)))
            vars(function)["__name__"] = name
            stack.enter_context(patch.object(module, name, function))
        yield


def _stand_ins() -> dict[str, Callable[..., Any]]:
    """Reading is measured on whole operational orbits, and the other stages on a time chunk of Blended days."""
    calls = defaultdict(list)

    def timed(name: str, function: Callable[..., Any], *inputs: Any, **constants: Any) -> Any:
        start, result = time.perf_counter(), function(*inputs, **constants)
        calls[name].append((Cost(time.perf_counter() - start, sizeof(result)), constants, result))
        return result

    def mean(name: str, of: str) -> Cost:
        count = sum(len(constants[of]) for _, constants, _ in calls[name])
        return Cost(*np.sum([cost for cost, *_ in calls[name]], axis=0) / count)

    with tempfile.TemporaryDirectory() as scratch, dask.config.set(scheduler="sync"):
        dpipe.ingest(f"{scratch}/warm", inputs.operational(), "product", "permian")
        with _replacing(lambda name, function: partial(timed, name, function)):
            dpipe.ingest(f"{scratch}/orbits", inputs.operational(), "product", "global")
            orbit = mean("grid_orbits", "orbits")
            calls.clear()
            inputs.ingest_days(Path(scratch, "time chunk"), 32)
    counts = next(iter(calls["finish_days"][0][2].summary.counts.values()))
    cutting = np.sum([cost for cost, *_ in calls["_cells_in"]], axis=0)
    pieces = sum(len(each["days"]) * len(each["shards"]) for _, each, _ in calls["_cells_in"])
    return {
        "grid_orbits": partial(_grid_orbits, orbit),
        "finish_days": partial(_finish_days, mean("finish_days", "days"), counts),
        "_cells_in": partial(_cells_in, Cost(*cutting / pieces)),
        "_write_shards": partial(_write_shards, mean("_write_shards", "shards")),
    }


def _grid_orbits(cost: Cost, *_: object, orbits: Mapping[str, Any], **__: object) -> dict[str, GriddedOrbit]:
    gridded = {}
    for key, job in orbits.items():
        noon = (job.candidates[0].start + job.candidates[0].end) / 2
        orbit = OrbitEntry(job.candidates, {int(noon // DAY): Visit(1, noon, noon)}, (None,))
        gridded[key] = GriddedOrbit(ReadResult(orbit), {int(noon // DAY): _work(*cost)})
    return gridded


def _finish_days(cost: Cost, counts: object, *_: object, days: list[int], **__: object) -> MergedDays:
    return MergedDays(
        DaysSummary(dict.fromkeys(days, counts), {day: {} for day in days}), {day: _work(*cost) for day in days}
    )


def _cells_in(cost: Cost, *_: object, days: list[int], shards: list[Any], **__: object) -> Claim:
    return _work(*np.multiply(cost, len(days) * len(shards)))


def _write_shards(cost: Cost, *_: object, shards: list[Any], **__: object) -> None:
    _work(cost.seconds * len(shards), 0)


def _simulated(what: str, action: Callable[[Client], object]) -> Row:
    """The clock runs from the call to its return, so the scheduler's taking in the graph counts as idle time."""
    context, address = multiprocessing.get_context("forkserver"), f"tcp://127.0.0.1:{open_port('127.0.0.1')}"
    context.set_forkserver_preload([__name__])
    servers = [context.Process(target=_serve, args=(address, number == 0)) for number in range(1 + WORKERS)]
    try:
        for server in servers:
            server.start()
        with dask.config.set(QUIET), Client(address, timeout=60) as client:
            client.wait_for_workers(WORKERS, timeout=120)
            start, before = time.perf_counter(), client.run_on_scheduler(time.process_time)
            action(client)
            wall, scheduler = time.perf_counter() - start, client.run_on_scheduler(time.process_time) - before
            work = sum(client.run(_asleep).values())
    finally:
        for server in servers:
            server.kill()
            server.join()
    measured = f"{work:,.0f} s of work in {wall:.1f} s; the scheduler used {scheduler:.1f} CPU s"
    return Row(
        f"Simulated, share of time that {WORKERS} workers are busy: {what}", measured, work / WORKERS / wall, BUSY
    )


def _serve(address: str, is_scheduler: bool) -> None:
    async def serve() -> None:
        if is_scheduler:
            server = Scheduler(host=address, dashboard=False, dashboard_address="127.0.0.1:0")
        else:
            os.nice(10)  # on a real cluster, the scheduler has a core of its own
            server = Worker(address, nthreads=1, memory_limit=0, host="127.0.0.1", dashboard=False)
        await (await server).finished()

    logging.disable(logging.ERROR)
    warnings.filterwarnings("ignore", "Creating scratch directories")
    with dask.config.set(QUIET):
        asyncio.run(serve())


def _asleep() -> float:
    return sum(SLEEPS)
