"""From runs to a fitted expansion, with everything that is learnt on the way."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from cpce_flow.errors import InputError
from cpce_flow.pce.basis import Basis, in_order, multi_indices
from cpce_flow.pce.checks import check_choice
from cpce_flow.pce.degrees import DegreeSearch, basis_sizes
from cpce_flow.pce.inferred import inferred_polynomials
from cpce_flow.pce.laws import Law
from cpce_flow.pce.polynomials import (
    Polynomials,
    data_polynomials,
    distinct_values,
    law_polynomials,
)
from cpce_flow.pce.recipe import MAX_INPUTS, MAX_MATRIX, MAX_RUNS, MAX_TERMS, Recipe
from cpce_flow.pce.solvers import SOLVERS
from cpce_flow.pce.solvers.fit import Fit
from cpce_flow.pce.solvers.ols import LeastSquares

# Folds × runs × terms that LARS gets through in a fraction of a second.
_ONE_CALL = 20_000_000


@dataclass(frozen=True)
class Surrogate:
    basis: Basis
    fit: Fit

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self._selected.evaluate(x) @ self.fit.coefficients[self.fit.active]

    @cached_property
    def _selected(self) -> Basis:
        return self.basis.restrict(self.fit.active)


@dataclass(frozen=True)
class Training:
    """Runs and a recipe. The basis and the fit are made when they are first asked for."""

    x: np.ndarray  # (runs, inputs)
    y: np.ndarray  # (runs,)
    declared: Polynomials | None  # None builds the polynomials from `x`
    recipe: Recipe

    @classmethod
    def build(
        cls, x: np.ndarray, y: np.ndarray, laws: Iterable[Law] | None, recipe: Recipe
    ) -> "Training":
        declared = None if laws is None else law_polynomials(list(laws), recipe.top_degree)
        x, y = np.ascontiguousarray(x, dtype=float), np.array(y, dtype=float)
        return cls(x, y, declared, recipe)

    @cached_property
    def distinct(self) -> np.ndarray:
        """The number of values that each input takes."""
        return distinct_values(self.x)

    @cached_property
    def basis(self) -> Basis:
        terms = candidate_terms(self.recipe, len(self.x), self.x.shape[1], self.distinct - 1)
        # A degree that the user gives is a degree in the inputs themselves.
        free = self.recipe.degree == "auto" and SOLVERS[self.recipe.solver].learns_degree
        from_data = inferred_polynomials if free else data_polynomials
        polynomials = self.declared or from_data(self.x, int(terms.max()))
        carried = (terms <= polynomials.degrees).all(axis=1)
        return Basis(polynomials, terms if carried.all() else terms[carried])

    @cached_property
    def psi(self) -> np.ndarray:
        """The basis matrix, shape (runs, terms)."""
        with np.errstate(over="ignore", invalid="ignore"):
            psi = np.ascontiguousarray(self.basis.evaluate(self.x))
        if not np.abs(psi).max() < 1e100:
            raise InputError(
                "The polynomials overflow, because runs lie far outside their declared laws. "
                "Check the laws' units."
            )
        return psi

    @cached_property
    def surrogate(self) -> Surrogate:
        if self.recipe.solver == "ols" and self.recipe.degree != "auto":
            return Surrogate(self.basis, self._factored.fit(self.y))  # Intervals share the QR.
        return Surrogate(self.basis, learn(self.psi, self.y, self.basis.terms, self.recipe))

    @property
    def fixed_terms(self) -> bool:
        """Whether the runs had no say in the candidate terms, but for dropping constant inputs."""
        capped = (self.distinct > 1) & (self.distinct <= self.recipe.top_degree)
        return self.recipe.degree != "auto" and not capped.any()

    @property
    def searched_terms(self) -> np.ndarray:
        """The numbers of the terms that the solver chose among: those of the selected degree."""
        return np.arange(self.surrogate.fit.searched or len(self.basis.terms))

    def rows_of(self, basis: Basis, rows: np.ndarray) -> np.ndarray:
        """The matrix of a refit's basis at these runs."""
        return self.psi[rows] if basis is self.basis else basis.evaluate(self.x[rows])

    def least_squares(self, active: np.ndarray) -> LeastSquares:
        """The factored basis matrix of these terms."""
        if np.array_equal(active, np.arange(len(self.basis.terms))):
            return self._factored
        return LeastSquares.factor(self.psi[:, active])

    @cached_property
    def _factored(self) -> LeastSquares:
        return LeastSquares.factor(self.psi)

    def refit(self, rows: np.ndarray) -> Surrogate:
        """What the recipe learns from these rows alone: basis, degree, terms, coefficients."""
        y = self.y[rows]
        # A mask or sorted row numbers name each row once. A resample may repeat them.
        once = rows.dtype == bool or (rows[1:] > rows[:-1]).all()
        if self._keeps_basis(len(y), len(y) if once else len(np.unique(rows))):
            return Surrogate(self.basis, learn(self.psi[rows], y, self.basis.terms, self.recipe))
        return replace(self, x=self.x[rows], y=y).surrogate

    def refit_folds(self, labels: np.ndarray) -> np.ndarray | None:
        """The coefficients of `refit` without each fold, shape (folds, terms), in one call.

        None if the solver has no such call, if the folds need bases of their own, or if the call
        would be long. It could not be interrupted, and would save nothing.
        """
        solve_folds, sizes = SOLVERS[self.recipe.solver].solve_folds, np.bincount(labels)
        if solve_folds is None or len(sizes) * self.psi.size > _ONE_CALL:
            return None
        if not all(self._keeps_basis(n, n) for n in set((len(labels) - sizes).tolist())):
            return None
        if self.recipe.degree != "auto" or len(self.basis.terms) == 1:
            return solve_folds(self.psi, self.y, labels)[0]
        search, best = (
            DegreeSearch.of_folds(self.y, labels),
            np.zeros((len(sizes), self.psi.shape[1])),
        )
        for size in basis_sizes(self.basis.terms, self.recipe.q_norm):
            coefficients, errors = solve_folds(self.psi[:, :size], self.y, labels)
            better = search.offer(size, errors)
            best[better, :size] = coefficients[better]
            if not search.open.any():
                break
        return best

    def _keeps_basis(self, n_rows: int, n_different: int) -> bool:
        """Whether any such subset of the rows would build the very basis that all of them do."""
        if self.declared is None:
            return False
        if self._fewest_values - (len(self.y) - n_different) <= self.recipe.top_degree:
            return False
        return self.recipe.degree != "auto" or self.same_budget(n_rows)

    def same_budget(self, n_rows: int) -> bool:
        """Whether this many of the runs would be allowed the candidate terms of them all."""
        (n_runs, n_inputs), caps = self.x.shape, self.distinct - 1
        full, part = (candidate_terms(self.recipe, n, n_inputs, caps) for n in (n_runs, n_rows))
        return len(full) == len(part)

    @cached_property
    def _fewest_values(self) -> int:
        return int(self.distinct.min())


def learn(psi: np.ndarray, y: np.ndarray, terms: np.ndarray, recipe: Recipe) -> Fit:
    """Run the solver, at each degree in turn if the degree is automatic."""
    solver = SOLVERS[recipe.solver]
    if recipe.degree != "auto" or solver.learns_degree or len(terms) == 1:
        return solver.solve(psi, y, terms, recipe)
    search = DegreeSearch(np.abs(y).max())
    for size in basis_sizes(terms, recipe.q_norm):
        fit = solver.solve(np.ascontiguousarray(psi[:, :size]), y, terms[:size], recipe)
        if search.offer(size, fit.error):
            best = fit
        if not search.open:
            break
    searched = len(best.coefficients)
    coefficients = np.concatenate([best.coefficients, np.zeros(len(terms) - searched)])
    return replace(best, coefficients=coefficients, searched=searched)


def candidate_terms(
    recipe: Recipe, n_runs: int, n_inputs: int, caps: np.ndarray | None = None
) -> np.ndarray:
    """The multi-indices that the solver may use, shape (terms, inputs).

    `caps` is the highest degree that the values of each input can carry.
    """
    top = recipe.top_degree
    each = (top,) * n_inputs if caps is None else tuple(np.minimum(caps, top).tolist())
    return _candidate_terms(recipe, n_runs, each)


@lru_cache(maxsize=128)
def _candidate_terms(recipe: Recipe, n_runs: int, caps: tuple[int, ...]) -> np.ndarray:
    check_choice("solver", recipe.solver, SOLVERS)
    for what, count, most in ("runs", n_runs, MAX_RUNS), ("inputs", len(caps), MAX_INPUTS):
        if count > most:
            raise InputError(f"There are {count:,} {what}, and the limit is {most:,}. Use fewer.")
    limit = min(MAX_TERMS, MAX_MATRIX // max(n_runs, 1))

    def up_to(degree: int, most: int) -> np.ndarray | None:
        return multi_indices(caps, degree, recipe.q_norm, recipe.max_interaction, most)

    automatic = recipe.degree == "auto"
    terms = up_to(1 if automatic else recipe.top_degree, limit)
    if terms is None:
        raise InputError(
            f"Degree {recipe.degree} in {len(caps)} inputs gives more than {limit:,} terms, the "
            f"limit for {n_runs:,} runs. Lower degree, q_norm or max_interaction."
        )
    if automatic:
        budget = min(limit, SOLVERS[recipe.solver].term_budget(n_runs))
        for degree in range(2, recipe.top_degree + 1):
            if (larger := up_to(degree, budget)) is None:
                break
            terms = larger
        if SOLVERS[recipe.solver].learns_degree:
            terms = _with_simple_terms(terms, recipe, caps, min(budget, limit // 7))
    return terms


def _with_simple_terms(
    terms: np.ndarray, recipe: Recipe, caps: tuple[int, ...], budget: int
) -> np.ndarray:
    """Add terms of higher degree in one input or two, which many inputs would crowd out."""
    for interaction in range(1, min(2, recipe.max_interaction or 2) + 1):
        simple = terms[:1]
        for degree in range(2, recipe.top_degree + 1):
            most = 3 * budget if degree == 2 else budget * interaction // 2
            if (larger := multi_indices(caps, degree, recipe.q_norm, interaction, most)) is None:
                break
            simple = larger
        terms = np.unique(np.vstack([terms, simple]), axis=0)
    return in_order(terms, recipe.q_norm)
