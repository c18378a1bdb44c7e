from pathlib import Path

import click

from cpce_flow.cli.options import backend_options, replications_option, store_option


@click.command()
@click.argument("study")
@store_option
@backend_options
@click.option("--dashboard", type=int, metavar="PORT", help="Serve Dask's dashboard on loopback.")
@replications_option
def run(
    study: str,
    store: Path,
    workers: int | None,
    scheduler: str | None,
    cluster: str | None,
    dashboard: int | None,
    replications: int | None,
) -> None:
    """Run a replication study, or what its store still lacks.

    STUDY is a TOML file, or a study that ships: quickstart, paper, paper-variants, paper-naive,
    benchmark or peers.
    """
    from cpce_flow.execution.local.launch import early_supervisor

    early = early_supervisor("cpce_flow.study.pipeline.tasks", scheduler, cluster)
    supervisor = click.get_current_context().with_resource(early)

    from cpce_flow.execution.choice import choose_backend
    from cpce_flow.study.definition.file import load_study
    from cpce_flow.study.results.guarantees import design_caveat
    from cpce_flow.study.results.printing import summary_table
    from cpce_flow.study.results.store import read_store
    from cpce_flow.study.results.summary import summarise, usual_levels
    from cpce_flow.study.run import execute, raise_failures

    backend = choose_backend(workers, scheduler, cluster, dashboard, supervisor)
    statuses = execute(load_study(study, replications), store, backend)
    results = read_store(store)
    rows = summarise(results, usual_levels(results))
    click.echo(summary_table(rows, brief=True))
    if caveat := design_caveat(results, rows):
        click.echo(caveat)
    raise_failures(statuses)
