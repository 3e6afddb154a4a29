"""Records to summaries, CSV and hub files, saved fits, plots and the report.

It imports `results` and what lies under it, and never fits or forecasts.
"""
