"""Tells a model from a study, and loads only what its page needs: the work of `cpce report`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from cpce_flow.commands.destination import check_destination, check_outside_stores
from cpce_flow.errors import InputError
from cpce_flow.storage.files import exists
from cpce_flow.study.results.store import root_attributes


def report_folder(
    path: Path,
    output: Path,
    figures: Path | None,
    level: float | None,
    say: Callable[[str], None],
    force: bool = False,
    **for_a_model: Any,
) -> None:
    if not exists(path := path.expanduser()):
        raise InputError(
            f"There is no store or model at {path}. `cpce fit` makes a model. `cpce run` makes a "
            "store, and a submitted job does when it starts."
        )
    if output.suffix.lower() in (".html", ".htm"):  # Any other name is refused for its ending.
        reads = [for_a_model.get(name) for name in ("runs", "responses", "inputs", "measured")]
        check_destination(output, "an earlier report", _is_report, reads=reads, force=force)
    if figures is not None:
        check_outside_stores(figures, force=force, as_folder=True)
    if root_attributes(path) is not None:
        from cpce_flow.report.study.page import write_report

        if given := [name for name, value in for_a_model.items() if value not in (None, ())]:
            raise InputError(f"--{given[0]} is for a model, and {path} is a study. Leave it out.")
        write_report(path, output, figures, level, say)
        return
    from cpce_flow.commands.answers.page import report_model
    from cpce_flow.model.saved.folder import is_model

    if not is_model(path):
        raise InputError(
            f"{path} is not the store of a study, nor a saved model. Name a folder that `cpce run` "
            "or `cpce fit` made. Runs need a fit first."
        )
    report_model(path, output, figures=figures, level=level, say=say, **for_a_model)


def _is_report(path: Path) -> bool:
    return path.is_file() and b"Drawn by cpce-flow" in path.read_bytes()
