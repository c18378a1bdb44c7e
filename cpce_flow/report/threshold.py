"""The one threshold that a page is about."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cpce_flow.uq.threshold import SIDES, Threshold


@dataclass(frozen=True)
class PageThreshold(Threshold):
    output: str | None = None  # if it is for one output alone

    @classmethod
    def of_goal(cls, goal: Mapping[str, Any]) -> "PageThreshold | None":
        words = (word for word in SIDES if goal.get(word) is not None)
        return next((cls(goal[word], SIDES[word], goal["output"]) for word in words), None)

    def __str__(self) -> str:
        return f"{self.word} {self.value:.10g}"

    @property
    def arguments(self) -> dict[str, Any]:
        """The field of `Given` that asks for it."""
        return {self.word: [self.value if self.output is None else {self.output: self.value}]}
