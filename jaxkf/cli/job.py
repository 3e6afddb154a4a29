"""Running a command as one of several processes, if JAXKF_DISTRIBUTED says that it is."""

import argparse
import os
from collections.abc import Callable

# Files may lie elsewhere on each machine, so they are compared by their content, once read.
_COMPARED = (
    *("model", "preset", "set", "no_clean", "generation_time", "delay", "no_nowcast"),
    *("horizon", "weekly", "samples", "seed", "max_delay", "reference_date", "target"),
)


def run_in_job(run: Callable[[argparse.Namespace], None], arguments: argparse.Namespace) -> None:
    """`run(arguments)`, once any other processes have joined and are seen to have the same."""
    address = os.environ.get("JAXKF_DISTRIBUTED")
    if not address or arguments.command == "read":
        return run(arguments)
    from jaxkf._runtime import cluster, job, process

    process.start()  # JAX takes its cache's folder at the first compilation, which joining makes.
    with job.joined(address):
        options = {f"--{name.replace('_', '-')}": vars(arguments).get(name) for name in _COMPARED}
        options |= {"--from": vars(arguments).get("start"), "--to": vars(arguments).get("end")}
        cluster.agree({"command": arguments.command, **options})
        arguments.quiet |= not process.is_first()
        run(arguments)
