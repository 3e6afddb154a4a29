"""What a fit, a forecast or a backtest holds: immutable records, and the tables made from them.

It writes and prints nothing. It imports `data`, `models` and `evaluation`.
"""
