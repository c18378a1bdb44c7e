"""The points at which a simulator is to run, in order, and where each came from."""

import io
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from cpce_flow.campaign.definition.points import Space
from cpce_flow.storage.files import read_file, write_file

DESIGN, CHOSEN, CALIBRATION = "design", "chosen", "calibration"  # The purposes of runs
RUNS, POINTS, GOAL = "runs", "points", "goal"  # What asked for them

_CALIBRATION_STREAM = 1  # These runs have random numbers of their own.


@dataclass(frozen=True)
class Plan:
    points: np.ndarray  # (runs, inputs)
    purposes: tuple[str, ...] = ()
    origins: tuple[str, ...] = ()
    calibration_draws: int = 0  # How much of that stream is used up
    history: tuple[dict[str, Any], ...] = field(default=())  # Of the goal, after each batch

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def read(cls, private: Path) -> "Plan | None":
        try:
            with np.load(io.BytesIO(read_file(private / "plan.npz"))) as file:
                purposes, origins, draws, history = json.loads(file["notes"].tobytes())
                return cls(file["points"], tuple(purposes), tuple(origins), draws, tuple(history))
        except (FileNotFoundError, ValueError, EOFError, KeyError, BadZipFile):
            return None

    def write(self, private: Path, lease: Path) -> None:
        notes = json.dumps([self.purposes, self.origins, self.calibration_draws, self.history])
        content = io.BytesIO()
        np.savez(content, points=self.points, notes=np.frombuffer(notes.encode(), np.uint8))
        write_file(private / "plan.npz", content.getvalue(), lease, sync=True)

    def adding(self, points: np.ndarray, purpose: str, origin: str) -> "Plan":
        return replace(
            self,
            points=np.vstack([self.points, points]),
            purposes=self.purposes + (purpose,) * len(points),
            origins=self.origins + (origin,) * len(points),
        )

    def with_runs(
        self, runs: int, space: Space, design: str, stream: Sequence[int], begun: int
    ) -> "Plan":
        """With so many drawn runs. Of those from `begun` on, any that are too many are dropped.

        Runs that are drawn after others were chosen had no part in that, and so can calibrate.
        """
        drawn, end = self.origins.count(RUNS), len(self)
        if runs <= drawn:
            while end > max(begun, len(self) - drawn + runs) and self.origins[end - 1] == RUNS:
                end -= 1
            purposes, origins = self.purposes[:end], self.origins[:end]
            return replace(self, points=self.points[:end], purposes=purposes, origins=origins)
        if drawn < len(self):
            return self.with_calibration(runs - drawn, space, stream[0], RUNS)
        return self.adding(space.draw(design, range(drawn, runs), stream), DESIGN, RUNS)

    def with_calibration(self, count: int, space: Space, seed: int, origin: str) -> "Plan":
        rows = range(self.calibration_draws, self.calibration_draws + count)
        points = space.draw("random", rows, [seed, 0, _CALIBRATION_STREAM])
        return replace(self.adding(points, CALIBRATION, origin), calibration_draws=rows.stop)

    def with_points(self, points: np.ndarray) -> "Plan":
        """With those that it lacks. A point that is given twice is run twice.

        The first points of a store are its design. Later ones may have been chosen in view of any
        earlier run, so none of those can calibrate any more.
        """
        known, new = Counter(map(tuple, self.points.tolist())), []
        for point in map(tuple, points.tolist()):
            known[point] -= 1
            new.append(known[point] < 0)
        if not any(new):
            return self
        purposes = tuple(DESIGN if each == CALIBRATION else each for each in self.purposes)
        purpose = CHOSEN if len(self) else DESIGN
        return replace(self, purposes=purposes).adding(points[new], purpose, POINTS)
