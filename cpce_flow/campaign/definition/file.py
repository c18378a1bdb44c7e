"""Reads a campaign file, and finds every mistake that needs no run."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cpce_flow.campaign.definition.goals import check_quantities, mentioned_names, read_goal
from cpce_flow.campaign.definition.keys import (
    MAX_RUNS,
    CampaignKeys,
    CoarseKeys,
    Goal,
    SimulatorKeys,
)
from cpce_flow.campaign.definition.outputs import Output, check_names, declare_outputs
from cpce_flow.campaign.definition.points import Space, run_seeds
from cpce_flow.campaign.definition.simulator import Source, read_simulator
from cpce_flow.campaign.definition.templates import SEED, Filling
from cpce_flow.campaign.function import RESULT
from cpce_flow.errors import InputError, check_choice, check_integer, listed, warn
from cpce_flow.formats.inputs import declare_inputs, inputs_table
from cpce_flow.formats.keys import within
from cpce_flow.formats.text import read_toml
from cpce_flow.inputs.model import InputModel
from cpce_flow.inputs.sampling import DESIGNS

_COARSE_STREAM = 2
_OF_FILES = {"file", "pattern", "column"}
_TYPICAL = 50  # So many points show how much a format rounds.
_MOST_TRIED = 2000  # So many of the points are tried in the templates when the file is read.


@dataclass(frozen=True)
class Fidelity:
    """A simulator, and what is wanted of it."""

    source: Source
    outputs: dict[str, Output]  # Empty for a function that names its own
    runs: int | None
    seed: int
    is_coarse: bool = False

    @property
    def stream(self) -> list[int]:
        """The seed of its design. That of the fine runs is the one of `cpce design`."""
        return [self.seed, 0, _COARSE_STREAM] if self.is_coarse else [self.seed]

    def seeds(self, runs: Sequence[int]) -> np.ndarray:
        return run_seeds(self.seed, runs, self.is_coarse)

    def texts(self, point: np.ndarray, run: int) -> dict[str, str]:
        return self.source.filling.texts(point, self.seeds([run])[0])

    def as_written(self, points: np.ndarray, first: int = 0) -> np.ndarray:
        """The points of the runs from `first` on, as the deck gets them. They must fit there."""
        written = self.source.filling.as_written(points)
        self.source.filling.check(written, self.seeds(range(first, first + len(points))))
        return written


@dataclass(frozen=True)
class Campaign:
    name: str
    seed: int
    design: str
    declared: dict[str, Any]  # The table of the inputs
    inputs: InputModel  # With the constants, and the inputs that only expressions use
    space: Space  # The inputs that are drawn
    fine: Fidelity
    coarse: Fidelity | None
    goal: Goal | None
    quantities: dict[str, str]

    @property
    def fidelities(self) -> list[Fidelity]:
        return [self.fine, self.coarse] if self.coarse else [self.fine]

    def record(self) -> dict[str, Any]:
        """All that decides the results or is passed on to a model, with no path of this machine."""
        passed_on = {"expression_inputs": list(self.inputs.extras), "quantities": self.quantities}
        return {
            "seed": self.seed,
            "design": self.design,
            "inputs": self.declared,
            "outputs": {n: o.model_dump(exclude_none=True) for n, o in self.fine.outputs.items()},
            "simulator": self.fine.source.record,
            "coarse": self.coarse and self.coarse.source.record,
        } | {key: value for key, value in passed_on.items() if value}


def is_campaign(file: str | Path) -> bool:
    path = Path(file).expanduser()
    return path.is_file() and "simulator" in read_toml(path)


def load_campaign(file: str | Path, runs: int | None = None) -> Campaign:
    """`runs` replaces the file's number. Names of files are relative to the file's folder."""
    if runs is not None:
        check_integer("--runs", runs, 0, MAX_RUNS)
    path = Path(file).expanduser()
    table = read_toml(path)
    with within(path):
        if "simulator" not in table:
            raise InputError(
                "A campaign needs a table [simulator], as `cpce init campaign` shows. "
                "A study is for `cpce run`."
            )
        keys = CampaignKeys.check(table)
        check_choice("design", keys.design, DESIGNS)
    declared, where = keys.inputs, path
    if isinstance(declared, str):
        declared = inputs_table(where := path.parent / Path(declared).expanduser())
    whole, mentioned = declare_inputs(declared, str(where)), mentioned_names(keys)
    with within(f"{path}, [simulator]"):
        filling = Filling(Space(whole, where), whole.constants)
        fine = read_simulator(SimulatorKeys.check(keys.simulator), path.parent, filling)
        inputs = _drawn_inputs(whole, fine, mentioned)
    coarse, coarse_runs = None, 0
    if keys.coarse is not None:
        with within(f"{path}, [coarse]"):
            coarse, coarse_runs = _read_coarse(keys.coarse, keys.simulator, fine, path, inputs)
    sources, space = [fine, coarse] if coarse else [fine], Space(inputs, where)
    for source in sources:  # The templates were read with all inputs, to see which they use.
        source.filling.space = space
    used = mentioned.union(*(each.used for each in sources))
    if idle := [name for name in whole.constants if name not in used]:
        warn(
            "campaign-file",
            f"{path}: these constants have no effect, as no template uses them: {listed(idle)}.",
        )
    with within(f"{path}, [outputs]"):
        outputs = _outputs(keys.outputs, sources, whole.names)
    with within(f"{path}, [quantities]"):
        check_quantities(keys.quantities, whole, outputs[0])
    runs = keys.runs if runs is None else runs
    with within(f"{path}, [goal]"):
        goal = None if keys.goal is None else read_goal(keys, whole, outputs[0], runs or 0)
    campaign = Campaign(
        path.stem,
        keys.seed,
        keys.design,
        declared,
        inputs,
        space,
        Fidelity(fine, outputs[0], runs, keys.seed),
        Fidelity(coarse, outputs[1], coarse_runs, keys.seed, is_coarse=True) if coarse else None,
        goal,
        keys.quantities,
    )
    for fidelity in campaign.fidelities:
        _try_points(campaign, fidelity)
    return campaign


def _drawn_inputs(whole: InputModel, fine: Source, mentioned: Collection[str]) -> InputModel:
    """The runs hold the inputs that reach the simulator. Expressions must use the others."""
    drawn = [name for name in whole.names if name in fine.used]
    kept = {*drawn, *mentioned} if drawn else set()
    if unused := [name for name in whole.names if name not in kept]:
        others = ", use it in [quantities] or [goal]," * bool(drawn)
        raise InputError(
            f"No template uses the input {listed(unused, repr)}, nor does the command. Write "
            f"{{{{ {unused[0]} }}}} where its value belongs{others or ','} or remove the input."
        )
    return whole.running(drawn)


def _try_points(campaign: Campaign, fidelity: Fidelity) -> None:
    """Finds a value that does not fit its field now, and not after hours in a queue."""
    filling, space = fidelity.source.filling, campaign.space
    if any(each.form or each.expression for each in filling.placeholders.values()):
        if fidelity.runs:
            count = fidelity.runs if campaign.design == "lhs" else min(fidelity.runs, _MOST_TRIED)
            fidelity.as_written(space.draw(campaign.design, range(count), fidelity.stream))
        typical = space.draw("random", range(_TYPICAL), fidelity.stream)
        filling.check_rounding(typical, fidelity.seeds(range(_TYPICAL)))


def _read_coarse(
    table: dict[str, Any], shared: dict[str, Any], fine: Source, path: Path, inputs: InputModel
) -> tuple[Source, int]:
    """Unless it has a command or a function of its own, it takes the keys that it lacks."""
    if table.keys() & {"command", "function"}:
        shared = {}
    keys = CoarseKeys.check(shared | table)
    source = read_simulator(keys, path.parent, Filling(fine.filling.space, inputs.constants))
    if source.record == fine.record:
        raise InputError("This is [simulator] again. Give it its own command, templates or files.")
    if undrawn := [name for name in inputs.extras if name in source.filling.used]:
        raise InputError(
            f"This uses the input {listed(undrawn, repr)}, which [simulator] does not, so it is "
            "not drawn. Use it in both, or in neither."
        )
    if unused := [name for name in inputs.names if name not in source.used]:
        warn(
            "campaign-file",
            f"{path}: the coarse simulator does not use the input {listed(unused, repr)}.",
        )
    return source, keys.runs


def _outputs(
    table: dict[str, Any], sources: list[Source], inputs: Sequence[str]
) -> list[dict[str, Output]]:
    """A function returns its outputs by name. Beside a command with one, it returns that one."""
    are_functions = [source.simulator.function is not None for source in sources]
    if all(are_functions):
        if not table:
            check_names(["y"], inputs)
            return [{} for _ in sources]
        if any(isinstance(entry, dict) and entry.keys() & _OF_FILES for entry in table.values()):
            raise InputError(
                "A function returns its outputs, so they have no file, pattern or column. Remove "
                "this table, or give only their unit, against and grid."
            )
        table = {
            name: {"file": RESULT, "key": name} | entry if isinstance(entry, dict) else entry
            for name, entry in table.items()
        }
    declared = declare_outputs(table, inputs)
    if SEED in declared and any(source.filling.has_seed for source in sources):
        raise InputError("The store keeps {{ seed }} under the name 'seed'. Rename the output.")
    returned = {
        name: each.model_copy(
            update={"file": RESULT, "key": name, "pattern": None, "column": None, "row": None}
        )
        for name, each in declared.items()
    }
    if len(declared) == 1 and not all(are_functions):
        returned = {name: each.model_copy(update={"key": "y"}) for name, each in returned.items()}
    return [
        returned if is_function and not all(are_functions) else declared
        for is_function in are_functions
    ]
