"""The default as a user's method, for what the keys of a study cannot ask of it."""

import warnings

from cpce_flow import ConformalPCE


def undeclared(X, y, inputs, rng):
    """The default when it is not told the inputs' distributions."""
    with warnings.catch_warnings(action="ignore"):  # Some poor fits are expected.
        model = ConformalPCE(random_state=int(rng.integers(2**32))).fit(X, y)

    def predict(points, levels):
        with warnings.catch_warnings(action="ignore"):
            found = model.predict_interval(points, levels).transpose(..., "level")
        return found.prediction.values, found.lower.values, found.upper.values

    return predict
