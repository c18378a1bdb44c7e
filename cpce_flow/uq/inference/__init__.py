"""Infer inputs from measurements by Bayes' rule, with the surrogate's error in the likelihood."""
