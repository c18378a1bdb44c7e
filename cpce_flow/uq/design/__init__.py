"""Choosing nominal values: the best design that is safe, and the steps of a campaign's goal."""
