"""`ConformalPCE`: the labelled face of the expansions and their intervals."""

from cpce_flow.estimator.model import ConformalPCE

__all__ = ["ConformalPCE"]
