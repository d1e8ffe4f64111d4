"""Patience for passing faults, and plain words for lasting ones."""

from __future__ import annotations

import asyncio
import errno
import random
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from zarr.abc.store import Store
from zarr.storage import WrapperStore

from dpipe.errors import InputError, reason

if TYPE_CHECKING:
    from dpipe.storage.location import Location

PATIENCE = 10  # seconds over which a failing request is tried again
_LASTING = (PermissionError, IsADirectoryError, NotADirectoryError)


class StorageError(InputError):
    """A file system refused or failed."""


class Backoff:
    def __init__(self, place: Location) -> None:
        self.place, self.deadline, self.pause = place, 0.0, 0.05

    def after(self, error: Exception) -> float:
        """Seconds to wait before trying again. Raises if that would not help, or has not."""
        if isinstance(error, FileNotFoundError | FileExistsError) or not _is_storage_fault(error):
            raise error
        self.deadline = self.deadline or time.monotonic() + PATIENCE
        lasting = isinstance(error, _LASTING) or "Credentials" in type(error).__name__
        if self.place.is_local or lasting or time.monotonic() > self.deadline:
            raise StorageError(self._explain(error)) from None
        self.pause = min(2 * self.pause, 2)
        return self.pause * random.uniform(1, 1.5)

    def _explain(self, error: Exception) -> str:
        cause, place = reason(error), self.place
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            return f"The disk is full at {place}. Free some space, and run the same command again."
        for value in (place.url, *(place.options.get(key) for key in ("key", "secret", "token"))):
            if value and value != str(place):
                cause = cause.replace(value, "…")
        if isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
            return f"Access to {place} was refused ({cause}). Check the {'permissions' if place.is_local else 'keys'}."
        return f"Cannot reach {place}: {cause}"


class PatientStore(WrapperStore):
    """Retries each request by itself, since one read of an array may make hundreds."""

    def __init__(self, store: Store, place: Location) -> None:
        super().__init__(store)
        self.place = place

    def with_read_only(self, read_only: bool = False) -> Any:
        return self.place.store(read_only=read_only)

    async def get(self, *arguments: Any, **named: Any) -> Any:
        return await self._attempt(self._store.get, *arguments, **named)

    async def set(self, *arguments: Any, **named: Any) -> None:
        await self._attempt(self._store.set, *arguments, **named)

    async def delete(self, key: str) -> None:
        await self._attempt(self._store.delete, key)

    async def _attempt(self, request: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        backoff = Backoff(self.place)
        while True:
            try:
                return await request(*arguments, **named)
            except Exception as error:
                await asyncio.sleep(backoff.after(error))


def _is_storage_fault(error: Exception) -> bool:
    return isinstance(error, OSError) or type(error).__module__.startswith(
        ("botocore", "aiobotocore", "aiohttp", "fsspec")
    )
