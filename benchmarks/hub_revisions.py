"""The spread that a hub is sent for a week that has data, against sending the report alone.

    python benchmarks/hub_revisions.py

Each release's newest weeks are scored against the last release, if that came six weeks later.
"""

import numpy as np
import pandas as pd
from data_folder import DATA

from jaxkf.models.base import QUANTILE_LEVELS
from jaxkf.output.hub.revisions import revision_factors

PACKS = {"flusight": True, "covid-hub": True, "respicast": False}  # Whether they are counts.


def reports(pack):
    """Each report with its `final` value, and its `age` in weeks within its release."""
    path = DATA / pack / "vintages.csv.gz"
    table = pd.read_csv(path, dtype={"location": str}, parse_dates=["as_of", "date"])
    table["age"] = (table.groupby("as_of")["date"].transform("max") - table["date"]).dt.days // 7
    cells = table.sort_values("as_of").groupby(["location", "date"])
    table = table.assign(
        final=cells["value"].transform("last"), last=cells["as_of"].transform("max")
    )
    return table[(table["last"] - table["as_of"]).dt.days >= 42].dropna()


def main():
    print("pack       weeks old  WIS / report's  95% covers  report is final")
    for pack, whole in PACKS.items():
        for age, rows in reports(pack).query("age < 2").groupby("age"):
            value, final = (rows[[name]].to_numpy() for name in ("value", "final"))
            sent = value * revision_factors(QUANTILE_LEVELS, age)
            errors = final - (sent.round() if whole else sent)
            wis = 2 * np.mean(errors * (QUANTILE_LEVELS - (errors < 0)))
            covered = np.mean((errors[:, 1] >= 0) & (errors[:, -2] <= 0))
            ratio, same = wis / np.abs(final - value).mean(), np.mean(final == value)
            print(f"{pack:10} {age:9} {ratio:15.2f} {covered:11.0%} {same:16.0%}")


if __name__ == "__main__":
    main()
