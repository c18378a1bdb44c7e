"""The bars of a system of failure modes: for the whole, for each mode, and for each tolerance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpce_flow.expressions.evaluation import Condition
from cpce_flow.uq.checks import Checked, Note
from cpce_flow.uq.statistics import Subject
from cpce_flow.uq.systems.derived import warn_of_open_ends
from cpce_flow.uq.systems.modes import names_of
from cpce_flow.uq.systems.scope import Scope
from cpce_flow.uq.systems.system import System
from cpce_flow.uq.systems.tolerances import failure_if_halved


@dataclass(frozen=True)
class Risks:
    system: Checked
    modes: Mapping[str, Checked]
    notes: list[Note]
    source: System
    subject: Subject  # of the whole system

    @property
    def is_divided(self) -> bool:
        return self.source.is_divided(self.subject.failing)

    @property
    def variables(self) -> dict[str, Any]:
        """Those of a labelled result. Only here is each input's spread halved."""
        source, scenario = self.source, self.source.scenario
        excesses = (limit.excess for limit in source.whole.limits)
        warn_of_open_ends(source.views[0], excesses, source.plan)
        labels = [scenario.names.index(name) for name in scenario.labels]
        of_any = {"long_name": "probability that any mode occurs"}
        of_each = {"long_name": "probability that this mode occurs"}
        return {
            "system_failure_probability": ("bound", self.system.values, of_any),
            "mode_probability": (
                ("mode", "bound"),
                [m.values for m in self.modes.values()],
                of_each,
            ),
            "mode": ("mode", np.array(list(self.modes), dtype=object)),
        } | halved_variable(failure_if_halved(self.subject, self.system, labels, source.searched))


def halved_variable(bars: np.ndarray) -> dict[str, Any]:
    about = {"long_name": "probability of failure if this input's spread were halved"}
    return {"failure_if_halved": (("input", "bound"), bars, about)}


def assess(
    system: System, modes: Mapping[str, Condition], level: float, known: Mapping[str, Checked] = {}
) -> Risks:
    """The bars of the system and of its `modes`, apart from those that are `known`."""
    wanted = {name: own for name, own in modes.items() if name not in known and len(modes) > 1}
    found = system.assess([system.whole, *wanted.values()], level)
    whole, subject = next(found)
    bars = {name: bar for name, (bar, _) in zip(wanted, found, strict=True)}
    output = [*system.scope.columns(names_of([system.whole])), 0][0]
    checked = {"the system": whole} | {f"the mode {name!r}": bar for name, bar in bars.items()}
    notes = [Note(k, "probability", int(b.source), int(b.run), output) for k, b in checked.items()]
    bars = {name: known.get(name) or bars.get(name) or whole for name in modes}
    # A system fails at least as often as any of its modes, whatever their samples and checks say.
    each = [bar.values for name, bar in bars.items() if not _is_pinned(modes[name], system.scope)]
    is_alone = len(each) == len(modes) == 1
    whole = whole._replace(values=np.max(each if is_alone else [whole.values, *each], axis=0))
    return Risks(whole, bars, notes, system, subject)


def _is_pinned(mode: Condition, scope: Scope) -> bool:
    """Whether it is a limit on a point of a curve that is the same in all runs, such as its start.

    The bar of an output that never varied is wide, which would say nothing about such a curve.
    """
    y, columns = scope.scenario.model.runs.y, scope.columns(names_of([mode]))
    if len(columns) != 1 or np.ptp(y[:, columns]):
        return False
    return any(
        columns[0] in own and np.ptp(y[:, own], axis=0).any() for own in scope.curves.values()
    )
