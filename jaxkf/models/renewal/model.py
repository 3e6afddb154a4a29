"""The renewal model's settings, and its steps from a panel to R and a forecast."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxkf._runtime.devices import map_series
from jaxkf.data.panel import Panel
from jaxkf.filters.core.timeline import pick
from jaxkf.learning.optimise import maximise_batch
from jaxkf.learning.parameters import Prior
from jaxkf.models.base import Estimates, Model, Prediction, StandardErrors, Tracking
from jaxkf.models.blocks import generator
from jaxkf.models.renewal import bands, lags, late_reports
from jaxkf.models.renewal.days import IMPORTED, Days
from jaxkf.models.renewal.dynamics import PRIORS, Lags, Parameters, from_scores, with_scores
from jaxkf.models.renewal.filtering import Likelihood
from jaxkf.models.renewal.paths import draw_counts, draw_states
from jaxkf.models.renewal.posterior import AsKnown, Filter, Smoother, covariance, plausible
from jaxkf.models.renewal.weekdays import weekday_weights
from jaxkf.progress import progress

_FEWEST_CASES = 50
_TOLERANCE = 0.1  # Of the log-likelihood, which the parameters' own uncertainty moves by about 4.
# Searches start at these standard scores. A short series can be read as a rough R or as a steady
# one that jumps, so both are tried. A long one starts nearer to what real reports are like.
_SHORT_STARTS = Parameters(0, 0, 0, 0, 0, 0, 0, 0), Parameters(-1.4, 0, 1, 0, 0, 0, 0, 0)
_LONG_STARTS, _LONG_DAYS = (Parameters(-0.7, 0.2, -0.8, -0.5, 0.9, -0.7, 2, 0.5),), 366
_ARRIVAL_DAYS = 182  # How far back first cases are counted, for the rate of new ones.
_MOST_GROWTH = 1000  # A forecast's daily infections stop at this multiple of the highest count.


@dataclass(frozen=True, kw_only=True)
class Renewal(Model):
    """Infections follow the renewal equation, and reports are negative binomial about them.

    A day's infections are R times earlier days' infections, weighted by the generation time.
    log R wanders, bends and sometimes jumps; how much, and how noisy the reports are, is learned
    for each location. A signal called "imported" gives cases that were infected elsewhere.

    Attributes:
        generation_time: Days from an infection to those that it causes; required. The mean and
            standard deviation of a gamma distribution, or a probability for each day. A list
            starts at day 1, or at day 0 if its first entry is 0.
        delay: Days from infection to report, in the same forms; a list starts at day 0. With
            None, R is dated by the reports.
        nowcast: Whether data with vintages have their late reports added first.
        clean: Whether to treat reporting artefacts first.

    Raises:
        InputError: If either is not a distribution, or on fitting without a generation time.

    References:
        Fraser (2007), Estimating individual and household reproduction numbers in an emerging
        epidemic.
    """

    name: ClassVar[str] = "renewal"
    needs_counts: ClassVar[bool] = True
    takes_months: ClassVar[bool] = False
    takes_signals: ClassVar[bool] = True
    generation_time: tuple[float, ...] | None = None
    delay: tuple[float, ...] | None = None
    nowcast: bool = True

    def __post_init__(self) -> None:
        for name in ("generation_time", "delay"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, lags.as_setting(name, getattr(self, name)))

    def prepare(self, panel: Panel) -> Panel:
        lags.as_setting("generation_time", self.generation_time)
        return super().prepare(panel)

    def minimum_length(self, panel: Panel) -> int:
        return 3

    def learn(self, panel: Panel, previous: Estimates | None = None) -> Estimates:
        late = late_reports.estimate(panel) if self.nowcast else {}
        days = self._days(panel, late)
        long = panel.period_days * len(panel.dates) > _LONG_DAYS
        starts = with_scores(np.moveaxis(_starts(panel, previous, long), 2, 0))
        best = maximise_batch(
            Likelihood(self._lags, by_differences=not long),
            starts,
            days,
            max_steps=80,
            tolerance=_TOLERANCE,
        )
        scores = np.stack([prior.raw for prior in best.model], axis=1)
        few = np.nansum(days.count, axis=1) < _FEWEST_CASES
        local = {
            **from_scores(scores.T)._asdict(),
            "_covariance": covariance(self._lags, scores, days),
            **late,
        }
        return Estimates(panel.locations, tuple(np.where(few, bands.FEW, best.status)), local)

    def track(self, panel: Panel, estimates: Estimates) -> Tracking:
        with progress("Estimating R", 3) as advance:
            days, sets, known = self._filter(panel, estimates)
            advance(1)
            hindsight = map_series(Smoother(self._lags), sets, days, known.guess)
            advance(2)
        notes = [
            (name, "The search for R's likeliest course did not settle, so it may be off.")
            for name in np.array(panel.locations, object)[~hindsight.converged]
        ]
        notes += [
            ("", f"The signal {name} is not used. This model takes only one called {IMPORTED}.")
            for name in panel.signals
            if name != IMPORTED
        ]
        states = bands.states(panel, days, known, hindsight, self._generation)
        ends = slice(panel.period_days - 1, panel.period_days * len(panel.dates), panel.period_days)
        return Tracking(
            np.asarray(known.log_likelihoods)[:, 0].sum(axis=1),
            states,
            residuals=np.asarray(known.residuals)[:, ends],
            notes=tuple(notes),
            details={"converged": np.asarray(hindsight.converged)},
        )

    def predict(
        self, panel: Panel, estimates: Estimates, horizon: int, samples: int, key: PRNGKeyArray
    ) -> Prediction:
        days, sets, known = self._filter(panel, estimates)
        period, past = panel.period_days, panel.period_days * len(panel.dates)
        # The paths start on the day after the data, from the belief about that day.
        weights = np.ones((len(panel.locations), horizon * period))
        if period == 1:
            weights = weekday_weights(panel.values, past + horizon)[:, past:]
        recent = slice(max(past - _ARRIVAL_DAYS, period), past)
        outside = (days.seed > 0)[:, recent].sum(axis=1) + 0.5
        arrivals = outside / _ARRIVAL_DAYS + days.imported[:, max(past - 14, 0) : past].mean(axis=1)
        most = _MOST_GROWTH * np.nanmax(panel.values, axis=1, initial=1) / period
        paths = np.full((len(panel.locations), samples, horizon), np.nan, np.float32)
        chosen, random = np.arange(samples) % known.next.mean.shape[1], generator(key)
        for row in np.flatnonzero(np.isfinite(known.next.covariance).all(axis=(1, 2, 3))):
            state = draw_states(pick(known.next, row), chosen, random)
            parameters = pick(sets, (row, 1 + chosen))
            counts = draw_counts(
                self._lags, parameters, state, weights[row], arrivals[row], most[row], random
            )
            paths[row] = counts.reshape(samples, horizon, period).sum(axis=2)
        return Prediction(paths)

    def uncertainty(self, panel: Panel, estimates: Estimates) -> Mapping[str, StandardErrors]:
        scores = _scores(estimates).T
        deviations = np.sqrt(estimates.local["_covariance"].diagonal(axis1=1, axis2=2)).T
        above, below = (np.array(from_scores(scores + step * deviations)) for step in (1e-3, -1e-3))
        return {
            name: StandardErrors(errors, np.full(len(errors), ""))
            for name, errors in zip(Parameters._fields, (above - below) / 2e-3, strict=True)
        }

    @property
    def _generation(self) -> lags.ByDay:
        return lags.generation_probabilities(
            lags.as_setting("generation_time", self.generation_time)
        )

    @property
    def _delay(self) -> lags.ByDay:
        return lags.delay_probabilities(self.delay)

    @property
    def _mean_lags(self) -> tuple[float, float]:
        return lags.mean_lag(self._generation), lags.mean_lag(self._delay)

    @property
    def _lags(self) -> Lags:
        return Lags.of(lags.chain(tuple(self._generation)), lags.chain(tuple(self._delay)))

    def _days(self, panel: Panel, late: Mapping[str, np.ndarray]) -> Days:
        completed, errors = late_reports.added(panel, late)
        return Days.of(completed, errors, self._generation, self._delay)

    def _filter(self, panel: Panel, estimates: Estimates) -> tuple[Days, Parameters, AsKnown]:
        late = late_reports.current(panel, estimates.local) if self.nowcast else {}
        days = self._days(panel, late)
        sets = plausible(_scores(estimates), estimates.local["_covariance"])
        following = np.full(len(panel.locations), panel.period_days * len(panel.dates))
        return days, sets, map_series(Filter(self._lags), sets, days, following)


def _starts(panel: Panel, previous: Estimates | None, long: bool) -> np.ndarray:
    """Standard scores, [location, start, parameter], of which the first is any earlier fit's."""
    starts = np.array([_LONG_STARTS if long else _SHORT_STARTS] * len(panel.locations), float)
    if previous is not None:
        earlier = dict(zip(previous.locations, _scores(previous), strict=True))
        for row, name in enumerate(panel.locations):
            starts[row, 0] = earlier.get(name, starts[row, 0])
    return starts


def _scores(estimates: Estimates) -> np.ndarray:
    """The standard scores of each location's parameters under their priors."""
    priors = (
        Prior(prior.median, prior.spread, prior.scale, start=estimates.local[name])
        for name, prior in PRIORS._asdict().items()
    )
    return np.stack([prior.raw for prior in priors], axis=1)
