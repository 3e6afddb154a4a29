"""From a panel, its signals and its revisions to all that the forecast reads."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from jaxkf.data.cleaning import clean
from jaxkf.data.panel import Panel
from jaxkf.learning.priors import medians
from jaxkf.models.auto.calendar import Season
from jaxkf.models.auto.features import Features, features_of, late_days_of
from jaxkf.models.auto.parameters import SIGNAL_TERMS
from jaxkf.models.auto.revisions import Revisions
from jaxkf.models.auto.signals import Course, Link, link, signal_terms
from jaxkf.models.weekly.curves import Curves, curves_of
from jaxkf.models.weekly.dynamics import TREND_PRIORS, run_filter
from jaxkf.models.weekly.weeks import Grid, Weeks

_FIRST_PASS = {name: np.float64(value) for name, value in medians(TREND_PRIORS).items()}
# A signal that ends more days than this before the target is missing since then.
_STALE_DAYS = 14
# Features are made for a multiple of this many weeks ahead, so that most horizons compile alike.
_WEEKS_AHEAD = 32


class Signal(NamedTuple):
    """A signal's weeks, and its row and column for each of the target's, or -1.

    Its last row goes with the target's last, though it ends `offset` weeks later. So every past
    week sees as much of the signal as the origin does.
    """

    weeks: Weeks
    rows: Int[np.ndarray, " week"]
    columns: Int[np.ndarray, " location"]
    offset: float

    @classmethod
    def of(cls, signal: Panel, target: Panel, shape: tuple[int, ...]) -> Self:
        """A daily or weekly signal, for a target whose padded days have this shape."""
        signal = clean(signal)
        if (target.dates[-1] - signal.dates[-1]).days > _STALE_DAYS:
            dates = pd.date_range(signal.dates[0], target.dates[-1], freq=signal.step)
            added = ((0, 0), (0, len(dates) - len(signal.dates)))
            values = np.pad(signal.values, added, constant_values=np.nan)
            signal = replace(signal, dates=dates, values=values, compartments={}, ranges=None)
        weeks = Weeks.of(signal)
        rows = np.arange(len(weeks.days) - shape[0], len(weeks.days)).clip(-1)
        columns = np.full(shape[2], -1)
        columns[: len(target.locations)] = pd.Index(signal.locations).get_indexer(target.locations)
        return cls(weeks, rows, columns, (signal.dates[-1] - target.dates[-1]).days / 7)


class Inputs(NamedTuple):
    """A panel as arrays.

    Attributes:
        weeks: The counts, with the late reports that are expected.
        late: The mean and variance of what they add to the last week's log total.
        signals: By name.
    """

    weeks: Weeks
    late: dict[str, Grid]
    signals: dict[str, Signal]

    @classmethod
    def of(cls, panel: Panel, revisions: Revisions) -> Self:
        """The arrays of a panel and of the signals that it holds."""
        weeks = Weeks.of(revisions.complete(panel))
        mean, variance = late = np.zeros((2, *weeks.days[:, 0].shape))
        reported = np.isfinite(panel.values[:, -7 // panel.period_days :]).any(axis=1)
        late[:, -1, : len(reported)] = np.array(revisions)[:, :, 0] * reported
        signals = {
            name: Signal.of(signal, panel, weeks.days.shape)
            for name, signal in panel.signals.items()
        }
        return cls(weeks, {"late_reports": mean, "revision": variance}, signals)


class Evidence(NamedTuple):
    """All that the forecast reads, and what was found of each signal."""

    curves: Curves
    features: Features
    links: dict[str, Link]


def evidence_of(inputs: Inputs, ahead: int = 1) -> Evidence:
    """The evidence for at least `ahead` weeks. It is differentiable in all the counts."""
    ahead += -ahead % _WEEKS_AHEAD
    curves, features, course = _read(inputs.weeks, ahead)
    links, seasons = {}, []
    for name, signal in inputs.signals.items():
        _, other, its_course = _read(signal.weeks, ahead)
        its_course, season = _aligned(its_course, other.season, signal.rows, signal.columns)
        links[name] = link(course, its_course)
        seasons.append(season)
    terms = dict.fromkeys([*SIGNAL_TERMS, "signal_weight"], np.zeros(curves.logs.shape))
    season = features.season
    if links:
        terms, season = signal_terms(course, season, list(links.values()), seasons)
    local = {**features.local, **inputs.late, **terms}
    return Evidence(curves, features._replace(local=local, season=season), links)


def _read(weeks: Weeks, ahead: int) -> tuple[Curves, Features, Course]:
    curves = curves_of(weeks)
    first_pass = run_filter(_FIRST_PASS, curves.observed)
    late_days = np.zeros(curves.logs.shape)
    if weeks.days.shape[1] == 7:
        late_days = late_days_of(weeks.days, weeks.inside, weeks.unit)
    features, course = features_of(curves, first_pass, late_days, weeks.inside, weeks.unit, ahead)
    return curves, features, course


@jax.jit
def _aligned(
    course: Course, season: Season, rows: Int[Array, " week"], columns: Int[Array, " location"]
) -> tuple[Course, Season]:
    exists = (rows >= 0)[:, None] & (columns >= 0)[None, :]
    return (
        jax.tree.map(lambda grid: grid[rows][:, columns] * exists, course),
        jax.tree.map(lambda terms: terms[rows] * (rows >= 0)[:, None], season),
    )
