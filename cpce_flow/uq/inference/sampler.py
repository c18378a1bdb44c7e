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
# The mixture has up to this many components, or that many if the modes need them.
_USUAL_COMPONENTS, _MOST_COMPONENTS = 16, 100
# A particle belongs to a further mode if its squared distance, for each score, is about this.
_FAR = 10.0
# One more component is wider than all particles together, and has this weight.
_WIDE = 0.05
# The effective number of samples is judged by the means of this many batches.
_BATCHES = 40

# For points in shape (points, scores), it gives a row of values for each of some log-likelihoods.
Logs = Callable[[np.ndarray], np.ndarray]


class Bridge(NamedTuple):
    z: np.ndarray
    steps: int
    narrowest: float  # the fewest particles on the way that were effective, or that a mode had


def bridge(z: np.ndarray, logs: Logs, rng: np.random.Generator) -> Bridge:
    """Carry particles from the posterior of the first of two likelihoods to that of the second."""
    walk, share, steps, narrowest = _Walk(z, logs, rng), 0.0, 0, np.inf
    while share < 1:
        gains, left, steps = walk.values[1] - walk.values[0], 1 - share, steps + 1
        gains = gains.reshape(CHAINS, -1)
        step = left if steps == _MOST_STEPS else _longest_step(gains, left)
        walk.resample(special.softmax(step * gains, axis=1))
        share = 1.0 if step == left else share + step
        walk.move(np.array([1 - share, share]), renewal=0.6, most=10)
        narrowest = min(narrowest, effective_count(walk.z), len(z) / walk.n_components)
    return Bridge(walk.z, steps, narrowest)


def mixed(z: np.ndarray, logs: Logs, wanted: float, rng: np.random.Generator) -> np.ndarray:
    """Move particles under one likelihood until `wanted` are effective, or that seems hopeless."""
    walk = _Walk(z, logs, rng)
    for _ in range(3):
        # Only jumps set the weights of the modes right, so only they count.
        walk.move(np.ones(1), renewal=3.0, most=30, only_jumps=True)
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


def _cells(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each point's nearest seed. Seeds are drawn as in k-means++, until no point lies far off."""
    count, width = u.shape
    usual = np.clip(count / (3 * (width + 2) ** 2), 2, _USUAL_COMPONENTS)
    cells, squares = np.zeros(count, dtype=int), np.sum((u - u[0]) ** 2, axis=1)
    for cell in range(1, _MOST_COMPONENTS):
        if not squares.any() or (cell >= usual and squares.max() < _FAR * (width + 5)):
            break
        new = np.sum((u - u[rng.choice(count, p=squares / squares.sum())]) ** 2, axis=1)
        cells[new < squares], squares = cell, np.minimum(new, squares)
    return cells


class _Mixture(NamedTuple):
    weights: np.ndarray  # (components,)
    means: np.ndarray  # (components, scores)
    roots: np.ndarray  # (components, scores, scores): the Cholesky factors of their covariances

    @classmethod
    def fit(cls, z: np.ndarray, rng: np.random.Generator) -> "_Mixture":
        """A few steps of expectation maximisation, from cells that keep separate modes apart."""
        # The spacing of sorted values shows the width of one mode, however far apart modes lie.
        spacings = np.diff(np.sort(z, axis=0)[:: len(z) // 100], axis=0)
        widths = 30 * np.median(spacings, axis=0) + 1e-9 * z.std(axis=0) + 1e-15
        cells = _cells(z / widths, rng)
        found = cls._of_shares(z, np.eye(cells.max() + 1)[:, cells], widths)
        for _ in range(4):
            found = cls._of_shares(z, special.softmax(found.logs(z), axis=0), widths)
        whole = cls._of_shares(z, np.ones((1, len(z))), widths)
        return cls(
            np.append((1 - _WIDE) * found.weights, _WIDE),
            np.vstack([found.means, whole.means]),
            np.vstack([found.roots, 1.5 * whole.roots]),
        )

    @classmethod
    def _of_shares(cls, z: np.ndarray, shares: np.ndarray, widths: np.ndarray) -> "_Mixture":
        """A component with too few particles for a covariance leans on the `widths`."""
        shares = shares[shares.sum(axis=1) > 0.5]
        totals = shares.sum(axis=1, keepdims=True)
        offsets = z - (means := shares @ z / totals)[:, None]
        lacking = np.maximum(4 * z.shape[1] - totals, 0)
        covariances = offsets.mT * (shares / (totals + lacking))[:, None] @ offsets
        diagonals = np.einsum("kii->ki", covariances)
        diagonals += 1e-12 * diagonals + (1e-12 + lacking / (totals + lacking)) * widths**2
        return cls(totals[:, 0] / totals.sum(), means, np.linalg.cholesky(covariances))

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
        self.n_components = 1  # of the last mixture

    def resample(self, weights: np.ndarray) -> None:
        numbers = np.arange(weights.size).reshape(weights.shape)
        pairs = zip(numbers, weights, strict=True)
        rows = np.concatenate([resampled(own, masses, len(own)) for own, masses in pairs])
        self.z, self.values = self.z[rows], self.values[:, rows]

    def move(
        self, powers: np.ndarray, renewal: float, most: int, *, only_jumps: bool = False
    ) -> None:
        """Make up to `most` moves under the likelihoods to these `powers`.

        They end when each particle has come as far as `renewal` fresh draws would take it.
        """
        rng, mixture = self._rng, _Mixture.fit(self.z, self._rng)
        self.n_components = len(mixture.weights)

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
            lengths = jumps if only_jumps else 1 - np.sqrt(1 - sizes**2)
            if (renewal := renewal - np.mean(taken * lengths)) <= 0:
                return
