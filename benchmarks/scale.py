"""Whole commands' time and peak memory: python benchmarks/scale.py [start|real|growth ...]

start: --help, and the demo with an empty and then a full compilation cache.
real: every state over 1,158 days, and every county.
growth: ten times the series and ten times the length, on simulated data, already compiled.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from data_folder import DATA

import jaxkf


def timed(label, folder, *words):
    environment = {**os.environ, "JAXKF_CACHE": str(folder)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    command = [sys.executable, "-m", "jaxkf", *words]
    process = subprocess.Popen(command, env=environment, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{label} failed")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    if label:
        print(f"{label:<44}{time.perf_counter() - start:7.2f} s {megabytes:6.0f} MB", flush=True)


def start(folder):
    timed("--help", folder, "--help")
    timed("demo, first run", folder, "demo", "--quiet")
    timed("demo, second run", folder, "demo", "--quiet")


def real(folder):
    files = {
        "56 states": [DATA / "nyt" / "us-states.csv", "--value", "cases"],
        "3,340 counties": [DATA / "jhu" / "time_series_covid19_confirmed_US.csv"],
    }
    for model in ("switching", "auto"):
        for name, words in files.items():
            options = ["--model", model, "--quiet"]
            timed(f"{model}, {name}, first run", folder, "forecast", *words, *options)


def growth(folder):
    for series, days in [(100, 300), (1000, 300), (100, 3000)]:
        jaxkf.simulate(series, days).to_frame().to_csv(folder / "counts.csv", index=False)
        for model in ("switching", "auto"):
            words = ["forecast", "counts.csv", "--model", model, "--quiet"]
            timed("", folder, *words)
            timed(f"{model}, {series:,} series of {days:,} days", folder, *words)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start, real, growth)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
