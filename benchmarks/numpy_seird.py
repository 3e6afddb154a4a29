"""The SEIRD filter with its daily Newton search in NumPy, vectorised over locations.

The Jacobian is written out by hand. The search's gradient and Hessian come from ten evaluations
of the cost that run side by side, which is much cheaper in NumPy than carrying exact second
derivatives. Locations drop out of a day's search as they converge. The location is the last axis.
"""

import numpy as np

from jaxkf.models.seird.dynamics import STOICHIOMETRY

EFFECTS = np.einsum("fi,fj->ijf", STOICHIOMETRY, STOICHIOMETRY).astype(float)
PAIRS = ((0, 1), (0, 2), (1, 2))
NUDGE, EYE = 1e-4, np.eye(3)
STENCIL = NUDGE * np.vstack([np.zeros(3), EYE, -EYE, [EYE[i] + EYE[j] for i, j in PAIRS]]).T


def seird(problems, window):
    """Each location's log-likelihood, and each day's states and log rates."""
    model, days = problems.dynamics, problems.live.sum(axis=1).max()
    count, fixed = len(problems.first), np.array([1 / model.population, model.incubation_rate])
    levels = problems.levels[:, :days].transpose(1, 2, 0)
    values = np.nan_to_num(levels)
    readings = np.stack([values, np.isfinite(levels), model.reading_noise * (1 + abs(values))], 1)
    x, logs = problems.first.T.copy(), np.log(problems.rates.T)
    cov = np.eye(4)[:, :, None] * np.vstack([(x[0] + 1) ** 2, model.reading_noise * (1 + x[1:])])
    bounds, stiffness = np.log([model.lower.T, model.upper.T]), model.stiffness.T
    total, starts, noises, history = np.zeros(count), [], [], []
    for day in range(days):
        rates = np.exp(logs)
        infections = rates[0] * (1 - x.sum(axis=0) * fixed[0]) * x[1]
        flows = abs(np.array([infections, fixed[1] * x[0], rates[1] * x[1], rates[2] * x[1]]))
        noise = EFFECTS @ (1 + flows + (model.flow_noise.T * flows) ** 2)
        total -= _step(x, cov, rates, fixed, noise, readings[day])[2] / 2
        starts, noises = [*starts, (x, cov)][-window:], [*noises, noise][-window:]
        recent = (*starts[0], fixed, np.array(noises), readings[day + 1 - len(starts) : day + 1])
        active = np.flatnonzero(readings[day, 1].any(axis=0))
        logs = _search(logs, active, recent, bounds, stiffness, model.tolerance)
        x, cov, _ = _step(x, cov, np.exp(logs), fixed, noise, readings[day])
        x, cov = np.clip(x, 0, model.population), (cov + cov.swapaxes(0, 1)) / 2
        history.append((x, cov, logs))
    return total - readings[:, 1].sum(axis=(0, 1)) * np.log(2 * np.pi) / 2, history


def _step(x, cov, rates, fixed, noise, reading):
    """One predict and update, and minus twice the log-density without its constant."""
    (beta, gamma, mu), (each, alpha) = rates, fixed
    contact, crowding = beta * (1 - x.sum(axis=0) * each), beta * x[1] * each

    def advance(v, crowded):
        out = np.empty_like(v)
        onsets, recoveries, deaths = alpha * v[0], gamma * v[1], mu * v[1]
        np.add(v[0] - onsets, contact * v[1], out=out[0])
        if crowded:
            out[0] -= crowding * v.sum(axis=0)
        np.subtract(v[1] + onsets, recoveries + deaths, out=out[1])
        np.add(v[2], recoveries, out=out[2])
        np.add(v[3], deaths, out=out[3])
        return out

    x = advance(x, False)
    cov = advance(np.ascontiguousarray(advance(cov, True).swapaxes(0, 1)), True) + noise
    squares, determinant = 0, 1
    for k, (value, seen, variance) in enumerate(zip(*reading, strict=True), start=1):
        spread, error = cov[k, k] + variance, value - x[k]
        precision = seen / spread
        gain = cov[k] * precision
        x += gain * error
        cov -= gain[:, None] * cov[k][None]
        squares += error * error * precision
        determinant *= np.where(seen, spread, 1)
    return x, cov, squares + np.log(determinant)


def _derivatives(point, previous, stiffness, recent, rows):
    lanes = np.tile(rows, STENCIL.shape[1])
    x, cov, fixed, noises, readings = (array.take(lanes, axis=-1) for array in recent)
    rates, costs = np.exp(point[:, None] + STENCIL[:, :, None]).reshape(3, -1), 0
    for noise, reading in zip(noises, readings, strict=True):
        x, cov, deviance = _step(x, cov, rates, fixed, noise, reading)
        costs += deviance / 2
    costs, change = costs.reshape(-1, rows.size), point - previous
    centre, up, down = costs[0], costs[1:4], costs[4:7]
    hessian = EYE[:, :, None] * ((up + down - 2 * centre) / NUDGE**2 + stiffness)
    for (i, j), both in zip(PAIRS, costs[7:], strict=True):
        hessian[i, j] = hessian[j, i] = (both - up[i] - up[j] + centre) / NUDGE**2
    gradient = (up - down) / (2 * NUDGE) + stiffness * change
    return centre + (stiffness * change**2).sum(axis=0) / 2, gradient, hessian


def _newton_step(gradient, hessian, free):
    matrix = np.where(free[:, None] & free[None], hessian, EYE[:, :, None])
    basis, step, gradient = EYE[:, :, None] + 0 * matrix, 0, gradient * free
    for k in range(3):
        pivot = np.where(abs(matrix[k, k]) > 1e-6, matrix[k, k], 1e-6)
        step -= basis[k] * (basis[k] * gradient).sum(axis=0) / abs(pivot)
        factors = (matrix[k] / pivot)[:, None]
        matrix, basis = matrix - factors * matrix[k], basis - factors * basis[k]
    return step / np.maximum(abs(step).max(axis=0), 1)


def _search(previous, rows, recent, bounds, stiffness, tolerance):
    point, step, cost = previous.copy(), np.zeros_like(previous), np.full(previous.shape[1], np.inf)
    for _ in range(30):
        if rows.size == 0:
            break
        lower, upper = bounds[:, :, rows]
        trial = np.clip(point[:, rows] + step[:, rows], lower, upper)
        value, slope, hessian = _derivatives(
            trial, previous[:, rows], stiffness[:, rows], recent, rows
        )
        free = ~(((trial <= lower) & (slope > 0)) | ((trial >= upper) & (slope < 0)))
        proposal, better = _newton_step(slope, hessian, free), value <= cost[rows]
        step[:, rows] = np.where(better, proposal, step[:, rows] / 2)
        point[:, rows[better]], cost[rows[better]] = trial[:, better], value[better]
        rows = rows[abs(step[:, rows]).max(axis=0) > tolerance]
    step[:, rows] = 0
    return np.clip(point + step, *bounds)
