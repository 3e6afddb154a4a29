"""Counts and dates as they read in a sentence."""

import pandas as pd


def plural(count: int, noun: str) -> str:
    """Such as "1 week" and "3,340 locations"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def long_date(date: pd.Timestamp) -> str:
    """Such as "Jan 4, 2025", in English whatever the locale."""
    return f"{date.month_name()[:3]} {date.day}, {date.year}"
