"""The tuned kernels behind `log_likelihood` and `vmap`, with the series on the last axis.

They give the plain filters' numbers several times faster, which is why they have a predict and an
update of their own: `benchmarks/speed.py` measures both kernels. It imports `core`.
"""
