"""Cross-validation: leave runs out, learn everything again, and note the errors on them."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpce_flow.errors import warn
from cpce_flow.numerics import blocks, refuse_overflow
from cpce_flow.runs.region import MOST_LEVELS, FactorLevels
from cpce_flow.surrogate.basis import basis_sizes
from cpce_flow.surrogate.flat import Ensemble, Stack
from cpce_flow.surrogate.parts import Surrogate
from cpce_flow.surrogate.recipe import DegreeSearch
from cpce_flow.surrogate.solvers.least_squares import LeastSquares, degree_errors
from cpce_flow.surrogate.training import Training, fold_coefficients

# The user is warned if the refits will take more seconds than this.
_LONG_WAIT = 120


@dataclass(frozen=True)
class Folds:
    """The fit without each fold, and its errors. Every method that has folds keeps one of these."""

    members: np.ndarray  # (scores,): the member of the ensemble that was fitted without the run
    errors: np.ndarray  # (scores,): the run's output, less that member's prediction
    ensemble: Ensemble


def fold_labels(
    training: Training, n_folds: int | None, rng: np.random.Generator, *, equal: bool = False
) -> np.ndarray:
    """Each run's fold, or −1 if it stays in all fits. `None` gives each group a fold of its own.

    With `equal`, the groups that would make the folds uneven stay in all fits too.
    """
    units = training.units
    n_units = int(units.max()) + 1
    if n_folds is None or n_folds >= n_units:
        return units
    places = rng.permutation(n_units)
    folds = np.where(equal & (places >= n_units - n_units % n_folds), -1, places % n_folds)
    return np.append(folds, -1)[units]


def fold_surrogates(training: Training, labels: np.ndarray) -> Iterator[Surrogate]:
    """For each fold in turn, what the recipe learns from all the other runs."""
    n_folds = int(labels.max()) + 1
    surrogates = training.refit_each(labels != fold for fold in range(n_folds))
    yield next(surrogates)  # It is not timed, as it may have had kernels to compile.
    started, quiet = time.thread_time(), n_folds <= 100
    for done, surrogate in enumerate(surrogates, 1):
        if not quiet and (seconds := (time.thread_time() - started) / done * n_folds) > _LONG_WAIT:
            quiet = True
            warn(
                "slow-fit",
                f"Refitting once for each of {n_folds:,} folds will take about {seconds / 60:.0f} "
                "minutes. The methods 'cv+' and 'auto' need far fewer refits.",
            )
        yield surrogate


def fit_folds(training: Training, labels: np.ndarray) -> Folds:
    scored = labels >= 0
    if training.recipe.solver == "ols":
        one_run_each = labels.max() + 1 == np.count_nonzero(scored)
        if one_run_each and (choices := recipes_choices(training, labels.max() + 1)):
            return leave_each_out(training, labels, choices, training.refit)
    if (coefficients := fold_coefficients(training, labels)) is not None:
        errors = training.y - np.vecdot(training.psi, coefficients[labels])
        return Folds(labels, errors, Ensemble((Stack(training.basis, coefficients).trimmed(),)))
    surrogates, predictions = list(fold_surrogates(training, labels)), np.zeros(len(labels))
    for fold, surrogate in enumerate(surrogates):
        out = labels == fold
        shares_basis = surrogate.basis is training.basis
        psi = training.psi[out] if shares_basis else surrogate.matrix(training.x[out])
        predictions[out] = surrogate.parts.complete(psi @ surrogate.coefficients, psi)
    return Folds(labels[scored], (training.y - predictions)[scored], Ensemble.of(surrogates))


# The closed form divides by 1 − hᵢ and loses digits below this, so such a run is refitted.
_SETTLED = 1e-5

# A choice holds the numbers of some terms, and a mask of the folds that use those terms.
Choice = tuple[np.ndarray, np.ndarray]


def leave_each_out(
    training: Training,
    labels: np.ndarray,
    choices: Iterable[Choice],
    refit: Callable[[np.ndarray], Surrogate],
) -> Folds:
    """Leave-one-out least squares in closed form.

    Without run i, the error there is eᵢ = rᵢ/(1 − hᵢ), and the coefficients fall by eᵢ times column
    i of the solution map. A run with hᵢ = 1, and a fold of several runs, have no such form. For
    them, `refit` is called with a mask of the other rows.
    """
    scored = np.flatnonzero(labels >= 0)
    _, first, sizes = np.unique(labels[scored], return_index=True, return_counts=True)
    rows, errors, order, stacks = scored[first], np.empty(len(labels)), [], []
    for active, chosen in choices:
        factored = training.least_squares(active)
        remainders = 1 - factored.leverages[rows]
        folds = np.flatnonzero(chosen & (sizes == 1) & (remainders > _SETTLED))
        out = rows[folds]
        errors[out] = factored.residuals(training.y)[out] / remainders[folds]
        order.extend(folds.tolist())
        shifts = errors[out, None] * factored.solution_map.T[out]
        coefficients = factored.coefficients(training.y) - shifts
        stacks.append(Stack(training.basis.restrict(active), coefficients))
    for fold in sorted(set(range(len(rows))).difference(order)):
        surrogate, out = refit(labels != fold), labels == fold
        errors[out] = training.y[out] - surrogate.predict(training.x[out])
        order.append(fold)
        stacks.append(Stack(surrogate.basis, surrogate.coefficients[None]))
    members = np.argsort(order)[labels[scored]]
    return Folds(members, errors[scored], Ensemble(tuple(stacks)))


def recipes_choices(training: Training, n_folds: int) -> list[Choice]:
    """The terms that the recipe takes in each fold, for the folds where a formula tells them."""
    n_runs, terms = len(training.y), training.basis.terms
    if training.recipe.degree != "auto" or len(terms) == 1:
        choices = [(np.arange(len(terms)), np.ones(n_folds, dtype=bool))]
    elif n_folds == n_runs and training.same_budget(n_runs - 1):
        sizes = _sizes_without_each_run(training)
        choices = [(np.arange(size), sizes == size) for size in np.unique(sizes[sizes > 0])]
    else:
        return []
    if training.declared is not None:
        return choices
    # Among dependent terms, the least-norm solution changes with each fold's own basis.
    return [choice for choice in choices if not training.least_squares(choice[0]).null_space.size]


def _sizes_without_each_run(training: Training) -> np.ndarray:
    """The size of the basis that each fold's search ends on; 0 where that takes a refit."""
    search = DegreeSearch.of_folds(training.y, np.arange(len(training.y)))
    unsure = np.zeros(len(training.y), dtype=bool)
    for size in basis_sizes(training.basis.terms, training.recipe.q_norm):
        factored = training.least_squares(np.arange(size))
        unsure |= search.open & (1 - factored.leverages <= _SETTLED)
        search.offer(size, _errors_without_each_run(factored, training.y))
        if not (search.open & ~unsure).any():
            break
    return np.where(unsure, 0, search.sizes)


def _errors_without_each_run(factored: LeastSquares, y: np.ndarray) -> np.ndarray:
    """Without run i, residual j grows by Hᵢⱼeᵢ and leverage j by Hᵢⱼ²/(1 − hᵢ)."""
    n_runs, rank = factored.q.shape
    residuals, remainders = factored.residuals(y), np.maximum(1 - factored.leverages, _SETTLED)
    errors = np.empty(n_runs)
    for block in blocks(n_runs, n_runs):
        hat = factored.q[block] @ factored.q.T
        weights = hat / remainders[block, None]
        left = residuals + weights * residuals[block, None]
        leverages = factored.leverages + weights * hat
        np.fill_diagonal(left[:, block], 0.0)
        np.fill_diagonal(leverages[:, block], 0.0)
        errors[block] = degree_errors(left, leverages, n_runs - 1, rank)
    return errors


# Factor levels are left out in this many folds for all factors together, but three each at least.
_LEVEL_FOLDS = 15
# Errors are kept as their quantiles at these shares. The one with this index counts as typical.
_SHARES, _TYPICAL = np.linspace(0, 1, 101), 90
# The error midway between levels is estimated as these shares of the errors from leaving out one
# level and two levels. They were enough for test functions with waves, bumps and kinks.
_ONE_OUT, _TWO_OUT = 0.75, 0.45


def gap_errors(training: Training, factors: FactorLevels) -> np.ndarray | None:
    """For each factor, the percentiles of the absolute error to expect midway between its levels.

    No run lies there, so the nearest evidence is the error on a whole level that is left out.
    """
    if not factors.inputs:
        return None
    n_folds = max(3, _LEVEL_FOLDS // len(factors.inputs))
    each = zip(factors.inputs, factors.levels, factors.nearest(training.x).T, strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array([_midway_errors(training, *factor, n_folds) for factor in each])


def gap_sizes(errors: Sequence[Any], levels: Sequence[float]) -> np.ndarray:
    """The `gap_errors` of some functions at these levels, in shape (functions, factors, levels)."""
    return np.apply_along_axis(lambda row: np.interp(levels, _SHARES, row), -1, np.array(errors))


def gap_margins(
    factors: FactorLevels, errors: Sequence[Any], x: np.ndarray, levels: Sequence[float]
) -> np.ndarray:
    """What intervals off the factor levels gain on each side: shape (levels, points, functions).

    `errors` holds the `gap_errors` of each function. Those of the factors add in quadrature.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        margins = np.sqrt(gap_sizes(errors, levels).mT ** 2 @ factors.gaps(x).T ** 2)
    refuse_overflow(x, np.isfinite(margins).all(axis=(0, 1)))
    return np.moveaxis(margins, 0, -1)


def _midway_errors(
    training: Training, j: int, levels: np.ndarray, places: np.ndarray, n_folds: int
) -> np.ndarray:
    """Estimate them from leaving out one inner level, and two neighbouring levels.

    Leaving out one shows no error where the output is symmetric. Either test makes a wider gap than
    a new point meets, and overstates the error the more, the smoother the output is. So the result
    shrinks with the ratio of the error to the input's whole effect.
    """
    x, y, last = training.x, training.y, len(levels) - 1
    if j in training.categorical:
        return np.zeros(len(_SHARES))  # Nothing lies between two labels.
    effects = []
    for level in levels[np.unique(np.linspace(0, last, MOST_LEVELS).round().astype(int))]:
        effects.append(training.surrogate.predict(np.where(np.arange(x.shape[1]) == j, level, x)))
    effect = np.quantile(np.ptp(effects, axis=0), _SHARES)
    if last == 1:
        return effect / 2  # Two levels cannot show any bend.

    def left_out(firsts: np.ndarray, count: int) -> np.ndarray:
        folds = (firsts[fold::n_folds, None] + np.arange(count) for fold in range(n_folds))
        masks = [m for m in (np.isin(places, fold) for fold in folds) if m.any() and not m.all()]
        refits = zip(masks, training.refit_each(~mask for mask in masks), strict=True)
        errors = [y[mask] - refit.predict(x[mask]) for mask, refit in refits]
        return np.quantile(np.abs(np.concatenate(errors)), _SHARES) if errors else effect

    one = left_out(np.arange(1, last), 1)
    two = left_out(np.arange(1, last - 1) if last > 2 else np.arange(2), 2)
    roughness = two[_TYPICAL] / effect[_TYPICAL] if effect[_TYPICAL] > two[_TYPICAL] else 1.0
    return np.maximum(_ONE_OUT * one, _TWO_OUT * two) * np.sqrt(roughness)
