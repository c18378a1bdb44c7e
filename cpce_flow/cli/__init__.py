"""The `cpce` command. Each command imports its machinery only when it runs."""

import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from cpce_flow import __version__
from cpce_flow.errors import CpceWarning, InputError, RunError

# Each is a click command of that name in the module of that name.
_COMMANDS = "fit predict validate describe init run submit status summary report".split()  # noqa: SIM905

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@contextmanager
def _terminate_like_ctrl_c() -> Iterator[None]:
    """Let SIGTERM unwind a command, so that it leaves no scratch folder behind."""
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


class _Commands(click.Group):
    """Finds the commands, and turns what they raise into one message and an exit code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _terminate_like_ctrl_c(), warnings.catch_warnings():
                warnings.simplefilter("default", CpceWarning)
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # Click ends quietly when the reader of a pipe has left.
        except (InputError, RunError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
        except KeyboardInterrupt as interruption:
            click.echo(f"Interrupted. {interruption}".rstrip(), err=True)
            sys.exit(INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="cpce-flow")
def main() -> None:
    """Prediction intervals with a coverage guarantee for polynomial chaos expansions."""
