"""Compiling kernels: once for a machine, however many of its workers want one at the same time.

A kernel is plain loops over arrays that its caller has made. Each allocation, whole-array operation or sort in one
takes numba about as long to compile as the rest of it.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import locket
from numba import njit

from dpipe.errors import warn

MAX_WAIT = 60  # seconds for another process, which may have been suspended
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

# For kernels' own helpers. LLVM inlines them, which compiles several times as fast as numba's own inlining.
inlined = njit(forceinline=True, **dict[str, Any](_OPTIONS, no_cpython_wrapper=True))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled when it is first called, and cached on disk. It releases the GIL, so dask's threads run side by side."""
    try:
        compiled: Any = njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        warn("No folder for compiled code is writable, so each run takes a few seconds longer. Set NUMBA_CACHE_DIR.")
        return njit(nogil=True, **_OPTIONS)(function)
    load_or_compile, lock = compiled.compile, Path(compiled.stats.cache_path, f"{function.__name__}.lock")

    def in_turn(signature: Any) -> Any:
        with ExitStack() as stack:
            with suppress(locket.LockError, OSError):
                stack.enter_context(locket.lock_file(str(lock), timeout=MAX_WAIT, retry_period=0.02))
            return load_or_compile(signature)

    compiled.compile = in_turn
    return compiled
