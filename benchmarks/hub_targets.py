"""FluSight's rate change, peak week and peak size in 2024-25, against the CDC's ensemble.

    python benchmarks/hub_targets.py [MODEL ...] [--every N] [--no-visits] [--by-round]

Each round is a run of `jaxkf.hub` on the admissions as they were published then, and the rows of
its file are scored. Lower is better. The visits come from one later release, cut at each round.
"""

import argparse
import json
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from data_folder import DATA

import jaxkf

PACK = DATA / "flusight"
CHANGE, WEEK, SIZE = "wk flu hosp rate change", "peak week inc flu hosp", "peak inc flu hosp"
CATEGORIES = ["large_decrease", "decrease", "stable", "increase", "large_increase"]
SEASON = list(pd.date_range("2024-11-23", "2025-05-31", freq="7D").strftime("%Y-%m-%d"))
TASK = ["target", "reference_date", "location", "horizon"]


def make_checkout(folder):
    """The hub's rules with that season's peak weeks, and its populations."""
    config = json.loads((PACK / "tasks.json").read_text())
    for task in config["rounds"][0]["model_tasks"]:
        if task["target_metadata"][0]["target_id"] == WEEK:
            task["output_type"]["pmf"]["output_type_id"]["required"] = SEASON
    for name in ("hub-config", "auxiliary-data"):
        (folder / name).mkdir()
    (folder / "hub-config" / "tasks.json").write_text(json.dumps(config))
    shutil.copy(PACK / "locations.csv", folder / "auxiliary-data")


def score(target, rows, observed):
    """The WIS of a size. Otherwise the summed squared errors of the cumulative probabilities."""
    values = rows.set_index("output_type_id")["value"]
    if target == SIZE:
        levels, errors = values.index.astype(float), float(observed) - values.to_numpy()
        return 2 * np.maximum(levels * errors, (levels - 1) * errors).to_numpy().mean()
    order = CATEGORIES if target == CHANGE else SEASON
    happened = np.arange(len(order)) >= order.index(observed)
    return ((values[order].cumsum().to_numpy() - happened) ** 2).sum()


def run(model, checkout, tasks, data):
    """The tasks with their scores. One that has no forecast stops the benchmark."""
    scores = {}
    for day in tasks["reference_date"].unique():
        table = jaxkf.hub(
            checkout, "a-b", model, reference_date=day, targets=[CHANGE, WEEK, SIZE], data=data
        ).table
        rows = dict(list(table.groupby(TASK)))
        for at, task in tasks[tasks["reference_date"] == day].iterrows():
            scores[at] = score(task["target"], rows[tuple(task[TASK])], task["observed"])
    return tasks.assign(score=pd.Series(scores))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=["auto"])
    parser.add_argument("--every", type=int, default=1, help="score only every Nth round")
    parser.add_argument("--no-visits", action="store_true", help="give no visits as a signal")
    parser.add_argument("--by-round", action="store_true", help="also print each round's means")
    options = parser.parse_args()
    tasks = pd.read_csv(PACK / "trend-and-peak.csv", dtype=str, keep_default_na=False)
    tasks["horizon"] = tasks["horizon"].str.removesuffix(".0")
    tasks["ensemble"] = tasks["ensemble_score"].astype(float)
    rounds = sorted(tasks["reference_date"].unique())[:: options.every]
    tasks = tasks[tasks["reference_date"].isin(rounds)]
    data = {"wk inc flu hosp": jaxkf.read(PACK / "vintages.csv.gz")}
    if not options.no_visits:
        data["wk inc flu prop ed visits"] = jaxkf.read(PACK / "visits.csv.gz")
    with tempfile.TemporaryDirectory() as folder:
        make_checkout(Path(folder))
        for model in options.models:
            start = time.process_time()
            scored = run(model, folder, tasks, data)
            print(f"{model}: {len(rounds)} rounds, {time.process_time() - start:.0f} CPU-seconds")
            if options.by_round:
                means = scored.groupby(["reference_date", "target"])[["score", "ensemble"]].mean()
                print(means.unstack().swaplevel(axis=1).sort_index(axis=1).round(2).to_string())
            means = scored.groupby("target")[["score", "ensemble"]].mean()
            print(means.assign(ratio=means["score"] / means["ensemble"]).round(3).to_string())


if __name__ == "__main__":
    main()
