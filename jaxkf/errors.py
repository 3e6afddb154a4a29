"""The error raised for input that cannot be used."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the next step."""


def choices(wanted: str, known: Iterable[str], most: int = 12) -> str:
    """A sentence offering the names closest to `wanted`, or else the first few known."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(wanted.casefold(), by_folded, n=3, cutoff=0.7)
    if close:
        return f"Did you mean {' or '.join(repr(by_folded[name]) for name in close)}?"
    names = list(by_folded.values())
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"Choose from: {', '.join(names[:most])}{more}."
