"""What a review is made from: the specifications, their targets, and the answers for one design."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from cpce_flow.report.model.answers import Answers
from cpce_flow.report.model.review.verdict import Verdict

# A step that needs other inputs than those of the review asks the user to write this file.
RANGES_FILE = "ranges.toml"


class Commands(NamedTuple):
    """The commands that carry on with the same specifications, quoted for a shell."""

    suggest: str
    optimize: str  # It reads `RANGES_FILE`, unless the inputs that were given have ranges.
    report: str  # of the design that `optimize` writes


@dataclass(frozen=True)
class Design:
    answers: Answers
    targets: Mapping[str | None, float]  # by mode. The key None stands for the system.
    commands: Commands
    goal: Mapping[str, Any] = field(default_factory=dict)  # if its campaign chose this design

    @property
    def is_open(self) -> bool:
        """Whether any nominal value is still to be chosen."""
        return bool(self.answers.scenario.ranges)

    @cached_property
    def verdict(self) -> Verdict:
        found, request = self.answers.statistics, self.answers.request
        if "mode" in found.dims:
            system, bars = found.system_failure_probability.values, found.mode_probability.values
        else:  # One limit is the whole system.
            (name,) = request.limits
            bars = [system := self.answers.bars("failure_probability", name)]
        modes = dict(zip(request.modes, bars, strict=True))
        return Verdict.of(system, modes, self.targets, self.is_open)
