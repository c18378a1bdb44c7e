"""Which column is the output, where neither the user nor the file has said.

By convention it is the last. The names and the values can confirm that, or speak for another.
"""

import re
from collections.abc import Sequence

import numpy as np

from cpce_flow.errors import InputError, listed, option, warn
from cpce_flow.formats.names import words
from cpce_flow.formats.runs.candidates import IGNORED, Candidates
from cpce_flow.formats.runs.relations import output_evidence
from cpce_flow.formats.runs.states import hold_placeholders
from cpce_flow.runs.units import without_unit

_OUTPUT = re.compile(
    r"(output|response|result|objective|obj|qoi|fitness)( value| function)?( ?\d+)?"
)
_MAYBE_OUTPUT = re.compile(r"([yzf]|f x|fx|fun|fval|out|value|loss|target|score|cost)( ?\d+)?")
# Leads in `output_evidence`. Chance seldom gives an input the first, and hardly ever the second.
_CLEAR, _OVERWHELMING = 3.0, 15.0


def guess_output(file: Candidates, last: int, wary: bool) -> int:
    """The output's column. `last` is the last one that could be it.

    A warning says so if the table speaks for the first column instead. If `wary`, it does so
    unless the table confirms the guess.
    """
    table, free = file.table, file.free()
    usual = file.likely_output if file.likely_output in free else last
    if not table.ordered:
        if len(free) > 1:
            warn(
                "column-role",
                f"{table.source} keeps its columns in no order, so {table.label(last)}, the last "
                f"by name, is taken for the output. Name the output with {option('target')}.",
            )
        return last
    if usual == last and (flag := _flag_as_output(file, last)) is not None:
        return flag
    later = range(last + 1, len(table.names))
    if usual == last and len(free) > 1 and any(n in file.taken for n in later):
        raise InputError(
            f"The last column of {table.source} is a declared input. Name the output with "
            f"{option('target')}: one of {listed([table.names[n] for n in free])}."
        )
    column = _weigh(file, usual, last, wary) if len(free) > 1 and last in free else last
    # Under a header, a column without a name holds notes.
    meant = [n for n in later if table.names[n] or not table.has_header]
    passed = [n for n in meant if file.unused.get(n, IGNORED) != IGNORED]
    if passed and column == last:
        warn(
            "column-role",
            f"{table.source}: the last column, {table.names[passed[-1]] or passed[-1] + 1!r}, "
            f"cannot be the output ({file.unused[passed[-1]]}), so {table.label(last)} is. "
            f"Choose another with {option('target')}.",
        )
    return column


def _weigh(file: Candidates, usual: int, last: int, wary: bool) -> int:
    """The `usual` column, unless another has both the name and the values of an output."""
    table, free = file.table, file.free()
    evidence = _evidence(file, free, file.sound)
    lead = {n: evidence[n] - evidence[usual] for n in free if n != usual}
    names = {n: words(without_unit(table.names[n])) for n in free}
    sure = [n for n in free if _OUTPUT.fullmatch(names[n])]
    named = sure or [n for n in free if _MAYBE_OUTPUT.fullmatch(names[n])]
    place = "the last column" if usual == last else "the first result"
    # Beside declared inputs, the other columns may well all be outputs.
    may_move = len(named) == 1 and usual not in named and not _declared(file)
    if may_move and lead[named[0]] > (-_CLEAR if sure else _CLEAR):
        warn(
            "column-role",
            f"{table.source}: {table.label(named[0])} is taken for the output, by its name and its "
            f"values, and {place}, {table.names[usual]!r}, for an input. If that is wrong, name "
            f"the output with {option('target')}.",
        )
        return named[0]
    file.guessed = named != [usual]
    runner_up = max(lead, key=lead.__getitem__) if wary else next(iter(lead))
    if others := [n for n in sure if n != usual]:
        runner_up, is_doubtful = others[0], True
    elif named == [usual]:
        is_doubtful = not sure and lead[runner_up] > _OVERWHELMING
    else:
        is_doubtful = lead[runner_up] > (-_CLEAR if wary else _OVERWHELMING)
    if is_doubtful:
        warn(
            "column-role",
            f"{table.source}: {table.label(usual)} is taken for the output only because it is "
            f"{place}. It could be {table.label(runner_up)}"
            + ", which depends more on the other columns" * bool(lead[runner_up] > _CLEAR)
            + f". Name the output with {option('target')}.",
        )
    return usual


def _declared(file: Candidates) -> list[int]:
    return sorted(file.taken - file.texts)


def _evidence(file: Candidates, columns: Sequence[int], rows: np.ndarray) -> dict[int, float]:
    """For each of the `columns`, beside any inputs that have been declared."""
    values = file.rows.values[:, [*columns, *_declared(file)]][rows]
    return dict(zip(columns, output_evidence(values).tolist(), strict=False))


def _flag_as_output(file: Candidates, last: int) -> int | None:
    """A last column of 0 and 1, such as `feasible`, in a table that has no other output."""
    table, free, values = file.table, file.free(), file.rows.values
    flag = len(table.names) - 1
    if flag == last or flag not in file.states or flag in file.taken or flag in file.texts:
        return None
    if file.unused[flag] == IGNORED or {*values[:, flag]} != {0, 1}:
        return None
    ones, others = values[:, flag] == 1, values[:, free]
    if any(hold_placeholders(others[rows], others[~rows]) for rows in (ones, ~ones)):
        return None
    own, *rest = _evidence(file, [flag, *free], np.ones_like(ones)).values()
    if own <= max(rest, default=0) + _CLEAR:
        return None
    warn(
        "column-role",
        f"{table.source}: the flag in {table.label(flag)} is taken for the output, as no other "
        f"column looks like one. If that is wrong, name the output with {option('target')}.",
    )
    return flag
