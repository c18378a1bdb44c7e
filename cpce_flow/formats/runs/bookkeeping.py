"""Columns that only number or sort the runs: ids, orders, blocks and the like.

A column's name and its values must both say so. `block height` has the wrong name for a block,
and a `batch` of 16, 32 or 64 has the wrong values.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpce_flow.formats.names import words
from cpce_flow.formats.runs import screening
from cpce_flow.formats.table import BOOKKEEPING, ROW_ID, Rows
from cpce_flow.runs.units import has_unit

_NUMBER = "(id|idx|index|no|nr|num|number|#)"
_RUN = (
    "(run|case|sample|sim|simulation|eval|evaluation|trial|experiment|job|task|design|point|test"
    "|member|real|reali[sz]ation|scenario|iter|iteration|itr|draw|replicate|individual)"
)
_ID = re.compile(
    rf"((ensemble|input|mc|doe) )?{_RUN}( {_NUMBER}| name)?|id|[tru]id|#|(std|standard|run) order"
)
_OPEN_ID = re.compile(rf"(?!{_RUN} )(.+ )?(id|index)|run")
# These occur only in the tables that a program for designed experiments writes.
_OF_A_DESIGN = re.compile(
    "(std|standard|run) order|pt type|(center|centre|ctr) pt|whole plots?|random block"
)
_IN_A_DESIGN = re.compile("std|blocks?|blk|replicates?|reps?|(point|space|build) type")
# These may number the runs or their batches, but may also be something that the output depends on.
_BATCH = re.compile(
    "(block|chain|walker|replicate|replication|rep|repeat|repetition|generation|gen|batch|fold"
    f"|iter|iteration|draw|member|individual|reali[sz]ation|worker|island)( {_NUMBER})?"
)
_COUNTER = re.compile("number|num|order|std")
_SEED = re.compile("((random|rng) )?seed|random state")


class Finding(NamedTuple):
    reason: str
    is_sure: bool = True  # If not, the column is an input after all if an output depends on it.


def find_bookkeeping(names: Sequence[str], rows: Rows) -> dict[int, Finding]:
    named = {n: words(name) for n, name in enumerate(names) if name and not has_unit(name)}
    design = [n for n, name in named.items() if _is_of_a_design(name, rows, n)]
    company = {*named.values()}
    is_design = bool(design) or {"std", "run"} <= company
    found = {n: _finding(names[n], rows, n, company, is_design) for n in named}
    sure = {n: Finding(BOOKKEEPING) for n in design}
    return {n: finding for n, finding in found.items() if finding} | sure


def names_an_id(name: str) -> bool:
    return bool(_ID.fullmatch(words(name))) or screening.is_named_id(name, np.arange(2))


def _finding(
    heading: str, rows: Rows, column: int, company: set[str], is_design: bool
) -> Finding | None:
    """`company` has the names of all the table's columns."""
    name, values = words(heading), rows.values[:, column]
    if is_design and _IN_A_DESIGN.fullmatch(name) and _are_whole(values):
        return Finding(BOOKKEEPING)
    if screening.is_named_id(heading, values):
        # A `viscosity index`, a `tube ID` or a stair's `run` may be whole too, but does not count.
        counts = rows.unread[column] or _is_dense(values) or _is_counter(values)
        return Finding(ROW_ID, is_sure=bool(counts) or not _OPEN_ID.fullmatch(name))
    if _ID.fullmatch(name) and _is_dotted_count(values):
        return Finding(ROW_ID)
    if _ID.fullmatch(name) and _are_distinct(values) and (" " in name or _counts(values)):
        return Finding(ROW_ID)
    if (_ID.fullmatch(name) or _COUNTER.fullmatch(name)) and _is_counter(values):
        return Finding(ROW_ID, is_sure=False)
    # Beside a `Status`, an `ID` with decimals is more likely a dotted id than an inner diameter.
    may_be_dotted = name == "design" or (name == "id" and "status" in company)
    if may_be_dotted and not _are_whole(values) and len(np.unique(values)) > len(values) / 2:
        return Finding(ROW_ID, is_sure=False)
    if _ID.fullmatch(name) and np.all(values > 2**53):  # Too long to stay distinct as numbers
        return Finding(ROW_ID)
    is_number = _SEED.fullmatch(name) or (_ID.fullmatch(name) and " " in name)
    if (is_number and _are_whole(values)) or (_BATCH.fullmatch(name) and _counts(values)):
        return Finding(BOOKKEEPING, is_sure=False)
    return None


def _is_of_a_design(name: str, rows: Rows, column: int) -> bool:
    if name != "pattern":
        return bool(_OF_A_DESIGN.fullmatch(name)) and _are_whole(rows.values[:, column])
    # JMP spells out each run's levels, as in `+−0` or `213`. A spreadsheet shortens `000` to 0.
    cells = [cell.strip().lstrip("'") for cell in rows.text(column)]
    if not all(re.fullmatch(r"[-−+aA\d]{2,}|0", cell) for cell in cells):
        return False
    firsts = [cell[0] for cell in cells]
    others = (rows.cells(n) for n in range(rows.values.shape[1]) if n != column)
    return len({*firsts}) > 1 and any(
        len({*firsts}) == len({*levels}) == len({*zip(firsts, levels, strict=True)})
        for levels in others
    )


def _known(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.all(_known(values) % 1 == 0))


def _is_dense(values: np.ndarray) -> bool:
    """Whether most different values are one more than the one before."""
    steps = np.diff(np.unique(_known(values)))
    return not len(steps) or bool(np.mean(steps == 1) > 0.5)


def _are_distinct(values: np.ndarray) -> bool:
    return len(np.unique(_known(values))) == len(_known(values)) and _are_whole(values)


def _is_counter(values: np.ndarray) -> bool:
    """Whether each row has its own number, in any order and with some gaps."""
    known = _known(values)
    return _are_distinct(known) and (_is_dense(known) or screening.may_count_rows(known))


def _counts(values: np.ndarray) -> bool:
    """Whether the different values count up from 0 or 1."""
    known = _known(values)
    return len(known) > 0 and known.min() in (0, 1) and _are_whole(known) and _is_dense(known)


def _is_dotted_count(values: np.ndarray) -> bool:
    """Whether these are ids such as 0.9, 0.10 and 0.11, which have been read as decimals."""
    if len(values) < 10 or not np.all(np.abs(values) < 1e3):
        return False
    count = Counter(float(f"{int(values[0])}.{n + 1}") for n in range(len(values)))
    return count[values[0]] > 0 and (count & Counter(values.tolist())).total() > 0.9 * len(values)
