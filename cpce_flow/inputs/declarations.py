"""How the distribution of one input is declared, and how it is stored.

A declaration names its parameters, so that a standard deviation is never taken for a scale.
"""

import inspect
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from cpce_flow.errors import InputError, check_choice, check_positive, is_number, unknown
from cpce_flow.inputs.distributions import (
    MAX_LABELS,
    Distribution,
    declaration_of,
    label_text,
    scipy_name,
    scipy_parameters,
)
from cpce_flow.inputs.marginals import marginal_of

_DISCRETE = ("discrete", "categorical")
_POSITIVE = {"std", "cov", "log_std", "scale", "shape", "alpha", "beta"}
_STANDS_FOR = {"nominal": "mean", "cov": "std"}
_OPEN_ENDS = {"lower": -math.inf, "upper": math.inf}
# A truncation must keep this much of the probability, or its far tails would underflow.
_LEAST_MASS = 1e-100


def _uniform(lower: float, upper: float) -> Distribution:
    return scipy.stats.uniform(lower, upper - lower)


def _uniform_from_moments(mean: float, std: float) -> Distribution:
    return scipy.stats.uniform(mean - math.sqrt(3) * std, math.sqrt(12) * std)


def _normal(mean: float, std: float) -> Distribution:
    return scipy.stats.norm(mean, std)


def _lognormal_from_moments(mean: float, std: float) -> Distribution:
    check_positive("mean", mean)
    log_variance = math.log1p((std / mean) ** 2)
    return scipy.stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))


def _gumbel_from_moments(mean: float, std: float) -> Distribution:
    scale = std * math.sqrt(6) / math.pi
    return scipy.stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _weibull_from_moments(mean: float, std: float) -> Distribution:
    check_positive("mean", mean)
    if not 1e-4 <= std / mean <= 100:
        raise InputError("std / mean must lie between 0.0001 and 100. Give shape and scale.")
    target = math.log1p((std / mean) ** 2)
    inverse = scipy.optimize.brentq(
        lambda s: scipy.special.gammaln(1 + 2 * s) - 2 * scipy.special.gammaln(1 + s) - target,
        1e-6,
        50,
    )
    return scipy.stats.weibull_min(1 / inverse, scale=mean / math.gamma(1 + inverse))


def _gamma_from_moments(mean: float, std: float) -> Distribution:
    check_positive("mean", mean)
    return scipy.stats.gamma((mean / std) ** 2, scale=std**2 / mean)


def _triangular(lower: float, mode: float, upper: float) -> Distribution:
    if not lower <= mode <= upper:
        raise InputError(f"mode = {mode} must lie between lower = {lower} and upper = {upper}.")
    return scipy.stats.triang((mode - lower) / (upper - lower), lower, upper - lower)


def _log_uniform(lower: float, upper: float) -> Distribution:
    check_positive("lower", lower)
    return scipy.stats.loguniform(lower, upper)


def _discrete(values: Sequence[float], weights: Sequence[float] | None = None) -> Distribution:
    if not all(map(is_number, values)):
        raise InputError(
            "values must be finite numbers. Labels need the distribution 'categorical'."
        )
    if len(set(values)) < len(values):
        raise InputError("values must all differ. Give a value more weight with `weights`.")
    weights = [1.0] * len(values) if weights is None else weights
    if len(weights) != len(values):
        raise InputError(f"There are {len(values)} values and {len(weights)} weights.")
    for weight in weights:
        check_positive("Each of the weights", weight)
    shares = np.divide(weights, max(weights))
    return scipy.stats.rv_discrete(values=(np.array(values, float), shares / shares.sum()))()


def _categorical(values: Sequence[Any], weights: Sequence[float] | None = None) -> Distribution:
    """A discrete distribution over the labels' places in the list."""
    if not all(isinstance(value, str | bool) or is_number(value) for value in values):
        raise InputError("values must be labels in quotes, numbers, or true and false.")
    if len(values) > MAX_LABELS:
        raise InputError(f"There are {len(values):,} labels, and the limit is {MAX_LABELS}.")
    labels = list(map(label_text, values))
    return _discrete([labels.index(label) for label in labels], weights)


# The ways to declare each distribution. The names of the arguments are the keys that users write.
_FORMS: dict[str, list[Callable[..., Distribution]]] = {
    "uniform": [_uniform, _uniform_from_moments],
    "normal": [_normal],
    "truncated-normal": [_normal],
    "lognormal": [
        _lognormal_from_moments,
        lambda log_mean, log_std: scipy.stats.lognorm(log_std, scale=math.exp(log_mean)),
    ],
    "gumbel": [_gumbel_from_moments, lambda location, scale: scipy.stats.gumbel_r(location, scale)],
    "weibull": [
        _weibull_from_moments,
        lambda shape, scale: scipy.stats.weibull_min(shape, scale=scale),
    ],
    "gamma": [_gamma_from_moments, lambda shape, scale: scipy.stats.gamma(shape, scale=scale)],
    "beta": [lambda alpha, beta, lower, upper: scipy.stats.beta(alpha, beta, lower, upper - lower)],
    "triangular": [_triangular],
    "log-uniform": [_log_uniform],
    "discrete": [_discrete],
    "categorical": [_categorical],
}


def declare_distribution(declaration: Mapping[str, Any]) -> Distribution:
    """The frozen distribution for a table such as `{"law": "normal", "mean": 2, "std": 0.1}`.

    If `nominal` is a range, it is the distribution of the runs: the nominal value is uniform in
    that range, and the input scatters around it. `declaration_of` gives the checked table back.
    """
    parameters = {key: _plain(value) for key, value in declaration.items()}
    unit = parameters.pop("unit", "")
    if not isinstance(unit, str):
        raise InputError(f'unit must be text in quotes, such as "mm", not {unit!r}.')
    if list(parameters) == ["nominal"]:
        _check_values(parameters, ())
        nominal = parameters["nominal"]
        distribution = _uniform(*nominal) if isinstance(nominal, list) else _discrete([nominal])
    elif "law" in parameters:
        name = re.sub("[ _]", "-", str(parameters.pop("law")).strip().lower())
        check_choice("law", name, _FORMS)
        try:
            distribution = _named(name, parameters)
        except (OverflowError, ZeroDivisionError):
            raise InputError(f"The {name} distribution overflows with {parameters}.") from None
        # JSON has no infinity, and an end that lies there is no end.
        parameters = {key: each for key, each in parameters.items() if each != _OPEN_ENDS.get(key)}
        if name == "truncated-normal" and not parameters.keys() & _OPEN_ENDS:
            name = "normal"
        parameters = {"law": name} | parameters
    else:
        alone = " Without it, nominal takes only a unit beside it." * ("nominal" in parameters)
        raise InputError(f"The key 'law' is missing. Choose from: {', '.join(_FORMS)}.{alone}")
    distribution.declaration = parameters | ({"unit": unit} if unit else {})
    return distribution


def _plain(value: Any) -> Any:
    """Turn sequences into lists, and NumPy's numbers into Python's."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple | range) else value


def _named(name: str, parameters: Mapping[str, Any]) -> Distribution:
    form = _matching_form(name, parameters)
    truncating = (parameters.keys() & _OPEN_ENDS).difference(inspect.signature(form).parameters)
    _check_values(parameters, truncating)
    own = {key: value for key, value in parameters.items() if key not in truncating}
    lower, upper = (
        parameters[key] if key in truncating else end for key, end in _OPEN_ENDS.items()
    )
    if name == "truncated-normal" and not truncating:
        raise InputError("The truncated-normal distribution needs lower, upper or both.")
    if not isinstance(span := own.get("nominal"), list):
        base = _of_form(form, own)
        return _truncated(base, name, lower, upper) if truncating else base
    if span[0] < lower or span[1] > upper:
        raise InputError(f"nominal = {span} must lie between lower = {lower} and upper = {upper}.")
    if "cov" in own and span[0] <= 0 <= span[1]:
        raise InputError(f"cov gives no spread at 0, which nominal = {span} includes. Give std.")
    from cpce_flow.inputs.derived import OverRange, frozen

    mixture = OverRange(lambda at: _of_form(form, own | {"nominal": at}), span, (lower, upper))
    return frozen(mixture, f"{name} around a nominal value")


def _of_form(form: Callable[..., Distribution], parameters: Mapping[str, Any]) -> Distribution:
    arguments = {_STANDS_FOR.get(key, key): value for key, value in parameters.items()}
    if "cov" in parameters:
        arguments["std"] = parameters["cov"] * abs(arguments["mean"])
        if not 0 < arguments["std"] < math.inf:
            raise InputError(f"cov gives no usable spread at {arguments['mean']}. Give std.")
    return form(**arguments)


def _truncated(base: Distribution, name: str, lower: float, upper: float) -> Distribution:
    if scipy_name(base) == "norm":
        mean, std = base.args
        return scipy.stats.truncnorm((lower - mean) / std, (upper - mean) / std, mean, std)
    from cpce_flow.inputs.derived import Truncated, frozen

    if not (truncated := Truncated(base, lower, upper)).mass > _LEAST_MASS:
        raise InputError(
            f"The {name} distribution has no probability between lower = {lower} and upper = "
            f"{upper}: 98% of it lies from {base.ppf(0.01):.4g} to {base.ppf(0.99):.4g}. Move them."
        )
    return frozen(truncated, f"truncated {name}")


def _check_values(parameters: Mapping[str, Any], truncating: Collection[str]) -> None:
    for key, value in parameters.items():
        if key in ("values", "weights"):
            if not isinstance(value, list) or not value:
                raise InputError(f"{key} must be a list such as [4, 6, 8], not {value!r}.")
        elif key == "nominal" and not is_number(value):
            is_pair = isinstance(value, list) and len(value) == 2 and all(map(is_number, value))
            if not (is_pair and 0 < value[1] - value[0] < math.inf):
                raise InputError(
                    "nominal must be a finite number, or a range from a smaller to a larger one "
                    f"such as [15, 25], not {value!r}."
                )
        elif not (is_number(value) or (key in truncating and value in _OPEN_ENDS.values())):
            hint = " A range goes under the key nominal." * (key == "mean" and type(value) is list)
            raise InputError(f"{key} must be a finite number, not {value!r}.{hint}")
        elif key in _POSITIVE:
            check_positive(key, value)
    lower, upper = (parameters.get(key, end) for key, end in _OPEN_ENDS.items())
    if lower >= upper:
        raise InputError(f"lower = {lower} must be below upper = {upper}.")


def _matching_form(name: str, parameters: Mapping[str, Any]) -> Callable[..., Distribution]:
    for key, usual in _STANDS_FOR.items():
        if key in parameters and usual in parameters:
            raise InputError(f"Give {usual} or {key}, and not both.")
    given = {_STANDS_FOR.get(key, key) for key in parameters}
    optional = {"weights"} if name in _DISCRETE else set(_OPEN_ENDS)
    keys = {tuple(inspect.signature(form).parameters): form for form in _FORMS[name]}
    for expected, form in keys.items():
        if set(expected) - {"weights"} <= given <= set(expected) | optional:
            return form
    choices = "; or ".join(", ".join(expected) for expected in keys)
    others = " You may write nominal for mean and cov for std, and truncate with lower and upper."
    raise InputError(
        f"The {name} distribution takes: {choices}. It was given: "
        f"{', '.join(map(str, parameters)) or 'nothing'}.{others * (('mean', 'std') in keys)}"
    )


def distribution_record(distribution: Distribution) -> dict[str, Any] | None:
    """A JSON form for `distribution_from_record`, or None for a class of the user's own.

    It holds only what decides the values, so that stores can compare it. That excludes the unit.
    """
    name, declaration = scipy_name(distribution), declaration_of(distribution)
    # SciPy's log-uniform distribution does not say that its polynomials are in the logarithm.
    if declaration and name in (None, "loguniform"):
        return {key: value for key, value in declaration.items() if key != "unit"}
    if name is None:
        return None
    # Numbers are written as text, because JSON has no infinity.
    texts = {key: repr(float(value)) for key, value in scipy_parameters(distribution).items()}
    return {"scipy": name} | texts


def as_declaration(distribution: Distribution) -> Mapping[str, Any]:
    """A table that declares the distribution, also for SciPy's own. It is empty if none can."""
    if declaration := declaration_of(distribution):
        return declaration
    if hasattr(distribution.dist, "xk"):
        marginal = marginal_of(distribution)
        values, weights = marginal.values.tolist(), marginal.weights.tolist()
        return {"law": "discrete", "values": values, "weights": weights}
    name = scipy_name(distribution)
    return {} if name is None else _translated(name, distribution)


def _translated(name: str, distribution: Distribution) -> dict[str, Any]:
    given = {key: float(value) for key, value in scipy_parameters(distribution).items()}
    loc, scale = given["loc"], given.get("scale", 1.0)
    low, high = map(float, distribution.support())
    ends = {key: end for key, end in (("lower", low), ("upper", high)) if math.isfinite(end)}
    match name:
        case "uniform":
            return {"law": "uniform"} | ends
        case "norm" | "truncnorm":
            return {"law": "normal", "mean": loc, "std": scale} | ends
        case "gumbel_r":
            return {"law": "gumbel", "location": loc, "scale": scale}
        case "beta":
            return {"law": "beta", "alpha": given["a"], "beta": given["b"]} | ends
        case "triang":
            return {"law": "triangular", "mode": loc + given["c"] * scale} | ends
        case "lognorm" if not loc:
            return {"law": "lognormal", "log_mean": math.log(scale), "log_std": given["s"]}
        case "weibull_min" if not loc:
            return {"law": "weibull", "shape": given["c"], "scale": scale}
        case "gamma" | "expon" if not loc:
            return {"law": "gamma", "shape": given.get("a", 1.0), "scale": scale}
        case "loguniform" | "reciprocal" if not loc:
            return {"law": "log-uniform"} | ends
        case "randint" if high - low < 1000:
            return {"law": "discrete", "values": list(range(int(low), int(high) + 1))}
    return {}


def distribution_from_record(record: Mapping[str, Any]) -> Distribution:
    if "scipy" not in record:
        return declare_distribution(record)
    parameters = dict(record)
    name = parameters.pop("scipy")
    family = getattr(scipy.stats, name, None)
    if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        raise unknown("scipy distribution", name, ["uniform", "norm", "lognorm"])
    return family(**{key: float(value) for key, value in parameters.items()})
