"""Random models, and slow NumPy answers that share no code with the filters."""

import dataclasses
import itertools

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from jaxkf.filters import Gaussian, LinearModel, NonlinearModel, SwitchingModel

STEPS, STATE, OBSERVED = 6, 3, 2


def covariance(rng, size, stack=(), rank=None):
    factor = rng.normal(size=(*stack, size, size + 2 if rank is None else rank))
    return factor @ factor.mT / (size + 2)


def random_model(seed, varying=False, noise_rank=None):
    rng = np.random.default_rng(seed)
    time = (STEPS,) if varying else ()
    return LinearModel(
        0.5 * rng.normal(size=(*time, STATE, STATE)),
        covariance(rng, STATE, time, noise_rank),
        rng.normal(size=(*time, OBSERVED, STATE)),
        covariance(rng, OBSERVED, time),
        Gaussian(rng.normal(size=STATE), covariance(rng, STATE, rank=noise_rank)),
        rng.normal(size=(*time, STATE)),
        rng.normal(size=(*time, OBSERVED)),
    )


def random_switching(seed, count=3):
    rng = np.random.default_rng(seed)
    regimes = tuple(random_model([seed, index]) for index in range(count))
    ones = np.ones(count)
    return SwitchingModel(regimes, rng.dirichlet(ones, count), rng.dirichlet(ones))


def random_values(seed, missing=0.25):
    rng = np.random.default_rng([seed, 99])
    values = 2 * rng.normal(size=(STEPS, OBSERVED))
    return np.where(rng.random(values.shape) < missing, np.nan, values)


def as_nonlinear(model):
    def affine(matrix, offset):
        return jax.tree_util.Partial(_affine, matrix, offset)

    return NonlinearModel(
        affine(model.transition, model.transition_offset),
        model.process_noise,
        affine(model.observation, model.observation_offset),
        model.observation_noise,
        model.initial,
    )


def _affine(matrix, offset, state):
    return matrix @ state + offset


def each_step(model):
    """One constant model for each step of a time-varying one."""
    start, rest = model.initial, dataclasses.replace(model, initial=None)
    steps = (jax.tree.map(lambda leaf, at=at: leaf[at], rest) for at in range(STEPS))
    return [dataclasses.replace(step, initial=start) for step in steps]


def joint(steps, initial):
    """The mean and covariance of every state and then every observation, stacked."""
    size, seen = steps[0].observation.shape[::-1]
    noises = [noise for step in steps for noise in (step.process_noise, step.observation_noise)]
    sources = block_diag(initial.covariance, *noises)
    rows = np.split(np.eye(len(sources)), np.cumsum([size] + [size, seen] * len(steps))[:-1])
    mean, loading, states, outputs = initial.mean, rows[0], [], []
    for step, process, noise in zip(steps, rows[1::2], rows[2::2], strict=True):
        mean = step.transition @ mean + step.transition_offset
        loading = step.transition @ loading + process
        states.append((mean, loading))
        expected = step.observation @ mean + step.observation_offset
        outputs.append((expected, step.observation @ loading + noise))
    means, loadings = (np.concatenate(part) for part in zip(*states, *outputs, strict=True))
    return means, loadings @ sources @ loadings.T


def posterior(steps, initial, values):
    """All the states given all the values by one dense solve, and the log-likelihood."""
    mean, spread = joint(steps, initial)
    count = len(mean) - values.size
    seen = count + np.flatnonzero(~np.isnan(values))
    if not seen.size:
        return mean[:count], spread[:count, :count], 0.0
    data, block = values[~np.isnan(values)], spread[np.ix_(seen, seen)]
    gain = np.linalg.solve(block, spread[seen, :count]).T
    return (
        mean[:count] + gain @ (data - mean[seen]),
        spread[:count, :count] - gain @ spread[seen, :count],
        multivariate_normal.logpdf(data, mean[seen], block),
    )


def marginals(mean, spread, size=STATE):
    count = len(mean) // size
    blocks = spread.reshape(count, size, count, size)
    return Gaussian(mean.reshape(count, size), np.einsum("titj->tij", blocks))


def merged(weights, gaussians):
    weights = np.asarray(weights) / np.sum(weights)
    mean = sum(weight * part.mean for weight, part in zip(weights, gaussians, strict=True))
    spread = sum(
        weight * (part.covariance + np.einsum("...i,...j", part.mean - mean, part.mean - mean))
        for weight, part in zip(weights, gaussians, strict=True)
    )
    return Gaussian(mean, spread)


def loop_step(model, belief, value):
    mean, spread, log_density = posterior([model], belief, value)
    return Gaussian(mean, spread), np.exp(log_density)


def loop_gpb2(model, values):
    """For each step: the regimes' Gaussians, their probabilities and the log-likelihood."""
    beliefs, weights = [regime.initial for regime in model.regimes], model.initial_probabilities
    for value in values:
        pairs = [[loop_step(now, before, value) for before in beliefs] for now in model.regimes]
        mass = np.array([[pair[1] for pair in row] for row in pairs]) * model.switching.T * weights
        beliefs = [merged(mass[j], [pair[0] for pair in row]) for j, row in enumerate(pairs)]
        weights = mass.sum(axis=1) / mass.sum()
        yield beliefs, weights, np.log(mass.sum())


def enumerate_paths(model, values):
    """Smoothed states, regime probabilities and the likelihood, summed over every regime path."""
    count, paths, logs, states = len(model.regimes), [], [], []
    for path in itertools.product(range(count), repeat=len(values) + 1):
        chance = model.initial_probabilities[path[0]] * model.switching[path[:-1], path[1:]].prod()
        if chance > 0:
            steps = [model.regimes[index] for index in path[1:]]
            mean, spread, log_density = posterior(steps, model.regimes[path[0]].initial, values)
            paths.append(np.eye(count)[list(path[1:])])
            logs.append(np.log(chance) + log_density)
            states.append(marginals(mean, spread))
    weights = np.exp(logs - logsumexp(logs))
    return merged(weights, states), np.tensordot(weights, paths, axes=1), logsumexp(logs)


def assert_close(actual, expected, tolerance=1e-9):
    leaves = zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True)
    for ours, theirs in leaves:
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=False)


def at(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)
