"""The inputs table: each input's name and distribution, in an inputs file or in a study."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cpce_flow.errors import InputError, is_number, unknown
from cpce_flow.formats.text import read_toml
from cpce_flow.inputs.declarations import as_declaration, declare_distribution
from cpce_flow.inputs.distributions import Distribution
from cpce_flow.inputs.model import InputModel, check_correlation
from cpce_flow.inputs.nominal import has_scatter

_EXAMPLE = '{ law = "normal", mean = 1.0, std = 0.1 }'


def declare_inputs(table: Mapping[str, Any], where: str) -> InputModel:
    """The table's inputs in order, and its constants. `where` names the table in errors."""
    if not isinstance(table, Mapping) or not table:
        raise InputError(f"{where} declares no input. Write a line such as: load = {_EXAMPLE}")
    constants, table = declared_constants(table), _without_constants(table) or table
    distributions = {name: _declare(name, entry, where) for name, entry in table.items()}
    try:
        return InputModel.declared(distributions, _correlation(table), constants)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def declared_constants(table: Mapping[str, Any]) -> dict[str, float]:
    """The entries that are plain numbers. Templates and expressions may use them."""
    return {name: entry for name, entry in table.items() if is_number(entry)}


def _without_constants(table: Mapping[str, Any]) -> dict[str, Any]:
    return {name: entry for name, entry in table.items() if not is_number(entry)}


def _declare(name: str, entry: Any, where: str) -> Any:
    if not isinstance(entry, Mapping):
        raise InputError(
            f"{where}: {name!r} must be an input with its distribution, such as: load = {_EXAMPLE}"
            + ". A constant is a finite number without quotes." * isinstance(entry, str | float)
        )
    try:
        return declare_distribution(
            {key: value for key, value in entry.items() if key != "correlation"}
        )
    except InputError as error:
        raise InputError(f"{where}, input {name!r}: {error}") from None


def _correlation(table: Mapping[str, Any]) -> np.ndarray | None:
    """Either input of a pair may declare it."""
    names, matrix = list(table), np.full((len(table), len(table)), np.nan)
    for i, (name, entry) in enumerate(table.items()):
        partners = entry.get("correlation", {})
        if not isinstance(partners, Mapping) or not all(map(is_number, partners.values())):
            raise InputError(
                f"The correlation of {name!r} must give a number for other inputs by name, such "
                "as: correlation = { load = 0.6 }"
            )
        for partner, value in partners.items():
            if partner not in names:
                raise unknown(f"input in the correlation of {name!r}:", partner, names)
            matrix[i, names.index(partner)] = value
    if np.isnan(matrix).all():
        return None
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    matrix = np.where(np.isnan(matrix), np.eye(len(names)), matrix)
    check_correlation(matrix, names)
    return matrix


def inputs_table(path: Path) -> dict[str, Any]:
    """The file's keys, or those of its one table `inputs`."""
    table = read_toml(path)
    nested = table.get("inputs")
    if len(table) > 1 or not isinstance(nested, dict) or "law" in nested:
        return table
    # The file's only input may itself be called `inputs`.
    is_input = "nominal" in nested and not any(isinstance(each, dict) for each in nested.values())
    return table if is_input else nested


def read_inputs(path: Path) -> InputModel:
    table = inputs_table(path)
    lawless = [name for name, entry in table.items() if entry == {}]
    if lawless and len(lawless) == len(_without_constants(table)):
        return InputModel(tuple(lawless), constants=declared_constants(table))
    if lawless:
        raise InputError(
            f"{path}: input {lawless[0]!r} has no distribution. Give a distribution for every "
            "input, or for none."
        )
    return declare_inputs(table, str(path))


def inputs_text(
    by_name: Mapping[str, Distribution],
    constants: Mapping[str, float],
    correlation: np.ndarray | None,
) -> str:
    """An inputs file that reads back to these. `correlation` is as declared, over `by_name`.

    If it has only zeros, one is written. A file with none would leave a model's own in force.
    """
    lines = [f"{_key(name)} = {_value(value)}" for name, value in constants.items()]
    written: dict[str, int] = {}
    for i, (name, distribution) in enumerate(by_name.items()):
        if not (entry := dict(as_declaration(distribution))):
            lines.append(f"# {_key(name)} is left out, since no file can declare its distribution.")
            continue
        if correlation is not None:
            partners = {
                other: correlation[i, j] for other, j in written.items() if correlation[i, j]
            }
            if not np.triu(correlation, 1).any() and has_scatter(distribution):
                partners = {other: 0.0 for other in written if has_scatter(by_name[other])}
                partners = partners if len(partners) == 1 else {}
            entry |= {"correlation": partners} if partners else {}
        lines.append(f"{_key(name)} = {_value(entry)}")
        written[name] = i
    return "".join(f"{line}\n" for line in lines)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    """TOML writes texts and finite numbers as JSON does, except that it also escapes DEL."""
    if isinstance(value, Mapping):
        pairs = (f"{_key(key)} = {_value(each)}" for key, each in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    plain = value.item() if isinstance(value, np.generic) else value
    return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")
