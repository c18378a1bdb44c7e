"""The errors and warnings that users are meant to read, and the checks of single settings."""

import difflib
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Flag, auto
from functools import cache
from numbers import Integral, Real
from typing import Any, ClassVar


class InputError(ValueError):
    """A mistake in what the user gave. The message names the cause, and says how to mend it."""


class RunError(RuntimeError):
    """The input was sound, but the work failed. The message says what to do next."""


class Answer(Flag):
    """The kinds of answer that a warning of a fit can bear on."""

    NONE = 0
    INTERVALS = auto()
    STATISTICS = auto()
    ALL = INTERVALS | STATISTICS


# Every warning's code, by the answers that repeat it if it was given during a fit. Programs rely on
# these codes, so none is ever renamed. The manual's page on warnings explains each.
CODES = {
    code: answers
    for answers, codes in {
        Answer.ALL: """
            crashed-runs poor-fit runs-set-aside stray-run suspect-values undetermined-terms
        """,
        Answer.INTERVALS: "chosen-runs undrawn-runs unsuited-method",
        Answer.STATISTICS: """
            constant-input constant-output contradicted-distribution no-interactions outside-support
            unseen-label
        """,
        Answer.NONE: """
            between-levels campaign-file changed-constant changed-store cluster coarse-runs-unused
            column-role columns-by-position contradicted-bar curve-end damaged-store
            dependent-inputs disk-space duplicate-runs earlier-release encoding extrapolated
            few-values goal grid grouped-runs inconsistent-measurements inferred-distributions
            input-not-in-runs labels missing-values no-interval no-safe-design not-converged
            not-identified open-design paired-rows prior-edge remote-answer replaced-correlation
            report rounded-input seen-runs slow-fit study-file study-method summary-row
            surrogate-error table-layout template too-few-runs unbounded-intervals unfinished units
            unlike-results unsaved-distribution unused-column upgraded-store wide-band
            withheld-indices
        """,
    }.items()
    for code in codes.split()
}


class CpceWarning(UserWarning):
    """The result stands, but the user should know something about it.

    Each code has a subclass of its own, which `CpceWarning.of(code)` returns for a filter.
    """

    code: ClassVar[str]

    @staticmethod
    def of(code: str) -> type["CpceWarning"]:
        check_choice("warning code", code, CODES)
        return _category(code)

    @property
    def bears_on(self) -> Answer:
        return CODES.get(self.code, Answer.NONE)

    def __reduce__(self) -> tuple[Any, ...]:
        return warning, (self.code, str(self))


@cache
def _category(code: str) -> type[CpceWarning]:
    name = code.title().replace("-", "") + "Warning"
    return type(name, (CpceWarning,), {"code": code, "__module__": __name__})


# Other processes, such as those of Dask and pytest, look a warning's class up here by its name.
globals().update({each.__name__: each for each in map(_category, CODES)})


def warning(code: str, message: str) -> CpceWarning:
    """Make a warning without giving it. The code may be one that a later release has stored."""
    return _category(code)(message)


# The distinct warnings of each open `keeping_warnings`, by their text. The innermost is last.
_KEPT: ContextVar[tuple[dict[str, CpceWarning], ...]] = ContextVar("kept_warnings", default=())
_HELD: ContextVar[list[CpceWarning] | None] = ContextVar("held_warnings", default=None)


def warn(code: str, message: str) -> None:
    """Give a warning, which points at the first line outside this package."""
    given = warning(code, message)
    if (held := _HELD.get()) is not None:
        held.append(given)
        return
    for kept in _KEPT.get():
        kept[message] = given
    frame, depth = sys._getframe(), 1
    inside = ("cpce_flow.", "contextlib")  # The latter wraps the package's decorated functions.
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(given, stacklevel=depth)


@contextmanager
def keeping_warnings() -> Iterator[None]:
    """Note this thread's warnings for `kept_warnings`, whatever the filters then do with them."""
    token = _KEPT.set((*_KEPT.get(), {}))
    try:
        yield
    finally:
        _KEPT.reset(token)


@contextmanager
def holding_warnings() -> Iterator[list[CpceWarning]]:
    """Collect this thread's warnings instead of giving them, for work that may be discarded."""
    held: list[CpceWarning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def kept_warnings() -> tuple[CpceWarning, ...]:
    """The warnings so far of the innermost `keeping_warnings`, in order and each once."""
    return tuple(each for kept in _KEPT.get()[-1:] for each in kept.values())


_IN_FILE: ContextVar[bool] = ContextVar("options_are_keys", default=False)


def option(name: str) -> str:
    """How a message names an option for reading a table: as a flag, or as the key of a file."""
    return f"the key `{name.replace('-', '_')}`" if _IN_FILE.get() else f"--{name}"


@contextmanager
def options_as_keys() -> Iterator[None]:
    token = _IN_FILE.set(True)
    try:
        yield
    finally:
        _IN_FILE.reset(token)


def unknown(kind: str, name: Any, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    by_lower_case = {option.lower(): option for option in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")


def counted(count: int, noun: str) -> str:
    """For a message: "1 run", "1,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], show: Callable[[str], str] = str, most: int = 40) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(show, names[:most])) + more


def is_number(value: Any) -> bool:
    return isinstance(value, float | Real) and not isinstance(value, bool) and math.isfinite(value)


def check_integer(name: str, value: Any, least: int, most: float = math.inf) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (whole and least <= value <= most):
        span = f"of {least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be an integer {span}, not {value!r}.")


def check_positive(name: str, value: Any) -> None:
    if not (is_number(value) and value > 0):
        raise InputError(f"{name} must be a number above 0, not {value!r}.")


def check_share(name: str, value: Any) -> None:
    if not (is_number(value) and 0 < value < 1):
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


def check_choice(kind: str, value: Any, known: Iterable[str]) -> None:
    if not (isinstance(value, str) and value in known):
        raise unknown(kind, value, known)
