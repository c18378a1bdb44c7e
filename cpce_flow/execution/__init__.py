"""Runs the task graph of a study: on local processes, a given scheduler or SLURM."""
