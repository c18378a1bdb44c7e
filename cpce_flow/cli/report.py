from pathlib import Path

import click


@click.command()
@click.argument("store", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    default="report.html",
    show_default=True,
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="The page to write.",
)
@click.option(
    "--figures",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Also write each figure there, as PDF and PNG.",
)
@click.option("--level", type=float, metavar="L", help="The level to show. [default: nearest 0.9]")
def report(store: Path, output: Path, figures: Path | None, level: float | None) -> None:
    """Write a study's verdicts and figures as one web page.

    Only finished replications count, so it works during a run too.
    """
    from cpce_flow.report.page import write_report

    write_report(store, output, figures, level, say=lambda text: click.echo(text, err=True))
    click.echo(
        f"Wrote {output}" + (f", and the figures in {figures}." if figures else "."), err=True
    )
