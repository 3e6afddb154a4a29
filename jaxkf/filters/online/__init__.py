"""Filters that learn their parameters as they go, on a grid or by Newton's method.

It imports `core` and `_lanes`.
"""
