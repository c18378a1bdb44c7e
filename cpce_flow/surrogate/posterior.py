"""Draws of a Bayesian fit's error, as random functions that can be evaluated anywhere.

The fit is restated as a linear model. Its features are its terms, and random Fourier features of a
Matérn kernel (Rahimi and Recht, 2007). Each is scaled so that its weight is standard normal under
the prior, in units of the noise. The weights' posterior is then Gaussian, and easy to draw from.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy import linalg

from cpce_flow.numerics import blocks, groups_by_size
from cpce_flow.surrogate.basis import input_degrees
from cpce_flow.surrogate.parts import Parts, Surrogate
from cpce_flow.surrogate.processes import AveragedProcess

DRAWS = 256
# There are twice as many Fourier features as runs, within these bounds.
_FEWEST_WAVES, _MOST_WAVES = 128, 512
# The spectrum of the Matérn 5/2 kernel is Student's distribution with these degrees of freedom.
_FREEDOM = 5
# A polynomial with less weight than this in the average gets only part of its variances back.
_LEAST_TERM_WEIGHT = 0.05


@dataclass(frozen=True)
class Features:
    mean: Surrogate  # the fit without its transform, on just the terms that are features
    deviations: np.ndarray  # (terms,): their prior standard deviations
    frequencies: np.ndarray  # (terms of degree 1, waves)
    amplitudes: np.ndarray  # (waves,)

    @classmethod
    def of(cls, surrogate: Surrogate, directions: np.ndarray) -> "Features":
        """`directions` holds standard normal numbers, in shape (coordinates or more, waves)."""
        _, process, covariance = surrogate.parts
        assert covariance is not None
        # At the maximum of the evidence, a term's prior variance is its posterior mean square.
        variances = (surrogate.coefficients / surrogate.noise) ** 2
        root = covariance.root
        variances[covariance.terms] += covariance.diagonal + np.vecdot(root, root)
        if isinstance(process, AveragedProcess):
            # The average has shrunk the terms. But the function may still grow as they do beyond
            # the runs, where the process levels off, so they get their former variances back.
            variances /= max(1 - process.weight, _LEAST_TERM_WEIGHT) ** 2
        linear = _is_linear(surrogate)
        # What a fit takes for noise may be a function that its runs are too few to show. So the
        # kernel gets the noise's variance on top of its own.
        ratio, slopes = 1.0, np.full(linear.sum(), 1 / np.sqrt(max(linear.sum(), 1)))
        if process is not None:
            ratio, slopes = ratio + process.ratio, process.slopes
        variances[0] = 100 * (ratio + variances[1:].sum())  # The constant has a vague prior.
        # The runs leave only the rare short waves open, so those are drawn more than their share.
        edges = np.linspace(0, 1, directions.shape[1] + 1) ** 4
        lengths = np.sqrt(scipy.stats.chi2.ppf((edges[1:] + edges[:-1]) / 2, _FREEDOM) / _FREEDOM)
        used = np.flatnonzero(linear | (variances > 0))
        frequencies = slopes[:, None] * directions[: len(slopes)] / lengths
        amplitudes = np.sqrt(ratio * np.diff(edges))
        parts = Parts(process=process)
        active = np.union1d(np.flatnonzero(surrogate.coefficients), [0, *parts.terms])
        mean = replace(surrogate, active=active, parts=parts).on_terms(used)
        return cls(mean, np.sqrt(variances[used]), frequencies, amplitudes)

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The features, in shape (points, features)."""
        return np.asarray(self.unscaled(x, np.float64) * self.scales)

    def unscaled(self, x: np.ndarray, dtype: type) -> np.ndarray:
        """The terms, the cosines and the sines, which `scales` turns into the features."""
        psi, n_waves = self.mean.matrix(x).T, len(self.amplitudes)
        found: np.ndarray = np.empty((len(self.scales), len(x)), dtype)
        phases = (self.frequencies.T @ psi[self._linear]).astype(np.float32)
        found[: len(psi)] = psi
        np.cos(phases, out=found[len(psi) : len(psi) + n_waves])
        np.sin(phases, out=found[len(psi) + n_waves :])
        return found.T

    @cached_property
    def scales(self) -> np.ndarray:
        return np.concatenate([self.deviations, self.amplitudes, self.amplitudes])

    @cached_property
    def _linear(self) -> np.ndarray:
        return _is_linear(self.mean)

    @property
    def keys(self) -> list[bytes | int]:
        """A key for each feature, which the like feature of another surrogate shares."""
        terms = (np.trim_zeros(term, "b").tobytes() for term in self.mean.basis.terms)
        return [*terms, *range(2 * len(self.amplitudes))]


def _is_linear(surrogate: Surrogate) -> np.ndarray:
    return np.asarray(input_degrees(surrogate.basis.terms).sum(axis=1) == 1)


def with_posterior_terms(surrogate: Surrogate) -> Surrogate:
    """Drop the candidate terms that neither the predictions nor the posterior's draws need."""
    needed = _is_linear(surrogate)
    needed[[*surrogate.active, *surrogate.parts.terms]] = True
    return surrogate.on_terms(np.flatnonzero(needed))


@dataclass(frozen=True)
class Posterior:
    """A fit with draws of its error. If it has a transform, all is on the transformed scale."""

    features: Features
    weights: np.ndarray  # (features, DRAWS / 2): each draw is followed by its opposite
    # (runs,): the predictive variance at each run if its group is left out, over the noise variance
    left_out: np.ndarray

    def errors(self, x: np.ndarray, draws: range = range(DRAWS)) -> np.ndarray:
        """The errors in units of the noise's standard deviation, in shape (points, draws)."""
        pairs, odd = slice(draws.start // 2, (draws.stop + 1) // 2), draws.start % 2
        weights = self._unscaled_weights[:, pairs]
        found = np.empty((len(x), 2 * weights.shape[1]), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # The paths refuse what overflows.
            for part in blocks(len(x), len(weights)):
                first = self.features.unscaled(x[part], np.float32) @ weights
                found[part, ::2], found[part, 1::2] = first, -first
        return found[:, odd : odd + len(draws)]

    @cached_property
    def _unscaled_weights(self) -> np.ndarray:
        """Single precision is twice as quick, and an error needs few digits."""
        return np.asarray(self.features.scales[:, None] * self.weights, np.float32)


def draw_posteriors(
    fits: Sequence[tuple[Surrogate, np.ndarray]],
    x: np.ndarray,
    groups: np.ndarray,
    mixing: np.ndarray,
    rng: np.random.Generator,
) -> list[Posterior]:
    """Draw the errors of fits to the runs at `x`, where `groups` is as in `Training`.

    Each fit is a surrogate, and a mask of the runs that it has seen. Like features of fits i and j
    get prior weights with the correlation `mixing[i] @ mixing[j]`.
    """
    surrogates, masks = zip(*fits, strict=True)
    n_waves = min(max(2 * len(x), _FEWEST_WAVES), _MOST_WAVES)
    directions = rng.standard_normal((max(_is_linear(s).sum() for s in surrogates), n_waves))
    features = [Features.of(surrogate, directions) for surrogate in surrogates]
    keys = dict.fromkeys(key for each in features for key in each.keys)
    places = {key: place for place, key in enumerate(keys)}
    variates = mixed_normals(mixing, (len(keys), DRAWS // 2), rng)
    return [
        _conditioned(each, own[[places[key] for key in each.keys]], x, groups, seen)
        for each, own, seen in zip(features, variates, masks, strict=True)
    ]


def _conditioned(
    features: Features, prior: np.ndarray, x: np.ndarray, groups: np.ndarray, seen: np.ndarray
) -> Posterior:
    """Shrink weights that are drawn from the `prior` in the directions that the runs settle."""
    groups = np.where(groups < 0, -1 - np.arange(len(x)), groups)[seen]
    left, sizes, right = linalg.svd(features.evaluate(x[seen]), full_matrices=False)
    kept = 1 / (1 + sizes**2)
    weights = prior - right.T @ ((1 - np.sqrt(kept))[:, None] * (right @ prior))
    left_out = np.ones(len(x))
    for rows in groups_by_size(groups):  # The groups of one size are inverted together.
        own, count = left[rows], rows.shape[1]
        unseen = np.eye(count) - own @ own.mT if len(left) > len(sizes) else 0
        inverses = np.linalg.pinv(own * kept @ own.mT + unseen, rtol=0, hermitian=True)
        left_out[np.flatnonzero(seen)[rows]] = np.linalg.diagonal(inverses)
    return Posterior(features, weights, np.maximum(left_out, 1))


def mixed_normals(
    mixing: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Standard normal arrays of this shape, one for each row of `mixing`, which correlates them."""
    return np.tensordot(mixing, rng.standard_normal((mixing.shape[1], *shape)), 1)


def antithetic(variates: np.ndarray) -> np.ndarray:
    """Follow each normal variate along the last axis by its opposite."""
    return (variates[..., None] * [1, -1]).reshape(*variates.shape[:-1], -1)
