"""Studies on SLURM: a fleet of worker jobs (`fleet`), or one allocation (`allocation`)."""

# The script of `cpce submit` sets this variable, so that `cpce run` spreads over the allocation.
# Its value is the network interface, or empty.
ALLOCATION = "CPCE_ALLOCATION_INTERFACE"
