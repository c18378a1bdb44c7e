from pathlib import Path
from typing import Any

import click

from cpce_flow.cli.options import (
    bar_level_option,
    force_option,
    format_option,
    model_argument,
    output_option,
    probability_option,
    question_options,
)


@click.command()
@model_argument
@click.option("--minimize", metavar="EXPR", help="The cost, whose mean should be least.")
@click.option("--maximize", metavar="EXPR", help="A benefit, whose mean should be greatest.")
@question_options
@probability_option
@bar_level_option
@output_option("output", "FILE", "An inputs file to write, with the chosen values.", required=False)
@force_option
@format_option
def optimize(
    model: Path,
    probability: tuple[str, ...],
    level: float,
    output: Path | None,
    force: bool,
    form: str,
    **asked: Any,
) -> None:
    """Choose the best nominal values that can be shown safe.

    It chooses the inputs whose nominal value is a range. With neither --minimize nor --maximize, it
    finds the highest yield. A model from a campaign takes what is not given from its goal.

    If no design can be shown safe, it names the runs that would settle that.
    """
    from cpce_flow.commands.answers.optimize import optimize_file
    from cpce_flow.commands.answers.question import Flags

    click.echo(optimize_file(model, Flags(**asked), probability, level, form, output, force))
