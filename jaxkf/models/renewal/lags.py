"""Generation times and delays: as probabilities by day, and as a short chain of stages.

Carrying every recent day's infections would make a state of 20 to 60 numbers. A few stages, each
passing a fixed share to the next every day, give nearly the same distribution of lags.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, special, stats

from jaxkf.errors import InputError

ByDay = Float[np.ndarray, " lag"]

_LONGEST_DAYS = 120
# How far a chain may be from the given distribution: in any cumulative probability, and in
# the R that it infers from a rate of growth.
_CUMULATIVE_ERROR, _GROWTH_ERROR = 0.015, 0.003
_EXAMPLES = {
    "generation_time": "--generation-time 4.7,2.9, or generation_time=(4.7, 2.9) in Python",
    "delay": "--delay 6,3, or delay=(6, 3) in Python",
}


class Chain(NamedTuple):
    """Stage k holds a weighted mean of past days' flows, whose mean age is k / `rate` days."""

    rate: float
    today: float  # the chance of no lag
    weights: Float[np.ndarray, " stage"]


def as_setting(name: str, given: Any) -> tuple[float, ...]:
    """A checked generation time or delay, from numbers or from text such as "4.7,2.9"."""
    advice = (
        f"Give its mean and standard deviation in days, as in {_EXAMPLES[name]}; or a probability "
        "for each day, summing to 1."
    )
    words = name.replace("_", " ")
    if given is None:
        raise InputError(f"R depends on the {words}, which counts cannot reveal. {advice}")
    try:
        numbers = np.asarray(given.split(",") if isinstance(given, str) else given, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1 or not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise InputError(f"The {words} is {given!r}. {advice}")
    if not _is_listed(numbers):
        if len(numbers) != 2:
            raise InputError(f"The {words} has numbers that sum to {numbers.sum():.3g}. {advice}")
        least = 1 if name == "generation_time" else 0.1
        if not (least <= numbers[0] <= 40 and numbers[1] <= 2 * numbers[0]):
            raise InputError(
                f"The {words} needs a mean from {least} to 40 days and a standard deviation of "
                f"at most twice that, not {numbers[0]:g} and {numbers[1]:g}."
            )
    elif len(numbers) > _LONGEST_DAYS:
        raise InputError(f"The {words} lists {len(numbers)} days. Give at most {_LONGEST_DAYS}.")
    return tuple(numbers.tolist())


def generation_probabilities(setting: tuple[float, ...]) -> ByDay:
    """The chance of each lag from 0. A list starts at day 1 unless it leads with 0."""
    if _is_listed(setting):
        return delay_probabilities(setting if setting[0] == 0 else (0, *setting))
    same_day, *later = delay_probabilities(setting)
    return np.r_[0, same_day + later[0], later[1:]]


def delay_probabilities(setting: tuple[float, ...] | None) -> ByDay:
    """The chance of each lag from 0. A gamma's mass is shared between days to keep its mean."""
    if setting is None or _is_listed(setting):
        chances = np.array(setting or [1.0])
        return chances / chances.sum()
    mean, deviation = setting[0], max(setting[1], 1e-3)
    shape, scale = (mean / deviation) ** 2, deviation**2 / mean
    last = int(stats.gamma.isf(1e-6, shape, scale=scale)) + 2
    days = np.maximum(np.arange(-1, last + 1), 0)
    integral = days * special.gammainc(shape, days / scale)
    integral -= mean * special.gammainc(shape + 1, days / scale)
    chances = np.maximum(np.diff(integral, 2), 0)
    return chances / chances.sum()


def mean_lag(chances: ByDay) -> float:
    """In days."""
    return float(chances @ np.arange(len(chances)))


def growth_rate(generation: ByDay, log_r: Float[np.ndarray, "*shape"]) -> np.ndarray:
    """The daily rate of growth that a steady R brings, by the Euler-Lotka equation."""
    rates = np.sinh(np.linspace(-3, 3, 1201))
    exponents = -np.outer(rates, np.arange(len(generation)))
    return np.interp(log_r, -special.logsumexp(exponents, axis=1, b=generation[None]), rates)


@functools.cache
def chain(chances: tuple[float, ...]) -> Chain:
    """The shortest chain whose lags match these probabilities."""
    today, later = chances[0], np.trim_zeros(np.array(chances[1:]), "b")
    if not later.size:
        return Chain(1.0, 1.0, later)
    lags = np.arange(1, 2 * len(later) + 10)
    wanted = np.pad(later / later.sum(), (0, len(lags) - len(later)))
    mean = wanted @ lags
    # Steeper declines than these would depend on a far tail that nobody knows.
    decline = min(0.7 / mean, 0.3 * mean / (wanted @ (lags - mean) ** 2 + 1))
    discounts = np.exp(-np.outer([-decline, -decline / 2, 0, 0.5 / mean, 1.2 / mean], lags))
    checks = np.r_[
        np.tri(len(lags)) / _CUMULATIVE_ERROR,
        discounts / (discounts @ wanted)[:, None] / _GROWTH_ERROR,
    ]
    rates, stages = np.linspace(0.02, 1, 50), np.arange(1, len(later) + 1)
    for count in stages:
        fits = []
        for rate in rates[(rates * mean <= count + 0.5)]:
            responses = stats.nbinom.pmf(lags[:, None] - stages[None, :count], stages[:count], rate)
            weights = optimize.nnls(checks @ responses, checks @ wanted, maxiter=10_000)[0]
            fits.append((abs(checks @ (responses @ weights - wanted)).max(), rate, weights))
        error, rate, weights = min(fits, key=lambda fit: fit[0], default=(np.inf, 1.0, later))
        if error <= 1:
            break
    return Chain(rate, today, weights * (1 - today) / weights.sum())


def _is_listed(numbers: Any) -> bool:
    return bool(abs(sum(numbers) - 1) < 0.02) and not (len(numbers) == 2 and numbers[0] >= 1)
