"""Fill the templates of the C file and of its header, and write them."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from cpce_flow._version import __version__
from cpce_flow.conformal.ranks import check_levels
from cpce_flow.errors import Answer, InputError, listed, warn
from cpce_flow.inputs.nominal import unit_of
from cpce_flow.model.diagnostics import guarantee_text
from cpce_flow.model.export.tables import Tables, literal
from cpce_flow.model.model import Model
from cpce_flow.model.outputs import warn_of_shortfall
from cpce_flow.numerics import LARGEST_LOGARITHM, slices
from cpce_flow.surrogate.kernels.compiler import one_thread
from cpce_flow.surrogate.kernels.covariances import N_LENGTHS
from cpce_flow.surrogate.processes import OVERALL_WEIGHT
from cpce_flow.surrogate.transforms import IDENTITY

_MARK = "/* Written by cpce-flow"
_WITH_INTERVALS = "adaptive", "split", "jackknife+", "cv+"


def destinations(path: Path) -> tuple[Path, Path]:
    """The C file and its header."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_. -]*\.c", path.name):
        raise InputError(
            f"The C functions are named after their file, and {path.name!r} does not suit. Give a "
            "name such as beam.c: an English letter first, then letters, digits, _ or -, and .c."
        )
    if path.stem.lower() in ("math", "stddef"):
        raise InputError(
            f"{path.stem}.h would hide a header that the code needs. Choose another name."
        )
    return path, path.with_suffix(".h")


def is_export(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK.encode()


@one_thread()
def export(model: Model, path: Path, level: float, *, force: bool = False) -> None:
    """As `ConformalPCE.export`. With `force`, it replaces files that it did not write."""
    if np.ndim(level):
        raise InputError(f"A C file has one level, such as 0.9, and not {level!r}.")
    (level,), files = check_levels(level), destinations(path)
    for each in files:
        if each.exists() and not (force or is_export(each)):
            raise InputError(f"{each} exists and is no earlier export. Choose another name.")
    if lack := _why_no_interval(model.settings.method):
        warn("no-interval", f"{path} gives predictions and gradients alone. {lack}")
    else:
        warn_of_shortfall(model.outputs.predictor, [level])
    for name, labels in model.inputs.labels_by_name.items():
        if any(re.fullmatch(r"[-+.\d]+", own) and own != str(k) for k, own in enumerate(labels)):
            codes = ", ".join(f"{k} for {own!r}" for k, own in enumerate(labels[:3]))
            warn(
                "labels",
                f"The C code takes a code for {name!r}, and not the label itself: {codes}.",
            )
    tables = Tables(model, None if lack else level)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"literal": literal, "rows": _rows}
    values = {
        "comment": _comment(list(_about(model, level, lack, tables))),
        "name": re.sub(r"\W", "_", path.stem),
        "header": files[1].name,
        "n_inputs": len(model.inputs.names),
        "n_outputs": len(model.runs.outputs),
        "level": None if lack else level,
        "tables": tables,
        "is_logarithm": model.transform != IDENTITY,
        "constants": {
            "LARGEST_LOGARITHM": LARGEST_LOGARITHM,
            "N_LENGTHS": N_LENGTHS,
            "OVERALL_WEIGHT": OVERALL_WEIGHT,
        },
    }
    for each, template in zip(files, ("source.c.jinja", "header.h.jinja"), strict=True):
        try:
            each.write_text(environment.get_template(template).render(values), "utf-8", newline="")
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
            raise InputError(f"Cannot write {each}: {error.strerror}.") from None


def _why_no_interval(method: str) -> str | None:
    if method in _WITH_INTERVALS:
        return None
    cause = "fits again for each new point" if "full" in method else "has no guarantee"
    return (
        f"There is no interval, because the method {method!r} {cause}. For one, fit with any of "
        f"{listed(_WITH_INTERVALS, repr)}."
    )


def _about(model: Model, level: float, lack: str | None, tables: Tables) -> Iterator[str]:
    """The lines of the comment at the top."""

    def wrapped(text: str) -> list[str]:
        return ["", *textwrap.wrap(text, 96)]

    inputs, runs = model.inputs, model.runs
    yield from wrapped(f"A surrogate that was fitted to {len(runs.x):,} runs of a simulator.")
    yield from wrapped("The inputs, with their values among the runs:")
    for j, name in enumerate(inputs.names):
        unit = unit_of(inputs.distributions[j]) if inputs.distributions else ""
        yield f"  x[{j}]  {_titled(model, name, unit)}: {_values(model, j)}"
    yield from wrapped("The outputs:")
    units = runs.output_coordinates.get("unit", ("", [""] * len(runs.outputs)))[1]
    for j, (name, unit) in enumerate(zip(runs.outputs, units, strict=True)):
        yield f"  y[{j}]  {_titled(model, name, unit)}"
    for text in [lack] if lack else _of_intervals(model, level):
        yield from wrapped(text)
    said = {
        own.code: own for own in (model.warnings or ())[::-1] if own.bears_on & Answer.INTERVALS
    }
    for own in said.values():
        yield from wrapped(f"The fit warned: {own}")
    most = tables.most
    numbers = most["n_folds"] * (2 * most["n_fits"] + 4) + most["n_fits"] * len(inputs.names)
    kilobytes = 4 + (numbers + 4 * most["n_nodes"] + 3 * most["n_runs"]) // 125
    yield from wrapped(
        "The code is C99, and needs only libm. It allocates nothing and keeps no state, so any "
        f"threads may call it at once. A call takes about {kilobytes} kB of stack. Do not compile "
        "it with -ffast-math, which drops its checks."
    )


def _titled(model: Model, name: str, unit: str) -> str:
    unit = unit or model.source.get("units", {}).get(name, "")
    return f"{name!r} in {unit!r}" if unit else repr(name)


def _values(model: Model, j: int) -> str:
    """With all digits, so that a caller who keeps to them does not extrapolate."""
    (low, high), factors = model.region.seen[:, j].tolist(), model.runs.structure.factors
    if labels := model.inputs.labels.get(j):
        return "a code, " + ", ".join(f"{k} for {own!r}" for k, own in enumerate(labels))
    if j in factors.inputs:
        return "at the levels " + ", ".join(
            map(repr, factors.levels[factors.inputs.index(j)].tolist())
        )
    return f"{low!r} to {high!r}" if low < high else f"always {low!r}, so no effect of it is known"


def _of_intervals(model: Model, level: float) -> Iterator[str]:
    predictor = model.outputs.predictor
    if shortfall := predictor.shortfall(level):
        yield f"The bounds are infinite: {shortfall}."
    else:
        share = predictor.ranking.lower_tail_share
        each = " That holds for each output by itself." * (len(model.runs.outputs) > 1)
        sides = {
            0: " Only the upper one is a bound.",
            1: " Only the lower one is a bound.",
            0.5: "",
        }
        yield (
            f"The intervals have level {level}. Their guarantee is {guarantee_text(model, level)}."
            + each
            + sides.get(share, f" A share of {share:g} of the misses lies below them.")
        )
    yield (
        "The guarantee says nothing of a point that is flagged as extrapolated. That is one which "
        "lies off the values above, breaks a linear relation that all runs obey, lies at a node of "
        "a grid that has no run, or lies where runs crash."
    )


def _comment(lines: Sequence[str]) -> str:
    """No text can end the comment, start another, form a trigraph or join two lines."""

    def harmless(line: str) -> str:
        line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
        line = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", r"\\", line)
        return f" * {line}".rstrip() + "." * line.rstrip().endswith("\\")

    return "\n".join([f"{_MARK} {__version__}.", *map(harmless, lines), " */"])


def _rows(entries: Sequence[Any], width: int) -> str:
    """The initialiser of an array, which C does not allow to be empty."""
    rows = (", ".join(map(literal, entries[part])) for part in slices(len(entries), width))
    return ",\n".join(f"    {row}" for row in rows) or f"    {'0' if width > 1 else '{0}'}"
