"""What a block of replications holds, and what each of its parts still has to compute."""

from functools import cached_property

from cpce_flow.storage.marks import Mark
from cpce_flow.study.definition.case import REFERENCE
from cpce_flow.study.pipeline.parts import Part, accounts, finished_rows, read_mark
from cpce_flow.study.results.store import StoredCase
from cpce_flow.study.results.variables import COMMON, DONE, EXPANSION, with_basis


class Progress:
    """Reads each record once. A subject is held if a part's mark or the metrics vouch for it."""

    def __init__(self, stored: StoredCase, block: int, has_marks: bool = True) -> None:
        self.stored, self.block, self._has_marks = stored, block, has_marks
        self.done = finished_rows(stored, block)
        self._marks: dict[Part, Mark] = {}

    def mark(self, part: Part) -> Mark:
        if part not in self._marks:
            is_marked = self._has_marks and part.step != "metrics"
            self._marks[part] = read_mark(self.stored, part) if is_marked else Mark()
        return self._marks[part]

    def marked(self, part: Part, row: int) -> set[str]:
        """The subjects that the part's own mark vouches for."""
        case, notes = self.stored.case, self.mark(part).done.get(row)
        if notes is None:
            return set()
        if part.step == "fit":
            return {EXPANSION, REFERENCE} if "seconds" in notes else {EXPANSION}
        return {COMMON} | with_basis(case, accounts(case, notes))

    def held(self, part: Part, row: int) -> set[str]:
        return self.marked(part, row) | self._scored.get(row, set())

    def lacking(self, part: Part, row: int) -> list[str]:
        if row in self.done:
            return []
        held = self.held(part, row)
        return [subject for subject in part.subjects(self.stored.case) if subject not in held]

    def vouches(self, part: Part, row: int, name: str) -> set[str]:
        """The subjects whose values of this variable are in the store."""
        is_passing = self.stored.private in self.stored.files[name].folder.parents
        return self.marked(part, row) if is_passing else self.held(part, row)

    @cached_property
    def _scored(self) -> dict[int, set[str]]:
        case = self.stored.case
        return {
            row: with_basis(case, methods) | ({DONE} if row in self.done else set())
            for row, methods in self.stored.finished_methods(self.block).items()
        }
