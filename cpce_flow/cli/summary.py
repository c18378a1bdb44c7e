from pathlib import Path

import click

from cpce_flow.cli.options import format_option


@click.command()
@click.argument("store", type=click.Path(path_type=Path))
@click.option(
    "--level",
    "levels",
    type=float,
    multiple=True,
    metavar="L",
    help="A level to show; may be repeated. [default: nearest 0.9 in a table, else all]",
)
@click.option(
    "--baseline",
    metavar="METHOD",
    help="Print paired ratios and differences against this method, for each case and overall.",
)
@format_option
def summary(store: Path, levels: tuple[float, ...], baseline: str | None, form: str) -> None:
    """Print a study's means, with their standard errors.

    Only finished replications count, so it works during a run too.
    """
    from cpce_flow.study.results.comparison import compare
    from cpce_flow.study.results.guarantees import design_caveat
    from cpce_flow.study.results.printing import comparison_table, records_text, summary_table
    from cpce_flow.study.results.store import read_store
    from cpce_flow.study.results.summary import chosen_levels, summarise, usual_levels

    results = read_store(store)
    default = usual_levels(results) if form == "table" else None
    chosen = chosen_levels(results, list(levels)) if levels else default
    if baseline is not None:
        pairs = compare(results, baseline, chosen)
        click.echo(comparison_table(pairs) if form == "table" else records_text(pairs, form))
        return
    rows = summarise(results, chosen)
    click.echo(summary_table(rows) if form == "table" else records_text(rows, form))
    if caveat := design_caveat(results, rows):
        click.echo(caveat, err=form != "table")
