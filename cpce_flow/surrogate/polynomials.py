"""Orthonormal polynomials of each single input, as three-term recurrences.

With u the standardised input, p₀ = 1 and bₖ pₖ₊₁ = (u − aₖ) pₖ − bₖ₋₁ pₖ₋₁.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from cpce_flow.errors import InputError
from cpce_flow.inputs.distributions import (
    Distribution,
    category_labels,
    in_logarithm,
    scipy_name,
    scipy_parameters,
)
from cpce_flow.inputs.inferred import (
    FEW_VALUES,
    TAIL_RUNS,
    InferredDistributions,
    standard_families,
)
from cpce_flow.inputs.marginals import quadrature
from cpce_flow.numerics import distinct_values
from cpce_flow.surrogate.kernels.compiler import kernel

# An input's polynomials are in u = (x − origin) / unit, in the logarithm of that, or in its asinh.
PLAIN, LOGARITHM, ASINH = 0, 1, 2

# A family ends when its next polynomial is this small at all points of the measure.
_EXHAUSTED = 1e-9
# A recurrence whose last coefficients differ by less than this share has converged.
_SETTLED = 0.003


@dataclass(frozen=True)
class Variables:
    """The variables u of some polynomials. Each is a function of one column of the points."""

    columns: np.ndarray
    transform: np.ndarray
    origin: np.ndarray
    unit: np.ndarray

    @classmethod
    def joined(cls, each: Sequence["Variables"]) -> tuple["Variables", np.ndarray]:
        """The distinct ones among these sets end to end, and the place at which each set begins."""
        parts = [(own.columns, own.transform, own.origin, own.unit) for own in each]
        keys = [np.concatenate(own).tobytes() for own in parts]
        distinct = dict(zip(keys, parts, strict=True))
        sizes = [0, *(len(own[0]) for own in distinct.values())]
        starts = dict(zip(distinct, accumulate(sizes), strict=False))
        whole = cls(*map(np.concatenate, zip(*distinct.values(), strict=True)))
        return whole, np.array([starts[key] for key in keys], np.int64)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Their values at the points `x`, in shape (variables, points)."""
        u = np.asarray(x.T[self.columns], float, "C")
        u -= self.origin[:, None]
        u /= self.unit[:, None]
        logarithmic, warped = self._rows
        if len(warped):
            u[warped] = np.arcsinh(u[warped])
        if len(logarithmic):
            if (ratios := u[logarithmic]).min(initial=1.0) <= 0:
                k = logarithmic[(ratios <= 0).any(axis=1).argmax()]
                raise InputError(
                    f"The distribution of input {self.columns[k] + 1} is in its logarithm, so it "
                    f"must be above {self.origin[k]:g}, but it is {x[:, self.columns[k]].min():g}."
                )
            u[logarithmic] = np.log(ratios)
        return u

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.transform == kind) for kind in (LOGARITHM, ASINH)]


@dataclass(frozen=True)
class Polynomials:
    """One family for each input, in u = transform((x − origin) / unit)."""

    transform: np.ndarray  # (inputs,)
    origin: np.ndarray  # (inputs,)
    unit: np.ndarray  # (inputs,)
    a: np.ndarray  # (inputs, degree)
    b: np.ndarray  # (inputs, degree); infinite from the degree that the measure cannot carry
    # (inputs, 2): past these values of u, each polynomial follows its chord from the anchor.
    knots: np.ndarray | None = None
    anchors: np.ndarray | None = None
    # (inputs, labels): the probabilities of a categorical input's labels, and zeros for any other.
    # Such an input is its label's number, and has orthonormal contrasts in place of polynomials.
    shares: np.ndarray | None = None

    @property
    def degrees(self) -> np.ndarray:
        """The highest degree that each family has."""
        degrees = np.isfinite(self.b).sum(axis=1)
        for j, contrasts in self.contrasts.items():
            degrees[j] = len(contrasts) - 1
        return degrees

    @cached_property
    def ends(self) -> np.ndarray:
        """The two ends of each distribution, to which its recurrence converges, or else NaN."""
        a, b = self.a[:, -1:], np.where(np.isinf(self.b), np.nan, self.b)[:, -3:]
        settled = np.ptp(b, axis=1, keepdims=True) < _SETTLED * b[:, -1:]
        return np.where(settled, a + 2 * b[:, -1:] * [-1, 1], np.nan)

    def with_categories(self, shares: Mapping[int, np.ndarray]) -> "Polynomials":
        """Make these inputs categorical, with these probabilities for their labels."""
        if not shares:
            return self
        table = np.zeros((len(self.a), max(map(len, shares.values()))))
        for j, own in shares.items():
            table[j, : len(own)] = own
        origin, unit = np.where(table.any(axis=1), [[0], [1]], [self.origin, self.unit])
        transform = np.where(table.any(axis=1), PLAIN, self.transform)
        return replace(self, transform=transform, origin=origin, unit=unit, shares=table)

    @cached_property
    def contrasts(self) -> dict[int, np.ndarray]:
        """Those of each categorical input, as `_helmert` gives them."""
        shares = () if self.shares is None else self.shares
        return {j: _helmert(own) for j, own in enumerate(shares) if own.any()}

    def of_inputs(self, some: slice) -> "Polynomials":
        parts: list[Any] = [self.transform, self.origin, self.unit, self.a, self.b]
        parts += [self.knots, self.anchors, self.shares]
        parts = [part if part is None else part[some] for part in parts]
        return Polynomials(*parts)

    def joined(self, own: "Polynomials") -> "Polynomials":
        """Append the families of further variables. Either both have knots, or neither has."""
        width = max(self.a.shape[1], own.a.shape[1])
        a, b = np.zeros((2, len(self.a) + len(own.a), width))
        b[:] = np.inf
        for rows, part in (slice(len(self.a)), self), (slice(len(self.a), None), own):
            a[rows, : part.a.shape[1]], b[rows, : part.a.shape[1]] = part.a, part.b
        both: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(own, name)])
            for name in ("transform", "origin", "unit", "knots", "anchors")
            if self.knots is not None or name in ("transform", "origin", "unit")
        }
        shares = None if self.shares is None else np.pad(self.shares, ((0, len(own.a)), (0, 0)))
        return Polynomials(**both, a=a, b=b, shares=shares)

    def evaluate(self, x: np.ndarray, degree: int) -> np.ndarray:
        """Values of shape (degree + 1, inputs, points). Degrees that a family lacks are 0."""
        u = self.variables(x)
        if self.knots is None:
            return self.recur(u, degree)
        within = np.minimum(np.maximum(u, self.knots[:, :1]), self.knots[:, 1:])
        values, beyond = self.recur(within, degree), u - within
        j, i = np.nonzero(beyond)
        beyond = beyond[j, i]
        slopes = self._slopes[: degree + 1, j, (beyond > 0).astype(int)]
        values[: len(slopes), j, i] += slopes * beyond
        return values

    def derivatives(self, x: np.ndarray, degree: int) -> np.ndarray:
        """Those of `evaluate`, each by its own input. For contrasts they mean nothing."""
        (a, b, knots, slopes), u = self.tables, self.variables(x)
        within = np.clip(u, knots[:, :1], knots[:, 1:])
        values, found = self.recur(within, degree), np.zeros((degree + 1, *u.shape))
        for k in range(min(degree, a.shape[1])):
            back = np.where(np.isfinite(b[:, [k]]), b[:, [k - 1]], 0) * found[k - 1] if k else 0
            found[k + 1] = (values[k] + (within - a[:, [k]]) * found[k] - back) / b[:, [k]]
        j, i = np.nonzero(u != within)
        tails = slopes[: degree + 1, j, (u > within)[j, i].astype(int)]
        found[: len(tails), j, i] = tails
        for k in self.transform.nonzero()[0].tolist():
            found[:, k] /= np.cosh(u[k]) if self.transform[k] == ASINH else np.exp(u[k])
        return found / self.unit[:, None]

    @cached_property
    def variables(self) -> Variables:
        return Variables(np.arange(len(self.origin)), self.transform, self.origin, self.unit)

    def recur(self, u: np.ndarray, degree: int) -> np.ndarray:
        """Evaluate the recurrences alone, without the straight tails."""
        if degree > self.a.shape[1] and self.shares is None:
            raise ValueError(f"These polynomials end at degree {self.a.shape[1]}.")
        values = (np.empty if self.shares is None else np.zeros)((degree + 1, *u.shape))
        u, a, b = map(np.ascontiguousarray, (u, self.a, self.b))
        _recur(u, a, b, values[: a.shape[1] + 1])
        for j in self.categorical:
            contrasts = self.contrasts_at(j, u[j])[: degree + 1]
            values[: len(contrasts), j] = contrasts
        return values

    @property
    def categorical(self) -> list[int]:
        return list(self.contrasts)

    def contrasts_at(self, j: int, u: np.ndarray) -> np.ndarray:
        """The constant and all contrasts of a categorical input, shape (contrasts, points)."""
        contrasts = self.contrasts[j]
        return contrasts[:, np.clip(np.rint(u), 0, contrasts.shape[1] - 1).astype(int)]

    @property
    def tables(self) -> tuple[np.ndarray, ...]:
        """a, b, the knots, and the slopes beyond them. Missing knots lie at infinity."""
        if self.knots is not None:
            return self.a, self.b, self.knots, self._slopes
        n_inputs, degree = self.a.shape
        knots = np.full((n_inputs, 2), (-np.inf, np.inf))
        return self.a, self.b, knots, np.zeros((degree + 1, n_inputs, 2))

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The slope of each polynomial beyond each knot, in shape (degree + 1, inputs, 2)."""
        assert self.knots is not None
        assert self.anchors is not None
        knots = np.where(np.isinf(self.knots), self.anchors + 1, self.knots)
        values = self.recur(np.hstack([knots, self.anchors]), self.a.shape[1])
        return (values[..., :2] - values[..., 2:]) / (knots - self.anchors)


def _helmert(shares: np.ndarray) -> np.ndarray:
    """Helmert's contrasts, in shape (contrasts, labels + 1).

    The constant comes first. Each further row compares one label with all earlier ones. A label
    that never occurs gets the mean of the others, and so does the last column, which is for unknown
    ones.
    """
    occurring = np.flatnonzero(shares)
    contrasts = np.zeros((len(occurring), len(shares) + 1))
    contrasts[0] = 1.0
    for k, label in enumerate(occurring[1:], 1):
        own, earlier = shares[label], shares[occurring[:k]].sum()
        contrasts[k, occurring[:k]], contrasts[k, label] = -own, earlier
        contrasts[k] /= np.sqrt(own * earlier * (own + earlier))
    return contrasts


@kernel
def _recur(u: np.ndarray, a: np.ndarray, b: np.ndarray, values: np.ndarray) -> None:
    for j in range(len(u)):
        for i in range(u.shape[1]):
            values[0, j, i] = 1.0
        for k in range(len(values) - 1):
            centre, scale = a[j, k], 1 / b[j, k]
            back = b[j, k - 1] if k and scale else 0.0
            earlier, current, following = values[max(k - 1, 0), j], values[k, j], values[k + 1, j]
            for i in range(u.shape[1]):
                following[i] = ((u[j, i] - centre) * current[i] - back * earlier[i]) * scale


class _Family(NamedTuple):
    transform: int
    origin: float
    unit: float
    a: np.ndarray
    b: np.ndarray


def declared_polynomials(
    distributions: Sequence[Distribution], degree: int, free: bool = False
) -> Polynomials:
    """Families that are orthonormal under the given distributions."""
    families = [_declared_family(distribution, degree, free) for distribution in distributions]
    shares = {j: each.dist.pk for j, each in enumerate(distributions) if category_labels(each)}
    parts: list[Any] = [np.array(part) for part in zip(*families, strict=True)]
    return Polynomials(*parts).with_categories(shares)


def data_polynomials(x: np.ndarray, degree: int) -> Polynomials:
    """Families that are orthonormal over the values in each column of `x`."""
    columns = np.sort(x.T, axis=1)  # Sorted, so that rounding ignores the order of the rows.
    origin = (columns[:, 0] + columns[:, -1]) / 2
    unit = (columns[:, -1] - columns[:, 0]) / 2
    unit[unit == 0] = 1.0
    nodes = (columns - origin[:, None]) / unit[:, None]
    a, b = lanczos(nodes, np.ones(len(x)), degree)
    return Polynomials(np.full(len(origin), PLAIN), origin, unit, a, b)


def inferred_polynomials(x: np.ndarray, degree: int) -> Polynomials:
    """Families that are orthonormal under distributions which are inferred from `x`.

    Polynomials of high degree that are orthonormal over the sample itself swing wildly between and
    beyond its last few values. Those of a smooth distribution that fits the sample do not.
    """
    smooth = distinct_values(x) > FEW_VALUES
    shape = (x.shape[1], degree)
    transform, origin, unit = np.full(shape[0], PLAIN), np.zeros(shape[0]), np.ones(shape[0])
    a, b = np.empty(shape), np.empty(shape)
    if not smooth.all():
        few = data_polynomials(x[:, ~smooth], degree)
        origin[~smooth], unit[~smooth], a[~smooth], b[~smooth] = few.origin, few.unit, few.a, few.b
    if smooth.any():
        found = InferredDistributions(x[:, smooth])
        transform[smooth] = np.where(found.warped, ASINH, PLAIN)
        origin[smooth], unit[smooth] = found.origin, found.unit
        a[smooth], b[smooth] = _inferred_recurrences(found, degree)
    return Polynomials(transform, origin, unit, a, b)


def _inferred_recurrences(
    found: InferredDistributions, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    a, b = (part[found.family] for part in _standard_recurrences(degree))
    for family in np.unique(found.family[found.mixed]):
        some = found.mixed & (found.family == family)
        nodes, weights = _gauss_rule(family, degree + 1)
        values = found.standard[some]
        a[some], b[some] = lanczos(
            np.hstack([values, np.tile(nodes, (len(values), 1))]),
            np.append(np.ones(values.shape[1]), TAIL_RUNS * weights),
            degree,
        )
    return found.mean[:, None] + found.deviation[:, None] * a, found.deviation[:, None] * b


@cache
def _standard_recurrences(degree: int) -> tuple[np.ndarray, np.ndarray]:
    found = declared_polynomials(standard_families(), degree)
    return found.origin[:, None] + found.unit[:, None] * found.a, found.unit[:, None] * found.b


@cache
def _gauss_rule(family: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    a, b = (part[family] for part in _standard_recurrences(size))
    nodes, vectors = np.linalg.eigh(np.diag(a) + np.diag(b[:-1], -1))
    return nodes, vectors[0] ** 2


@lru_cache(maxsize=256)
def _declared_family(distribution: Distribution, degree: int, free: bool) -> _Family:
    name, given = scipy_name(distribution), scipy_parameters(distribution)
    k, zeros = np.arange(1.0, degree + 1), np.zeros(degree)
    if name == "uniform":  # Legendre
        half = given["scale"] / 2
        return _Family(PLAIN, given["loc"] + half, half, zeros, k / np.sqrt(4 * k**2 - 1))
    if name == "norm":  # Hermite
        return _Family(PLAIN, float(given["loc"]), float(given["scale"]), zeros, np.sqrt(k))
    if name == "lognorm":  # Hermite in the logarithm
        spread = given["s"] * np.sqrt(k)
        return _Family(LOGARITHM, float(given["loc"]), float(given["scale"]), zeros, spread)
    if in_logarithm(distribution, free):  # Legendre in the logarithm
        low, high = distribution.support()
        half = np.log(high / low) / 2
        return _Family(LOGARITHM, 0.0, low * np.exp(half), zeros, half * k / np.sqrt(4 * k**2 - 1))
    return _numerical_family(distribution, degree)


def _numerical_family(distribution: Distribution, degree: int) -> _Family:
    """Polynomials of the input or, if its distribution lacks the moments, of its asinh."""
    nodes, weights = quadrature(distribution)
    low, origin, high = distribution.ppf([0.25, 0.5, 0.75])
    unit = high - low if high > low else 1.0
    u = (nodes - origin) / unit
    with np.errstate(all="ignore"):
        a, b = lanczos(u[None], weights, degree)
        # If dropping the farthest tails moves the recurrence, the distribution lacks the moments.
        bulk = weights > min(weights.min() ** 0.8, 1e-12)
        _, b_of_bulk = lanczos(u[None, bulk], weights[bulk], degree)
    finite_support = np.isfinite(distribution.support()).all()
    if finite_support or (np.isfinite(b).all() and np.allclose(b, b_of_bulk, rtol=1e-7, atol=0)):
        return _Family(PLAIN, origin, unit, a[0], b[0])
    a, b = lanczos(np.arcsinh(u)[None], weights, degree)
    return _Family(ASINH, origin, unit, a[0], b[0])


def lanczos(nodes: np.ndarray, weights: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The recurrences of the discrete measures whose points are the rows of `nodes`."""
    a, b = np.zeros((len(nodes), degree)), np.full((len(nodes), degree), np.inf)
    vectors = np.zeros((len(nodes), degree + 1, len(weights)))
    vectors[:, 0] = np.sqrt(weights / weights.sum())
    for k in range(degree):
        known, following = vectors[:, : k + 1], (nodes * vectors[:, k])[:, None]
        for _ in range(2):  # One pass alone loses orthogonality.
            overlap = following @ known.transpose(0, 2, 1)
            following = following - overlap @ known
            a[:, k] += overlap[:, 0, k]
        norm = np.sqrt((following[:, 0] ** 2).sum(axis=1))
        b[:, k] = np.where(norm > _EXHAUSTED, norm, np.inf)
        vectors[:, k + 1] = following[:, 0] / b[:, k, None]
    return a, b
