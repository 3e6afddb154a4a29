"""Simulated weekly panels with a known structure, for the models that pool locations."""

import numpy as np
import pandas as pd

from jaxkf import Panel

# All share one padded shape, so each model compiles once.
LOCATIONS, WEEKS = 16, 128
DATES = pd.date_range("2015-01-03", periods=WEEKS, freq="7D")


def weekly_panel(values):
    names = tuple(f"place {number}" for number in range(len(values)))
    return Panel(names, DATES[-values.shape[1] :], values, period_days=7)


def damped_walks(rng, count, damping, deviation):
    slopes = np.zeros((count, WEEKS))
    for week in range(1, WEEKS):
        slopes[:, week] = damping * slopes[:, week - 1] + rng.normal(0, deviation, count)
    levels = np.zeros_like(slopes)
    for week in range(1, WEEKS):
        levels[:, week] = 0.95 * levels[:, week - 1] + slopes[:, week]
    return levels


def waves(seed=0, common=0.1, local=0.05, shape=0.0):
    """Poisson counts around a common and a local damped trend, plus `shape` on the log scale."""
    rng = np.random.default_rng(seed)
    logs = damped_walks(rng, 1, 0.8, common) + damped_walks(rng, LOCATIONS, 0.8, local)
    sizes = np.geomspace(100, 5000, LOCATIONS)[:, None]
    return weekly_panel(rng.poisson(sizes * np.exp(logs + shape)).astype(float))


def yearly(height):
    return height * np.cos(2 * np.pi * np.arange(WEEKS) * 7 / 365.25)
