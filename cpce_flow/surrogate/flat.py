"""The flat form of surrogates: stacks of plain arrays, which are evaluated and saved as they are.

A compiled kernel works out a member's value and its scale for eight points at a time, straight
from the inputs. All that it needs then stays in the first cache, where a basis matrix would not.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.kernels.compiler import inlined, kernel, one_thread, subroutine
from cpce_flow.surrogate.kernels.lanes import (
    WIDTH,
    in_lanes,
    maximum,
    minimum,
    padded_zeros,
    sqrt,
    zero_lanes,
)
from cpce_flow.surrogate.kernels.mixture import longest_term, mixed
from cpce_flow.surrogate.kernels.stacked import at_reach, reach
from cpce_flow.surrogate.parts import (
    Covariance,
    Parts,
    Surrogate,
    with_low_fidelity,
)
from cpce_flow.surrogate.processes import OVERALL_WEIGHT, AveragedProcess, ResidualProcess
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
        parts = tuple(each.renumbered(np.cumsum(used) - 1) for each in self.parts)
        return Stack(self.basis.restrict(used), self.coefficients.compress(used, axis=1), parts)

    def predict(self, x: np.ndarray, by_member: bool) -> np.ndarray:
        """Values in shape (points, members), which lie in memory `by_member` or else by point."""
        psi = self.basis.evaluate(x)
        values = (self.coefficients @ psi.T).T if by_member else psi @ self.coefficients.T
        for member, parts in enumerate(self.parts):
            values[:, member] = parts.complete(values[:, member], psi)
        return values

    @cached_property
    def evaluations(self) -> list["Evaluation"]:
        pairs = zip(self.coefficients, self.parts, strict=True)
        return [Evaluation(self.basis, *member) for member in pairs]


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

    @property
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

    @one_thread()
    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Each member's values and scales, as transformed, in shape (2, members, points)."""
        x = np.asfortranarray(with_low_fidelity(x, self.low_fidelity))  # It is read by column.
        found, member = np.empty((2, self.size, len(x))), 0
        # Stacks with the same variables, as under declared distributions, compute them once.
        for _, (*alike,) in groupby(self.stacks, lambda s: s.basis.polynomials.variables_key):
            u = alike[0].basis.polynomials.variables(x)
            for evaluation in (each for stack in alike for each in stack.evaluations):
                values, found[1, member] = evaluation.at(u)
                found[0, member] = self.transforms[member].capped(values)
                member += 1
        return found

    def scaled_at_own(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Like `scaled`, but point i is evaluated by `members[i]` alone: shape (2, points)."""
        x, found = with_low_fidelity(x, self.low_fidelity), np.empty((2, len(x)))
        each = ((stack, evaluation) for stack in self.stacks for evaluation in stack.evaluations)
        for member, (stack, evaluation) in enumerate(each):
            own = members == member
            values, scales = evaluation.at(stack.basis.polynomials.variables(x[own]))
            found[:, own] = self.transforms[member].capped(values), scales
        return found


# This many sums fill the processor's registers, so matrices are padded to a multiple of it.
_COLUMNS = 6


class _Families(NamedTuple):
    """The recurrences of `Polynomials`. Each polynomial that is needed gets a slot, in turn."""

    degrees: np.ndarray  # (variables,): the highest that is needed, or −1 for the variable itself
    a: np.ndarray
    b: np.ndarray
    knots: np.ndarray
    slopes: np.ndarray


class _Terms(NamedTuple):
    """The terms that are needed: first the process's coordinates, and last the covariance's."""

    pairs: np.ndarray  # (terms, 2): the slots of the first two factors. The last slot holds ones.
    slots: np.ndarray  # of any further factors, end to end
    ends: np.ndarray  # (terms,): where those of each term end
    coefficients: np.ndarray  # (terms,)
    centre: np.ndarray  # of the covariance
    diagonal: np.ndarray


class _Process(NamedTuple):
    """The arrays of a `GaussianProcess`. Those of the other kind, or of none, are empty."""

    slopes: np.ndarray = np.empty(0)
    runs: np.ndarray = np.empty((0, 0))
    weights: np.ndarray = np.empty(0)
    ratio: float = 0.0
    root: np.ndarray = np.empty((0, 0))
    shares: np.ndarray = np.empty(0)
    neighbourhood: float = 1.0
    squares: np.ndarray = np.empty(0)


class Evaluation:
    """One surrogate, as the tables of polynomials and products that the kernel works through."""

    def __init__(self, basis: Basis, coefficients: np.ndarray, parts: Parts) -> None:
        covariance, process = parts.covariance or Covariance.zero(), parts.process
        self._polynomials, self._process = basis.polynomials, _Process()
        rooted = covariance.root.any(axis=1)
        order, root = rooted.argsort(kind="stable"), covariance.root[rooted]
        if process is not None:
            own = process.slopes, process.runs, process.weights
            slopes, runs, weights = map(np.ascontiguousarray, own)
            self._process = _Process(slopes, runs, weights, float(process.ratio))
        if isinstance(process, ResidualProcess):
            root = np.concatenate([root, -process.correction])
            self._process = self._process._replace(root=_padded(process.root, _COLUMNS))
        elif isinstance(process, AveragedProcess):
            shares, squares = map(np.ascontiguousarray, (process.shares, process.squares))
            self._process = self._process._replace(
                shares=shares, neighbourhood=float(process.neighbourhood), squares=squares
            )
        self._root = _padded(root, _COLUMNS)
        coordinates = process.terms if process else covariance.terms[:0]
        others = coefficients != 0
        others[covariance.terms] = False
        numbers = np.concatenate([coordinates, np.flatnonzero(others), covariance.terms[order]])
        terms, weights = np.abs(basis.terms[numbers]), coefficients[numbers]
        weights[: len(coordinates)] = 0.0
        degrees = terms.max(axis=0, initial=0).astype(np.int64)
        self._n_rows = len(terms) + len(self._process.runs) + int(degrees.sum()) + 1
        places = _factors(terms, degrees)
        self._terms = _Terms(*places, weights, covariance.centre[order], covariance.diagonal[order])
        # Each contrast of a categorical input is a variable of its own.
        self._inputs = np.arange(len(degrees))
        self._contrasts = {j: degrees[j] for j in basis.polynomials.categorical}
        if self._contrasts:
            labelled = np.isin(self._inputs, list(self._contrasts))
            self._inputs = self._inputs.repeat(np.where(labelled, degrees, 1))
            degrees = np.where(labelled, -1, degrees)[self._inputs]
        a, b, knots, slopes = basis.polynomials.tables
        if degrees.max(initial=0) > a.shape[1]:
            raise ValueError(f"These polynomials end at degree {a.shape[1]}.")
        a, b, knots = (part.take(self._inputs, axis=0) for part in (a, b, knots))
        self._families = _Families(degrees, a, b, knots, slopes.take(self._inputs, axis=1))

    def at(self, u: np.ndarray) -> np.ndarray:
        """The values and the scales, in shape (2, points), from the polynomials' `variables`."""
        n_points = u.shape[1]
        if self._contrasts:
            given, u = u, u[self._inputs]
            for j, count in self._contrasts.items():
                u[self._inputs == j] = self._polynomials.contrasts_at(j, given[j])[1 : count + 1]
        u, work = _padded(u, WIDTH), padded_zeros(self._n_rows, WIDTH)[: self._n_rows]
        out = np.empty((2, u.shape[1]))
        _evaluate(u, self._families, self._terms, self._process, self._root, work, out)
        return out[:, :n_points]


def _factors(terms: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slots of each term's factors, as the first three fields of `_Terms` hold them."""
    term, j = terms.nonzero()
    slots = ((degrees.cumsum() - degrees - 1)[j] + terms[term, j]).astype(np.uint32)
    place = np.arange(len(term)) - np.searchsorted(term, term)
    pairs, early = np.full((len(terms), 2), degrees.sum(), dtype=np.uint32), place < 2
    pairs[term[early], place[early]] = slots[early]
    ends = np.bincount(term[~early], minlength=len(terms)).cumsum()
    return pairs, slots[~early], ends.astype(np.uint32)


def _padded(matrix: np.ndarray, multiple: int) -> np.ndarray:
    n_rows, n_columns = matrix.shape
    if n_columns % multiple == 0:
        return np.ascontiguousarray(matrix)
    padded = np.zeros((n_rows, n_columns + -n_columns % multiple))
    padded[:, :n_columns] = matrix
    return padded


@kernel
def _evaluate(
    u: np.ndarray,
    families: _Families,
    terms: _Terms,
    process: _Process,
    root: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the values and the scales into the two rows of `out`.

    `root` holds the rows of the covariance's factor that are not zero, and then minus a residual
    process's correction. `work` has a row for each term, each run of the process, and each slot.
    """
    rows, found, n_terms = in_lanes(work), in_lanes(out), len(terms.ends)
    first, last = n_terms - len(terms.centre), n_terms + len(process.runs)
    offsets, kernels, slots = rows[first:last], rows[n_terms:last], rows[last:]
    end = last if len(process.root) else n_terms
    rooted = rows[end - len(root) : end]
    slots[len(slots) - 1, 0] = zero_lanes() + 1.0
    for tile in range(found.shape[1]):
        _recur(in_lanes(u), tile, families, slots)
        value = other = zero_lanes()  # Two sums take turns, so that their additions overlap.
        place = np.uint64(0)
        for t in range(n_terms):
            term = slots[terms.pairs[t, 0], 0] * slots[terms.pairs[t, 1], 0]
            while place < terms.ends[t]:
                term *= slots[terms.slots[place], 0]
                place += np.uint64(1)
            rows[t, 0] = term
            value, other = other, value + terms.coefficients[t] * term
        value, square, other = value + other, zero_lanes() + 1.0, zero_lanes()
        for t in range(len(terms.centre)):
            offsets[t, 0] = offset = offsets[t, 0] - terms.centre[t]
            square, other = other, square + terms.diagonal[t] * offset * offset
        _squared_distances(process, rows, kernels)
        factor = zero_lanes() + 1.0
        if len(process.root):
            value += _residual_value(process, kernels)
            explained = _sum_of_squares(process.root, kernels, _COLUMNS)
            square += process.ratio * maximum(0.0, 1.0 - explained)
        elif len(kernels):
            factor = _local_mean(process, kernels)
            value += _averaged_value(process, kernels)
        found[0, tile] = value
        found[1, tile] = sqrt(factor * (square + other + _sum_of_squares(root, rooted, len(root))))


@inlined
def _recur(u: np.ndarray, tile: int, families: _Families, slots: np.ndarray) -> None:
    slot = np.uint64(0)
    for j in range(len(u)):
        if families.degrees[j] < 0:
            slots[slot, 0] = u[j, tile]
            slot += np.uint64(1)
        if families.degrees[j] <= 0:
            continue
        within = minimum(families.knots[j, 1], maximum(families.knots[j, 0], u[j, tile]))
        below, above = minimum(0.0, u[j, tile] - within), maximum(0.0, u[j, tile] - within)
        earlier, current, back = zero_lanes(), zero_lanes() + 1.0, 0.0
        for k in range(families.degrees[j]):
            scale = 1 / families.b[j, k]
            following = (within - families.a[j, k]) * scale * current - back * scale * earlier
            earlier, current, back = current, following, families.b[j, k] if scale else 0.0
            slopes = families.slopes[k + 1, j]
            slots[slot, 0] = current + slopes[0] * below + slopes[1] * above
            slot += np.uint64(1)


@inlined
def _squared_distances(process: _Process, rows: np.ndarray, kernels: np.ndarray) -> None:
    """Scale the process's coordinates in `rows`, and write one for each run into `kernels`."""
    for c in range(len(process.slopes)):
        rows[c, 0] *= process.slopes[c]
    for run in range(len(kernels)):
        squares = zero_lanes()
        for c in range(len(process.slopes)):
            gap = rows[c, 0] - process.runs[run, c]
            squares += gap * gap
        kernels[run, 0] = squares


@inlined
def _residual_value(process: _Process, kernels: np.ndarray) -> Any:
    """It replaces the squared distances in `kernels` by the Matérn kernel."""
    for run in range(len(kernels)):
        kernels[run, 0] = reach(kernels[run, 0])
    value = zero_lanes()
    for run in range(len(kernels)):
        kernels[run, 0] = at_reach(kernels[run, 0])[0]
        value += process.weights[run] * kernels[run, 0]
    return value


@inlined
def _averaged_value(process: _Process, kernels: np.ndarray) -> Any:
    """It overwrites the squared distances. Two short loops let the processor overlap more work."""
    for run in range(len(kernels)):
        kernels[run, 0] = longest_term(kernels[run, 0])
    value = zero_lanes()
    for run in range(len(kernels)):
        value += process.weights[run] * mixed(kernels[run, 0], process.shares)
    return value


@inlined
def _local_mean(process: _Process, distances: np.ndarray) -> Any:
    """The weighted mean of the runs' squared errors, from the squared distances to them."""
    total = weighted = zero_lanes() + OVERALL_WEIGHT
    for run in range(len(distances)):
        near = process.neighbourhood / (process.neighbourhood + distances[run, 0])
        near *= near * near
        total, weighted = total + near, weighted + process.squares[run] * near
    return weighted / total


@subroutine
def _sum_of_squares(matrix: np.ndarray, rows: np.ndarray, band: int) -> Any:
    """‖matrixᵀ rows‖², if each block of columns is zero from `band` rows below the diagonal."""
    total = zero_lanes()
    for block in range(matrix.shape[1] // _COLUMNS):
        a = b = c = d = e = f = zero_lanes()
        start = _COLUMNS * block
        for k in range(min(start + band, len(rows))):
            row, m = rows[k, 0], matrix[k, start:]
            a, b, c = a + m[0] * row, b + m[1] * row, c + m[2] * row
            d, e, f = d + m[3] * row, e + m[4] * row, f + m[5] * row
        total += a * a + b * b + c * c + d * d + e * e + f * f
    return total
