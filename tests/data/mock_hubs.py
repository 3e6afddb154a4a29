"""Small invented checkouts, in the shapes that real hubs have, and views of a submission."""

import json

import numpy as np
import pandas as pd

import jaxkf

LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
STATES = ["01", "06", "US"]
PEOPLE = pd.DataFrame({"location": STATES, "population": [5e6, 4e7, 3e8]})
CHANGES = ["large_decrease", "decrease", "stable", "increase", "large_increase"]
LAST = "2025-01-04"


def days(first, count, step=7):
    return list(pd.date_range(first, periods=count, freq=f"{step}D").strftime("%Y-%m-%d"))


def output(ids=None, required=False, kind="double", **bounds):
    value = {"type": kind, "minimum": 0, **bounds}
    return {"output_type_id": {"required": ids}, "is_required": required, "value": value}


def samples(count, compound, text=True, required=False, kind="double"):
    rules = {
        "type": "character" if text else "integer",
        "min_samples_per_task": count,
        "max_samples_per_task": count,
        "compound_taskid_set": compound,
    }
    return {"output_type_id_params": rules, "is_required": required, "value": {"type": kind}}


def task(target, units="count", outputs=None, metadata=(), **ids):
    """A modelling task with Saturday rounds. A list is optional, and None drops a column."""
    columns = {
        "reference_date": days("2024-12-07", 10),
        "target": [target],
        "horizon": [-1, 0, 1, 2],
        "location": STATES,
        "target_end_date": days("2024-11-30", 13),
    } | ids
    described = {
        "target_id": target,
        "target_units": units,
        "target_keys": {"target": target},
        "is_step_ahead": True,
        "time_unit": "week",
    }
    return {
        "task_ids": {
            name: entries if isinstance(entries, dict) else {"required": None, "optional": entries}
            for name, entries in columns.items()
            if entries is not None
        },
        "output_type": outputs or {"quantile": output(LEVELS, required=True)},
        "target_metadata": [described | dict(metadata)],
    }


def peak(target, outputs, **metadata):
    blank = {"required": None, "optional": None}
    metadata |= {"is_step_ahead": False}
    return task(target, "count", outputs, metadata, horizon=blank, target_end_date=blank)


def series(locations=STATES, last=LAST, level=200, count=20, step=7, scale=1, **constants):
    """A long table whose nth location lies near n times `level`."""
    dates = pd.date_range(end=last, periods=count, freq=f"{step}D").strftime("%Y-%m-%d")
    means = level * np.arange(1, len(locations) + 1)[:, None]
    values = np.random.default_rng(0).poisson(means, (len(locations), count)).ravel()
    rows = pd.MultiIndex.from_product([locations, dates], names=["location", "date"])
    return rows.to_frame(index=False).assign(value=values * scale, **constants)


def checkout(folder, *rounds, files=(), round_id="reference_date", **settings):
    """Each round is a list of tasks. `settings` are the other files of hub-config."""
    due = {"relative_to": round_id, "start": -6, "end": -3}
    shared = {"round_id_from_variable": True, "round_id": round_id, "submissions_due": due}
    settings["tasks"] = {"rounds": [shared | {"model_tasks": tasks} for tasks in rounds]}
    (folder / "hub-config").mkdir(parents=True)
    for name, contents in settings.items():
        (folder / "hub-config" / f"{name.replace('_', '-')}.json").write_text(json.dumps(contents))
    for name, table in dict(files).items():
        path = folder / (name if name.startswith("auxiliary") else f"target-data/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        (table.to_parquet if name.endswith("parquet") else table.to_csv)(path, index=False)
    return folder


def flu_checkout(folder, visits_last=LAST, **settings):
    """Admissions and visits in a file each, with a rate change and a peak."""
    drawn = samples(20, ["reference_date", "location", "target"])
    weeks = days("2024-12-07", 10)
    tasks = [
        task("wk flu hosp rate change", "rate per 100,000", {"pmf": output(CHANGES)}),
        task("wk inc flu hosp", outputs={"quantile": output(LEVELS, True), "sample": drawn}),
        peak("peak inc flu hosp", {"quantile": output(LEVELS)}),
        peak("peak week inc flu hosp", {"pmf": output(weeks)}, target_type="date"),
        task(
            "wk inc flu prop ed visits",
            "proportion",
            {"quantile": output(LEVELS, maximum=1), "sample": drawn},
        ),
    ]
    files = {
        "target-hospital-admissions.csv": series(),
        "target-ed-visits-prop.csv": series(STATES[:2], visits_last, scale=1e-4),
        "auxiliary-data/locations.csv": PEOPLE,
    }
    return checkout(folder, tasks, files=files, **settings)


def submit(folder, model="baseline", **options):
    return jaxkf.hub(folder, "team-kf", model, **options)


def reasons(submission):
    return {(target, what): reason for target, what, reason in submission.left_out.to_numpy()}


def medians(submission, by="location", horizon="1"):
    rows = submission.table.query("output_type_id == '0.5' and horizon == @horizon")
    return rows.set_index(by)["value"]


def latest(table, by="location"):
    return table.groupby(by)["value"].last()
