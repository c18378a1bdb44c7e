"""The statistical model of the default's expansion, and all of its constants.

It is sparse Bayesian learning (Tipping, 2001) on the terms of a polynomial chaos expansion:

    z(x) = c₀ + Σⱼ cⱼ ψⱼ(x) + noise,      cⱼ ~ N(0, sⱼ uⱼ)

The prior variance sⱼ is log-linear in traits of the term, such as its degree, so all terms together
learn how fast the expansion decays. The per-term variance factor uⱼ is inverse gamma, which gives
cⱼ Student tails and lets single terms stand out. z is the standardised output, or its logarithm if
that is likelier, as in a warped process (Snelson, Rasmussen and Ghahramani, 2004). All
hyperparameters are moved towards the maximum of the marginal likelihood, or evidence (MacKay,
1992), which `evidence.py` does.

The solver "bayes" adds a Gaussian-process residual to that sum, as in PC-Kriging (Schöbi, Sudret
and Wiart, 2015). It has a Matérn 5/2 kernel with a length scale for each input.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from cpce_flow.surrogate.basis import input_degrees
from cpce_flow.surrogate.kernels.compiler import inlined, kernel

# The prior of the coefficients

# A term's log prior variance is expected to fall by this much with each degree.
DECAY = 2.0
# The degrees of freedom of each coefficient's Student distribution.
STUDENT_FREEDOM = 1.5
# The prior standard deviation of the two columns that hold the interactions of a product function.
PRODUCT_DEVIATION = 0.5

# The prior of the noise

# The noise variance starts at this share of the outputs' variance.
FIRST_NOISE = 0.3
# The noise claims up to this many degrees of freedom, or the many small terms would fit it.
NOISE_CLAIM = 2.0
# In each update, the noise variance's last value has the weight of this many runs.
NOISE_INERTIA = 0.25

# The Gaussian-process residual. Its variance starts at that of the outputs, and each length scale
# at the root of the number of inputs.

# With more runs or inputs than these it is left out, as it would cost more than all the rest.
MOST_PROCESS_RUNS, MOST_PROCESS_INPUTS = 400, 60
# It is dropped from the result if it takes fewer degrees of freedom than this.
LEAST_PROCESS_FREEDOM = 0.5
# Its log variance takes MacKay's steps, times this step factor.
STEP_FACTOR = 1.5
# These degrees of freedom are added to both sides of that step, so that an idle process rests.
STEP_SLACK = 0.01
# A Newton step changes a log length scale by at most this much, and is damped by this much.
LONGEST_LENGTH_STEP, LENGTH_DAMPING = 1.5, 0.2

# The choice between models. Each gain is for 40 runs, and grows with them by `margin_scale`.

# The gain in log-evidence that is required to take the logarithm of the outputs.
TRANSFORM_PENALTY = 3.0
# The gain in log-evidence that is required to add a further set of low-fidelity terms.
LOW_FIDELITY_PENALTY = 3.0
# The fit to the plain outputs is given up when it trails the logarithm's by this margin. The margin
# is wide, because the product columns can still bring it level.
MARGIN = 40.0

# The optimisation

# It takes between these numbers of rounds, each of this many steps.
FEWEST_ROUNDS, MOST_ROUNDS, STEPS = 3, 8, 3
# Between those numbers, it goes on while a round lowers the noise variance to this share.
PROGRESS = 0.7
# From this round on the one-input terms have settled: products are formed, and fits are compared.
SETTLED_ROUND = 2
# A round works on twice as many terms as there are runs, within these bounds.
FEWEST_WORKING, MOST_WORKING = 100, 800
# At the end, the smallest terms are dropped while they add less than this share to the error.
NEGLIGIBLE = 0.003

# There are this many shared traits, and as many for each input.
_BLOCK = 4


def margin_scale(n_runs: int) -> float:
    """Differences in log-evidence grow with the number of runs, so margins must grow too."""
    return max(1.0, n_runs / 40)


@dataclass(frozen=True)
class Prior:
    """Log-variances `offset + traits @ θ` of the non-constant terms, with θ standard normal.

    The traits that all inputs share are a level, the total degree, the number of inputs in the
    term, and the multinomial weight that it has in a Taylor series. Each input adds four of its
    own: whether the term uses it, to what degree, whether in an interaction, and whether oddly.
    """

    offset: np.ndarray  # (terms,)
    traits: np.ndarray  # (terms, traits), each times the standard deviation of its effect
    ceiling: np.ndarray  # (terms,): the largest variance, so that high degrees cannot cancel
    # (interactions, 4): a term in two or three inputs, and the one-input terms that make it
    factors: np.ndarray
    linear: np.ndarray  # the numbers of the terms of degree 1

    def effects(self, working: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """`traits @ θ` for each problem's `working` terms, in shape (problems, working)."""
        found = np.zeros(working.shape)
        _effects(*self._blocks, working, theta, found)
        return found

    def sums(
        self, working: np.ndarray, slopes: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each problem, Σ slopeₖ tₖ and the upper triangle of Σ weightₖ tₖtₖᵀ.

        Here tₖ holds the traits of its working term k.
        """
        shape = len(working), self.traits.shape[1]
        found = np.zeros(shape), np.zeros((*shape, shape[1]))
        _sums(*self._blocks, working, slopes, weights, *found)
        return found

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The traits in block-sparse rows, since those of the inputs that a term lacks are zero.

        They are the blocks' values, their first columns, and where each term's blocks start.
        """
        blocks = self.traits.reshape(len(self.traits), -1, _BLOCK)
        rows, columns = np.nonzero(blocks.any(axis=2))
        starts = rows.searchsorted(np.arange(len(blocks) + 1))
        return blocks[rows, columns], (_BLOCK * columns).astype(np.uint32), starts.astype(np.uint32)

    def write_products(self, coefficients: np.ndarray, products: np.ndarray) -> None:
        """Write the interactions that a product of one-input functions would have.

        If f = Π gᵢ(xᵢ), the coefficient of a term in k inputs is the product of those of its k
        factors, times a number that depends on k alone. Each problem has the rows k = 2 and k = 3.
        They are scaled by their prior standard deviation, and the other terms are left as they are.
        """
        _multiply(coefficients, self.factors, products)


@kernel
def _effects(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    working: np.ndarray,
    theta: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(working)):
        for k, term in enumerate(working[i]):
            for block in range(starts[term], starts[term + 1]):
                own, t = theta[i, columns[block] :], values[block]
                out[i, k] += t[0] * own[0] + t[1] * own[1] + t[2] * own[2] + t[3] * own[3]


@kernel
def _sums(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    working: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    for i in range(len(working)):
        for k, term in enumerate(working[i]):
            stop, slope, weight = starts[term + 1], slopes[i, k], weights[i, k]
            for block in range(starts[term], stop):
                row, t = columns[block], _four(values[block])
                _add(first[i], row, slope, t)
                for other in range(block, stop):
                    column, u = columns[other], _four(values[other])
                    for r in range(_BLOCK):
                        _add(second[i, row + np.uint32(r)], column, weight * t[r], u)


@inlined
def _four(block: np.ndarray) -> tuple[float, ...]:
    return block[0], block[1], block[2], block[3]


@inlined
def _add(vector: np.ndarray, start: int, factor: float, block: tuple[float, ...]) -> None:
    for j in range(_BLOCK):
        vector[start + np.uint32(j)] += factor * block[j]


@kernel
def _multiply(coefficients: np.ndarray, factors: np.ndarray, products: np.ndarray) -> None:
    for i in range(len(coefficients)):
        own = coefficients[i]
        for j in range(len(factors)):
            term, first, second, third = factors[j, 0], factors[j, 1], factors[j, 2], factors[j, 3]
            if first < 0:
                products[i, 0, term] = PRODUCT_DEVIATION * own[second] * own[third]
            else:
                products[i, 1, term] = PRODUCT_DEVIATION * own[first] * own[second] * own[third]


def prior_for(terms: np.ndarray) -> Prior:
    """The prior for these multi-indices, which leave out the constant."""
    return _prior(terms.astype(np.int8).tobytes(), terms.shape[1])


@lru_cache(maxsize=4)  # The folds of one design nearly always have the same terms.
def _prior(packed: bytes, n_inputs: int) -> Prior:
    numbers = np.frombuffer(packed, dtype=np.int8).reshape(-1, n_inputs).astype(np.int64)
    terms = input_degrees(numbers)
    degrees, orders = terms.sum(axis=1), np.count_nonzero(terms, axis=1)
    multinomial = scipy.special.gammaln(degrees + 1) - scipy.special.gammaln(terms + 1).sum(axis=1)
    shared = [np.full(len(terms), 3.0), 2.0 * (degrees - 1), 2.0 * (orders - 1), multinomial]
    own = terms[:, terms.any(axis=0)]  # A constant input is in no term.
    interacting = (own > 0) & (orders > 1)[:, None]
    by_input = np.stack([2.0 * (own > 0), 1.5 * own, 2.0 * interacting, own % 2 * 2], axis=-1)
    traits = np.column_stack([*shared, by_input.reshape(len(terms), -1)])
    offset = -np.log(own.shape[1]) - 0.5 - DECAY * (degrees - 1)
    factors = _factors(np.abs(numbers), orders)
    return Prior(offset, traits, 4 / degrees**2, factors, np.flatnonzero(degrees == 1))


def _factors(terms: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """The rows of `Prior.factors`. A pair has −1 in place of its first factor."""
    alone = np.flatnonzero(orders == 1)
    numbers = np.full((terms.shape[1], terms.max() + 1), -1)
    numbers[terms[alone].argmax(axis=1), terms[alone].max(axis=1)] = alone
    few = np.flatnonzero((orders == 2) | (orders == 3))
    found = np.full((len(few), terms.shape[1] + 2), -1)
    found[:, 2:] = np.sort(numbers[np.arange(terms.shape[1]), terms[few]], axis=1)
    return np.column_stack([few, found[:, -3:]])
