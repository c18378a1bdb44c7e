"""Outputs that are fitted through a few principal components, which suits curves and fields."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cpce_flow.conformal.adaptive import adaptive_folds
from cpce_flow.conformal.curves import ComponentJackknife, score_folds
from cpce_flow.conformal.folds import gap_margins
from cpce_flow.conformal.predictor import Bounds, CrossValidated, Predictor
from cpce_flow.conformal.ranks import Ranking
from cpce_flow.inputs.marginals import Marginal
from cpce_flow.model.context import Context
from cpce_flow.model.outputs import (
    DefaultTraining,
    Deferred,
    FittedFunction,
    Outputs,
    WeightedSums,
    band_extremes,
    fit_function,
    gap_deviation,
    warn_of_shortfall,
)
from cpce_flow.model.paths.draws import OutputPaths, PathRequest, Paths, Sources
from cpce_flow.model.paths.residuals import LeftOut, error_mixing, error_sizes
from cpce_flow.model.settings import Settings
from cpce_flow.model.workers import each_in_order
from cpce_flow.numerics import blocks, least_scale
from cpce_flow.runs.region import FactorLevels
from cpce_flow.runs.runs import Runs
from cpce_flow.surrogate.basis import input_degrees
from cpce_flow.surrogate.components import (
    ComponentFits,
    Components,
    Principal,
    component_training,
    fit_components,
    principal_components,
)
from cpce_flow.surrogate.expansion import Expansion, Terms, common_terms
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.posterior import draw_posteriors, with_posterior_terms
from cpce_flow.surrogate.training import Training
from cpce_flow.surrogate.transforms import Transform

# More coefficients than this are worked out only when they are asked for, block by block.
_HELD_COEFFICIENTS = 2**23


@dataclass(frozen=True)
class Reduced(Outputs):
    n_inputs: int
    components: Components  # as learnt from all the runs
    functions: tuple[FittedFunction, ...]  # one for each component
    jackknife: ComponentJackknife
    errors: np.ndarray  # (2, outputs): the `cv_errors` and the `worst_shares`
    posteriors: Deferred[tuple[Surrogate, ...]] | None = None  # the default's fit of each component

    @property
    def predictor(self) -> Predictor:
        return self.jackknife

    @property
    def cv_errors(self) -> np.ndarray:
        return self.errors[0]

    @property
    def worst_shares(self) -> np.ndarray:
        return self.errors[1]

    @property
    def n_components(self) -> int:
        return len(self.functions)

    @cached_property
    @one_thread()
    def weights(self) -> np.ndarray:
        """The means and then the loadings, in shape (1 + components, outputs)."""
        y = self.jackknife.y
        parts = (np.ascontiguousarray(y[:, block]) for block in blocks(y.shape[1], len(y)))
        return np.hstack([self.components.mixture(part)[0] for part in parts])

    def _values(self, x: np.ndarray) -> np.ndarray:
        each = (function.surrogate.checked_predict(x) for function in self.functions)
        return np.column_stack([np.ones(len(x)), *each])

    def predict(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._values(x) @ self.weights

    def gradient(self, x: np.ndarray) -> np.ndarray:
        each = (function.surrogate.gradient(x) for function in self.functions)
        return np.asarray(np.stack([np.zeros(x.shape), *each], axis=-1) @ self.weights)

    def bounds(
        self,
        x: np.ndarray,
        levels: Sequence[float],
        joint: bool,
        confidence: float | None,
        names: Sequence[str],
    ) -> Bounds:
        predictor = self.jackknife
        if joint and len(names) > 1:
            band_extremes(predictor.scores, predictor.ranking, levels, names)
            predictor = predictor.as_band()
        warn_of_shortfall(predictor, levels)
        return predictor.bounds(x, levels)

    def margins(self, factors: FactorLevels, x: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        if not self.functions:
            return np.zeros((len(levels), len(x), len(self.cv_errors)))
        own = gap_margins(factors, [each.gap_errors for each in self.functions], x, levels)
        return np.asarray(own @ np.abs(self.weights[1:]))

    def cross_validated(self, x: np.ndarray, y: np.ndarray) -> CrossValidated:
        return self.jackknife.cross_validated(x, y)

    def _expansions(self) -> list[Expansion]:
        constant = Expansion(np.zeros((1, self.n_inputs), dtype=np.int64), np.ones(1))
        return [constant, *(function.expansion.get() for function in self.functions)]

    def terms(self) -> Terms:
        (indices, coefficients), weights = common_terms(self._expansions()), self.weights.T
        if len(weights) * len(indices) > _HELD_COEFFICIENTS:
            import dask.array  # It is slow to import.

            weights = dask.array.from_array(weights, (_HELD_COEFFICIENTS // 8 // len(indices), -1))
        return Terms(indices, weights @ coefficients)

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        # An output that varies at all has the terms of all the components.
        indices = common_terms(self._expansions()).multi_index
        varies = self.weights[1:].any(axis=0)
        return varies * input_degrees(indices).sum(axis=1).max(), np.where(varies, len(indices), 1)

    def sums(self, fixed: Transform) -> Iterator[WeightedSums]:
        yield WeightedSums(self._expansions(), self._values, self.weights)

    def select(self, columns: Sequence[int]) -> "Reduced":
        y, scores = self.jackknife.y.take(columns, 1), self.jackknife.scores.take(columns, 1)
        jackknife = replace(self.jackknife, y=y, scores=scores)
        return replace(self, jackknife=jackknife, errors=self.errors.take(columns, axis=1))

    def paths(self, request: PathRequest) -> Paths:
        # The components' errors are independent. The outputs share them through their loadings.
        assert self.posteriors is not None
        runs, seed, rows = request.runs, request.seed, self.jackknife.ranking.rows
        sources = Sources(
            [
                draw_posteriors(
                    [(fit, np.ones(len(runs.x), bool))],
                    runs.x,
                    runs.units,
                    np.eye(1),
                    np.random.default_rng([seed, k, 1]),
                )[0]
                for k, fit in enumerate(self.posteriors.get())
            ]
        )
        mixture, (rests, *_) = self.components.mixture(runs.y)
        loadings = mixture[1:] if self.functions else np.zeros((1, len(rests)))
        variances = (loadings * sources.noises[:, None]) ** 2
        own = self.cross_validated(runs.x[rows], runs.y[rows])
        errors = runs.y[rows] - (predictions := own.outputs_at(np.zeros(1)))
        left_out = np.array([each.left_out[rows] for each in sources.posteriors]).T
        deviations = np.sqrt(rests + left_out @ variances)
        scores, numbers = errors / deviations, np.arange(len(runs.x))[rows]
        mixing = error_mixing(errors, request.jointly)
        need_process = [fit.parts.is_rough for fit in self.posteriors.get()]
        are_rough = need_process @ variances > variances.sum(axis=0) / 2
        sizes = error_sizes(scores, runs.units[rows], runs.y, are_rough, mixing, seed)
        noises = np.maximum(np.sqrt(rests + variances.sum(axis=0)), least_scale(runs.y))
        outputs = (
            OutputPaths(
                sources,
                weights,
                mixture[0, j],
                float(noises[j]),
                sizes[j],
                runs.y[:, j],
                LeftOut(numbers, predictions[:, j], errors[:, j], deviations[:, j]),
                gaps=gap_deviation(runs, self.functions, weights),
            )
            for j, weights in enumerate(loadings.T)
        )
        return Paths(tuple(outputs), mixing)

    def with_posteriors(self, train: DefaultTraining, y: np.ndarray, context: Context) -> "Reduced":
        # Outputs that are all constant have no component, so one without weight stands in.
        values = self.components.values if self.functions else np.zeros((1, len(y)))
        late = Deferred(partial(_late_posteriors, train, values))
        return self if self.posteriors else replace(self, posteriors=late)


def _late_posteriors(train: DefaultTraining, values: np.ndarray) -> tuple[Surrogate, ...]:
    trainings = (replace(train(own, None), proposal=None) for own in values)
    return tuple(with_posterior_terms(training.surrogate) for training in trainings)


def fit_reduced(
    settings: Settings, seed: int, marginals: Sequence[Marginal], runs: Runs, training: Training
) -> Reduced:
    """`training` may be that of any output, as only its inputs, recipe and groups are used."""
    x, y = training.x, np.ascontiguousarray(runs.y)
    labels = adaptive_folds(training, settings.options, np.random.default_rng(seed), equal=True)
    count = int(labels.max()) + 1
    tasks = (principal_components(y, labels != fold) for fold in range(count))
    folds = each_in_order(partial(_fit_fold, training), tasks, count, "folds")
    ranking = Ranking.among(training, settings.options, labels >= 0)
    jackknife, total, largest = score_folds(x, y, folds, labels, ranking)
    variances = np.concatenate([y[:, block].var(axis=0) for block in blocks(y.shape[1], len(y))])
    cv_errors = total / len(jackknife.labels) / np.where(np.ptp(y, axis=0), variances, np.inf)
    whole, surrogates = fit_components(training, principal_components(y, np.ones(len(y), bool)))
    functions = tuple(
        fit_function(
            component_training(training, x, values), surrogate, marginals, runs.structure.factors
        )
        for surrogate, values in zip(surrogates, whole.components.values, strict=True)
    )
    errors, posteriors = np.array([cv_errors, largest / np.where(total, total, 1)]), None
    if settings.is_default and surrogates:
        posteriors = Deferred.known(tuple(map(with_posterior_terms, surrogates)))
    return Reduced(x.shape[1], whole.components, functions, jackknife, errors, posteriors)


def _fit_fold(training: Training, principal: Principal) -> ComponentFits:
    return fit_components(training, principal)[0]
