"""Two plain forms of Zeng and Ghanem's likelihood, to time the tuned one against.

The parameters are the logarithms of the acceleration, velocity, noise and two seasonal variances.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import basinhopping

ANGLES = 2 * np.pi / np.array([7, 3.5])
ROTATIONS = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in ANGLES]
TRANSITIONS = np.stack(
    [
        block_diag([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], *ROTATIONS),
        block_diag([[1, 1, 0], [0, 1, 0], [0, 0, 0]], *ROTATIONS),
    ]
)
# The process noise that one unit of each variance adds to each regime.
SHAPES = np.zeros((5, 2, 7, 7))
SHAPES[0, 0, :3, :3] = [[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]]
SHAPES[1, 1, :2, :2] = [[1 / 3, 1 / 2], [1 / 2, 1]]
SHAPES[3, :, 3:5, 3:5] = SHAPES[4, :, 5:, 5:] = np.eye(2)
ROW = np.array([1.0, 0, 0, 1, 0, 1, 0])
CHAIN = np.array([[0.99, 0.01], [0.01, 0.99]])


def loops(logs, values):
    """The paper's Algorithm 1 in NumPy."""
    variances = np.exp(logs)
    noises = np.tensordot(variances, SHAPES, 1)
    means, covariances = [values[0] * np.eye(7)[0]] * 2, [np.eye(7)] * 2
    weights, total = np.array([0.5, 0.5]), 0.0
    pair_means, pair_covariances = np.empty((2, 2, 7)), np.empty((2, 2, 7, 7))
    densities = np.empty((2, 2))
    for value in values[1:]:
        for i in range(2):
            for j, move in enumerate(TRANSITIONS):
                mean, covariance = move @ means[i], move @ covariances[i] @ move.T + noises[j]
                cross = covariance @ ROW
                error, spread = value - ROW @ mean, ROW @ cross + variances[2]
                pair_means[i, j] = mean + cross * (error / spread)
                pair_covariances[i, j] = covariance - np.outer(cross, cross / spread)
                densities[i, j] = -(error**2 / spread + np.log(2 * np.pi * spread)) / 2
        joint = np.exp(densities - densities.max()) * CHAIN * weights[:, None] + 1e-300
        total += densities.max() + np.log(joint.sum())
        weights = joint.sum(axis=0) / joint.sum()
        for j in range(2):
            shares = joint[:, j] / joint[:, j].sum()
            means[j] = shares @ pair_means[:, j]
            offsets = pair_means[:, j] - means[j]
            within = shares[0] * pair_covariances[0, j] + shares[1] * pair_covariances[1, j]
            covariances[j] = within + (offsets.T * shares) @ offsets
    return total


def basin_hopping(values):
    """The best log-likelihood after 10 hops, with finite-difference L-BFGS-B between them."""
    bounds = np.log([1e-7, 1e7])
    start = np.log(np.diff(values).var() * 10 ** np.array([-2.5, -2.5, -1.25, -2.5, -2.5]))
    result = basinhopping(
        lambda logs: -loops(logs, values),
        np.clip(start, *bounds),
        niter=10,
        stepsize=np.log(10),
        minimizer_kwargs={"method": "L-BFGS-B", "bounds": [bounds] * 5},
        seed=0,
    )
    return -result.fun


def textbook(logs, values):
    """The same as a scan with `vmap` over the pairs of regimes."""
    import jax
    import jax.numpy as jnp

    variances = jnp.exp(logs)
    noises = jnp.tensordot(variances, SHAPES, 1)

    def pair(mean, covariance, move, noise, value):
        mean, covariance = move @ mean, move @ covariance @ move.T + noise
        cross = covariance @ ROW
        error, spread = value - ROW @ mean, ROW @ cross + variances[2]
        density = -(error**2 / spread + jnp.log(2 * jnp.pi * spread)) / 2
        return mean + cross * error / spread, covariance - jnp.outer(cross, cross) / spread, density

    pairs = jax.vmap(jax.vmap(pair, (None, None, 0, 0, None)), (0, 0, None, None, None))

    def step(belief, value):
        means, covariances, densities = pairs(*belief[:2], TRANSITIONS, noises, value)
        joint = densities + np.log(CHAIN) + belief[2][:, None]
        total, shares = jax.nn.logsumexp(joint), jax.nn.softmax(joint, axis=0)
        mean = jnp.einsum("ij,ija->ja", shares, means)
        offsets = means - mean[None]
        spread = covariances + offsets[..., None] * offsets[..., None, :]
        covariance = jnp.einsum("ij,ijab->jab", shares, spread)
        return (mean, covariance, jax.nn.logsumexp(joint, axis=0) - total), total

    means = jnp.zeros((2, 7)).at[:, 0].set(values[0])
    start = means, jnp.stack([jnp.eye(7)] * 2), jnp.log(jnp.array([0.5, 0.5]))
    return jax.lax.scan(step, start, values[1:])[1].sum()
