"""Which terms a recipe offers to its solver."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from cpce_flow.errors import InputError, check_choice
from cpce_flow.numerics import FLAT
from cpce_flow.runs.runs import check_limits
from cpce_flow.surrogate.basis import Basis, in_order, input_degrees, multi_indices
from cpce_flow.surrogate.polynomials import ASINH, PLAIN, Polynomials, lanczos
from cpce_flow.surrogate.recipe import MAX_MATRIX, MAX_TERMS, Recipe
from cpce_flow.surrogate.solvers import SOLVERS
from cpce_flow.surrogate.transforms import ScaledAsinh


def candidate_terms(
    recipe: Recipe, n_runs: int, n_inputs: int, caps: np.ndarray | None = None
) -> np.ndarray:
    """The multi-indices that the solver may use, shape (terms, inputs).

    `caps` is the highest degree that the values of each input can carry.
    """
    top = recipe.top_degree
    each = (top,) * n_inputs if caps is None else tuple(np.minimum(caps, top).tolist())
    return _candidate_terms(recipe, n_runs, each)


@lru_cache(maxsize=128)
def _candidate_terms(recipe: Recipe, n_runs: int, caps: tuple[int, ...]) -> np.ndarray:
    check_choice("solver", recipe.solver, SOLVERS)
    check_limits(n_runs=n_runs, n_inputs=len(caps))
    limit = min(MAX_TERMS, MAX_MATRIX // max(n_runs, 1))

    def up_to(degree: int, most: int) -> np.ndarray | None:
        return multi_indices(caps, degree, recipe.q_norm, recipe.max_interaction, most)

    automatic = recipe.degree == "auto"
    terms = up_to(1 if automatic else recipe.top_degree, limit)
    if terms is None:
        raise InputError(
            f"Degree {recipe.degree} in {len(caps)} inputs gives more than {limit:,} terms, the "
            f"limit for {n_runs:,} runs. Lower degree, q_norm or max_interaction."
        )
    if automatic:
        budget = min(limit, SOLVERS[recipe.solver].term_budget(n_runs))
        for degree in range(2, recipe.top_degree + 1):
            if (larger := up_to(degree, budget)) is None:
                break
            terms = larger
        if SOLVERS[recipe.solver].is_bayesian:
            terms = _with_simple_terms(terms, recipe, caps, min(budget, limit // 7))
    return terms


def _with_simple_terms(
    terms: np.ndarray, recipe: Recipe, caps: tuple[int, ...], budget: int
) -> np.ndarray:
    """Add terms of higher degree in one input or two, which many inputs would crowd out."""
    for interaction in range(1, min(2, recipe.max_interaction or 2) + 1):
        simple = terms[:1]
        for degree in range(2, recipe.top_degree + 1):
            most = 3 * budget if degree == 2 else budget * interaction // 2
            if (larger := multi_indices(caps, degree, recipe.q_norm, interaction, most)) is None:
                break
            simple = larger
        terms = np.unique(np.vstack([terms, simple]), axis=0)
    return in_order(terms, recipe.q_norm)


def with_terms_of(
    inputs: list[int], terms: np.ndarray, recipe: Recipe, n_runs: int, caps: np.ndarray
) -> np.ndarray:
    """Add to `terms` the candidates that these inputs would have if there were no others."""
    if not inputs:
        return terms
    own = candidate_terms(recipe, n_runs, len(inputs), caps[inputs])
    added = np.zeros((len(own), terms.shape[1]), dtype=terms.dtype)
    added[:, inputs] = own
    rows = {term.tobytes(): term for term in (*terms, *added)}
    return in_order(np.array(list(rows.values())), recipe.q_norm)


def lacks_interactions(terms: np.ndarray, recipe: Recipe) -> bool:
    """Whether no term has two inputs, although the recipe allows it."""
    if recipe.max_interaction == 1:
        return False
    pairs_allowed = 2 ** (1 / recipe.q_norm) <= recipe.top_degree
    several = np.count_nonzero(terms.any(axis=0)) > 1
    return bool(pairs_allowed and several and np.count_nonzero(terms, axis=1).max() < 2)


# The screening stops at this many inputs or steps, and tries polynomials up to this degree.
_MOST_INPUTS, _MOST_STEPS, _DEGREE = 12, 30, 3


def screened_inputs(polynomials: Polynomials, x: np.ndarray, y: np.ndarray) -> list[int]:
    """Among hundreds of inputs, find the few whose interactions are worth being candidates.

    A greedy fit adds terms for as long as they beat chance. A new term is an earlier one times a
    polynomial of one input, or the product of any two inputs. Each is penalised for the number of
    terms of its kind, or chance would always favour some pair. The products are never formed.
    """
    n_runs, n_inputs = x.shape
    factors = polynomials.evaluate(x, _DEGREE)[1:].reshape(-1, n_runs)
    factors -= factors.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(factors, axis=1, keepdims=True)
    factors /= np.where(norms > FLAT, norms, np.inf)
    linear, squares = factors[:n_inputs], factors**2
    pair_sizes = squares[:n_inputs] @ squares[:n_inputs].T + FLAT
    terms, chosen = np.ones((1, n_runs)), np.zeros(n_inputs, dtype=bool)
    y = y / (np.abs(y).max() or 1.0)
    for _ in range(min(_MOST_STEPS, n_runs // 2)):
        residuals = y - np.linalg.lstsq(terms.T, y)[0] @ terms
        if residuals.std() <= FLAT or chosen.sum() >= _MOST_INPUTS:
            break
        residuals /= residuals.std()
        penalties = 2 * np.log(np.where(chosen, chosen.sum(), n_inputs))
        pairs = ((linear * residuals) @ linear.T) ** 2 / pair_sizes - penalties - penalties[:, None]
        grown = ((terms * residuals) @ factors.T) ** 2 / (terms**2 @ squares.T + FLAT)
        grown -= np.tile(penalties, _DEGREE)
        grown[1:] -= 2 * np.log(len(terms))
        if max(pairs.max(), grown.max()) <= 0:
            break
        parents, gains = (linear, pairs) if pairs.max() > grown.max() else (terms, grown)
        parent, factor = np.unravel_index(gains.argmax(), gains.shape)
        chosen[[factor % n_inputs, parent] if parents is linear else factor % n_inputs] = True
        term = parents[parent] * factors[factor]
        terms = np.vstack([terms, term / np.abs(term).max()])
    return np.flatnonzero(chosen).tolist()


def degree_caps(
    distinct: np.ndarray, categorical: Iterable[int], contrasts: np.ndarray | None
) -> np.ndarray:
    """The highest degree that each input's number of `distinct` values can carry.

    A categorical input gets minus its number of contrasts. If its labels are declared, `contrasts`
    gives that number, whichever of them occur in the runs.
    """
    caps = distinct - 1
    for j in categorical:
        caps[j] = -(caps if contrasts is None else contrasts)[j]
    return caps


# Multi-fidelity fits have two more variables after the inputs: the prediction g of the low-fidelity
# surrogate, and its logarithm.
LOW_FIDELITY_VARIABLES = 2
# The logarithm turns into a line at this share of g's least size, as g may cross zero elsewhere.
_FLOOR = 0.1
# If g varies by less than this share of its size, it is constant and gets no terms.
_CONSTANT = 1e-12


def with_low_fidelity_terms(basis: Basis, g: np.ndarray) -> Basis:
    """Append the terms g and log g, and then g² and g times each input. `g` is given at the runs.

    A few fine runs then only have to correct the low-fidelity surrogate, as in the models of
    Kennedy and O'Hagan (2000) and of Perdikaris et al. (2017).
    """
    values, n_inputs = np.sort(g), basis.terms.shape[1]
    if not np.ptp(values) > _CONSTANT * np.abs(values).max():
        return basis
    origins, units = np.array([values.mean(), 0.0]), np.array([np.ptp(values), 1.0])
    u = np.array([(values - origins[0]) / units[0], np.zeros(len(g))])
    if ScaledAsinh.of(values) is not None:
        units[1] = _FLOOR * max(np.abs(values).min(), _CONSTANT * np.abs(values).max())
        u[1] = np.arcsinh(values / units[1])
    own = Polynomials(np.array([PLAIN, ASINH]), origins, units, *lanczos(u, np.ones(len(g)), 2))
    plain = np.pad(basis.terms, ((0, 0), (0, LOW_FIDELITY_VARIABLES)))
    linear, log = np.eye(plain.shape[1], dtype=plain.dtype)[n_inputs:]
    products = linear + plain[input_degrees(plain).sum(axis=1) == 1]
    added = np.vstack([linear, log, 2 * linear, products])
    added = added[(added[:, n_inputs:] <= own.degrees).all(axis=1)]
    return Basis(basis.polynomials.joined(own), np.vstack([plain, added]))


def nested_sizes(basis: Basis, n_inputs: int) -> list[int]:
    """How many of the first terms make each of three models: without g, linear in g, and all."""
    if basis.terms.shape[1] == n_inputs:
        return [len(basis.terms)]
    uses = basis.terms[:, n_inputs:].any(axis=1)
    linear = uses & (np.abs(basis.terms).sum(axis=1) == 1)
    return sorted({int((~uses).sum()), int((~uses | linear).sum()), len(basis.terms)})


def without_low_fidelity(basis: Basis, n_inputs: int) -> Basis:
    if basis.terms.shape[1] == n_inputs:
        return basis
    terms = basis.terms[: nested_sizes(basis, n_inputs)[0], :n_inputs]
    return Basis(basis.polynomials.of_inputs(slice(n_inputs)), terms)
