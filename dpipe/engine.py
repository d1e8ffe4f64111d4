"""Running graphs on whichever dask scheduler the caller has, in view of a progress display if there is one."""

import ctypes
import math
import os
import platform
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeVar

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from distributed import Client, Future, futures_of
from threadpoolctl import ThreadpoolController

from dpipe.errors import warn

GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
Items = TypeVar("Items", range, list)
Watcher = Callable[[str, int, int], None]  # label, tasks done, tasks in all


@dataclass(frozen=True)
class CommandHooks:
    """What the command line adds to a run: progress, a cluster and messages. The library alone has none of them."""

    show: Watcher
    prepare: Callable[[float], None]  # told the core-seconds of work to come, it may start a cluster
    tell: Callable[[str], None] = warn


hooks: ContextVar[CommandHooks | None] = ContextVar("hooks", default=None)


def expect_work(core_seconds: float) -> None:
    """Say roughly how much work is coming, so that a command can start a cluster if that would pay."""
    if current := hooks.get():
        current.prepare(core_seconds)


def tell(message: str) -> None:
    """Say something that should be known before a long step starts."""
    (current.tell if (current := hooks.get()) else warn)(message)


def client() -> Client | None:
    """The distributed client that would run a graph now."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def threads() -> int:
    """How many tasks can run at once, on the cluster or else on this machine."""
    current = client()
    return max(sum(current.nthreads().values()), 1) if current else CPU_COUNT


def start(label: str, collections: Sequence[Any], priority: int = 0) -> list[Any]:
    """Compute the collections as one graph, and leave the results where they are made. A cluster is not waited for."""
    if client():
        return list(dask.persist(*collections, priority=priority))
    current = hooks.get() if label else None
    with Callback(posttask=partial(_show_local, label, current.show)) if current else nullcontext():
        return list(dask.persist(*collections))


def gather(label: str, started: Sequence[Any]) -> list[Any]:
    """The values of collections that have been started. No label, no display."""
    if (cluster := client()) and label and (current := hooks.get()) and (futures := futures_of(started)):
        _show_cluster(label, current.show, cluster, futures)
    return list(dask.compute(*started))


def compute(label: str, collections: Sequence[Any]) -> list[Any]:
    """Compute the collections as one graph, and return their values."""
    return gather(label, start(label, collections)) if label and hooks.get() else list(dask.compute(*collections))


def task(function: Callable[..., Any], *inputs: Any, **constants: Any) -> Delayed:
    """A call on other tasks' results. dask neither searches nor hashes the constants."""
    key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    return dask.delayed(partial(function, **constants), name=f"call-{key}")(*inputs, dask_key_name=key)


def batched(items: Items, size: int) -> list[Items]:
    """Consecutive slices of `size` items. The last may be shorter."""
    return [items[first : first + size] for first in range(0, len(items), size)]


def in_groups(items: Items, most: int, per_thread: float = 1) -> list[Items]:
    """Consecutive slices of at most `most` items, short enough that each thread gets `per_thread` of them."""
    size = max(min(most, math.ceil(len(items) / (per_thread * threads()))), 1)
    return batched(items, size)


@dataclass
class ConnectionLimit:
    """Makes tasks of which at most `count` run at once, for an archive that allows few connections.

    Each task waits for the one `count` before it. With no count, none waits.
    """

    count: int | None
    ends: list[Delayed] = field(default_factory=list)

    def task(self, function: Callable[..., Any], **constants: Any) -> Delayed:
        made = task(function, *[self.ends.pop(0)] if len(self.ends) == self.count else (), **constants)
        self.ends += [task(_done, made)] if self.count else []
        return made


class _OneBlasThread:
    """For a task of small matrices. dask has the cores, and BLAS's own threads would only spin beside it.

    The limit is the whole process's, so the last task to leave lifts it.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.tasks = 0
        self.limit = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.tasks:
                self.limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self.tasks += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.tasks -= 1
            if not self.tasks:
                self.limit.close()


one_blas_thread, _thread_pools = _OneBlasThread(), cache(ThreadpoolController)


def _done(_: object) -> None:
    """Stands between a task and the one that waits for it, so that no data moves from one to the other."""


def _show_local(label: str, show: Watcher, key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
    total = sum(len(state[stage]) for stage in ("ready", "waiting", "running", "finished"))
    show(label, len(state["finished"]), total)


def _show_cluster(label: str, show: Watcher, cluster: Client, futures: list[Future]) -> None:
    """Ask the scheduler for its progress, at growing intervals, until the futures are done or one fails."""
    keys = [future.key for future in futures]
    total = 1
    pause = 0.01
    while not all(future.done() for future in futures) and not any(future.status == "error" for future in futures):
        began = time.monotonic()
        left = cluster.run_on_scheduler(_unfinished, keys)
        total = max(total, left)
        show(label, total - max(left, 1), total)
        pause = max(min(2 * pause, 0.3), 10 * (time.monotonic() - began))  # asking takes the scheduler's time
        until = time.monotonic() + pause
        while time.monotonic() < until and not all(future.done() for future in futures):
            time.sleep(0.01)
    show(label, total, total)


def _unfinished(keys: list[Any], dask_scheduler: Any) -> int:
    """How many tasks must still run before these are done."""
    found = set()
    stack = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    while stack:
        if (each := stack.pop()) not in found and each.state != "memory":
            found.add(each)
            stack += each.waiting_on or ()
    return len(found)


def release_freed_memory() -> None:
    """After a long task. Otherwise the gaps between the arrays that it leaves add up over a long record."""
    if GLIBC:
        GLIBC.malloc_trim(0)


def _reuse_freed_memory() -> None:
    """dask has its workers hand freed memory straight back, and faulting it in again takes a third of their time."""
    if GLIBC and os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":
        trim_threshold, mmap_threshold = -1, -3
        GLIBC.mallopt(trim_threshold, 1 << 27)
        GLIBC.mallopt(mmap_threshold, 1 << 25)


_reuse_freed_memory()  # a worker imports this module with its first task
