"""Tell the labels of a categorical input from free text, ids and the state of a run."""

import re
from collections import Counter

import numpy as np

from cpce_flow.errors import InputError, listed, option, warn
from cpce_flow.formats.labels import gist, spellings
from cpce_flow.formats.names import words
from cpce_flow.formats.table import Rows, Table
from cpce_flow.formats.text import code_page_advice, looks_garbled

_MOST_LABELS = 20  # Of a column that nothing but its cells declares to be an input
_ABOUT_THE_RUN = re.compile(
    r"\b(status|statut|message|msg|notes?|comments?|commentaires?|kommentar|remarks?|remarques?"
    r"|bemerkung(en)?|description|errors?|warnings?|converged|convergence|success(ful)?|failed"
    r"|failure|ok|valid|feasible|passed|done|finished|completed|result|outcome|verdict|exit"
    r"|user(name)?|author|owner|analyst|engineer|operator|host(name)?|queue|worker|batch|split"
    r"|file(name)?|path|folder|directory|date|timestamp|retain(ed)?|checked|reviewed)\b"
)
_STATE = re.compile(
    r"\b(ok(ay)?|success(ful(ly)?)?|succeeded|fail(ed|ure)?|pass(ed)?|errors?|warnings?|done"
    r"|(un)?converged|diverged|completed?|finished|crash(ed)?|abort(ed)?|time(d )?out|killed"
    r"|cancell?ed|running|pending|queued|(in)?valid|(in)?feasible|(un)?safe)\b"
)
_FILE_OR_TIME = re.compile(
    r".*\w\.[a-z][a-z0-9]{1,4}|([a-z]:|\.*|~)[/\\].*|.*\d+[-./]\w+[-./]\d+.*|.*\d:\d\d.*"
    r"|\d+ \w+\.? \d{4}|\w+ \d+, \d{4}|\[.*\]"
)


def count_labels(table: Table, rows: Rows, column: int) -> Counter[str]:
    cells = rows.text(column)
    labels = spellings(table, cells)
    return Counter(labels[cell] for cell in cells if cell in labels)


def are_repeated(counts: Counter[str]) -> bool:
    """Whether there are several labels, and most rows share theirs with another."""
    repeats = [count for count in counts.values() if count > 1]
    return len(repeats) > 1 and sum(repeats) >= 0.8 * counts.total()


def look_like_an_input(name: str, counts: Counter[str], rows: int) -> bool:
    """Whether a few short labels fill the column, and neither they nor its name say otherwise."""
    is_few = len(counts) <= min(_MOST_LABELS, rows / 3) and counts.total() >= 0.8 * rows
    return is_few and are_repeated(counts) and not describe_the_run(name, counts)


def describe_the_run(name: str, counts: Counter[str]) -> bool:
    """Whether these are notes, states, files or dates."""
    return bool(_ABOUT_THE_RUN.search(words(name))) or any(
        len(label.split()) > 5
        or _STATE.search(words(label))
        or _FILE_OR_TIME.fullmatch(label.lower())
        for label in counts
    )


def only_name_settings(table: Table, rows: Rows, column: int, inputs: np.ndarray) -> bool:
    """Whether each label stands for its own fixed values of the `inputs`, and so adds nothing."""
    cells = rows.text(column)
    labels = spellings(table, cells)
    whole = ~np.isnan(inputs).any(axis=1) & [cell in labels for cell in cells]
    named, inputs = np.array([labels.get(cell, "") for cell in cells])[whole], inputs[whole]
    _, first, codes = np.unique(named, return_index=True, return_inverse=True)
    steady = (inputs == inputs[first[codes]]).all(axis=0)
    return bool(steady.any()) and len(np.unique(inputs[first][:, steady], axis=0)) == len(first)


def sorted_labels(table: Table, rows: Rows, column: int) -> list[str]:
    """The column's labels, each in its commonest spelling."""
    counts = Counter(rows.text(column))
    labels = spellings(table, [cell for cell, _ in counts.most_common()])
    if not labels:
        raise InputError(f"{table.source}: {table.label(column)} holds no label. Fill it in.")
    usual: dict[str, str] = {}
    for cell, label in labels.items():
        other = usual.setdefault(gist(label), cell)
        if labels[other] != label or (label[-1:].isdigit() and other.split() != cell.split()):
            warn(
                "labels",
                f"{table.source}: {cell.strip()!r} in {table.label(column)} is taken for "
                f"{other.strip()!r}. If they are two labels, rename one.",
            )
    if garbled := next(filter(looks_garbled, labels.values()), None):
        warn(
            "encoding",
            f"{table.source}: as Western European text, a label is {garbled!r}. "
            + code_page_advice(),
        )
    return sorted(labels[cell] for cell in usual.values())


def warn_of_unused(table: Table, column: int, counts: Counter[str], mend: str) -> None:
    warn(
        "labels",
        f"{table.source}: {table.label(column)} holds labels ({listed(sorted(counts), repr, 3)}) "
        f"and is not used. If it is an input, {mend}. If not, give it to {option('ignore')}.",
    )
