"""Exact answers for a model with one state, by summing over a fine grid, with SciPy's densities."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from jaxkf.filters.counts.families import Binomial, NegativeBinomial, Poisson


class Exact(NamedTuple):
    log_likelihood: float
    filtered_mean: np.ndarray
    filtered_sd: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def distribution(family, signal):
    if isinstance(family, Poisson):
        return stats.poisson(family.exposure * np.exp(signal))
    if isinstance(family, NegativeBinomial):
        return stats.nbinom(family.size, 1 / (1 + family.exposure * np.exp(signal) / family.size))
    if isinstance(family, Binomial):
        return stats.binom(family.trials, special.expit(signal))
    return stats.t(family.degrees, signal, family.scale)


def mass(family, signal, lower, upper):
    """P(lower <= value <= upper), from whichever tail is accurate."""
    law, before = distribution(family, signal), lower - family.discrete
    low = law.cdf(upper) - law.cdf(before)
    return np.where(law.cdf(upper) < 0.5, low, law.sf(before) - law.sf(upper))


def exact(grid, start, move, noise, family, values, ranges=None, signal=lambda state: state):
    """For x' = move(x) + N(0, noise), where `start` is the first x's (mean, variance)."""
    law, width = distribution(family, signal(grid)), grid[1] - grid[0]
    kernel = stats.norm.pdf(grid[None], move(grid)[:, None], noise**0.5) * width
    fits = []
    for step, value in enumerate(values):
        if ranges is not None and not np.isnan(ranges[step, 0]):
            fits.append(mass(family, signal(grid), *ranges[step]))
        elif np.isnan(value):
            fits.append(np.ones_like(grid))
        else:
            fits.append(law.pmf(value) if family.discrete else law.pdf(value))
    belief, total, forward = stats.norm.pdf(grid, start[0], start[1] ** 0.5) * width, 0.0, []
    for fit in fits:
        belief = belief @ kernel * fit
        total += np.log(belief.sum())
        belief = belief / belief.sum()
        forward.append(belief)
    later, both = np.ones_like(grid), []
    for fit, belief in zip(fits[::-1], forward[::-1], strict=True):
        both.insert(0, belief * later / (belief @ later))
        later = kernel @ (fit * later)
        later /= later.max()

    def moments(weights):
        mean = np.array(weights) @ grid
        return mean, np.sqrt((np.array(weights) * (grid[None] - mean[:, None]) ** 2).sum(axis=1))

    return Exact(total, *moments(forward), *moments(both))
