"""Runs beside the predictions and intervals of fits that never saw them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from cpce_flow.conformal.folds import fold_labels
from cpce_flow.conformal.methods import calibrate
from cpce_flow.conformal.metrics import coverage_interval, covered
from cpce_flow.conformal.ranks import Ranking, bounds_around
from cpce_flow.model.model import Model
from cpce_flow.model.separate import Separate
from cpce_flow.numerics import renumbered

_TARGETS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


def checked_levels(level: float) -> tuple[float, ...]:
    """The given level, and then the usual others at which coverage is checked."""
    return (level, *(target for target in _TARGETS if target != level))


@dataclass(frozen=True)
class Check:
    """Runs, with the predictions and the intervals that they got."""

    name: str  # of the runs
    x: np.ndarray  # (runs, inputs)
    truth: np.ndarray  # (runs, outputs), as are the next three
    prediction: np.ndarray
    lower: np.ndarray  # at the first of the levels
    upper: np.ndarray
    levels: tuple[float, ...]
    inside: np.ndarray  # (levels, runs, outputs)
    bounded: np.ndarray  # (levels,): whether there were runs enough for finite bounds
    groups: np.ndarray  # (runs,). Each counts once, however many runs it has.
    ranked: bool = False  # whether the intervals come from the errors on these same runs
    extrapolated: int = 0

    @property
    def where(self) -> str:
        """How a sentence says that a number comes from this check."""
        return f"{'in' if self.name == _NAME else 'on'} {self.name.lower()}"

    @cached_property
    def weights(self) -> np.ndarray:
        return 1 / np.bincount(self.groups)[self.groups]

    @property
    def n_groups(self) -> int:
        return round(self.weights.sum())

    @cached_property
    def coverage(self) -> np.ndarray:
        """The coverage of each output, at the first level."""
        return np.average(self.inside[0], axis=0, weights=self.weights)

    def coverage_interval(self, coverage: float, confidence: float = 0.95) -> tuple[float, float]:
        return coverage_interval(coverage * self.n_groups, self.n_groups, confidence)

    @cached_property
    def errors(self) -> np.ndarray:
        return self.truth - self.prediction

    @cached_property
    def typical_errors(self) -> np.ndarray:
        """The root mean square error of each output."""
        return np.sqrt(np.mean(self.errors**2, axis=0))

    @cached_property
    def widths(self) -> np.ndarray:
        """The median width of each output's intervals."""
        return np.quantile(self.upper - self.lower, 0.5, axis=0, method="lower")


_NAME = "Cross-validation"
# Up to this many runs or groups, each is a fold. With more, this many folds of at most this size
# are tested.
_ONE_BY_ONE, _FOLDS, _FOLD_SIZE = 30, 10, 50


def cross_validate(model: Model, levels: Sequence[float]) -> Check:
    """A prediction and an interval for each of the model's own runs, in which that run has no part.

    Most methods keep the error that a fit without the run made on it. The run's interval then comes
    from the errors on the runs of the other groups. Any other method is calibrated again.
    """
    ranking, transform = model.outputs.predictor.ranking, model.transform
    rows = slice(None) if ranking.rows is None else ranking.rows
    x, y = model.runs.x[rows], model.runs.y[rows]
    if (own := model.outputs.cross_validated(x, transform.apply(y))) is None:
        return _calibrated_again(model, levels)
    groups = np.arange(len(x)) if ranking.groups is None else ranking.groups
    lows, highs = _others_bounds(own.scores, ranking, groups, levels)
    prediction, lower, upper = (
        transform.undo(np.where(np.isinf(s), s, own.outputs_at(np.where(np.isinf(s), 0, s))))
        for s in (np.zeros_like(own.scores), lows[0], highs[0])
    )
    inside = (lows <= own.scores) & (own.scores <= highs)
    bounded = np.array([ranking.scores_needed(level) < ranking.n_scores for level in levels])
    return Check(
        _NAME, x, y, prediction, lower, upper, tuple(levels), inside, bounded, groups, ranked=True
    )


def _others_bounds(
    scores: np.ndarray, ranking: Ranking, groups: np.ndarray, levels: Sequence[float]
) -> np.ndarray:
    """Each score's bounds among the other groups' scores: shape (2, levels, scores, outputs)."""
    bounds = np.empty((2, len(levels), *scores.shape))
    bounds[0], bounds[1] = -np.inf, np.inf
    for group in range(ranking.n_scores) if ranking.n_scores > 1 else ():
        own = groups == group
        rest = None if ranking.groups is None else groups[~own]
        ranks = replace(ranking, n_scores=ranking.n_scores - 1, groups=rest).at(levels)
        others = np.ascontiguousarray(scores[~own].T)
        lower, upper = bounds_around(np.zeros_like(others), others, ranks)
        bounds[:, :, own] = lower[:, None], upper[:, None]
    return bounds


def _calibrated_again(model: Model, levels: Sequence[float]) -> Check:
    """Calibrate the method without each fold, and ask it for intervals at that fold's runs."""
    runs, settings = model.runs, model.settings
    assert isinstance(model.outputs, Separate)
    x, y, groups = runs.x, model.transform.apply(runs.y), runs.structure.groups
    whole, n_units = settings.training(model.inputs, x, y[:, 0], groups), int(runs.units.max()) + 1
    count = n_units if n_units <= _ONE_BY_ONE else _FOLDS
    labels = fold_labels(whole, max(count, n_units // _FOLD_SIZE), np.random.default_rng(0))
    rows = np.flatnonzero((labels >= 0) & (labels < count))
    prediction, bounds = np.empty(y.shape), np.empty((2, len(levels), *y.shape))
    bounded = np.ones(len(levels), dtype=bool)
    for fold, (j, output) in product(range(count), enumerate(model.outputs.each)):
        out = labels == fold
        rest = None if groups is None else renumbered(groups[~out])
        training = replace(whole, x=x[~out], y=y[~out, j], groups=rest, low_fidelity=output.coarse)
        predictor = calibrate(settings.method, training, settings.options, np.random.default_rng(0))
        found = predictor.bounds(x[out], levels)
        bounds[..., j][:, :, out] = found.lower, found.upper
        prediction[out, j] = training.surrogate.predict(x[out])
        bounded &= [predictor.shortfall(level) is None for level in levels]
    lower, upper = bounds[:, :, rows]
    inside = covered(lower, upper, y[rows])
    shown = map(model.transform.undo, (prediction[rows], lower[0], upper[0]))
    prediction, lower, upper = shown
    return Check(
        _NAME,
        x[rows],
        runs.y[rows],
        prediction,
        lower,
        upper,
        tuple(levels),
        inside,
        bounded,
        runs.units[rows],
    )
