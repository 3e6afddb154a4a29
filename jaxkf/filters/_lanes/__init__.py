"""The tuned kernels behind `log_likelihood` and `vmap`, with the series on the last axis.

They give the plain filters' numbers by a faster route. It imports `core`.
"""
