"""The settings that say how intervals are built around an expansion."""

from dataclasses import dataclass

import numpy as np

from cpce_flow.errors import InputError
from cpce_flow.pce.checks import (
    check_choice,
    check_integer,
    check_positive,
    check_share,
    is_number,
)


@dataclass(frozen=True)
class Options:
    residuals: str = "signed"
    lower_tail_share: float = 0.5  # the share of α that is left below the interval
    calibration_share: float = 0.5  # split
    folds: int = 10  # cv+
    resamples: int = 100  # bootstrap
    reselect: bool = False  # bootstrap
    penalties: tuple[float, ...] | None = None  # full-conformal-vote
    grid_points: int = 100  # full-conformal-grid

    def __post_init__(self) -> None:
        check_choice("kind of residuals", self.residuals, ["signed", "absolute"])
        if not (is_number(self.lower_tail_share) and 0 <= self.lower_tail_share <= 1):
            raise InputError(
                f"lower_tail_share must be a number from 0 to 1, not {self.lower_tail_share!r}."
            )
        if self.residuals == "absolute" and self.lower_tail_share != 0.5:
            raise InputError(
                'Absolute residuals have one tail. Use residuals = "signed" with lower_tail_share.'
            )
        check_share("calibration_share", self.calibration_share)
        check_integer("folds", self.folds, 2)
        check_integer("resamples", self.resamples, 1, 100_000)
        check_integer("grid_points", self.grid_points, 3, 100_000)
        if not isinstance(self.reselect, bool | np.bool_):
            raise InputError(f"reselect must be true or false, not {self.reselect!r}.")
        if self.penalties is not None:
            if np.ndim(self.penalties) != 1 or not len(self.penalties):
                raise InputError(f"penalties must be a list of numbers, not {self.penalties!r}.")
            for penalty in self.penalties:
                check_positive("Each of the penalties", penalty)
            object.__setattr__(self, "penalties", tuple(map(float, self.penalties)))
