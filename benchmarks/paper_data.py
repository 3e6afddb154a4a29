"""What the papers' reproductions share: JHU's files by country, and a row of their tables."""

from dataclasses import replace

from data_folder import DATA

import jaxkf


def jhu_file(measure):
    return DATA / "jhu" / f"time_series_covid19_{measure}_global.csv"


def us_compartments(first, population):
    """The US from `first` to 2020-09-01. Its first value is the total so far."""
    panel = jaxkf.read(
        jhu_file("confirmed"),
        recovered=jhu_file("recovered"),
        dead=jhu_file("deaths"),
        locations=["US"],
        population=population,
        until="2020-09-01",
    )
    kept = panel.dates >= first
    values = panel.values[:, kept]
    values[:, 0] = panel.compartments["confirmed"][:, kept][:, 0]
    levels = {name: level[:, kept] for name, level in panel.compartments.items()}
    return replace(panel, dates=panel.dates[kept], values=values, compartments=levels)


def row(quantity, paper, ours, note=""):
    return {"quantity": quantity, "paper": paper, "ours": ours, "note": note}
