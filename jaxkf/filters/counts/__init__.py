"""Filters for counts and other observations that are not Gaussian.

A model's `observation` gives a signal, such as a log mean, and a family says how values scatter
about it. It imports `core`, `gaussian` and `monte_carlo`.
"""
