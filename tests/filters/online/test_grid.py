import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from jaxkf.filters.online.grid import GridBelief, GridModel, grid_filter
from jaxkf.filters.online.moments import Moments, observe

PUSHES = np.array([-1.0, 0.1, 0.9]), np.array([-0.6, 0.0, 0.45, 1.3])
NOISE, READING = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([0.5, 0.8])
MOVES = np.array([0.2, 0.35])
VALUES = np.cumsum(np.random.default_rng(0).normal(0.3, 0.7, (8, 2)), axis=0)
VALUES[2], VALUES[4, 0], VALUES[5, 1] = np.nan, np.nan, np.nan


class Drifting(GridModel):
    """A point in the plane whose velocity lies on the grid."""

    scale: jax.Array

    def predict(self, moments):
        pushes = PUSHES[0][None, :, None], PUSHES[1][None, None, :]
        mean = [x + self.scale * push for x, push in zip(moments.mean, pushes, strict=True)]
        return Moments.build(
            mean, lambda i, j: moments.covariance(i, j) + self.scale**2 * NOISE[i, j]
        )

    def update(self, moments, value):
        return observe(moments, value, tuple(self.scale**2 * READING))


def start(components, scale=1.0):
    rng, shape = np.random.default_rng(1), (components, 3, 4)
    mean, weights = scale * rng.normal(size=(2, *shape)), rng.normal(size=shape)
    moments = Moments.build(tuple(mean), lambda i, j: np.full(shape, scale**2 * (i == j)))
    return GridBelief(moments, weights - logsumexp(weights))


def chance(source, target, size, move):
    if abs(source - target) != 1:
        return (1 - move) * (source == target)
    return move if source in (0, size - 1) else move / 2


def plain_filter(components, moves=MOVES):
    """Every cell inherits from every cell at once, as in the paper's first algorithm."""
    first, cells = start(components), list(itertools.product(range(3), range(4)))
    means = np.stack(first.moments.mean, axis=-1)
    belief = {
        c: [(np.exp(first.log_weights[n, *c]), means[n, *c], np.eye(2)) for n in range(components)]
        for c in cells
    }
    total = 0
    for value in VALUES:
        seen, after = np.isfinite(value), {}
        for cell in cells:
            pool = [
                (
                    w * chance(g, cell[0], 3, moves[0]) * chance(b, cell[1], 4, moves[1]),
                    mean + np.array([PUSHES[0][g], PUSHES[1][b]]),
                    cov + NOISE,
                )
                for g, b in cells
                for w, mean, cov in belief[g, b]
            ]
            mass = sum(w for w, _, _ in pool)
            if components == 1:
                centre = sum(w * m for w, m, _ in pool) / mass
                spread = sum(w * (c + np.outer(m - centre, m - centre)) for w, m, c in pool) / mass
                pool = [(mass, centre, spread)]
            kept = sorted(pool, key=lambda part: -part[0])[:components]
            after[cell] = []
            for w, mean, cov in kept:
                w *= mass / sum(part[0] for part in kept)
                if seen.any():
                    spread = (cov + np.diag(READING))[np.ix_(seen, seen)]
                    gain = cov[:, seen] @ np.linalg.inv(spread)
                    w *= multivariate_normal.pdf(value[seen], mean[seen], spread)
                    mean, cov = mean + gain @ (value - mean)[seen], cov - gain @ cov[seen]
                after[cell].append((w, mean, cov))
        evidence = sum(w for parts in after.values() for w, _, _ in parts)
        belief = {c: [(w / evidence, m, v) for w, m, v in parts] for c, parts in after.items()}
        total += np.log(evidence)
    return total, sum(w * m for parts in belief.values() for w, m, _ in parts)


@jax.jit
def run(moves, initial, values, scale=1.0, live=None):
    return grid_filter(Drifting(moves, scale), initial, values, live)


@pytest.mark.parametrize("components", [1, 3])
def test_merging_and_pruning_equal_a_plain_loop(components):
    result, (total, mean) = run(MOVES, start(components), VALUES), plain_filter(components)
    weights = np.exp(result.final.log_weights)
    np.testing.assert_allclose(result.log_likelihood, total, rtol=1e-10)
    np.testing.assert_allclose([(weights * x).sum() for x in result.final.moments.mean], mean)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_rescaled_data_give_the_same_weights(scale):
    plain, scaled = run(MOVES, start(1), VALUES), run(MOVES, start(1, scale), scale * VALUES, scale)
    np.testing.assert_allclose(scaled.final.log_weights, plain.final.log_weights, rtol=1e-9)


def test_weights_sum_to_one_after_a_spike():
    values = VALUES.copy()
    values[3] = 1e6
    weights = np.exp(run(MOVES, start(1), values).summaries.log_weights)
    np.testing.assert_allclose(weights.sum(axis=(1, 2, 3)), 1)


def test_padding_is_skipped_and_the_final_belief_continues():
    whole = run(MOVES, start(1), VALUES)
    head = run(MOVES, start(1), VALUES, live=np.arange(8) < 3)
    tail = run(MOVES, head.final, VALUES, live=np.arange(8) >= 3)
    np.testing.assert_allclose(head.log_likelihood + tail.log_likelihood, whole.log_likelihood)


def test_gradients_across_gaps_equal_finite_differences_and_survive_a_zero_move():
    def likelihood(point):
        return run(point[:2], start(1), VALUES, point[2]).log_likelihood

    point, nudges = np.r_[MOVES, 1.2], 1e-6 * np.eye(3)
    slopes = jax.jit(jax.vmap(jax.grad(likelihood)))(jnp.array([point, [0, 0, 1.0]]))
    expected = [(likelihood(point + h) - likelihood(point - h)) / 2e-6 for h in nudges]
    np.testing.assert_allclose(slopes[0], expected, rtol=1e-6)
    assert np.isfinite(slopes[1]).all()
    still = run(np.zeros(2), start(1), VALUES).log_likelihood
    np.testing.assert_allclose(still, plain_filter(1, np.zeros(2))[0])
