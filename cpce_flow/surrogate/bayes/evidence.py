"""Maximise the evidence of the model in `prior.py`, for a stack of problems at once.

The optimisation has a fixed start, so a fit depends on its set of runs and on nothing else. Each
round works on the terms of largest variance, which bounds its cost, and on two more columns that
hold the interactions which a product of one-input functions would have.

A step's matrices are so small that calling NumPy costs more than the arithmetic. So the folds of a
design are solved side by side, along the first axis of every array. None affects another.
"""

from typing import NamedTuple

import numpy as np

from cpce_flow.numerics import TIE
from cpce_flow.surrogate.bayes import prior as constants
from cpce_flow.surrogate.bayes.linear import Columns, LinearModel, LinearPosterior, Smoother
from cpce_flow.surrogate.bayes.prior import Prior
from cpce_flow.surrogate.kernels.compiler import inlined, kernel
from cpce_flow.surrogate.kernels.covariances import matern
from cpce_flow.surrogate.kernels.stacked import inverse_roots
from cpce_flow.surrogate.processes import ResidualProcess


class _State(NamedTuple):
    """The problems that are still open, with their hyperparameters so far."""

    numbers: np.ndarray  # (): the problem's place in the stack
    y: np.ndarray  # (runs,), standardised
    powers: np.ndarray  # (terms,): the columns' mean squares
    offset: np.ndarray  # (terms,): of the log prior variances
    theta: np.ndarray  # (traits,)
    factors: np.ndarray  # (terms,): the per-term variance factors
    noise: np.ndarray  # ()
    working: np.ndarray  # (k,): the numbers of the terms that have a coefficient of their own
    products: np.ndarray  # (2, terms)
    product_columns: np.ndarray  # (2, runs): their values
    points: np.ndarray  # (runs, coordinates) of the process; none if there is no process
    log_kernel: np.ndarray  # (1 + coordinates,): logarithms of its amplitude and its slopes


class Optimum(NamedTuple):
    coefficients: np.ndarray  # (terms,)
    error: float  # squared, of a run that is left out
    working: np.ndarray
    covariance: np.ndarray  # of the working terms' coefficients, over the noise variance
    process: ResidualProcess | None  # for the standardised outputs, and with no correction yet
    smoother: Smoother
    evidence: float  # the log-likelihood, with its offset


def maximise_evidence(
    columns: Columns,
    y: np.ndarray,
    prior: Prior,
    residual: bool,
    partners: np.ndarray,
    offsets: np.ndarray,
) -> dict[int, Optimum]:
    """Optimise each problem until it stops making progress, and return the results by number.

    `residual` asks for a Gaussian-process residual. `partners` names for each problem the one that
    it competes with, or itself. Of two partners only the likelier has a result, after the `offsets`
    are added to their log-evidences.
    """
    state, evidence, results = _start(columns, y, prior, residual), offsets.copy(), {}
    margin = constants.MARGIN * constants.margin_scale(y.shape[1])
    margins = np.where(partners > state.numbers, margin, 0.0)
    for number in range(1, constants.MOST_ROUNDS + 1):
        goal = constants.PROGRESS * state.noise
        kernel, slope = _centred_kernel(state)
        state, posterior = _take_steps(state, columns, kernel, prior)
        coefficients = _coefficients(state, posterior)
        stalled = (number >= constants.FEWEST_ROUNDS) & (state.noise > goal)
        done = stalled | (number == constants.MOST_ROUNDS)
        evidence[state.numbers] = posterior.evidence + offsets[state.numbers]
        trailing = evidence + margins < evidence[partners]
        lost = trailing[state.numbers] & (number >= constants.SETTLED_ROUND)
        evidence[state.numbers[lost]] = -np.inf
        for i in np.flatnonzero(done & ~lost):
            alone = _State._make(field[i] for field in state)
            results[int(alone.numbers)] = alone, posterior.of(i), coefficients[i]
        if not (going := ~(done | lost)).any():
            break
        if not going.all():
            state, posterior = _State._make(field[going] for field in state), posterior.of(going)
            coefficients, slope = coefficients[going], slope[going]
        if number >= constants.SETTLED_ROUND:
            prior.write_products(coefficients, state.products)
        state = _with_new_lengths(state, posterior, slope)
        state = _choose_working(state, columns, prior, posterior, coefficients)
    winners = (k for k in results if evidence[k] >= evidence[partners[k]])
    return {k: _result(*results[k], prior, evidence[k]) for k in winners}


def _start(columns: Columns, y: np.ndarray, prior: Prior, residual: bool) -> _State:
    (count, n_runs), powers = y.shape, columns.powers
    numbers, n_terms = np.arange(count), powers.shape[1]
    # A term that is huge on the runs, as under a wrong distribution, must not swamp the others.
    offset = prior.offset - np.log1p(powers / 4)
    affordable = (
        n_runs <= constants.MOST_PROCESS_RUNS and len(prior.linear) <= constants.MOST_PROCESS_INPUTS
    )
    coordinates = prior.linear if residual and affordable else prior.linear[:0]
    n_working = min(max(2 * n_runs, constants.FEWEST_WORKING), constants.MOST_WORKING, n_terms)
    return _State(
        numbers=numbers,
        y=y,
        powers=powers,
        offset=offset,
        theta=np.zeros((count, prior.traits.shape[1])),
        factors=np.ones((count, n_terms)),
        noise=np.full(count, constants.FIRST_NOISE),
        working=largest_positions(np.exp(offset), np.tile(np.arange(n_working), (count, 1))),
        products=np.zeros((count, 2, n_terms)),
        product_columns=np.zeros((count, 2, n_runs)),
        points=columns.take(numbers, np.tile(coordinates, (count, 1))).mT.copy(),
        log_kernel=np.tile(_first_log_kernel(len(coordinates)), (count, 1)),
    )


def _take_steps(
    state: _State, columns: Columns, kernel: np.ndarray | None, prior: Prior
) -> tuple[_State, LinearPosterior]:
    """Take one round of steps. The posterior is for the working terms, and then the products."""
    k, working = state.working.shape[1], (np.arange(len(state.y))[:, None], state.working)
    taken, log_kernel = columns.take(state.numbers, state.working, spare=2), state.log_kernel.copy()
    taken[:, k:] = state.product_columns
    model, variances = LinearModel(taken, state.y, kernel), np.ones(taken.shape[:2])
    ceiling, offset = prior.ceiling[state.working], state.offset[working]
    theta = state.theta
    factors = state.factors[working]
    noise = state.noise
    claim = min(constants.NOISE_CLAIM, state.y.shape[1] / 20) + constants.NOISE_INERTIA
    for step in range(constants.STEPS):
        prior_variances = _prior_variances(offset + prior.effects(state.working, theta))
        factors = np.minimum(factors, ceiling / prior_variances)
        variances[:, :k] = prior_variances * factors
        amplitude = np.exp(log_kernel[:, 0]) * (kernel is not None)
        posterior = model.posterior(variances, noise, amplitude)
        seen, expected = posterior.mean[:, :k] ** 2, posterior.determined[:, :k]
        theta = theta + _theta_step(prior, state.working, theta, seen, expected)
        # These are MacKay's fixed-point updates, with the hyperpriors as pseudo-counts.
        freedom = constants.STUDENT_FREEDOM
        factors = (factors * seen + freedom) / (expected + freedom)
        misfit = np.vecdot(posterior.residuals, posterior.residuals) + claim * posterior.noise
        noise = np.minimum(misfit / (posterior.spare + constants.NOISE_INERTIA), 1.0)
        if (
            kernel is not None and step < constants.STEPS - 1
        ):  # The last posterior keeps its amplitude.
            log_kernel[:, 0] += _amplitude_step(kernel, amplitude, posterior)
    state.factors[working] = factors
    return state._replace(theta=theta, noise=noise, log_kernel=log_kernel), posterior


def _centred_kernel(state: _State) -> tuple[np.ndarray | None, np.ndarray]:
    """The process's kernel, if there is one, and the slope of the kernel before centring."""
    if not state.points.size:
        return None, state.points
    scaled = state.points * np.exp(state.log_kernel[:, None, 1:])
    kernel, slope = matern(scaled, scaled)
    means = kernel @ np.full(kernel.shape[1], 1 / kernel.shape[1])
    kernel -= means[:, None]
    kernel -= (means - means.mean(axis=1, keepdims=True))[..., None]
    return kernel, slope


def _kernel_freedom(posterior: LinearPosterior) -> np.ndarray:
    """The degrees of freedom that neither the constant, the terms nor the noise take."""
    return posterior.residuals.shape[-1] - 1 - posterior.spare - posterior.determined.sum(axis=-1)


def _amplitude_step(
    kernel: np.ndarray, amplitude: np.ndarray, posterior: LinearPosterior
) -> np.ndarray:
    """MacKay's update for the logarithm of the process's variance."""
    alpha = posterior.residuals / posterior.noise[:, None]
    seen = amplitude * np.vecdot(alpha, np.matvec(kernel, alpha))
    slack, freedom = constants.STEP_SLACK, _kernel_freedom(posterior)
    ratio = (np.maximum(seen, 0) + slack) / (np.maximum(freedom, 0) + slack)
    return (constants.STEP_FACTOR * np.log(ratio)).clip(-4, 2)


def _with_new_lengths(state: _State, posterior: LinearPosterior, slope: np.ndarray) -> _State:
    if not state.points.size:
        return state
    log_kernel, n_runs = state.log_kernel.copy(), state.y.shape[1]
    scaled = state.points * np.exp(log_kernel[:, None, 1:])
    slope = slope * np.exp(log_kernel[:, :1, None])
    precision = posterior.root @ posterior.root.mT
    precision -= (1 / n_runs / (1 + posterior.noise))[:, None, None]  # Take out the constant.
    moved = (log_kernel - _first_log_kernel(scaled.shape[2]))[:, 1:]
    alpha = posterior.residuals / posterior.noise[:, None]
    log_kernel[:, 1:] += length_step(scaled, slope, moved, precision, alpha)
    return state._replace(log_kernel=log_kernel)


def _first_log_kernel(n_coordinates: int) -> np.ndarray:
    slope = 1 / np.sqrt(max(n_coordinates, 1))
    return np.log(np.append(1.0, np.full(n_coordinates, slope)))


def length_step(
    points: np.ndarray,
    slope: np.ndarray,
    moved: np.ndarray,
    precision: np.ndarray,
    alpha: np.ndarray,
) -> np.ndarray:
    """A Newton step for the length scales, by average information (Gilmour et al., 1995).

    `points` holds the scaled coordinates, and `slope` is that of `matern` times the amplitude.
    `moved` says how far each log length is from its start, for which the prior is standard normal.
    `precision` is the inverse of the outputs' covariance, and `alpha` its product with them.
    """
    squares, weighted = points**2, slope * alpha[:, None]
    pushes = squares * weighted.sum(axis=2)[..., None] - 2 * points * (weighted @ points)
    pushes = -5 / 3 * (pushes + weighted @ squares)
    weighted = slope * precision
    traces = -10 / 3 * (squares * weighted.sum(axis=2)[..., None] - points * (weighted @ points))
    gradient = (np.vecmat(alpha, pushes) - traces.sum(axis=1)) / 2 - moved
    information = pushes.mT @ (precision @ pushes) / 2
    information += (1 + constants.LENGTH_DAMPING) * np.eye(points.shape[2])
    step = np.linalg.solve(information, gradient[..., None])[..., 0]
    return np.clip(step, -constants.LONGEST_LENGTH_STEP, constants.LONGEST_LENGTH_STEP)


def _prior_variances(logarithms: np.ndarray) -> np.ndarray:
    """Exponentiate the logarithms in place, within bounds that prevent underflow and overflow."""
    return np.exp(logarithms.clip(-230.0, 10.0, out=logarithms), out=logarithms)


def _theta_step(
    prior: Prior, working: np.ndarray, theta: np.ndarray, seen: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """A Newton step. The log-likelihood's slope in log vⱼ is (seenⱼ − expectedⱼ)/2."""
    (count, n_traits), slopes, weights = theta.shape, (seen - expected) / 2, (seen + expected) / 4
    if n_traits <= 2 * working.shape[1]:
        slope, curvature = prior.sums(working, slopes, weights)
        root = inverse_roots(curvature, np.ones(count))
        return np.matvec(root, np.vecmat(slope - theta, root))
    # This is the same step by Woodbury's identity, for hundreds of inputs.
    traits = prior.traits.take(working, axis=0)
    slope, weighted = np.vecmat(slopes, traits) - theta, traits * weights[..., None]
    inner = traits @ weighted.mT + np.eye(working.shape[1])
    return slope - (weighted.mT @ np.linalg.solve(inner, traits @ slope[..., None]))[..., 0]


def _coefficients(state: _State, posterior: LinearPosterior) -> np.ndarray:
    weights, k = posterior.mean * posterior.deviations, state.working.shape[1]
    coefficients = np.vecmat(weights[:, k:], state.products)
    coefficients[np.arange(len(weights))[:, None], state.working] += weights[:, :k]
    return coefficients


def _choose_working(
    state: _State,
    columns: Columns,
    prior: Prior,
    posterior: LinearPosterior,
    coefficients: np.ndarray,
) -> _State:
    """Choose the terms of largest variance to get coefficients of their own in the next round."""
    matches, product_columns = columns.multiply(state.numbers, posterior.residuals, state.products)
    variances = state.theta @ prior.traits.T
    variances = _prior_variances(np.add(variances, state.offset, out=variances))
    chance = 2 * np.log(variances.shape[1] + 1) * posterior.noise
    evidence = matches, state.powers, np.maximum(posterior.spare, 1.0), chance
    _revive(state.factors, variances, coefficients, *evidence)
    working = largest_positions(variances, state.working)
    return state._replace(working=working, product_columns=product_columns)


def _result(
    state: _State,
    posterior: LinearPosterior,
    coefficients: np.ndarray,
    prior: Prior,
    evidence: float,
) -> Optimum:
    """The result for one problem, whose arrays have no axis for the stack."""
    error = float(posterior.noise * len(state.y) / max(posterior.spare, 1.0))
    k = len(state.working)
    products = state.products[:, state.working]
    joint = posterior.covariance()
    rows = joint[:k] + products.T @ joint[k:]
    covariance = (rows[:, :k] + rows[:, k:] @ products) / posterior.noise
    process = None
    if state.points.size and _kernel_freedom(posterior) > constants.LEAST_PROCESS_FREEDOM:
        ratio, slopes = np.exp(state.log_kernel[0]) / posterior.noise, np.exp(state.log_kernel[1:])
        weights = ratio * posterior.residuals
        process = ResidualProcess(
            prior.linear, slopes, state.points, weights, float(ratio), np.empty(0)
        )
    kept = _drop_negligible(coefficients, state.powers, error)
    return Optimum(kept, error, state.working, covariance, process, posterior.smoother(), evidence)


def _drop_negligible(coefficients: np.ndarray, powers: np.ndarray, error: float) -> np.ndarray:
    sizes = coefficients**2 * np.maximum(powers, 1.0)
    ordered = np.sort(np.append(sizes[sizes > 0], np.inf))
    least = ordered[np.searchsorted(np.cumsum(ordered), constants.NEGLIGIBLE * error)]
    return np.where(sizes >= least, coefficients, 0.0)


@kernel
def _revive(
    factors: np.ndarray,
    variances: np.ndarray,
    coefficients: np.ndarray,
    matches: np.ndarray,
    powers: np.ndarray,
    spare: np.ndarray,
    chance: np.ndarray,
) -> None:
    """Raise a term's variance to what the residuals ask for, if it `matches` them beyond `chance`.

    The likelihood is flat in a variance that is far below the noise, so no step would raise it.
    The prior `variances` are then replaced by the whole ones, plus the squared `coefficients`.
    """
    for i in range(len(factors)):
        for j in range(factors.shape[1]):
            room = powers[i, j] * spare[i] + 1e-12
            if matches[i, j] ** 2 > chance[i] * room:
                wanted = (matches[i, j] / room) ** 2
                factors[i, j] = max(factors[i, j], wanted / variances[i, j])
            variances[i, j] = variances[i, j] * factors[i, j] + coefficients[i, j] ** 2


def largest_positions(values: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The positions of each row's largest values, as many as `guess` has, in rising order.

    A good guess makes it quick. Ties go to the earlier term, whatever the rounding.
    """
    found, discounts = guess.copy(), 1 - TIE * np.arange(values.shape[1])
    _exchange(values, discounts, found, np.empty(found.shape[1]), np.empty(len(discounts)))
    found.sort()
    return found


@kernel
def _exchange(
    values: np.ndarray, discounts: np.ndarray, found: np.ndarray, held: np.ndarray, row: np.ndarray
) -> None:
    for i in range(len(values)):
        for j in range(len(row)):
            row[j] = values[i, j] * discounts[j]
        for k in range(len(held)):
            held[k], row[found[i, k]] = row[found[i, k]], -np.inf
        place = _least(held)
        least = held[place]
        for j in range(len(row)):
            if row[j] > least:
                held[place], found[i, place] = row[j], j
                place = _least(held)
                least = held[place]


@inlined
def _least(values: np.ndarray) -> int:
    place, least = 0, values[0]
    for k in range(len(values)):
        if values[k] < least:
            place, least = k, values[k]
    return place
