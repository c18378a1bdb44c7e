"""What the user should know about the runs, the fit and the new points."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cpce_flow.conformal.folds import duplicate_groups
from cpce_flow.conformal.predictor import Bounds
from cpce_flow.conformal.sweep import unreachable
from cpce_flow.errors import InputError, warn
from cpce_flow.estimator.fitted import Domain, Fitted, Output
from cpce_flow.pce.laws import Law, scipy_name
from cpce_flow.pce.polynomials import SAME_VALUE
from cpce_flow.pce.training import Training

# How often runs that do follow their laws are said to contradict them, at most.
_FALSE_ALARMS = 1e-3
# A fit that leaves this share of the variance unexplained has learnt next to nothing.
_USELESS = 0.9
# With an automatic degree, an input with this many values or fewer is worth a word.
_FEW_VALUES = 5
# Runs that stay this close to a plane, in units of their range, lie on it to a file's digits.
_COLLINEAR = 1e-5
# No run should lie as far out as the first and the last of these.
_PROBABILITIES = np.concatenate([[1e-9], np.arange(1, 128) / 128, [1 - 1e-9]])


@lru_cache(maxsize=1024)
def _outline(law: Law) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The law's support, some quantiles, and the probability at or below each."""
    support = np.array(law.support(), dtype=float)
    if support.shape != (2,) or np.isnan(support).any():
        raise InputError(
            f"The parameters {(*law.args, *law.kwds.values())} do not make one {law.dist.name} "
            "law. Check them against scipy's documentation."
        )
    quantiles = law.ppf(_PROBABILITIES)
    return support, quantiles, law.cdf(quantiles)


def survey(x: np.ndarray, names: Sequence[str] | None, laws: Sequence[Law] | None) -> Domain:
    """The domain of the runs, with a warning for each law that they contradict."""
    n_inputs = x.shape[1]
    if laws is not None and len(laws) != n_inputs:
        raise InputError(
            f"inputs has {len(laws)} laws and X has {n_inputs} columns. Give one each."
        )
    columns = np.sort(x.T, axis=1)
    supports = [_outline(law)[0] for law in laws] if laws else [(-np.inf, np.inf)] * n_inputs
    domain = Domain(
        names=tuple(names or (f"x{j + 1}" for j in range(n_inputs))),
        named=names is not None,
        seen=np.array([columns[:, 0], columns[:, -1]]),
        relations=_relations(x, columns[:, -1] - columns[:, 0]),
        anchor=x.mean(axis=0),
        support=np.array(supports).T.copy(),
        logarithmic=np.array(
            [scipy_name(law) == "lognorm" for law in laws] if laws else [False] * n_inputs
        ),
    )
    outside = check_support(domain, x, "runs")
    # The inequality of Dvoretzky, Kiefer and Wolfowitz bounds the gap between the two CDFs.
    limit = math.sqrt(math.log(2 * n_inputs / _FALSE_ALARMS) / (2 * len(x)))
    for j, law in enumerate(laws or ()):
        _, quantiles, probabilities = _outline(law)
        gap = np.abs(columns[j].searchsorted(quantiles, "right") / len(x) - probabilities).max()
        far = np.isinf(domain.support[:, j]) & [
            columns[j, 0] < quantiles[0],
            columns[j, -1] > quantiles[-1],
        ]
        if (gap > limit or far.any()) and not outside[j]:
            warn(
                f"The runs contradict the law of {domain.names[j]!r}. They span "
                f"{columns[j, 0]:.4g} to {columns[j, -1]:.4g} with median "
                f"{np.median(columns[j]):.4g}; the law has 98% of its mass from "
                f"{law.ppf(0.01):.4g} to {law.ppf(0.99):.4g} with median {law.median():.4g}. "
                "Check its parameters."
            )
    return domain


def _relations(x: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The linear relations that all runs obey, scaled so that rounding keeps them below 1."""
    varying = spans > SAME_VALUE * np.abs(x[0])
    if not 1 < np.count_nonzero(varying) < len(x) - 1:  # So few runs always obey some.
        return np.empty((x.shape[1], 0))
    spans, columns = spans[varying], x.T[varying]
    scaled = ((columns - columns.mean(axis=1, keepdims=True)) / spans[:, None]).T
    squares, directions = np.linalg.eigh(scaled.T @ scaled)
    if squares[0] > len(x) * _COLLINEAR**2:
        return np.empty((x.shape[1], 0))
    strays = np.abs(scaled @ directions).max(axis=0)
    kept = strays < _COLLINEAR
    relations = np.zeros((x.shape[1], kept.sum()))
    relations[varying] = directions[:, kept] / spans[:, None] / (10 * _COLLINEAR)
    return relations


def check_support(domain: Domain, x: np.ndarray, rows: str) -> np.ndarray:
    """Speak of values that a law rules out, and return which inputs have any."""
    for j in np.flatnonzero(domain.logarithmic):
        if (undefined := x[:, j] <= domain.support[0, j]).any():
            row = np.argmax(undefined)
            raise InputError(
                f"{domain.names[j]!r} is lognormal, so it must be above {domain.support[0, j]:g}, "
                f"but it is {x[row, j]:g} in row {row} (from 0) of the {rows}. Mend the value, or "
                "declare another law."
            )
    affected = np.asarray(domain.outside(x, domain.support).any(axis=0))
    for j in np.flatnonzero(affected):
        low, high = domain.support[:, j]
        warn(
            f"Some {rows} contradict the law of {domain.names[j]!r}: they lie outside its support, "
            f"{low:g} to {high:g}. They are used as they are, not clipped."
        )
    return affected


def without_duplicates(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copies of the runs, with each run once: a repeat is no new evidence of the error."""
    first = np.unique(duplicate_groups(x, y), return_index=True)[1]
    if copies := len(x) - len(first):
        warn(
            f"{copies:,} of the {len(x):,} runs are duplicates of earlier ones, in inputs and "
            f"outputs. Each run counts once, which leaves {len(first):,}."
        )
    return np.ascontiguousarray(x[first]), np.ascontiguousarray(y[first])


def comment_on_runs(training: Training, domain: Domain) -> None:
    recipe = training.recipe
    few = min(_FEW_VALUES, len(training.y) // 2) if recipe.degree == "auto" else recipe.top_degree
    for name, count, (low, high) in zip(
        domain.names, training.distinct, domain.seen.T, strict=True
    ):
        if count == 1:
            warn(f"The input {name!r} is constant ({low:g}) and is dropped from the expansion.")
        elif count <= few:
            warn(
                f"The input {name!r} takes {count} values, from {low:g} to {high:g}, which caps "
                f"its degree at {count - 1}."
            )
    if domain.relations.size:
        shares = np.abs(domain.relations * np.ptp(domain.seen, axis=0)[:, None]).max(axis=1)
        tied = ", ".join(
            repr(domain.names[j]) for j in np.flatnonzero(shares > 1e-3 * shares.max())
        )
        warn(
            f"The inputs {tied} are collinear in the runs, so their effects cannot be told apart. "
            "Points that break the relation are flagged as extrapolated."
        )
    elif recipe.solver == "ols" and recipe.degree != "auto":
        n_terms, unseen = training.least_squares(training.searched_terms).null_space.shape
        if unseen:
            warn(
                f"The runs tell only {n_terms - unseen} of the {n_terms} terms apart. Predictions "
                "may be far off away from the design's pattern. Lower the degree, or add runs."
            )


def comment_on_fit(fitted: Fitted) -> None:
    if fitted.method.startswith("naive"):
        warn(
            f"{fitted.method!r} keeps terms that were chosen on the same runs, so its intervals "
            f"are too narrow. Use {fitted.method.removeprefix('naive-')!r}."
        )
    for output, y in zip(fitted.outputs, fitted.y.T, strict=True):
        if not np.ptp(y):
            warn(f"The output {output.name!r} is constant, so its intervals have zero width.")
        elif output.cv_error >= _USELESS:
            warn(
                f"The fit of {output.name!r} is no better than the mean: its cross-validated error "
                f"is {output.cv_error:.3g} of the variance. Check the inputs, or add runs."
            )


def comment_on_bounds(
    outputs: Sequence[Output], bounds: Sequence[Bounds], levels: Sequence[float]
) -> None:
    predictor = min((output.predictor for output in outputs), key=lambda p: p.ranking.n_scores)
    if lacking := [words for level in levels if (words := predictor.shortfall(level))]:
        warn(f"Bounds are infinite: {'; '.join(lacking)}. Add more, or lower the level.")
    for output, found in zip(outputs, bounds, strict=True):
        infinite = np.isinf([found.lower, found.upper])
        if infinite.any():
            ranking = output.predictor.ranking
            if infinite[~unreachable(ranking.at(levels), ranking.n_scores)].any():
                warn(
                    f"Some intervals of {output.name!r} are unbounded: at those points the refit "
                    "follows any trial output. More runs, fewer terms or 'jackknife+' bound them."
                )
