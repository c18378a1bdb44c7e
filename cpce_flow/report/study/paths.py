"""The LARS and LASSO paths of one replication of a sparse case."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cpce_flow.errors import RunError
from cpce_flow.report.study.results import Results
from cpce_flow.report.study.scales import LogScale
from cpce_flow.report.style import GREY, INK, Chart, Look, name_panel, new_figure
from cpce_flow.surrogate.solvers.paths import LarPath, column_norms, lar_path, lasso_path

_TITLE = "LARS and LASSO paths"
_LARS: Look = {"color": "#9db6d9", "linewidth": 2.0}
_LASSO: Look = {"color": INK, "linewidth": 0.7, "linestyle": (0, (3, 2))}
_STAR: Look = {"marker": "*", "markersize": 11, "mfc": "#F0C419", "mec": INK, "mew": 0.6, "ls": ""}
_MOST_CURVES = 40
_PENALTIES = 60  # Each costs a LASSO fit.


def paths(results: Results) -> Chart | None:
    case = results.case
    if case.recipe.solver == "ols" or not case.built_in:
        return None
    replication = int(results.finished[0])
    training = results.stored.training(replication)
    psi, y = training.psi, training.y
    if case.recipe.solver == "lars":  # With an automatic degree, the terms up to the chosen one.
        psi = psi[:, : len(training.searched_terms)]
    path = lar_path(psi, y)
    if (path.penalties > 0).sum() < 2:
        return Chart("paths", _TITLE, f"The path of replication {replication} ends at once.")
    steps = _shown_steps(path)
    knots = path.penalties[:steps]
    positive = knots[knots > 0]
    penalties = np.geomspace(positive[0], positive[-1], _PENALTIES)
    try:
        lasso = lasso_path(psi, y, column_norms(psi), penalties)
    except RunError as error:
        return Chart("paths", _TITLE, str(error))
    scale = LogScale.around([knots])
    figure = new_figure(3.3)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    drawn = _coefficients(left, scale, path, steps, penalties, lasso)
    _errors(right, scale, path, steps)
    name_panel(left, "Coefficients", f"replication {replication}, {psi.shape[1]:,} candidate terms")
    name_panel(right, "Selection", f"{path.selected + 1} terms at the star")
    for panel in left, right:
        panel.axvline(scale.place(knots)[path.selected], color=GREY, linewidth=0.8)
        scale.draw(panel, "x")
        panel.set_xlabel("Penalty λ")
    key = {"LARS": _LARS, "LASSO": _LASSO, "selected by Hybrid LARS": _STAR}
    handles = [Line2D([], [], label=text, **look) for text, look in key.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=3)
    return Chart("paths", _TITLE, _caption(results, drawn), figure)


def _shown_steps(path: LarPath) -> int:
    """Far beyond the selected step, the coefficients of an interpolation would swamp the rest."""
    return min(len(path.penalties), path.selected + 1 + max(8, path.selected // 2))


def _coefficients(
    panel: Axes, scale: LogScale, path: LarPath, steps: int, grid: np.ndarray, lasso: np.ndarray
) -> int:
    """Draws the terms but the constant, and returns how many there are to draw."""
    knots, lars = path.penalties[:steps], path.coefficients[:steps]
    sizes = np.maximum(np.abs(lars).max(axis=0), np.abs(lasso).max(axis=0))
    sizes[0] = 0
    terms = np.argsort(-sizes)[: min(np.count_nonzero(sizes), _MOST_CURVES)]
    fine = np.union1d(knots, grid)  # A path is straight in λ, and so bent on this axis.
    for term in terms:
        curve = np.interp(fine, knots[::-1], lars[::-1, term])
        panel.plot(scale.place(fine), curve, **_LARS)
    panel.plot(scale.place(grid), lasso[:, terms], **_LASSO)
    chosen = [term for term in terms if term in path.order[: path.selected + 1]]
    at = np.full(len(chosen), scale.place(knots)[path.selected])
    small: Look = _STAR | {"markersize": 6.5}
    panel.plot(at, lars[path.selected, chosen], **small)
    panel.set_ylabel("Coefficient")
    return int(np.count_nonzero(sizes))


def _errors(panel: Axes, scale: LogScale, path: LarPath, steps: int) -> None:
    errors = path.errors[:steps] / path.errors[0]
    up = LogScale.around([errors])
    x, y = scale.place(path.penalties[:steps]), up.place(errors)
    panel.plot(x, y, color=_LARS["color"], marker="o", markersize=3)
    panel.plot(x[path.selected], y[path.selected], **_STAR)
    up.draw(panel, "y")
    panel.set_ylabel("Relative leave-one-out error")


def _caption(results: Results, n_curves: int) -> str:
    caption = (
        "Terms enter from right to left as the penalty falls. Hybrid LARS keeps the step whose "
        "least-squares refit has the least corrected leave-one-out error. Where the dashed curves "
        "lie on the solid ones, the LASSO at that penalty is the LARS solution. Full conformal "
        "prediction for sparse expansions rests on that."
    )
    if n_curves > _MOST_CURVES:
        caption += f" The {_MOST_CURVES} largest of {n_curves:,} coefficients are drawn."
    if (solver := results.case.recipe.solver) != "lars":
        caption += f" This case's own solver is {solver}, which may select other terms."
    return caption
