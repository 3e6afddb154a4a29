"""Filters and smoothers whose belief is one Gaussian, from Kalman's to the unscented.

It imports `core` and `_lanes`.
"""
