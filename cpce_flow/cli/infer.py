from pathlib import Path
from typing import Any

import click

from cpce_flow.cli.options import (
    error_option,
    force_option,
    format_option,
    model_argument,
    one_level_option,
    output_option,
    reading_options,
)


@click.command()
@model_argument
@click.argument("measured")
@error_option
@click.option(
    "--inputs",
    metavar="FILE",
    help="An inputs file with the prior of any inputs. [default: the model's distributions]",
)
@one_level_option("The probability that an interval holds its input.")
@output_option(
    "output",
    "FILE",
    "A CSV file for the samples, which propagate, suggest and optimize take as --inputs.",
    required=False,
)
@force_option
@format_option
@reading_options
def infer(
    model: Path,
    measured: str,
    error: tuple[str, ...],
    inputs: str | None,
    level: float,
    output: Path | None,
    force: bool,
    form: str,
    **reading: Any,
) -> None:
    """Find the inputs that some measurements imply.

    MEASURED is a table with a row for each test: the outputs that were measured, and the inputs
    that were known. The inputs that it lacks are inferred.

    The intervals hold the surrogate's own error. They rest on the model, and have no guarantee.
    """
    from cpce_flow.commands.answers.infer import infer_file
    from cpce_flow.commands.answers.question import Flags
    from cpce_flow.formats.table import Reading

    flags = Flags(inputs, reading=Reading(**reading))
    click.echo(infer_file(model, measured, error, flags, level, form, output, force))
