"""Orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993).

Each step adds the term that is most correlated with the residual of the least-squares fit so far.
The step with the least corrected leave-one-out error is kept, as in Hybrid LARS.
"""

import numpy as np

from cpce_flow.pce.recipe import Recipe
from cpce_flow.pce.solvers.fit import Fit
from cpce_flow.pce.solvers.lars import hybrid_lars, new_lar


def solve(psi: np.ndarray, y: np.ndarray, terms: np.ndarray, recipe: Recipe) -> Fit:
    pursuit, coefficients = new_lar(*psi.shape)._replace(greedy=True), np.zeros(len(terms))
    _, best = hybrid_lars(pursuit, psi, y, coefficients)
    return Fit(coefficients, pursuit.order[: best + 1].copy(), float(pursuit.errors[best]))
