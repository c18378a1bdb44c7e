"""Give each column of a table of runs its role: input, output or neither."""

import difflib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cpce_flow.errors import InputError, counted, listed, option, warn
from cpce_flow.formats.names import find_columns, match_columns, no_such_column
from cpce_flow.formats.runs import categories, screening
from cpce_flow.formats.runs.candidates import COMPLEX, IGNORED, NAMELESS, TEXT, Candidates
from cpce_flow.formats.runs.output import guess_output
from cpce_flow.formats.runs.pairing import Files
from cpce_flow.formats.runs.part import Part
from cpce_flow.formats.runs.relations import has_effect
from cpce_flow.formats.table import BOOKKEEPING, INPUT, OUTPUT, ROW_ID, Rows
from cpce_flow.runs.units import has_unit

_UNDECLARED = "not declared"


@dataclass(frozen=True)
class Choices:
    """What the user has said of the columns: see `read_runs`."""

    targets: Sequence[str]
    declared: Sequence[str] | None
    ignore: Sequence[str]
    group: Sequence[str]
    labels: bool
    categorical: Collection[str]
    wary: bool
    # The declared constants, if inputs that the table lacks may be left to expressions.
    constants: Collection[str] | None = None

    @property
    def known(self) -> Mapping[str, Sequence[str]]:
        return self.categorical if isinstance(self.categorical, Mapping) else {}


class Roles(NamedTuple):
    inputs: Part
    outputs: Part
    unused: dict[str, str]  # Why each other column was passed over
    grouping: dict[str, int]  # The columns that were named as groups
    guessed: bool = False  # Whether the output was chosen among several columns by its place


def assign_roles(files: Files, choices: Choices) -> Roles:
    runs = files.runs
    x_file = Candidates(*runs)
    y_file = x_file if files.responses is None else Candidates(*files.responses)
    for ours, theirs in files.keys.items():
        if runs[1].unread[ours]:  # It is numbered, but for a row or two such as `base`.
            x_file.unused.setdefault(ours, ROW_ID)
        if ours in x_file.unused or screening.may_count_rows(runs[1].values[:, ours]):
            y_file.unused.setdefault(theirs, ROW_ID)
    _ignore(choices.ignore, x_file, y_file)
    grouping = x_file.find_groups(choices.group)
    named: dict[str, int] = {}
    if choices.declared is None:
        named = x_file.find(list(choices.categorical), "a categorical input")
    elif x_file.table.has_header:
        named = _find_declared(x_file, choices.declared, choices.constants is not None)
    x_file.take(list(named.values()))
    suspects = x_file.suspects() | y_file.suspects()
    x_file.sound = ~suspects | suspects.all()
    outputs = _choose_outputs(y_file, choices, x_file)
    x_file.unused |= {n: "an output" for n in x_file.free() if x_file.marks.get(n) == OUTPUT}
    if choices.declared is None:
        inputs = _choose_inputs(x_file, outputs, named, choices.labels)
    elif named:
        inputs = Part(*runs, list(named.values()), list(named))
    else:
        inputs = _name_in_order(x_file, choices.declared, choices)
    _check_names(inputs, outputs)
    labels = {
        name: choices.known.get(name) or categories.sorted_labels(*runs, n)
        for name, n in zip(inputs.names, inputs.columns, strict=True)
        if name in choices.categorical or (choices.labels and n in x_file.texts)
    }
    x_file.unused |= dict.fromkeys(x_file.free(), _UNDECLARED)
    if lacking := [name for name in choices.declared or () if name not in inputs.names]:
        _check_lacking(lacking, x_file, inputs, outputs, choices)
    unused = x_file.reasons() | ({} if choices.targets else y_file.reasons())
    return Roles(replace(inputs, labels=labels), outputs, unused, grouping, x_file.guessed)


def _find_declared(file: Candidates, names: Sequence[str], may_lack: bool) -> dict[str, int]:
    found = match_columns(file.table, names)
    names = [name for name in names if name in found] if found and may_lack else names
    return dict(zip(names, find_columns(file.table, names, "a declared input"), strict=True))


def _check_lacking(
    lacking: Sequence[str], file: Candidates, inputs: Part, outputs: Part, choices: Choices
) -> None:
    """Refuse inputs without a column, if some column could be one of them under another name.

    That is a column that nothing accounts for, or one with a like name whose role is a guess.
    """
    table, constants = file.table, match_columns(file.table, list(choices.constants or ())).values()
    passed = {n: why for n, why in file.unused.items() if why != IGNORED and n not in constants}
    guessed = [] if choices.targets or OUTPUT in file.marks.values() else list(outputs.columns)
    names = [name.lower() for name in lacking]
    spare = [
        table.names[n] or f"column {n + 1}"
        for n in sorted({*passed, *(guessed if outputs.table is table else ())})
        if passed.get(n) in (_UNDECLARED, TEXT, COMPLEX, NAMELESS)
        or difflib.get_close_matches(table.names[n].lower(), names, n=1, cutoff=0.75)
    ]
    if spare:
        error = no_such_column(table, lacking, "a declared input", list(inputs.columns))
        raise InputError(
            f"{error} To keep an input for expressions alone, account for "
            f"{listed(spare, repr, 10)} with {option('ignore')} or {option('target')}."
        )
    for name in match_columns(outputs.table, lacking):
        raise InputError(
            f"{name!r} is a declared input, and a column of {outputs.table.source}, which holds "
            "the outputs. Rename one of them."
        )


def _ignore(names: Sequence[str], *files: Candidates) -> None:
    lacking = list(names)
    for file in files:
        found = file.find(lacking)
        file.unused |= dict.fromkeys(found.values(), IGNORED)
        lacking = [name for name in lacking if name not in found]
    if lacking:
        raise no_such_column(files[0].table, lacking, f"given to {option('ignore')}")


def _choose_outputs(file: Candidates, choices: Choices, runs: Candidates) -> Part:
    table, targets = file.table, choices.targets
    # A complex column that would be an output is taken for one, so that its cells are refused.
    numbers = sorted([*file.free(), *file.passed_over(COMPLEX)])
    if targets:
        found = file.find(targets, "the target")
        columns = list(dict.fromkeys(found[name] for name in targets))
    elif OUTPUT in file.marks.values():
        columns = [n for n in numbers if file.marks.get(n) == OUTPUT]
    elif file is runs:
        columns = [guess_output(file, last, choices.wary) for last in numbers[-1:]]
    else:
        if len(numbers) > 1 and numbers[0] == 0 and _numbers_responses(file.rows, runs.rows):
            file.unused[numbers.pop(0)] = ROW_ID
        flags = [n for n in file.states if n not in file.texts and file.unused[n] != IGNORED]
        columns = numbers or flags  # Responses that are only a flag ask for a model of the flag.
    if not columns:
        raise InputError(f"{table.source} has no column of numbers for the output. Add one.")
    names = [table.names[n] or ("y" if len(columns) == 1 else f"y{n + 1}") for n in columns]
    return Part(table, file.rows, file.take(columns), names)


def _numbers_responses(responses: Rows, runs: Rows) -> bool:
    """Whether the first column counts the rows, or repeats a counter of the runs."""
    here, there = responses.values[:, 0], runs.values[:, 0]
    is_shared = np.array_equal(np.sort(here), np.sort(there))
    return screening.counts_rows(here) or (is_shared and screening.may_count_rows(here))


def _choose_inputs(
    file: Candidates, outputs: Part, categorical: Mapping[str, int], labels: bool
) -> Part:
    """The remaining columns, with the `categorical` ones, which have been taken."""
    table = file.table
    _review_bookkeeping(file, outputs)
    _drop_counter(file, outputs)
    columns = file.take(sorted([*file.free(), *_label_columns(file, labels)]))
    for n in file.passed_over(COMPLEX):
        if file.marks.get(n, INPUT) == INPUT:
            warn(
                "unused-column",
                f"{table.source}: {table.label(n)} holds complex numbers and is not used. If it "
                "is an input, split it into its real and imaginary parts.",
            )
    given = {n: name for name, n in categorical.items()}
    columns = sorted([*columns, *given])
    if not columns:
        passed = listed([f"{name} ({why})" for name, why in file.reasons().items()])
        raise InputError(
            f"{table.source} has no column of numbers left for the inputs. "
            + (f"Passed over: {passed}. " if passed else "")
            + "It needs the inputs and then the output; or give the outputs with "
            + f"{option('responses')}."
        )
    names = [given.get(n) or table.names[n] or f"x{k}" for k, n in enumerate(columns, 1)]
    return Part(table, file.rows, columns, names)


def _has_effect(file: Candidates, column: int, outputs: Part) -> bool:
    values = file.rows.values[file.sound]
    others = values[:, [n for n in file.free() if n != column]]
    return has_effect(values[:, column], others, outputs.values[file.sound])


def _are_enough(file: Candidates) -> bool:
    """Whether there are enough runs to show that a column has no effect."""
    return bool(file.sound.sum() >= max(20, 3 * len(file.free())))


def _review_bookkeeping(file: Candidates, outputs: Part) -> None:
    """A column such as `block` or `seed` is an input, unless the runs show it to have no effect."""
    table = file.table
    if not file.free() and not file.passed_over(TEXT):  # Such as `iteration` beside a residual
        counters = [n for n in file.bookkeeping if file.unused.get(n) in (ROW_ID, BOOKKEEPING)]
        for n in counters[-1:]:
            if not screening.is_named_id(table.names[n], file.rows.values[:, n]):
                del file.unused[n]
    for column in file.doubtful():
        levels = np.unique(file.rows.values[file.sound, column])
        if len(levels) < 2:
            continue
        start = f"{table.source}: {table.label(column)}"
        is_id = screening.is_named_id(table.names[column], levels)
        if _has_effect(file, column, outputs) or not (is_id or _are_enough(file)):
            del file.unused[column]
            warn(
                "column-role",
                f"{start} may only number the runs or their batches, but is used as an input, as "
                f"the output may depend on it. If it is none, give it to {option('ignore')}.",
            )
        else:
            warn(
                "column-role",
                f"{start} seems only to number the runs or their batches, and is not used. If it "
                f"is an input, list the inputs in a file for {option('inputs')}. If not, give it "
                f"to {option('ignore')}.",
            )


def _drop_counter(file: Candidates, outputs: Part) -> None:
    """Take a first column that counts the rows for an id, unless nothing else is left.

    A count from 0 or 1 is proof enough. Any other may be an input that takes whole numbers, so it
    is an id only if the runs are enough to show that no output depends on it.
    """
    table, values, free = file.table, file.rows.values, file.free()
    if len(free) < 2:
        return
    if free[0] == 0 and 0 not in file.marks and screening.counts_rows(values[:, 0]):
        column, is_sure = 0, True
    else:
        counters = [n for n in free if screening.may_count_rows(values[:, n])]
        if len(counters) != 1:  # Several are a design in whole numbers.
            return
        (column,) = counters
        is_quantity = has_unit(table.names[column]) or screening.are_years(values[:, column])
        if column in file.marks or is_quantity or _has_effect(file, column, outputs):
            return
        is_sure = column == free[0] and _are_enough(file)
    if is_sure:
        file.unused[column] = ROW_ID
        warn(
            "column-role",
            f"{table.source}: {table.label(column)} counts the rows, so it is taken for a row id. "
            f"If it is an input, list the inputs in a file for {option('inputs')}.",
        )
    else:
        warn(
            "column-role",
            f"{table.source}: {table.label(column)} looks like a counter, but is used as an input. "
            f"If it is a row id, give it to {option('ignore')}.",
        )


def _label_columns(file: Candidates, labels: bool) -> list[int]:
    """The columns of text that are inputs. Others that might be get a warning."""
    table, rows, chosen = file.table, file.rows, []
    for n in file.passed_over(TEXT):
        mark, name = file.marks.get(n), table.names[n]
        if mark not in (None, INPUT):
            continue
        counts = categories.count_labels(table, rows, n)
        if mark or (n in table.categories and not categories.describe_the_run(name, counts)):
            is_input = categories.are_repeated(counts)
        else:
            is_input = (
                bool(name or not table.has_header)
                and categories.look_like_an_input(name, counts, len(rows.lines))
                and not categories.only_name_settings(table, rows, n, rows.values[:, file.free()])
            )
        if labels and is_input:
            chosen.append(n)
        elif len(counts) > 1 and (mark or len(counts) <= min(counts.total() / 4, 50)):
            mend = (
                f"list the inputs in a file for {option('inputs')}"
                if labels
                else "write numbers for them"
            )
            categories.warn_of_unused(table, n, counts, mend)
    return chosen


def _name_in_order(file: Candidates, declared: Sequence[str], choices: Choices) -> Part:
    """Without a header, the remaining columns take the `declared` names."""
    table, columns = file.table, file.free()
    if choices.categorical or (choices.labels and len(columns) < len(declared)):
        texts = file.passed_over(TEXT)
        counts = [categories.count_labels(table, file.rows, n) for n in texts]
        repeated = [n for n, c in zip(texts, counts, strict=True) if categories.are_repeated(c)]
        is_numbered = len(columns) == len(declared) and not _is_counter(file, columns[0])
        columns = columns if is_numbered else sorted([*columns, *repeated])
    if len(columns) > len(declared) and _is_counter(file, columns[0]):
        file.unused[columns.pop(0)] = ROW_ID
    if len(declared) != len(columns):
        raise InputError(
            f"{table.source} has no header and {counted(len(columns), 'column')} beside the "
            f"output, for {counted(len(declared), 'declared input')}. Declare one for each "
            f"column, in order; or name the outputs' file with {option('responses')}, or spare "
            f"columns with {option('ignore')}."
        )
    return Part(table, file.rows, file.take(columns), declared)


def _is_counter(file: Candidates, column: int) -> bool:
    values = file.rows.values[:, column]
    return column == 0 and (screening.counts_rows(values) or screening.may_count_rows(values))


def _check_names(inputs: Part, outputs: Part) -> None:
    name, count = Counter([*inputs.names, *outputs.names]).most_common(1)[0]
    if count > 1:
        files = dict.fromkeys(part.table.source for part in (inputs, outputs) if name in part.names)
        raise InputError(
            f"{count} columns of {' and '.join(files)} are called {name!r}. Rename one, choose "
            f"the outputs with {option('target')}, or give a column's number to {option('ignore')}."
        )
