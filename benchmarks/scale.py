"""Whole commands' time and peak memory. Run it on an idle machine.

demo, states, counties: against an earlier commit, with an empty cache and then a full one.
growth: each verb at ten times the series and ten times the length, on simulated data.
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from data_folder import DATA
from timing import UNUSUAL, spread

import jaxkf

PROJECT = Path(__file__).resolve().parents[1]
SWITCHING = "--model", "switching"
# Each command's words, and how many times it runs on one cache.
COMMANDS = {
    "demo": (["demo"], 2),
    "states": (["forecast", DATA / "nyt" / "us-states.csv", "--value", "cases", *SWITCHING], 2),
    "counties": (
        ["forecast", DATA / "jhu" / "time_series_covid19_confirmed_US.csv", *SWITCHING],
        1,
    ),
}
VERBS = {
    "forecast": ["forecast", "counts.csv"],
    "switching": ["forecast", "counts.csv", *SWITCHING],
    "backtest": [
        "backtest",
        "counts.csv",
        "--weekly",
        "--from",
        "2021-08-07",
        "--to",
        "2021-08-28",
    ],
    "rt": ["rt", "counts.csv", "--generation-time", "4.7,2.9"],
    "nowcast": ["nowcast", "releases.csv"],
}


def timed(tree, folder, words):
    """Seconds and peak MB of a command, with its code in `tree` and its cache in `folder`."""
    environment = {k: v for k, v in os.environ.items() if k not in UNUSUAL}
    environment |= {"JAXKF_CACHE": str(folder), "PYTHONPATH": str(tree)}
    start = time.perf_counter()
    command = [sys.executable, "-m", "jaxkf", *words, "--quiet", "--out", "out"]
    process = subprocess.Popen(command, env=environment, cwd=folder)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{words[0]} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def against(name, earlier, count):
    words, repeats = COMMANDS[name]
    measured, likelihoods = np.empty((count, 2, repeats, 2)), [None, None]
    for run, side in np.ndindex(count, 2):
        with tempfile.TemporaryDirectory() as folder:
            measured[run, side] = [
                timed((PROJECT, earlier)[side], folder, words) for _ in range(repeats)
            ]
            likelihoods[side] = pd.read_csv(Path(folder, "out", "fits.csv"))["log_likelihood"]
    for repeat, which in enumerate(["first", "second"][:repeats]):
        seconds, megabytes = np.median(measured[:, :, repeat], axis=0).T
        ratios = measured[:, 1, repeat, 0] / measured[:, 0, repeat, 0]
        print(
            f"{name}, {which} run: {spread(ratios)} times as fast; {seconds[0]:.1f} s against "
            f"{seconds[1]:.1f}, {megabytes[0]:.0f} MB against {megabytes[1]:.0f}"
        )
    if name != "demo":
        gaps = (likelihoods[0] - likelihoods[1]).dropna()
        print(
            f"  log-likelihoods: {(gaps > 0.01).sum()} higher and {(gaps < -0.01).sum()} lower of "
            f"{gaps.size}, by {statistics.fmean(gaps):+.3f} on average",
            flush=True,
        )


def growth(verbs, series, days=120):
    """Each verb's second run, and the factors by which its time and memory grow."""
    measured = {verb: [] for verb in verbs}
    with tempfile.TemporaryDirectory() as folder:
        for size in [(series, days), (10 * series, days), (series, 10 * days)]:
            simulate(Path(folder), *size)
            for verb in verbs:
                timed(PROJECT, folder, VERBS[verb])
                measured[verb].append(timed(PROJECT, folder, VERBS[verb]))
    for verb, (base, wider, longer) in measured.items():
        print(
            "{:<10} {} series of {} days: {:.1f} s, {:.0f} MB; ten times the series: {:.1f}, {:.1f}"
            "; ten times the length: {:.1f}, {:.1f}".format(
                verb, series, days, *base, *np.divide(wider, base), *np.divide(longer, base)
            )
        )


def simulate(folder, series, days):
    """Counts up to one fixed date, and the same as reported with delays of up to a week."""
    counts = jaxkf.simulate(series, days).to_frame().dropna()
    counts["date"] += pd.Timestamp("2021-09-25") - counts["date"].max()
    counts.to_csv(folder / "counts.csv", index=False)
    shares = 0.6 ** np.arange(8)
    reports = np.random.default_rng(0).multinomial(
        counts["value"].clip(0).astype(int), shares / shares.sum()
    )
    releases = pd.concat(
        counts.assign(as_of=counts["date"] + pd.Timedelta(days=delay), value=known)
        for delay, known in enumerate(reports.cumsum(axis=1).T)
    )
    releases[releases["as_of"] <= counts["date"].max()].to_csv(folder / "releases.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=[*COMMANDS, "growth"])
    parser.add_argument("--against", default="a8cb873", help="a commit; by default release 0.1")
    parser.add_argument("--runs", type=int, default=1, help="report the median and range of these")
    parser.add_argument("--verbs", nargs="+", choices=VERBS, default=list(VERBS), help="for growth")
    parser.add_argument("--series", type=int, default=56, help="the fewest, for growth")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(
            ["git", "archive", arguments.against, "jaxkf"], cwd=PROJECT
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for tree in (PROJECT, earlier):  # As installing does.
            compileall.compile_dir(Path(tree, "jaxkf"), quiet=1)
        for part in arguments.parts:
            if part == "growth":
                growth(arguments.verbs, arguments.series)
            else:
                against(part, earlier, arguments.runs)
