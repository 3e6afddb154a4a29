"""State-space models written out as one large Gaussian, to check the recursions against."""

import numpy as np

from jaxkf.filters.core.types import Gaussian, LinearModel


def random_model(random, size):
    """A model with one observed value."""
    shocks, start = random.normal(size=(2, size, size))
    return LinearModel(
        0.5 * random.normal(size=(size, size)),
        shocks @ shocks.T,
        random.normal(size=(1, size)),
        random.uniform(0.2, 1, (1, 1)),
        Gaussian(random.normal(size=size), start @ start.T),
    )


def joint_states(model, steps):
    """The mean and covariance of all states, stacked by time, and their loading on the start."""
    size = len(model.transition)
    powers = [np.linalg.matrix_power(model.transition, k) for k in range(steps + 1)]
    on_start = np.vstack(powers[1:])
    none = np.zeros((size, size))
    on_shocks = np.block(
        [[powers[t - s] if s <= t else none for s in range(steps)] for t in range(steps)]
    )
    covariance = on_shocks @ np.kron(np.eye(steps), model.process_noise) @ on_shocks.T
    covariance += on_start @ model.initial.covariance @ on_start.T
    return on_start @ model.initial.mean, covariance, on_start


def joint_observations(model, steps):
    """The same for all observations."""
    mean, covariance, on_start = joint_states(model, steps)
    rows = np.kron(np.eye(steps), model.observation)
    noise = np.kron(np.eye(steps), model.observation_noise)
    return rows @ mean, rows @ covariance @ rows.T + noise, rows @ on_start
