"""One run at the median inputs, shown in full, before a budget is spent."""

import shlex
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from cpce_flow.campaign.definition.file import Campaign, Fidelity
from cpce_flow.campaign.definition.outputs import Output
from cpce_flow.campaign.definition.points import Space
from cpce_flow.campaign.folder import RunFolder
from cpce_flow.campaign.results.ledger import wanted_of
from cpce_flow.campaign.results.records import log_end, printable
from cpce_flow.campaign.run import check_platform
from cpce_flow.campaign.task import simulate
from cpce_flow.errors import InputError, RunError, listed
from cpce_flow.inputs.nominal import unit_of

_WHOLE_LINES = 100  # Of a longer deck, only the lines that were filled in are shown.


def check_campaign(campaign: Campaign, show: Callable[[str], None]) -> None:
    """It runs on this machine, and touches no store."""
    check_platform()
    for fidelity in campaign.fidelities:
        fidelity.source.check_program()
    space = campaign.space
    show("The median inputs:")
    for name, text in space.texts(space.median()).items():
        show(f"  {name} = {text} {unit_of(space.distributions[name])}".removesuffix(" "))
    if extras := list(campaign.inputs.extras):
        show(f"Only expressions use {listed(extras)}, which the simulator does not get.")
    for title, fidelity in zip(("[simulator]", "[coarse]"), campaign.fidelities, strict=False):
        show(f"\n{title}")
        folder = Path(tempfile.mkdtemp(prefix="cpce-check-"))
        try:
            failure = _check(fidelity, space, folder, show)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if failure:
            show("\nThe end of what it printed:")
            for line in log_end(folder).splitlines()[-20:] or ["(nothing)"]:
                show(f"  | {line}")
            raise RunError(f"The run crashed: {failure}. Its folder is {folder}")
        shutil.rmtree(folder, ignore_errors=True)


def _check(fidelity: Fidelity, space: Space, folder: Path, show: Callable[[str], None]) -> str:
    source, wanted = fidelity.source, wanted_of(fidelity)
    (point,) = fidelity.as_written(space.median()[None])
    simulator, texts = source.simulator, fidelity.texts(point, 0)
    with tempfile.TemporaryDirectory() as deck:
        source.copy_to(Path(deck))
        simulator.fill_folder(Path(deck), folder, texts)
    for name in simulator.templates:
        for line in _deck(name, source.paths[name], folder / name):
            show(printable(line))
    if simulator.function:
        show(f"Function: {source.record['function']}")
    else:
        show(printable(f"Command: {shlex.join(simulator.words(texts))}"))
    for line in _longest_number(fidelity, space, texts):
        show(line)
    record = simulate(simulator, wanted, folder, point.tolist(), texts)
    show(f"It took {record.seconds:.3g} s.")
    if record.crash:
        return record.crash
    results = RunFolder(folder, record.inherited)
    for name, output in wanted.of(record.returned).items():
        try:
            lines = list(_found(name, output, results))
        except InputError as error:
            lines = [f"{name}: {error}"]
        for line in lines:
            show(printable(f"  {line}"))
    return record.reading(wanted, results).failure


def _longest_number(fidelity: Fidelity, space: Space, median: dict[str, str]) -> Iterator[str]:
    """The median is often a round number, which hides that others overflow a narrow field."""
    (point,) = space.draw("random", range(1), fidelity.stream)
    filling = fidelity.source.filling
    bare = [text for text, each in filling.placeholders.items() if not each.form]
    with suppress(InputError):
        texts = fidelity.texts(point, 0)
        longer = [text for text in bare if len(texts[text]) > max(len(median[text]), 10)]
        if longer := [text for text in longer if text not in filling.labels]:
            name = longer[0]
            yield (
                f"Other runs get longer numbers, such as {texts[name]} for {{{{ {name} }}}}. A "
                f"field of fixed width needs a format, such as {{{{ {name}:10.4f }}}}."
            )


def _deck(name: str, template: Path, filled: Path) -> Iterator[str]:
    before, after = (
        p.read_bytes().decode(errors="replace").split("\n") for p in (template, filled)
    )
    after = after if after[-1] else after[:-1]
    is_whole, unchanged = len(after) <= _WHOLE_LINES, set(before)
    yield f"{name}:" if is_whole else f"{name}, the lines that were filled in:"
    for number, line in enumerate(after, 1):
        if is_whole or line not in unchanged:
            yield f"{number:6} | {line}"


def _found(name: str, output: Output, folder: RunFolder) -> Iterator[str]:
    """The value, and below it the lines of the file that it came from."""
    found, file, cells = output.find(folder)
    found = output.in_unit(found)
    shown = [*map(repr, found.value if isinstance(found.value, list) else [found.value])]
    text = ", ".join(shown if len(shown) <= 5 else [*shown[:3], "...", shown[-1]])
    text += f" {found.unit}" if found.unit else ""
    if ends := found.axis or (output.grid and output.grid[:2]):
        text += f" (a curve of {len(shown):,} points, from {ends[0]:g} to {ends[-1]:g} on its axis)"
    elif cells.is_curve:
        text += f" (a curve of length {len(shown):,})"
    elif output.pattern and output.row is None and len(cells.source or ()) > 1:
        text += f" (the last of {len(cells.source or ()):,} matches)"
    yield f"{name} = {text}"
    numbers = cells.lines[:1] + cells.lines[1:][-1:] or file.line_of_key(output.key)
    for number in numbers:
        yield f"  {file.name}, line {number} | {file.line(number).strip()[:160]}"
    if not numbers:
        yield f"  {file.name}{f':{file.part}' if file.part else ''}, which has no lines"
