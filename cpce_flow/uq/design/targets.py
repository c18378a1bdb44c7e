"""The most that a probability of failure may be, and whether a bar meets that."""

from collections.abc import Mapping, Sequence
from typing import Any, Final

import numpy as np

from cpce_flow.errors import InputError, is_number, unknown

ONE_OBJECTIVE = "Give minimize or maximize, and not both."
SYSTEM: Final = None  # the key of a target that is for the whole system
# No target can be met that is smaller than this.
_LEAST_TARGET = 1e-8


def read_targets(probability: Any, modes: Sequence[str]) -> dict[str | None, float]:
    """The most that the system's probability may be, or that of some modes."""
    if probability is None:
        return {}
    if not modes:
        raise InputError("probability is the target for a failure. Give failure too.")
    targets = dict(probability) if isinstance(probability, Mapping) else {SYSTEM: probability}
    for name, target in targets.items():
        if name is not SYSTEM and name not in modes:
            raise unknown("mode in probability", name, modes)
        if not (is_number(target) and _LEAST_TARGET <= target < 1):
            raise InputError(
                f"probability must be at least {_LEAST_TARGET:g} and below 1, not {target!r}."
            )
    if not targets:
        raise InputError("probability is an empty dict. Give a target for some mode, or None.")
    return targets


def verdict_of(bars: np.ndarray, targets: np.ndarray) -> str:
    """`bars` has a row for each target."""
    if np.all(bars[:, 2] <= targets):
        return "pass"
    return "fail" if np.any(bars[:, 0] > targets) else "undecided"


def check_aims(n_objectives: int, has_modes: bool, has_targets: bool, has_ranges: bool) -> None:
    """Refuse a search for a design that has no answer."""
    if n_objectives > 1:
        raise InputError(ONE_OBJECTIVE)
    if not (n_objectives or has_modes):
        raise InputError(
            "There is nothing to optimise. Give minimize or maximize, or a failure whose "
            "probability should be least."
        )
    if n_objectives and has_modes and not has_targets:
        raise InputError(
            "An objective and a failure need a probability: the most that the failure may have."
        )
    if not has_ranges:
        raise InputError(
            "No input has a nominal value to choose. In the inputs, give each that you may choose "
            'a range, as in: width = { law = "normal", nominal = [5, 15], cov = 0.02 }'
        )
