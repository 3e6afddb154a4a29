"""Simulated reporting delays, for the nowcast's benchmark and tests."""

import numpy as np
import pandas as pd
from scipy.stats import gamma

from jaxkf.data.panel import Panel

WEEKDAYS = np.array([1.3, 1.3, 1.2, 1.1, 1.0, 0.5, 0.2])


def simulate_reports(
    sizes, periods, period_days=1, mean_delay=5.0, longest=30, noise=0.15, drift=0.02, seed=0
):
    """Reports by (location, date, delay), of epidemics that peak at about `sizes` a period.

    Each report waits with a hazard that drifts, varies from release to release by `noise`, and,
    in daily data, is low at weekends. A slow release leaves a backlog for the next.
    """
    random = np.random.default_rng(seed)
    places, weeks = len(sizes), np.arange(periods) * period_days / 7
    waves = np.sin(2 * np.pi * weeks / 26 + random.uniform(0, 2 * np.pi, (places, 1))) - 1
    wander = np.cumsum(random.normal(0, 0.08 * (period_days / 7) ** 0.5, (places, periods)), axis=1)
    rate = np.array(sizes)[:, None] * np.exp(waves + wander - wander.mean(axis=1, keepdims=True))
    waiting = random.poisson(rate * random.gamma(100, 1 / 100, rate.shape))

    usual = -np.diff(gamma.logsf(np.arange(longest + 2), 2, scale=mean_delay / 2))
    releases = periods + longest
    pace = np.cumsum(random.normal(0, drift * (period_days / 7) ** 0.5, releases))
    pace = np.exp(
        pace + random.normal(0, 0.2, (places, 1)) + random.normal(0, noise, (places, releases))
    )
    if period_days == 1:
        pace *= WEEKDAYS[np.arange(releases) % 7]
    reports = np.zeros((places, periods, longest + 1))
    for delay in range(longest + 1):
        chance = -np.expm1(-usual[delay] * pace[:, delay : delay + periods])
        reports[..., delay] = waiting if delay == longest else random.binomial(waiting, chance)
        waiting = waiting - reports[..., delay].astype(int)
    return reports


def as_vintages(reports, period_days=1, first=1):
    """A panel with a release on the last day of each period, from the period `first` on."""
    places, periods, delays = reports.shape
    dates = pd.date_range("2024-01-01", periods=periods, freq=f"{period_days}D")
    names, so_far = [f"place {row}" for row in range(places)], reports.cumsum(axis=2)
    vintages = {}
    for now in range(first, periods):
        known = np.arange(now + 1)
        values = so_far[:, known, np.minimum(now - known, delays - 1)]
        vintages[dates[now]] = Panel(names, dates[known], values, period_days, simulated=True)
    return Panel(names, dates, values, period_days, simulated=True, vintages=vintages)
