"""Sample a posterior whose prior is standard normal, by sequential Monte Carlo.

Particles are carried from one likelihood to the next through tempered steps (Del Moral, Doucet and
Jasra, 2006), so separate modes keep their weights. After each step they make Crank–Nicolson moves
(Cotter, Roberts, Stuart and White, 2013) that are fitted to them through a Gaussian mixture.

Each call of the likelihood takes all particles at once, which is what makes a surrogate cheap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from cpce_flow.numerics import resampled

# The particles lie in this many blocks, one after another, and each is resampled by itself.
CHAINS = 4
# A step goes as far as leaves this share of the particles effective.
_KEPT = 0.5
# The last step goes all the way after this many, however few particles that leaves.
_MOST_STEPS = 80
# This share of the moves jumps to a fresh draw from the mixture, and so between modes.
_JUMPS = 0.4
# The size of the other moves is tuned so that this share is accepted.
_ACCEPTED = 0.35
# The mixture has at most this many fitted components, and a wide one with that weight.
_MOST_COMPONENTS, _WIDE = 16, 0.05
# The effective number of samples is judged by the means of this many batches.
_BATCHES = 40

# For points in shape (points, scores), it gives a row of values for each of some log-likelihoods.
Logs = Callable[[np.ndarray], np.ndarray]


def bridge(z: np.ndarray, logs: Logs, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Carry particles from the posterior of the first of two likelihoods to that of the second.

    It also returns the number of steps that this took.
    """
    walk, share, steps = _Walk(z, logs, rng), 0.0, 0
    while share < 1:
        gains, left, steps = walk.values[1] - walk.values[0], 1 - share, steps + 1
        gains = gains.reshape(CHAINS, -1)
        step = left if steps == _MOST_STEPS else _longest_step(gains, left)
        walk.resample(special.softmax(step * gains, axis=1))
        share = 1.0 if step == left else share + step
        walk.move(np.array([1 - share, share]), renewal=0.6, most=10)
    return walk.z, steps


def mixed(z: np.ndarray, logs: Logs, wanted: float, rng: np.random.Generator) -> np.ndarray:
    """Move particles under one likelihood until `wanted` are effective, or that seems hopeless."""
    walk = _Walk(z, logs, rng)
    for _ in range(6):
        walk.move(np.ones(1), renewal=1.5, most=12)
        if effective_count(walk.z) >= wanted:
            break
    return walk.z


def effective_count(z: np.ndarray) -> float:
    """The least effective sample size of any score, by batch means.

    Resampling leaves relatives side by side, so a batch shows what the moves have not undone.
    """
    between = z.reshape(_BATCHES, -1, z.shape[1]).mean(axis=1).var(axis=0, ddof=1)
    return float(min(np.min(_BATCHES * z.var(axis=0) / (between + 1e-300)), len(z)))


def _longest_step(gains: np.ndarray, left: float) -> float:
    def surplus(halvings: float) -> float:
        weights = special.softmax(left * 0.5**halvings * gains, axis=1)
        return float(np.mean(1 / np.vecdot(weights, weights)) / gains.shape[1] - _KEPT)

    return left if surplus(0) >= 0 else left * 0.5 ** optimize.brentq(surplus, 0, 900, xtol=0.02)


class _Mixture(NamedTuple):
    weights: np.ndarray  # (components,)
    means: np.ndarray  # (components, scores)
    roots: np.ndarray  # (components, scores, scores): the Cholesky factors of their covariances

    @classmethod
    def fit(cls, z: np.ndarray, rng: np.random.Generator) -> "_Mixture":
        """A few steps of expectation maximisation, from the cells around random particles."""
        count = int(np.clip(len(z) / (3 * (z.shape[1] + 2) ** 2), 2, _MOST_COMPONENTS))
        seeds = z[rng.choice(len(z), count, replace=False)]
        nearest = np.argmin(((z - seeds[:, None]) ** 2).sum(axis=2), axis=0)
        found = cls._of_shares(z, np.eye(count)[:, nearest])
        for _ in range(4):
            found = cls._of_shares(z, special.softmax(found.logs(z), axis=0))
        whole = cls._of_shares(z, np.ones((1, len(z))))
        return cls(
            np.append((1 - _WIDE) * found.weights, _WIDE),
            np.vstack([found.means, whole.means]),
            np.vstack([found.roots, 1.5 * whole.roots]),
        )

    @classmethod
    def _of_shares(cls, z: np.ndarray, shares: np.ndarray) -> "_Mixture":
        """A component with too few particles for a covariance is dropped."""
        totals = shares.sum(axis=1)
        kept = totals >= min(5 * z.shape[1], totals.max())
        shares, totals = shares[kept] / totals[kept, None], totals[kept]
        offsets = z - (means := shares @ z)[:, None]
        covariances = offsets.mT * shares[:, None] @ offsets
        diagonals = np.einsum("kii->ki", covariances)
        diagonals += 1e-12 * diagonals + 1e-12 * z.var(axis=0) + 1e-30
        return cls(totals / totals.sum(), means, np.linalg.cholesky(covariances))

    def logs(self, z: np.ndarray) -> np.ndarray:
        """Each component's log-density with its weight, in shape (components, points)."""
        whitened = (z - self.means[:, None]) @ np.linalg.inv(self.roots).mT
        sizes = np.log(self.weights) - np.log(np.linalg.diagonal(self.roots)).sum(axis=1)
        return np.asarray(sizes[:, None] - np.vecdot(whitened, whitened) / 2)

    def proposals(self, z: np.ndarray, size: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Moves that leave the mixture as it is. One of `size` 1 forgets where it started."""
        logs = np.where(size == 1, np.log(self.weights)[:, None], self.logs(z))
        own = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
        noise, size = np.matvec(self.roots[own], rng.standard_normal(z.shape)), size[:, None]
        return self.means[own] + np.sqrt(1 - size**2) * (z - self.means[own]) + size * noise


class _Walk:
    """The particles with their log-likelihoods, and the size that suits their moves."""

    def __init__(self, z: np.ndarray, logs: Logs, rng: np.random.Generator) -> None:
        self.z, self.values, self._logs, self._rng, self._size = z, logs(z), logs, rng, 0.8

    def resample(self, weights: np.ndarray) -> None:
        numbers = np.arange(weights.size).reshape(weights.shape)
        pairs = zip(numbers, weights, strict=True)
        rows = np.concatenate([resampled(own, masses, len(own)) for own, masses in pairs])
        self.z, self.values = self.z[rows], self.values[:, rows]

    def move(self, powers: np.ndarray, renewal: float, most: int) -> None:
        """Make up to `most` moves under the likelihoods to these `powers`.

        They end when each particle has come as far as `renewal` fresh draws would take it.
        """
        rng, mixture = self._rng, _Mixture.fit(self.z, self._rng)

        def ratios(z: np.ndarray, values: np.ndarray) -> np.ndarray:
            return powers @ values - np.vecdot(z, z) / 2 - np.logaddexp.reduce(mixture.logs(z))

        current = ratios(self.z, self.values)
        for _ in range(most):
            jumps = rng.random(len(current)) < _JUMPS
            z = mixture.proposals(self.z, sizes := np.where(jumps, 1.0, self._size), rng)
            offered = ratios(z, values := self._logs(z))
            taken = offered - current > -rng.exponential(size=len(z))
            self.z = np.where(taken[:, None], z, self.z)
            self.values = np.where(taken, values, self.values)
            current = np.where(taken, offered, current)
            self._size = min(self._size * np.exp(2 * (taken[~jumps].mean() - _ACCEPTED)), 0.99)
            if (renewal := renewal - np.mean(taken * (1 - np.sqrt(1 - sizes**2)))) <= 0:
                return
