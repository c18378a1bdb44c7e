"""Links: rising functions of an output that take out its skew or its plateaus.

A polynomial fits an exponential tail or a saturation badly, and its errors there are far from
normal. Often the output is a simple function of something smooth, though. The links are Johnson's
(1949) families, and one is chosen by the likelihood of a warped Gaussian process (Snelson,
Rasmussen and Ghahramani, 2004). They serve the sample paths, and never the conformal intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy

from cpce_flow.surrogate.transforms import IDENTITY, Transform

# A link is chosen on at most this many runs.
_MOST_RUNS = 300
# The process that judges the links may have any of these noise variances.
_NOISES = np.logspace(-9, 0, 10)
# The search starts on a grid with this many steps each way, and then zooms in this many times.
_STEPS, _ZOOMS = 15, 12
# A link's unit, and its origin's distance from the runs, are within these shares of their range.
_SIZES = np.log([1e-9, 3.0])
# An output is taken to level off only if the runs come within these shares of both its ends.
_GAPS = np.log([1e-9, 0.03])
# The cap lies beyond the runs by this share of their range, on the link's scale.
_HEADROOM = 0.6


@dataclass(frozen=True)
class Unbounded(Transform):
    """z = asinh((y − origin) / unit), which shortens a long tail on either side or on both."""

    origin: float
    unit: float
    cap: float = np.inf  # the largest |z| that is predicted

    def apply(self, y: np.ndarray) -> np.ndarray:
        return np.arcsinh((y - self.origin) / self.unit)

    def undo(self, z: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * np.sinh(z)

    def capped(self, z: np.ndarray) -> np.ndarray:
        return np.clip(z, -self.cap, self.cap)

    def with_cap(self, cap: float) -> "Unbounded":
        return replace(self, cap=cap)

    @property
    def parameters(self) -> tuple[float, float]:
        return self.unit, self.cap


@dataclass(frozen=True)
class Bounded(Transform):
    """z = logit((y − lower) / (upper − lower)), for an output that levels off at both ends."""

    lower: float
    upper: float

    def apply(self, y: np.ndarray) -> np.ndarray:
        below, above = np.maximum([y - self.lower, self.upper - y], 1e-300)
        return np.asarray(np.log(below) - np.log(above))

    def undo(self, z: np.ndarray) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * scipy.special.expit(z)


# The links, by the names that a saved model gives them.
LINKS: dict[str, type[Transform]] = {"Unbounded": Unbounded, "Bounded": Bounded}


def likeliest_link(
    coordinates: np.ndarray, y: np.ndarray, baseline: Transform
) -> tuple[Transform, float]:
    """The link that makes `y` the smoothest function, and its log-likelihood over `baseline`.

    `coordinates` holds the inputs with unit variance, in shape (runs, inputs).
    """
    low, span = float(y.min()), float(np.ptp(y))
    rows = np.lexsort([*coordinates.T, y])
    rows = rows[np.linspace(0, len(y) - 1, min(len(y), _MOST_RUNS)).round().astype(int)]
    shares = (y[rows] - low) / span
    likelihood = _likelihood(coordinates[rows], shares)

    def origins(places: np.ndarray) -> np.ndarray:
        """Places from 0 to 1 run through the sorted outputs, and others lie beyond them."""
        beyond = np.exp(np.interp(np.maximum(-places, places - 1), [0, 1], _SIZES))
        within = np.interp(places, np.linspace(0, 1, len(shares)), shares)
        return np.asarray(within + beyond * np.sign(places) * ((places < 0) | (places > 1)))

    def unbounded(places: np.ndarray, units: np.ndarray) -> np.ndarray:
        return np.asarray(np.arcsinh((shares - origins(places)) / np.exp(units)))

    def bounded(below: np.ndarray, above: np.ndarray) -> np.ndarray:
        return np.asarray(np.log((shares + np.exp(below)) / (1 - shares + np.exp(above))))

    (place, unit), first = _maximum(lambda *p: likelihood(unbounded(*p)), (-1, 2), _SIZES)
    (below, above), second = _maximum(lambda *p: likelihood(bounded(*p)), _GAPS, _GAPS)
    link: Transform = Bounded(low - span * np.exp(below), low + span * (1 + np.exp(above)))
    if first >= second:
        link = Unbounded(low + span * float(origins(place)), span * float(np.exp(unit)))
        z = link.apply(y)
        link = link.with_cap(float(np.abs(z).max() + _HEADROOM * np.ptp(z)))
    others = np.array([each.apply(y[rows]) for each in (IDENTITY, baseline)])
    return link, (max(first, second) - float(likelihood(others).max())) / len(rows)


def _likelihood(coordinates: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives the log-likelihood of the sorted `y`, for each row of linked values.

    The process is a power series whose terms fall quickly. Its mean, its size and its noise are
    fitted to each row. The Jacobian is taken between neighbouring outputs, since the slope at a
    single run can be made as steep as one likes.
    """
    n_runs, n_inputs = coordinates.shape
    products = coordinates @ coordinates.T / n_inputs
    squares = np.diag(products)[:, None] + np.diag(products) - 2 * products
    kernel = products + 0.1 * products**2 + 0.1 * np.exp(-squares / 4)
    contrasts = np.linalg.svd(np.ones((n_runs, 1)))[0][:, 1:]
    sizes, directions = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
    variances, directions = np.maximum(sizes, 0)[:, None] + _NOISES, contrasts @ directions
    _, first, counts = np.unique(y, return_index=True, return_counts=True)
    after, before = np.append(first[1:], first[-1]), np.append(first[0], first[:-1])

    def likelihood(z: np.ndarray) -> np.ndarray:
        z = (z - z[:, :1]) / (z[:, -1:] - z[:, :1])
        spread = (z @ directions) ** 2 @ (1 / variances)
        fits = -((n_runs - 1) * np.log(spread) + np.log(variances).sum(axis=0)) / 2
        slopes = np.maximum(z[:, after] - z[:, before], 1e-300) / (y[after] - y[before])
        return np.asarray(fits.max(axis=1) + np.log(slopes) @ counts * (1 - 1 / n_runs))

    return likelihood


def _maximum(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], *limits: np.ndarray | tuple[int, int]
) -> tuple[np.ndarray, float]:
    """Search a grid of two parameters, and then ever finer grids around the best point."""
    low, high = np.array(limits).T
    centre, reach, steps = (low + high) / 2, (high - low) / 2, _STEPS
    for _ in range(1 + _ZOOMS):
        points = np.clip(centre + reach * _grid(steps), low, high)
        values = function(points[:, :1], points[:, 1:])
        centre, reach, steps = points[np.argmax(values)], 1.5 * reach / steps, 3
    return centre, float(values.max())


@cache
def _grid(steps: int) -> np.ndarray:
    """The points of the square from −1 to 1, with so many steps each way from its centre."""
    return np.mgrid[-steps : steps + 1, -steps : steps + 1].reshape(2, -1).T / steps
