"""The flags and states that say how each run ended, and the crashes that they mark.

A run *crashes* if it gives no result. A design *fails* if its result misses a requirement, and
that is a good run. The word `failed` is used for both, so there the outputs have to decide.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cpce_flow.errors import InputError, listed, option, warn
from cpce_flow.formats.names import words
from cpce_flow.formats.runs import screening
from cpce_flow.formats.runs.groups import group_columns
from cpce_flow.formats.runs.part import Part
from cpce_flow.formats.table import BOOKKEEPING, OUTPUT, Rows, Table
from cpce_flow.formats.tools.logs import RESULT

# What a flag or a label says of a run, from the surest sign of a crash to none.
_CRASH = "crash"
_LIKELY = "likely"  # A crash, unless an output is past a limit in just those runs
_POSSIBLE = "possible"  # A crash only if the outputs are placeholders
_NOTE = "note"  # Like `_POSSIBLE`, but too common to warn of
_VERDICT = "verdict"  # A design that fails
_GOOD = "good"

_OF_THE_RUN = (
    "((is|has|was|run|job|trial|task|case|sim|simulation|solver?|solution|eval|evaluation|model"
    "|analysis|design|exit|result|convergence|termination|final) )*"
)
_STATUS = re.compile(
    f"{_OF_THE_RUN}(status|statut|termination|convergence|exit)( code| flag)?"
    f"|(?=.+ ){_OF_THE_RUN}(state|flag)"
)
_MESSAGE = re.compile(f"{_OF_THE_RUN}((error |failure )?(message|msg|reason)|error|exception)")
# These may also name a physical state, or a verdict on the design.
_STATE = re.compile(f"{_OF_THE_RUN}(state|zustand|flag|outcome|result)")
_EXIT_CODE = re.compile(
    f"{_OF_THE_RUN}((exit|return|ret|error|err) ?code|exit (status|value)|retval|ierr|errno)"
)
# The names of flags, with the value that marks a run and what that says of it.
_FLAGS = [
    (re.compile(f"{_OF_THE_RUN}({names})( runs?)?( flag)?"), value, meaning)
    for names, value, meaning in [
        ("crashed|error|errored|diverged|aborted|killed|pruned|timed out|not converged", 1, _CRASH),
        ("converged|convergence|completed?|finished|done|solved", 0, _CRASH),
        ("failed|fail|crash|invalid", 1, _LIKELY),
        ("success|successful|succeeded|ok|valid", 0, _LIKELY),
        ("failure|fails", 1, _POSSIBLE),
        ("feasible|feasibility|pass|passed|passes|pass fail|safe|acceptable", 0, _VERDICT),
        ("infeasible|unfeasible|unsafe|violated", 1, _VERDICT),
        ("pareto( optimal| efficient| front)?|dominated|duplicates?|marked", None, _VERDICT),
    ]
]
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai"), 1.0)
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "falsch", "faux"), 0.0)

_NO_FAULT = re.compile(r"\b(no|0|without) (\w+ )?(errors?|failures?)\b")
_SUCCESS = r"(converged?|convergence|succe\w+|completed?|finished|done|solved|evaluated|started)"
_NEGATED = re.compile(rf"\b((not?|non|never|failed to) |un|in|non){_SUCCESS}\b")
_LABELS = {
    "crash": r"crash\w*|abort\w*|diverg\w+|error\w*|err|fatal|exception|time ?out|timed out|killed"
    r"|cancell?ed|pruned|abandoned|early stopped|interrupted|out of memory|oom|max iter\w*"
    r"|segfault|segmentation fault|node fail|preempted",
    "unfinished": "running|pending|waiting|queued|scheduled|submitted|staged|candidate|idle|new"
    "|skipped|stopped|paused|in progress|not run",
    "failed": "fail|failed|failure|invalid|nok|not ok",
    "ended": f"(?!started){_SUCCESS}|normal termination",
    "good": "ok|okay|valid|good|normal|terminated|warnings?|optimal",
    "verdict": "pass|passed|(in|un)?feasible|(un)?safe",
}

_UNCLEAR = (
    "That may mark a crash, but those runs have results and are used. If they crashed, remove "
    "their outputs."
)


@dataclass(frozen=True)
class State:
    """A column that says how the runs ended."""

    cells: np.ndarray  # Its text in each row
    meanings: dict[str, str]  # What each text says of a run
    reason: str = "state"  # Why the column is no input

    def rows(self, *meanings: str) -> np.ndarray:
        return np.isin(self.cells, [cell for cell, its in self.meanings.items() if its in meanings])

    def groups(self) -> list[tuple[str, np.ndarray]]:
        """The rows that may have crashed, and what is said of them. Few codes are judged apart."""
        said = {cell: meaning for cell, meaning in self.meanings.items() if meaning != _GOOD}
        if len(said) > 20:
            groups = [(meaning, self.rows(meaning)) for meaning in dict.fromkeys(said.values())]
        else:
            groups = [(meaning, self.cells == cell) for cell, meaning in said.items()]
        return [(meaning, rows) for meaning, rows in groups if rows.any()]

    def suspects(self, values: np.ndarray) -> np.ndarray:
        """The rows that are probably crashes, before it is known which `values` are outputs."""
        crashed, failed = self.rows(_CRASH), self.rows(_LIKELY)
        parts = values[failed], values[~failed & ~crashed]
        is_verdict = failed.any() and _pass_a_limit(*parts) and not hold_placeholders(*parts)
        return crashed if is_verdict else crashed | failed


def find_states(table: Table, rows: Rows) -> dict[int, State]:
    """A column that its program marks as anything more than bookkeeping is none."""
    free = (None, BOOKKEEPING, RESULT)
    states = {n: _state(table, rows, n) for n in table.filled if table.marks.get(n) in free}
    return {n: state for n, state in states.items() if state}


def _state(table: Table, rows: Rows, column: int) -> State | None:
    name, values, unread = words(table.names[column]), rows.values[:, column], rows.unread[column]
    if np.any(values % 1 > 0) or not (unread or _may_name_a_flag(name)):
        return None
    cells = np.array(["" if cell == "nan" else cell.strip() for cell in rows.cells(column)])
    texts = [cell for cell in dict.fromkeys(cells.tolist()) if cell]
    if not texts:
        return None
    state = (None if unread else _codes(name, texts)) or _flag(name, texts)
    if state is None and screening.is_text(values, unread):
        state = _labels(name, texts)
    if state is None:
        return None
    meanings, reason = state
    # Where the runs that went well say so, an empty cell may be one that never ended.
    is_expected = _GOOD in meanings.values() and reason in ("state", "flag")
    meanings[""] = _POSSIBLE if is_expected and not _MESSAGE.fullmatch(name) else _GOOD
    return State(cells, meanings, reason)


def _may_name_a_flag(name: str) -> bool:
    forms = (_STATUS, _EXIT_CODE, *(form for form, _, _ in _FLAGS))
    return name == "exitflag" or any(form.fullmatch(name) for form in forms)


def _flag(name: str, texts: Sequence[str]) -> tuple[dict[str, str], str] | None:
    truths = [(_TRUTHS | {"0": 0.0, "1": 1.0}).get(text.lower().strip(".")) for text in texts]
    for form, value, meaning in _FLAGS if None not in truths else ():
        if form.fullmatch(name):
            pairs = zip(texts, truths, strict=True)
            meanings = {text: meaning if truth == value else _GOOD for text, truth in pairs}
            return meanings, "verdict" if meaning == _VERDICT else "flag"
    return None


def _codes(name: str, texts: Sequence[str]) -> tuple[dict[str, str], str] | None:
    if _EXIT_CODE.fullmatch(name):
        return {text: _CRASH if float(text) else _GOOD for text in texts}, "flag"
    if name in ("exitflag", "exit flag"):  # MATLAB's solvers return a positive one on success.
        return {text: _GOOD if float(text) > 0 else _POSSIBLE for text in texts}, "flag"
    if _STATUS.fullmatch(name):  # Programs disagree on which number means success.
        return dict.fromkeys(texts, _POSSIBLE if len(texts) > 1 else _GOOD), "state"
    return None


def _kinds(label: str) -> set[str]:
    text = _NEGATED.sub("crashed", _NO_FAULT.sub("ok", words(label)))
    text = text.replace("not ok", "nok")
    return {kind for kind, form in _LABELS.items() if re.search(rf"\b({form})\b", text)}


def _labels(name: str, texts: Sequence[str]) -> tuple[dict[str, str], str] | None:
    """What each label says. How far it is believed depends on the column's name."""
    is_message = _MESSAGE.fullmatch(name)
    is_named = is_message or _STATUS.fullmatch(name)
    if not is_named and len(texts) > 10:
        return None
    kinds = {text: _kinds(text) for text in texts}
    present = set().union(*kinds.values())
    # A pump that is `running`, `idle` or `normal` says nothing of the run.
    if not present - {"unfinished", "good"} and not (is_named and "good" in present):
        return (
            (dict.fromkeys(texts, _NOTE if is_message else _VERDICT), "text") if is_named else None
        )
    if not (is_named or "ended" in present or all(kinds.values())):
        return None
    is_of_the_run = "ended" in present and not name.endswith(("outcome", "result"))
    failed = _VERDICT if "verdict" in present else _CRASH if is_of_the_run else _LIKELY
    meanings = {}
    for text, own in kinds.items():
        if not own or ("ended" in own and own & {"crash", "failed"}):
            meanings[text] = _NOTE if is_message else _POSSIBLE
        elif "crash" in own or own == {"unfinished"}:
            meanings[text] = _CRASH
        elif re.search("(in|un)feasible", text.lower()) and "failed" not in own:
            meanings[text] = _VERDICT
        else:
            meanings[text] = failed if "failed" in own else _GOOD
    if is_named or _STATE.fullmatch(name):
        return meanings, "state"
    weaker = {_CRASH: _POSSIBLE, _LIKELY: _POSSIBLE, _POSSIBLE: _NOTE}
    return {text: weaker.get(meaning, meaning) for text, meaning in meanings.items()}, "text"


def find_crashes(
    inputs: Part, outputs: Part, ignore: Collection[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows a column marks as crashed, pruned or unfinished, and which are just unfinished.

    A warning gives their lines.
    """
    y = outputs.rows.values[:, outputs.columns]
    (crashed, waiting), doubts = np.zeros((2, len(y)), dtype=bool), []
    for table, rows in {part.table: part.rows for part in (inputs, outputs)}.items():
        used = {n for part in (inputs, outputs) if part.table is table for n in part.columns}
        states = {n: state for n, state in find_states(table, rows).items() if n not in used}
        for column, state in states.items():
            names = (group_columns(table, [name], required=False) for name in ignore)
            is_ignored = any(column in found.values() for found in names)
            lost, unclear, blank = _judge(state, y, _other_results(table, rows, used), is_ignored)
            show = partial(_marked, table, rows.lines, column, state)
            doubts += [(table, show, unclear, _UNCLEAR), (table, show, blank, _doubt_of_blanks())]
            crashed |= lost
            texts = [t for t in state.meanings if re.fullmatch(_LABELS["unfinished"], words(t))]
            waiting |= lost & np.isin(state.cells, texts)
            mend = f"rename that column, or give it to {option('ignore')}"
            if crashed.all():
                raise InputError(
                    f"{table.source} has no run that finished, going by {table.label(column)}. If "
                    f"that says nothing of the runs, {mend}."
                )
            if lost.any():
                warn(
                    "crashed-runs",
                    f"{table.source}: left out {lost.sum():,} of {len(y):,} runs, which crashed or "
                    f"did not finish: {show(lost)}. If their results are sound, {mend}.",
                )
    for table, show, marked, doubt in doubts:
        if (fitted := marked & ~crashed & ~np.isnan(y).any(axis=1)).any():
            warn("suspect-values", f"{table.source}: {show(fitted)}. {doubt}")
    return crashed, waiting


def _doubt_of_blanks() -> str:
    return (
        "An output looks like a placeholder there, but those runs are used. If they crashed, give "
        f"that value to {option('missing')}."
    )


def _marked(table: Table, lines: np.ndarray, column: int, state: State, rows: np.ndarray) -> str:
    said = listed(sorted({*state.cells[rows].tolist()}), lambda cell: repr(cell[:40]), 4)
    return f"{table.label(column)} is {said} on {table.places(lines[rows])}"


def _other_results(table: Table, rows: Rows, used: Collection[int]) -> np.ndarray:
    """The measurements that are not used. A verdict may rest on one of them."""
    columns = [
        n
        for n, name in enumerate(table.names)
        if n not in used
        and table.marks.get(n) in (None, OUTPUT, RESULT)
        and np.any(rows.values[:, n] % 1 > 0)
        and not (screening.is_run_time(name) or re.search("time|date|duration", name.lower()))
    ]
    return rows.values[:, columns]


def _judge(state: State, y: np.ndarray, more: np.ndarray, is_ignored: bool) -> np.ndarray:
    """Three masks: the crashes, the rows that may be crashes, and placeholders that are kept."""
    masks = crashed, unclear, blank = np.zeros((3, len(y)), dtype=bool)
    results, finished = np.hstack([y, more]), ~state.rows(_CRASH)
    for meaning, rows in state.groups():
        others = finished & ~rows
        is_blank = hold_placeholders(y[rows], y[others])
        if is_ignored or meaning == _VERDICT:
            blank |= rows & is_blank
        elif meaning == _CRASH or is_blank:
            crashed |= rows
        elif meaning == _LIKELY:
            is_verdict = _pass_a_limit(results[rows], results[others])
            (unclear if is_verdict else crashed)[rows] = True
        elif meaning == _POSSIBLE:
            unclear |= rows
    # Once the outputs have shown which codes mark a crash, a single other one marks success.
    if crashed.any() and np.all(crashed | unclear) and len({*state.cells[unclear]}) == 1:
        unclear[:] = False
    return masks


def hold_placeholders(marked: np.ndarray, others: np.ndarray) -> bool:
    """Whether some output of the `marked` runs is missing, or one value that no other run has."""
    for values, rest in zip(marked.T, others.T, strict=True):
        known = values[~np.isnan(values)]
        if not len(known):
            return True
        is_code = known[0] in (0, -1) or screening.is_failure_code(known[0])
        is_one = np.all(known == known[0]) and known[0] not in rest
        if is_one and (is_code or len(known) > 1) and len(np.unique(rest)) > 1:
            return True
    return False


def _pass_a_limit(marked: np.ndarray, others: np.ndarray) -> bool:
    """Whether the `marked` runs are just those at one end of an output's range."""
    for values, rest in zip(marked.T, others.T, strict=True):
        ours, theirs = values[~np.isnan(values)], rest[~np.isnan(rest)]
        if len(ours) and len(theirs):
            gap = max(ours.min() - theirs.max(), theirs.min() - ours.max())
            if 0 <= gap < np.ptp(theirs):
                return True
    return False
