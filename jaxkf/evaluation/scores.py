"""Scores of quantile forecasts at the hubs' 23 levels."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.errors import InputError, choices
from jaxkf.models.base import QUANTILE_LEVELS

MEDIAN = len(QUANTILE_LEVELS) // 2
# The central intervals in percent, widest first. Interval i runs from level i to level -1 - i.
INTERVALS = tuple(round(100 * (1 - 2 * level)) for level in QUANTILE_LEVELS[:MEDIAN])
# Where the levels that a fan chart draws are among them.
FAN_LEVELS = np.searchsorted(QUANTILE_LEVELS, [0.025, 0.25, 0.5, 0.75, 0.975])

_ERRORS = ("wis", "dispersion", "underprediction", "overprediction", "absolute_error")


def interval_score(
    quantiles: Float[np.ndarray, "*task level"], observed: Float[np.ndarray, "*task"]
) -> dict[str, Float[np.ndarray, "*task"]]:
    """The weighted interval score (Bracher et al., 2021), its three parts and the median's error.

    NaN where the forecast or the observation is missing.
    """
    excess = quantiles - observed[..., None]
    lower, median, upper = excess[..., :MEDIAN], excess[..., MEDIAN], excess[..., :MEDIAN:-1]
    weight = 2 / len(QUANTILE_LEVELS)
    parts = {
        "dispersion": weight * ((upper - lower) * QUANTILE_LEVELS[:MEDIAN]).sum(-1),
        "underprediction": weight * (np.maximum(-upper, 0).sum(-1) + np.maximum(-median, 0) / 2),
        "overprediction": weight * (np.maximum(lower, 0).sum(-1) + np.maximum(median, 0) / 2),
    }
    return {"wis": np.sum(list(parts.values()), axis=0), **parts, "absolute_error": np.abs(median)}


def covered(
    quantiles: Float[np.ndarray, "*task level"], observed: Float[np.ndarray, "*task"]
) -> Float[np.ndarray, "*task interval"]:
    """1 where one of `INTERVALS` holds the observation, ends included, else 0. NaN if unknown."""
    excess = quantiles - observed[..., None]
    lower, upper = excess[..., :MEDIAN], excess[..., :MEDIAN:-1]
    return np.where(np.isnan(lower + upper), np.nan, (lower <= 0) & (upper >= 0))


def score_tasks(
    quantiles: Float[np.ndarray, "task level"],
    baseline: Float[np.ndarray, "task level"],
    observed: Float[np.ndarray, " task"],
) -> pd.DataFrame:
    """Every score of each task. Those that start with `log_` are of log(1 + count)."""
    inside = covered(quantiles, observed)
    columns = {
        **interval_score(quantiles, observed),
        "baseline_wis": interval_score(baseline, observed)["wis"],
        **{f"coverage_{width}": inside[:, INTERVALS.index(width)] for width in (50, 80, 95)},
    }
    log_observed = np.log1p(np.maximum(observed, 0))
    for name, values in interval_score(np.log1p(quantiles), log_observed).items():
        columns[f"log_{name}"] = values
    columns["log_baseline_wis"] = interval_score(np.log1p(baseline), log_observed)["wis"]
    return pd.DataFrame(columns)


def grouping(columns: Collection[str], allowed: Collection[str]) -> list[str]:
    """The columns that a user wants scores by, once each, if all are among those allowed."""
    for name in columns:
        if name not in allowed:
            raise InputError(f"Scores cannot be grouped by {name!r}. {choices(name, allowed)}")
    return list(dict.fromkeys(columns))


def average_scores(tasks: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Mean scores for each group of tasks, and WIS as a ratio to the baseline's on the same tasks.

    The ratio is 1 where both are perfect, and infinite where only the baseline is.
    """
    coverage = [name for name in tasks.columns if name.startswith("coverage_")]
    errors = [prefix + name for prefix in ("", "log_") for name in (*_ERRORS, "baseline_wis")]
    groups = tasks.groupby(by, sort=False, observed=True)
    means = groups[errors + coverage].mean().assign(tasks=groups.size())
    for prefix in ("", "log_"):
        ours, theirs = means[f"{prefix}wis"], means[f"{prefix}baseline_wis"]
        means[f"{prefix}relative_wis"] = (ours / theirs).where(ours != theirs, 1.0)
    natural = ["wis", "relative_wis", *_ERRORS[1:]]
    return means[["tasks", *natural, *coverage, *(f"log_{n}" for n in natural)]].reset_index()
