"""Checks of single settings, shared by every layer that takes some."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from cpce_flow.errors import InputError, unknown


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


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
