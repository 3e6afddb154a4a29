"""What a hubverse hub asks of a submission, read from its tasks.json."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.errors import InputError, choices
from jaxkf.models.base import QUANTILE_LEVELS

FLUSIGHT_TARGET = "wk inc flu hosp"

# The 50 states, DC, Puerto Rico and the nation. FIPS skips these five numbers.
_FLUSIGHT_LOCATIONS = [
    "US",
    "72",
    *(f"{n:02}" for n in range(1, 57) if n not in (3, 7, 14, 43, 52)),
]
_ROLES = {
    "reference_date": "reference_date",
    "origin_date": "reference_date",
    "forecast_date": "reference_date",
    "horizon": "horizon",
    "target": "target",
    "target_end_date": "target_end_date",
    "target_date": "target_end_date",
    "location": "location",
}


@dataclass(frozen=True)
class SampleRules:
    """How many trajectories a hub takes for each location, and how they are labelled."""

    count: int = 100
    required: bool = False
    whole: bool = True
    text_ids: bool = True
    joint_over_locations: bool = False


@dataclass(frozen=True)
class HubRules:
    """The rules for one target. Task columns go by FluSight's names, here called roles.

    Attributes:
        target: The value of the `target` column.
        columns: The hub's name for each role that it uses.
        allowed: The values that a role may take, as text. An absent role may take any.
        required: The values of a role that a submission must hold.
        levels: The quantile levels to write.
        whole: Whether quantiles must be whole numbers.
        maximum: The largest value allowed.
        unit: What horizons count.
        samples: None if the hub takes no trajectories.
        text_ids: Whether the hub stores `output_type_id` as text.
    """

    target: str
    columns: Mapping[str, str] = field(default_factory=lambda: {r: r for r in _ROLES.values()})
    allowed: Mapping[str, list[str]] = field(default_factory=dict)
    required: Mapping[str, list[str]] = field(default_factory=dict)
    levels: tuple[float, ...] = tuple(QUANTILE_LEVELS.tolist())
    whole: bool = False
    maximum: float = float("inf")
    unit: str = "week"
    samples: SampleRules | None = field(default_factory=SampleRules)
    text_ids: bool = True


def hub_rules(
    tasks: str | os.PathLike[str] | None, target: str | None, reference_date: pd.Timestamp
) -> HubRules:
    """The rules in `tasks`, a tasks.json or a hub's folder. Without it, FluSight's conventions."""
    if tasks is None:
        if target not in (None, FLUSIGHT_TARGET):
            return HubRules(target)
        allowed = {"horizon": ["-1", "0", "1", "2", "3"], "location": _FLUSIGHT_LOCATIONS}
        return HubRules(FLUSIGHT_TARGET, allowed=allowed, whole=True)
    path = Path(tasks).expanduser()
    path = path / "hub-config" / "tasks.json" if path.is_dir() else path
    advice = "Give --hub-tasks the hub's hub-config/tasks.json."
    try:
        return _parse(json.loads(path.read_text("utf-8-sig")), target, f"{reference_date:%Y-%m-%d}")
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. {advice}") from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a hubverse list of tasks. {advice}") from error


def _parse(config: Any, target: str | None, reference_date: str) -> HubRules:
    every_task = [task for hub_round in config["rounds"] for task in hub_round["model_tasks"]]
    target, task, metadata = _choose_task(every_task, target, reference_date)
    used = {name: ids for name, ids in task["task_ids"].items() if _values(ids)}
    unknown = [name for name in used if name not in _ROLES]
    if unknown:
        raise InputError(
            f"The hub also splits {target!r} by {', '.join(unknown)}, which a forecast does not "
            "have. Build the file from forecast.csv instead."
        )
    quantile = task["output_type"]["quantile"]
    wanted = quantile["output_type_id"]
    levels = sorted(float(x) for x in _values(wanted) if float(x) in QUANTILE_LEVELS)
    extra = [float(x) for x in wanted.get("required") or () if float(x) not in levels]
    if extra or not levels:
        raise InputError(
            f"The hub asks for the quantile levels {extra or _values(wanted)}, which are not among "
            "a forecast's 23. Compute them from Forecast.paths instead."
        )
    return HubRules(
        target,
        columns={_ROLES[name]: name for name in used},
        allowed={_ROLES[name]: _values(ids) for name, ids in used.items()},
        required={
            _ROLES[n]: [str(x) for x in ids.get("required") or ()] for n, ids in used.items()
        },
        levels=tuple(levels),
        whole=quantile["value"]["type"] == "integer" or metadata.get("target_units") == "count",
        maximum=quantile["value"].get("maximum", float("inf")),
        unit=metadata.get("time_unit", "week"),
        samples=_sample_rules(task["output_type"].get("sample")),
        text_ids=any(_has_text_ids(o) for t in every_task for o in t["output_type"].values()),
    )


def _choose_task(tasks: list[Any], target: str | None, reference_date: str) -> tuple[str, Any, Any]:
    """The name, task and metadata of the step-ahead quantile target, by default the one count."""
    found = [
        (
            str((metadata.get("target_keys") or {}).get("target", metadata["target_id"])),
            task,
            metadata,
        )
        for task in tasks
        for metadata in task["target_metadata"]
        if "quantile" in task["output_type"] and metadata["is_step_ahead"]
    ]
    names = list(dict.fromkeys(name for name, _, _ in found))
    if not names:
        raise InputError("The hub has no target that takes quantiles some periods ahead.")
    if target is None:
        counts = {name for name, _, metadata in found if metadata.get("target_units") == "count"}
        if len(counts or names) > 1:
            raise InputError(
                f"The hub has several targets. Give --hub-target. {choices('', names)}"
            )
        (target,) = counts or names
    if target not in names:
        raise InputError(f"The hub has no quantile target {target!r}. {choices(target, names)}")
    rounds: list[str] = []
    for name, task, metadata in found:
        if name == target:
            ids = task["task_ids"]
            dates = [d for n in ids if _ROLES.get(n) == "reference_date" for d in _values(ids[n])]
            if reference_date in dates or not dates:
                return name, task, metadata
            rounds += dates
    nearest = min(rounds, key=lambda day: abs(np.datetime64(day) - np.datetime64(reference_date)))
    raise InputError(
        f"The hub has no round on {reference_date}; the nearest is {nearest}. Update the data or "
        "tasks.json, or give --reference-date."
    )


def _sample_rules(sample: Any) -> SampleRules | None:
    if sample is None:
        return None
    ids = sample["output_type_id_params"]
    return SampleRules(
        count=min(max(SampleRules.count, ids["min_samples_per_task"]), ids["max_samples_per_task"]),
        required=bool(sample.get("is_required") or ids.get("is_required")),
        whole=sample["value"]["type"] == "integer",
        text_ids=ids["type"] == "character",
        joint_over_locations="location" not in (ids.get("compound_taskid_set") or ["location"]),
    )


def _has_text_ids(output: Any) -> bool:
    if "output_type_id_params" in output:
        return output["output_type_id_params"]["type"] == "character"
    ids = output["output_type_id"]
    listed = [*(ids.get("required") or ()), *(ids.get("optional") or ())]
    return any(isinstance(value, str) and value != "NA" for value in listed)


def _values(ids: Any) -> list[str]:
    return [str(value) for key in ("required", "optional") for value in ids.get(key) or ()]
