"""Epidemics with a known R, simulated without any of jaxkf's code."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import stats

DAYS, GENERATION_TIME, SIZE = 120, (5.5, 3.2), 15
SHAPES = ("random walk", "sine", "step")
LEVELS = {"tens": 30, "hundreds": 300, "thousands": 3000}
# In the first two the counts are the infections, so their noise is passed on; in the last, not.
NOISES = ("Poisson", "overdispersed spread", "overdispersed reports")
SCENARIOS = list(itertools.product(SHAPES, LEVELS, NOISES))

OTHER_DAYS, OTHER_GENERATION_TIME = 100, (6.5, 4.2)
OTHER_SHAPES = ("walk in R", "tall sine", "lockdown", "ramps", "slow fall", "constant")


class Epidemic(NamedTuple):
    r: np.ndarray
    counts: np.ndarray


def by_day(mean, deviation, first=1):
    """A gamma distribution's density at whole days, normalised, from day 0."""
    days = np.arange(60)
    chances = stats.gamma.pdf(days, (mean / deviation) ** 2, scale=deviation**2 / mean)
    chances[:first] = 0
    return chances / chances.sum()


def draw_r(shape, random, days=DAYS):
    time = np.arange(days)
    if shape == "random walk":
        return np.exp(random.normal(0, 0.2) + random.normal(0, 0.06, days).cumsum())
    if shape == "sine":
        period, height = random.uniform(35, 70), random.uniform(0.3, 0.6)
        return 1.05 + height * np.sin(2 * np.pi * (time / period + random.random()))
    changes = np.cumsum(random.integers(20, 40, days // 20))
    high = (np.searchsorted(changes, time, side="right") + random.integers(2)) % 2
    return np.where(high, random.uniform(1.3, 1.9), random.uniform(0.55, 0.8))


def spread(r, start, generation, draw):
    """Infections after a steady past of `start` a day."""
    infections = [start] * len(generation)
    for value in r:
        pressure = generation[1:] @ infections[: -len(generation) : -1]
        infections.append(draw(min(value * pressure, 1e9)))
    return np.array(infections[len(generation) :], float)


def report(infections, delay, weekdays, size, random):
    """Negative binomial reports after a delay, with a weekday pattern and a steady past."""
    past = np.r_[np.full(len(delay) - 1, infections[0]), infections]
    mean = np.convolve(past, delay, "valid") * np.resize(weekdays, len(infections))
    return random.poisson(mean * random.gamma(size, 1 / size, len(mean))).astype(float)


def simulate(shape, level, noise, random, days=DAYS):
    """An epidemic whose counts stay within a factor of 15 of their level, on a weekly average."""
    generation, typical = by_day(*GENERATION_TIME), LEVELS[level]

    def scatter(mean):
        return random.poisson(mean * random.gamma(SIZE, 1 / SIZE, np.shape(mean)))

    while True:
        r = draw_r(shape, random, days)
        course = spread(r, 1.0, generation, float)
        start = typical / np.exp(np.log(course).mean())
        if not 1 / 8 < start * course.min() / typical < start * course.max() / typical < 8:
            continue
        if noise == "overdispersed reports":
            counts = scatter(spread(r, start, generation, random.poisson))
        else:
            counts = spread(r, start, generation, random.poisson if noise == "Poisson" else scatter)
        weekly = np.convolve(counts, np.ones(7) / 7, "valid") / typical
        if weekly.min() > 1 / 15 and weekly.max() < 15:
            return Epidemic(r, counts.astype(float))


def outbreak(shape, random):
    """Poisson spread from a few first cases, under a course of R unlike those above."""
    time, uniform = np.arange(OTHER_DAYS), random.uniform
    while True:
        r = {
            "walk in R": abs(1.5 + random.normal(0, 0.1, OTHER_DAYS).cumsum()) + 0.05,
            "tall sine": 1.3 + uniform(0.7, 1.1) * np.sin(time / uniform(6, 14)),
            "lockdown": np.select(
                [time < uniform(25, 40), time < uniform(60, 75)], [2.2, 0.5], 1.4
            ),
            "ramps": np.interp(
                time, [0, uniform(20, 40), uniform(55, 75), 99], [1.4, 2.2, 0.6, 1.3]
            ),
            "slow fall": 0.7 + 1.6 / (1 + np.exp((time - uniform(30, 60)) / uniform(2, 8))),
            "constant": np.full(OTHER_DAYS, uniform(1.1, 1.5)),
        }[shape]
        generation, counts = by_day(*OTHER_GENERATION_TIME), np.zeros(OTHER_DAYS)
        counts[0] = 50
        for day in time[1:]:
            pressure = np.convolve(counts[:day], generation)[day]
            counts[day] = random.poisson(min(r[day] * pressure, 1e9))
        if counts[-14:].sum() > 50 and counts.max() < 1e5:
            return Epidemic(r, counts)
