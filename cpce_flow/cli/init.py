from shlex import quote

import click


@click.command()
@click.argument("name", default="study")
def init(name: str) -> None:
    """Write a campaign, a study or the examples, to edit and run.

    The file is NAME.toml. If NAME is a study that ships, such as paper, it is a copy of that.
    Otherwise it is a template with every key: of a campaign if NAME ends in "campaign", and else
    of a study.

    The name "workflows/", with its slash, copies the folder of examples that the manual uses.
    """
    from cpce_flow.commands.init import EXAMPLES, write_examples, write_template

    if name == f"{EXAMPLES}/":
        click.echo(f"Wrote {EXAMPLES}/, with the examples {', '.join(write_examples())}.")
        return
    written, verb = write_template(name)
    path = written[0]
    command = f"cpce {verb} {quote(str(path))} -o {quote(f'{path.stem}.zarr')}"
    click.echo(f"Wrote {' and '.join(map(str, written))}. Run it with: {command}")
