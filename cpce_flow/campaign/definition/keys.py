"""The keys of a campaign file: their types, their ranges and their defaults."""

import hashlib
import json
import re
from contextlib import suppress
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cpce_flow.errors import InputError, is_number, unknown
from cpce_flow.execution.slurm.cluster_file import read_seconds
from cpce_flow.formats.keys import Text, key_error
from cpce_flow.runs.runs import MAX_RUNS as MOST_FITTED

MAX_RUNS = 10**6

_Runs = Annotated[int, Field(ge=0, le=MAX_RUNS)]


class Keys(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True)

    @classmethod
    def check(cls, table: Any) -> Self:
        if not isinstance(table, dict):
            raise InputError(f"This must be a table of keys, not {table!r}.")
        for name in table.keys() - cls.model_fields.keys():
            raise unknown("key", name, cls.model_fields)
        try:
            return cls(**{name: _as_meant(name, value) for name, value in table.items()})
        except ValidationError as error:
            raise key_error(error) from None


class CampaignKeys(Keys):
    seed: int = Field(0, ge=0)
    runs: _Runs | None = None
    design: str = "random"
    inputs: Any  # a table of distributions, or the name of a file that holds one
    simulator: dict[str, Any]
    outputs: dict[str, Any] = Field(default_factory=dict)
    quantities: dict[str, Any] = Field(default_factory=dict)
    coarse: dict[str, Any] | None = None
    goal: dict[str, Any] | None = None


class SimulatorKeys(Keys):
    command: list[str] | None = Field(None, min_length=1)
    function: Text | None = None
    templates: list[Text] = Field(default_factory=list)
    files: list[Text] = Field(default_factory=list)
    timeout: float | None = None
    reject: Text | None = None
    cores: int = Field(1, ge=1)
    gpus: int = Field(0, ge=0)
    nodes: int = Field(1, ge=1)


class CoarseKeys(SimulatorKeys):
    runs: _Runs


class Goal(Keys):
    output: Text | None = None
    below: float | None = Field(None, allow_inf_nan=False)
    above: float | None = Field(None, allow_inf_nan=False)
    failure: dict[Text, Text] | None = None  # the modes by name
    minimize: Text | None = None
    maximize: Text | None = None
    probability: Any = None  # a number, or a table of them by mode
    tolerance: float = Field(0.05, gt=0, lt=1)
    batch: int = Field(4, ge=1, le=1000)
    budget: int = Field(200, ge=1, le=MOST_FITTED)
    calibration_runs: int = Field(19, ge=0)


def compiled(key: str, pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except re.error as error:
        raise InputError(f"{key} is no regular expression: {error}.") from None


def _as_meant(name: str, value: Any) -> Any:
    if name in ("templates", "files") and isinstance(value, str):
        return [value]
    if name == "failure" and isinstance(value, str | list):
        return {str(text).strip(): text for text in ([value] if isinstance(value, str) else value)}
    if name == "runs" and isinstance(value, float) and value.is_integer():
        return int(value)
    if name == "command" and isinstance(value, str):
        raise InputError(
            'command must be a list of words, such as ["solver", "-i", "deck.inp"], since no shell '
            'reads it. For pipes and redirection, write ["sh", "-c", "..."].'
        )
    return _seconds(value) if name == "timeout" else value


def _seconds(value: Any) -> float:
    seconds = value
    if isinstance(value, str) and (parts := re.fullmatch(r"(\d+(?:\.\d+)?) ?([a-z]+)", value)):
        with suppress(ValueError):
            seconds = float(parts[1]) * read_seconds(f"1{parts[2]}")
    else:
        with suppress(ValueError):
            seconds = read_seconds(value)
    if not (is_number(seconds) and seconds > 0):
        raise InputError(
            f'timeout must be a time above zero, such as "30s", "10min", "1.5h" or "02:30:00", '
            f"not {value!r}."
        )
    return float(seconds)


def short_digest(value: Any) -> str:
    """A digest of anything that JSON can hold. The order of a table's keys does not count."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
