"""A fitted model in words: the work of `cpce describe`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cpce_flow.commands.model import TableModel
from cpce_flow.errors import listed
from cpce_flow.formats.printing import Record, records_json, text_table
from cpce_flow.inputs.nominal import nominal_range, unit_of
from cpce_flow.model.diagnostics import model_facts
from cpce_flow.surrogate.solvers import SOLVERS
from cpce_flow.uq.moments import describe

_MOST_TERMS, _MOST_OUTPUTS = 20, 10
_RECORDS = 256  # at a time
# One run's share of the cross-validated error that is worth a word, unless all of it is rounding.
_DOMINANT, _ROUNDING = 0.9, 1e-12


def facts(pairs: Sequence[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<11}{text}" for label, text in pairs if text)


def declared_facts(model: TableModel) -> list[tuple[str, str]]:
    """What was declared beyond the distributions of the runs. Most models have none of it."""
    inputs = model.fitted.inputs
    by_name = inputs.whole.by_name or {}
    units = {name: unit for name, each in by_name.items() if (unit := unit_of(each))}
    ranges = [
        f"{name} from {span[0]:g} to {span[1]:g} {units.get(name, '')}".rstrip()
        for name, each in by_name.items()
        if (span := nominal_range(each))
    ]
    extras = listed(list(inputs.extras))
    return [
        ("Units", listed([f"{name} in {unit}" for name, unit in units.items()])),
        ("To choose", listed(ranges)),
        ("Not run", extras and f"{extras}, which only expressions use"),
        ("Constants", listed([f"{name} = {value:g}" for name, value in inputs.constants.items()])),
        ("Quantities", listed(list(model.origin.quantities))),
    ]


def _shown(model: TableModel) -> list[int]:
    """The outputs that a text has room for: all that were fitted separately, or some of a curve."""
    count = len(model.outputs)
    most = count if model.fitted.outputs.n_components is None else _MOST_OUTPUTS
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def outputs_table(model: TableModel, moments: xr.Dataset | None = None) -> str:
    outputs, names = model.fitted.outputs, [] if moments is None else ["mean", "variance"]
    columns = ["degree", "terms", *names, "cross-validated error"]
    (degrees, counts), errors, shown = outputs.sizes(), outputs.cv_errors, _shown(model)
    cells = [
        [
            model.outputs[n],
            str(degrees[n]),
            str(counts[n]),
            *(f"{moments[name].values[n]:.7g}" for name in names if moments is not None),
            f"{errors[n]:.3g}",
        ]
        for n in shown
    ]
    table = text_table(["output", *columns], cells, words=1)
    notes = ["The error is the mean squared error in cross-validation, over the output's variance."]
    if SOLVERS[model.fitted.settings.recipe.solver].is_bayesian and max(counts) > len(
        model.fitted.runs.x
    ):
        notes.append("More terms than runs are no fault: this solver shrinks most to near zero.")
    if len(shown) < len(errors):
        notes.append(
            f"These are {len(shown)} of the {len(errors):,} outputs. The largest error is "
            f"{errors.max():.3g}, for {model.outputs[errors.argmax()]}. "
            "`cpce describe --format json` lists all."
        )
    for n, share in zip(shown, outputs.worst_shares[shown], strict=True):
        if share > _DOMINANT and errors[n] > _ROUNDING:
            notes.append(
                f"For {model.outputs[n]}, one run that is unlike the others makes up most of it. "
                f"The rest give {errors[n] * (1 - share):.2g}."
            )
    return table + "\n".join(notes)


def describe_text(model: TableModel) -> str:
    found = describe(model.fitted)
    parts = [
        facts(
            [
                ("Runs", f"{found.attrs['runs']:,}"),
                *declared_facts(model),
                *model_facts(model.fitted),
            ]
        ),
        outputs_table(model, found),
    ]
    for record in _records(found.isel(output=_shown(model))):
        parts += [_indices_text(record), _terms_text(record)]
    over = (
        "the declared distributions"
        if model.fitted.inputs.is_declared
        else "distributions that are estimated from the runs"
    )
    if any(map(nominal_range, model.fitted.inputs.distributions or ())):
        over += ", with each nominal value uniform in its range"
    parts.append(
        f"{found.attrs['assumption']}\nThey are those of the expansion, and the terms are "
        f"orthonormal, over {over}."
    )
    return "\n\n".join(part.rstrip("\n") for part in parts)


def describe_json(model: TableModel) -> Iterator[str]:
    """The lines of one list, a record at a time, as all of a field's would not fit in memory."""
    found = describe(model.fitted)
    last = found.sizes["output"] - 1
    yield "["
    for n, record in enumerate(_records(found)):
        yield records_json([{**record, **found.attrs}])[2:-2] + "," * (n < last)
    yield "]"


def _records(found: xr.Dataset) -> Iterator[Record]:
    for start in range(0, found.sizes["output"], _RECORDS):
        yield from _loaded_records(found.isel(output=slice(start, start + _RECORDS)).compute())


def _loaded_records(found: xr.Dataset) -> Iterator[Record]:
    inputs, indices = found["input"].values.tolist(), found["multi_index"].values
    degrees = [{inputs[j]: int(index[j]) for j in np.flatnonzero(index)} for index in indices]
    for n, output in enumerate(found["output"].values.tolist()):
        record: dict[str, Any] = {"output": output}
        for name in ("degree", "n_terms", "cv_error", "mean", "variance"):
            record[name] = found[name].values[n].item()
        for name in ("sobol_first", "sobol_total"):
            record[name] = dict(zip(inputs, found[name].values[n].tolist(), strict=True))
        record["terms"] = [
            {"degrees": each, "coefficient": c}
            for each, c in zip(degrees, found["coefficient"].values[n].tolist(), strict=True)
            if c or not each
        ]
        yield record


def _indices_text(record: Record) -> str:
    cells = [
        [
            name,
            *(
                f"{index:.4f}".replace("nan", "withheld")
                for index in (first, record["sobol_total"][name])
            ),
        ]
        for name, first in record["sobol_first"].items()
    ]
    table = text_table(["input", "first-order", "total"], cells, words=1)
    return f"Sobol' indices of {record['output']}\n{table}"


def _terms_text(record: Record) -> str:
    constant, *others = record["terms"]
    others.sort(key=lambda term: -abs(term["coefficient"]))
    squares = [term["coefficient"] ** 2 for term in others]
    total = sum(squares) or 1
    shares = [square / total for square in squares]
    cells = [["1", f"{constant['coefficient']:.7g}", ""]]
    for term, share in zip(others[:_MOST_TERMS], shares, strict=False):
        factors = (f"P{degree}({name})" for name, degree in term["degrees"].items())
        cells.append([" ".join(factors), f"{term['coefficient']:.7g}", f"{share:.3g}"])
    table = text_table(["term", "coefficient", "share of variance"], cells, words=1)
    if rest := shares[_MOST_TERMS:]:
        table += (
            f"and {len(rest):,} more, with a share of {sum(rest):.3g}. --format json lists all."
        )
    return f"Terms of {record['output']}, largest first\n{table}"
