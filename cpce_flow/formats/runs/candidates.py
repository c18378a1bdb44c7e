"""The columns of a file while they are being given their roles, and why some can have none."""

from collections.abc import Sequence

import numpy as np

from cpce_flow.errors import InputError, option
from cpce_flow.formats.names import match_columns, no_such_column
from cpce_flow.formats.runs import groups, screening
from cpce_flow.formats.runs.bookkeeping import find_bookkeeping
from cpce_flow.formats.runs.states import find_states
from cpce_flow.formats.table import BOOKKEEPING, INPUT, OUTPUT, ROW_ID, STEP, Rows, Table
from cpce_flow.formats.tools.logs import LIKELY_OUTPUT, RESULT

TEXT, COMPLEX, IGNORED, GROUP_ID = "text", "complex numbers", "ignored", "group id"
NAMELESS = "no name"


class Candidates:
    def __init__(self, table: Table, rows: Rows) -> None:
        self.table, self.rows = table, rows
        self.taken: set[int] = set()
        self.guessed = False  # Whether the output has been chosen by its place
        self.marks = self._settled_marks()
        self.states = find_states(table, rows)
        self.bookkeeping = find_bookkeeping(table.names, rows)
        self.sound = np.ones(len(rows.lines), dtype=bool)  # The rows by which columns are judged
        columns = range(len(table.names))
        self.texts = {n for n in columns if self._is_text(n)}
        self.unused = {n: reason for n in columns if (reason := self._why_not(n))}
        self.marks |= {n: OUTPUT for n in self.free() if table.marks.get(n) == RESULT}
        self.likely_output = next((n for n in columns if table.marks.get(n) == LIKELY_OUTPUT), None)

    def _settled_marks(self) -> dict[int, str]:
        """Steps are an input, and the row id a group's, unless each run has one row."""
        marks = {n: m for n, m in self.table.marks.items() if m not in (RESULT, LIKELY_OUTPUT)}
        ids = [self.rows.cells(n) for n, mark in marks.items() if mark == ROW_ID]
        if STEP in marks.values() and all(len(set(cells)) < len(cells) for cells in ids):
            return {n: {STEP: INPUT, ROW_ID: GROUP_ID}.get(m, m) for n, m in marks.items()}
        return marks

    def _is_text(self, column: int) -> bool:
        values, unread = self.rows.values[:, column], self.rows.unread[column]
        if screening.are_complex(values, unread) or (not unread and np.isnan(values).all()):
            return False
        return column in self.table.categories or screening.is_text(values, unread)

    def _why_not(self, column: int) -> str | None:
        values, unread = self.rows.values[:, column], self.rows.unread[column]
        mark = self.marks.get(column)
        if not unread and np.isnan(values).all():
            return "no values"
        if screening.are_complex(values, unread):
            return COMPLEX
        if column in self.states:
            return self.states[column].reason
        if column in self.texts:
            finding = None if mark else self.bookkeeping.get(column)
            return BOOKKEEPING if finding == (BOOKKEEPING, True) else TEXT
        if screening.is_one_failure_code(values):
            return f"{values[0]:g} throughout"
        if mark:
            return None if mark in (INPUT, OUTPUT) else mark
        return self._why_not_by_name(column, self.table.names[column], values)

    def _why_not_by_name(self, column: int, name: str, values: np.ndarray) -> str | None:
        if screening.is_date(name, values):
            return "date"
        finding = self.bookkeeping.get(column)
        if finding and finding.is_sure:
            return finding.reason
        if name or not self.table.has_header:
            is_group = groups.is_group_id(name, column, self.rows.values)
            return GROUP_ID if is_group else finding.reason if finding else None
        return ROW_ID if column == 0 and screening.is_unnamed_id(values) else NAMELESS

    def suspects(self) -> np.ndarray:
        """The rows that are probably crashes, going by the states that are still passed over."""
        rows = np.zeros(len(self.rows.lines), dtype=bool)
        for column, state in self.states.items():
            if self.unused.get(column, IGNORED) != IGNORED:
                rows |= state.suspects(self.rows.values[:, self.free()])
        return rows

    def doubtful(self) -> list[int]:
        """The columns that are passed over only if no output depends on them."""
        return [
            n
            for n, finding in self.bookkeeping.items()
            if not finding.is_sure and self.unused.get(n) == finding.reason and n not in self.marks
        ]

    def free(self) -> list[int]:
        columns = range(len(self.table.names))
        return [n for n in columns if n not in self.taken and n not in self.unused]

    def passed_over(self, reason: str) -> list[int]:
        return sorted(n for n, why in self.unused.items() if why == reason)

    def find(self, names: Sequence[str], purpose: str | None = None) -> dict[str, int]:
        """Columns by name, or else by their number from 1. With a `purpose`, all must be there."""
        numbers = {str(n + 1): n for n in range(len(self.table.names))}
        found = {name: numbers[name] for name in names if name in numbers}
        found |= match_columns(self.table, names)
        if purpose and (lacking := [name for name in names if name not in found]):
            raise no_such_column(self.table, lacking, purpose)
        return found

    def find_groups(self, names: Sequence[str]) -> dict[str, int]:
        """The columns that label groups. One that measures something is an input as well."""
        found = groups.group_columns(self.table, names)
        for n in found.values():
            if n in self.unused or groups.is_group_number(
                self.table.names[n], self.rows.values[:, n]
            ):
                self.unused[n] = GROUP_ID
        return found

    def take(self, columns: Sequence[int]) -> Sequence[int]:
        for column in columns:
            if column in self.taken or self.unused.pop(column, None) == IGNORED:
                raise InputError(
                    f"{self.table.source}: {self.table.label(column)} is named twice among the "
                    f"inputs, {option('target')} and {option('ignore')}. Give it one role."
                )
            self.taken.add(column)
        return columns

    def reasons(self) -> dict[str, str]:
        names = self.table.names
        return {
            names[n] or f"column {n + 1}": reason
            for n, reason in sorted(self.unused.items())
            if names[n] or reason != "no values" or (n in self.table.filled and not any(names))
        }
