"""How compiled code is kept and run: caches, chunks over cores and devices, and clusters.

It knows nothing of filters or epidemics, and imports no other layer.
"""
