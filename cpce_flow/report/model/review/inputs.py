"""The inputs of the design under review, as the lines of a table."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpce_flow.inputs.declarations import as_declaration
from cpce_flow.inputs.nominal import has_scatter, is_fixed, unit_of
from cpce_flow.report.words import in_words, percentage, plain
from cpce_flow.uq.scenario import Scenario

_IN_OTHER_COLUMNS = ("law", "nominal", "mean", "std", "cov", "unit")
_MOST_PAIRS = 6


class Line(NamedTuple):
    name: str
    nominal: str
    spread: str
    unit: str
    distribution: str
    runs: str  # its range among the runs


def input_lines(scenario: Scenario) -> Iterator[Line]:
    """The constants come last."""
    seen = scenario.model.region.seen
    for k, name in enumerate(scenario.names):
        own = scenario.distributions.get(name)
        runs = (
            "not in the runs"
            if name in scenario.extras
            else " to ".join(plain(end, 4) for end in seen[:, k])
        )
        if labels := scenario.labels.get(name):
            yield Line(name, in_words(labels, 8), "", "", _of_labels(scenario, name), "")
        else:
            nominal, spread, kind = _described(scenario, name)
            yield Line(name, nominal, spread, unit_of(own) if own else "", kind, runs)
    for name, value in scenario.constants.items():
        yield Line(name, plain(value, 10), "none", "", "constant", "")


def has_spread(scenario: Scenario, name: str) -> bool:
    if name in scenario.labels:
        return False
    if (values := _values(scenario, name)) is not None:
        return bool(np.ptp(values) > 0)
    low, high = scenario.distributions[name].support()
    return bool(high > low) and has_scatter(scenario.distributions[name])


def correlations_text(scenario: Scenario) -> str:
    names, matrix = scenario.names, scenario.correlation
    pairs = [
        f"{names[i]} with {names[j]} ({matrix[i, j]:.2g})"
        for i, j in np.argwhere(np.triu(matrix, 1))
        if not {names[i], names[j]} <= scenario.sampled.keys()
    ]
    return f"Rank correlations: {in_words(pairs, _MOST_PAIRS)}." if pairs else ""


def _values(scenario: Scenario, name: str) -> np.ndarray | None:
    """Those that stand for the input's distribution, if none is declared."""
    if name not in scenario.inferred:
        return scenario.sampled.get(name)
    runs = scenario.model.runs
    return runs.x[runs.drawn, scenario.names.index(name)]


def _origin(scenario: Scenario, name: str) -> str:
    return "as in the samples" if name in scenario.sampled else "inferred from the runs"


def _of_labels(scenario: Scenario, name: str) -> str:
    if _values(scenario, name) is not None:
        return _origin(scenario, name)
    return _declared(scenario, name)


def _described(scenario: Scenario, name: str) -> tuple[str, str, str]:
    if (values := _values(scenario, name)) is not None:
        mean = float(values.mean())
        spread = _spread(values.std(), mean) if np.ptp(values) else "none"
        return plain(mean, 4), spread, _origin(scenario, name)
    own = scenario.distributions[name]
    declared, kind = as_declaration(own), _declared(scenario, name)
    if span := scenario.ranges.get(name):
        spread = plain(declared["std"], 4) if "std" in declared else "none"
        spread = percentage(declared["cov"]) if "cov" in declared else spread
        return f"{plain(span[0])} to {plain(span[1])}, not chosen", spread, kind
    nominal = float(declared.get("nominal", declared.get("mean", own.mean())))
    digits = 10 if declared.keys() & {"nominal", "mean"} else 5
    text = plain(nominal, digits) if np.isfinite(nominal) else "no mean"
    return text, "none" if is_fixed(own) else _spread(own.std(), nominal), kind


def _spread(std: float, nominal: float) -> str:
    if not np.isfinite(std):
        return "infinite"
    return plain(std, 3) + (f" ({percentage(std / abs(nominal))})" if std < abs(nominal) else "")


def _declared(scenario: Scenario, name: str) -> str:
    own = scenario.distributions[name]
    if not has_scatter(own):
        return "exact"
    declared = as_declaration(own)

    def text(value: float | str | list[float | str]) -> str:
        if isinstance(value, list):
            return in_words(list(map(text, value)), 8)
        return plain(value) if isinstance(value, float) else str(value)

    rest = [f"{key} {text(v)}" for key, v in declared.items() if key not in _IN_OTHER_COLUMNS]
    return str(declared.get("law", own.dist.name)) + f" ({'; '.join(rest)})" * bool(rest)
