"""The `cpce` command. Each command imports its machinery only when it runs."""

import atexit
import gc
import io
import sys
import warnings
from importlib import import_module
from itertools import chain
from typing import Any

import click

from cpce_flow._version import __version__
from cpce_flow.errors import CpceWarning, InputError, RunError, keeping_warnings
from cpce_flow.execution.signals import end_like_ctrl_c

# The commands by the user's job. Each is a click command in the module of the same name.
_JOBS = {
    "Get runs of your simulator": ["init", "design", "simulate", "suggest"],
    "Fit a model, and check it": ["fit", "validate", "describe"],
    "Answer and decide": ["predict", "propagate", "optimize", "infer"],
    "Hand the result on": ["report", "export"],
    "Compare methods in a study": ["run", "summary"],
    "Queue and follow long work": ["submit", "status"],
}

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    code = f" [{message.code}]" if isinstance(message, CpceWarning) else ""
    click.echo(f"Warning: {message}{code}", err=True)


class _Commands(click.Group):
    """Lists the commands by job, and turns what one raises into a message and an exit code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # In the order of use, and not of the alphabet.

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for job, names in _JOBS.items():
            helps = (self.commands[name].get_short_help_str(limit=200) for name in names)
            with formatter.section(job):
                formatter.write_dl(
                    [*zip((name.ljust(width) for name in names), helps, strict=True)]
                )

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with end_like_ctrl_c(), warnings.catch_warnings(), keeping_warnings():
                warnings.simplefilter("default", CpceWarning)
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # Click ends quietly when the reader of a pipe has left.
        except (InputError, RunError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(_BAD_INPUT if isinstance(error, InputError) else _FAILED)
        except KeyboardInterrupt as interruption:
            click.echo(f"Interrupted. {interruption}".rstrip(), err=True)
            sys.exit(_INTERRUPTED)


@click.group(
    cls=_Commands,
    commands=[
        getattr(import_module(f"{__name__}.{name}"), name) for name in chain(*_JOBS.values())
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="cpce-flow")
def main() -> None:
    """Prediction intervals with a coverage guarantee for polynomial chaos expansions.

    If you have a table of runs, start with `cpce fit`. `cpce COMMAND --help` explains each command.
    """
    atexit.register(gc.freeze)  # Python would end by searching every library for garbage.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A code page lacks most letters of names.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
