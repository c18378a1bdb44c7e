"""Which fit each built-in method builds its intervals around."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpce_flow.conformal.methods import DEFAULT_METHOD, resolve
from cpce_flow.conformal.ranks import Options
from cpce_flow.surrogate.recipe import Recipe
from cpce_flow.surrogate.solvers import SOLVERS

REFERENCE = "reference"

Shape = tuple[int, int, np.ndarray]  # the runs, the inputs, and the highest degree of each input


class Fit(NamedTuple):
    solver: str
    transform: str

    @classmethod
    def shared(cls, solver: str, methods: Sequence[str]) -> "Fit":
        """The fit of methods that share a solver. Only the default by itself may transform."""
        is_alone = set(methods) - {REFERENCE} == {DEFAULT_METHOD}
        return cls(solver, "auto" if is_alone and SOLVERS[solver].is_bayesian else "none")

    def __str__(self) -> str:
        return f"the solver {self.solver}" + " with a free transform" * (self.transform == "auto")


def settle_solver(recipe: Recipe, options: Options, methods: Sequence[str], shape: Shape) -> str:
    """The solver that these methods share. It refuses those that cannot work together."""
    conformal = [method for method in methods if method != REFERENCE]
    return resolve(recipe, options, conformal, *shape)[0].solver


def settle_fits(
    recipe: Recipe, options: Options, methods: Sequence[str], shape: Shape
) -> dict[str, Fit]:
    """The default has the fit that it would have alone, and the other methods share one."""
    fits = dict.fromkeys(
        methods, Fit.shared(settle_solver(recipe, options, methods, shape), methods)
    )
    if DEFAULT_METHOD in methods:
        alone = [DEFAULT_METHOD]
        fits[DEFAULT_METHOD] = Fit.shared(settle_solver(recipe, options, alone, shape), alone)
    return fits
