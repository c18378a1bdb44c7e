"""Read more runs of a simulator whose inputs and outputs are already known by name."""

from collections.abc import Collection, Mapping, Sequence

from cpce_flow.commands.model import TableModel
from cpce_flow.commands.origin import Origin
from cpce_flow.formats.runs.complete import Runs, complete_runs, read_run_files
from cpce_flow.formats.runs.groups import group_columns
from cpce_flow.formats.runs.part import Part
from cpce_flow.formats.runs.roles import Roles
from cpce_flow.formats.table import Reading


def read_known_runs(
    source: str,
    responses: str | None,
    origin: Origin,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    labels: Mapping[str, Sequence[str]],
    optional: Collection[str] = (),
    group: Sequence[str] = (),
    ignore: Collection[str] = (),
    reading: Reading,
    hint: str,
) -> Runs:
    """Without `group`, the columns that grouped the first runs serve, if the table has them."""
    files = read_run_files(source, responses, origin.extend(reading))
    x_file, y_file = files.runs, files.responses
    if y_file is None:
        y_file = x_file
        columns = origin.locate(x_file[0], [*inputs, *outputs], optional, hint)
    else:
        columns = origin.locate(x_file[0], inputs, optional) | origin.locate(y_file[0], outputs)
    inputs = [name for name in inputs if name in columns]
    grouping = group_columns(x_file[0], group or origin.groups, required=bool(group))
    roles = Roles(
        Part(*x_file, [columns[name] for name in inputs], inputs, labels),
        Part(*y_file, [columns[name] for name in outputs], outputs),
        unused={},
        grouping=grouping,
    )
    return complete_runs(files, roles, ignore)


def read_test_runs(
    model: TableModel,
    source: str,
    responses: str | None,
    reading: Reading,
    optional: Collection[str],
    group: Sequence[str] = (),
) -> Runs:
    """Runs by which a model is judged."""
    given = source, responses, model.origin, model.inputs, model.outputs
    hint = " If the outputs are in another file, give it with --responses."
    return read_known_runs(
        *given, labels=model.labels, optional=optional, group=group, reading=reading, hint=hint
    )
