"""Process-wide set-up, which a command may do and a library may not."""

import os
import re
from pathlib import Path

import jax
import platformdirs

from jaxkf._runtime.devices import usable_cores
from jaxkf._runtime.traces import keep_traces_in
from jaxkf.errors import InputError


def start() -> None:
    """Keep compiled code between runs, and join the other processes of a cluster job."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = os.environ.get("JAXKF_CACHE") or platformdirs.user_cache_dir("jaxkf")
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError:
            pass  # Without a cache, the command is only slower.
        else:
            jax.config.update("jax_compilation_cache_dir", os.path.join(folder, "compiled"))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
            keep_traces_in(Path(folder, "traced"))
    if cluster := os.environ.get("JAXKF_DISTRIBUTED"):
        _join(cluster)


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
