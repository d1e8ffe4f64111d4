"""Which storage errors are worth retrying, for how long, and how the others are explained.

tenacity does the retrying. botocore's own retries would cover only S3, and fsspec has none for HTTP, over which the
default winds are read.
"""

import errno
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import tenacity

from dpipe.errors import InputError, reason, warn

TIMEOUT = 10  # seconds of retries for a server that has never answered, whose address is probably wrong
BUSY_TIMEOUT = 300  # seconds of retries for a server that exists, since rate limits are counted by the minute
_PERMANENT_STATUSES = (405, 410, 411, 416, 501, 505)
_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "fsspec", "gcsfs", "google", "adlfs", "azure", "requests")
_known_servers: set[str] = set()  # the servers that have answered this process


class StorageError(InputError):
    """A file system refused a request, or failed."""


class Unreachable(StorageError):
    """A server cannot be reached. This says nothing about the file, so no other file may be used in its place."""


class TransientError(Unreachable):
    """A request failed in a way that a retry may cure."""


class ServerBusy(TransientError):
    """A server that is known to exist is overloaded, or is down for the moment."""


@dataclass(frozen=True)
class Target:
    """The path or URL of a request, as it is shown in messages."""

    name: str
    server: str
    is_local: bool
    secrets: tuple[str, ...] = field(repr=False)  # values that no message may repeat

    @property
    def supports_suffix_ranges(self) -> bool:
        """Whether the file system is known to accept a byte range counted from the end of a file. Azure's does not."""
        return self.is_local or self.name.startswith(("s3://", "gs://", "gcs://", "http://", "https://"))


def _should_stop(state: tenacity.RetryCallState) -> bool:
    """Every request gets a second attempt, even if the first used up the time."""
    is_busy = state.outcome is not None and isinstance(state.outcome.exception(), ServerBusy)
    return state.attempt_number > 1 and (state.seconds_since_start or 0) > (BUSY_TIMEOUT if is_busy else TIMEOUT)


def _warn_of_long_wait(state: tenacity.RetryCallState) -> None:
    if state.attempt_number > 1 and (state.seconds_since_start or 0) > TIMEOUT:
        warn(f"{state.args[0].server} is busy or down. Waiting for it, for up to {BUSY_TIMEOUT // 60} minutes.")


# For tenacity.Retrying and AsyncRetrying, round a function whose first argument is the request's Target. Each request
# makes its own, because threads would share the statistics of tenacity's decorator.
RETRY_POLICY: dict[str, Any] = {
    "retry": tenacity.retry_if_exception_type(TransientError),
    "wait": tenacity.wait_exponential(multiplier=0.1, max=10) + tenacity.wait_random(0, 0.1),
    "stop": _should_stop,
    "before_sleep": _warn_of_long_wait,
    "reraise": True,
}


@contextmanager
def storage_errors(target: Target) -> Iterator[None]:
    """Raise the errors of one request as StorageError or a subclass. FileNotFoundError and FileExistsError pass."""
    try:
        yield
    except Exception as error:
        cause = _underlying(error)
        is_from_storage = isinstance(cause, OSError) or type(cause).__module__.startswith(_LIBRARIES)
        if isinstance(cause, FileNotFoundError | FileExistsError) or not is_from_storage:
            raise cause from cause.__cause__
        raise _translated(cause, target) from None
    _known_servers.add(target.server)


def _underlying(error: BaseException) -> BaseException:
    """Find the error that matters, where a library has wrapped it in another."""
    while isinstance(error, ExceptionGroup) and (failures := error.split(FileNotFoundError)[1]):
        error = failures.exceptions[0]  # one of several concurrent requests
    # fsspec reports any failure to ask a web server about a file as the file's absence.
    cause = error.__cause__
    if isinstance(error, FileNotFoundError) and cause and type(cause).__module__.startswith("aiohttp"):
        return error if _http_status(cause) == 404 else cause
    return error


def _translated(error: BaseException, target: Target) -> StorageError:
    """Choose the class and the message of the error that the user sees."""
    status, kind = _http_status(error), type(error).__name__
    # aiohttp's own message repeats the URL, with any signature in it.
    cause = f"HTTP status {status}" if getattr(error, "status", None) else reason(error)
    for secret in target.secrets:
        if secret != target.name:
            cause = cause.replace(secret, "…")
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return StorageError(f"The disk is full at {target.name}. Free some space, and run the same command again.")
    if kind == "ProfileNotFound":
        return Unreachable(
            f"Cannot reach {target.name}: {cause} on {socket.gethostname()}. Check its name. Every worker needs its "
            "own copy of an AWS profile that holds more than fixed keys, a region and an endpoint."
        )
    if (
        isinstance(error, PermissionError)
        or status in (401, 403)
        or re.search("Credential|Authentication|RefreshError", kind)
        or cause.startswith("Forbidden")  # gcsfs's word for 403
    ):
        remedy = "permissions" if target.is_local else "keys"
        return StorageError(f"Access to {target.name} was refused ({cause}). Check the {remedy}.")
    if status == 501:
        return StorageError(
            f"The server of {target.name} does not support a request that dpipe made ({cause}). dpipe's lock needs "
            "conditional writes, with If-None-Match: use a server that supports them, or a local disk."
        )
    message = f"Cannot reach {target.name}: {cause}"
    if target.is_local or status in _PERMANENT_STATUSES or isinstance(error, IsADirectoryError | NotADirectoryError):
        return StorageError(message)
    is_busy = status in (408, 429) or status >= 500 or (not status and target.server in _known_servers)
    return ServerBusy(message) if is_busy else TransientError(message)


def _http_status(error: BaseException) -> int:
    """The HTTP status in an error of aiohttp, gcsfs, Azure or botocore (which s3fs wraps), or 0 if it has none."""
    for cause in (error, error.__cause__):
        response = getattr(cause, "response", None)
        from_s3 = response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None
        for status in (
            getattr(cause, "status", None),
            from_s3,
            getattr(cause, "status_code", None),
            vars(cause or error).get("code"),
        ):
            if isinstance(status, int) and status >= 100:
                return status
    return 0
