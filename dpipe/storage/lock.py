"""A lock that allows one writer at a time.

A writer creates the next-numbered file in a folder of locks, if it is absent, and renews it while it works. A lock is
free once its process has ended, which a writer on the same machine sees at once, or once its lease has expired. Each
task checks the lock before it writes.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from dpipe.errors import InputError
from dpipe.storage.location import Location

LEASE = 120  # seconds
RENEWAL = 15
PROGRESS_INTERVAL = 5  # a lock is renewed this soon, if its holder has made progress


@dataclass(frozen=True)
class Lock:
    """A held lock: the file `number` in a folder of locks. `after_crash` says that a dead writer's was found there."""

    folder: Location
    number: int
    token: str
    after_crash: bool
    # The holder may say here how far it is. Other processes can read that once the lock has been renewed.
    progress: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def file(self) -> Location:
        return self.folder / str(self.number)

    def check(self) -> None:
        """Stop a writer, or a task that outlived it, whose lock has passed to another."""
        holders = _holders(self.folder)
        if holders.get(self.number, {}).get("token") != self.token or max(holders) > self.number:
            raise InputError(
                f"This run lost its lock, {self.file}, and has stopped. Another writer has taken it, or a worker "
                "cannot see that folder."
            )


@contextmanager
def locked(place: Location, locks: str) -> Iterator[Lock]:
    """Hold `place`, by a file in its folder `locks`."""
    folder = place / locks
    made = [path for path in (Path(folder.url), *Path(folder.url).parents) if place.is_local and not path.exists()]
    holder = _this_process() | {
        "token": uuid.uuid4().hex,
        "since": time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime()),
    }
    lock = _acquire(place, folder, holder)
    done = threading.Event()
    renewer = threading.Thread(target=_renew, args=(lock, holder, done), daemon=True)
    renewer.start()
    try:
        yield lock
    finally:
        done.set()
        renewer.join()
        with suppress(InputError):  # if storage has failed, the lease frees it
            lock.check()
            lock.file.remove()
        for path in made:  # a run that wrote nothing leaves nothing
            with suppress(OSError):
                path.rmdir()


def current_writer(folder: Location) -> str | None:
    return next((_describe(holder) for holder in _holders(folder).values() if _is_alive(holder)), None)


def writers_progress(folder: Location) -> dict[str, Any] | None:
    """Return what a living writer has put in its `Lock.progress`, or None if it has put nothing there."""
    return next((holder.get("progress") or None for holder in _holders(folder).values() if _is_alive(holder)), None)


def _acquire(place: Location, folder: Location, holder: dict[str, Any]) -> Lock:
    """Create the next lock file, and keep it unless a living writer has one too."""
    for _ in range(5):
        others = _holders(folder)
        if living := [other for other in others.values() if _is_alive(other)]:
            raise InputError(
                f"{place} is being written by {_describe(living[0])}. If that process has died, the lock expires "
                f"within {LEASE} seconds."
            )
        lock = Lock(folder, max(others, default=0) + 1, holder["token"], after_crash=bool(others))
        with suppress(FileExistsError, FileNotFoundError):  # a request that was tried twice may have succeeded once
            lock.file.write(_stamped(holder), only_new=True)
        now = _holders(folder)
        if now.pop(lock.number, {}).get("token") != lock.token:
            continue
        if any(_is_alive(holder) for holder in now.values()):
            lock.file.remove()
            continue
        for number in now:
            (folder / str(number)).remove()
        return lock
    raise InputError(f"Other writers keep taking the lock on {place}. Try again later.")


def _renew(lock: Lock, holder: dict[str, Any], done: threading.Event) -> None:
    renewed, progress = time.monotonic(), dict[str, Any]()
    while not done.wait(min(RENEWAL, PROGRESS_INTERVAL)):
        if lock.progress != progress or time.monotonic() - renewed >= RENEWAL:
            renewed, progress = time.monotonic(), dict(lock.progress)
            with suppress(InputError):  # the writer's own checks report a lock that is lost
                lock.check()
                lock.file.write(_stamped(holder | {"progress": progress}))


def _stamped(holder: dict[str, Any]) -> bytes:
    return json.dumps(holder | {"renewed": time.time()}).encode()


def _holders(folder: Location) -> dict[int, dict[str, Any]]:
    holders = {}
    for name in filter(str.isdecimal, folder.children()):
        if (text := (folder / name).read()) is not None:
            try:
                holders[int(name)] = json.loads(text) | {"renewed": float(json.loads(text)["renewed"])}
            except (ValueError, KeyError, TypeError):  # damaged, or only begun on a disk without hard links
                holders[int(name)] = {"renewed": ((folder / name).info() or {}).get("mtime", 0)}
    return holders


def _this_process() -> dict[str, Any]:
    """What another writer needs, to tell whether this one is still alive."""
    # Containers can share a host's name, but not its view of processes.
    namespace = Path("/proc/self/ns/pid")
    machine = f"{socket.gethostname()} {os.readlink(namespace) if namespace.is_symlink() else ''}"
    return {
        "host": socket.gethostname(),
        "machine": machine,
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
    }


def _is_alive(holder: dict[str, Any]) -> bool:
    """By its process if that is on this machine, and otherwise by its lease."""
    leased = bool(time.time() - holder["renewed"] < LEASE)
    if holder.get("machine") != _this_process()["machine"]:
        return leased
    try:
        process = psutil.Process(holder["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and (leased or abs(process.create_time() - holder["born"]) < 2)
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return leased


def _describe(holder: dict[str, Any]) -> str:
    pid, host, since = (holder.get(key, "?") for key in ("pid", "host", "since"))
    return f"process {pid} on {host}, which has held the lock since {since}"
