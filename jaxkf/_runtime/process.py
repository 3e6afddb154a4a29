"""Process-wide set-up, which a command may do and a library may not."""

import os
import re
from pathlib import Path

import jax
import platformdirs

from jaxkf._runtime import cluster
from jaxkf._runtime.cache import Cache, keep_executables_in
from jaxkf._runtime.traces import keep_traces_in
from jaxkf.errors import InputError

_DEFAULT_LIMIT_MB = 500


def start() -> None:
    """Keep compiled code between runs, unless JAX has been given a cache already."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        _keep_programs()


def _keep_programs() -> None:
    limit = os.environ.get("JAXKF_CACHE_MB", "").strip()
    if limit and not re.fullmatch(r"[0-9]*\.?[0-9]+", limit):
        raise InputError(f"JAXKF_CACHE_MB is {limit!r}. Set it to a number of megabytes, or 0.")
    folder = os.environ.get("JAXKF_CACHE") or platformdirs.user_cache_dir("jaxkf")
    cache = Cache(Path(folder), 1e6 * float(limit or _DEFAULT_LIMIT_MB))
    if limit:
        cache.trim()  # It may have been lowered.
    if cache.limit:
        keep_executables_in(cache)
        keep_traces_in(cache)


def is_first() -> bool:
    """Whether this process is the one of its job that writes files and prints."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def writes_output() -> bool:
    """End the work that a job's processes share, and say whether this one writes the results."""
    cluster.meet("ready to write")
    if cluster.processes() > 1:
        cluster.work_alone()
    return is_first()
