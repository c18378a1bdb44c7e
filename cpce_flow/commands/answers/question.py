"""The flags that say what is asked of a model: its inputs, limits, failures and quantities."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpce_flow.commands.model import TableModel
from cpce_flow.commands.predict import read_points
from cpce_flow.errors import InputError, counted, is_number, listed, warn
from cpce_flow.execution.user_code.function import load_function, model_digest
from cpce_flow.expressions.parsing import mentions
from cpce_flow.formats.inputs import declared_constants, inputs_table, read_inputs
from cpce_flow.formats.names import match_columns
from cpce_flow.formats.read import open_table
from cpce_flow.formats.table import Reading
from cpce_flow.formats.text import decode, open_bytes
from cpce_flow.runs.frames import check_lacking
from cpce_flow.uq.questions import Given
from cpce_flow.uq.sample_tables import Samples

_MOST_NUMBERS = 50_000_000  # in a table of samples


class ReadFlags(NamedTuple):
    given: Given  # the arguments for the core
    source: str  # where the inputs come from, in words
    spare: dict[str, Any]  # the constants of the inputs file that no flag uses

    def inputs_for(self, expressions: Sequence[str]) -> Any:
        """The given inputs, with the spare constants that these further expressions use."""
        wanted = mentions(expressions)
        more = {name: value for name, value in self.spare.items() if name in wanted}
        return (self.given.inputs or {}) | more if more else self.given.inputs


@dataclass(frozen=True)
class Flags:
    inputs: str | None = None
    below: Sequence[str] = ()
    above: Sequence[str] = ()
    failure: Sequence[str] = ()
    quantity: Sequence[str] = ()
    minimize: str | None = None
    maximize: str | None = None
    reading: Reading = field(default_factory=Reading)

    def read(self, model: TableModel) -> ReadFlags:
        quantities = by_name("--quantity", map(_read_quantity, self.quantity))
        failure = by_name("--failure", map(_read_failure, self.failure))
        names = (*model.outputs, *model.fitted.source.get("quantities", ()), *quantities)
        below, above = (
            [_read_limit(side, text, names) for text in texts]
            for side, texts in (("below", self.below), ("above", self.above))
        )
        given = Given(
            None, None, below, above, failure or None, quantities, self.minimize, self.maximize
        )
        if self.inputs is None:
            inferred = "distributions that are inferred from the runs"
            is_declared = model.fitted.inputs.is_declared
            return ReadFlags(given, "the declared distributions" if is_declared else inferred, {})
        if _declares_distributions(path := Path(self.inputs)):
            inputs, correlation = _read_distributions(model, path)
            spare = _spare_constants(model, given, inputs)
            inputs = {k: v for k, v in inputs.items() if k not in spare}
            rest = len({*model.inputs}.difference(inputs))
            source = (
                f"the distributions of {path}"
                + f", and the model's for the other {rest}" * bool(rest)
            )
            given = given._replace(inputs=inputs or None, correlation=correlation)
            return ReadFlags(given, source, spare)
        samples = _read_samples(model, self.inputs, self.reading, _mentions(model, given))
        source = f"{counted(len(samples.x), 'sample')} from {path}"
        return ReadFlags(given._replace(inputs=samples), source, {})


def _spare_constants(model: TableModel, given: Given, inputs: dict[str, Any]) -> dict[str, Any]:
    """A file may be shared with a campaign, and so hold constants that only templates use.

    One whose name is nearly that of an input is passed on, and refused as a slip.
    """
    if any(map(callable, given.quantities.values())):
        return {}
    wanted = _mentions(model, given) | {*model.inputs, *model.fitted.inputs.constants}
    return {
        k: v
        for k, v in inputs.items()
        if k not in wanted and is_number(v) and not get_close_matches(k, model.inputs, cutoff=0.8)
    }


def read_probability(texts: Sequence[str]) -> float | dict[str | None, float] | None:
    """From P for the system, or from NAME=P for a mode. The key None stands for the system."""

    def pair(text: str) -> tuple[Any, float]:
        name, _, digits = text.rpartition("=")
        try:
            return name.strip() or None, float(digits)
        except ValueError:
            raise InputError(
                "--probability takes a number such as 1e-3, or NAME=1e-3 for one mode. "
                f"It is {text!r}."
            ) from None

    hint = "For one mode, write NAME=1e-3."
    found: dict[Any, float] = by_name("--probability", map(pair, texts), hint)
    return found[None] if found.keys() == {None} else found or None


def with_goal(model: TableModel, given: Given, probability: Any) -> tuple[Given, Any]:
    """The goal of the model's campaign fills in what is not given.

    Its target is for its own failure alone. Another failure with no target asks for the yield.
    """
    goal = model.fitted.source.get("goal") or {}
    has_failure = bool(given.failure or given.below or given.above)
    if not has_failure:
        given = given._replace(failure=goal.get("failure"))
        probability = goal.get("probability") if probability is None else probability
    if (
        given.minimize is None
        and given.maximize is None
        and not (has_failure and probability is None)
    ):
        given = given._replace(minimize=goal.get("minimize"), maximize=goal.get("maximize"))
    return given, probability


def by_name(flag: str, pairs: Iterable[tuple[Any, Any]], hint: str = "") -> dict[str, Any]:
    """The name None is for a value without one. If that repeats, the error ends with the `hint`."""
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found and name is None:
            raise InputError(f"{flag} is given twice. {hint}")
        if name in found:
            raise InputError(f"{flag} gives {name!r} twice. Give each its own name.")
        found[name] = value
    return found


def _read_failure(text: str) -> tuple[str, str]:
    """From NAME:EXPRESSION, or from an expression that is its own name."""
    if found := re.fullmatch(r"""\s*([^`"':]*[^`"':\s])\s*:(.*)""", text, re.DOTALL):
        return found[1], found[2].strip()
    return text.strip(), text.strip()


def _read_quantity(text: str) -> tuple[str, str | Callable[..., Any]]:
    """From NAME=EXPRESSION, NAME=FILE.py:FUNCTION or FILE.py:FUNCTION."""
    found = re.fullmatch(r"\s*([^=]*[^=<>!\s])\s*=(?!=)(.*)", text, re.DOTALL)
    name, body = (found[1].strip("`"), found[2].strip()) if found else ("", text.strip())
    if code := re.fullmatch(r"(.+\.py):(\w+)", body):
        path = Path(code[1]).expanduser().resolve()
        with decode(open_bytes(path)) as stream:
            source = stream.read()
        return name or code[2], load_function(
            str(path), source, model_digest(path, source), code[2]
        )
    if not name:
        raise InputError(
            f"--quantity takes NAME=EXPRESSION, such as 'margin=strength - stress', or "
            f"NAME=FILE.py:FUNCTION. It is {text!r}."
        )
    return name, body


def _read_limit(side: str, text: str, outputs: Sequence[str]) -> float | dict[str, float]:
    """From a number for all outputs, or from OUTPUT=NUMBER for one."""
    name, named, digits = text.rpartition("=")
    try:
        value = float(digits)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"--{side} takes a finite number in the output's units, such as 2.5, or OUTPUT=2.5 "
            f"for one output alone. It is {text!r}."
        )
    name = name if name in outputs else name.strip()
    if named and name not in outputs:
        raise InputError(
            f"--{side} names {name!r}, which is not among the outputs: {listed(outputs, repr)}."
        )
    return {name: value} if named else value


def _mentions(model: TableModel, given: Given) -> set[str]:
    """The names that expressions use, and the model's inputs that only they can use."""
    kept = model.fitted.source.get("quantities", {})
    each = [*kept.values(), *given.quantities.values(), *(given.failure or {}).values()]
    texts = [own for own in (*each, given.minimize, given.maximize) if isinstance(own, str)]
    return mentions(texts) | {*model.fitted.inputs.extras}


def _declares_distributions(path: Path) -> bool:
    """By its name or, as `cpce fit` takes an inputs file of any name, by its start."""
    if path.suffix.lower() == ".toml" or not path.is_file():
        return path.suffix.lower() == ".toml"
    with path.open("rb") as file:
        return re.search(rb"""\b(law\s*=\s*["']|nominal\s*=)""", file.read(2**16)) is not None


def _read_distributions(
    model: TableModel, path: Path
) -> tuple[dict[str, Any], pd.DataFrame | None]:
    """A number fixes an input, or is a constant. The correlations are None if it declares none."""
    table, own = inputs_table(path), model.fitted.inputs.whole
    constants = declared_constants(table)
    if table and len(constants) == len(table):
        return constants, None
    given = read_inputs(path).whole
    names, distributions, matrix = list(given.names), given.by_name, given.correlation
    if distributions is None:
        raise InputError(
            f"{path} names inputs, and gives them no distributions. Add those, or leave it out."
        )
    changed = [name in distributions or matrix is not None for name in own.names]
    if (own.rank_correlation - np.eye(len(own.names)))[changed].any():
        places = {name: j for j, name in enumerate(dict.fromkeys([*own.names, *names]))}
        old, new = np.eye(len(places)), np.eye(len(places))
        old[: len(own.names), : len(own.names)] = own.rank_correlation
        new[np.ix_(*[[places[name] for name in names]] * 2)] = given.rank_correlation
        if matrix is None or not np.allclose(old, new):
            warn(
                "replaced-correlation",
                f"{path} declares correlations, which replace all of the model's."
                if matrix is not None
                else f"{path} declares no correlation, so the model's stay. To drop them all, give "
                "any pair the correlation 0.",
            )
    return distributions | constants, None if matrix is None else pd.DataFrame(matrix, names, names)


def _read_samples(model: TableModel, source: str, reading: Reading, wanted: set[str]) -> Samples:
    """The table may lack inputs if it names others, and have columns for more `wanted` names."""
    n_inputs = len(model.inputs)
    with open_table(source, model.origin.extend(reading), n_inputs) as table:
        named = match_columns(table, model.fitted.inputs.whole.names)
        unused = [name for n, name in enumerate(table.names) if n not in named.values()]
        if named:
            check_lacking(model.inputs, named, {*unused} - wanted - {*model.outputs}, table.source)
        optional = model.inputs if named else model.constants
        is_own = not named or not named.keys().isdisjoint(model.inputs)
        columns = model.origin.locate(table, model.inputs, optional) if is_own else {}
        wanted = (wanted & {*table.names}) | {*model.fitted.inputs.extras}
        others = match_columns(table, sorted(wanted - {*model.inputs, *model.outputs}))
        others = {name: n for name, n in others.items() if n not in columns.values()}
        absent = [j for j, name in enumerate(model.inputs) if name not in columns]
        parts, gaps, size = [np.empty((0, n_inputs + len(others)))], [], 0
        for rows in read_points(model, table, columns | others, 4096):
            lacking = np.isnan(np.delete(rows.values, absent, axis=1)).any(axis=1)
            parts.append(rows.values[~lacking])
            gaps += rows.lines[lacking].tolist()
            if (size := size + rows.values.size) > _MOST_NUMBERS:
                raise InputError(
                    f"{table.source} holds more than {_MOST_NUMBERS:,} numbers, which is the "
                    "limit. Give a random part of its rows, or the inputs' distributions."
                )
    x = np.concatenate(parts)
    if not all(model.inputs[j] in model.constants for j in absent):
        x[:, absent] = np.nan  # Beside other lacking inputs, a constant one need not join the rows.
    if gaps:
        warn(
            "missing-values",
            f"{table.source}: left out {len(gaps):,} of {counted(len(gaps) + len(x), 'sample')}, "
            f"where an input is missing: {table.places(gaps[:40], len(gaps))}.",
        )
    model.fitted.region.check_support(x[:, :n_inputs], model.inputs, "samples")
    return Samples(x[:, :n_inputs], dict(zip(others, x[:, n_inputs:].T, strict=True)))
