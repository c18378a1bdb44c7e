"""Pass, fail or undecided: for each specification, and for the design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpce_flow.report.words import digits_of, in_words, number
from cpce_flow.uq.design.targets import verdict_of

PASS, FAIL, UNDECIDED = "pass", "fail", "undecided"
# A mode that stays within the target of the system, where all modes together may not.
ALONE = "pass alone"
NO_TARGET, NO_DESIGN = "no target", "no design"
TOGETHER = "All together"


class Row(NamedTuple):
    name: str
    bar: np.ndarray  # of the probability of failure
    target: float | None
    result: str
    is_shared: bool = False  # whether the target is the system's, and the row only one of its modes

    @property
    def texts(self) -> tuple[str, ...]:
        """The bar in enough digits that rounding moves neither end across the target."""
        for digits in range(digits_of(*self.bar), 18):
            texts = tuple(number(each, digits) for each in self.bar)
            if judge(np.array(texts, dtype=float), self.target) == judge(self.bar, self.target):
                break
        return texts

    @property
    def words(self) -> str:
        return "{1} ({0} to {2})".format(*self.texts)


def judge(bar: np.ndarray, target: float | None) -> str:
    return NO_TARGET if target is None else verdict_of(np.array([bar]), np.array([target]))


def target_text(target: float) -> str:
    return next(text for k in range(1, 18) if float(text := number(target, k)) == target)


@dataclass(frozen=True)
class Verdict:
    system: Row
    modes: list[Row]

    @classmethod
    def of(
        cls,
        system: np.ndarray,
        modes: Mapping[str, np.ndarray],
        targets: Mapping[str | None, float],
        is_open: bool = False,
    ) -> "Verdict":
        """The key None of `targets` is the system's. An open design still has ranges to choose in.

        The system fails whenever a mode does, so its target binds each mode too. Its bar lies at or
        above those of the modes, so no mode can fail that target unless the system does.
        """
        shared = targets.get(None) if len(modes) > 1 else min(targets.values(), default=None)
        whole, rows = Row(TOGETHER, system, shared, judge(system, shared)), []
        for name, bar in modes.items():
            own = targets.get(name)
            target = min((each for each in (own, shared) if each is not None), default=None)
            result, is_shared = judge(bar, target), target != own and len(modes) > 1
            if result == PASS and is_shared and whole.result != PASS:
                result = ALONE
            rows.append(Row(name, bar, target, NO_DESIGN if is_open else result, is_shared))
        return cls(whole._replace(result=NO_DESIGN) if is_open else whole, rows)

    @property
    def result(self) -> str:
        results = {row.result for row in (self.system, *self.modes)}
        return next(r for r in (NO_DESIGN, FAIL, UNDECIDED, PASS, NO_TARGET) if r in results)

    def with_result(self, result: str) -> list[Row]:
        """Those modes, the likeliest to fail first."""
        return sorted((r for r in self.modes if r.result == result), key=lambda r: -r.bar[1])

    def headline(self, has_reservations: bool) -> str:
        result, total = self.result, len(self.modes)
        if result == PASS:
            count = total - len(self.with_result(NO_TARGET))
            which = f" on {count:,} of its {total:,} specifications" * (count < total)
            return f"The design passes{which}{', with reservations' * has_reservations}."
        return {
            FAIL: "The design fails.",
            UNDECIDED: "Undecided: the runs cannot yet tell whether the design passes.",
            NO_TARGET: "No verdict: no target is given for the probability of failure.",
            NO_DESIGN: "No verdict: a design must be chosen first.",
        }[result]

    @property
    def reason(self) -> str:
        """The numbers behind the headline."""
        system, result = self.system, self.result
        if result == NO_DESIGN:
            return (
                "Some nominal values are still ranges, so the numbers below are for all the "
                "designs in those ranges together, and hold for no single one."
            )
        text = f"Its probability of failure is {system.words}"
        if result == NO_TARGET:
            lower, _, upper = system.texts
            return (
                f"{text}. It would pass a target above {upper}"
                + f", and fail one below {lower}" * bool(system.bar[0])
                + "."
            )
        if system.target is not None:
            text += f", and at most {target_text(system.target)} is allowed"
        return " ".join(filter(None, [f"{text}.", self._of_modes() * (len(self.modes) > 1)]))

    def _of_modes(self) -> str:
        if self.result == PASS:
            untargeted = self._names(NO_TARGET)
            return f"No target is given for {untargeted}." if untargeted else ""
        failing, undecided = self._names(FAIL), self._names(UNDECIDED)
        if failing:
            return (
                f"It fails on {failing}"
                + f", and is undecided on {undecided}" * bool(undecided)
                + "."
            )
        if self.result == FAIL:
            return "No specification is shown to exceed that alone, but together they do."
        if undecided:
            return f"It is undecided on {undecided}."
        return "No specification exceeds that alone, but together they may."

    def _names(self, result: str) -> str:
        return in_words([f"“{row.name}”" for row in self.with_result(result)], 3)
