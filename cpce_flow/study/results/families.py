"""Finds the cases of a store that repeat one experiment at several design sizes."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from cpce_flow.conformal.methods import DEFAULT_METHOD
from cpce_flow.study.definition.case import Case
from cpce_flow.surrogate.solvers import SOLVERS

# With the recipe and the options, these make an experiment. The other fields of a case follow from
# its size, or say how much is computed and kept.
_PROBLEM = ("model", "data", "digest", "parameters", "input_names", "input_laws", "correlation")
_SAMPLING = ("grouped", "labels", "seed", "design", "shared_validation", "levels")
# A store records what the solver "auto" became, which is one of these and depends on the size.
# It was "bayes" in earlier releases.
_AUTOMATIC_SOLVERS = ("auto", "bayes", "ols", "lars")


@dataclass(frozen=True)
class Family:
    """Two or more cases that are named NAME-SIZE, where SIZE is the design size of each."""

    name: str
    cases: tuple[Case, ...]  # by rising size

    @property
    def differences(self) -> list[str]:
        """What the cases differ in, so that they are not one experiment after all."""
        first, *others = map(_experiment, self.cases)
        keys = [key for key in first if any(other[key] != first[key] for other in others)]
        return keys or [f"the code behind {method}" for method in mixed_methods(self.cases)]


def find_families(cases: Iterable[Case]) -> list[Family]:
    """Goes by the names alone. Only a family without `differences` has a learning curve."""
    by_name = defaultdict(list)
    for case in cases:
        name, _, size = case.name.rpartition("-")
        if name and size == str(case.design_size):
            by_name[name].append(case)
    return [
        Family(name, tuple(sorted(members, key=lambda case: case.design_size)))
        for name, members in by_name.items()
        if len(members) > 1
    ]


def mixed_methods(cases: Iterable[Case]) -> list[str]:
    """The labels that stand for one algorithm in some of these cases, and for another in others."""
    algorithms: dict[str, set[object]] = defaultdict(set)
    for case in cases:
        for method in case.methods:
            if method in case.user_methods:
                algorithms[method].add(case.user_methods[method].digest)
            elif method == DEFAULT_METHOD:
                algorithms[method].add(case.fit(method))
            elif SOLVERS[solver := case.fit(method).solver].is_bayesian:
                algorithms[method].add(solver)  # The other solvers may follow from the size.
    return [method for method, found in algorithms.items() if len(found) > 1]


def _experiment(case: Case) -> dict[str, Any]:
    record = {key: getattr(case, key) for key in (*_PROBLEM, *_SAMPLING)}
    record |= asdict(case.recipe) | asdict(case.options)
    if record["solver"] in _AUTOMATIC_SOLVERS:
        record["solver"] = "auto"
    return record
