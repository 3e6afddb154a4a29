"""A command's part in a job of several processes: joining it, and ending it without a hang."""

import os
import re
import socket
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import jax

from jaxkf._runtime import cluster
from jaxkf.errors import InputError

_DEFAULT_TIMEOUT = 120


@contextmanager
def joined(address: str) -> Iterator[None]:
    """Run the block in the job at `address`. If it fails in any process, it fails in all."""
    _join(address)
    try:
        try:
            yield
        except cluster.LostProcessError:
            raise
        except (InputError, OSError) as error:
            cluster.report_failure(str(error))
        cluster.work_alone(False)
        cluster.meet("finishing")
    except cluster.LostProcessError as error:
        _abandon(f"jaxkf: {error}", 2)
    except InputError as error:
        # Said before leaving, since a launcher may kill the rest when the first process exits.
        print(f"jaxkf: {error}", file=sys.stderr, flush=True)
        jax.distributed.shutdown()
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        _abandon("\njaxkf: stopped. No file was left half written.", 130)
    except BaseException:
        _abandon(traceback.format_exc().rstrip(), 1)
    jax.distributed.shutdown()


def _join(address: str) -> None:
    explicit = re.fullmatch(r"(.+):(\d+),(\d+),(\d+)", address)
    if not explicit and address != "auto":
        raise InputError(
            f"JAXKF_DISTRIBUTED is {address!r}. Set it to auto under Slurm or Open MPI, "
            "or else to HOST:PORT,PROCESSES,INDEX."
        )
    seconds = _timeout()
    place: dict = {}
    if explicit:
        host, (port, count, index) = explicit[1], map(int, explicit.groups()[1:])
        if index == 0:
            _require_free(host, port)
        place = dict.fromkeys(("coordinator_address", "coordinator_bind_address"), f"{host}:{port}")
        place |= {"num_processes": count, "process_id": index}
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    # At its own time limit JAX aborts the process, with no word of what to do.
    late = (
        f"jaxkf: Not every process joined the job within {seconds} s. Start them all, with the "
        "same address and count in JAXKF_DISTRIBUTED, or raise JAXKF_TIMEOUT."
    )
    watchdog = threading.Timer(seconds, _abandon, (late, 2))
    watchdog.start()
    try:
        jax.distributed.initialize(
            **place,
            initialization_timeout=seconds + 60,
            heartbeat_timeout_seconds=max(seconds // 4, 5),
        )
        cluster.meet("joining")  # The first exchange needs all processes at nearly the same time.
    except cluster.LostProcessError as error:
        _abandon(f"jaxkf: {error}", 2)
    except ValueError as error:
        raise InputError(f"Could not join the job ({error}). Check JAXKF_DISTRIBUTED.") from None
    finally:
        watchdog.cancel()


def _timeout() -> int:
    seconds = os.environ.get("JAXKF_TIMEOUT") or str(_DEFAULT_TIMEOUT)
    if not re.fullmatch(r"[1-9][0-9]{0,5}", seconds):
        raise InputError(f"JAXKF_TIMEOUT is {seconds!r}. Set it to a whole number of seconds.")
    return int(seconds)


def _require_free(host: str, port: int) -> None:
    """JAX crashes if it cannot listen at the address."""
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), port), family=family).close()
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Process 0 cannot listen at {host}:{port} ({error}). In JAXKF_DISTRIBUTED, give its "
            "own machine and a free port."
        ) from None


def _abandon(message: str, status: int) -> NoReturn:
    """Exit at once. On a normal exit JAX would wait for processes that may never come."""
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)
    os._exit(status)
