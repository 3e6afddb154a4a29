"""The folder of kept programs: entries that are checked before use, within a size limit.

An entry counts only while a seal beside it holds its checksum. So one that is damaged, half
written or left by another release is never used, and no process needs a lock.
"""

import contextlib
import os
import re
import shutil
import sys
import tempfile
import threading
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax

_SEAL = ".crc"
# Only files named as this module or JAX names them are ever removed to make room.
_OURS = re.compile(r"(.+-)?[0-9a-f]{64}(-cache)?(\.\w+)?")


class Cache:
    """Traces in `folder/traced` and JAX's executables in `folder/compiled`, up to `limit` bytes."""

    def __init__(self, folder: Path, limit: float) -> None:
        self.traced, self.compiled = folder.absolute() / "traced", folder.absolute() / "compiled"
        self.limit = limit
        self._room = 0.0  # Unknown until the first new entry makes `trim` count.

    def read(self, entry: Path) -> bytes | None:
        """An entry's content, or None if it is absent. A damaged one is dropped."""
        try:
            content = entry.read_bytes()
            sound = _seal_of(entry).read_bytes() == _checksum(entry, content)
        except OSError:
            sound = False
        if not sound:
            _drop(entry)
            return None
        with contextlib.suppress(OSError):
            os.utime(entry)  # Marks it as used.
        return content

    def write(self, entry: Path, content: bytes) -> None:
        """Keep an entry if possible. Without it, the next run is only slower."""
        with contextlib.suppress(OSError):
            _replace(entry, content)
            self.seal(entry)

    def seal(self, entry: Path) -> None:
        """Vouch for an entry that has just been written, and make room for it."""
        try:
            content = entry.read_bytes()
            checksum = _checksum(entry, content)
            _replace(_seal_of(entry), checksum)
        except OSError:
            _drop(entry)
            return
        self._room -= len(content) + len(checksum)
        if self._room < 0:
            self.trim()

    def trim(self) -> None:
        """Remove the entries used longest ago, until the rest are within the limit."""
        sizes: dict[str, int] = {}
        used: dict[str, int] = {}
        for folder in (self.traced, self.compiled):
            with contextlib.suppress(OSError), os.scandir(folder) as files:
                for file in filter(lambda file: _OURS.fullmatch(file.name), files):
                    with contextlib.suppress(OSError):  # Another process may have removed it.
                        entry, status = file.path.removesuffix(_SEAL), file.stat()
                        sizes[entry] = sizes.get(entry, 0) + status.st_size
                        used[entry] = max(used.get(entry, 0), status.st_mtime_ns)
        room = self.limit - sum(sizes.values())
        for entry in sorted(used, key=used.__getitem__):
            if room >= 0:
                break
            _drop(Path(entry))
            room += sizes[entry]
        self._room = room


def keep_executables_in(cache: Cache) -> None:
    """Make `cache` JAX's own cache, for the rest of this process."""
    jax.config.update("jax_compilation_cache_dir", str(cache.compiled))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_raise_persistent_cache_errors", False)
    ignore_cache_warnings()
    guard = _Guard(cache)
    sys.addaudithook(guard.before_open)
    jax.monitoring.register_event_listener(guard.before_write)
    jax.monitoring.register_event_duration_secs_listener(guard.after_compile)


def ignore_cache_warnings() -> None:
    """Silence JAX about entries that it could not read or write, which cost only time."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


class _Guard(threading.local):
    """Stands between JAX and its files.

    JAX trusts what it reads, writes in place, and never replaces a bad entry. It has no hook for
    any of that, so Python's hook on opening a file is used. An error raised there reaches JAX as
    a file that it cannot open, and it then compiles.
    """

    def __init__(self, cache: Cache) -> None:
        self.cache, self.prefix = cache, f"{cache.compiled}{os.sep}"
        self.busy = False
        self.read: Path | None = None
        self.written: Path | None = None

    def before_open(self, event: str, arguments: tuple) -> None:
        if event != "open" or not (name := str(arguments[0])).endswith("-cache"):
            return
        if self.busy or not name.startswith(self.prefix):
            return
        entry, self.busy = Path(name), True
        try:
            if arguments[2] & os.O_WRONLY:
                entry.touch(exist_ok=False)  # Of two processes, only one may write it.
                self.written = entry
            elif self.cache.read(entry) is None:
                raise FileNotFoundError(name)
            else:
                self.read = entry
        finally:
            self.busy = False

    def before_write(self, event: str, **_: Any) -> None:
        # JAX has compiled what it had just read, so the entry was sealed but is of no use.
        if event == "/jax/compilation_cache/cache_misses" and self.read:
            _drop(self.read)

    def after_compile(self, *_: Any, **__: Any) -> None:
        written, self.read, self.written = self.written, None, None
        if written:
            self.busy = True
            try:
                self.cache.seal(written)
            finally:
                self.busy = False


def _seal_of(entry: Path) -> Path:
    return entry.with_name(entry.name + _SEAL)


def _checksum(entry: Path, content: bytes) -> bytes:
    return f"{len(content)} {zlib.crc32(content, zlib.crc32(os.fsencode(entry.name)))}".encode()


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    _remove(path)
    handle, draft = tempfile.mkstemp(dir=path.parent, prefix=path.name.removesuffix(_SEAL) + ".")
    try:
        with open(handle, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        _remove(Path(draft))


def _drop(entry: Path) -> None:
    _remove(entry)
    _remove(_seal_of(entry))


def _remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError:
        shutil.rmtree(path, ignore_errors=True)
