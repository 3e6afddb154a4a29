"""Time jaxkf and its peers on the same work: python benchmarks/speed.py [CASE ...]

Each side runs in a process of its own, with no compilation cache. Run it on an idle machine.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import time

import numpy as np
from speed_cases import CASES


def measure(case, side):
    """Time one side in this process: a first call, then more for about five seconds."""
    work = getattr(CASES[case], side)()

    def cpu_seconds():
        return sum(os.times()[:4])

    def timed():
        wall, cpu = time.perf_counter(), cpu_seconds()
        result = work.run()
        return time.perf_counter() - wall, cpu_seconds() - cpu, result

    first = timed()
    runs = [timed()] if work.compiles else [first]
    while sum(run[0] for run in runs) < 5 or (work.compiles and len(runs) < 3):
        runs.append(timed())
    seconds = statistics.median(run[0] for run in runs)
    peak = max(resource.getrusage(who).ru_maxrss for who in (0, resource.RUSAGE_CHILDREN))
    return {
        "seconds": seconds * work.scale,
        "compile": first[0] - seconds if work.compiles else 0,
        "cores": sum(run[1] for run in runs) / sum(run[0] for run in runs),
        "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10),
        "likelihoods": np.ravel(first[2]).tolist(),
    }


def compare(name):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    sides = {}
    for side in ("ours", "peer"):
        command = [sys.executable, __file__, "--side", side, name]
        output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
        sides[side] = json.loads(output.stdout.splitlines()[-1])
    case, (ours, peer) = CASES[name], sides.values()
    gaps = np.subtract(ours["likelihoods"], peer["likelihoods"])
    print(f"{name}: {peer['seconds'] / ours['seconds']:.1f} times as fast (target {case.target})")
    for label, side in (("jaxkf", ours), (case.against, peer)):
        print(
            f"  {label:<28}{side['seconds']:9.3f} s  compile {side['compile']:4.1f} s  "
            f"{side['cores']:.1f} cores  {side['megabytes']:5.0f} MB  "
            f"log-likelihood {sum(side['likelihoods']):.2f}"
        )
    print(
        f"  ours minus the peer's log-likelihood, over {gaps.size} series: "
        f"{gaps.min():.2g} to {gaps.max():.2g}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--side", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is called {min(unknown)}; choose from {', '.join(CASES)}")
    if arguments.side:
        print(json.dumps(measure(arguments.cases[0], arguments.side)))
    else:
        for name in arguments.cases or CASES:
            compare(name)
