"""How sequential code is compiled: cached on disk, free of the GIL, and announced."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. Infinity and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
}


class _Announcement(event.Listener):
    """Says once that a kernel is being compiled. Loading one from the cache is silent."""

    message = "Compiling the numerical kernels. This takes some seconds, and happens once."

    def on_start(self, started: Any) -> None:
        if self.message and started.data["dispatcher"].__module__.startswith("cpce_flow."):
            print(self.message, file=sys.stderr, flush=True)
            self.message = ""

    def on_end(self, ended: Any) -> None:
        pass


_announcement = _Announcement()
event.register("numba:compile", _announcement)


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call from Python."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        _announcement.message = (
            "Compiling the numerical kernels. To keep them for the next run, "
            "set NUMBA_CACHE_DIR to a folder that you can write to."
        )
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """Compile `function` for other kernels alone. A call from Python runs it uncompiled.

    It may not allocate, so it counts no references, which would cost more than its arithmetic.
    """
    return cast(_Function, register_jitable(_nrt=False, **_OPTIONS)(function))
