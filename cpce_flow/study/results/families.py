"""Finds the cases of a store that repeat one experiment at several design sizes."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from cpce_flow.study.definition.case import Case

_FOLLOW_THE_SIZE = ("design_size", "streams", "degree_caps", "own_default")
# These say how much is computed and kept, and do not change what a method's means estimate.
_EXTENT = ("replications", "validation_points", "methods", "reference_points", "keep_bounds")
# A store records what the solver "auto" became, which is one of these and depends on the size.
_AUTOMATIC_SOLVERS = ("auto", "ols", "lars")


@dataclass(frozen=True)
class Family:
    """Two or more cases that are named NAME-SIZE, where SIZE is the design size of each."""

    name: str
    cases: tuple[Case, ...]  # by rising size

    @property
    def differences(self) -> list[str]:
        """The keys in which the cases differ, so that they are not one experiment after all."""
        records = list(map(_experiment, self.cases))
        keys = dict.fromkeys(key for record in records for key in record)
        return [
            key for key in keys if any(each.get(key) != records[0].get(key) for each in records)
        ]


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


def _experiment(case: Case) -> dict[str, Any]:
    free = (*_FOLLOW_THE_SIZE, *_EXTENT, *asdict(case.tiles))
    record = {key: value for key, value in case.record().items() if key not in free}
    if record["solver"] in _AUTOMATIC_SOLVERS:
        record["solver"] = "auto"
    return record
