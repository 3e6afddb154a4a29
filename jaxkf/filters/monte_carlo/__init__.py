"""Everything that takes a random key: particles, ensembles, simulation and posterior draws.

It imports `core`, `gaussian` and `switching`.
"""
