"""The one fit: from runs, their inputs and the settings to a `Model`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import zip_longest
from numbers import Integral

import numpy as np
from scipy import special

from cpce_flow.errors import keeping_warnings, kept_warnings, warn
from cpce_flow.inputs.distributions import Distribution, is_discrete
from cpce_flow.inputs.model import InputModel, dependent_pairs
from cpce_flow.model.context import Context
from cpce_flow.model.crashes import with_drawn_crashes
from cpce_flow.model.diagnostics import (
    warn_of_inputs,
    warn_of_method,
    warn_of_results,
    warn_of_structure,
)
from cpce_flow.model.doubts import warn_of_runs
from cpce_flow.model.model import Model
from cpce_flow.model.outputs import Outputs
from cpce_flow.model.reduced import fit_reduced
from cpce_flow.model.separate import Separate, fit_output
from cpce_flow.model.settings import Settings
from cpce_flow.model.workers import each_in_order
from cpce_flow.runs.region import Region
from cpce_flow.runs.runs import Runs, usable_coarse_runs
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.surrogate.training import Training
from cpce_flow.surrogate.transforms import IDENTITY, TRANSFORMS

# The chance that runs which do follow their distributions are said to contradict them.
_FALSE_CONTRADICTIONS = 1e-3
# The chance that runs of dependent inputs are taken for chosen ones.
_FALSE_CHOICES = 0.01
# The distribution functions are compared at these probabilities. No run should pass the outer two.
_PROBABILITIES = np.concatenate([[1e-9], np.arange(1, 128) / 128, [1 - 1e-9]])


@one_thread()
def fit(runs: Runs, inputs: InputModel, asked: Settings) -> Model:
    """Fit a surrogate to each output, calibrate its intervals, and warn of what is doubtful.

    The model keeps those warnings, after any that the caller has kept while it read the runs.
    """
    earlier = kept_warnings()
    with keeping_warnings():
        model = _fit(runs, inputs, asked, asked.draw_seed())
        return replace(model, warnings=(*earlier, *kept_warnings())).with_posteriors()


def _fit(runs: Runs, inputs: InputModel, asked: Settings, seed: int) -> Model:
    # A generator moves on after the fit, so the model does not keep it.
    asked = replace(asked, random_state=seed if isinstance(asked.random_state, Integral) else None)
    settings = asked.settled(runs, inputs)
    region = Region.of(runs.x, inputs, settings.recipe.is_free)
    _check_distributions(with_drawn_crashes(runs, inputs), inputs, region)
    coarse, runs = runs.coarse, replace(runs, coarse=None)
    if coarse is not None:
        region.check_support(coarse.x, inputs.names, "coarse runs")
        coarse = usable_coarse_runs(coarse, runs)
    fixed = TRANSFORMS[settings.transform].fixed
    y = fixed.apply(runs.y)
    first = settings.training(inputs, runs.x, y[:, 0], runs.structure.groups)
    warn_of_inputs(first, inputs, region)
    inputs = _with_dependence(inputs, runs, region, first)
    projected = settings.recipe.is_free or fixed != IDENTITY or coarse is not None
    marginals = first.marginals(inputs.distributions) if projected else ()
    outputs: Outputs
    if settings.reduce:
        outputs = fit_reduced(settings, seed, marginals, runs, first)
    else:
        coarse_trainings = _coarse_trainings(coarse, inputs, settings)
        tasks = zip_longest(_for_each_output(first, y), coarse_trainings)
        context = Context(replace(runs, y=y[:, :0]), inputs, region, settings.seed)
        work = partial(fit_output, settings, seed, marginals, runs.structure.factors, context)
        outputs = Separate(tuple(each_in_order(work, tasks, y.shape[1], "outputs")))
    model = Model(inputs, runs, region, asked, settings, outputs, len(coarse.x) if coarse else 0)
    warn_of_structure(model)
    warn_of_method(model, first)
    warn_of_results(model)
    warn_of_runs(model)
    return model


def _for_each_output(first: Training, y: np.ndarray) -> Iterable[Training]:
    return [first] if y.shape[1] == 1 else (replace(first, y=own.copy()) for own in y.T)


def _coarse_trainings(
    coarse: Runs | None, inputs: InputModel, settings: Settings
) -> Iterable[Training]:
    """The default fits the coarse runs, whatever the degree and the method of the fine ones."""
    if coarse is None:
        return ()
    default = replace(settings.default, transform="auto")
    return _for_each_output(default.training(inputs, coarse.x, coarse.y[:, 0]), coarse.y)


def _check_distributions(runs: Runs, inputs: InputModel, region: Region) -> None:
    """Warn of each declared distribution that the runs which were drawn at random contradict."""
    outside = region.check_support(runs.x, inputs.names, "runs")
    if inputs.distributions is None:
        return
    columns = np.sort(runs.x[runs.drawn].T, axis=1)
    # The inequality of Dvoretzky, Kiefer and Wolfowitz bounds the gap between the two CDFs.
    risk = _FALSE_CONTRADICTIONS / len(columns)
    limit = math.sqrt(math.log(2 / risk) / (2 * max(runs.n_draws, 1)))
    quantiles, probabilities = np.stack(list(map(_quantiles, inputs.distributions)), axis=1)
    counts = [own.searchsorted(ends, "right") for own, ends in zip(columns, quantiles, strict=True)]
    differ = np.abs(np.array(counts) / columns.shape[1] - probabilities).max(axis=1) > limit
    beyond = columns[:, 0] < quantiles[:, 0], columns[:, -1] > quantiles[:, -1]
    for j in np.flatnonzero(differ | (np.isinf(region.support) & beyond).any(axis=0)).tolist():
        name, distribution, column = inputs.names[j], inputs.distributions[j], columns[j]
        if j in inputs.labels and differ[j]:
            warn(
                "contradicted-distribution",
                f"The runs contradict the weights of the labels of {name!r}.",
            )
        elif not outside[j]:
            warn(
                "contradicted-distribution",
                f"The runs contradict the distribution of {name!r}. They span "
                f"{column[0]:.4g} to {column[-1]:.4g} with median "
                f"{np.median(column):.4g}; the distribution has 98% of its mass from "
                f"{distribution.ppf(0.01):.4g} to {distribution.ppf(0.99):.4g} with median "
                f"{distribution.median():.4g}. Check its parameters.",
            )


@lru_cache(maxsize=1024)
def _quantiles(distribution: Distribution) -> np.ndarray:
    """A row of quantiles, and one of the probability at or below each."""
    quantiles = distribution.ppf(_PROBABILITIES)
    return np.array([quantiles, distribution.cdf(quantiles)])


def _with_dependence(
    inputs: InputModel, runs: Runs, region: Region, training: Training
) -> InputModel:
    """Add the inputs that are tied, and the marginals if the moments have to be sampled."""
    inputs = replace(inputs, tied=_tied_inputs(with_drawn_crashes(runs, inputs), inputs, region))
    if runs.chosen is not None and not inputs.is_declared:
        # The basis is built from all the runs, but only the drawn ones show the distributions.
        training = replace(training, x=runs.x[runs.drawn])
    elif not (len(inputs.tied) or inputs.is_correlated):
        return inputs
    return replace(inputs, marginals=training.marginals(inputs.distributions))


def _tied_inputs(runs: Runs, inputs: InputModel, region: Region) -> np.ndarray:
    """The inputs whose dependence only the runs show. It warns of them, and of a contradiction."""
    pairs = dependent_pairs(runs.x[runs.drawn], runs.n_draws, inputs.correlation)
    dependent = np.flatnonzero(pairs.any(axis=0))
    if not (len(dependent) or region.relations.size):
        return dependent
    names, distributions = inputs.quoted(dependent), inputs.distributions
    if (
        names
        and distributions
        and _look_chosen(runs, {j: distributions[j] for j in dependent.tolist()})
    ):
        warn(
            "undrawn-runs",
            f"The runs of {names} were not drawn from their distributions, so their dependence is "
            "ignored. Intervals have a guarantee only for points like the runs. If the runs were "
            "chosen, add 19 that are drawn at random, and mark them as calibration runs "
            "(--calibration).",
        )
        return np.flatnonzero(region.collinear & (inputs.correlation is None))
    if inputs.correlation is not None:
        if names:
            warn(
                "contradicted-distribution",
                f"The runs contradict the declared correlations between {names}. The moments are "
                "those of the declared distribution, and intervals hold for points drawn like the "
                "runs.",
            )
        return dependent[:0]
    if names and not region.collinear[dependent].all():
        warn(
            "dependent-inputs",
            f"The inputs {names} are dependent: they are correlated in the runs. The mean and the "
            "variance take their joint values from the runs, and their Sobol' indices are "
            "withheld. To get those, declare the distributions with their correlation.",
        )
    return np.union1d(dependent, np.flatnonzero(region.collinear))


def _look_chosen(runs: Runs, distributions: Mapping[int, Distribution]) -> bool:
    """Whether the runs' mean or variance contradicts these distributions.

    Runs of dependent inputs still follow each input's own distribution, and chosen runs do not.
    """
    x, n_draws = runs.x[runs.drawn], runs.n_draws
    shares = [each.cdf(x[:, j]) for j, each in distributions.items() if not is_discrete(each)]
    scores = special.ndtri(np.clip(np.reshape(shares, (-1, len(x))), 1e-9, 1 - 1e-9))
    shifted = 2 * special.ndtr(-np.abs(scores.mean(axis=1)) * np.sqrt(n_draws))
    widened = special.chdtrc(n_draws, np.mean(scores**2, axis=1) * n_draws)
    least_chance = np.append(shifted, widened).min(initial=1)
    return bool(least_chance * 2 * len(distributions) < _FALSE_CHOICES)
