"""Counts, dates and names as a reader sees them."""

from collections.abc import Sequence

import pandas as pd

from jaxkf.data.us_states import find_state


def plural(count: int, noun: str) -> str:
    """Such as "1 week" and "3,340 locations"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def long_date(date: pd.Timestamp) -> str:
    """Such as "Jan 4, 2025", in English whatever the locale."""
    return f"{date.month_name()[:3]} {date.day}, {date.year}"


def measure(name: str) -> str:
    """What is counted, for a title. A column called "value" says nothing."""
    return "counts" if name == "value" else name


def postal_codes(locations: Sequence[str]) -> list[str | None] | None:
    """Each location's postal code, if they are so many of the US states that it is no accident."""
    codes = [state and state.postal for state in map(find_state, locations)]
    # Regions that are simply numbered take in the codes that FIPS skips, such as 3 and 7.
    numbered = any(name.isdigit() and not code for name, code in zip(locations, codes, strict=True))
    states = len(codes) - codes.count(None)
    return codes if states >= max(20, 0.8 * len(codes)) and not numbered else None


def location_labels(locations: Sequence[str]) -> list[str]:
    """The locations as spelled, with the state's name after each FIPS code."""
    if postal_codes(locations) is None:
        return list(locations)
    states = (find_state(name) if name.isdigit() else None for name in locations)
    return [f"{n} {state.name}" if state else n for n, state in zip(locations, states, strict=True)]
