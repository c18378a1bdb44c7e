from pathlib import Path

import click

from cpce_flow.cli.options import force_option, model_argument, one_level_option, output_option


@click.command()
@model_argument
@output_option("output", "NAME.c", "The C file to write. Its header, NAME.h, goes beside it.")
@one_level_option("The share of points that intervals should cover.")
@force_option
def export(model: Path, output: Path, level: float, force: bool) -> None:
    """Write a model as plain C, with its intervals and gradients.

    The functions are NAME_predict, NAME_interval and NAME_gradient. They need only libm.
    """
    from cpce_flow.commands.destination import check_destination
    from cpce_flow.commands.model import TableModel
    from cpce_flow.errors import Answer
    from cpce_flow.model.export import files

    source, header = files.destinations(output)
    for each in source, header:
        check_destination(each, "an earlier export", files.is_export, force=force)
    files.export(TableModel.load(model, Answer.INTERVALS).fitted, output, level, force=True)
    click.echo(f"Wrote {source} and {header}.", err=True)
