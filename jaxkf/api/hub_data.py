"""The round of a submission, and each target's data as that round sees them."""

from collections.abc import Iterable, Mapping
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
from jaxkf.data.hubs.config import Hub
from jaxkf.data.hubs.series import series_keys, some, state_codes
from jaxkf.data.hubs.target_data import TargetData, TargetFinder, hub_population
from jaxkf.data.hubs.tasks import Task
from jaxkf.data.panel import Panel, vintages_of
from jaxkf.data.population import Population, given_population
from jaxkf.data.reader import read
from jaxkf.data.totals import SATURDAY, trailing_totals
from jaxkf.errors import InputError
from jaxkf.output.hub.one_target import contradiction, misfiled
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
    loader = _Loader(TargetFinder(hub, folder), given, offline)
    if date is not None:
        require_round(date, list(hub.tasks))
    gathered = RoundData(date or _next_round(hub, loader, offset), {}, {}, {})
    for target, own in _series_tasks(hub.tasks_of(gathered.date)).items():
        try:
            found = loader.load(own)
            last = found.panel.dates[-1]
            gathered.calendars |= {task: calendar_of(hub, task, last, offset) for task in own}
        except InputError as error:
            gathered.problems[target] = loader.reason(target, error)
            continue
        try:
            found = _as_known(found, own, gathered, chosen=date is not None)
        except InputError as error:
            gathered.problems[target] = str(error)
            continue
        gathered.series[target] = _with_population(found, folder, population)
        gathered.stale += stale_notes(found.panel.notes)
        gathered.warnings += [f"{target}: {note}" for note in found.notes]
        gathered.warnings += filter(None, [gathered.calendars[own[-1]].doubt])
    return gathered


def nothing_to_send(problems: Mapping[str, str]) -> InputError:
    """The error for a hub none of whose targets can be forecast."""
    alike: dict[str, list[str]] = {}
    for target, reason in problems.items():
        alike.setdefault(reason, []).append(target)
    lines = [f"\n  {some(targets)}: {reason}" for reason, targets in alike.items()]
    return InputError(f"No target of the hub can be forecast.{''.join(lines[:8])}")


class _Loader:
    """Each target's data, from the user or the checkout, as some of its tasks spell them."""

    def __init__(self, finder: TargetFinder, given: Mapping[str, Any], offline: bool) -> None:
        self._finder, self._given, self._offline = finder, given, offline
        self._panels: dict[str, Panel] = {}
        self._loaded: dict[tuple, TargetData] = {}

    def load(self, tasks: list[Task]) -> TargetData:
        task = tasks[-1].joined(tasks)
        key = (task.target, *(frozenset(task.allowed[name]) for name in task.series_columns))
        if key not in self._loaded:
            found = self._own(task) if task.target in self._given else self._finder.find(task)
            self._loaded[key] = replace(found, panel=_by_period(found.panel, task))
        return self._loaded[key]

    def reason(self, target: str, error: InputError) -> str:
        """Why a target is left out. One whose data the user gave stops the run instead."""
        if target in self._given:
            raise InputError(f"--data for {target!r}: {error}") from error
        return str(error)

    def _own(self, task: Task) -> TargetData:
        source = self._given[task.target]
        if task.target not in self._panels:
            is_read = isinstance(source, Panel)
            self._panels[task.target] = source if is_read else read(source, offline=self._offline)
        panel = self._panels[task.target]
        if reason := contradiction(task, panel):
            raise InputError(reason)
        keys = series_keys(panel.locations, task)
        notes = list(filter(None, [misfiled(task, panel)]))
        if others := [name for name in panel.locations if name not in keys.index]:
            notes.append(f"The hub takes no such location: {some(others)}.")
        origin = "the data given" if isinstance(source, Panel | pd.DataFrame) else Path(source).name
        return TargetData(panel.select(keys.index), keys, origin, tuple(notes))


def _series_tasks(tasks: Iterable[Task]) -> dict[str, list[Task]]:
    by_target: dict[str, list[Task]] = {}
    for task in (task for task in tasks if task.role == "series"):
        by_target.setdefault(task.target, []).append(task)
    return by_target


def _next_round(hub: Hub, loader: _Loader, offset: int | None) -> pd.Timestamp:
    """The round that follows the newest data. Seasons may differ in their columns and weekdays."""
    calendars: dict[Task, Calendar] = {}
    problems: dict[str, str] = {}
    ends: list[pd.Timestamp] = []
    for target, own in _series_tasks(hub.tasks).items():
        errors, last = [], None
        for columns in dict.fromkeys(tuple(task.series_columns) for task in reversed(own)):
            try:
                alike = [task for task in own if tuple(task.series_columns) == columns]
                last = last or loader.load(alike).panel.dates[-1]
            except InputError as error:
                errors.append(error)
        for task in reversed(own) if last else ():
            try:
                calendars[task] = calendar_of(hub, task, last, offset)
                ends.append(last)
            except InputError as error:
                errors.append(error)
        if calendars.keys().isdisjoint(own):
            problems[target] = loader.reason(target, errors[0])
    if not calendars:
        alone = "It follows from a series, and the hub has none."
        raise nothing_to_send(problems or {t.target: t.obstacle or alone for t in hub.tasks})
    return round_after(max(ends), calendars)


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


def _as_known(found: TargetData, own: list[Task], gathered: RoundData, chosen: bool) -> TargetData:
    """The data that the round could see, without the series that have stopped."""
    task = own[-1].joined(own)
    panel, calendar, notes = found.panel, gathered.calendars[own[-1]], list(found.notes)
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
    for column in task.series_columns:
        absent = (entry for entry in task.allowed[column] if entry not in set(seen[column]))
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
