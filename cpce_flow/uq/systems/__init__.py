"""Quantities and failures: functions of several outputs and of the inputs, with their bars."""
