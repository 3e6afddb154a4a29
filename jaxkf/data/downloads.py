"""Copies of publishers' files, checked against the server on each use."""

import os
import secrets
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from jaxkf.data.files.loading import MOST_BYTES
from jaxkf.errors import InputError

STALE = "Stale data: "  # Starts each note that is shown even with --quiet.
_HOST = "https://raw.githubusercontent.com"

# Raises an InputError for a bad file. It reads every row if its second argument is true.
Parse = Callable[[Path, bool], None]


class StaleDataWarning(UserWarning):
    """A copy was used that the publisher did not confirm to be current."""


def stale_notes(notes: Iterable[str]) -> list[str]:
    """Those that say that a copy may be out of date."""
    return [note for note in notes if STALE in note]


def current_copy(path: str, parse: Parse, notes: list[str], offline: bool = False) -> Path:
    """A copy of the file at `path` on the host, which is asked whether it has changed.

    The environment variable JAXKF_CACHE moves the cache, and JAXKF_MIRROR replaces the host.
    """
    copy = Path(os.environ.get("JAXKF_CACHE") or user_cache_path("jaxkf")) / "sources" / path
    url = f"{os.environ.get('JAXKF_MIRROR', _HOST).rstrip('/')}/{path}"
    if offline:
        if not copy.is_file():
            raise InputError(f"There is no copy of {copy.name} yet. Run once without --offline.")
        problem = f"Did not check {copy.name} (offline)"
    else:
        try:
            _renew(copy, url, parse)
            return copy
        except (OSError, InputError) as error:  # The errors of requests are OSErrors too.
            cause = _cause(error)
            if not copy.is_file():
                raise InputError(
                    f"Could not download {url} ({cause}). Check the network, or download the file "
                    "elsewhere and give its path."
                ) from error
            problem = f"Could not renew {copy.name} ({cause})"
    hours = (time.time() - copy.stat().st_mtime) / 3600
    age = f"{hours:.0f} hours" if hours < 48 else f"{hours / 24:.0f} days"
    notes.append(f"{STALE}{problem}; the copy was last known to be current {age} ago.")
    warnings.warn(notes[-1], StaleDataWarning, stacklevel=2)
    return copy


def _renew(copy: Path, url: str, parse: Parse) -> None:
    """Replace the copy if the server has another that parses. Its time says when it was current."""
    import requests

    tag = copy.with_name(f"{copy.name}.etag")
    known = {"If-None-Match": tag.read_text("latin-1")} if copy.is_file() and tag.is_file() else {}
    with requests.get(url, headers=known, timeout=20, stream=True) as answer:
        if answer.status_code == 304 and known:
            with suppress(OSError):  # A cache that is only readable is still current.
                copy.touch()
            return
        answer.raise_for_status()
        copy.parent.mkdir(parents=True, exist_ok=True)
        draft = copy.with_name(f".partial-{secrets.token_hex(6)}-{copy.name}")
        try:
            with draft.open("wb") as file:
                for block in answer.iter_content(1 << 16):
                    file.write(block)
                    if file.tell() > MOST_BYTES:
                        raise OSError("the file is too large")
            # A fault that the copy has too is the publisher's habit, and may need only an option.
            parse(draft, False)
            if copy.is_file() and (fault := _fault(draft, parse)) and not _fault(copy, parse):
                raise fault
            tag.unlink(missing_ok=True)
            draft.replace(copy)
        finally:
            draft.unlink(missing_ok=True)
        if "ETag" in answer.headers:
            tag.write_text(answer.headers["ETag"], "latin-1")


def _fault(file: Path, parse: Parse) -> InputError | None:
    try:
        parse(file, True)
    except InputError as error:
        return error
    return None


def _cause(error: Exception) -> str:
    if isinstance(error, InputError):
        return f"the download did not parse: {str(error).split('. ')[0].rstrip('.')}"
    if status := getattr(getattr(error, "response", None), "status_code", None):
        return f"HTTP status {status}"
    if hasattr(error, "response"):
        return "no connection, or it broke off"
    return str(getattr(error, "strerror", None) or error)
