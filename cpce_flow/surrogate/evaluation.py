"""The values of surrogates and the scales of their errors, straight from their variables.

Each surrogate is restated as tables of polynomials and products. A compiled kernel works through
those for eight points at a time. All that it needs then stays in the first cache, where a basis
matrix would not.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cpce_flow.surrogate.basis import Basis
from cpce_flow.surrogate.covariance import Covariance
from cpce_flow.surrogate.kernels.compiler import inlined, kernel, subroutine
from cpce_flow.surrogate.kernels.covariances import at_reach, longest_term, mixed, reach
from cpce_flow.surrogate.kernels.lanes import (
    WIDTH,
    in_lanes,
    maximum,
    minimum,
    padded_zeros,
    sqrt,
    zero_lanes,
)
from cpce_flow.surrogate.polynomials import Polynomials
from cpce_flow.surrogate.processes import (
    OVERALL_WEIGHT,
    AveragedProcess,
    GaussianProcess,
    ResidualProcess,
)

# This many sums fill the processor's registers, so matrices are padded to a multiple of it.
_COLUMNS = 6


class Member(NamedTuple):
    """A surrogate to evaluate. Without a covariance its scale is 1, and costs nothing."""

    basis: Basis
    coefficients: np.ndarray
    process: GaussianProcess | None = None
    covariance: Covariance | None = None


class _Slots(NamedTuple):
    """Each polynomial or contrast that is needed gets a slot, in turn. The last slot holds ones.

    The terms that are needed begin with the process's coordinates, and end with the covariance's.
    """

    counts: np.ndarray  # (variables,): how many slots each has
    labelled: np.ndarray  # (variables,): whether those are contrasts
    pairs: np.ndarray  # (terms, 2): the slots of each term's first two factors
    further: np.ndarray  # the slots of any further factors, end to end
    ends: np.ndarray  # (terms,): where those of each term end


class _Families(NamedTuple):
    """The tables of `Polynomials`."""

    a: np.ndarray
    b: np.ndarray
    knots: np.ndarray
    slopes: np.ndarray  # (degrees, 2 × variables)
    contrasts: np.ndarray  # (contrasts, labels + 1): those that have a slot


class _Terms(NamedTuple):
    coefficients: np.ndarray  # (terms,)
    centre: np.ndarray  # of the covariance
    diagonal: np.ndarray
    # The rows of the covariance's factor that are not zero, then minus a process's correction.
    root: np.ndarray


class _Process(NamedTuple):
    """The arrays of a `GaussianProcess`. Those of the other kind, or of none, are empty."""

    slopes: np.ndarray = np.empty(0)
    runs: np.ndarray = np.empty((0, 0))
    weights: np.ndarray = np.empty(0)
    ratio: np.ndarray = np.empty(0)  # (1,)
    root: np.ndarray = np.empty((0, 0))
    shares: np.ndarray = np.empty(0)
    neighbourhood: np.ndarray = np.empty(0)  # (1,)
    squares: np.ndarray = np.empty(0)


class _Packed(NamedTuple):
    """The arrays of all members end to end, so that one call of the kernel serves them all."""

    numbers: np.ndarray
    places: np.ndarray  # (members, arrays, 3): the start, the length and the width of each

    @classmethod
    def of(cls, members: Sequence[Sequence[np.ndarray]]) -> "_Packed":
        arrays = [array for own in members for array in own]
        places = np.empty((3, len(arrays)), np.int64)
        places[1], places[2] = list(map(len, arrays)), [array.size for array in arrays]
        places[0] = places[2].cumsum() - places[2]
        places[2] //= np.maximum(places[1], 1)
        return cls(np.concatenate(arrays, axis=None), places.T.copy().reshape(len(members), -1, 3))


class Evaluation:
    """Some surrogates, in the form that the kernel takes."""

    def __init__(self, members: Sequence[Member]) -> None:
        slots, floats, rows = zip(*map(_tables, members), strict=True)
        self._packed, self._n_rows = (*_Packed.of(slots), *_Packed.of(floats)), max(rows)

    def at(self, u: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """The values and the scales, in shape (2, members, points).

        `u` holds the polynomials' `variables`. Those of each member begin in the first row, or in
        that which `starts` gives for it.
        """
        count, n_points, u = len(self._packed[1]), u.shape[1], _padded(u, WIDTH)
        starts = np.zeros(count, np.int64) if starts is None else starts
        found, work = np.empty((2, count, u.shape[1])), padded_zeros(self._n_rows, WIDTH)
        _evaluate_each(u, starts, *self._packed, work, found)
        return np.ascontiguousarray(found[..., :n_points])


def _tables(member: Member) -> tuple[_Slots, tuple[np.ndarray, ...], int]:
    """Its arrays of whole numbers, its other arrays, and the rows that the kernel's work takes."""
    basis, coefficients, process, covariance = member
    own = _process_tables(process, scaled=covariance is not None)
    covariance = covariance or Covariance.zero()
    rooted = covariance.root.any(axis=1)
    order, root = rooted.argsort(kind="stable"), covariance.root[rooted]
    if isinstance(process, ResidualProcess) and len(own.root):
        root = np.concatenate([root, -process.correction])
    coordinates, others = process.terms if process else covariance.terms[:0], coefficients != 0
    others[covariance.terms] = False
    numbers = np.concatenate([coordinates, others.nonzero()[0], covariance.terms[order]])
    weights = coefficients[numbers]
    weights[: len(coordinates)] = 0.0
    slots = _slots(basis.terms.take(numbers, axis=0), basis.polynomials.categorical)
    families = _families(basis.polynomials, slots.counts)
    spread = covariance.centre[order], covariance.diagonal[order], _padded(root, _COLUMNS)
    n_rows = len(numbers) + len(own.runs) + sum(slots.counts.tolist()) + 1
    return slots, (*families, *_Terms(weights, *spread), *own), n_rows


def _process_tables(process: GaussianProcess | None, *, scaled: bool) -> _Process:
    if process is None:
        return _Process()
    shared = process.slopes, process.runs, process.weights, np.array([process.ratio])
    if isinstance(process, AveragedProcess):
        local = np.array([process.neighbourhood]), process.squares[: None if scaled else 0]
        return _Process(*shared, np.empty((0, 0)), process.shares, *local)
    assert isinstance(process, ResidualProcess)
    return _Process(*shared, _padded(process.root, _COLUMNS)) if scaled else _Process(*shared)


def _families(polynomials: Polynomials, counts: np.ndarray) -> _Families:
    contrasts, degrees = [], counts.tolist()
    for j, own in polynomials.contrasts.items():
        contrasts.append(own[1 : 1 + degrees[j]])
        degrees[j] = 0
    if max(degrees) > polynomials.a.shape[1]:
        raise ValueError(f"These polynomials end at degree {polynomials.a.shape[1]}.")
    a, b, knots, slopes = polynomials.tables
    return _Families(a, b, knots, slopes, np.vstack(contrasts) if contrasts else np.empty((0, 0)))


def _slots(terms: np.ndarray, categorical: list[int]) -> _Slots:
    terms, (n_terms, n_variables) = np.abs(terms, dtype=np.int64, order="C"), terms.shape
    shapes = n_variables, n_variables, (n_terms, 2), np.count_nonzero(terms), n_terms
    slots = _Slots(*(np.zeros(shape, np.uint32) for shape in shapes))
    for j in categorical:
        slots.labelled[j] = True
    _fill_slots(terms, slots.counts, slots.pairs, slots.further, slots.ends)
    return slots._replace(further=slots.further[: slots.ends[-1] if n_terms else 0])


@kernel
def _fill_slots(
    terms: np.ndarray, counts: np.ndarray, pairs: np.ndarray, further: np.ndarray, ends: np.ndarray
) -> None:
    place, ones = 0, 0
    for j in range(len(counts)):
        for t in range(len(terms)):
            counts[j] = max(counts[j], terms[t, j])
        ones += counts[j]
    for t in range(len(terms)):
        pairs[t, 0] = pairs[t, 1] = ones
        factors, before = 0, -1
        for j in range(len(counts)):
            if terms[t, j] and factors < 2:
                pairs[t, factors], factors = before + terms[t, j], factors + 1
            elif terms[t, j]:
                further[place], place = before + terms[t, j], place + 1
            before += counts[j]
        ends[t] = place


def _padded(matrix: np.ndarray, multiple: int) -> np.ndarray:
    n_rows, n_columns = matrix.shape
    if n_columns % multiple == 0:
        return np.ascontiguousarray(matrix)
    padded = np.zeros((n_rows, n_columns + -n_columns % multiple))
    padded[:, :n_columns] = matrix
    return padded


@inlined
def _vector(numbers: np.ndarray, places: np.ndarray, k: int) -> np.ndarray:
    return numbers[places[k, 0] : places[k, 0] + places[k, 1]]


@inlined
def _matrix(numbers: np.ndarray, places: np.ndarray, k: int) -> np.ndarray:
    start, length, width = places[k, 0], places[k, 1], places[k, 2]
    return numbers[start : start + length * width].reshape(length, width)


@kernel
def _evaluate_each(
    u: np.ndarray,
    starts: np.ndarray,
    whole: np.ndarray,
    whole_places: np.ndarray,
    floats: np.ndarray,
    float_places: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Unpack each member's arrays, in the order in which `_tables` gives them, and evaluate it."""
    for member in range(len(starts)):
        own, k = whole_places[member], 0
        slots = _Slots(
            counts=_vector(whole, own, k),
            labelled=_vector(whole, own, k + 1),
            pairs=_matrix(whole, own, k + 2),
            further=_vector(whole, own, k + 3),
            ends=_vector(whole, own, k + 4),
        )
        own = float_places[member]
        families = _Families(
            a=_matrix(floats, own, k),
            b=_matrix(floats, own, k + 1),
            knots=_matrix(floats, own, k + 2),
            slopes=_matrix(floats, own, k + 3),
            contrasts=_matrix(floats, own, k + 4),
        )
        k += len(families)
        terms = _Terms(
            coefficients=_vector(floats, own, k),
            centre=_vector(floats, own, k + 1),
            diagonal=_vector(floats, own, k + 2),
            root=_matrix(floats, own, k + 3),
        )
        k += len(terms)
        process = _Process(
            slopes=_vector(floats, own, k),
            runs=_matrix(floats, own, k + 1),
            weights=_vector(floats, own, k + 2),
            ratio=_vector(floats, own, k + 3),
            root=_matrix(floats, own, k + 4),
            shares=_vector(floats, own, k + 5),
            neighbourhood=_vector(floats, own, k + 6),
            squares=_vector(floats, own, k + 7),
        )
        values, scales = in_lanes(out[0, member]), in_lanes(out[1, member])
        first_slot = len(slots.ends) + len(process.runs)
        for tile in range(len(values)):
            _recur(u[starts[member] :], tile, slots, families, work[first_slot:])
            values[tile], scales[tile] = _evaluate(slots, terms, process, in_lanes(work))


@inlined
def _evaluate(slots: _Slots, terms: _Terms, process: _Process, rows: np.ndarray) -> Any:
    """The value and the scale. There are `rows` for the terms, the process's runs and the slots."""
    n_terms = len(slots.ends)
    first, last = n_terms - len(terms.centre), n_terms + len(process.runs)
    offsets, kernels, factors = rows[first:last], rows[n_terms:last], rows[last:]
    value = other = zero_lanes()  # Two sums take turns, so that their additions overlap.
    place = np.uint64(0)
    for t in range(n_terms):
        term = factors[slots.pairs[t, 0], 0] * factors[slots.pairs[t, 1], 0]
        while place < slots.ends[t]:
            term *= factors[slots.further[place], 0]
            place += np.uint64(1)
        rows[t, 0] = term
        value, other = other, value + terms.coefficients[t] * term
    value, square, other = value + other, zero_lanes() + 1.0, zero_lanes()
    for t in range(len(terms.centre)):
        offsets[t, 0] = offset = offsets[t, 0] - terms.centre[t]
        square, other = other, square + terms.diagonal[t] * offset * offset
    _squared_distances(process, rows, kernels)
    local = _local_mean(process, kernels) if len(process.squares) else zero_lanes() + 1.0
    if len(process.shares):
        value += _averaged_value(process, kernels)
    else:
        value += _residual_value(process, kernels)
    end = n_terms
    if len(process.root):
        explained, end = _sum_of_squares(process.root, kernels, _COLUMNS), last
        square += process.ratio[0] * maximum(0.0, 1.0 - explained)
    square += other + _sum_of_squares(terms.root, rows[end - len(terms.root) :], len(terms.root))
    return value, sqrt(local * square)


@inlined
def _recur(u: np.ndarray, tile: int, slots: _Slots, families: _Families, work: np.ndarray) -> None:
    """Fill the slots, which are the rows of `work`, for one tile of points."""
    rows, slot, contrast = in_lanes(work), np.uint64(0), 0
    for j in range(len(slots.counts)):
        if slots.labelled[j]:
            for _ in range(slots.counts[j]):
                for lane in range(WIDTH):
                    label = max(int(u[j, WIDTH * tile + lane] + 0.5), 0)
                    label = min(label, families.contrasts.shape[1] - 1)
                    work[slot, lane] = families.contrasts[contrast, label]
                slot, contrast = slot + np.uint64(1), contrast + 1
            continue
        here = in_lanes(u)[j, tile]
        within = minimum(families.knots[j, 1], maximum(families.knots[j, 0], here))
        below, above = minimum(0.0, here - within), maximum(0.0, here - within)
        earlier, current, back = zero_lanes(), zero_lanes() + 1.0, 0.0
        for k in range(slots.counts[j]):
            scale = 1 / families.b[j, k]
            following = (within - families.a[j, k]) * scale * current - back * scale * earlier
            earlier, current, back = current, following, families.b[j, k] if scale else 0.0
            slopes = families.slopes[k + 1]
            rows[slot, 0] = current + slopes[2 * j] * below + slopes[2 * j + 1] * above
            slot += np.uint64(1)
    rows[slot, 0] = zero_lanes() + 1.0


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
        near = process.neighbourhood[0] / (process.neighbourhood[0] + distances[run, 0])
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
        for k in range(min(start + band, len(matrix))):
            row, m = rows[k, 0], matrix[k, start:]
            a, b, c = a + m[0] * row, b + m[1] * row, c + m[2] * row
            d, e, f = d + m[3] * row, e + m[4] * row, f + m[5] * row
        total += a * a + b * b + c * c + d * d + e * e + f * f
    return total
