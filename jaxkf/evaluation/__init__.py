"""Origins of backtests, and scores of forecasts.

It imports `data` and `models`.
"""
