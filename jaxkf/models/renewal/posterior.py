"""Draws of each location's parameters, over all the forms of the model.

Each form is climbed to its peak, and weighed by Laplace's approximation there. A lane carries one
derivative of the filter, and the curvature is the sum of each day's gradient squared. So the whole
search needs one compiled program, where `learning.maximise_batch` would compile one for each form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int, Shaped
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from jaxkf._runtime.devices import take
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.dynamics import Lags
from jaxkf.models.renewal.parameters import FORMS, Form, Parameters
from jaxkf.models.renewal.passes import TINY, Draws, daily_slopes, in_groups, log_likelihoods

DRAWS = 64
_MOST_ROUNDS, _LONGEST_STEP = 40, 1.5
# Of the log-density, which the parameters' own uncertainty moves by several. It is for each year of
# data, so that a longer series takes no more rounds.
_TOLERANCE = 0.1
_HOPELESS = 6  # A form that stays this many nats behind would get no draw.
_PATIENCE = 3  # How many times its promised gain a form may yet make.
_MOST_LOG_WEIGHT = 1.5  # So that no lucky draw crowds out the rest.
_DAYS_AT_ONCE = 100_000


class Posterior(NamedTuple):
    """For each location."""

    draws: Draws
    forms: Int[np.ndarray, "location draw"]  # as places in `FORMS`
    status: Shaped[np.ndarray, " location"]


@dataclass
class _Search:
    """One form's best points so far, in standard scores, and the steps to try next."""

    form: Form
    point: Float[np.ndarray, "location score"]
    height: Float[np.ndarray, " location"]  # the log of the likelihood times the prior
    slope: Float[np.ndarray, "location score"]
    precision: Float[np.ndarray, "location score score"]
    step: Float[np.ndarray, "location score"]
    promise: Float[np.ndarray, " location"]  # the gain that seems to be left
    running: Bool[np.ndarray, " location"]

    @classmethod
    def start(cls, form: Form, count: int) -> "_Search":
        point, slope, step = np.zeros((3, count, form.size))
        precision, lowest = np.tile(np.eye(form.size), (count, 1, 1)), np.full(count, -np.inf)
        return cls(
            form, point, lowest, slope, precision, step, np.zeros(count), np.ones(count, bool)
        )

    @property
    def evidence(self) -> Float[np.ndarray, " location"]:
        return np.log(self.form.chance) + self.height - np.linalg.slogdet(self.precision)[1] / 2

    def trials(self) -> tuple[Int[np.ndarray, " set"], Complex[np.ndarray, "set parameter"]]:
        """For each running location, the next point, once for each score to differentiate by."""
        nudges = 1j * TINY * np.eye(self.form.size)
        scores = (self.point + self.step)[self.running, None] + nudges[None]
        owners = np.flatnonzero(self.running).repeat(len(nudges))
        return owners, self.form.values(scores.reshape(-1, self.form.size))

    def move(
        self, terms: Float[np.ndarray, "set day"], slopes: Float[np.ndarray, "set day"]
    ) -> None:
        """Take in the trials' daily log-densities and their derivatives."""
        rows, size = np.flatnonzero(self.running), self.form.size
        terms, daily = (each.reshape(len(rows), size, each.shape[1]) for each in (terms, slopes))
        point = (self.point + self.step)[rows]
        height = terms[:, 0].sum(axis=1) - (point**2).sum(axis=1) / 2
        better = (height > self.height[rows]) & np.isfinite(daily).all(axis=(1, 2))
        worse, rows = rows[~better], rows[better]
        self.step[worse] /= 3
        self.promise[worse] /= 3

        point, height, daily = point[better], height[better], daily[better].clip(-1e4, 1e4)
        slope, precision = daily.sum(axis=2) - point, daily @ daily.mT + np.eye(size)
        curvature = _through_secant(precision, self.step[rows], self.slope[rows] - slope)
        step = np.linalg.solve(curvature, slope[..., None])[..., 0]
        share = 1 / np.maximum(abs(step).max(axis=1) / _LONGEST_STEP, 1)
        foreseen = (slope * step).sum(axis=1) * share * (1 - share / 2)
        gained = np.nan_to_num(height - self.height[rows], posinf=1)
        self.step[rows] = share[:, None] * step
        self.promise[rows] = np.maximum(foreseen, gained / 4)
        self.point[rows], self.height[rows] = point, height
        self.slope[rows], self.precision[rows] = slope, precision
        enough = _TOLERANCE * max(terms.shape[2] / 365, 1)
        self.running &= (self.promise > enough) & np.isfinite(self.height)


def fit(lags: Lags, days: Days) -> Posterior:
    """Each location's result depends on its own days alone."""
    groups = (take(days, rows) for rows in in_groups(days, _DAYS_AT_ONCE))
    parts = (_drawn(lags, group, _climb(lags, group)) for group in groups)
    return Posterior(*map(np.concatenate, zip(*parts, strict=True)))


def _climb(lags: Lags, days: Days) -> list[_Search]:
    searches = [_Search.start(form, len(days.count)) for form in FORMS]
    for done in range(_MOST_ROUNDS):
        running = [search for search in searches if search.running.any()]
        if not running:
            break
        owners, sets = zip(*(search.trials() for search in running), strict=True)
        found = daily_slopes(lags, days, np.concatenate(owners), np.concatenate(sets))
        ends = np.cumsum([len(each) for each in owners])
        for search, *own in zip(running, *(np.split(x, ends[:-1]) for x in found), strict=True):
            search.move(*own)
        best = np.max([search.evidence for search in searches], axis=0)
        for search in running if done else []:
            search.running &= search.evidence > best - _HOPELESS - _PATIENCE * search.promise
    return searches


def _through_secant(precision: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """A BFGS update by the last step, since squared gradients overstate the curvature far off."""
    pushed = (precision @ step[..., None])[..., 0]
    assumed = (step * pushed).sum(axis=1)[:, None, None] + 1e-12
    found = (step * fall).sum(axis=1)[:, None, None]
    # Powell's damping keeps the result positive.
    share = 0.9 * assumed / np.maximum(assumed - found, 0.9 * assumed)
    fall = share[:, 0] * fall + (1 - share[:, 0]) * pushed
    found = share * found + (1 - share) * assumed
    gained, lost = fall[..., None] * fall[:, None], pushed[..., None] * pushed[:, None]
    return precision + np.where(assumed > 1e-8, gained / found - lost / assumed, 0)


def _drawn(lags: Lags, days: Days, searches: Sequence[_Search]) -> Posterior:
    """Draws from each form's Gaussian, resampled by how far the true density departs from that."""
    evidence = np.stack([search.evidence for search in searches], axis=1)
    forms, size = _resampled(evidence), len(Parameters._fields)
    even = ndtri(qmc.Sobol(size, seed=0).random(DRAWS))
    draws, log_weights = np.empty((*forms.shape, size)), np.empty(forms.shape)
    unfinished = np.zeros(len(forms), bool)
    for index, search in enumerate(searches):
        own, normal = forms == index, even[:, : search.form.size]
        # The covariance's Cholesky factor, which rounding could spoil if it came from an inverse.
        roots = np.linalg.inv(np.linalg.cholesky(search.precision[:, ::-1, ::-1]))[:, ::-1, ::-1]
        scores = search.point[:, None] + normal @ roots
        draws[own] = search.form.values(scores[own])
        log_weights[own] = ((normal**2 - scores**2).sum(axis=2) / 2 - search.height[:, None])[own]
        unfinished |= search.running & own.any(axis=1)
    rows = np.arange(len(forms))
    terms = log_likelihoods(lags, days, rows.repeat(DRAWS), draws.reshape(-1, size))
    log_weights += terms.sum(axis=1).reshape(forms.shape)
    kept = rows[:, None], _resampled(np.minimum(log_weights, _MOST_LOG_WEIGHT))
    failed = ~np.isfinite(log_weights).any(axis=1)
    status = np.select([failed, unfinished], ["not finite", "step limit"], "ok")
    return Posterior(draws[kept], forms[kept], status)


def _resampled(
    log_weights: Float[np.ndarray, "location option"],
) -> Int[np.ndarray, "location draw"]:
    """Each option as often as its weight says, without chance."""
    edges = softmax(np.fmax(log_weights, -1e300), axis=1).cumsum(axis=1)[:, None, :-1]
    return ((np.arange(DRAWS)[None, :, None] + 0.5) / DRAWS > edges).sum(axis=2)
