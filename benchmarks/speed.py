"""Time jaxkf and its peers on the same work: python benchmarks/speed.py [--runs N] [CASE ...]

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
from timing import UNUSUAL, spread


def measure(case, side):
    """Time one side in this process: a first call, then more for about three seconds."""
    work = getattr(CASES[case], side)()

    def cpu_seconds():
        return sum(os.times()[:4])

    def timed():
        wall, cpu = time.perf_counter(), cpu_seconds()
        result = work.run()
        return time.perf_counter() - wall, cpu_seconds() - cpu, result

    first = timed()
    runs = [timed()] if work.compiles else [first]
    while sum(run[0] for run in runs) < 3 or (work.compiles and len(runs) < 3):
        runs.append(timed())
    seconds = statistics.median(run[0] for run in runs)
    peak = max(resource.getrusage(who).ru_maxrss for who in (0, resource.RUSAGE_CHILDREN))
    return {
        "seconds": seconds * work.scale,
        "compile": first[0] - seconds if work.compiles else 0,
        "cores": sum(run[1] for run in runs) / sum(run[0] for run in runs),
        "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10),
        "results": np.ravel(first[2]).tolist(),
    }


def one_run(name):
    environment = {k: v for k, v in os.environ.items() if k not in UNUSUAL}
    commands = ([sys.executable, __file__, "--side", side, name] for side in ("ours", "peer"))
    outputs = (subprocess.check_output(command, env=environment) for command in commands)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def compare(name, count):
    case, runs = CASES[name], [one_run(name) for _ in range(count)]
    ratios = [peer["seconds"] / ours["seconds"] for ours, peer in runs]
    target = f"; target {case.target}" if case.target else ""
    print(f"{name}: {spread(ratios)} times as fast{target}")
    for label, sides in zip(("jaxkf", case.against), zip(*runs, strict=True), strict=True):
        seconds, compiling, cores, megabytes = (
            statistics.median(side[key] for side in sides)
            for key in ("seconds", "compile", "cores", "megabytes")
        )
        print(
            f"  {label:<28}{seconds:9.3f} s  compile {compiling:4.1f} s  {cores:.1f} cores  "
            f"{megabytes:5.0f} MB"
        )
    gaps = np.subtract(*(side["results"] for side in runs[0]))
    print(
        f"  our results minus the peer's, over {gaps.size} series: "
        f"{gaps.min():.2g} to {gaps.max():.2g}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=1, help="report the median and range of these")
    parser.add_argument("--side", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is called {min(unknown)}; choose from {', '.join(CASES)}")
    if arguments.side:
        print(json.dumps(measure(arguments.cases[0], arguments.side)))
    else:
        for name in arguments.cases or CASES:
            compare(name, arguments.runs)
