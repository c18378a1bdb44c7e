"""The value beyond which an output or a quantity fails."""

from dataclasses import dataclass

import numpy as np

# The arguments that give a threshold, each with its side.
SIDES = {"below": -1, "above": 1}


@dataclass(frozen=True, order=True)
class Threshold:
    value: float
    side: int  # 1 if outputs above it fail, and −1 if those below do

    @property
    def height(self) -> float:
        return self.side * self.value

    @property
    def word(self) -> str:
        return "above" if self.side > 0 else "below"

    @property
    def sign(self) -> str:
        return ">" if self.side > 0 else "<"

    def mode_name(self, name: str) -> str:
        """The name of the mode in which this output or quantity passes the threshold."""
        return f"{name} {self.sign} {self.value:.10g}"

    def fails(self, y: np.ndarray) -> np.ndarray:
        return self.side * y > self.height
