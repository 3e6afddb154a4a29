"""From days to weekly totals, and from weekly forecasts back to days."""

import numpy as np
from jaxtyping import Float

from jaxkf.data.panel import Panel
from jaxkf.models.weekly.averages import fading_mean, lagged

# How fast old weeks are forgotten in the weekday pattern.
_FADING = 0.2


def are_counts(panel: Panel) -> bool:
    """Whether the values are whole numbers, but for some that cleaning may have shared out."""
    positive = panel.values[panel.values > 0]
    return not positive.size or bool(np.mean(positive == np.round(positive)) > 0.3)


def days_by_week(panel: Panel) -> Float[np.ndarray, "week period location"]:
    """The counts in weeks that end on the last date. Negative counts are missing."""
    periods = 7 // panel.period_days
    counts = np.where((panel.values >= 0) & np.isfinite(panel.values), panel.values, np.nan).T
    counts = np.pad(counts, ((-len(counts) % periods, 0), (0, 0)), constant_values=np.nan)
    return counts.reshape(-1, periods, counts.shape[1])


def weekly_totals(
    days: Float[np.ndarray, "week period location"],
) -> Float[np.ndarray, "week location"]:
    """Each week's total. Missing days are taken to have had their usual share of it."""
    usual = _usual_shares(_shares(days))
    known = np.where(np.isfinite(days), usual, 0).sum(axis=1)
    return np.nansum(days, axis=1) / np.where(known > 0.1, known, np.nan)


def paths_by_period(
    panel: Panel,
    totals: Float[np.ndarray, "location sample week"],
    horizon: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "location sample horizon"]:
    """Paths of weekly totals as paths at the panel's own period."""
    if panel.period_days == 7:
        return totals.astype(np.float32)
    return _spread_over_days(totals, days_by_week(panel), are_counts(panel), rng)[:, :, :horizon]


def _spread_over_days(
    totals: Float[np.ndarray, "location sample week"],
    days: Float[np.ndarray, "past 7 location"],
    whole: bool,
    rng: np.random.Generator,
) -> Float[np.ndarray, "location sample day"]:
    """Share each weekly total among its days, by the path's trend and the weekday pattern.

    The shares are Dirichlet draws that scatter as much as those of recent weeks did.
    """
    past = weekly_totals(days)
    # The pattern is what remains of the shares once the growth within each week is taken out.
    tilts = _tilts(np.log1p(np.nan_to_num(fading_mean(past, 0.9)))).transpose(0, 2, 1)
    shares = _shares(days / tilts)
    usual = _usual_shares(shares)
    expected = lagged(usual)
    scatter = ((shares - expected) ** 2).sum(axis=1) / (1 - (expected**2).sum(axis=1))
    # Counting noise is set apart, since it depends on each path's own total.
    counting = 1 / np.maximum(past, 1) if whole else 0
    excess = np.maximum(fading_mean(scatter - counting, _FADING, 0.005, 0.1)[-1], 1e-6)

    latest = np.broadcast_to(fading_mean(past, 0.9)[-1][:, None, None], (*totals.shape[:2], 1))
    logs = np.log1p(np.concatenate([latest, totals], axis=2), dtype=np.float32)
    paths = np.empty((*totals.shape, 7), np.float32)
    for row, total in enumerate(totals):
        mean = _tilts(logs[row].T)[1:].swapaxes(0, 1) * usual[-1, :, row]
        mean /= mean.sum(axis=2, keepdims=True)
        variance = excess[row] + (1 / np.maximum(total, 1) if whole else np.zeros_like(total))
        concentration = np.maximum(1 / variance - 1, 0.5)
        draws = rng.standard_gamma(mean * concentration[:, :, None]) + 1e-30
        running = np.cumsum(draws, axis=2)
        running *= (total / running[:, :, -1])[:, :, None]
        paths[row] = np.diff(np.round(running) if whole else running, axis=2, prepend=0)
    return paths.reshape(*totals.shape[:2], -1)


def _tilts(logs: Float[np.ndarray, "week series"]) -> Float[np.ndarray, "week series 7"]:
    """Each day's rate against its week's, were growth steady between the weeks around it."""
    growth = np.gradient(logs, axis=0).clip(-1, 1) if len(logs) > 1 else np.zeros_like(logs)
    return np.exp(growth[:, :, None] * (np.arange(-3, 4) / 7).astype(logs.dtype))


def _shares(days: Float[np.ndarray, "week period location"]) -> np.ndarray:
    """Each day's share of its week; NaN for weeks that are empty or incomplete."""
    totals = days.sum(axis=1, keepdims=True)
    return days / np.where(totals > 0, totals, np.nan)


def _usual_shares(shares: Float[np.ndarray, "week period location"]) -> np.ndarray:
    return fading_mean(shares, _FADING, prior=1 / shares.shape[1], weight=0.1)
