"""Places on any fsspec file system, with the options that reach them and patience for passing faults."""

import errno
import io
import os
import random
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, cast
from urllib.parse import urlsplit

import fsspec
from zarr.storage import FsspecStore, LocalStore

from dpipe.errors import InputError, choose, reason

T = TypeVar("T")
ROLES = ("orbits", "winds", "cube", "out")
PATIENCE = 10  # seconds over which a failing request is tried again
_PUBLIC_OPTIONS = ("anon", "endpoint_url", "requester_pays")  # the only ones that a cube may remember
_S3_ENVIRONMENT = {
    "key": "AWS_ACCESS_KEY_ID",
    "secret": "AWS_SECRET_ACCESS_KEY",
    "token": "AWS_SESSION_TOKEN",
}
_S3_TIMEOUTS = {"connect_timeout": 4, "read_timeout": 30, "retries": {"total_max_attempts": 1}}
_LASTING = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)


class StorageError(InputError):
    """A file system refused or failed."""


def options_for(role: str, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The storage options for one role: the plain keys, overridden by those written `role.key`."""
    chosen = {key: value for key, value in (options or {}).items() if "." not in key}
    for key, value in (options or {}).items():
        prefix, dot, name = key.partition(".")
        if dot and choose("storage role", prefix, ROLES) == role:
            chosen[name] = value
    return chosen


@dataclass(frozen=True)
class Location:
    """An absolute path or URL. It travels to the workers with its options, and prints without them."""

    url: str = field(repr=False)
    options: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, place: "str | os.PathLike[str] | Location", options: Mapping[str, Any] | None = None) -> "Location":
        if isinstance(place, Location):
            return place
        url = os.fspath(place).removeprefix("file://")
        if "://" not in url:
            return cls(os.path.abspath(os.path.expanduser(url)))
        if url.startswith("s3://"):
            return cls(url.rstrip("/"), _s3_options(options or {}))
        return cls(url.rstrip("/"), dict(options or {}))

    def __str__(self) -> str:
        return without_secrets(self.url)

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}")

    @property
    def name(self) -> str:
        return str(self).rsplit("/", 1)[-1]

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def public_options(self) -> dict[str, Any]:
        kept = {key: self.options[key] for key in _PUBLIC_OPTIONS if key in self.options}
        return {key: without_secrets(value) if isinstance(value, str) else value for key, value in kept.items()}

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        try:
            # A cached listing would hide what other writers have added.
            fs = fsspec.core.url_to_fs(self.url, **{**self.options, "use_listings_cache": False})[0]
        except (ImportError, ValueError, TypeError) as error:
            raise StorageError(f"Cannot open {self}: {reason(error)}") from None
        if hasattr(fs, "retries"):
            fs.retries = 1  # `attempt` does the retrying, within a known time
        return fs

    @property
    def path(self) -> str:
        return self.url if self.is_local else str(self.fs._strip_protocol(self.url))

    def at(self, path: str) -> "Location":
        """The place of a path that this file system listed."""
        if self.is_local or "://" in path:
            return replace(self, url=path)
        return replace(self, url=self.url.removesuffix(self.path.lstrip("/")) + path.lstrip("/"))

    def attempt(self, action: Callable[[], T]) -> T:
        """Do something here, trying again with backoff while a remote fault may pass. Absence is left to the caller."""
        deadline, pause = None, 0.1
        while True:
            try:
                return action()
            except (FileNotFoundError, FileExistsError, InputError):
                raise
            except Exception as error:
                if not _is_storage_fault(error):
                    raise
                deadline = deadline or time.monotonic() + PATIENCE
                lasting = isinstance(error, _LASTING) or "Credentials" in type(error).__name__
                if self.is_local or lasting or time.monotonic() > deadline:
                    raise StorageError(self._explain(error)) from None
            time.sleep(pause * random.uniform(1, 1.5))
            pause = min(2 * pause, 2)

    def info(self) -> dict[str, Any] | None:
        try:
            return dict(self.attempt(lambda: self.fs.info(self.path)))
        except FileNotFoundError:
            return None

    def children(self) -> list[str]:
        """Names directly inside this folder."""
        try:
            paths = self.attempt(lambda: self.fs.ls(self.path, detail=False))
        except FileNotFoundError:
            return []
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in paths if path.rstrip("/") != self.path)

    def read(self) -> bytes | None:
        try:
            return bytes(self.attempt(lambda: self.fs.cat_file(self.path)))
        except FileNotFoundError:
            return None

    def write(self, data: bytes, *, only_new: bool = False) -> None:
        """Write all of it or none. With `only_new`, raise FileExistsError rather than replace a file."""
        if self.is_local:
            self.attempt(lambda: _write_local(Path(self.url), data, only_new))
            return
        try:
            self.attempt(lambda: self.fs.pipe_file(self.path, data, mode="create" if only_new else "overwrite"))
        except FileNotFoundError as error:
            raise StorageError(f"Cannot write to {self}: {reason(error)}.") from None

    def remove(self) -> None:
        """Delete a file, or a folder with all that it holds."""
        if self.is_local:
            _remove_local(Path(self.url))
        elif self.info():
            for path in self.attempt(lambda: self.fs.find(self.path)):
                self.attempt(lambda path=path: self.fs.rm_file(path))  # type: ignore[misc]

    def store(self, *, read_only: bool = False) -> LocalStore | FsspecStore:
        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        return FsspecStore.from_url(self.url, {**self.options, "use_listings_cache": False}, read_only=read_only)

    @contextmanager
    def open(self, size: int) -> Iterator[BinaryIO]:
        with open(self.url, "rb") if self.is_local else _RangeReader(self, size) as stream:
            yield cast(BinaryIO, stream)

    def _explain(self, error: Exception) -> str:
        cause = reason(error)
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            return f"The disk is full at {self}. Free some space, and run the same command again."
        for value in (self.url, *(self.options.get(key) for key in _S3_ENVIRONMENT)):
            if value and value != str(self):
                cause = cause.replace(value, "…")
        if isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
            return f"Access to {self} was refused ({cause}). Check the {'permissions' if self.is_local else 'keys'}."
        return f"Cannot reach {self}: {cause}"


def without_secrets(url: str) -> str:
    """The URL without a user, a password or a signed query."""
    if "://" not in url:
        return url
    parts = urlsplit(url)
    plain = url.replace(parts.netloc, parts.netloc.rpartition("@")[2], 1) if ":" in parts.netloc else url
    return plain.partition("?")[0] if parts.scheme.startswith("http") else plain


def version_of(info: Mapping[str, Any]) -> str:
    """Text that changes whenever a listed file does."""
    mark = next((info[key] for key in ("ETag", "etag", "mtime", "LastModified", "created") if info.get(key)), "")
    return str(mark).strip('"')


def _s3_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Add what this process's environment says, since a worker's may not say it."""
    options = {**fsspec.config.conf.get("s3", {}), **given}
    if not options.keys() & {"anon", "key", "profile"}:
        options |= {key: os.environ[name] for key, name in _S3_ENVIRONMENT.items() if os.environ.get(name)}
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if endpoint and "endpoint_url" not in options.get("client_kwargs", {}):
        options.setdefault("endpoint_url", endpoint)
    return options | {"config_kwargs": _S3_TIMEOUTS | options.get("config_kwargs", {})}


def _is_storage_fault(error: Exception) -> bool:
    return isinstance(error, OSError) or type(error).__module__.startswith(
        ("botocore", "aiobotocore", "aiohttp", "fsspec")
    )


def _write_local(path: Path, data: bytes, only_new: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if not only_new:
            draft.replace(path)
            return
        try:
            os.link(draft, path)
        except OSError:  # the file exists, and this raises too, or the disk has no hard links
            with path.open("xb") as stream:
                stream.write(data)
    finally:
        draft.unlink(missing_ok=True)


def _remove_local(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        for child in path.iterdir():
            _remove_local(child)
        path.rmdir()
    else:
        path.unlink(missing_ok=True)


class _RangeReader(io.RawIOBase):
    """A remote file that fetches only the pages read, each once, and a run of pages in one request."""

    PAGE = 1 << 17
    SMALL_FILE = 1 << 21  # bytes: one request for the whole is quicker than several for parts

    def __init__(self, location: Location, size: int) -> None:
        self.location, self.size, self.position = location, size, 0
        self.page = self.SMALL_FILE if size <= self.SMALL_FILE else self.PAGE
        self.pages: dict[int, bytes] = {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = int(offset) + (0, self.position, self.size)[whence]
        return self.position

    def read(self, count: int | None = -1) -> bytes:
        start = self.position
        end = self.size if count is None or count < 0 else min(start + int(count), self.size)
        if end <= start:
            return b""
        wanted = range(start // self.page, (end - 1) // self.page + 1)
        for first in wanted:
            if first not in self.pages:
                self._fetch(first, next((n for n in range(first, wanted.stop) if n in self.pages), wanted.stop))
        self.position, offset = end, wanted.start * self.page
        return b"".join(self.pages[n] for n in wanted)[start - offset : end - offset]

    def _fetch(self, first: int, stop: int) -> None:
        fs, path = self.location.fs, self.location.path
        start, end = first * self.page, min(stop * self.page, self.size)
        data = self.location.attempt(lambda: fs.cat_file(path, start=start, end=end))
        if len(data) == self.size:  # a server that ignores ranges sends it all
            first, stop = 0, (self.size - 1) // self.page + 1
        self.pages |= {n: data[(n - first) * self.page : (n - first + 1) * self.page] for n in range(first, stop)}
