"""The commands that carry on from a design review, with its specifications."""

import keyword
import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path

from cpce_flow.commands.answers.question import Flags
from cpce_flow.report.model.review.design import RANGES_FILE, Commands
from cpce_flow.uq.questions import Given, Request

_RUNS, _DESIGN_FILE = 8, "design.toml"


def onward_commands(
    model: Path,
    flags: Flags,
    given: Given,
    request: Request,
    targets: Mapping[str | None, float],
    has_ranges: bool,
) -> Commands:
    """`has_ranges` says whether the inputs that `flags` name leave any nominal value to choose."""
    # `cpce optimize` takes no --below or --above, so all three get each limit as a failure.
    texts = {
        mode: f"{_in_expression(name)} {own.sign} {own.value!r}".removesuffix(".0")
        for name, limits in request.limits.items()
        for mode, own in limits.items()
    } | dict(given.failure or {})
    # A flag cannot give a name with these letters. Such a mode goes by its expression.
    names = {name: text if re.search("[`\"':]", name) else name for name, text in texts.items()}
    failures = (text if names[name] == text else f"{name}: {text}" for name, text in texts.items())
    modes = [*_each("--quantity", flags.quantity), *_each("--failure", failures)]
    wanted = _each(
        "--probability",
        (f"{p!r}" if name is None else f"{names[name]}={p!r}" for name, p in targets.items()),
    )
    aims = [*_each("--minimize", [given.minimize]), *_each("--maximize", [given.maximize])]
    inputs = _each("--inputs", [flags.inputs])
    ranges = inputs if has_ranges else ["--inputs", RANGES_FILE]

    def command(name: str, *arguments: str) -> str:
        options = map(shlex.join, zip(arguments[::2], arguments[1::2], strict=True))
        return " \\\n  ".join([shlex.join(["cpce", name, str(model)]), *options])

    return Commands(
        command("suggest", "-n", str(_RUNS), *inputs, *modes, "-o", "next.csv"),
        command("optimize", *ranges, *aims * bool(targets), *modes, *wanted, "-o", _DESIGN_FILE),
        command("report", "--inputs", _DESIGN_FILE, *modes, *wanted),
    )


def _each(flag: str, values: Iterable[str | None]) -> list[str]:
    return [part for value in values if value is not None for part in (flag, value)]


def _in_expression(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
