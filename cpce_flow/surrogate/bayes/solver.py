"""The default solver: standardise the outputs, maximise the evidence, and return to their units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpce_flow.numerics import midrange
from cpce_flow.surrogate.bayes.evidence import Optimum, maximise_evidence
from cpce_flow.surrogate.bayes.linear import Columns, Rows, Smoother
from cpce_flow.surrogate.bayes.prior import (
    LOW_FIDELITY_PENALTY,
    TRANSFORM_PENALTY,
    margin_scale,
    prior_for,
)
from cpce_flow.surrogate.covariance import Covariance, to_six_digits
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.surrogate.kernels.covariances import matern
from cpce_flow.surrogate.parts import Parts
from cpce_flow.surrogate.transforms import IDENTITY, Proposal, Transform


class BayesianFit(NamedTuple):
    coefficients: np.ndarray  # (terms,), zero outside `active`
    active: np.ndarray  # the numbers of the terms in use, with the constant first
    parts: Parts
    whole_covariance: Covariance  # before it was thinned
    noise: float = 0.0  # the standard deviation that is left unexplained, as transformed
    relative_noise: float = 0.0  # the same, over the standard deviation of the outputs
    evidence: float = 0.0  # the log marginal likelihood, which compares fits to the same outputs
    smoother: Smoother | None = None  # for the standardised outputs, unless they are constant


@one_thread()
def fit_stack(
    matrices: list[Rows],
    y: np.ndarray,
    terms: np.ndarray,
    *,
    residual: bool = False,
    proposal: Proposal | None = None,
) -> list[BayesianFit]:
    """Fit each row of `y` on its basis matrix. All the matrices have one shape.

    `residual` asks for a Gaussian-process residual. If `proposal` offers a transform for a row,
    then the row is fitted with and without it, and the likelier fit is returned.
    """
    owners, transforms, y, jacobians = _with_transformed_rows(y, proposal)
    middles = midrange(y)
    half_ranges = y.max(axis=1) - middles
    varying = half_ranges > 4e-16 * np.abs(middles)
    reduced = (y - middles[:, None]) / np.where(varying, half_ranges, np.inf)[:, None]
    centres, deviations = reduced.mean(axis=1), reduced.std(axis=1)
    means, units = middles + half_ranges * centres, half_ranges * deviations
    zero, constant = Covariance.zero(), np.eye(1, len(terms))[0]
    fits = [
        BayesianFit(constant * mean, np.zeros(1, int), Parts(covariance=zero), zero)
        for mean in means[: len(matrices)]
    ]
    if len(terms) > 1 and len(rows := np.flatnonzero(varying)):
        columns, prior = Columns(matrices, owners[rows], len(terms)), prior_for(terms[1:])
        standard = (reduced[rows] - centres[rows, None]) / deviations[rows, None]
        offsets = jacobians[rows] - (y.shape[1] - 1) * np.log(units[rows])
        partners = ((owners[rows, None] == owners[rows]) * (2 - np.eye(len(rows)))).argmax(1)
        optima = maximise_evidence(columns, standard, prior, residual, partners, offsets)
        for number, found in optima.items():
            i = rows[number]
            scaling = means[i], float(units[i]), transforms[i]
            fits[owners[i]] = _in_units(found, matrices[owners[i]], columns.means[number], *scaling)
    return fits


def likeliest(nested: Sequence[BayesianFit], n_runs: int) -> BayesianFit:
    """Choose among fits to the same outputs, each with more low-fidelity terms than the last."""
    penalty = LOW_FIDELITY_PENALTY * margin_scale(n_runs)
    return nested[int(np.argmax([fit.evidence - k * penalty for k, fit in enumerate(nested)]))]


def _with_transformed_rows(
    y: np.ndarray, proposal: Proposal | None
) -> tuple[np.ndarray, list[Transform], np.ndarray, np.ndarray]:
    """List the rows of `y`, and then the transformed rows that compete with them.

    For each it returns the row that it stems from, its transform, its values, and what is added to
    its log-evidence: the log-Jacobian less the penalty.
    """
    listed: list[tuple] = [(owner, IDENTITY, row, 0.0) for owner, row in enumerate(y)]
    for owner, row in enumerate(y):
        if proposal and (transform := proposal(row)):
            jacobian = (len(row) - 1) * transform.mean_log_slope(row)
            penalty = TRANSFORM_PENALTY * margin_scale(len(row))
            listed.append((owner, transform, transform.apply(row), jacobian - penalty))
    owners, transforms, values, jacobians = zip(*listed, strict=True)
    return np.array(owners), list(transforms), np.array(values), np.array(jacobians)


def _in_units(
    found: Optimum,
    psi: Rows,
    column_means: np.ndarray,
    mean: float,
    unit: float,
    transform: Transform,
) -> BayesianFit:
    """Undo the standardisation of the outputs and the centring of the columns."""
    coefficients = np.append(mean, unit * found.coefficients)
    coefficients[0] -= column_means @ coefficients[1:]
    whole = Covariance.compress(1 + found.working, column_means[found.working], found.covariance)
    covariance = whole.thinned()
    active = np.append(0, 1 + np.flatnonzero(coefficients[1:]))
    if (process := found.process) is not None:
        runs = np.ascontiguousarray(psi.columns(1 + process.terms) * process.slopes)
        weights = unit * process.weights
        process = replace(process, terms=1 + process.terms, runs=runs, weights=weights)
        coefficients[0] -= np.mean(matern(runs, runs)[0] @ weights)
        leading = (psi.columns(covariance.terms) - covariance.centre) @ covariance.root
        correction = process.root @ (process.root.T @ leading)
        sizes = np.abs(leading).max(axis=0)
        process = replace(process, correction=to_six_digits(correction, sizes))
        active = np.union1d(active, process.terms)
    parts = Parts(transform, process, covariance)
    noise = found.error**0.5
    quality = noise * unit, noise, found.evidence, found.smoother
    return BayesianFit(coefficients, active, parts, whole, *quality)
