"""What a hub asks for, read from its hub-config folder. Every entry of a column is text here."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from jaxkf.data.hubs.terms import Terms, words
from jaxkf.errors import InputError

OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
_ROUND_COLUMNS = ("reference_date", "origin_date", "forecast_date")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")

Role = Literal["series", "categories", "peak size", "peak week", "other"]


@dataclass(frozen=True)
class Output:
    """The rules of one output type.

    Attributes:
        ids: The levels, bounds or categories. Empty for a mean, a median or samples.
        required_ids: Those of them that each task must have.
        required: Whether a task must have this output type.
        whole: Whether values must be whole numbers.
        bounds: The least and the greatest value.
        samples: The fewest and the most samples for each task.
        text_ids: Whether samples are labelled with text.
        longest_id: The most characters in such a label.
        compound: The columns that are constant within a sample, or None if the hub does not say.
    """

    ids: tuple[str, ...]
    required_ids: tuple[str, ...]
    required: bool
    whole: bool
    bounds: tuple[float, float]
    samples: tuple[int, int]
    text_ids: bool
    longest_id: int
    compound: tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Task:
    """One target of one of the hub's modelling tasks.

    Attributes:
        target: Its name, as the file's target column has it if there is one.
        keys: The entries of the columns that name it.
        metadata: Its entry in `target_metadata`.
        allowed: The entries that each task column may have; none if it is left blank.
        required: Those of them that must be there.
        outputs: The rules of each output type.
        round_column: The column that holds the round's date.
        round_name: The round's own name, where files are not named by its date.
        due: The round's `submissions_due`.
        group: The same number for the targets of one modelling task.
    """

    target: str
    keys: Mapping[str, str]
    metadata: Mapping[str, Any]
    allowed: Mapping[str, tuple[str, ...]]
    required: Mapping[str, tuple[str, ...]]
    outputs: Mapping[str, Output]
    round_column: str | None
    round_name: str | None
    due: Mapping[str, Any]
    group: int

    @property
    def units(self) -> str:
        return str(self.metadata.get("target_units") or "")

    @property
    def unit(self) -> str:
        """What horizons count."""
        return str(self.metadata.get("time_unit") or "week")

    @cached_property
    def terms(self) -> Terms:
        """The units settle the kind. Without them, a name such as "rate" is too loose to."""
        named = Terms.of(self.target, str(self.metadata.get("target_name") or ""))
        kind = Terms.of(self.units).kind or (None if named.kind == "rate" else named.kind)
        return named._replace(kind=kind)

    @cached_property
    def role(self) -> Role:
        """How the target follows from the paths of a series."""
        if self.metadata.get("is_step_ahead", True):
            if self.metadata.get("target_type") == "compositional":
                return "other"
            return "categories" if set(self.outputs) == {"pmf"} else "series"
        if "peak" not in words(f"{self.target} {self.metadata.get('target_name')}"):
            return "other"
        timing = self.metadata.get("target_type") == "date" or len(self.peak_weeks) > 0
        timing |= not {"time", "timing"}.isdisjoint(words(self.target))
        return "peak week" if timing else "peak size"

    @cached_property
    def peak_weeks(self) -> pd.DatetimeIndex:
        """The dates that the outputs list, if they list dates."""
        return as_dates(entry for output in self.outputs.values() for entry in output.ids)

    @cached_property
    def rounds(self) -> pd.DatetimeIndex:
        return as_dates(self.allowed.get(self.round_column or "", ()))

    @cached_property
    def horizon_column(self) -> str | None:
        return next((n for n, ids in self.allowed.items() if ids and "horizon" in words(n)), None)

    @cached_property
    def date_column(self) -> str | None:
        """The column that dates the period forecast."""
        dated = (name for name, entries in self.allowed.items() if len(as_dates(entries)))
        others = [name for name in dated if name != self.round_column]
        return min(others, key=lambda name: "target" not in name, default=None)

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        return as_dates(self.allowed.get(self.date_column or "", ()))

    @cached_property
    def horizons(self) -> list[int]:
        """From their column, or else from a name such as "2 wk ahead inc case"."""
        named = re.findall(r"(\d+) (?:wk|week|day)s? ahead", self.target)
        listed = self.allowed[self.horizon_column] if self.horizon_column else named
        return sorted(int(entry) for entry in listed if re.fullmatch(r"-?\d+", entry))

    @cached_property
    def series_columns(self) -> list[str]:
        """The columns that tell one series from another: the location, then any strata."""
        taken = {self.round_column, self.horizon_column, self.date_column, *self.keys}
        rest = [name for name, ids in self.allowed.items() if ids and name not in taken]
        return sorted(rest, key=lambda name: name != "location")

    @property
    def maximum(self) -> float:
        """The largest amount that the hub takes."""
        amounts = (rule for name, rule in self.outputs.items() if name not in ("pmf", "cdf"))
        return min((rule.bounds[1] for rule in amounts), default=float("inf"))

    def joined(self, others: Iterable["Task"]) -> "Task":
        """This task, with the locations and strata of the others too."""
        tasks = [self, *others]
        entries = {
            name: tuple(dict.fromkeys(e for task in tasks for e in task.allowed.get(name, ())))
            for name in self.series_columns
        }
        return replace(self, allowed={**self.allowed, **entries})

    def deadline(self, round_date: pd.Timestamp) -> pd.Timestamp | None:
        """The last day on which the round takes submissions."""
        end = self.due.get("end")
        if isinstance(end, int):
            return round_date + pd.Timedelta(days=end)
        return next(iter(as_dates([str(end)])), None)


@dataclass(frozen=True, eq=False)
class Hub:
    """A hub's rules.

    Attributes:
        tasks: One for each target of each modelling task of each round.
        types: Each column's type in a Parquet file: "character", "double", "integer" or "Date".
        folder: The checkout, if there is one.
        admin: Its admin.json.
    """

    tasks: tuple[Task, ...]
    types: Mapping[str, str]
    folder: Path | None = None
    admin: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def columns(self) -> list[str]:
        """The task columns: the round, horizon, target and date, and then the rest."""
        task = self.tasks[0]
        first = [task.round_column, task.horizon_column, *task.keys, task.date_column]
        names = dict.fromkeys([*filter(None, first), *self.types])
        return [name for name in names if name not in OUTPUT_COLUMNS]

    @property
    def formats(self) -> list[str]:
        listed = self.admin.get("file_format") or ["csv", "parquet"]
        return [listed] if isinstance(listed, str) else list(listed)

    @property
    def output_folder(self) -> str:
        named = str(self.admin.get("model_output_dir", ""))
        return named if re.fullmatch(r"[\w-]+", named) else "model-output"

    def tasks_of(self, round_date: pd.Timestamp) -> list[Task]:
        return [task for task in self.tasks if round_date in task.rounds]

    def settings(self, name: str) -> dict[str, Any]:
        """Another file of hub-config, or nothing if it is absent."""
        return _settings(self.folder, name)


def read_hub(location: str | os.PathLike[str]) -> Hub:
    """The rules in a checkout, or in a tasks.json."""
    path = Path(location).expanduser()
    if path.is_dir():
        path = path / "tasks.json" if path.name == "hub-config" else path / "hub-config/tasks.json"
    folder = path.absolute().parent.parent if path.parent.name == "hub-config" else None
    advice = "Give the hub's checkout, which has hub-config/tasks.json."
    try:
        hub = parse_hub(json.loads(path.read_text("utf-8-sig")))
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. {advice}") from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a hubverse list of tasks. {advice}") from error
    if not any(len(task.rounds) and task.outputs for task in hub.tasks):
        raise InputError(f"{path} lists no target in a dated round. Update the checkout.")
    return Hub(hub.tasks, hub.types, folder, _settings(folder, "admin.json"))


def parse_hub(config: Mapping[str, Any]) -> Hub:
    """The rules in the contents of a tasks.json, of any version of the schema."""
    pairs = [(entry, task) for entry in config["rounds"] for task in entry["model_tasks"]]
    tasks = tuple(task for group, pair in enumerate(pairs) for task in _tasks(*pair, group))
    entries: dict[str, list[Any]] = {}
    for _, task in pairs:
        for name, ids in task["task_ids"].items():
            entries.setdefault(name, []).extend(_listed(ids))
        for rule in _rules(task).values():
            examples: dict[str, list[Any]] = {"character": ["text"], "integer": [1]}
            ids = examples.get(rule.get("output_type_id_params", {}).get("type"), [])
            entries.setdefault("output_type_id", []).extend([*ids, *_listed(_ids(rule))])
            entries.setdefault("value", []).append(1 if rule["value"]["type"] == "integer" else 0.5)
    types = {name: _type(listed) for name, listed in entries.items()}
    if config.get("output_type_id_datatype") not in (None, "auto"):
        types["output_type_id"] = config["output_type_id_datatype"]
    return Hub(tasks, types)


def as_text(entry: object) -> str:
    """An entry as a file has it, with one spelling for each number."""
    return f"{entry:.15g}" if isinstance(entry, float) else str(entry)


def as_dates(entries: Iterable[str]) -> pd.DatetimeIndex:
    """Those of the entries that are dates, in order."""
    dates = [entry for entry in entries if _DATE.fullmatch(entry)]
    return pd.to_datetime(pd.Index(dates), errors="coerce").dropna().unique().sort_values()


def _tasks(hub_round: Any, task: Any, group: int) -> Iterator[Task]:
    ids = task["task_ids"]
    allowed = {name: tuple(map(as_text, _listed(ids[name]))) for name in ids}
    required = {name: tuple(map(as_text, _listed(ids[name], "required"))) for name in ids}
    named = hub_round.get("round_id") if hub_round.get("round_id_from_variable") is False else None
    column = next((n for n in (hub_round.get("round_id"), *_ROUND_COLUMNS) if n in ids), None)
    outputs = {name: _output(rule) for name, rule in _rules(task).items()}
    described = [(_keys(entry, allowed), entry) for entry in task.get("target_metadata") or ()]
    known = {keys.get("target") for keys, _ in described}
    described += [({"target": name}, {}) for name in allowed.get("target", ()) if name not in known]
    for keys, metadata in described:
        if all(entry in allowed.get(name, ()) for name, entry in keys.items()):
            yield Task(
                next(iter(keys.values())) if len(keys) == 1 else str(metadata["target_id"]),
                keys,
                metadata,
                allowed | {name: (entry,) for name, entry in keys.items()},
                {name: listed for name, listed in required.items() if listed},
                outputs,
                column,
                named and re.sub(r"[^\w-]", "_", str(named)),
                hub_round.get("submissions_due") or {},
                group,
            )


def _keys(metadata: Any, allowed: Mapping[str, tuple[str, ...]]) -> dict[str, str]:
    keys = metadata.get("target_keys") or {}
    if not keys and metadata["target_id"] in allowed.get("target", ()):
        keys = {"target": metadata["target_id"]}
    return {name: as_text(e[0] if isinstance(e, list) else e) for name, e in keys.items()}


def _output(rule: Any) -> Output:
    ids, value, sample = _ids(rule), rule["value"], rule.get("output_type_id_params", {})
    compound = sample.get("compound_taskid_set")
    return Output(
        ids=tuple(map(as_text, _listed(ids))),
        required_ids=tuple(map(as_text, _listed(ids, "required"))),
        # Before version 4 of the schema, an output type with required ids was required.
        required=bool(rule.get("is_required", sample.get("is_required", ids.get("required")))),
        whole=value["type"] == "integer",
        bounds=(float(value.get("minimum", "-inf")), float(value.get("maximum", "inf"))),
        samples=(
            int(sample.get("min_samples_per_task", 1)),
            int(sample.get("max_samples_per_task", 1000)),
        ),
        text_ids=sample.get("type") == "character",
        longest_id=int(sample.get("max_length", 100)),
        compound=None if compound is None else tuple(compound),
    )


def _rules(task: Any) -> dict[str, Any]:
    return {name: rule for name, rule in task["output_type"].items() if isinstance(rule, dict)}


def _ids(rule: Any) -> Any:
    return rule.get("output_type_id") or rule.get("type_id") or {}


def _listed(ids: Any, *keys: str) -> list[Any]:
    """A lone "NA" means that the column is blank. Among others, it may be Namibia."""
    lists = (ids.get(key) or [] for key in keys or ("required", "optional"))
    listed = [entry for entries in lists for entry in entries if entry is not None]
    return [] if listed == ["NA"] else list(dict.fromkeys(listed))


def _type(entries: list[Any]) -> str:
    if entries and all(isinstance(entry, int | float) for entry in entries):
        return "integer" if all(isinstance(entry, int) for entry in entries) else "double"
    return "Date" if entries and all(_DATE.fullmatch(str(e)) for e in entries) else "character"


def _settings(folder: Path | None, name: str) -> dict[str, Any]:
    if folder is None or not (path := folder / "hub-config" / name).is_file():
        return {}
    try:
        return dict(json.loads(path.read_text("utf-8-sig")))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Could not read {path} as JSON. Update the checkout.") from error
