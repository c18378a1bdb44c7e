"""What would help a model, the most first."""

from collections.abc import Iterator

import numpy as np

from cpce_flow.conformal.predictor import APPROXIMATE, NONE
from cpce_flow.errors import counted
from cpce_flow.report.model.doubts import (
    FEW_RUNS,
    are_strangers,
    cross_validated_errors,
    refuted,
    unseen_inputs,
    worst_first,
)
from cpce_flow.report.model.findings import GRADES, Findings
from cpce_flow.report.model.uses import CHANCE, NO, YES, Use
from cpce_flow.report.words import percentage

_DOMINANT = 0.5  # One run's share of the squared error that calls for a look at it


def helpful_steps(found: Findings, uses: list[Use]) -> Iterator[str]:
    yield from _mend_intervals(found)
    if found.crashes_depend:
        yield (
            "Find out why runs crash. If the system itself gives way there, count a crash as a "
            "failure. If only the solver does, mend it and make those runs again."
        )
    if unseen := unseen_inputs(found):
        yield f"Check the distribution of {unseen}. If it is right, add runs drawn from it."
    yield from _mend_predictions(found)
    if uses[0].answer == NO:
        return
    if found.is_inferred:
        yield (
            "Declare the inputs' distributions (cpce fit --inputs). The statistics then hold for "
            "the inputs that you expect, with no error from inferring their distributions."
        )
    if any(use.purpose.startswith(CHANCE) and use.answer != YES for use in uses):
        yield (
            "Make runs near the threshold: cpce suggest chooses them. Chosen runs void the "
            "guarantee, so end with fresh random runs for --calibration."
        )
    if found.test_runs is None:
        yield "Check it on fresh runs, drawn like the points of interest (cpce report --runs)."
    elif refuted(found).any() or found.relative_errors.max() >= GRADES["accurate"]:
        yield "Add the test runs to the fit."


def _mend_intervals(found: Findings) -> Iterator[str]:
    fitted, predictor = found.fitted, found.fitted.outputs.predictor
    needed = predictor.ranking.scores_needed(found.level)
    if found.unheeded:
        yield "Fit the same table again: this release looks for groups and grids."
    elif shortfall := predictor.shortfall(found.level):
        yield f"The {shortfall}. Add more, or lower the level."
    elif predictor.guarantee in (NONE, APPROXIMATE):
        yield "Fit again with the default method, which has a guarantee."
    elif fitted.guarantee == NONE:
        yield (
            f"Make {needed:,} or more runs at points that are drawn at random like those you will "
            "ask about, and fit again with --calibration. That gives a guarantee."
        )
    elif refuted(found).any() or are_strangers(found):
        yield (
            "Find out how the test runs differ from the others: in their range, their "
            "distribution or the simulator's version. Then fit to runs like them."
        )


def _mend_predictions(found: Findings) -> Iterator[str]:
    fitted, check, weak = (
        found.fitted,
        found.cross_validated,
        found.relative_errors >= GRADES["accurate"],
    )
    if not weak.any():
        return
    worst = int(np.argmax(found.relative_errors))
    which = f" for {worst_first(found, found.grades == found.grades[worst])}" * (len(weak) > 1)
    squares, own = check.errors[:, worst] ** 2, cross_validated_errors(found)[worst]
    if (
        own >= GRADES["accurate"]
        and len(squares) >= FEW_RUNS
        and squares.max() > _DOMINANT * squares.sum()
    ):
        value = check.truth[np.argmax(squares), worst]
        yield (
            f"Look at the run in which {found.names[worst]} is {value:.6g}: it alone makes up "
            f"{percentage(squares.max() / squares.sum())} of the squared error. If it went wrong, "
            "mark it as crashed. If it is right, add runs like it."
        )
    if not fitted.settings.recipe.is_free:
        yield "Fit again with the default solver and degree, which are often more accurate."
    if found.grades[worst] == "poor" and own >= GRADES["rough"] and len(fitted.runs.x) >= FEW_RUNS:
        yield (
            f"Find out why the inputs explain so little{which}. Look for a missing input, for rows "
            "that do not match, for crashed runs and for noise in the simulator. If all is well, "
            f"the output is too rough for {counted(len(fitted.runs.x), 'run')}."
        )
    elif fitted.runs.structure.factors.is_grid:
        yield "Add runs between the factor levels: the error there is the one that counts."
    else:
        unit = "groups" if check.n_groups < len(check.truth) else "runs"
        yield f"Add {unit}, to lower the error{which}. Try twice as many, and compare."
