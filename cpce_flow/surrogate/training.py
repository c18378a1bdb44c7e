"""From runs to a surrogate. A refit learns everything again, which the guarantees rest on."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from cpce_flow.errors import InputError
from cpce_flow.inputs.distributions import Distribution
from cpce_flow.inputs.inferred import inferred_marginal
from cpce_flow.inputs.marginals import Marginal, marginal_of, sample_marginal
from cpce_flow.numerics import distinct_values, least_scale
from cpce_flow.runs.runs import MAX_RUNS
from cpce_flow.surrogate.basis import Basis, basis_sizes
from cpce_flow.surrogate.bayes.averaging import FitRuns, with_processes
from cpce_flow.surrogate.bayes.linear import Rows
from cpce_flow.surrogate.bayes.solver import BayesianFit, fit_stack, likeliest
from cpce_flow.surrogate.candidates import (
    candidate_terms,
    degree_caps,
    lacks_interactions,
    nested_sizes,
    screened_inputs,
    with_low_fidelity_terms,
    with_terms_of,
    without_low_fidelity,
)
from cpce_flow.surrogate.parts import Surrogate, with_low_fidelity
from cpce_flow.surrogate.polynomials import (
    Polynomials,
    data_polynomials,
    declared_polynomials,
    inferred_polynomials,
)
from cpce_flow.surrogate.recipe import DegreeSearch, Recipe
from cpce_flow.surrogate.solvers import SOLVERS
from cpce_flow.surrogate.solvers.least_squares import LeastSquares, Solution
from cpce_flow.surrogate.tails import with_straight_tails
from cpce_flow.surrogate.transforms import Proposal

# Inputs are screened for interactions only if there are more than this. Fewer inputs have room for
# all their pairs, unless the runs are too few.
_FEW_INPUTS = 20
# LARS gets through this many folds × runs × terms in a fraction of a second.
_ONE_CALL = 20_000_000
# The Bayesian solver gets at most this many basis matrices at once, with this many numbers in all.
_STACK, _STACK_NUMBERS = 20, 2_000_000


class _Subset(NamedTuple):
    """Some of the runs, with the basis that they alone would build and its matrix there."""

    rows: np.ndarray | slice
    basis: Basis
    matrix: Rows


@dataclass(frozen=True)
class Training:
    """The runs of one output and a recipe. The basis and the fit are made on first need."""

    x: np.ndarray  # (runs, inputs)
    y: np.ndarray  # (runs,)
    declared: Polynomials | None  # None builds the polynomials from `x`
    recipe: Recipe
    # (runs,): numbers from 0 for the runs that are left out together, and −1 for those that never
    # are. None lets each run stand alone.
    groups: np.ndarray | None = None
    categorical: tuple[int, ...] = ()  # the inputs whose values are the numbers of labels
    proposal: Proposal | None = None  # It offers an output transform, which a free fit may take.
    low_fidelity: Surrogate | None = None  # No run that is ever left out may have informed it.
    ignored: np.ndarray | None = None  # a mask of the runs that are predicted, but never fitted

    @classmethod
    def build(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        distributions: Iterable[Distribution] | None,
        recipe: Recipe,
        groups: np.ndarray | None = None,
        categorical: Iterable[int] = (),
        proposal: Proposal | None = None,
    ) -> "Training":
        declared = None
        if distributions is not None:
            declared = declared_polynomials(list(distributions), recipe.top_degree, recipe.is_free)
        x, y = np.ascontiguousarray(x, dtype=float), np.array(y, dtype=float)
        return cls(x, y, declared, recipe, groups, tuple(categorical), proposal)

    @property
    def units(self) -> np.ndarray:
        """Each run's group, where a run that stands alone has a number of its own."""
        return np.arange(len(self.y)) if self.groups is None else self.groups

    @property
    def has_groups(self) -> bool:
        return bool(self.units.max() + 1 < np.count_nonzero(self.units >= 0))

    @property
    def has_calibration(self) -> bool:
        return bool(self.units.min() < 0)

    @cached_property
    def distinct(self) -> np.ndarray:
        """The number of values that each input takes."""
        return distinct_values(self.x)

    @cached_property
    def caps(self) -> np.ndarray:
        """The highest degree of each input, as in `degree_caps`."""
        declared = self.declared.degrees if self.declared and self.categorical else None
        return degree_caps(self.distinct, self.categorical, declared)

    @property
    def constants(self) -> np.ndarray | None:
        """The value of each input that never varies, and NaN for the others; None if all vary."""
        return None if self.caps.all() else np.where(self.caps, np.nan, self.x[0])

    def marginals(self, distributions: Iterable[Distribution] | None) -> tuple[Marginal, ...]:
        """The distributions under which the basis is orthonormal, given the declared ones."""
        if distributions is not None:
            return tuple(map(marginal_of, distributions))
        smooth = (self.recipe.is_free and j not in self.categorical for j in range(self.x.shape[1]))
        pairs = zip(smooth, self.x.T, strict=True)
        return tuple((inferred_marginal if s else sample_marginal)(column) for s, column in pairs)

    @cached_property
    def basis(self) -> Basis:
        terms, top = self._candidates, self.recipe.top_degree
        from_data = inferred_polynomials if self.recipe.is_free else data_polynomials
        polynomials = self.declared or from_data(
            self.x, top if self._screens else int(terms.max())
        ).with_categories(
            {j: np.bincount(self.x[:, j].astype(int)) / len(self.x) for j in self.categorical}
        )
        if self._screens:
            inputs = screened_inputs(polynomials, self.x, self.y)
            terms = with_terms_of(inputs, terms, self.recipe, len(self.x), self.caps)
        carried = (np.abs(terms) <= polynomials.degrees).all(axis=1)
        basis = Basis(polynomials, terms if carried.all() else terms[carried])
        return with_low_fidelity_terms(basis, self._points[:, -1]) if self.low_fidelity else basis

    @cached_property
    def _points(self) -> np.ndarray:
        return with_low_fidelity(self.x, self.low_fidelity)

    @cached_property
    def _candidates(self) -> np.ndarray:
        return candidate_terms(self.recipe, len(self.x), self.x.shape[1], self.caps)

    @cached_property
    def is_crowded(self) -> bool:
        """Whether the inputs are so many that an automatic degree has no room for interactions."""
        many = self.recipe.degree == "auto" and self.x.shape[1] > _FEW_INPUTS
        return many and lacks_interactions(self._candidates, self.recipe)

    @property
    def _screens(self) -> bool:
        return self.recipe.is_free and self.is_crowded

    @property
    def fixed_terms(self) -> bool:
        """Whether the runs had no say in the candidate terms, but for dropping constant inputs."""
        capped = (self.caps > 0) & (self.caps < self.recipe.top_degree)
        return self.recipe.degree != "auto" and not capped.any()

    @cached_property
    def psi(self) -> np.ndarray:
        """The basis matrix, in shape (runs, terms)."""
        with np.errstate(over="ignore", invalid="ignore"):
            psi = np.ascontiguousarray(self.basis.evaluate(self._points))
        if not np.abs(psi).max() < 1e100:
            raise InputError(
                "The polynomials overflow, because runs lie far outside their declared "
                "distributions. Check the distributions' units."
            )
        return psi

    @cached_property
    def surrogate(self) -> Surrogate:
        """The fit to all the runs."""
        if self.ignored is not None:
            return self.refit(~self.ignored)
        if SOLVERS[self.recipe.solver].is_bayesian:
            return self._bayesian([_Subset(slice(None), self.basis, Rows.of(self.psi))])[0]
        return as_surrogate(self.basis, self.solution, self.y)

    @cached_property
    def solution(self) -> Solution:
        """The solver's own result. It has a coefficient for each term up to the selected degree."""
        if self.recipe.solver == "ols" and self.recipe.degree != "auto":
            return self._factored.fit(self.y)  # The intervals use this factorisation again.
        return solve(self.psi, self.y, self.basis.terms, self.recipe)

    @property
    def searched_terms(self) -> np.ndarray:
        """The numbers of the terms that the solver chose among."""
        return np.arange(len(self.solution.coefficients))

    def least_squares(self, active: np.ndarray) -> LeastSquares:
        """The factored basis matrix of these terms."""
        if np.array_equal(active, np.arange(len(self.basis.terms))):
            return self._factored
        return LeastSquares.factor(self.psi[:, active])

    @cached_property
    def _factored(self) -> LeastSquares:
        return LeastSquares.factor(self.psi)

    def refit(self, rows: np.ndarray) -> Surrogate:
        """Learn everything from these rows alone: basis, transform, degree and coefficients."""
        return next(self.refit_each([rows]))

    def refit_each(self, row_sets: Iterable[np.ndarray]) -> Iterator[Surrogate]:
        """Refit to each set of rows in turn. The Bayesian solver takes several at once."""
        subsets = map(self._subset, row_sets)
        if not SOLVERS[self.recipe.solver].is_bayesian:
            for rows, basis, (psi, numbers) in subsets:
                y = self.y[rows]
                yield as_surrogate(basis, solve(psi[numbers], y, basis.terms, self.recipe), y)
            return
        for (n_rows, n_terms, _), alike in groupby(
            subsets, lambda s: (len(s.matrix.numbers), len(s.basis.terms), s.basis.terms.tobytes())
        ):
            size = min(max(_STACK_NUMBERS // (n_rows * n_terms), 1), _STACK)
            while stack := list(islice(alike, size)):
                yield from self._bayesian(stack)

    def _subset(self, rows: np.ndarray) -> _Subset:
        if self.ignored is not None:
            rows = rows & ~self.ignored if rows.dtype == bool else rows[~self.ignored[rows]]
        y = self.y[rows]
        # A mask or sorted row numbers name each row once. A resample may repeat them.
        once = rows.dtype == bool or (rows[1:] > rows[:-1]).all()
        if self.keeps_basis(len(y), len(y) if once else len(np.unique(rows))):
            return _Subset(rows, self.basis, Rows.of(self.psi, rows))
        alone = replace(self, x=self.x[rows], y=y, groups=None, ignored=None)
        return _Subset(rows, alone.basis, Rows.of(alone.psi))

    def _bayesian(self, stack: list[_Subset]) -> list[Surrogate]:
        """Fit subsets that have the same terms and the same number of rows."""
        basis, free = stack[0].basis, self.recipe.is_free
        matrices, y = [s.matrix for s in stack], np.array([self.y[s.rows] for s in stack])
        # The solver "bayes" fits its process with the polynomial, and "auto" averages the two.
        proposal, residual = self.proposal if free else None, free and self.recipe.solver == "bayes"
        nested = [
            fit_stack(matrices, y, basis.terms[:size], residual=residual, proposal=proposal)
            for size in nested_sizes(basis, self.x.shape[1])
        ]
        fits = [likeliest(each, y.shape[1]) for each in zip(*nested, strict=True)]
        bases = [self._fitted_basis(s.basis, fit) for s, fit in zip(stack, fits, strict=True)]
        if free:
            points = [self._points[rows][np.lexsort(self.x[rows].T)] for rows, *_ in stack]
            bases = with_straight_tails(bases, fits, points)
        if free and not residual:
            groups = self.units if self.has_groups else np.full(len(self.y), -1)
            runs = [FitRuns(m, self.x[rows], self.y[rows], groups[rows]) for rows, _, m in stack]
            fits = with_processes(fits, runs, basis.terms)
        return list(map(self._composed, bases, fits, y))

    def _fitted_basis(self, basis: Basis, fit: BayesianFit) -> Basis:
        """The basis of the terms that the fit chose among."""
        plain, count = without_low_fidelity(basis, self.x.shape[1]), len(fit.coefficients)
        return plain if count == len(plain.terms) else replace(basis, terms=basis.terms[:count])

    def _composed(self, basis: Basis, fit: BayesianFit, y: np.ndarray) -> Surrogate:
        low_fidelity = self.low_fidelity if basis.terms.shape[1] > self.x.shape[1] else None
        noise = max(fit.noise, float(least_scale(fit.parts.transform.apply(y))))
        return Surrogate(basis, fit.coefficients, fit.active, noise, fit.parts, low_fidelity)

    def keeps_basis(self, n_rows: int, n_different: int) -> bool:
        """Whether any subset of this size would build the very basis that all the runs do."""
        if self.declared is None or self._screens or self.low_fidelity is not None:
            return False
        if self._fewest_values - (len(self.y) - n_different) <= self.recipe.top_degree:
            return False
        return self.recipe.degree != "auto" or self.same_budget(n_rows)

    def same_budget(self, n_rows: int) -> bool:
        """Whether this many of the runs would be allowed as many candidate terms as all are."""
        (n_runs, n_inputs), caps = self.x.shape, self.caps
        full, part = (candidate_terms(self.recipe, n, n_inputs, caps) for n in (n_runs, n_rows))
        return len(full) == len(part)

    @cached_property
    def _fewest_values(self) -> int:
        return int(self.distinct[self.caps >= 0].min(initial=2 * MAX_RUNS))


def solve(psi: np.ndarray, y: np.ndarray, terms: np.ndarray, recipe: Recipe) -> Solution:
    """Run the solver. With an automatic degree, return its best solution over the degrees."""
    solver = SOLVERS[recipe.solver]
    if recipe.degree != "auto" or solver.is_bayesian or len(terms) == 1:
        return solver.solve(psi, y, terms, recipe)
    search = DegreeSearch(np.abs(y).max())
    for size in basis_sizes(terms, recipe.q_norm):
        solution = solver.solve(np.ascontiguousarray(psi[:, :size]), y, terms[:size], recipe)
        if search.offer(size, solution.error):
            best = solution
        if not search.open:
            break
    return best


def as_surrogate(basis: Basis, solution: Solution, y: np.ndarray) -> Surrogate:
    """The polynomial of a solver's solution for the outputs `y`."""
    coefficients = np.zeros(len(basis.terms))
    coefficients[: len(solution.coefficients)] = solution.coefficients
    noise = max(np.fmin(solution.error**0.5, y.std()), least_scale(y))
    return Surrogate(basis, coefficients, solution.active, float(noise))


def fold_coefficients(training: Training, labels: np.ndarray) -> np.ndarray | None:
    """The coefficients of the refit without each fold, in shape (folds, terms), from one call.

    It returns None if the solver cannot do that, if some runs are in no fold, or if the folds need
    bases of their own. It also declines a long call, which could not be interrupted.
    """
    if labels.min() < 0:
        return None
    recipe, sizes = training.recipe, np.bincount(labels)
    solve_folds = SOLVERS[recipe.solver].solve_folds
    if solve_folds is None or len(sizes) * training.psi.size > _ONE_CALL:
        return None
    if not all(training.keeps_basis(n, n) for n in set((len(labels) - sizes).tolist())):
        return None
    psi, y, terms = training.psi, training.y, training.basis.terms
    if recipe.degree != "auto" or len(terms) == 1:
        return solve_folds(psi, y, labels)[0]
    search, best = DegreeSearch.of_folds(y, labels), np.zeros((len(sizes), len(terms)))
    for size in basis_sizes(terms, recipe.q_norm):
        coefficients, errors = solve_folds(psi[:, :size], y, labels)
        better = search.offer(size, errors)
        best[better, :size] = coefficients[better]
        if not search.open.any():
            break
    return best
