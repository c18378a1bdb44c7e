from functools import partial
from pathlib import Path
from typing import Any

import click

from cpce_flow.cli.options import (
    error_option,
    force_option,
    limit_options,
    probability_option,
    question_options,
    reading_options,
    responses_option,
)


@click.command()
@click.argument("source", metavar="MODEL|STORE", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    default="report.html",
    show_default=True,
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="The page to write.",
)
@force_option
@click.option(
    "--figures",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Also write each figure there, as PDF and PNG.",
)
@click.option(
    "--level", type=float, metavar="L", help="The level to show. [default: 0.9, or the nearest]"
)
@click.option("--runs", metavar="FILE", help="Runs that the model has not seen, to test it on.")
@responses_option
@limit_options
@question_options
@probability_option
@click.option("--measured", metavar="FILE", help="Tests to infer inputs from, as for cpce infer.")
@error_option
@click.option("--title", metavar="T", help="The heading of the page. [default: the model's name]")
@reading_options
def report(
    source: Path, output: Path, force: bool, figures: Path | None, level: float | None, **asked: Any
) -> None:
    """Write one web page on a design, a model or a study: verdict and figures.

    With --failure, several limits or --probability, the page starts with a review of the design:
    pass, fail or undecided for each specification, the yield, and which tolerance to tighten.

    Of a study, only finished replications count, so it works during a run too. --runs and the
    options after it are for a model.
    """
    from cpce_flow.commands.answers.report import report_folder

    say = partial(click.echo, err=True)
    report_folder(source, output, figures, level, say, force, **asked)
    say(f"Wrote {output}" + (f", and the figures in {figures}." if figures else "."))
