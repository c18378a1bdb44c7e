"""Outputs that are each fitted and calibrated as if they were alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cpce_flow.conformal.folds import fit_folds, fold_labels, gap_margins
from cpce_flow.conformal.full.sweep import unreachable
from cpce_flow.conformal.methods import calibrate
from cpce_flow.conformal.predictor import DOUBLED, Bounds, CrossValidated, Predictor
from cpce_flow.conformal.ranks import Ranking, exact
from cpce_flow.errors import InputError, warn
from cpce_flow.inputs.marginals import Marginal
from cpce_flow.model.chosen import without_spoiling_runs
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
from cpce_flow.model.paths.posteriors import CheckedFit, Posteriors, fit_posteriors
from cpce_flow.model.paths.residuals import (
    LeftOut,
    NoiseShape,
    error_mixing,
    error_sizes,
    find_misfit,
)
from cpce_flow.model.settings import Settings
from cpce_flow.runs.region import FactorLevels
from cpce_flow.surrogate.expansion import Terms, common_terms
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.posterior import draw_posteriors
from cpce_flow.surrogate.training import Training
from cpce_flow.surrogate.transforms import IDENTITY, TRANSFORMS, Transform

# A method that has no cross-validation errors of its own is judged with this many folds.
_ERROR_FOLDS = 10


@dataclass(frozen=True)
class Output(FittedFunction):
    predictor: Predictor
    cv_error: float
    coarse: Surrogate | None = None  # the fit to the coarse runs, whether or not it is used
    posteriors: Deferred[Posteriors] | None = None
    set_aside: np.ndarray | None = None  # a mask of the chosen runs that would have spoilt the fit

    @property
    def fits(self) -> Posteriors:
        assert self.posteriors is not None
        return self.posteriors.get()


@dataclass(frozen=True)
class Separate(Outputs):
    each: tuple[Output, ...]

    @property
    def predictor(self) -> Predictor:
        return self.each[0].predictor

    @property
    def cv_errors(self) -> np.ndarray:
        return np.array([output.cv_error for output in self.each])

    @property
    def worst_shares(self) -> np.ndarray:
        errors = (output.predictor.errors for output in self.each)
        squares = (np.zeros(1) if part is None else part**2 for part in errors)
        return np.array([part.max() / (part.sum() or 1) for part in squares])

    @property
    def ignoring_coarse(self) -> list[int]:
        return [j for j, o in enumerate(self.each) if o.coarse and not o.surrogate.low_fidelity]

    @property
    def set_aside(self) -> dict[int, np.ndarray]:
        return {j: o.set_aside for j, o in enumerate(self.each) if o.set_aside is not None}

    def predict(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([output.surrogate.checked_predict(x) for output in self.each])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.stack([output.surrogate.gradient(x) for output in self.each], axis=-1)

    def bounds(
        self,
        x: np.ndarray,
        levels: Sequence[float],
        joint: bool,
        confidence: float | None,
        names: Sequence[str],
    ) -> Bounds:
        count, predictors = len(self.each), [output.predictor for output in self.each]
        scored = joint and count > 1 and self.predictor.band_scores is not None
        shares = count if joint and not scored else 1
        if scored:
            scores = np.column_stack([np.asarray(each.band_scores) for each in predictors])
            extremes = band_extremes(scores, self.predictor.ranking, levels, names)
            predictors = [each.in_band(*extremes) for each in predictors]
        elif shares > 1:
            _check_bonferroni(self.predictor)
            levels = [_bonferroni(level, shares) for level in levels]
            confidence = confidence and _bonferroni(confidence, shares)
        if confidence is not None:
            predictors = [each.with_confidence(confidence) for each in predictors]
        warn_of_shortfall(min(predictors, key=lambda p: p.ranking.n_scores), levels, shares)
        lower, upper = np.empty((2, len(levels), len(x), count))
        for j, predictor in enumerate(predictors):
            found = predictor.bounds(x, levels)
            lower[..., j], upper[..., j] = found.lower, found.upper
            if not scored:
                _warn_of_unbounded(names[j], predictor.ranking, found, levels)
        return Bounds(lower, upper)

    def margins(self, factors: FactorLevels, x: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        return gap_margins(factors, [output.gap_errors for output in self.each], x, levels)

    def cross_validated(self, x: np.ndarray, y: np.ndarray) -> CrossValidated | None:
        pairs = zip(self.each, y.T, strict=True)
        found = [own for output, z in pairs if (own := output.predictor.cross_validated(x, z))]
        if len(found) < len(self.each):
            return None

        def outputs_at(scores: np.ndarray) -> np.ndarray:
            pairs = zip(found, scores.T, strict=True)
            return np.column_stack([own.outputs_at(column) for own, column in pairs])

        return CrossValidated(np.column_stack([own.scores for own in found]), outputs_at)

    def terms(self) -> Terms:
        return common_terms([output.expansion.get() for output in self.each])

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        expansions = [output.expansion.get() for output in self.each]
        degrees, counts = zip(*((each.degree, len(each.terms)) for each in expansions), strict=True)
        return np.array(degrees), np.array(counts)

    def sums(self, fixed: Transform) -> Iterator[WeightedSums]:
        def predict(surrogate: Surrogate, x: np.ndarray) -> np.ndarray:
            return fixed.undo(surrogate.checked_predict(x))[:, None]

        for each in self.each:
            yield WeightedSums([each.expansion.get()], partial(predict, each.surrogate), np.eye(1))

    def select(self, columns: Sequence[int]) -> "Separate":
        return Separate(tuple(self.each[j] for j in columns))

    def paths(self, request: PathRequest) -> Paths:
        runs, fixed, seed, jointly, views, coordinates = request
        fits = [getattr(o.fits, views.get(j, "overall")) for j, o in enumerate(self.each)]
        z = np.column_stack([f.transform.apply(y) for f, y in zip(fits, runs.y.T, strict=True)])
        errors = np.column_stack(list(map(CheckedFit.transformed_errors, fits, runs.y.T)))
        scored = ~np.isnan(errors)
        mixing = error_mixing(np.nan_to_num(errors[scored.any(axis=1)]), jointly)
        each, rng = [(f.surrogate, f.fitted) for f in fits], np.random.default_rng([seed, 0, 1])
        drawn = draw_posteriors(each, runs.x, runs.units, mixing, rng)
        scores, left_outs, misfits = np.full(errors.shape, np.nan), [], []
        for j, rows in enumerate(map(np.flatnonzero, scored.T)):
            deviations = fits[j].surrogate.noise * np.sqrt(drawn[j].left_out[rows])
            left_outs.append(LeftOut(rows, (z - errors)[rows, j], errors[rows, j], deviations))
            misfit, scores[rows, j] = find_misfit(left_outs[j], runs.x, coordinates)
            misfits.append(misfit)
        are_rough = np.array([fit.surrogate.parts.is_rough for fit in fits])
        sizes = error_sizes(scores, runs.units, z, are_rough, mixing, seed)
        outputs = (
            OutputPaths(
                Sources([drawn[j]]),
                np.ones(1),
                0.0,
                fit.surrogate.noise,
                sizes[j],
                z[fit.fitted, j],
                left_outs[j],
                fit.transform,
                fixed,
                gap_deviation(runs, [self.each[j]], np.ones(1)),
                misfit=misfits[j],
                shape=NoiseShape.of(left_outs[j].scores, seed),
                is_linked=fit.link != IDENTITY,
            )
            for j, fit in enumerate(fits)
        )
        return Paths(tuple(outputs), mixing)

    def with_posteriors(
        self, train: DefaultTraining, y: np.ndarray, context: Context
    ) -> "Separate":
        def completed(output: Output, own: np.ndarray) -> Output:
            late = Deferred(partial(_late_posteriors, train, own, output, context))
            return output if output.posteriors else replace(output, posteriors=late)

        return Separate(tuple(map(completed, self.each, y.T)))

    def as_fitted(self, j: int, paths: OutputPaths) -> OutputPaths | None:
        output = self.each[j]
        own = replace(paths.uncapped(), centre=output.surrogate.checked_predict)
        return None if output.fits.is_default else own

    def views(self, j: int, y: np.ndarray, limit: float) -> list[str]:
        return self.each[j].fits.views(y, limit)

    @property
    def has_atoms(self) -> bool:
        return True


def fit_output(
    settings: Settings,
    seed: int,
    marginals: Sequence[Marginal],
    factors: FactorLevels,
    context: Context,
    trainings: tuple[Training, Training | None],
) -> Output:
    """Fit and calibrate one output, given the trainings for its fine runs and any coarse ones."""
    training, coarse = trainings
    if coarse is not None:
        training = replace(training, low_fidelity=coarse.surrogate.selected)
    if settings.is_default:
        training = without_spoiling_runs(training, context)
    predictor = calibrate(settings.method, training, settings.options, np.random.default_rng(seed))
    if (errors := predictor.errors) is None:
        closed_form = training.recipe.solver == "ols" and training.recipe.degree != "auto"
        n_folds = None if closed_form and not training.has_groups else _ERROR_FOLDS
        labels = fold_labels(training, n_folds, np.random.default_rng(seed))
        errors = fit_folds(training, labels).errors
    cv_error = errors @ errors / len(errors) / training.y.var() if np.ptp(training.y) else 0.0
    surrogate = predictor.own_surrogate or training.surrogate
    fixed = TRANSFORMS[settings.transform].fixed
    function = fit_function(training, surrogate, marginals, factors, fixed)
    whole = function.surrogate, function.expansion, function.gap_errors
    output = Output(*whole, predictor, float(cv_error), training.low_fidelity)
    if not settings.is_default:
        return output
    posteriors = fit_posteriors(training, surrogate, predictor, context)
    return replace(output, posteriors=Deferred.known(posteriors), set_aside=training.ignored)


def _late_posteriors(
    train: DefaultTraining, y: np.ndarray, output: Output, context: Context
) -> Posteriors:
    training = without_spoiling_runs(train(y, output.coarse), context)
    return fit_posteriors(training, output.surrogate, output.predictor, context)


def _bonferroni(level: float, n_outputs: int) -> float:
    """The level for each output at which all of them hold together with `level`."""
    return float(1 - (1 - exact(level)) / n_outputs)


def _check_bonferroni(predictor: Predictor) -> None:
    """The bound for folds has a part that does not shrink with α, and each output would add it."""
    folds = predictor.fold_numbers
    if (
        predictor.guarantee == DOUBLED
        and folds is not None
        and len(np.unique(folds)) < predictor.ranking.n_scores
    ):
        raise InputError(
            "This model has no joint band: it can only share the level out among its outputs, "
            "which proves nothing when a fold holds several runs. Fit it again with the default "
            "method, or with 'jackknife+' or 'split'."
        )


def _warn_of_unbounded(name: str, ranking: Ranking, found: Bounds, levels: Sequence[float]) -> None:
    infinite = np.isinf([found.lower, found.upper])
    if (
        np.count_nonzero(infinite)
        and infinite[~unreachable(ranking.at(levels), ranking.n_scores)].any()
    ):
        warn(
            "unbounded-intervals",
            f"Some intervals of {name!r} are unbounded: at those points the refit follows any "
            "trial output. More runs, fewer terms or 'jackknife+' bound them.",
        )
