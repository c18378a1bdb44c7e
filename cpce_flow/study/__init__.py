"""Replication studies: the study file, the task graph and the store."""
