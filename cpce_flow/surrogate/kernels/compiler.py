"""How numerical work is run: kernels are compiled and cached, and BLAS keeps to one thread."""

import hashlib
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import scipy.linalg  # noqa: F401  Its BLAS must be loaded before it can be found.
from numba.core import event
from threadpoolctl import LibController, ThreadpoolController

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. Infinity and NaN keep their meaning.
# Kernels get their arrays from Python and allocate none, so they need not count references.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
}

_COMPILED = rb"\n(import numba|from numba|from cpce_flow.surrogate.kernels.compiler)"

# Numba compiles a subroutine again for each constant that it is passed. This hides a constant.
variable = cast(Callable[[int], int], np.int64)


class _Announcement(event.Listener):
    """Says once that a kernel is being compiled. Loading one from the cache is silent."""

    message = "Compiling numerical kernels. This takes some seconds, once for each kind of work."

    def on_start(self, started: Any) -> None:
        if self.message and started.data["dispatcher"].__module__.startswith("cpce_flow."):
            print(self.message, file=sys.stderr, flush=True)
            self.message = ""

    def on_end(self, ended: Any) -> None:
        pass


_announcement = _Announcement()
event.register("numba:compile", _announcement)


@cache
def _digest_of_kernels() -> str:
    """A digest of the files whose compiled code other files may call, and of the tolerances.

    A kernel outside these two folders may call compiled code only in them, or in its own file.
    """
    package = Path(__file__).parents[2]
    files = sorted([*package.glob("surrogate/**/*.py"), *package.glob("conformal/**/*.py")])
    texts = [text for text in map(Path.read_bytes, files) if re.search(_COMPILED, text)]
    tolerances = (package / "numerics.py").read_bytes()
    return hashlib.sha256(b"".join([*texts, tolerances])).hexdigest()[:8]


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call from Python."""
    # Numba checks only a kernel's own file for changes, so the cache is named for the others too.
    function.__qualname__ += f"_{_digest_of_kernels()}"
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        _announcement.message = (
            "Compiling numerical kernels. To keep them for the next run, "
            "set NUMBA_CACHE_DIR to a folder that you can write to."
        )
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """Compile `function` for kernels to call. Python must not call it.

    LLVM is told to inline it, because a call would copy the shape and strides of each array.
    """
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return cast(_Function, numba.njit(**options)(function))


def inlined(function: _Function) -> _Function:
    """Paste `function` into its callers, which compiles faster than another level of calls."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


# The limit is the whole process's, so it holds from the first entry to the last exit.
_lock, _limit, _holders = threading.Lock(), ExitStack(), 0


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, for work that consists of many small factorisations.

    NumPy and SciPy each bring a BLAS with its own threads, which spin while the other one works.
    Code that alternates between the two would run many times slower than on one thread.
    """
    global _holders
    with _lock:
        if not _holders:  # The controller's own `limit` takes as long as a small fit.
            for library in _libraries():
                _limit.callback(library.set_num_threads, library.num_threads)
                library.set_num_threads(1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
