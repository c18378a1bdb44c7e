"""What the page of a model is made from."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.errors import CpceWarning, InputError, keeping_warnings, kept_warnings, warn
from cpce_flow.model.crashes import crashes_text
from cpce_flow.model.diagnostics import groups_text, warn_of_results, warn_of_structure
from cpce_flow.model.model import Model
from cpce_flow.model.validation import Check, checked_levels, cross_validate
from cpce_flow.report.model.answers import PROBABILITIES, Answers
from cpce_flow.report.model.outputs import Curve, find_curves
from cpce_flow.report.threshold import PageThreshold
from cpce_flow.runs.runs import arrange
from cpce_flow.runs.structure import Structure
from cpce_flow.runs.units import titled
from cpce_flow.uq.propagation import propagate
from cpce_flow.uq.questions import Given
from cpce_flow.uq.scenario import Scenario
from cpce_flow.uq.statistics import HIGHEST_LEVEL

# A grade holds while the typical error is less than this share of the output's deviation.
GRADES = {"accurate": 0.1, "fair": 1 / 3, "rough": 0.75, "poor": np.inf}
CONSTANT = "constant"
_MOST_SECTIONS, _FEW_SECTIONS, MOST_CURVES = 32, 8, 6
_PROBES, _ONE_DEVIATION = 256, 0.68


@dataclass(frozen=True)
class Findings:
    fitted: Model  # of the outputs that are examined
    n_outputs: int  # of the whole model
    level: float
    threshold: PageThreshold | None
    cross_validated: Check
    test_runs: Check | None
    statistics: xr.Dataset | None  # of `propagate`, always with the dimension `output`
    refusal: str  # why there are none
    goal: dict[str, Any]  # of the campaign that chose the runs, if one did
    is_contradicted: bool = False  # whether the runs contradict the model on any statistic
    answers: Answers | None = None  # that the statistics are part of, if more than a limit is asked

    @cached_property
    def scenario(self) -> Scenario:
        """The inputs that the statistics are for."""
        return self.answers.scenario if self.answers else Scenario.of(self.fitted)

    @property
    def is_inferred(self) -> bool:
        """Whether the statistics rest on any distribution that is inferred from the runs."""
        return bool(self.scenario.inferred)

    def title(self, j: int) -> str:
        """An output's name with its unit."""
        return titled(self.names[j], self._units[j])

    @cached_property
    def _units(self) -> Sequence[str]:
        _, units = self.fitted.runs.output_coordinates.get("unit", (None, [""] * len(self.names)))
        return list(units)

    @property
    def names(self) -> tuple[str, ...]:
        return self.fitted.runs.outputs

    @property
    def is_sample(self) -> bool:
        return len(self.names) < self.n_outputs

    @property
    def bar_level(self) -> float:
        return min(self.level, HIGHEST_LEVEL)

    @property
    def are_drawn(self) -> bool:
        """Whether the runs that may be left out are a sample of the inputs' distribution."""
        return (
            self.fitted.guarantee == self.fitted.outputs.predictor.guarantee and not self.unheeded
        )

    @cached_property
    def crashes(self) -> str:
        """How many runs crashed and on what that depends, if any did."""
        fitted = self.fitted
        return crashes_text(fitted.runs, fitted.inputs, fitted.crashes) if fitted.crashes else ""

    @property
    def crashes_depend(self) -> bool:
        return "depends on" in self.crashes

    @property
    def checks(self) -> list[Check]:
        return [self.cross_validated, *filter(None, [self.test_runs])]

    @cached_property
    def varies(self) -> np.ndarray:
        """A mask of the outputs that any run tells from a constant."""
        y = np.vstack([self.fitted.runs.y, *(check.truth for check in self.checks)])
        return np.ptp(y, axis=0) > 0

    @cached_property
    def deviations(self) -> np.ndarray:
        """Of each output among the runs, or else among the test runs. A constant's is 1."""
        own, last = self.fitted.runs.y, np.vstack([self.fitted.runs.y, self.checks[-1].truth])
        found = np.where(np.ptp(own, axis=0), own.std(axis=0), last.std(axis=0))
        return np.where(self.varies, found, 1.0)

    @cached_property
    def errors(self) -> dict[str, np.ndarray]:
        """The typical error of each output, in its units, by where it was found."""
        found = {check.where: check.typical_errors for check in self.checks}
        if self.is_bare_grid:
            between = np.sqrt(np.mean(self._margins(_ONE_DEVIATION) ** 2, axis=0))
            found["between the factor levels, by estimate"] = np.hypot(
                between, self.cross_validated.typical_errors
            )
        return found

    @property
    def is_bare_grid(self) -> bool:
        """Whether no run, not even a test run, shows what happens between the factor levels."""
        return self.fitted.runs.structure.factors.is_grid and self.test_runs is None

    @cached_property
    def widths(self) -> tuple[str, np.ndarray]:
        """Where the median widths of the intervals were found, and those widths."""
        check = self.checks[-1]
        if self.is_bare_grid:
            return "between the factor levels", check.widths + 2 * np.median(
                self._margins(self.level), 0
            )
        return check.where, check.widths

    def _margins(self, level: float) -> np.ndarray:
        """What intervals gain on each side at points all over a grid's box."""
        fitted, rng = self.fitted, np.random.default_rng(0)
        factors, x = fitted.runs.structure.factors, rng.choice(fitted.runs.x, _PROBES)
        for j in set(factors.inputs).difference(fitted.inputs.labels):
            x[:, j] = np.interp(rng.random(_PROBES), [0, 1], fitted.region.seen[:, j])
        centres = fitted.outputs.predict(x)
        (margins,) = fitted.outputs.margins(factors, x, [level])
        return fitted.transform.undo(centres + margins) - fitted.transform.undo(centres)

    @cached_property
    def relative_errors(self) -> np.ndarray:
        """The largest of the `errors`, over the output's standard deviation."""
        return np.max(list(self.errors.values()), axis=0) / self.deviations * self.varies

    @cached_property
    def grades(self) -> np.ndarray:
        places = np.searchsorted(list(GRADES.values())[:-1], self.relative_errors, "right")
        return np.where(self.varies, np.array(list(GRADES))[places], CONSTANT)

    @cached_property
    def unheeded(self) -> Model | None:
        """An old model with the groups or the grid that its fit did not look for, if it has any."""
        fitted = self.fitted
        if fitted.warnings is not None or not _is_plain(fitted.runs.structure):
            return None
        try:
            with warnings.catch_warnings(action="ignore", category=CpceWarning):
                runs = arrange(fitted.runs, discrete=fitted.inputs.labels)
        except InputError:
            return None
        found = replace(fitted, runs=runs)
        return None if _is_plain(runs.structure) else found

    @cached_property
    def fit_warnings(self) -> tuple[str, ...]:
        """As they were kept; or else those that follow from what the model holds."""
        fitted = self.fitted
        if fitted.warnings is not None:
            return tuple(map(str, fitted.warnings))
        with keeping_warnings(), warnings.catch_warnings(action="ignore", category=CpceWarning):
            if old := self.unheeded:
                form = groups_text(old) or "a grid"
                warn(
                    "grouped-runs",
                    f"The runs form {form}. The fit did not notice, so its guarantee is void.",
                )
            warn_of_structure(fitted)
            warn_of_results(fitted)
            return tuple(map(str, kept_warnings()))

    @cached_property
    def curves(self) -> list[Curve]:
        return find_curves(self.fitted)[:MOST_CURVES]

    @cached_property
    def lone(self) -> list[int]:
        """The outputs that are part of no curve."""
        taken = {j for curve in self.curves for j in curve.columns}
        return [j for j in range(len(self.names)) if j not in taken]

    @cached_property
    def detailed(self) -> list[int]:
        """The outputs with figures of their own: of a curve, the point that varies most."""
        lone = self.lone
        if len(lone) > _MOST_SECTIONS:
            lone = sorted(lone, key=lambda j: -self.relative_errors[j])[:_FEW_SECTIONS]
        spreads = self.deviations * self.varies
        points = [int(curve.columns[np.argmax(spreads[curve.columns])]) for curve in self.curves]
        own = [] if self.critical is None else [self.critical]
        return [j for j in sorted({*lone, *points, *own}) if self.varies[j]]

    def threshold_of(self, j: int) -> PageThreshold | None:
        applies = self.threshold and self.threshold.output in (None, self.names[j])
        return self.threshold if applies else None

    @cached_property
    def critical(self) -> int | None:
        """The output for which the verdict speaks of the threshold.

        Of those with runs on both sides, it fails most often. If none has, its runs lie nearest.
        """
        if self.threshold is None:
            return None
        if self.threshold.output is not None:
            return self.names.index(self.threshold.output)
        shares = self.threshold.fails(self.fitted.runs.y).mean(axis=0) % 1
        if shares.any():
            return int(np.argmax(shares))
        gaps = np.abs(self.fitted.runs.y.mean(axis=0) - self.threshold.value) / self.deviations
        return int(np.argmin(np.where(self.varies, gaps, np.inf)))

    @property
    def is_crowded(self) -> bool:
        """Whether so many outputs have figures that each should show less."""
        return len(self.detailed) > _FEW_SECTIONS

    def bars(self, name: str, outputs: int | np.ndarray | list[int], **where: Any) -> np.ndarray:
        """The lower bounds, estimates and upper bounds of a statistic, along the first axis."""
        assert self.statistics is not None
        found = self.statistics[name].isel(output=outputs, missing_dims="ignore").sel(where)
        return found.transpose("bound", "output", ..., missing_dims="ignore").values


@keeping_warnings()
def examine(
    fitted: Model,
    n_outputs: int,
    level: float,
    threshold: PageThreshold | None,
    test_runs: Check | None,
    goal: dict[str, Any],
    answers: Answers | None = None,
) -> Findings:
    statistics, refusal = None, ""
    given = Given(**threshold.arguments if threshold else {})
    if answers is not None:
        statistics = answers.of_outputs(fitted.runs.outputs)
    else:
        try:
            statistics = propagate(
                fitted, given, PROBABILITIES, min(level, HIGHEST_LEVEL), each_alone=True
            )
        except InputError as error:
            warn("report", refusal := f"There are no statistics. {error}")
    if statistics is not None and "output" not in statistics.dims:
        statistics = statistics.expand_dims("output")
    own = cross_validate(fitted, checked_levels(_cross_validated_level(fitted, level)))
    said = (*kept_warnings(), *(answers.warnings if answers else ()))
    is_contradicted = any(each.code == "contradicted-bar" for each in said)
    return Findings(
        fitted,
        n_outputs,
        level,
        threshold,
        own,
        test_runs,
        statistics,
        refusal,
        goal,
        is_contradicted,
        answers,
    )


def _cross_validated_level(fitted: Model, level: float) -> float:
    """A little lower, if the runs suffice for the level only when none is set aside."""
    ranking = fitted.outputs.predictor.ranking
    if ranking.scores_needed(level) != ranking.n_scores:
        return level
    lower = (percent / 100 for percent in range(int(100 * level), 0, -1))
    return next((each for each in lower if ranking.scores_needed(each) < ranking.n_scores), level)


def _is_plain(structure: Structure) -> bool:
    return structure.groups is None and not structure.factors.is_grid
