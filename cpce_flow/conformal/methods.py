"""The methods by name, and which of them go with which solver."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cpce_flow.conformal import adaptive, classical
from cpce_flow.conformal.full import lasso, ols
from cpce_flow.conformal.paper import brent, grid
from cpce_flow.conformal.predictor import APPROXIMATE, NONE, Predictor
from cpce_flow.conformal.ranks import Options, Ranking
from cpce_flow.conformal.selection import order_statistics
from cpce_flow.errors import InputError, check_choice
from cpce_flow.surrogate.candidates import candidate_terms
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.solvers import SOLVERS
from cpce_flow.surrogate.training import Training


@dataclass(frozen=True)
class Method:
    """A way to build intervals, with what it supports."""

    calibrate: Callable[[Training, Options, np.random.Generator], Predictor]
    # The solvers that it takes, if not all. The solver "auto" then means the first that suits.
    solvers: tuple[str, ...] | None = None
    searches: bool = False  # It searches for each bound, which is slow and needs varying outputs.
    takes_coarse: bool = False  # It refits whole surrogates, which may have a low-fidelity part.
    scaled: bool = False  # Its folds may choose a transform, and may be those of components.
    tolerance: bool = False  # It knows the distribution of one fit's coverage.


def _full_conformal(training: Training, options: Options, rng: np.random.Generator) -> Predictor:
    if training.recipe.solver == "ols":
        return ols.least_squares_conformal(training, options)
    return lasso.lasso_conformal(training, options)


# The solvers that keep some terms and drop the others, with the paper's first.
_SELECTING = tuple(dict.fromkeys(["lars", *(n for n, s in SOLVERS.items() if not s.is_bayesian)]))

METHODS: dict[str, Method] = {
    "split": Method(classical.split, takes_coarse=True, tolerance=True),
    "jackknife+": Method(classical.jackknife_plus, takes_coarse=True),
    "cv+": Method(classical.cv_plus, takes_coarse=True),
    "full-conformal": Method(_full_conformal, ("ols", "lars", "lasso")),
    "bootstrap": Method(classical.bootstrap, takes_coarse=True),
    "adaptive": Method(adaptive.adaptive, takes_coarse=True, scaled=True),
    "full-conformal-grid": Method(grid.grid, searches=True),
    "full-conformal-refit": Method(brent.brent_with_refits, ("lars",), searches=True),
    "full-conformal-brent": Method(brent.brent_on_path, ("lars", "lasso"), searches=True),
    "full-conformal-vote": Method(lasso.vote, ("lars", "lasso")),
    "naive-jackknife+": Method(classical.naive_jackknife, _SELECTING),
    "naive-full-conformal": Method(ols.naive_full_conformal, _SELECTING),
}

DEFAULT_METHOD = "adaptive"
# Above this many runs, Jackknife+ gets the solver that leaves runs out in closed form.
_MOST_REFITS = 400


def calibrate(
    method: str, training: Training, options: Options, rng: np.random.Generator
) -> Predictor:
    """Calibrate a method that `resolve` has passed."""
    predictor: Predictor
    if METHODS[method].searches and not np.ptp(training.y):
        ranking, errors = Ranking.of(len(training.y), options), np.zeros(len(training.y))
        predictor = classical.Split(APPROXIMATE, ranking, training.surrogate, errors, 1.0)
    else:
        predictor = METHODS[method].calibrate(training, options, rng)
    return replace(predictor, guarantee=NONE) if ignored(method, training, predictor) else predictor


def ignored(method: str, training: Training, predictor: Predictor) -> str | None:
    """Name what the method failed to honour, if it took all runs for independent draws wrongly."""
    if training.groups is None or method == "bootstrap" or predictor.ranking.unit != "runs":
        return None
    return (
        "groups"
        if training.has_groups
        else "calibration runs"
        if training.has_calibration
        else None
    )


def resolve(
    recipe: Recipe,
    options: Options,
    methods: Iterable[str],
    n_runs: int,
    n_inputs: int,
    caps: np.ndarray | None = None,
    n_calibration: int | None = None,
) -> tuple[Recipe, tuple[str, ...]]:
    """Settle what "auto" stands for, and refuse whatever cannot work, before any work is done.

    `caps` is the highest degree that the values of each input can carry, if they are known, and
    `n_calibration` the number of calibration runs, if some are declared.
    """
    methods = tuple(methods)
    for method in methods:
        check_choice("method", method, [*METHODS, "auto"])
    methods = tuple(DEFAULT_METHOD if method == "auto" else method for method in methods)
    check_choice("solver", recipe.solver, SOLVERS)
    if recipe.penalty is not None and recipe.solver != "lasso":
        raise InputError(
            f"penalty belongs to the solver 'lasso', and the solver is {recipe.solver!r}. "
            "Change the solver, or leave the penalty out."
        )
    if n_runs < 2:
        raise InputError(
            "At least 2 different runs are needed: one sample says nothing of the error."
        )
    n_terms = len(candidate_terms(recipe, n_runs, n_inputs, caps))
    ample = n_runs >= 2 * (n_inputs + 1 if recipe.degree == "auto" else n_terms)
    recipe = _settle_solver(recipe, methods, n_runs, ample=ample)
    if recipe.solver == "ols":
        n_terms = len(candidate_terms(recipe, 0, n_inputs, caps))  # The fewest, if automatic.
        _check_least_squares(n_terms, n_runs, methods, options, n_calibration)
    return recipe, methods


def _settle_solver(recipe: Recipe, methods: Sequence[str], n_runs: int, *, ample: bool) -> Recipe:
    """Choose the solver for "auto". `ample` says that there are enough runs for least squares."""
    choosy = {method: taken for method in methods if (taken := METHODS[method].solvers)}
    if choosy and recipe.solver == "auto":
        full = ample and recipe.degree != "auto" and all(t[0] == "ols" for t in choosy.values())
        return replace(recipe, solver="ols" if full else "lars")
    many_refits = n_runs > _MOST_REFITS and "jackknife+" in methods and "adaptive" not in methods
    if many_refits and recipe.solver == "auto":
        return replace(recipe, solver="ols" if ample else "lars")
    for method, taken in choosy.items():
        if recipe.solver not in taken:
            raise InputError(
                f"The method {method!r} does not work with the solver {recipe.solver!r}. It takes: "
                f"{', '.join(taken)}. 'jackknife+' and 'full-conformal-grid' take any solver."
            )
    return recipe


def _check_least_squares(
    n_terms: int, n_runs: int, methods: Sequence[str], options: Options, n_calibration: int | None
) -> None:
    mend = "Lower the degree, add runs, or use a sparse solver such as 'lars'."
    if n_runs <= n_terms:
        raise InputError(
            f"Least squares needs more runs than terms, and there are {n_runs:,} runs for "
            f"{n_terms:,} terms. {mend}"
        )
    left_out = {
        "split": n_calibration or classical.calibration_size(n_runs, options),
        "cv+": -(-(n_calibration or n_runs) // options.folds),
    }
    for method in methods:
        if (fitted := n_runs - left_out.get(method, 0)) <= n_terms:
            raise InputError(
                f"Least squares needs more runs than terms, and {method!r} fits {n_terms:,} terms "
                f"to {fitted:,} of the {n_runs:,} runs. {mend}"
            )


def warm_up(recipe: Recipe, methods: Iterable[str]) -> None:
    """Compile the kernels that a resolved recipe and its methods call, on a tiny problem."""
    rng = np.random.default_rng(0)
    x = rng.random((8, 2))
    training = Training.build(x, np.exp(x.sum(axis=1)), None, replace(recipe, degree=2))
    far = np.array([[-30.0, 40.0]])  # This point reaches the general search of full conformal.
    training.surrogate.predict(far)
    order_statistics(rng.random((1, 1_000)), np.array([1]))
    for method in methods:
        calibrate(method, training, Options(resamples=3, grid_points=3), rng).bounds(far, [0.5])
