"""What every filter is made of: models and results, checks, the timeline, predict and update.

`audit` decides whether a result is `ok`. Nothing here imports another part of `filters`.
"""
