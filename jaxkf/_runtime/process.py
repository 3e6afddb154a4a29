"""Process-wide set-up, which a command may do and a library may not."""

import os
import re
from pathlib import Path

import jax
import platformdirs

from jaxkf._runtime.cache import Cache, keep_executables_in
from jaxkf._runtime.devices import usable_cores
from jaxkf._runtime.traces import keep_traces_in
from jaxkf.errors import InputError

_DEFAULT_LIMIT_MB = 500


def start() -> None:
    """Keep compiled code between runs, and join the other processes of a cluster job."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        _keep_programs()
    if cluster := os.environ.get("JAXKF_DISTRIBUTED"):
        _join(cluster)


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


def _join(cluster: str) -> None:
    explicit = re.fullmatch(r"(.+:\d+),(\d+),(\d+)", cluster)
    if not explicit and cluster != "auto":
        raise InputError(
            f"JAXKF_DISTRIBUTED is {cluster!r}. Set it to auto under Slurm or Open MPI, "
            "or else to HOST:PORT,PROCESSES,INDEX."
        )
    # Across processes, work is shared by device, so each core must be one.
    jax.config.update("jax_num_cpu_devices", usable_cores())
    try:
        if explicit:
            address, count, index = explicit.groups()
            jax.distributed.initialize(
                address, int(count), int(index), coordinator_bind_address=address
            )
        else:
            jax.distributed.initialize()
    except ValueError as error:
        raise InputError(f"Could not join the job ({error}). Check JAXKF_DISTRIBUTED.") from None


def writes_output() -> bool:
    """Whether this process is the one of its job that writes files and prints."""
    return jax.process_index() == 0
