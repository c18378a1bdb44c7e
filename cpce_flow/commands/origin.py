"""What a model remembers of its table of runs, by which its columns are found in other files."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from cpce_flow.errors import InputError, counted, listed, warn
from cpce_flow.formats.names import RESULTS, input_heading, match_columns, no_such_column
from cpce_flow.formats.readers.units import with_unit
from cpce_flow.formats.table import Reading, Table

if TYPE_CHECKING:
    from cpce_flow.formats.runs.complete import Runs


@dataclass(frozen=True)
class Origin:
    """Its fields are stored with the model, under these names."""

    # For each file of the runs, the names of its columns in order; "" for one that was not used.
    files: list[list[str]] = field(default_factory=list)
    made_up: list[str] = field(default_factory=list)  # Names, such as x1, that no user wrote
    missing: list[str] = field(default_factory=list)
    header: bool = True  # Whether the inputs' file had one
    reordered: bool = False  # Whether the inputs file lists the inputs in another order
    groups: list[str] = field(default_factory=list)  # The columns that were given to --group
    units: dict[str, str] = field(default_factory=dict)  # Those that stood in cells; "" for labels
    unasked: list[str] = field(default_factory=list)  # Columns of labels that nobody declared
    goal: dict[str, Any] = field(default_factory=dict)  # Of the campaign that chose the runs
    quantities: dict[str, str] = field(default_factory=dict)  # That campaign's expressions

    @classmethod
    def of_runs(cls, runs: "Runs", reading: Reading, declared: Collection[str]) -> "Origin":
        used: dict[Table, dict[int, str]] = {}
        units: dict[str, str] = {}
        made_up = []
        for part in (runs.inputs, runs.outputs):
            used.setdefault(part.table, {}).update(zip(part.columns, part.names, strict=True))
            made_up += [] if part.table.has_header else [n for n in part.names if n not in declared]
            named = zip(part.columns, part.names, strict=True)
            units |= {name: part.table.units[n] for n, name in named if n in part.table.units}
            units |= dict.fromkeys(part.labels, "")
        files = [[names.get(n, "") for n in table.filled] for table, names in used.items()]
        reordered = list(runs.inputs.columns) != sorted(runs.inputs.columns)
        header, groups = runs.inputs.table.has_header, list(runs.grouping)
        return cls(
            files,
            made_up,
            list(reading.missing),
            header,
            reordered,
            groups,
            units,
            list(runs.unasked),
        )

    @classmethod
    def of_names(cls, inputs: Sequence[str], outputs: Sequence[str], named: bool) -> "Origin":
        """For a model that was fitted in Python. `named` is whether its inputs had names."""
        numbered = list(outputs) in (["y"], [f"y{n + 1}" for n in range(len(outputs))])
        made_up = [*(() if named else inputs), *(outputs if numbered else ())]
        return cls([list(inputs), list(outputs)], made_up, header=named)

    def extend(self, reading: Reading) -> Reading:
        """What marked a crashed run in the fit marks one in later files too."""
        return replace(reading, missing=(*self.missing, *reading.missing))

    def locate(
        self, table: Table, names: Sequence[str], optional: Collection[str] = (), hint: str = ""
    ) -> dict[str, int]:
        """The column of each name: by the header, or else by the order of the runs' columns."""
        found = self._locate(table, names, optional, hint)
        for name, column in found.items():
            self.check_unit(table, name, column)
        return found

    def check_unit(self, table: Table, name: str, column: int) -> None:
        unit = table.units.get(column)
        if unit is None or self.units.get(name) in ("", unit):
            return
        start = f"{table.source}: the cells of {table.label(column)} are in {unit}"
        if name in self.units or with_unit(name, unit) is None:
            raise InputError(f"{start}, and the runs of {name!r} were not. Convert them.")
        if with_unit(name, unit) != name:
            warn(
                "units",
                f"{start}. They are not converted, so the runs of {name!r} must be in {unit} too.",
            )

    def _locate(
        self, table: Table, names: Sequence[str], optional: Collection[str], hint: str
    ) -> dict[str, int]:
        found = match_columns(table, names)
        if table.names[-len(RESULTS) :] == RESULTS:  # Earlier intervals: `level` is no input there.
            renamed = match_columns(table, [input_heading(name) for name in names])
            found = {n: renamed[input_heading(n)] for n in names if input_heading(n) in renamed}
        lacking = [name for name in names if name not in found and name not in optional]
        if found and not lacking:
            return found
        if table.has_header and (found or not set(names) <= set(self.made_up)):
            error = no_such_column(
                table, lacking or names, "needed by the model", list(found.values())
            )
            raise InputError(f"{error}{hint}")
        if len(table.filled) == len(names) - len(self.unasked):
            names = [name for name in names if name not in self.unasked]
        order = self._order(table, names, hint)
        found = dict(zip(order, table.filled, strict=True))
        if len(order) > 1 and (table.has_header or self.header or len(order) > len(names)):
            warn(
                "columns-by-position",
                f"{table.source} does not name the model's columns, so they are taken in this "
                f"order: {listed([name or '(unused)' for name in order])}.",
            )
        return {name: found[name] for name in names}

    def _order(self, table: Table, names: Sequence[str], hint: str) -> list[str]:
        """The order of the runs' columns that has as many of them as the table."""
        joined = [name for file in self.files for name in file]
        whole = [order for order in (*self.files, joined) if set(names) <= set(order)]
        for order in whole:
            if len(order) == len(table.filled):
                return order
        wanted = set(names)
        needed = [name for name in joined if name in wanted]
        if len(table.filled) != len(names):
            raise InputError(
                f"{table.source} has {counted(len(table.filled), 'column')}, and the model needs "
                f"{len(names)}: {listed(needed)}. Give just those, or name them in a header.{hint}"
            )
        if self.reordered and needed != list(names):
            raise InputError(
                f"{table.source} has no header, and its columns could be in the order of the runs "
                f"({listed(needed)}) or of the inputs file ({listed(names)}). Add a header."
            )
        return needed
