from pathlib import Path
from typing import Any

import click

from cpce_flow.cli.options import limit_options, model_argument, points_options, question_options


@click.command()
@model_argument
@points_options
@limit_options
@question_options
def suggest(model: Path, count: int, output: Path | None, force: bool, **asked: Any) -> None:
    """Choose the next runs to make, the most useful first.

    With limits or failures they sharpen the failure probability. Without, they lower the error over
    the inputs' distribution.
    """
    from cpce_flow.commands.answers.question import Flags
    from cpce_flow.commands.answers.suggest import suggest_file

    suggest_file(model, count, Flags(**asked), None if output == Path("-") else output, force)
