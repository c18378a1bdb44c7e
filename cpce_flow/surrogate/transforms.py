"""Output transforms: rising functions z = f(y), for outputs that are easier to fit as z.

To add one, write a subclass of `Transform`, and list it in `TRANSFORMS`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from cpce_flow.numerics import LARGEST_LOGARITHM


@dataclass(frozen=True)
class Transform:
    """The identity, and the base class of all other transforms."""

    needs: ClassVar[str] = "finite outputs"  # The error for any other output says so.

    def apply(self, y: np.ndarray) -> np.ndarray:
        return y

    def undo(self, z: np.ndarray) -> np.ndarray:
        """The inverse of `apply`. It must also take infinite bounds."""
        return z

    def slope(self, z: np.ndarray) -> np.ndarray:
        """The derivative of `undo` after `capped`."""
        return np.ones_like(z)

    def capped(self, z: np.ndarray) -> np.ndarray:
        """Keep a predicted z within the range in which it is believed."""
        return z

    def with_cap(self, cap: float) -> "Transform":
        return self

    @property
    def parameters(self) -> tuple[float, float]:
        """The unit and the cap that were learnt from the runs, or zeros if none were."""
        return 0.0, 0.0


@dataclass(frozen=True)
class Logarithm(Transform):
    needs = "positive outputs"

    def apply(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def undo(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(z)

    def slope(self, z: np.ndarray) -> np.ndarray:
        return self.undo(z)


# The logarithm is tried only if the largest output exceeds the smallest by this factor.
_LEAST_RATIO = 1.2
# The cap lies above the runs by this many times the span of their upper fifth, on the log scale.
_HEADROOM = 3.0


@dataclass(frozen=True)
class ScaledAsinh(Transform):
    """z = asinh(y / unit), with the unit far below the outputs.

    On outputs of one sign this is their logarithm. Unlike that, it is also defined for a new
    output of the other sign, so a fold can choose it without seeing the runs that it left out.
    """

    unit: float
    # The largest |z| that is predicted. Far from the runs, a modest error in z is a vast one in y.
    cap: float

    @classmethod
    def of(cls, y: np.ndarray) -> "ScaledAsinh | None":
        """The transform for these outputs, if they have one sign and differ enough to need it."""
        least, high, most = np.sort(np.abs(y))[[0, int(0.8 * (len(y) - 1)), -1]]
        if not ((y > 0).all() or (y < 0).all()) or most <= _LEAST_RATIO * least:
            return None
        unit = float(max(least / 1e9, most / 1e100))
        headroom = _HEADROOM * max(np.log(most / high), np.log(_LEAST_RATIO))
        return cls(unit, float(np.arcsinh(most / unit) + headroom))

    def apply(self, y: np.ndarray) -> np.ndarray:
        return np.arcsinh(y / self.unit)

    def undo(self, z: np.ndarray) -> np.ndarray:
        if (
            not -LARGEST_LOGARITHM
            <= np.min(z, initial=0)
            <= np.max(z, initial=0)
            <= LARGEST_LOGARITHM
        ):
            z = np.where(np.isinf(z), z, np.clip(z, -LARGEST_LOGARITHM, LARGEST_LOGARITHM))
        y = np.sinh(z)
        y *= self.unit
        return y

    def slope(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.unit * np.cosh(self.capped(z)) * (np.abs(z) < self.cap))

    def capped(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(z).clip(-self.cap, self.cap)

    def with_cap(self, cap: float) -> "ScaledAsinh":
        return replace(self, cap=cap)

    @property
    def parameters(self) -> tuple[float, float]:
        return self.unit, self.cap

    def mean_log_slope(self, y: np.ndarray) -> float:
        """The mean of log dz/dy, which makes likelihoods of z and of y comparable."""
        return -float(np.log(np.hypot(y, self.unit)).mean())


IDENTITY = Transform()
Proposal = Callable[[np.ndarray], ScaledAsinh | None]


class TransformOption(NamedTuple):
    fixed: Transform = IDENTITY  # It is applied to all runs first, and so works with any method.
    proposal: Proposal | None = None  # The default tries it in each fold, and keeps it if likelier.


# The values of the argument `transform`.
TRANSFORMS = {
    "auto": TransformOption(proposal=ScaledAsinh.of),
    "none": TransformOption(),
    "log": TransformOption(Logarithm()),
}
