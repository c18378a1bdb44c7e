"""Ranks, then one module for each way to build an interval: arrays in, arrays out."""
