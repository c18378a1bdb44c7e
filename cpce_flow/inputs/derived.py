"""Distributions that are made from another: truncated, or with a mean that varies over a range.

This module imports scipy.stats, which is slow, so it is itself imported on first need.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import interpolate, special, stats

from cpce_flow.inputs.distributions import scores_from_tails

# The normal scores at which a mixture is tabulated. They reach tails of 1e-107.
_SCORES = 3 * np.sinh(np.linspace(-1, 1, 1201) * np.arcsinh(22 / 3))
# The integral over the means is cut into panels where a value has these scores around the mean.
_BREAKS = np.r_[-np.inf, -22:23, np.inf]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# SciPy's parameters are found at so many means, and interpolated between those.
_MEANS = 49
# Closer values than this share of the range would make the slopes of a spline overflow.
_LEAST_STEP = 1e-60


class _Tails(Protocol):
    """A distribution that is accurate in both tails."""

    def support(self) -> tuple[Any, Any]: ...
    def pdf(self, x: np.ndarray) -> np.ndarray: ...
    def cdf(self, x: np.ndarray) -> np.ndarray: ...
    def sf(self, x: np.ndarray) -> np.ndarray: ...
    def quantiles(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """The values with these probabilities below and above. The smaller of the two decides."""


@dataclass(frozen=True)
class Truncated:
    """A frozen distribution, given that it lies between two ends. Its parameters may be arrays."""

    base: Any
    lower: float = -np.inf
    upper: float = np.inf

    @cached_property
    def mass(self) -> np.ndarray:
        return self._between(self.lower, self.upper)

    def support(self) -> tuple[Any, Any]:
        low, high = self.base.support()
        return np.maximum(low, self.lower), np.minimum(high, self.upper)

    def pdf(self, x: np.ndarray) -> np.ndarray:
        return self.base.pdf(x) / self.mass

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._between(self.lower, x) / self.mass

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self._between(x, self.upper) / self.mass

    def quantiles(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            below = self.base.cdf(self.lower) + below * self.mass
            above = self.base.sf(self.upper) + above * self.mass
            x = np.where(below < above, self.base.ppf(below), self.base.isf(above))
        return np.clip(x, *self.support())  # Rounding may pass an end.

    def _between(self, low: Any, high: Any) -> np.ndarray:
        """The difference is taken in the nearer tail, where it keeps its digits."""
        with np.errstate(over="ignore"):
            below = self.base.cdf(low)
            from_above = self.base.sf(low) - self.base.sf(high)
            return np.where(below > 0.5, from_above, self.base.cdf(high) - below)


class OverRange:
    """The distribution of a value whose mean is uniform in a range.

    Its distribution function is the average of those at each mean. That integral is tabulated
    once, on normal probability paper, where both tails are nearly straight.
    """

    def __init__(
        self, at_mean: Callable[[float], Any], span: Sequence[float], ends: tuple[float, float]
    ) -> None:
        """`at_mean` gives the frozen distribution around one mean, which `ends` then truncate."""
        self._means = (np.geomspace if span[0] > 0 else np.linspace)(span[0], span[1], _MEANS)
        each = [at_mean(mean) for mean in self._means.tolist()]
        self._family, self._keys, self._ends = each[0].dist.name, list(each[0].kwds), ends
        self._parameters = np.array([[*one.args, *one.kwds.values()] for one in each])

    def support(self) -> tuple[float, float]:
        low, high = Truncated(self._frozen(self._parameters.T), *self._ends).support()
        return float(low.min()), float(high.max())

    def pdf(self, x: np.ndarray) -> np.ndarray:
        spline = self._table[0]
        return stats.norm.pdf(self._scores(x)) * spline(np.clip(x, *spline.x[[0, -1]]), 1)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(self._scores(x))

    def sf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(-self._scores(x))

    def quantiles(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        spline = self._table[1]
        return spline(np.clip(scores_from_tails(below, above), *spline.x[[0, -1]]))

    def _scores(self, x: np.ndarray) -> np.ndarray:
        """The table ends where floating point can hardly tell the rest from nothing."""
        spline = self._table[0]
        first, last = spline.x[[0, -1]]
        return np.select([x < first, x > last], [-np.inf, np.inf], spline(np.clip(x, first, last)))

    def _frozen(self, parameters: np.ndarray) -> Any:
        count = len(parameters) - len(self._keys)
        by_name = dict(zip(self._keys, parameters[count:], strict=True))
        return getattr(stats, self._family)(*parameters[:count], **by_name)

    @cached_property
    def _table(self) -> tuple[Any, Any]:
        """Splines from the values to their normal scores, and back."""
        around = self._frozen(self._parameters.T)
        some = Truncated(around, *self._ends).quantiles(*_tails(_SCORES[::10, None]))
        x = np.unique(np.r_[some[:, 0], some[:, -1], some[len(some) // 2], some[0], some[-1]])
        with np.errstate(all="ignore"):
            breaks = Truncated(around).quantiles(*_tails(_BREAKS[:, None]))
            x, scores = self._tabulate(x, breaks)
            # Each pass moves the values closer to the wanted scores.
            for wanted in (_SCORES[::4], _SCORES):
                x = np.unique(
                    interpolate.pchip_interpolate(scores, x, wanted.clip(*scores[[0, -1]]))
                )
                x, scores = self._tabulate(x, breaks)
            pchip = interpolate.PchipInterpolator
            return pchip(x, scores), pchip(scores, x)

    def _tabulate(self, x: np.ndarray, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the rising values whose scores are finite and distinct, and the scores.

        `breaks` has quantiles in its rows and the means in its columns. Panels that end where a
        value is one of those quantiles suit any spread, however narrow it is beside the range.
        """
        means, breaks = self._means, breaks[np.isfinite(breaks).all(axis=1)]
        x = x[np.isfinite(x)]
        x = x[np.diff(x, prepend=-np.inf) > _LEAST_STEP * np.ptp(means)]
        # A far quantile may fall as the mean rises, so cut where it first and last passes a value.
        highest = np.maximum.accumulate(breaks, axis=1)
        lowest = np.minimum.accumulate(breaks[:, ::-1], axis=1)[:, ::-1]
        cuts = [np.interp(x, row, means) for row in (*highest, *lowest)]
        edges = np.sort([*cuts, *np.broadcast_to(means[::6, None], (len(means[::6]), len(x)))], 0)
        panel, point = np.nonzero(widths := np.diff(edges, axis=0))
        widths = widths[panel, point]
        nodes = edges[panel, point] + np.outer(_NODES + 1, widths / 2)
        parameters = interpolate.make_interp_spline(means, self._parameters.T, 5, axis=1)(nodes)
        given = Truncated(self._frozen(parameters), *self._ends)
        below, above = (
            np.bincount(point, _WEIGHTS @ tail(x[point]) * widths / 2) / np.ptp(means)
            for tail in (given.cdf, given.sf)
        )
        scores = scores_from_tails(below, above)
        x, scores = x[np.isfinite(scores)], scores[np.isfinite(scores)]
        scores, first = np.unique(np.maximum.accumulate(scores), return_index=True)
        return x[first], scores


def _tails(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return special.ndtr(scores), special.ndtr(-scores)


class _Derived(stats.rv_continuous):
    """SciPy's interface to one of the classes above."""

    def __init__(self, tails: _Tails, **options: Any) -> None:
        super().__init__(**options)
        self.tails = tails

    def _updated_ctor_param(self) -> dict[str, Any]:
        """SciPy builds the distribution again from these when it freezes it."""
        return super()._updated_ctor_param() | {"tails": self.tails}

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self.tails.pdf(x)

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return self.tails.cdf(x)

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return self.tails.sf(x)

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self.tails.quantiles(q, 1 - q)

    def _isf(self, q: np.ndarray) -> np.ndarray:
        return self.tails.quantiles(1 - q, q)

    def _stats(self) -> tuple[float, float, None, None]:
        scores = np.linspace(-12, 12, 4801)
        x, weights = self.tails.quantiles(*_tails(scores)), special.softmax(-(scores**2) / 2)
        mean = weights @ x
        return mean, weights @ (x - mean) ** 2, None, None


def frozen(tails: _Tails, name: str) -> Any:
    low, high = map(float, tails.support())
    return _Derived(tails, a=low, b=high, name=name)()
