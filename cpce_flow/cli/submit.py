from pathlib import Path

import click


@click.command()
@click.argument("study")
@click.option(
    "-o",
    "--output",
    "store",
    metavar="STORE",
    required=True,
    type=click.Path(path_type=Path),
    help="The Zarr store to make or resume, on a file system that the nodes share.",
)
@click.option(
    "--cluster",
    metavar="FILE",
    required=True,
    type=click.Path(path_type=Path),
    help="A cluster file. The job gets its jobs × cores cores.",
)
@click.option("--replications", type=int, metavar="N", help="Override the study's replications.")
@click.option("--dry-run", is_flag=True, help="Print the batch script, and submit nothing.")
def submit(study: str, store: Path, cluster: Path, replications: int | None, dry_run: bool) -> None:
    """Queue a whole study as one SLURM job, and print its id.

    STUDY is a TOML file, or the name of a study that ships with cpce. If the job ends before the
    study does, submit it again: it resumes.
    """
    from cpce_flow.execution.slurm.submit import prepare_submission

    submission = prepare_submission(study, store, cluster, replications)
    if dry_run:
        click.echo(submission.script, nl=False)
        return
    job, log = submission.send()
    click.echo(job)
    click.echo(f"Follow it with `cpce status {store}`. Its log will be {log}.", err=True)
