"""The count filters against quadrature and the particle filter: python benchmarks/counts.py

Each row has series of 100 values about a first-order autoregression. Errors are root mean squares
over the series. Take the times on an idle machine.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats as densities
from scipy import stats

from jaxkf import filters

STEPS, KEPT, NOISE = 100, 0.9, 0.1**2
SPREAD = (NOISE / (1 - KEPT**2)) ** 0.5

# The family, and JAX's own density of a value given the signal, for the particles and the grid.
FAMILIES = {
    "Poisson": (filters.Poisson(), lambda y, x: densities.poisson.logpmf(y, jnp.exp(x))),
    "negative binomial": (
        filters.NegativeBinomial(10.0),
        lambda y, x: densities.nbinom.logpmf(y, 10.0, 10 / (10 + jnp.exp(x))),
    ),
    "binomial": (
        filters.Binomial(20.0),
        lambda y, x: densities.binom.logpmf(y, 20.0, jax.nn.sigmoid(x)),
    ),
    "Student's t": (filters.StudentT(0.2, 4.0), lambda y, x: densities.t.logpdf(y, 4.0, x, 0.2)),
}
CASES = [
    *(("Poisson", mean, np.log(mean)) for mean in (0.1, 3, 100, 100_000)),
    *(("negative binomial", mean, np.log(mean)) for mean in (0.1, 100_000)),
    ("binomial", 4, np.log(4 / 16)),
    ("Student's t", 0, 0.0),
]


def autoregression(centre):
    one = jnp.eye(1)
    start = filters.Gaussian(centre * one[0], SPREAD**2 * one)
    offset = (1 - KEPT) * centre * one[0]
    return filters.LinearModel(KEPT * one, NOISE * one, one, 0 * one, start, offset)


def quadrature(centre, density, values):
    """The exact log-likelihood, and the filtered means and deviations, by sums over a grid."""
    grid, width = np.linspace(-5.5 * SPREAD, 5.5 * SPREAD, 1200, retstep=True)
    kernel = stats.norm.pdf(grid[None], KEPT * grid[:, None], NOISE**0.5) * width
    fits = np.exp(np.asarray(jax.jit(density)(values, centre + grid[None, None])))
    belief, total, means, deviations = stats.norm.pdf(grid, 0, SPREAD) * width, 0, [], []
    for fit in fits.swapaxes(0, 1):
        belief = belief @ kernel * fit
        total += np.log(belief.sum(axis=1))
        belief /= belief.sum(axis=1, keepdims=True)
        means.append(belief @ grid)
        deviations.append(np.sqrt(belief @ grid**2 - means[-1] ** 2))
    return total, centre + np.transpose(means), np.transpose(deviations)


def methods(name, particles):
    """Compiled functions of (centre, values, key), each giving a likelihood and filtered means."""
    family, density = FAMILIES[name]

    def one_pass(centre, values, key):
        result = filters.count_filter(autoregression(centre), values, family)
        return result.log_likelihood, result.states.mean[:, 0]

    def laplace(centre, values, key):
        return filters.count_log_likelihood(autoregression(centre), values, family), None

    def corrected(centre, values, key):
        return filters.count_log_likelihood(autoregression(centre), values, family, key), None

    def bootstrap(centre, values, key):
        model = autoregression(centre)
        result = filters.particle_filter(
            model, values, key, particles=particles, log_density=density
        )
        return result.log_likelihood, result.states.mean[:, 0]

    named = {"filter": one_pass, "Laplace": laplace, "corrected": corrected, "particles": bootstrap}
    return {label: jax.jit(function) for label, function in named.items()}


def measure(name, centre, compiled, series):
    family, density = FAMILIES[name]
    keys = jax.random.split(jax.random.key(0), 2 * series)
    signals = np.random.default_rng(0).normal(0, NOISE**0.5, (series, STEPS + 50))
    for step in range(1, STEPS + 50):
        signals[:, step] += KEPT * signals[:, step - 1]
    values = family.sample(keys[-1], jnp.asarray(centre + signals[:, 50:, None]))
    total, means, deviations = quadrature(centre, density, values)
    rows = {}
    for label, function in compiled.items():
        jax.block_until_ready(function(centre, values[0], keys[0]))
        arguments = [(centre, values[row], keys[row]) for row in range(series)]
        results, seconds = [], []
        for each in arguments:
            start = time.perf_counter()
            results.append(jax.device_get(function(*each)))
            seconds.append(time.perf_counter() - start)
        found, states = zip(*results, strict=True)
        rows[label] = {
            "likelihood error": np.sqrt(np.mean((np.array(found) - total) ** 2)),
            "ms": 1000 * np.median(seconds),
        }
        if states[0] is not None:
            errors = (np.array(states) - means) / deviations
            rows[label]["state error in SDs"] = np.sqrt(np.mean(errors**2))
    table = pd.DataFrame(rows).T
    table["times as fast"] = table["ms"]["particles"] / table["ms"]
    # The particle filter's error falls as the square root of its cost.
    errors = table["likelihood error"]
    table["at equal error"] = table["times as fast"] * (errors["particles"] / errors) ** 2
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=20_000)
    parser.add_argument("--series", type=int, default=6)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    compiled = {name: methods(name, arguments.particles) for name in FAMILIES}
    for name, mean, centre in CASES:
        table = measure(name, centre, compiled[name], arguments.series)
        text = table.to_string(float_format="{:.3g}".format, na_rep="")
        print(f"\n{name}, mean {mean:,}\n{text}", flush=True)


if __name__ == "__main__":
    main()
