"""What any distribution of one input can tell: its kind, its parameters and its labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from cpce_flow.errors import is_number

Distribution = Any  # This is a frozen distribution of scipy.stats, which exports no class for it.

MAX_LABELS = 100


def label_text(value: Any) -> str:
    """The text of a label. The numbers 2 and 2.0 are the same label."""
    return str(value).removesuffix(".0") if is_number(value) else str(value)


def declaration_of(distribution: Distribution) -> Mapping[str, Any]:
    """The table that declared the distribution. It is empty for one that came from SciPy."""
    return getattr(distribution, "declaration", {})


def scipy_parameters(distribution: Distribution) -> dict[str, Any]:
    """The scipy parameters of a frozen distribution by name, with `loc` and `scale` filled in."""
    shapes = [name.strip() for name in (distribution.dist.shapes or "").split(",") if name]
    defaults = {"loc": 0.0} if is_discrete(distribution) else {"loc": 0.0, "scale": 1.0}
    by_position = dict(zip([*shapes, *defaults], distribution.args, strict=False))
    return defaults | by_position | distribution.kwds


def is_discrete(distribution: Distribution) -> bool:
    return isinstance(distribution.dist, scipy.stats.rv_discrete)


def _declared_as(distribution: Distribution) -> str | None:
    return declaration_of(distribution).get("law")


def category_labels(distribution: Distribution) -> tuple[str, ...]:
    """The labels of a categorical distribution. Any other distribution has none."""
    is_categorical = _declared_as(distribution) == "categorical"
    return tuple(map(label_text, distribution.declaration["values"])) if is_categorical else ()


def in_logarithm(distribution: Distribution, free: bool) -> bool:
    """Whether the input's polynomials are in its logarithm.

    SciPy's own log-uniform distribution gets such polynomials only if `free` is true, which stands
    for the default solver with an automatic degree.
    """
    name = scipy_name(distribution)
    if name in ("loguniform", "reciprocal"):
        is_unshifted = not scipy_parameters(distribution)["loc"]
        return _declared_as(distribution) is not None or (free and is_unshifted)
    return name == "lognorm"


def scipy_name(distribution: Distribution) -> str | None:
    """The distribution's name in scipy.stats, or None for a class of the user's own."""
    name = distribution.dist.name
    return name if type(getattr(scipy.stats, name, None)) is type(distribution.dist) else None


def scores_from_tails(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The normal scores of values with these two tail probabilities. The smaller is more exact."""
    ndtri = scipy.special.ndtri
    return np.where(below < above, ndtri(below), -ndtri(above))
