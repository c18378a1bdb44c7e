"""A fitted surrogate, and the parts that it is composed of.

    y ≈ transform⁻¹( Σⱼ cⱼ ψⱼ(v) + process(v) ),   with v = (x, low_fidelity(x))

Every surrogate has the polynomial. Only the Bayesian solvers add the other parts.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpce_flow.numerics import blocks, refuse_overflow
from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.evaluation import Evaluation, Member
from cpce_flow.surrogate.processes import GaussianProcess
from cpce_flow.surrogate.transforms import IDENTITY, Transform


class Parts(NamedTuple):
    """What a surrogate has beside its polynomial. The default is nothing."""

    transform: Transform = IDENTITY
    process: GaussianProcess | None = None
    covariance: Covariance | None = None

    @property
    def terms(self) -> list[int]:
        """The numbers of the terms that the parts refer to."""
        return [j for part in (self.process, self.covariance) if part for j in part.terms.tolist()]

    @property
    def is_rough(self) -> bool:
        """Whether a process follows what the polynomial cannot, such as a kink or a bump."""
        return self.process is not None and self.process.is_needed

    def renumbered(self, numbers: np.ndarray) -> "Parts":
        """The same parts, for a basis in which term j has become term `numbers[j]`."""
        transform, process, covariance = self
        return Parts(
            transform,
            process and replace(process, terms=numbers[process.terms]),
            covariance and replace(covariance, terms=numbers[covariance.terms]),
        )

    def complete(self, polynomial: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """The predictions, from the polynomial's values and the basis matrix."""
        if self.process is not None:
            polynomial = polynomial + self.process.kernel(psi) @ self.process.weights
        return self.transform.undo(self.transform.capped(polynomial))


@dataclass(frozen=True)
class Surrogate:
    basis: Basis
    coefficients: np.ndarray  # (terms,), zero outside `active`
    active: np.ndarray  # the numbers of the selected terms, with the constant first
    noise: float = 0.0  # the standard deviation that the fit leaves unexplained, as transformed
    parts: Parts = field(default_factory=Parts)
    low_fidelity: "Surrogate | None" = None  # that of a cheaper simulator, if the basis uses it

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The values at the points `x`. They may overflow, which `checked_predict` refuses."""
        own, values = self.selected, np.empty(len(x))
        # A plain polynomial is one product. Only the other parts repay the kernel's set-up.
        is_plain = own.parts.process is None and own.basis.polynomials.knots is None
        for block in blocks(len(x), len(self.active) if is_plain else x.shape[1]):
            v = with_low_fidelity(x[block], self.low_fidelity)
            if is_plain:
                values[block] = own.basis.evaluate(v) @ own.coefficients
            else:
                values[block] = own._evaluation.at(own.basis.polynomials.variables(v))[0, 0]
        return own.parts.transform.undo(own.parts.transform.capped(values))

    @cached_property
    def _evaluation(self) -> Evaluation:
        return Evaluation([Member(self.basis, self.coefficients, self.parts.process)])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of `predict`, in shape (points, inputs)."""
        own, found, count = self.selected, np.empty(x.shape), x.shape[1]
        transform, process, _ = own.parts
        for block in blocks(len(x), len(self.active)):
            psi = own.basis.evaluate(v := with_low_fidelity(x[block], self.low_fidelity))
            z, by_term = psi @ own.coefficients, np.tile(own.coefficients, (len(v), 1))
            if process is not None:
                z += process.kernel(psi) @ process.weights
                by_term[:, process.terms] += process.gradient(psi)
            by_variable = own.basis.gradient(v, by_term) * transform.slope(z)[:, None]
            found[block] = by_variable[:, :count]
            if self.low_fidelity is not None:
                through = by_variable[:, count:].sum(axis=1, keepdims=True)
                found[block] += through * self.low_fidelity.gradient(x[block])
        return found

    def checked_predict(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.predict(x)
        refuse_overflow(x, np.isfinite(values))
        return values

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """The basis matrix at the points `x`, in shape (points, terms)."""
        return self.basis.evaluate(with_low_fidelity(x, self.low_fidelity))

    @cached_property
    def selected(self) -> "Surrogate":
        """The same function, with nothing but what its predictions need."""
        return replace(self, parts=self.parts._replace(covariance=None)).on_terms(self.active)

    def on_terms(self, kept: np.ndarray) -> "Surrogate":
        """The same surrogate on a smaller basis, which has all the terms that it refers to."""
        numbers = np.full(len(self.coefficients), -1)
        numbers[kept] = np.arange(len(kept))
        active = numbers[self.active]
        polynomial = self.basis.restrict(kept), self.coefficients[kept], active[active >= 0]
        return Surrogate(*polynomial, self.noise, self.parts.renumbered(numbers), self.low_fidelity)

    @property
    def is_polynomial(self) -> bool:
        transform, process, _ = self.parts
        return transform == IDENTITY and process is None and self.low_fidelity is None


def with_low_fidelity(x: np.ndarray, low_fidelity: Surrogate | None) -> np.ndarray:
    """Append that surrogate's prediction twice: for its own terms, and for its logarithm's."""
    if low_fidelity is None:
        return x
    return np.vstack([x.T, *[low_fidelity.predict(x)] * 2]).T
