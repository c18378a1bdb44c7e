"""The recipe for a surrogate: its candidate terms, its solver, and the search for its degree."""

from dataclasses import dataclass

import numpy as np

from cpce_flow.errors import InputError, check_integer, check_positive, is_number
from cpce_flow.numerics import ROUNDING, TIE

_MAX_DEGREE = 30
_MAX_AUTO_DEGREE = 15
MAX_TERMS = 20_000
# This limit applies if each output is fitted by itself.
MAX_SEPARATE_OUTPUTS = 1_000
# The limit on runs × terms. Such a basis matrix takes 400 MB, and a fit holds a few copies.
MAX_MATRIX = 50_000_000


@dataclass(frozen=True)
class Recipe:
    degree: int | str = "auto"
    q_norm: float = 1.0
    max_interaction: int | None = None
    solver: str = "auto"
    penalty: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.degree, str) and self.degree == "auto"):
            check_integer('degree, unless it is "auto",', self.degree, 0, _MAX_DEGREE)
        if not (is_number(self.q_norm) and 0.1 <= self.q_norm <= 1):
            raise InputError(f"q_norm must be a number from 0.1 to 1, not {self.q_norm!r}.")
        if self.max_interaction is not None:
            check_integer("max_interaction", self.max_interaction, 1)
        if self.penalty is not None:
            check_positive("penalty", self.penalty)
        if self.solver == "lasso" and self.penalty is None:
            raise InputError(
                "The solver 'lasso' needs a penalty. Give one, or use 'lars', which chooses it."
            )

    @property
    def is_free(self) -> bool:
        """Whether the fit is *free* to add parts to its polynomial, as only the default is."""
        return self.degree == "auto" and self.solver in ("auto", "bayes")

    @property
    def top_degree(self) -> int:
        return _MAX_AUTO_DEGREE if isinstance(self.degree, str) else int(self.degree)


# The search ends after this many degrees in a row that bring no gain.
_PATIENCE = 3


class DegreeSearch:
    """Raise the degree until the estimated error has stopped falling.

    Several searches may run side by side. `largest` holds the greatest |y| of each.
    """

    def __init__(self, largest: np.ndarray) -> None:
        self._rounding = (ROUNDING * largest) ** 2  # A smaller gain is only rounding.
        self._least = np.full(largest.shape, np.inf)
        self._idle = np.zeros(largest.shape, dtype=int)
        self.sizes = np.zeros(largest.shape, dtype=int)  # of the best basis so far

    @classmethod
    def of_folds(cls, y: np.ndarray, labels: np.ndarray) -> "DegreeSearch":
        """A search for each fold, on the outputs of all the other folds."""
        magnitudes = np.abs(y)
        largest, holder = np.full(labels.max() + 1, magnitudes.max()), labels[magnitudes.argmax()]
        largest[holder] = magnitudes[labels != holder].max()
        return cls(largest)

    @property
    def open(self) -> np.ndarray:
        return self._idle < _PATIENCE

    def offer(self, size: int, errors: np.ndarray | float) -> np.ndarray:
        """Take the next degree's errors, and return where it is now the best."""
        gain = errors < self._least * (1 - TIE) - self._rounding
        best = self.open & (gain | (self.sizes == 0))
        self._least = np.where(best, errors, self._least)
        self.sizes = np.where(best, size, self.sizes)
        self._idle = np.where(best, 0, self._idle + 1)
        return best
