"""The coordinates in which runs are compared and classified."""

from dataclasses import dataclass

import numpy as np

from cpce_flow.inputs.model import InputModel
from cpce_flow.runs.region import Region


@dataclass(frozen=True)
class Coordinates:
    """The inputs with zero mean and unit variance. A label gets a column of its own."""

    inputs: np.ndarray  # (coordinates,): the input behind each
    labels: np.ndarray  # the number of the label that it marks, or NaN
    floors: np.ndarray  # the origin of its logarithm, or −∞ if it takes none
    centres: np.ndarray | float = 0.0
    units: np.ndarray | float = 1.0

    @classmethod
    def of(cls, x: np.ndarray, inputs: InputModel, region: Region) -> "Coordinates":
        pairs = [
            (j, label)
            for j in np.flatnonzero(np.ptp(x, axis=0)).tolist()
            for label in (np.unique(x[:, j]) if j in inputs.labels else [np.nan])
        ]
        numbers, labels = np.reshape(pairs, (-1, 2)).T
        numbers = numbers.astype(int)
        plain = cls(numbers, labels, region.floors[numbers])(x)
        spans = np.ptp(plain, axis=0)  # The squares of tiny inputs would underflow.
        units = spans * (plain / np.where(spans, spans, 1)).std(axis=0)
        return cls(numbers, labels, region.floors[numbers], plain.mean(axis=0), units)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        u, logarithmic = x[:, self.inputs], np.isfinite(self.floors)
        u[:, logarithmic] = np.log(np.maximum((u - self.floors)[:, logarithmic], 1e-300))
        return np.asarray(
            (np.where(np.isnan(self.labels), u, u == self.labels) - self.centres) / self.units
        )
