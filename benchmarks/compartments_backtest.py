"""A small backtest of the sir-grid and seird defaults: weekly totals, 1 to 4 weeks ahead.

    python benchmarks/compartments_backtest.py

The defaults were chosen on every other location of these files. This scores the rest.
"""

from dataclasses import replace

import pandas as pd
from data_folder import DATA

import jaxkf
from jaxkf.models import Seird, SirGrid

MODELS = [SirGrid(members=1000), Seird(members=1000)]


def tasks(panel, origins):
    panel = panel.select(panel.locations[1::2])
    runs = (jaxkf.backtest(panel, MODELS, weekly=True, start=day, end=day) for day in origins)
    return pd.concat(run.task_scores for run in runs)


def main():
    covid = pd.date_range("2020-05-23", "2023-02-01", freq="84D")
    flu = jaxkf.read(DATA / "flusight" / "vintages.csv.gz")
    packs = {
        f"NYT {value}": (jaxkf.read(DATA / "nyt" / "us-states.csv", value=value), covid)
        for value in ("cases", "deaths")
    }
    seasons = flu.dates[(flu.dates > "2023-10-15") & ~flu.dates.month.isin(range(5, 10))]
    packs["FluSight"] = replace(flu, vintages={}), seasons[:-4:4]
    print("| Data | Origins | Model | Relative WIS | On the log scale | 50% cover | 95% cover |")
    print("|---|---|---|---|---|---|---|")
    for name, (panel, origins) in packs.items():
        means = tasks(panel, origins).groupby("model", sort=False).mean(numeric_only=True)
        for model in MODELS:
            row = means.loc[model.name]
            print(
                f"| {name} | {len(origins)} | {model.name} | {row.wis / row.baseline_wis:.2f} "
                f"| {row.log_wis / row.log_baseline_wis:.2f} | {row.coverage_50:.0%} "
                f"| {row.coverage_95:.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
