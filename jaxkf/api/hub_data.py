"""The round of a submission, and each target's data as that round sees them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.data.downloads import stale_notes
from jaxkf.data.hubs.calendar import (
    PERIOD_DAYS,
    Calendar,
    calendar_of,
    require_round,
    round_after,
    usual_weekday,
)
from jaxkf.data.hubs.config import Hub, Task
from jaxkf.data.hubs.series import series_keys, some, state_codes
from jaxkf.data.hubs.target_data import TargetData, TargetFinder, hub_population
from jaxkf.data.panel import Panel, vintages_of
from jaxkf.data.population import Population, given_population
from jaxkf.data.reader import read
from jaxkf.data.totals import SATURDAY, trailing_totals
from jaxkf.errors import InputError
from jaxkf.output.hub.one_target import contradiction
from jaxkf.results.submission import Omission
from jaxkf.results.tables import stale_locations


@dataclass
class RoundData:
    """What a round is forecast from, as `round_data` gathers it.

    Attributes:
        date: The round.
        series: The data of each target that has usable ones.
        calendars: Those of the tasks of these targets.
        problems: Why each other target has none.
        omissions: The series that were set aside.
        stale: Which data are out of date.
        warnings: What else the user should know.
    """

    date: pd.Timestamp
    series: dict[str, TargetData]
    calendars: dict[Task, Calendar]
    problems: dict[str, str]
    omissions: list[Omission] = field(default_factory=list)
    stale: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def round_data(
    hub: Hub,
    folder: Path,
    date: pd.Timestamp | None,
    given: Mapping[str, Any],
    population: Population | None,
    offset: int | None,
    offline: bool,
) -> RoundData:
    """Find every target's data, and cut them to `date` or to the round that follows the newest."""
    if date is not None:
        require_round(date, list(hub.tasks))
    tasks = [t for t in (hub.tasks if date is None else hub.tasks_of(date)) if t.role == "series"]
    finder, series, problems = TargetFinder(hub, folder), {}, {}
    calendars: dict[Task, Calendar] = {}
    for target in dict.fromkeys(task.target for task in tasks):
        own = [task for task in tasks if task.target == target]
        task = own[-1].joined(own)
        try:
            found = _given(given[target], task, offline) if target in given else finder.find(task)
            found = replace(found, panel=_by_period(found.panel, task))
            calendars |= {t: calendar_of(hub, t, found.panel.dates[-1], offset) for t in own}
            series[target] = found
        except InputError as error:
            if target in given:
                raise InputError(f"--data for {target!r}: {error}") from error
            problems[target] = str(error)
    if not series:
        raise nothing_to_send(problems)
    newest = max(found.panel.dates[-1] for found in series.values())
    gathered = RoundData(date or round_after(newest, calendars), {}, calendars, problems)
    for task in reversed(hub.tasks_of(gathered.date)):
        if task.target in series:
            try:
                found = _as_known(series.pop(task.target), task, gathered, chosen=date is not None)
            except InputError as error:
                problems[task.target] = str(error)
                continue
            gathered.series[task.target] = _with_population(found, folder, population)
            gathered.stale += stale_notes(found.panel.notes)
            gathered.warnings += [f"{task.target}: {note}" for note in found.notes]
            gathered.warnings += filter(None, [calendars[task].doubt])
    return gathered


def nothing_to_send(problems: Mapping[str, str]) -> InputError:
    """The error for a hub none of whose targets can be forecast."""
    reasons = "".join(f"\n  {target}: {reason}" for target, reason in list(problems.items())[:8])
    reasons = reasons or " None is a series some periods ahead."
    return InputError(f"No target of the hub can be forecast.{reasons}")


def _given(source: Any, task: Task, offline: bool) -> TargetData:
    """The user's own data for a target."""
    panel = source if isinstance(source, Panel) else read(source, offline=offline)
    if reason := contradiction(task, panel):
        raise InputError(reason)
    keys, notes = series_keys(panel.locations, task), []
    if others := [name for name in panel.locations if name not in keys.index]:
        notes.append(f"The hub takes no such location: {some(others)}.")
    origin = "the data given" if isinstance(source, Panel | pd.DataFrame) else Path(source).name
    return TargetData(panel.select(keys.index), keys, origin, tuple(notes))


def _by_period(panel: Panel, task: Task) -> Panel:
    """The data in the hub's periods. Days are totalled by its weeks."""
    days = PERIOD_DAYS.get(task.unit, panel.period_days)
    if (panel.period_days, days) == (1, 7):
        ends = panel.dates.day_of_week == (
            usual_weekday(task.dates) if len(task.dates) else SATURDAY
        )
        if ends.sum() > 1:
            values = trailing_totals(panel, 7)[:, ends] / (1 if panel.kind == "count" else 7)
            if task.terms.cumulative:
                values = np.diff(np.nancumsum(panel.values, axis=1)[:, ends], prepend=0)
            changes: dict[str, Any] = {"compartments": {}, "vintages": {}, "ranges": None}
            changes |= {"period_days": 7, "cumulative": task.terms.cumulative}
            return replace(panel, dates=panel.dates[ends], values=values, **changes)
    if panel.period_days != days:
        raise InputError(f"The hub forecasts by {task.unit}, but the data come by {panel.unit}.")
    return panel


def _as_known(found: TargetData, task: Task, gathered: RoundData, chosen: bool) -> TargetData:
    """The data that the round could see, without the series that have stopped."""
    panel, calendar, notes = found.panel, gathered.calendars[task], list(found.notes)
    expected = calendar.expected(gathered.date)
    if panel.dates[-1] > expected:
        published = max(gathered.date, task.deadline(gathered.date) or gathered.date)
        vintages = vintages_of(panel)
        known = (vintages.releases <= published) & (vintages.ends <= expected)
        if known.any():
            panel = replace(panel, vintages=vintages.keep(known))
        else:
            notes.append("No vintage is as old as the round, so the data hold later revisions.")
        panel = panel.until(expected)
    if calendar.is_late(panel.dates[-1], gathered.date):
        late = (
            f"Its data end on {panel.dates[-1]:%Y-%m-%d}, and the round expects data to "
            f"{expected:%Y-%m-%d}."
        )
        if not chosen:
            raise InputError(
                f"{late} Update them, or give --reference-date {gathered.date:%Y-%m-%d}."
            )
        gathered.stale.append(f"{task.target}: {late}")
    kept = _reporting(panel, found.keys, task, gathered)
    return TargetData(panel.select(kept), found.keys.loc[kept], found.origin, tuple(notes))


def _reporting(panel: Panel, keys: pd.DataFrame, task: Task, gathered: RoundData) -> list[str]:
    """The series with recent data. One that the hub requires is kept, however old."""
    required = {entry for name in task.series_columns[:1] for entry in task.required.get(name, ())}
    stopped, kept = set(stale_locations(panel)), []
    for name, values in zip(panel.locations, panel.values, strict=True):
        dates = panel.dates[np.isfinite(values)]
        if len(dates) and (name not in stopped or required & set(keys.loc[name])):
            kept.append(name)
        elif len(dates):
            reason = f"Its last value is of {dates[-1]:%Y-%m-%d}."
            gathered.omissions.append(Omission(task.target, name, reason))
    if not kept:
        raise InputError("None of its locations has recent data.")
    seen = keys.loc[list(panel.locations)][panel.observations > 0]
    own = (each for each in gathered.calendars if each.target == task.target)
    every = task.joined(each for each in own if gathered.date in each.rounds)
    for column in task.series_columns:
        absent = (entry for entry in every.allowed[column] if entry not in set(seen[column]))
        gathered.omissions += [Omission(task.target, entry, "No data.") for entry in absent]
    return kept


def _with_population(found: TargetData, folder: Path, given: Population | None) -> TargetData:
    """The user's populations, else the hub's, else the reader's. Strata have only the user's."""
    whole = found.keys.shape[1] > 0 and found.keys.iloc[:, 0].is_unique
    names = list(found.keys.iloc[:, 0] if whole else found.panel.locations)
    if given is None:
        people = hub_population(folder, names)
    else:
        people = given_population(given, names, bool(state_codes(names)))
    return (
        found if people is None else replace(found, panel=replace(found.panel, population=people))
    )
