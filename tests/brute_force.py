"""The definitions, done the slow way. Nothing here shares code with the fast paths."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
from scipy.optimize import nnls
from sklearn.gaussian_process.kernels import RBF, Matern


def least_squares(psi, y):
    """Of all solutions, the one whose non-constant coefficients have the least norm."""
    means = psi[:, 1:].mean(axis=0)
    slopes = np.linalg.lstsq(psi[:, 1:] - means, y - y.mean(), rcond=1e-11)[0]
    return np.r_[y.mean() - means @ slopes, slopes]


def corrected_error(psi, y):
    n, k = psi.shape
    errors = [
        y[i] - psi[i] @ least_squares(np.delete(psi, i, 0), np.delete(y, i)) for i in range(n)
    ]
    return np.mean(np.square(errors)) * n / (n - k) * (1 + np.trace(np.linalg.inv(psi.T @ psi)))


def least_angle(psi, y, steps):
    """Efron's LAR: the terms in order, and the common correlation at the end of each step."""
    z = psi[:, 1:] - psi[:, 1:].mean(axis=0)
    z /= np.linalg.norm(z, axis=0)
    residual = y - y.mean()
    active, penalties = [], [np.abs(z.T @ residual).max()]
    entering = np.abs(z.T @ residual).argmax()
    for _ in range(steps):
        active.append(entering)
        c, common = z.T @ residual, penalties[-1]
        u = np.linalg.lstsq(z[:, active].T, np.sign(c[active]), rcond=None)[0]
        a = z.T @ u
        with np.errstate(divide="ignore", invalid="ignore"):
            lengths = np.array([(common - c) / (1 - a), (common + c) / (1 + a)])
        lengths[:, active] = np.inf
        lengths = np.where(lengths > 0, lengths, np.inf).min(axis=0)
        entering, length = lengths.argmin(), min(lengths.min(), common)
        residual = residual - length * u
        penalties.append(common - length)
    return [0, *(term + 1 for term in active)], penalties


def hybrid_lars(psi, y):
    """The coefficients, the selected terms and λ̂."""
    order, penalties = least_angle(psi, y, min(len(y) - 2, psi.shape[1] - 1))
    errors = []
    for k in range(1, len(order) + 1):
        inverse = np.linalg.pinv(psi[:, order[:k]])
        hat = psi[:, order[:k]] @ inverse
        left_out = (y - hat @ y) / (1 - np.diag(hat))
        errors.append(left_out @ left_out / (len(y) - k) * (1 + (inverse**2).sum()))
    best = int(np.argmin(errors))
    coefficients = np.zeros(psi.shape[1])
    coefficients[order[: best + 1]] = least_squares(psi[:, order[: best + 1]], y)
    return coefficients, order[: best + 1], penalties[best]


def lasso_residuals(psi, y, weights, penalty):
    """The residuals are the projection of y on the polytope |ψⱼ·ρ| ≤ λwⱼ, Σρ = 0.

    That is a least-distance problem, which Lawson and Hanson solve by non-negative least squares.
    """
    usable = 1 + np.flatnonzero(np.isfinite(weights[1:]))
    z = psi[:, usable] - psi[:, usable].mean(axis=0)
    scale = np.linalg.norm(y - y.mean())
    centred, faces = (y - y.mean()) / scale, np.hstack([z, -z])
    excess = faces.T @ centred - np.tile(weights[usable], 2) * penalty / scale
    system, target = np.vstack([-faces, excess]), np.r_[np.zeros(len(y)), 1.0]
    gap = system @ nnls(system, target, maxiter=10_000)[0] - target
    return scale * (centred - gap[:-1] / gap[-1])


def rational_lasso_residuals(psi, y, weights, penalty):
    """With no rounding at all. It is the same projection, by Lawson and Hanson's own steps."""
    psi, y, weights = (np.frompyfunc(Fraction, 1, 1)(part) for part in (psi, y, weights[1:]))
    z, y = psi[:, 1:] - psi[:, 1:].sum(axis=0) / len(y), y - y.sum() / len(y)
    faces = np.hstack([z, -z])
    excess = faces.T @ y - np.tile(weights, 2) * Fraction(penalty)
    system, target = np.vstack([-faces, excess]), np.array([0] * len(y) + [1])
    gram, pull, u, free = system.T @ system, system.T @ target, 0 * excess, []
    while (slopes := pull - gram @ u).max() > 0:
        free.append(slopes.argmax())
        while True:
            table = np.column_stack([gram[free][:, free], pull[free]])
            for k in range(len(free)):
                pivot = table[k] / table[k, k]
                table = table - np.outer(table[:, k], pivot)
                table[k] = pivot
            best = table[:, -1]
            share = min([1] + [a / (a - b) for a, b in zip(u[free], best, strict=True) if b < 0])
            u[free] += share * (best - u[free])
            free = [j for j in free if u[j] > 0]
            if share == 1:
                break
    gap = system @ u - target
    return y - gap[:-1] / gap[-1]


def ranks(n, level, residuals="signed", lower_share="1/2"):
    alpha = 1 - Fraction(str(level))
    below = 0 if residuals == "absolute" else alpha * Fraction(lower_share)
    return math.floor(below * (n + 1)), math.ceil((1 - alpha + below) * (n + 1))


def ranked(values, rank):
    return np.r_[-np.inf, np.sort(values), np.inf][rank]


def plus_bounds(predictions, errors, levels, residuals="signed", lower_share="1/2"):
    """Jackknife+ from the left-out fits' predictions, shape (points, runs), and their errors."""
    n, bounds = len(errors), []
    for level in levels:
        low, high = ranks(n, level, residuals, lower_share)
        if residuals == "signed":
            pairs = [(ranked(p + errors, low), ranked(p + errors, high)) for p in predictions]
        else:
            size = np.abs(errors)
            pairs = [(ranked(p - size, n + 1 - high), ranked(p + size, high)) for p in predictions]
        bounds.append(pairs)
    return np.moveaxis(np.array(bounds), 2, 0)


def jackknife_plus(fit, psi, y, phi, levels, **how):
    fits = np.array([fit(np.delete(psi, i, 0), np.delete(y, i)) for i in range(len(y))])
    return plus_bounds(phi @ fits.T, y - (psi * fits).sum(axis=1), levels, **how)


def conforms(refit_residuals, level, residuals="signed", lower_share="1/2", tie=0.0):
    """Whether the last of a refit's residuals lies between the quantiles of the others."""
    scores = np.abs(refit_residuals) if residuals == "absolute" else refit_residuals
    low, high = ranks(len(scores) - 1, level, residuals, lower_share)
    return bool(ranked(scores[:-1], low) - tie <= scores[-1] <= ranked(scores[:-1], high) + tie)


def assert_edges(accepts, lower, upper, centre, spread, hull):
    """Check an interval by refitting 1e-7 of the spread inside and outside each bound.

    Beyond a hull nothing conforms. Within the nearest boundaries everything does.
    """
    assert lower <= upper
    for bound, outwards in (lower, -1), (upper, 1):
        if np.isinf(bound):
            assert bound == outwards * np.inf
            assert any(accepts(centre + outwards * far * spread) for far in (1e5, 1e7))
            continue
        step = 1e-7 * max(spread, abs(bound - centre))
        assert not accepts(bound + outwards * step)
        assert upper - lower < step or accepts(bound - outwards * step)
        if hull:
            assert not any(accepts(bound + outwards * spread * d) for d in np.logspace(-3, 3, 7))
    if not hull and upper - lower > 1e-6 * spread:
        inside = np.linspace(max(lower, centre - 50 * spread), min(upper, centre + 50 * spread), 9)
        assert all(accepts(trial) for trial in inside[1:-1])


def weighted_bound(values, groups, tail):
    """The least value that leaves no more than `tail` above it, with a new group at infinity."""
    sizes, values = Counter(groups), list(values)
    for bound in sorted(values):
        above = 1 + sum(
            Fraction(1, sizes[g]) for v, g in zip(values, groups, strict=True) if v > bound
        )
        if above <= tail * (len(sizes) + 1):
            return bound
    return np.inf


def grouped_bounds(centres, errors, groups, levels, residuals="signed"):
    """Hierarchical Jackknife+. `centres` and `errors` have shape (points, scores)."""
    signed, bounds = residuals == "signed", []
    lows, highs = (
        (centres + errors,) * 2 if signed else (centres - abs(errors), centres + abs(errors))
    )
    for level in levels:
        tail = (1 - Fraction(str(level))) / (2 if signed else 1)
        lower = [-weighted_bound(-row, groups, tail) for row in lows]
        bounds.append([lower, [weighted_bound(row, groups, tail) for row in highs]])
    return np.swapaxes(bounds, 0, 1)


def mixture_kernel(here, there, shares):
    return sum(share * RBF(0.5**m)(here, there) for m, share in enumerate(shares))


def scale_of(spread, psi, process=None):
    """√(1 + δᵀCδ), as either kind of process alters it."""
    offsets = psi[:, spread.terms] - spread.centre
    leading, own, factor = offsets @ spread.root, 0.0, 1.0
    points = process and psi[:, process.terms] * process.slopes
    if hasattr(process, "correction"):
        kernel = Matern(nu=2.5)(points, process.runs)
        leading -= kernel @ process.correction
        among = Matern(nu=2.5)(process.runs) + np.eye(len(process.runs)) / process.ratio
        own = process.ratio * (1 - (kernel * np.linalg.solve(among, kernel.T).T).sum(axis=1))
    elif process is not None:
        near = (
            1 + ((points[:, None] - process.runs) ** 2).sum(axis=2) / process.neighbourhood
        ) ** -3
        factor = (0.5 + near @ process.squares) / (0.5 + near.sum(axis=1))
    return np.sqrt(factor * (1 + offsets**2 @ spread.diagonal + (leading**2).sum(axis=1) + own))
