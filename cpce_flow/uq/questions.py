"""Read a question for `propagate` or `suggest`: its thresholds, and its inputs' distribution."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from cpce_flow.errors import InputError, is_number, listed, unknown
from cpce_flow.inputs.distributions import (
    Distribution,
    Marginal,
    category_labels,
    marginal_of,
    sample_marginal,
)
from cpce_flow.inputs.inferred import FEW_VALUES, inferred_marginal
from cpce_flow.inputs.model import InputModel, dependent_pairs
from cpce_flow.inputs.sampling import (
    FARTHEST_SCORE,
    InputMap,
    Quantiles,
    copula_covariance,
    in_steps,
    smooth_quantiles,
)
from cpce_flow.model.crashes import with_drawn_crashes
from cpce_flow.model.model import Model
from cpce_flow.model.paths import OutputPaths
from cpce_flow.numerics import numbered
from cpce_flow.runs.region import Region
from cpce_flow.runs.tables import read_correlation, read_distributions
from cpce_flow.uq.samples import REPLICATES, Plan
from cpce_flow.uq.tails import Threshold

# An inferred distribution is drawn in this many variants.
_VARIANTS = 64
# The Dirichlet weights have this shape. Rubin's own is 1, which is too sure of a variance.
_BOOTSTRAP_SHAPE = 0.7
# Beyond the runs, a tail may be this many times wider or narrower than their outer fifth suggests.
_TAIL_FACTOR = 1.7
# A quantile function that is made from rows has at most this many knots.
_KNOTS = 512

# From each of these numbers of outputs on, the samples are four times smaller.
_MANY_OUTPUTS = 50, 1_000
# A point is remote if it lies beyond the runs by this share of their range.
_MARGIN = 0.05
_FEWEST_ROWS, _MOST_ROWS = 2 * REPLICATES, 20_000


def read_thresholds(below: Any, above: Any, names: Sequence[str]) -> list[Threshold | None]:
    """A threshold for each output. A dict may leave some outputs without one."""
    if below is not None and above is not None:
        raise InputError(
            "Give below or above, and not both. For two limits, ask twice and add the answers."
        )
    word, side, given = ("below", -1, below) if above is None else ("above", 1, above)
    if given is None:
        return [None] * len(names)
    if isinstance(given, xr.Dataset):
        given = {name: each.values.tolist() for name, each in given.data_vars.items()}
    elif isinstance(given, xr.DataArray):
        is_named = given.ndim == 1 and isinstance(given[given.dims[0]].values[0], str)
        given = given.to_series() if is_named else given.values.tolist()
    if isinstance(given, Mapping | pd.Series):
        for name in set(given.keys()).difference(names):
            raise unknown(f"output in {word}", name, names)
        values = [given.get(name) for name in names]
    else:
        values = list(given) if np.ndim(given) == 1 else [given] * len(names)
    chosen = [value for value in values if value is not None]
    if len(values) != len(names) or not chosen or not all(map(is_number, chosen)):
        raise InputError(
            f"{word} must be a finite number, or one for each output as a list or as a dict by "
            f"name. It is {given!r}."
        )
    return [None if value is None else Threshold(float(value), side) for value in values]


def nearest_outputs(
    y: np.ndarray, thresholds: Sequence[Threshold | None], count: int, margin: float = 0.0
) -> set[int]:
    """The `count` outputs whose thresholds lie nearest to `margin` deviations from their runs."""
    means, spreads = y.mean(axis=0), y.std(axis=0) + 1e-200
    gaps = {
        j: abs(each.side * (each.value - means[j]) / spreads[j] - margin)
        for j, each in enumerate(thresholds)
        if each
    }
    return set(sorted(gaps, key=gaps.__getitem__)[:count])


def paths_to(
    model: Model, j: int, threshold: Threshold, usual: OutputPaths | None = None
) -> list[OutputPaths]:
    """The paths that tell how often output j fails, the best first. `usual` are the overall."""
    return [
        usual if usual and view == "overall" else model.select([j]).paths({0: view}).outputs[0]
        for view in model.views(j, threshold.value)
    ]


def make_plan(model: Model, given: Any = None, correlation: Any = None) -> Plan:
    """`given` is None, a table of checked points, or distributions to replace the model's."""
    inputs, runs, seed = model.inputs, model.runs, model.settings.seed
    thinning = 4 ** int(np.searchsorted(_MANY_OUTPUTS, len(runs.outputs), "right"))
    rest = (
        partial(_is_remote, model.region, runs.x, tuple(inputs.labels)),
        thinning,
        seed,
        model.crashes,
    )
    if isinstance(given, np.ndarray):
        input_map = _map_of_table(given, seed)
        variants = _variants(input_map, model, np.arange(len(input_map.rows)), (), is_table=True)
        return Plan(input_map, variants, given, *rest)
    given, pairs = _without_correlations(given, inputs.names)
    others = _other_distributions(given, inputs)
    declared = dict(enumerate(inputs.distributions or ())) | others
    matrix = read_correlation(pairs if correlation is None else correlation, inputs.names, True)
    tied = np.setdiff1d(inputs.tied, list(others)) if matrix is None else inputs.tied[:0]
    runs = with_drawn_crashes(runs, inputs)
    order = np.lexsort(runs.x[runs.drawn].T)  # No result may depend on the order of the rows.
    rows, units = runs.x[runs.drawn][order], numbered(runs.units[runs.drawn][order])
    quantiles = tuple(
        _quantiles(declared[j], j, model)
        if j in declared
        else in_steps((sample_marginal if j in inputs.labels else inferred_marginal)(column))
        for j, column in enumerate(rows.T)
    )
    covariance = copula_covariance(inputs.rank_correlation if matrix is None else matrix)
    weights = 1 / np.bincount(units)[units] / (units.max() + 1)
    input_map = InputMap(quantiles, covariance, tied, rows, weights)
    if len(declared) == len(inputs.names) and not len(tied):
        return Plan(input_map, (), None, *rest)
    return Plan(
        input_map, _variants(input_map, model, units, declared, is_table=False), None, *rest
    )


def _variants(
    input_map: InputMap,
    model: Model,
    units: np.ndarray,
    declared: Collection[int],
    *,
    is_table: bool,
) -> tuple[InputMap, ...]:
    """Draw what an inferred distribution might be, by the Bayesian bootstrap (Rubin, 1981).

    `units` holds the group of each of the map's rows. The `declared` inputs keep their own.
    """
    rng, even = np.random.default_rng([model.settings.seed, 3]), np.ones(units.max() + 1)
    # The points of a grid were not drawn, and so keep their weights.
    shape = 1e9 if model.runs.structure.factors.is_grid and not is_table else _BOOTSTRAP_SHAPE
    shares = rng.dirichlet(even * shape, _VARIANTS)
    # Each tail beyond the rows gets a random width. A user's table has nothing beyond its rows.
    tails = np.zeros((1 + _VARIANTS, len(input_map.quantiles), 2))
    tails[1:] = -np.inf if is_table else rng.standard_normal(tails[1:].shape)
    variants = []
    for k, (own, widths) in enumerate(zip([even / len(even), *shares], tails, strict=True)):
        weights, quantiles = own[units] / np.bincount(units)[units], list(input_map.quantiles)
        for j in set(range(len(quantiles))).difference(declared):
            values, places = np.unique(input_map.rows[:, j], return_inverse=True)
            marginal = Marginal(values, np.bincount(places, weights))
            smooth = len(values) > FEW_VALUES and j not in model.inputs.labels
            quantiles[j] = _joined(marginal, widths[j]) if smooth else in_steps(marginal)
        variant = replace(input_map, quantiles=tuple(quantiles), weights=weights)
        # Half of the variants draw tied inputs from the rows, which keeps the shape of their
        # dependence. The other half use a Gaussian copula, which also reaches beyond the rows.
        by_copula = len(variant.tied) and not is_table and k % 2 == 0
        variants.append(_with_copula_of_rows(variant) if by_copula else variant)
    return tuple(variants)


def _with_copula_of_rows(input_map: InputMap) -> InputMap:
    """Let the tied inputs follow their marginals, joined by the copula that the rows show."""
    tied = input_map.tied
    ranks = stats.rankdata(input_map.rows[:, tied], axis=0) - 0.5
    block = np.cov(special.ndtri(ranks.T / len(ranks)), aweights=input_map.weights)
    block = block + 1e-8 * np.eye(len(tied))
    covariance, sizes = input_map.covariance.copy(), np.sqrt(np.diag(block))
    covariance[np.ix_(tied, tied)] = block / np.outer(sizes, sizes)
    return replace(input_map, covariance=covariance, weights=None)


def _joined(marginal: Marginal, tails: np.ndarray) -> Quantiles:
    """Join the values by straight lines on normal probability paper, and extend both ends."""
    values, count = marginal.values, len(marginal.values)
    shares = np.cumsum(marginal.weights) - marginal.weights / 2
    scores = special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12))
    inner, even = max(count // 5, 2), special.ndtri((np.arange(count) + 0.5) / count)
    slopes = np.array([values[inner] - values[0], values[-1 - inner] - values[-1]])
    slopes *= _TAIL_FACTOR**tails / (even[inner] - even[0])
    low, high = values[[0, -1]] - slopes * (FARTHEST_SCORE + scores[[0, -1]] * [1, -1])
    kept = np.unique(np.searchsorted(even, np.linspace(even[0], even[-1], _KNOTS)))
    kept = kept if count > _KNOTS else np.arange(count)
    scores = np.r_[-FARTHEST_SCORE, scores[kept], FARTHEST_SCORE]
    values = np.r_[low, values[kept], high]
    return lambda wanted: np.interp(wanted, scores, values)


def _without_correlations(inputs: Any, names: Sequence[str]) -> tuple[Any, pd.DataFrame | None]:
    """Take the key `correlation` out of the distributions that are dicts, as a matrix."""
    if not isinstance(inputs, Mapping):
        return inputs, None
    distributions, matrix = dict(inputs), None
    for name, distribution in inputs.items():
        if isinstance(distribution, Mapping) and "correlation" in distribution:
            distributions[name] = {
                key: distribution[key] for key in distribution if key != "correlation"
            }
            pairs = distribution["correlation"]
            if not isinstance(pairs, Mapping) or not all(map(is_number, pairs.values())):
                raise InputError(f"The correlation of {name!r} must be like {{'load': 0.6}}.")
            matrix = pd.DataFrame(np.eye(len(names)), names, names) if matrix is None else matrix
            for other, value in pairs.items():
                for stranger in {name, other}.difference(names):
                    raise unknown("input", stranger, names)
                # If a pair is given two different values, the matrix becomes asymmetric, which is
                # refused later.
                matrix.loc[name, other] = value
                matrix.loc[other, name] = matrix.loc[other, name] or value
    return distributions, matrix


def _map_of_table(table: np.ndarray, seed: int) -> InputMap:
    """The distribution that a table shows. The Sobol' indices need points that the table lacks."""
    if len(table) < _FEWEST_ROWS:
        raise InputError(
            f"The table of samples has {len(table)} rows, and statistics need {_FEWEST_ROWS} at "
            "the very least. For single points, use predict_interval."
        )
    rows = table[np.random.default_rng(seed).permutation(np.lexsort(table.T))[:_MOST_ROWS]]
    tied = np.flatnonzero(dependent_pairs(rows, len(rows), None).any(axis=0))
    quantiles = tuple(in_steps(sample_marginal(column)) for column in rows.T)
    return InputMap(
        quantiles, np.eye(len(quantiles)), tied, rows, np.full(len(rows), 1 / len(rows))
    )


def _other_distributions(given: Any, inputs: InputModel) -> dict[int, Distribution]:
    """The given distributions, by the number of their input. A dict need not name all inputs."""
    distributions, names = read_distributions(given)
    if distributions is None:
        return {}
    if names is None and len(distributions) != len(inputs.names):
        raise InputError(
            f"inputs has {len(distributions)} distributions, and the model has "
            f"{len(inputs.names)} inputs: {listed(inputs.names)}. Give one each, or a dict of "
            "those that change."
        )
    for name in set(names or ()).difference(inputs.names):
        raise unknown("input", name, inputs.names)
    return dict(zip(map(inputs.names.index, names or inputs.names), distributions, strict=True))


def _quantiles(distribution: Distribution, j: int, model: Model) -> Quantiles:
    name = model.inputs.names[j]
    labels = category_labels(distribution)
    known = model.inputs.labels.get(j, ())
    if bool(labels) != bool(known):
        need = (
            f"the distribution 'categorical', over {listed(known, repr)}"
            if known
            else "a distribution of numbers"
        )
        raise InputError(f"The model's input {name!r} needs {need}.")
    for label in set(labels).difference(known):
        raise unknown(f"label of {name!r}", label, known)
    if labels:
        numbers = np.array([known.index(label) for label in labels], float)
        return in_steps(Marginal.of(numbers, marginal_of(distribution).weights))
    if distribution.cdf(floor := model.region.floors[j]) > 0:
        raise InputError(
            f"The model takes the logarithm of {name!r}, which must be above "
            f"{floor:g}, and this distribution goes below that. Give one that does not."
        )
    return smooth_quantiles(distribution)


def _is_remote(
    region: Region, runs: np.ndarray, categorical: Sequence[int], x: np.ndarray
) -> np.ndarray:
    """A mask of the points beyond the runs, with a column for each input and for each relation."""
    margin = _MARGIN * np.ptp(region.seen, axis=0)
    remote = region.outside(x, region.seen + np.array([-margin, margin]))
    for j in categorical:
        remote[:, j] = ~np.isin(x[:, j], runs[:, j])
    return np.hstack([remote, region.broken_relations(x)])
