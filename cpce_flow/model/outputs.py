"""What the fitted outputs of a model offer, whether they are fitted separately or reduced."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cpce_flow.conformal.adaptive import band_ranking, extreme_scores
from cpce_flow.conformal.folds import gap_errors, gap_margins
from cpce_flow.conformal.predictor import Bounds, CrossValidated, Predictor
from cpce_flow.conformal.ranks import Ranking, outer_bounds
from cpce_flow.errors import warn
from cpce_flow.inputs.marginals import Marginal
from cpce_flow.model.context import Context
from cpce_flow.model.paths.draws import ONE_DEVIATION, OutputPaths, PathRequest, Paths
from cpce_flow.runs.region import FactorLevels
from cpce_flow.runs.runs import Runs
from cpce_flow.surrogate.expansion import Expansion, Terms, orthonormal_expansion
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.training import Training
from cpce_flow.surrogate.transforms import IDENTITY, Transform

Value = TypeVar("Value")

# A band that is this many times as wide as the fits expect their errors to be tells little.
_USELESS_SCORE = 1_000


class Deferred(Generic[Value]):
    """A value that is worked out once, when it is first needed."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make: Callable[[], Value] | None = make

    @classmethod
    def known(cls, value: Value) -> "Deferred[Value]":
        deferred = cls.__new__(cls)
        deferred._make, deferred._value = None, value
        return deferred

    @property
    def is_known(self) -> bool:
        return self._make is None

    def get(self) -> Value:
        if (make := self._make) is not None:
            self._value: Value = make()
            self._make = None
        return self._value


@dataclass(frozen=True)
class FittedFunction:
    """One output or one principal component, as fitted to all the runs."""

    surrogate: Surrogate
    expansion: Deferred[Expansion]  # the same function in orthonormal terms, for its moments
    gap_errors: np.ndarray | None  # its errors between the factor levels, if the runs have any


class WeightedSums(NamedTuple):
    """Some outputs, in their own units, as weighted sums of a few functions."""

    expansions: list[Expansion]
    predict: Callable[[np.ndarray], np.ndarray]  # It returns a column for each function.
    weights: np.ndarray  # (functions, outputs)


# It takes one output's values and its low-fidelity surrogate, and sets up the default's fit to
# them.
DefaultTraining = Callable[[np.ndarray, Surrogate | None], Training]


class Outputs(ABC):
    """The surrogates of all outputs, with their calibrated methods and their posteriors.

    All values are on the scale of the model's fixed transform, and have a last axis for the
    outputs.
    """

    @property
    @abstractmethod
    def predictor(self) -> Predictor:
        """Any output's predictor. All outputs have the same guarantee, ranking and folds."""

    @property
    @abstractmethod
    def cv_errors(self) -> np.ndarray:
        """Each output's mean squared error in cross-validation, over its variance."""

    @property
    @abstractmethod
    def worst_shares(self) -> np.ndarray:
        """The worst run's share of each of those errors, or 0 if it is unknown."""

    @property
    def n_components(self) -> int | None:
        return None

    @property
    def ignoring_coarse(self) -> list[int]:
        """The outputs whose fit was offered coarse runs, and did without them."""
        return []

    @property
    def set_aside(self) -> dict[int, np.ndarray]:
        """By the output's number, a mask of the chosen runs that its surrogate does without."""
        return {}

    @abstractmethod
    def predict(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of `predict`, in shape (points, inputs, outputs)."""

    @abstractmethod
    def bounds(
        self,
        x: np.ndarray,
        levels: Sequence[float],
        joint: bool,
        confidence: float | None,
        names: Sequence[str],
    ) -> Bounds:
        """The bounds, in shape (levels, points, outputs). Warnings use the outputs' `names`."""

    def least_coverage(self, level: float, joint: bool) -> float | None:
        """As `Predictor.least_coverage`, for each output or for a `joint` band."""
        predictor = self.predictor
        if joint and len(self.cv_errors) > 1:
            if self.n_components is None and predictor.band_scores is None:
                count = len(self.cv_errors)
                each = predictor.least_coverage(1 - (1 - level) / count)
                return each and max(1 - count * (1 - each), 0.0)
            predictor = replace(predictor, ranking=band_ranking(predictor.ranking))
        return predictor.least_coverage(level)

    @abstractmethod
    def margins(self, factors: FactorLevels, x: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """What those bounds gain on each side between the factor levels."""

    @abstractmethod
    def cross_validated(self, x: np.ndarray, y: np.ndarray) -> CrossValidated | None:
        """The scores of the runs that were left out, with a column for each output."""

    @abstractmethod
    def terms(self) -> Terms:
        """The orthonormal expansion of each output."""

    @abstractmethod
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The degree of each output's expansion, and the number of its terms."""

    @abstractmethod
    def sums(self, fixed: Transform) -> Iterator[WeightedSums]:
        """Express the outputs as weighted sums of fitted functions, from which moments follow."""

    @abstractmethod
    def select(self, columns: Sequence[int]) -> "Outputs": ...

    @abstractmethod
    def paths(self, request: PathRequest) -> Paths: ...

    @abstractmethod
    def with_posteriors(self, train: DefaultTraining, y: np.ndarray, context: Context) -> "Outputs":
        """Arrange for any posterior that the paths lack to be fitted on first need."""

    def as_fitted(self, j: int, paths: OutputPaths) -> OutputPaths | None:
        """Centre the default's paths on output j's own surrogate, if a named solver fitted that."""
        return None

    def views(self, j: int, y: np.ndarray, limit: float) -> list[str]:
        """As `Posteriors.views`, for output j."""
        return ["overall"]

    @property
    def has_atoms(self) -> bool:
        """Whether the paths leave room for values at which an output sticks."""
        return False


def fit_function(
    training: Training,
    surrogate: Surrogate,
    marginals: Sequence[Marginal],
    factors: FactorLevels,
    fixed: Transform = IDENTITY,
) -> FittedFunction:
    """Add the orthonormal expansion and the errors between factor levels to a fitted surrogate."""
    expansion = Deferred.known(Expansion.as_fitted(surrogate))
    if training.recipe.is_free or fixed != IDENTITY or training.low_fidelity is not None:
        expansion = Deferred(partial(orthonormal_expansion, surrogate, marginals, fixed))
    return FittedFunction(surrogate, expansion, gap_errors(training, factors))


def gap_deviation(
    runs: Runs, functions: Sequence[FittedFunction], weights: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The standard deviation that a weighted sum of functions gains between the factor levels."""
    factors, errors = runs.structure.factors, [each.gap_errors for each in functions]
    if not (factors.inputs and functions):
        return None
    return lambda x: gap_margins(factors, errors, x, [ONE_DEVIATION])[0] @ np.abs(weights)


def band_extremes(
    scores: np.ndarray, ranking: Ranking, levels: Sequence[float], names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's extreme scores over the outputs. It warns if they make the band useless."""
    extremes = extreme_scores(scores, ranking := band_ranking(ranking))
    lows, highs = np.clip(extremes, -2 * _USELESS_SCORE, 2 * _USELESS_SCORE)
    reached = np.abs(outer_bounds(lows[None], highs[None], ranking.at(levels)))
    if (reached[np.isfinite(reached)] > _USELESS_SCORE).any():
        worst = int(np.argmax(np.count_nonzero(np.abs(scores) > _USELESS_SCORE, axis=0)))
        warn(
            "wide-band",
            f"The joint band is very wide or infinite: outputs such as {names[worst]!r} have "
            f"errors over {_USELESS_SCORE:,} times what the other runs lead one to expect, as when "
            "an output is constant in nearly all runs. Leave such outputs out, or add runs.",
        )
    return extremes


def warn_of_shortfall(predictor: Predictor, levels: Sequence[float], shares: int = 1) -> None:
    """`shares` is the number of outputs among which a joint level was shared out."""
    if lacking := [words for level in levels if (words := predictor.shortfall(level))]:
        shared = (
            f" This model's joint band shares its misses out among the {shares:,} outputs. "
            "A new fit with the default method does not."
        )
        warn(
            "too-few-runs",
            f"Bounds are infinite: {'; '.join(lacking)}. Add more, or lower the level."
            + shared * (shares > 1),
        )
