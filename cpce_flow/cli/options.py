"""The options that commands share."""

from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import click


def output_option(name: str, metavar: str, text: str, required: bool = True) -> Callable[..., Any]:
    """The `-o` of a command that writes a file or a folder."""
    path = click.Path(path_type=Path)
    return click.option(
        "-o", "--output", name, required=required, metavar=metavar, type=path, help=text
    )


def one_level_option(text: str) -> Callable[..., Any]:
    return click.option(
        "--level", type=float, default=0.9, show_default=True, metavar="L", help=text
    )


model_argument = click.argument("model", type=click.Path(path_type=Path))
responses_option = click.option(
    "--responses", metavar="FILE", help="The outputs, if they are in a file of their own."
)
force_option = click.option(
    "--force", is_flag=True, help="Let -o replace a file that this command did not write."
)
level_option = click.option(
    "--level",
    "levels",
    type=float,
    multiple=True,
    default=[0.9],
    show_default=True,
    metavar="L",
    help="The share of points that intervals should cover; may be repeated.",
)
joint_option = click.option(
    "--joint", is_flag=True, help="The level holds for all outputs of a point at once."
)
confidence_option = click.option(
    "--confidence",
    type=float,
    metavar="C",
    help="For a model with --method split: the chance that it reaches the level, as in 95/95.",
)
format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "json"]),
    default="table",
    show_default=True,
)
bar_level_option = one_level_option("How often an error bar should hold the truth, up to 0.99.")
probability_option = click.option(
    "--probability",
    multiple=True,
    metavar="[NAME=]P",
    help="The most that the probability of failure may be. With NAME, it is for that mode alone, "
    "and may be repeated.",
)
error_option = click.option(
    "--error",
    multiple=True,
    metavar="[OUTPUT=]SD",
    help="The measurements' standard deviation, such as 0.1 or 2%. With OUTPUT, it is for that one "
    "alone, and may be repeated. [default: inferred]",
)
store_option = output_option("store", "STORE", "The Zarr store to make, finish or extend.")
replications_option = click.option(
    "--replications", type=int, metavar="N", help="Replace the study's number."
)

_BACKEND = (
    click.option("--workers", type=int, metavar="N", help="Local processes. [default: all cores]"),
    click.option("--scheduler", metavar="ADDRESS", help="Use a Dask cluster that is running."),
    click.option(
        "--cluster", metavar="FILE", help="Start workers as the SLURM jobs of a cluster file."
    ),
)
_CAMPAIGN = (
    click.option("--points", metavar="FILE", help="A table of more points for the campaign."),
    click.option("--runs", type=int, metavar="N", help="Replace the campaign's number."),
    click.option("--retry-failed", is_flag=True, help="Make the campaign's failed runs again."),
)
_POINTS = (
    click.option("-n", "count", type=int, required=True, metavar="N", help="How many points."),
    click.option(
        "-o",
        "--output",
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="A CSV file. [default: standard output]",
    ),
    force_option,
)
_LIMITS = tuple(
    click.option(
        f"--{side}",
        multiple=True,
        metavar="T",
        help=f"It is a failure if an output is {side} T. OUTPUT=T is for one output or quantity "
        "alone. May be repeated.",
    )
    for side in ("below", "above")
)
_QUESTION = (
    click.option(
        "--failure",
        multiple=True,
        metavar="[NAME:]EXPR",
        help="A mode of failure, such as 'stress > strength or crashed'; may be repeated.",
    ),
    click.option(
        "--quantity",
        multiple=True,
        metavar="NAME=EXPR|FILE.py:F",
        help="A further result, such as 'overshoot=max(volts) - 5'; may be repeated.",
    ),
    click.option(
        "--inputs",
        metavar="FILE",
        help="An inputs file with other distributions for some or all inputs, or a table of "
        "samples. [default: the model's distributions]",
    ),
)
_READING = (
    click.option(
        "--missing",
        multiple=True,
        metavar="VALUE",
        help="A number or word that marks a missing value, such as -999; may be repeated.",
    ),
    click.option(
        "--decimal",
        type=click.Choice(["point", "comma"], case_sensitive=False),
        help="The decimal mark, where 1,234 could mean two things.",
    ),
    click.option(
        "--encoding", metavar="NAME", help="A code page other than Windows-1252, such as cp1251."
    ),
)


def group_options(command: Callable[..., Any]) -> Callable[..., Any]:
    group = click.option(
        "--group",
        multiple=True,
        metavar="COLUMN",
        help="Rows that agree in this column belong together; may be repeated. "
        "[default: look for groups]",
    )
    none = click.option("--no-groups", is_flag=True, help="Take every row for an independent draw.")
    return group(none(command))


def group_columns(group: tuple[str, ...], no_groups: bool) -> tuple[str, ...] | None:
    """None declares that there are no groups."""
    if group and no_groups:
        raise click.UsageError("Give --group or --no-groups, and not both.")
    return None if no_groups else group


def _together(options: tuple[Callable[..., Any], ...]) -> Callable[..., Any]:
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


backend_options = _together(_BACKEND)
campaign_options = _together(_CAMPAIGN)
points_options = _together(_POINTS)
limit_options = _together(_LIMITS)
question_options = _together(_QUESTION)
reading_options = _together(_READING)  # One for each field of `Reading`
