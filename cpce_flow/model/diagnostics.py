"""A model in words: the warnings of its fit, and its summary for commands and notebooks."""

import math
from collections.abc import Iterable
from html import escape

import numpy as np

from cpce_flow.conformal.methods import ignored
from cpce_flow.conformal.predictor import APPROXIMATE, DOUBLED, NONE
from cpce_flow.conformal.ranks import USUAL_LEVEL
from cpce_flow.errors import counted, listed, warn
from cpce_flow.inputs.model import InputModel
from cpce_flow.inputs.nominal import is_fixed
from cpce_flow.model.model import ADD_CALIBRATION, Model
from cpce_flow.runs.region import Region
from cpce_flow.surrogate.training import Training

# A fit that leaves this share of the variance unexplained has learnt next to nothing.
_USELESS = 0.9
# With an automatic degree, the user is told of an input that has at most this many values.
_FEW_VALUES = 5
# If more outputs than this have the same fault, they share one warning.
_FEW_OUTPUTS = 5
_MOST_LINES = 8


def warn_of_inputs(training: Training, inputs: InputModel, region: Region) -> None:
    recipe = training.recipe
    few = min(_FEW_VALUES, len(training.y) // 2) if recipe.degree == "auto" else recipe.top_degree
    for j, (name, count) in enumerate(zip(inputs.names, training.distinct, strict=True)):
        low, high = region.seen[:, j]
        if j in inputs.labels:
            run = training.x[:, j].astype(int)
            if lacking := [label for k, label in enumerate(inputs.labels[j]) if k not in run]:
                warn(
                    "unseen-label",
                    f"No run has {listed(lacking, repr)} for {name!r}, so its effect is unknown.",
                )
        elif count == 1 and inputs.distributions and is_fixed(inputs.distributions[j]):
            continue
        elif count == 1:
            warn(
                "constant-input",
                f"The input {name!r} is constant ({low:g}) and is dropped from the expansion.",
            )
        elif count <= few:
            warn(
                "few-values",
                f"The input {name!r} takes {count} values, from {low:g} to {high:g}, which caps "
                f"its degree at {count - 1}.",
            )
    if training.is_crowded and not recipe.is_free:
        warn(
            "no-interactions",
            f"With {len(inputs.names)} inputs, an automatic degree leaves {recipe.solver!r} no "
            "room for interactions. The solver 'auto' looks for them.",
        )
    if region.relations.size:
        warn(
            "dependent-inputs",
            f"The inputs {inputs.quoted(np.flatnonzero(region.collinear))} are collinear in the "
            "runs, so their effects cannot be told apart. Points that break the relation are "
            "flagged as extrapolated.",
        )
    elif recipe.solver == "ols" and recipe.degree != "auto":
        n_terms, unseen = training.least_squares(training.searched_terms).null_space.shape
        if unseen:
            warn(
                "undetermined-terms",
                f"The runs tell only {n_terms - unseen} of the {n_terms} terms apart. Predictions "
                "may be far off away from the design's pattern. Lower the degree, or add runs.",
            )


def warn_of_structure(model: Model) -> None:
    runs = model.runs
    if not runs.structure.declared and (groups := groups_text(model)):
        warn(
            "grouped-runs",
            f"The runs are not independent: they form {groups}. Groups are left out whole, so "
            "intervals are for a point of a new group. To overrule this, give groups (--group), "
            "or groups=False (--no-groups).",
        )
    if runs.structure.factors.is_grid:
        warn(
            "grid",
            "The runs form a grid: the inputs were set, and not drawn at random. Nothing is "
            f"guaranteed between or beyond the runs. {ADD_CALIBRATION}",
        )
    if runs.structure.is_trail:
        which = "runs" if runs.validating.all() else "calibration runs"
        warn(
            "chosen-runs",
            f"The {which} look like the trail of an optimiser or a Markov chain: where a row lies "
            "depends on the rows before it. Their errors say little about other points, so the "
            f"guarantee is 'none'. {ADD_CALIBRATION} If the runs are independent draws after all, "
            "give groups=False (--no-groups).",
        )
    elif runs.chosen is not None and runs.lack_calibration:
        warn(
            "chosen-runs",
            f"{np.count_nonzero(runs.chosen):,} of the runs were chosen and not drawn, and there "
            f"are no calibration runs, so the guarantee is 'none'. {ADD_CALIBRATION}",
        )
    if not (calibration := runs.validating).all():
        others = {row.tobytes() for row in runs.x[~calibration]}
        if again := sum(row.tobytes() in others for row in runs.x[calibration]):
            warn(
                "undrawn-runs",
                f"{again:,} of the {calibration.sum():,} calibration runs repeat other runs. The "
                "guarantee holds only if they were drawn so, and new points will be too.",
            )


def warn_of_method(model: Model, training: Training) -> None:
    method = model.settings.method
    if lost := ignored(method, training, model.outputs.predictor):
        warn(
            "unsuited-method",
            f"{method!r} takes every run for an independent draw and cannot honour {lost}, "
            "so its guarantee is 'none'. Use 'auto', 'jackknife+', 'cv+' or 'split'.",
        )


def warn_of_results(model: Model) -> None:
    runs, errors, method = model.runs, model.outputs.cv_errors, model.settings.method
    if method.startswith("naive"):
        warn(
            "unsuited-method",
            f"{method!r} keeps terms that were chosen on the same runs, so its intervals "
            f"are too narrow. Use {method.removeprefix('naive-')!r}.",
        )
    if idle := model.outputs.ignoring_coarse:
        warn(
            "coarse-runs-unused",
            f"The coarse runs do not help to predict {runs.quoted(idle)}, so the "
            "fit does without them. Check that both simulators have the same inputs and units.",
        )
    constant = np.flatnonzero(np.ptp(runs.y, axis=0) == 0)
    useless = np.flatnonzero(errors >= _USELESS)
    if len(constant) > _FEW_OUTPUTS:
        warn(
            "constant-output",
            f"The outputs {runs.quoted(constant)} are constant, so their intervals have zero "
            "width.",
        )
    else:
        for j in constant:
            warn(
                "constant-output",
                f"The output {runs.outputs[j]!r} is constant, so its intervals have zero width.",
            )
    if len(useless) > _FEW_OUTPUTS:
        warn(
            "poor-fit",
            f"The fits of {runs.quoted(useless)} are no better than the mean. Check the inputs, "
            "or add runs.",
        )
    else:
        for j in useless:
            warn(
                "poor-fit",
                f"The fit of {runs.outputs[j]!r} is no better than the mean: its cross-validated "
                f"error is {errors[j]:.3g} of the variance. Check the inputs, or add runs.",
            )


def groups_text(model: Model) -> str:
    """Describe the groups of runs, if any group has more than one."""
    runs, shared = model.runs, model.runs.structure.shared
    if (sizes := np.bincount(runs.units[runs.validating])).max() == 1:
        return ""
    span = f"{sizes.min():,} to " * bool(np.ptp(sizes)) + f"{sizes.max():,}"
    text = f"{counted(len(sizes), 'group')} of {span} runs"
    if len(shared) == np.count_nonzero(np.ptp(runs.x, axis=0)):
        return f"{text}, each the repeats of one point"
    return f"{text}, each with its own {model.inputs.quoted(shared, 10)}" if shared else text


def levels_text(model: Model) -> str:
    return model.runs.structure.factors.text(model.inputs.names)


def guarantee_text(model: Model, level: float = USUAL_LEVEL) -> str:
    predictor, factors = model.outputs.predictor, model.runs.structure.factors
    if factors.is_grid:
        return f"{NONE}: the runs form a grid. For a guarantee, add random runs with --calibration"
    if model.runs.lack_calibration:
        return (
            f"{NONE}: runs were chosen in view of others, or their order suggests so. For a "
            "guarantee, add random runs with --calibration"
        )
    if predictor.guarantee == NONE:
        return f"{NONE}: coverage may be far below the level"
    if (least := predictor.least_coverage(level)) is None:
        return (
            f"{APPROXIMATE}: tuned on the same runs, so coverage is near the level but not proven"
        )
    promise = f"at least {level} on average"
    if predictor.guarantee == DOUBLED:
        promise = f"about {level} on average and at least {math.floor(least * 100 + 1e-9) / 100:g}"
    points = "a point of a new group" if predictor.ranking.groups is not None else "points"
    where = ", at the factor values that were run" * bool(factors.inputs)
    drawn = f"for {points} drawn like the {predictor.ranking.unit}{where}"
    return f"{predictor.guarantee}: level {level} covers {promise}, {drawn}"


def model_facts(model: Model, level: float = USUAL_LEVEL) -> list[tuple[str, str]]:
    """Labelled lines on how the model was fitted. A fact that does not apply is empty."""
    levels, count, settings = levels_text(model), model.outputs.n_components, model.settings
    basis = "from the declared distributions" if model.inputs.is_declared else "built from the runs"
    idle = [model.runs.outputs[j] for j in model.outputs.ignoring_coarse]
    use = f", of no help for {listed(idle, most=_MOST_LINES)}" if idle else ""
    return [
        ("Coarse", f"{counted(model.n_coarse, 'run')}{use}" if model.n_coarse else ""),
        ("Groups", groups_text(model)),
        ("Levels", levels and f"{levels}; points off them have no guarantee"),
        ("Model", f"method {settings.method}, solver {settings.recipe.solver}, basis {basis}"),
        ("Reduced", "" if count is None else f"to {counted(count, 'component')}"),
        ("Guarantee", guarantee_text(model, level)),
    ]


def notebook_html(model: Model) -> str:
    """A summary that computes nothing, and sets no colour so that it suits a dark theme too."""
    names, errors, said = model.runs.outputs, model.outputs.cv_errors, model.warnings or ()
    worst = np.argsort(-errors, kind="stable")[:_MOST_LINES]
    lines = [f"{names[j]}: {errors[j]:.3g} of the variance" for j in sorted(worst)]
    if len(worst) < len(names):
        lines.append(f"The other {len(names) - len(worst):,} have no larger error.")
    more = [f"and {len(said) - _MOST_LINES:,} more"] * (len(said) > _MOST_LINES)
    rows = [
        _row("Runs", [f"{len(model.runs.x):,}"]),
        _row("Inputs", [listed(model.inputs.names, most=20)]),
        *(_row(label, [text]) for label, text in model_facts(model)),
        _row("Cross-validated error", lines),
        _row("Warnings", [*map(str, said[:_MOST_LINES]), *more]),
    ]
    # The classes keep a notebook from reading names with dollar signs as formulas.
    return (
        '<table class="tex2jax_ignore mathjax_ignore" style="max-width: 60em">'
        '<caption style="caption-side: top; text-align: left"><b>ConformalPCE</b>, fitted</caption>'
        f"{''.join(rows)}</table>"
    )


def _row(label: str, lines: Iterable[str]) -> str:
    style = 'style="text-align: left; vertical-align: top"'
    cell = "".join(f"<div>{escape(line)}</div>" for line in lines if line)
    return cell and f"<tr><th {style}>{label}</th><td {style}>{cell}</td></tr>"
