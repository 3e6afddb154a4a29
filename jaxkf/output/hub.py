"""Forecasts as hubverse model-output files."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from jaxkf.data.population import us_fips
from jaxkf.errors import InputError, choices
from jaxkf.evaluation.origins import parse_date
from jaxkf.models.base import QUANTILE_LEVELS
from jaxkf.output.atomic import atomic_path
from jaxkf.output.csv_files import write_csv
from jaxkf.output.hub_rules import HubRules, hub_rules
from jaxkf.results.forecast import ForecastRecord

FORMATS = ("csv", "parquet")
_TASK = ["reference_date", "horizon", "target", "target_end_date", "location"]


def check_submission(model_id: str, format: str = "csv") -> None:
    """Refuse a name or format that no hub takes. It needs no forecast, so it can run first."""
    if not re.fullmatch(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+", model_id):
        raise InputError(
            f"{model_id!r} is not a hub's model name. Write TEAM-MODEL with one hyphen, and "
            "otherwise letters, digits and underscores."
        )
    if format not in FORMATS:
        raise InputError(f"No hub format is called {format!r}. {choices(format, FORMATS)}")


def write_submission(
    forecast: ForecastRecord,
    directory: str | os.PathLike[str],
    model_id: str,
    *,
    target: str | None = None,
    reference_date: str | pd.Timestamp | None = None,
    tasks: str | os.PathLike[str] | None = None,
    format: str = "csv",
    samples: bool = False,
) -> Path:
    """Write `directory/model-output/TEAM-MODEL/DATE-TEAM-MODEL.csv` and return its path.

    Locations and horizons that the hub does not take are left out, with a warning.

    Args:
        forecast: A forecast in the hub's time unit, usually weeks.
        directory: A hub's checkout, or any folder.
        model_id: TEAM-MODEL, as registered at the hub.
        target: By default the one count target in `tasks`, or else FluSight's admissions.
        reference_date: The round, which is horizon 0. By default the first forecast period.
        tasks: The hub's tasks.json or checkout, to follow and check against.
        format: "csv" or "parquet".
        samples: Add sample trajectories even if the hub does not require them.
    """
    check_submission(model_id, format)
    reference = parse_date(reference_date, "--reference-date") or forecast.dates[0]
    if tasks is None:
        _check_period(forecast, "week")
        if forecast.dates[0].day_name() != "Saturday" and target is None:
            raise InputError(
                f"The data's weeks end on {forecast.dates[0].day_name()}, but FluSight's end on "
                "Saturday. Date each week by its Saturday, or give another hub's --hub-tasks."
            )
    rules = hub_rules(tasks, target, reference)
    _check_period(forecast, rules.unit)
    name = forecast.fit.data.name
    if target is None and tasks is None and not re.search("value|observ|flu|hosp|admi", name, re.I):
        _warn(f"{name!r} is submitted as {rules.target!r}. To change that, give --hub-target.")

    cells = _cells(forecast, rules, reference)
    parts = [_quantile_rows(forecast, rules, cells)]
    if samples or (rules.samples and rules.samples.required):
        parts.append(_sample_rows(forecast, rules, cells))
    table = pd.concat(parts, ignore_index=True)
    if table["value"].max() > rules.maximum:
        raise InputError(
            f"The forecast reaches {table['value'].max():g}, but {rules.target!r} is at most "
            f"{rules.maximum:g}. Check --hub-target and --value."
        )
    kept = [role for role in _TASK if role in rules.columns]
    table = table[[*kept, "output_type", "output_type_id", "value"]]
    path = Path(directory, "model-output", model_id, f"{reference:%Y-%m-%d}-{model_id}.{format}")
    if format == "csv":
        return write_csv(table.rename(columns=rules.columns), path)
    return _write_parquet(table, rules, path)


def _check_period(forecast: ForecastRecord, unit: str) -> None:
    ours = "day" if forecast.period_days == 1 else "week"
    if ours != unit:
        advice = "Add --weekly." if unit == "week" else f"Forecast data that come by {unit}."
        raise InputError(f"The hub forecasts by {unit}, but this forecast is by {ours}. {advice}")


def _cells(forecast: ForecastRecord, rules: HubRules, reference: pd.Timestamp) -> pd.DataFrame:
    """The tasks to submit, each with its `row` and `step` in the forecast's arrays."""
    horizons, remainder = np.divmod((forecast.dates - reference).days, forecast.period_days)
    if remainder.any():
        raise InputError(
            f"The reference date {reference:%Y-%m-%d} is a {reference.day_name()}, but the "
            f"forecast's weeks end on {forecast.dates[0].day_name()}. Give such a day."
        )
    if horizons.max() < 0:
        raise InputError(
            f"The forecast ends on {forecast.dates[-1]:%Y-%m-%d}, before the reference date. "
            "Use newer data or a longer --horizon."
        )
    row, step = np.nonzero(np.isfinite(forecast.quantiles).all(axis=-1))
    cells = pd.DataFrame(
        {
            "row": row,
            "step": step,
            "reference_date": reference,
            "horizon": horizons[step],
            "target": rules.target,
            "target_end_date": forecast.dates[step],
            "location": _hub_locations(forecast.locations, rules)[row],
        }
    )
    for role in ("location", "horizon", "target_end_date"):
        values, allowed = cells[role].astype(str), rules.allowed.get(role)
        taken = values.isin(values if allowed is None else allowed)
        if not taken.any():
            raise InputError(
                f"The hub takes no {role} of this forecast ({_some(values)}); it takes "
                f"{_some(pd.Series(allowed))}. Check the data and --hub-tasks."
            )
        if not taken.all():
            _warn(f"Left out of the hub file, which takes no such {role}: {_some(values[~taken])}.")
        cells = cells[taken]
        absent = sorted(set(rules.required.get(role, ())) - set(values))
        if absent:
            raise InputError(
                f"The hub requires the {role} {_some(pd.Series(absent))}, which the forecast "
                "lacks. Check --location, --horizon and --reference-date."
            )
    if "location" not in rules.columns and cells["row"].nunique() > 1:
        raise InputError("The hub has no location column. Choose one with --location.")
    return cells


def _hub_locations(locations: tuple[str, ...], rules: HubRules) -> np.ndarray:
    """FIPS codes for US states, unless the hub spells them as the data do."""
    codes = [us_fips(name) for name in locations]
    # Among countries, Georgia is not a state.
    are_states = 2 * sum(code is not None for code in codes) > len(codes)
    allowed = set(rules.allowed.get("location", ()))
    spelled: dict[str, str] = {}
    for name, code in zip(locations, codes, strict=True):
        at_hub = code if code and are_states and name not in allowed else name
        if spelled.setdefault(at_hub, name) != name:
            raise InputError(
                f"{spelled[at_hub]!r} and {name!r} are both location {at_hub} at the hub. "
                "Spell it one way in the data."
            )
    return np.array(list(spelled), dtype=object)


def _quantile_rows(forecast: ForecastRecord, rules: HubRules, cells: pd.DataFrame) -> pd.DataFrame:
    levels = np.searchsorted(QUANTILE_LEVELS, rules.levels)
    values = forecast.quantiles[cells["row"], cells["step"]][:, levels]
    labels = np.tile([str(level) for level in rules.levels], (len(cells), 1))
    return _rows(cells, "quantile", labels, values, rules.whole)


def _sample_rows(forecast: ForecastRecord, rules: HubRules, cells: pd.DataFrame) -> pd.DataFrame:
    """A trajectory has one label over all its horizons."""
    if rules.samples is None:
        raise InputError(f"The hub takes no samples of {rules.target!r}. Leave them out.")
    count, drawn = rules.samples.count, forecast.paths.shape[1]
    if drawn < count:
        raise InputError(f"The hub needs {count} samples, not {drawn}. Forecast with more.")
    row, step = cells["row"].to_numpy(), cells["step"].to_numpy()
    first = np.zeros_like(row) if rules.samples.joint_over_locations else row * count
    numbers = first[:, None] + np.arange(1, count + 1)[None, :]
    labels = np.char.add("s" if rules.samples.text_ids else "", numbers.astype(str))
    return _rows(cells, "sample", labels, forecast.paths[row, :count, step], rules.samples.whole)


def _rows(
    cells: pd.DataFrame, output_type: str, labels: np.ndarray, values: np.ndarray, whole: bool
) -> pd.DataFrame:
    values = np.maximum(values.ravel().astype(float), 0)
    return cells.loc[cells.index.repeat(labels.shape[1])].assign(
        output_type=output_type,
        output_type_id=labels.ravel(),
        value=values.round().astype(np.int64) if whole else values,
    )


def _write_parquet(table: pd.DataFrame, rules: HubRules, path: Path) -> Path:
    """Hubs check a Parquet file's column types against their own."""
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError as error:
        raise InputError(
            "Parquet files need pyarrow. Run pip install pyarrow, or write CSV."
        ) from error
    types = {
        "reference_date": pa.date32(),
        "target_end_date": pa.date32(),
        "horizon": pa.int32(),
        "output_type_id": pa.string() if rules.text_ids else pa.float64(),
        "value": pa.float64(),
    }
    columns = {
        rules.columns.get(role, role): pa.array(table[role]).cast(types.get(role, pa.string()))
        for role in table.columns
    }
    with atomic_path(path) as draft:
        parquet.write_table(pa.table(columns), draft)
    return path


def _some(values: pd.Series, most: int = 6) -> str:
    distinct = values.unique()
    more = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + more


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
