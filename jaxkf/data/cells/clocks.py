"""Local midnights that were stored in UTC, and so fall on the day before."""

import re
from zoneinfo import ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from jaxkf.data.notes import Notes

# One zone for each pattern of clock changes east of Greenwich. In the west the day is the same.
_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Athens",
    "Asia/Jerusalem",
    "Australia/Adelaide",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_UTC_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ](\d\d:[03]0)(:00(\.0+)?)? ?(Z|UTC|\+00(:?00)?)?")


def local_midnights(cells: pd.Index, notes: Notes) -> np.ndarray | None:
    """The local days of timestamps whose hour moves with some country's clocks, else None."""
    stamps = _stamps(cells)
    if stamps is None:
        return None
    times = (stamps - stamps.normalize()).unique()
    if len(times) == 1 and times[0] >= pd.Timedelta(hours=21):
        notes.append(
            f"Every timestamp is at {stamps[0]:%H:%M}, and keeps the day that it is written with. "
            "If these are local midnights in UTC, convert them to local dates first."
        )
    for zone in _ZONES if len(times) == 2 else ():
        try:
            local = stamps.tz_convert(zone).tz_localize(None)
        except ZoneInfoNotFoundError:
            continue
        if local.is_normalized:
            notes.guess(f"The timestamps are midnights in {zone}'s time, and are dated so.")
            return local.to_numpy().astype("datetime64[D]")
    return None


def _stamps(cells: pd.Index) -> pd.DatetimeIndex | None:
    """The cells as times in UTC, if all are round times that may be in UTC."""
    if all(re.fullmatch(r"\d{8}00(000)?(\.0)?", str(cell)) for cell in cells):
        return pd.to_datetime([int(str(cell)[:10]) for cell in cells], unit="s", utc=True)
    found = []
    for cell in cells:
        if not (match := _UTC_STAMP.fullmatch(text := str(cell).strip())):
            return None
        found.append(f"{text[:10]} {match[1]}")
    stamps = pd.to_datetime(found, utc=True, errors="coerce")
    return None if stamps.hasnans else stamps
