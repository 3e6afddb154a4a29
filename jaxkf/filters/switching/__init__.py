"""Filters and smoothers for models that switch between regimes.

It imports `core` and `gaussian`.
"""
