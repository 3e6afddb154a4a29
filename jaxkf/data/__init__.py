"""Reading, cleaning and simulating panels of surveillance data.

It imports no other layer, and not JAX, so that reading a file starts quickly.
"""
