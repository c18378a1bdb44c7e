from pathlib import Path
from typing import Any

import click

from cpce_flow.cli.options import (
    bar_level_option,
    format_option,
    limit_options,
    model_argument,
    question_options,
    reading_options,
)


@click.command()
@model_argument
@click.option(
    "--quantile",
    "quantiles",
    type=float,
    multiple=True,
    default=[0.05, 0.5, 0.95],
    show_default=True,
    metavar="Q",
    help="The probability of a quantile; may be repeated.",
)
@limit_options
@question_options
@bar_level_option
@format_option
@click.option(
    "--workers", type=int, metavar="N", help="Cores to use. [default: all, for long work]"
)
@reading_options
def propagate(
    model: Path,
    quantiles: tuple[float, ...],
    level: float,
    form: str,
    workers: int | None,
    missing: tuple[str, ...],
    decimal: str | None,
    encoding: str | None,
    **asked: Any,
) -> None:
    """Give statistics and failure probabilities, with error bars.

    The statistics are the mean, the standard deviation, quantiles and Sobol' indices. With limits
    or failures come the yield, and the tolerance that is most worth tightening.

    The bars hold the surrogate's own error. They rest on the model, and have no guarantee.
    """
    from cpce_flow.commands.answers.propagate import propagate_file
    from cpce_flow.commands.answers.question import Flags
    from cpce_flow.formats.table import Reading

    flags = Flags(reading=Reading(missing, decimal, encoding), **asked)
    click.echo(propagate_file(model, flags, quantiles, level, form, workers))
