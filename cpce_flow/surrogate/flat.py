"""The flat form of surrogates: stacks of plain arrays, to be evaluated and saved as they are."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cpce_flow.numerics import blocks
from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.evaluation import Evaluation, Member
from cpce_flow.surrogate.kernels.lanes import WIDTH
from cpce_flow.surrogate.parts import Parts, Surrogate, with_low_fidelity
from cpce_flow.surrogate.polynomials import Variables
from cpce_flow.surrogate.transforms import Transform


@dataclass(frozen=True)
class Stack:
    """Surrogates that share a basis, so that one matrix product evaluates their polynomials."""

    basis: Basis
    coefficients: np.ndarray  # (members, terms)
    parts: tuple[Parts, ...] = ()  # for each member; empty if all are plain polynomials

    def trimmed(self) -> "Stack":
        """Drop the terms that no member uses."""
        used = np.asarray(self.coefficients.any(axis=0))
        used[[0, *(j for each in self.parts for j in each.terms)]] = True
        numbers = np.cumsum(used) - 1
        parts = tuple(each.renumbered(numbers) for each in self.parts)
        return Stack(self.basis.restrict(used), self.coefficients.compress(used, axis=1), parts)

    def predict(self, x: np.ndarray, by_member: bool) -> np.ndarray:
        """Values in shape (points, members), which lie in memory `by_member` or else by point."""
        psi = self.basis.evaluate(x)
        values = (self.coefficients @ psi.T).T if by_member else psi @ self.coefficients.T
        for member, parts in enumerate(self.parts):
            values[:, member] = parts.complete(values[:, member], psi)
        return values


class _Members(NamedTuple):
    """All members of a scaled ensemble, ready for evaluation."""

    evaluation: Evaluation
    variables: Variables  # Members that have the same ones, as under declared distributions, share.
    starts: np.ndarray  # where those of each member begin
    caps: np.ndarray  # (members, 1): of their transforms


@dataclass(frozen=True)
class Ensemble:
    """Any number of surrogates, such as the fits of all folds, as stacks of arrays."""

    stacks: tuple[Stack, ...]
    low_fidelity: Surrogate | None = None  # All members that use one share it.

    @classmethod
    def of(cls, surrogates: Iterable[Surrogate], *, scaled: bool = False) -> "Ensemble":
        """Flatten the surrogates. Their covariances are kept only if `scaled` will be called."""
        stacks, low_fidelity = [], None
        for _, (*group,) in groupby(list(surrogates), lambda each: id(each.basis)):
            parts = tuple(s.parts if scaled else s.parts._replace(covariance=None) for s in group)
            plain = not scaled and all(each.is_polynomial for each in group)
            coefficients = np.array([each.coefficients for each in group])
            stacks.append(Stack(group[0].basis, coefficients, () if plain else parts).trimmed())
            low_fidelity = low_fidelity or group[0].low_fidelity
        return cls(tuple(stacks), low_fidelity)

    @cached_property
    def size(self) -> int:
        return sum(len(stack.coefficients) for stack in self.stacks)

    @cached_property
    def transforms(self) -> list[Transform]:
        """The transform of each member of a scaled ensemble."""
        return [parts.transform for stack in self.stacks for parts in stack.parts]

    def predict(self, x: np.ndarray, *, by_member: bool = False) -> np.ndarray:
        """Values in shape (points, members), which lie in memory `by_member` or else by point."""
        x = with_low_fidelity(x, self.low_fidelity)
        values = [stack.predict(x, by_member) for stack in self.stacks]
        return values[0] if len(values) == 1 else np.hstack(values)

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Each member's values and scales, as transformed, in shape (2, members, points)."""
        if not (self.size and len(x)):
            return np.empty((2, self.size, len(x)))
        evaluation, variables, starts, caps = self._members
        x = with_low_fidelity(x, self.low_fidelity)
        parts = blocks(len(x), len(variables.unit), least=WIDTH)
        each = [evaluation.at(variables(x[part]), starts) for part in parts]
        found = each[0] if len(each) == 1 else np.concatenate(each, axis=-1)
        np.minimum(np.maximum(found[0], -caps), caps, out=found[0])
        return found

    def scaled_at_own(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Like `scaled`, but each point with just its one of the `members`: shape (2, points)."""
        found = np.empty((2, len(x)))
        for part in blocks(len(x), self.size):
            found[:, part] = self.scaled(x[part])[:, members[part], np.arange(len(x[part]))]
        return found

    @cached_property
    def _members(self) -> _Members:
        members = [
            Member(stack.basis, coefficients, parts.process, parts.covariance)
            for stack in self.stacks
            for coefficients, parts in zip(stack.coefficients, stack.parts, strict=True)
        ]
        variables = Variables.joined([each.basis.polynomials.variables for each in members])
        caps = np.array([[transform.parameters[1] or np.inf] for transform in self.transforms])
        return _Members(Evaluation(members), *variables, caps)
