"""The fits from which one output's sample paths are drawn.

For most outputs that is the default's own fit, with its own folds. A rough output gets one that
suits it better: without the runs that sit at a clamp, or through a link. These fits never touch
the predictions or the conformal intervals, so they may learn from all the runs at once.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpce_flow.conformal.folds import fit_folds, fold_labels
from cpce_flow.conformal.predictor import Predictor
from cpce_flow.model.context import Context
from cpce_flow.model.paths.regimes import find_atoms
from cpce_flow.numerics import renumbered
from cpce_flow.surrogate.links import likeliest_link
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.posterior import with_posterior_terms
from cpce_flow.surrogate.training import Training
from cpce_flow.surrogate.transforms import IDENTITY, Transform

# A fit that serves only the sample paths is cross-validated with this many folds. The plain fit is
# seldom needed, and gets that many.
_FOLDS, _FEW_FOLDS = 20, 5
# The runs at atoms are left out only if this many others remain, and a link needs that many.
_FEWEST_RUNS, _FEWEST_FOR_LINK = 2, 12
# A link must raise the log-likelihood by this much for each run, which halves the errors.
_LINK_GAIN = 0.7


class CheckedFit(NamedTuple):
    """A fit of the default, which has a posterior, with its errors in cross-validation."""

    surrogate: Surrogate  # of `link.apply(y)`
    errors: np.ndarray  # (runs,), on that scale; NaN for a run that was never left out
    fitted: np.ndarray  # (runs,): a mask of those that it was fitted to
    link: Transform = IDENTITY

    @property
    def transform(self) -> Transform:
        """The scale on which its errors are normal."""
        return self.surrogate.parts.transform if self.link == IDENTITY else self.link

    def transformed_errors(self, y: np.ndarray) -> np.ndarray:
        if (transform := self.surrogate.parts.transform) == IDENTITY:
            return self.errors
        # A fold that did not take the logarithm may have predicted the other sign.
        sign, least = np.sign(y[self.fitted][0]), np.abs(y[self.fitted]).min()
        predictions = sign * np.maximum(sign * (y - self.errors), least / 3)
        return transform.apply(y) - transform.apply(predictions)


class Posteriors(NamedTuple):
    overall: CheckedFit
    is_default: bool  # whether the default's fit makes the output's predictions
    # If runs were chosen near a limit, this fit has them all, and is cross-validated on them all.
    near_limits: CheckedFit | None = None
    # A logarithm or a link may put a limit out of reach. This fit has neither.
    plain: CheckedFit | None = None

    def views(self, y: np.ndarray, limit: float) -> list[str]:
        """The fields whose paths tell how often the output passes this limit, the best first."""
        name = "overall" if self.near_limits is None else "near_limits"
        fit = self.near_limits or self.overall
        ends = np.array([y[fit.fitted].min(), y[fit.fitted].max()])
        end = np.clip(limit, *ends)
        if self.plain is None or limit == end:
            return [name]
        # It is out of reach if the transform has pushed it further away than the runs span.
        span, distance = (
            np.ptp(fit.transform.apply(each)) for each in (ends, np.array([limit, end]))
        )
        is_pushed = distance > max(span * max(abs(limit - end) / np.ptp(ends), 1), np.log(2))
        return ["plain", name] if is_pushed else [name]


def fit_posteriors(
    training: Training, own: Surrogate, predictor: Predictor, context: Context
) -> Posteriors:
    """`training` is the default's. `own` and `predictor` are the output's surrogate and method."""
    x, y, default, seed = training.x, training.y, training.surrogate, context.seed
    is_default = default is own or _agree(default, own, training)
    fitted = np.ones(len(y), dtype=bool) if training.ignored is None else ~training.ignored
    smooth = ~np.isin(y, find_atoms(x, y))
    if len(np.unique(training.units[smooth & fitted & (training.units >= 0)])) < _FEWEST_RUNS:
        smooth[:] = True
    link = _link(context.coordinates(x), y, smooth & fitted, default.parts.transform)
    errors = np.full(len(y), np.nan)
    if is_default and predictor.errors is not None and smooth.all() and link == IDENTITY:
        errors[predictor.ranking.rows] = predictor.errors
        overall = CheckedFit(
            with_posterior_terms(default), np.where(fitted, errors, np.nan), fitted
        )
    else:
        overall = _checked_fit(training, smooth & fitted, link, seed)
    near_limits = plain = None
    if context.chosen.any() and (training.has_calibration or not fitted.all()):
        link = link if fitted.all() else _link(context.coordinates(x), y, smooth, IDENTITY)
        groups = np.where(
            training.units < 0, training.units.max() + 1 + np.arange(len(y)), training.units
        )
        near_limits = _checked_fit(replace(training, groups=groups), smooth, link, seed)
    if (near_limits or overall).transform != IDENTITY:
        plain = _checked_fit(replace(training, proposal=None), smooth, IDENTITY, seed, _FEW_FOLDS)
    return Posteriors(overall, is_default, near_limits, plain)


def _link(
    coordinates: np.ndarray, y: np.ndarray, rows: np.ndarray, baseline: Transform
) -> Transform:
    if len(np.unique(y[rows])) < _FEWEST_FOR_LINK or not coordinates.size:
        return IDENTITY
    link, gain = likeliest_link(coordinates[rows], y[rows], baseline)
    return link if gain > _LINK_GAIN else IDENTITY


def _checked_fit(
    training: Training, rows: np.ndarray, link: Transform, seed: int, n_folds: int = _FOLDS
) -> CheckedFit:
    if link != IDENTITY:
        training = replace(training, y=link.apply(training.y), proposal=None)
    training, errors = _subset(training, rows), np.full(len(rows), np.nan)
    labels = fold_labels(training, n_folds, np.random.default_rng(seed))
    errors[np.flatnonzero(rows)[labels >= 0]] = fit_folds(training, labels).errors
    return CheckedFit(with_posterior_terms(training.surrogate), errors, rows, link)


def _subset(training: Training, rows: np.ndarray) -> Training:
    groups = renumbered(training.units[rows])
    return replace(training, x=training.x[rows], y=training.y[rows], groups=groups, ignored=None)


def _agree(one: Surrogate, other: Surrogate, training: Training) -> bool:
    """Whether two fits are the same but for rounding, as an old file's and today's may be."""
    probes = np.random.default_rng(0).permuted(training.x, axis=0)
    difference = np.abs(one.checked_predict(probes) - other.checked_predict(probes)).max()
    return bool(difference <= 1e-9 * np.ptp(training.y))
