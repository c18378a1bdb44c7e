"""Figures and the HTML page of a study, from its store alone."""
