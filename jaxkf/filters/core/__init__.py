"""What every filter is made of: models and results, checks, the timeline, predict and update.

It imports no other part of `filters`.
"""
