"""What a trend-and-seasonal model computes for one series, as functions for the device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkf import filters
from jaxkf._runtime.devices import padded_length
from jaxkf.filters import Filtered, Gaussian, LinearModel, Mixture, SwitchingModel
from jaxkf.filters.core.roots import covariance_root
from jaxkf.filters.likelihood import log_likelihood
from jaxkf.models.blocks import first_seen, shift

Parameters = dict[str, Float[Array, ""]]
# From the parameters and the first value to the state-space model.
Builder = Callable[[Parameters, Float[Array, ""]], LinearModel | SwitchingModel]


class Series(NamedTuple):
    """Series moved so that each starts at its own first value, which sets the initial level."""

    first: Float[Any, "*location"]
    later: Float[Any, "*location step"]
    steps: Int[Any, "*location"]  # from the first value to the panel's last date

    @classmethod
    def of(cls, values: Float[np.ndarray, "location time"]) -> "Series":
        """Align and pad the rows of a panel."""
        count, length = values.shape
        start = first_seen(values)
        later = shift(values, start + 1, padded_length(length))
        return cls(values[np.arange(count), start], later, length - 1 - start)

    def on_calendar(
        self, aligned: Float[np.ndarray, "location step"], length: int
    ) -> Float[np.ndarray, "location time"]:
        """Put a value for each later step back on the panel's `length` dates."""
        return shift(aligned, self.steps - length, length)


class History(NamedTuple):
    """One filtered series. The parts are its level, slope and seasonal effect."""

    log_likelihood: Float[Array, ""]
    means: Float[Array, "step part"]
    deviations: Float[Array, "step part"]
    scatter: Float[Array, " step"]  # the variance of the weekly pattern and the noise
    residuals: Float[Array, " step"]
    regimes: Float[Array, "step regime"] | None
    final: Gaussian | Mixture


class Likelihood(eqx.Module):
    """The objective that is learned."""

    build: Builder

    def __call__(self, parameters: Parameters, series: Series) -> Float[Array, ""]:
        return log_likelihood(self.build(parameters, series.first), series.later)


class Track(eqx.Module):
    """Filter one series, keeping only what is reported and the belief on the last date."""

    build: Builder

    def __call__(self, parameters: Parameters, series: Series) -> History:
        model = self.build(parameters, series.first)
        switching = isinstance(model, SwitchingModel)
        result: Filtered = (filters.gpb2_filter if switching else filters.kalman_filter)(
            model, series.later
        )
        regime: Any = model.regimes[0] if isinstance(model, SwitchingModel) else model
        row = regime.observation[0]
        level, slope = jnp.eye(2, len(row))
        parts = jnp.stack([level, slope, row - level])
        variances = jnp.einsum("pi,tij,pj->tp", parts, result.states.covariance, parts)
        # Each harmonic is a pair of states, the first of which is observed.
        pattern = result.states.mean**2 @ (parts[2] + jnp.roll(parts[2], 1)) / 2
        errors = series.later - result.predictions.mean[:, 0]
        beliefs = result.states if result.regimes is None else result.regimes
        return History(
            result.log_likelihood,
            result.states.mean @ parts.T,
            jnp.sqrt(jnp.maximum(variances, 0)),
            pattern + regime.observation_noise[0, 0],
            errors / jnp.sqrt(result.predictions.variance[:, 0]),
            None if result.regimes is None else result.regimes.probabilities,
            jax.tree.map(lambda leaf: leaf[series.steps - 1], beliefs),
        )


class Draws(NamedTuple):
    """The random numbers of a forecast, which all series share. Step 0 is the last belief's."""

    shocks: Float[Any, "step state sample"]
    noises: Float[Any, "step sample"]
    choices: Float[Any, "step sample"]  # uniform, for the regimes

    @classmethod
    def of(cls, random: np.random.Generator, horizon: int, size: int, samples: int) -> "Draws":
        """Made on the host, since JAX's generators take seconds to compile."""
        normal = random.standard_normal((horizon + 1, size + 1, samples), np.float32)
        return cls(normal[:, 1:], normal[:, 0], random.random((horizon + 1, samples), np.float32))


class Extrapolate(eqx.Module):
    """From the last belief: each future value's mean and deviation, and joint draws."""

    build: Builder
    draws: Draws

    def __call__(
        self, parameters: Parameters, belief: Gaussian | Mixture
    ) -> tuple[Float[Array, " horizon"], Float[Array, " horizon"], Float[Array, "sample horizon"]]:
        model: Any = self.build(parameters, jnp.zeros(()))
        horizon = len(self.draws.noises) - 1
        if isinstance(belief, Mixture):
            ahead = filters.switching_predict(model, belief, horizon).observations
            regimes, chain = model.regimes, model.switching
        else:
            ahead = filters.kalman_predict(model, belief, horizon).observations
            regimes, chain = (model,), jnp.ones((1, 1))
            belief = Mixture(belief.mean[None], belief.covariance[None], jnp.zeros(1))
        with jax.default_matmul_precision("highest"):
            paths = _paths(regimes, chain, belief, self.draws)
        return ahead.mean[:, 0], jnp.sqrt(ahead.variance[:, 0]), paths.T


def _paths(
    regimes: tuple[LinearModel, ...], chain: Array, belief: Mixture, draws: Draws
) -> Float[Array, "horizon sample"]:
    """What `sample_path` draws, for all samples in one product. The regimes are observed alike."""
    noises = jnp.stack([regime.process_noise for regime in regimes])
    roots = jax.vmap(covariance_root)(jnp.concatenate([belief.covariance, noises]))
    # The paths are kept in float32, which is also twice as fast.
    regimes, belief, roots = jax.tree.map(lambda x: x.astype(jnp.float32), (regimes, belief, roots))
    start_roots, noise_roots = jnp.split(roots, 2)
    row, deviation = regimes[0].observation[0], jnp.sqrt(regimes[0].observation_noise[0, 0])

    def chosen(chances: Float[Array, "regime #sample"], choice: Array) -> Int[Array, " sample"]:
        return (jnp.cumsum(chances, axis=0)[:-1] < choice[None]).sum(axis=0, dtype=jnp.int32)

    def step(before: tuple[Array, Array], now: Draws) -> tuple[tuple[Array, Array], Array]:
        index = chosen(chain[before[0]].T, now.choices)
        moved = [
            regime.transition @ before[1] + root @ now.shocks
            for regime, root in zip(regimes, noise_roots, strict=True)
        ]
        states = jax.lax.select_n(jnp.broadcast_to(index, before[1].shape), *moved)
        return (index, states), row @ states + deviation * now.noises

    index = chosen(belief.probabilities[:, None], draws.choices[0])
    starts = belief.mean[..., None] + start_roots @ draws.shocks[0]
    first = index, jax.lax.select_n(jnp.broadcast_to(index, starts.shape[1:]), *starts)
    return jax.lax.scan(step, first, Draws(*(part[1:] for part in draws)))[1]
