"""What speaks against a model, as both the uses and the steps of its verdict ask."""

import numpy as np
from scipy import stats

from cpce_flow.report.model.findings import Findings
from cpce_flow.report.words import in_words

FEW_RUNS = 10
_FALSE_ALARMS = 0.01  # that sound intervals are said to miss too often, for any output
# A sample leaves 2 of its n + 1 gaps beyond its ends. So many are no chance, within these shares.
_MANY_GAPS, _UNSEEN = 12, (0.1, 0.5)


def cross_validated_errors(found: Findings) -> np.ndarray:
    return found.cross_validated.typical_errors / found.deviations


def worst_first(found: Findings, mask: np.ndarray) -> str:
    """The worst first."""
    order = np.argsort(-found.relative_errors, kind="stable")
    return in_words([found.names[j] for j in order if mask[j]])


def are_strangers(found: Findings) -> bool:
    """Whether most test runs are extrapolated, at thrice the rate of points like the runs."""
    if (check := found.test_runs) is None or len(check.x) < FEW_RUNS:
        return False
    n_runs, n_inputs = found.fitted.runs.x.shape
    return check.extrapolated / len(check.x) > max(0.5, 1 - np.exp(-6 * n_inputs / (n_runs + 1)))


def refuted(found: Findings) -> np.ndarray:
    """The outputs whose intervals miss more runs than the guarantee and the luck of one fit allow.

    One fit's coverage scatters around the level like that of its ranks, and the runs that test it
    scatter too. Together that is a beta-binomial distribution.
    """
    missing = np.zeros(len(found.names), dtype=bool)
    ranks = found.fitted.outputs.predictor.ranking.n_scores + 1
    for check in found.checks:
        if not check.ranked:
            level = check.levels[0]
            distribution = stats.betabinom(check.n_groups, level * ranks, (1 - level) * ranks)
            chances = distribution.cdf(np.ceil(check.coverage * check.n_groups - 1e-9))
            missing |= chances < _FALSE_ALARMS / len(missing)
    return missing & found.varies


def unseen_inputs(found: Findings) -> str:
    """The inputs whose distribution has far more mass beyond the runs than a sample leaves."""
    scenario, region = found.scenario, found.fitted.region
    most = np.clip(_MANY_GAPS / (len(found.fitted.runs.x) + 1), *_UNSEEN)

    def beyond(k: int, name: str) -> float:
        low, high = region.seen[:, k]
        if (values := scenario.sampled.get(name)) is not None:
            return float(np.mean((values < low) | (values > high)))
        own = scenario.distributions.get(name)
        return 0.0 if own is None else own.cdf(np.nextafter(low, -np.inf)) + own.sf(high)

    names = found.fitted.inputs.names
    return in_words([name for k, name in enumerate(names) if beyond(k, name) > most])
