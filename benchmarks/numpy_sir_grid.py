"""The merging SIR grid filter in NumPy, vectorised over locations and cells.

Arrays are (recovery, infection, location), so that every slice of the grid is contiguous.
"""

import numpy as np


def sir_grid(problems):
    """Each location's log-likelihood, and each day's moments of the levels and of the rates."""
    dynamics, days = problems.dynamics, problems.live.sum(axis=1).max()
    gamma, beta = dynamics.recovery_rates.T[:, None], dynamics.infection_rates.T[None]
    gamma, beta = (np.ascontiguousarray(rate) for rate in np.broadcast_arrays(gamma, beta))
    (mean_gamma, mean_beta), (sd_gamma, sd_beta) = problems.prior.transpose(1, 2, 0)[
        ..., None, None, :
    ]
    weights = -(((gamma - mean_gamma) / sd_gamma) ** 2 + ((beta - mean_beta) / sd_beta) ** 2) / 2
    weights -= np.log(np.exp(weights).sum(axis=(0, 1), keepdims=True))
    i, r = (level[None, None] + 0 * beta for level in problems.first.T)
    state = (i, r, np.maximum(i, 1), 0 * i, np.maximum(i, 1))
    each, population, noise, *flow = (
        np.ascontiguousarray(value)[None, None]
        for value in (
            1 / dynamics.population,
            dynamics.population,
            dynamics.observation_noise,
            *dynamics.flow_noise.T,
        )
    )
    moves = [
        (axis, _log_moves(dynamics.moves[:, axis], size, axis))
        for axis, size in enumerate(beta.shape[:2])
        if size > 1
    ]
    levels = np.ascontiguousarray(problems.levels[:, :days].transpose(1, 2, 0))[:, :, None, None]
    seen, levels = np.isfinite(levels).astype(float), np.nan_to_num(levels)
    total, summaries = np.zeros(len(problems.first)), np.empty((days, 10, len(problems.first)))
    for day in range(days):
        state = _predict(state, beta, gamma, each, flow)
        for axis, log_moves in moves:
            state, weights = _merge(state, weights, axis, log_moves)
        state, log_density = _update(state, levels[day], seen[day], noise, population)
        weights += log_density
        peak = weights.max(axis=(0, 1), keepdims=True)
        shares = np.exp(weights - peak)
        mass = shares.sum(axis=(0, 1), keepdims=True)
        log_likelihood = peak + np.log(mass)
        weights -= log_likelihood
        total += log_likelihood[0, 0] * problems.live[:, day]
        summaries[day] = _summarise(state, gamma, beta, shares / mass)
    return total, summaries


def _predict(state, beta, gamma, each, flow):
    i, r, a, b, c = state
    s = np.maximum(1 - (i + r) * each, 0)
    si, ss = -(a + b) * each, (a + 2 * b + c) * each**2
    infections, removals = beta * (s * i + si), gamma * i
    by_r = -beta * i * each
    by_i = 1 + beta * s + by_r - gamma
    gained = np.maximum(infections, 1) + (flow[1] * infections) ** 2
    lost = removals + (flow[0] * removals) ** 2
    with_i, with_r = by_i * a + by_r * b, by_i * b + by_r * c
    a, b, c = (
        by_i * with_i + by_r * with_r + beta**2 * (ss * a + si**2) + gained + lost,
        gamma * with_i + with_r - lost,
        gamma * (gamma * a + 2 * b) + c + lost,
    )
    bounded = 1 / np.maximum((a + c) * each**2, 1)
    return i + infections - removals, r + removals, a * bounded, b * bounded, c * bounded


def _log_moves(chance, size, axis):
    """The log-chances of arriving from below, of staying and of arriving from above."""
    below = np.r_[0, 1, np.full(size - 2, 0.5)][:, None] * chance[None]
    parts = below, np.tile(1 - chance, (size, 1)), below[::-1]
    with np.errstate(divide="ignore"):
        return np.expand_dims(np.log(parts), 2 - axis)


def _merge(state, weights, axis, log_moves):
    size, both = weights.shape[axis], np.stack([weights, *state])
    wide = both.take(np.r_[0, :size, size - 1], axis=axis + 1)
    parents = [wide[(slice(None),) * (axis + 1) + (slice(k, k + size),)] for k in range(3)]
    logs = np.stack([parent[0] for parent in parents]) + log_moves
    peak = logs.max(axis=0, keepdims=True)
    shares = np.exp(logs - peak)
    mass = shares.sum(axis=0, keepdims=True)
    shares /= mass
    i, r, a, b, c = sum(share[None] * p[1:] for share, p in zip(shares, parents, strict=True))
    for share, parent in zip(shares, parents, strict=True):
        di, dr = parent[1] - i, parent[2] - r
        weighted = share * di
        a += weighted * di
        b += weighted * dr
        c += share * dr * dr
    return (i, r, a, b, c), (peak + np.log(mass))[0]


def _update(state, level, seen, noise, population):
    i, r, a, b, c = state
    noise_i, noise_r = noise * np.maximum(i, 1), noise * np.maximum(r, 1)
    spread_i = (a + noise_i) * seen[0] + (1 - seen[0])
    precision, error = seen[0] / spread_i, level[0] - i
    pull, kept = error * precision, 1 - a * precision
    squares = error * pull
    i, r, a, b, c = i + a * pull, r + b * pull, a * kept, b * kept, c - b * b * precision
    spread_r = (c + noise_r) * seen[1] + (1 - seen[1])
    precision, error = seen[1] / spread_r, level[1] - r
    pull, kept = error * precision, 1 - c * precision
    squares += error * pull
    i, r, a, b, c = i + b * pull, r + c * pull, a - b * b * precision, b * kept, c * kept
    constant = (seen[0] + seen[1]) * np.log(2 * np.pi)
    i, r = (np.minimum(np.maximum(x, 0), population) for x in (i, r))
    return (i, r, a, b, c), -0.5 * (squares + np.log(spread_i * spread_r) + constant)


def _summarise(state, gamma, beta, shares):
    def average(values):
        return np.einsum("gbl,gbl->l", shares, values)

    def pair(x, y, within=(0, 0, 0)):
        mean_x, mean_y = average(x), average(y)
        dx, dy = x - mean_x[None, None], y - mean_y[None, None]
        products = zip((dx * dx, dx * dy, dy * dy), within, strict=True)
        return mean_x, mean_y, *(average(between + own) for between, own in products)

    return *pair(state[0], state[1], state[2:]), *pair(gamma, beta)
