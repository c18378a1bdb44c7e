"""Which outputs are the points of one curve, and where each lies on its axis."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpce_flow.runs.runs import Quantity, Runs

_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")


class Curve(NamedTuple):
    about: Quantity  # its name, and whatever is known of its unit and its axis
    columns: np.ndarray  # the numbers of its outputs
    places: np.ndarray | None  # (columns,), or None if no number in their names tells them apart


def find_curves(runs: Runs) -> Iterator[Curve]:
    """Those that a campaign gave an axis, and outputs whose names differ in their numbers alone.

    The latter are named by what stands before the number that varies, as `T` for `T_1` to `T_9`.
    """
    names, families, taken = runs.outputs, defaultdict(list), set[int]()
    for each in runs.quantities:
        if each.axis and len(places := each.places(names)) > 1:
            taken.update(places)
            yield Curve(each, np.array([*places]), np.array([*places.values()]))
    for j, name in enumerate(names):
        if j not in taken:
            families[_NUMBER.sub("#", name)].append(j)
    units = {each.name: each.unit for each in runs.quantities}
    for columns in (own for own in families.values() if len(own) > 1):
        numbers = np.array([_NUMBER.findall(names[j]) for j in columns], dtype=float).T
        first = names[columns[0]]
        varying = list(_NUMBER.finditer(first))[np.argmax(np.ptp(numbers, axis=1) != 0)]
        name = first[: varying.start()].rstrip(" _-.:=@([") or "y"
        steady = (own for own in numbers if abs(np.sign(np.diff(own)).sum()) == len(own) - 1)
        distinct = (own for own in numbers if len(set(own)) == len(own))
        finite = (own for each in (steady, distinct) for own in each if np.isfinite(own).all())
        yield Curve(Quantity(name, units.get(name, "")), np.array(columns), next(finite, None))
