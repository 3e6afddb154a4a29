"""The golden model's filters on one series, all under a random-walk level."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf._runtime.devices import map_series
from jaxkf.filters.core.kernels import LOG_TWO_PI
from jaxkf.filters.core.types import Gaussian, LinearModel
from jaxkf.filters.gaussian.moving import fir_filter, running_variance_filter, steady_state_taps
from jaxkf.filters.gaussian.steady_state import steady_state_filter
from jaxkf.learning import inference
from jaxkf.learning.optimise import maximise_batch
from jaxkf.learning.parameters import Bounded
from jaxkf.models.base import StandardErrors

FILTERS = ("steady-state", "steady-state-fir", "golden-fir", "mean", "time-varying")
WITH_GAIN = FILTERS[:3]

# A squared error far below that of one count. It keeps a constant series' likelihood finite.
_LEAST_ERROR = 1e-6
_LEAST_GAIN = 0.01


def golden_gain(block: int = 1) -> float:
    """The steady gain when process noise is `block` times observation noise: 0.618 for one."""
    return (math.sqrt(block**2 + 4 * block) - block) / 2


class LevelFit(eqx.Module):
    """A filter's pass over a series.

    Attributes:
        level: After each value; also the prediction of the next.
        variance: Of the level.
        residuals: Standardised one-step errors. The first value is not scored.
        log_likelihood: With the size of the errors at its best value.
    """

    level: Float[Array, " time"]
    variance: Float[Array, " time"]
    residuals: Float[Array, " time"]
    log_likelihood: Float[Array, ""]


class LevelFilter(eqx.Module):
    """One of `FILTERS`, as a function of the gain, the values and the starting level."""

    kind: str = eqx.field(static=True)
    window: int | None = eqx.field(static=True)

    def __call__(
        self, gain: Float[Array, ""], values: Float[Array, " time"], start: Float[Array, ""]
    ) -> LevelFit:
        one = jnp.ones((1, 1), values.dtype)
        # These noises have this steady gain and a one-step variance of one.
        model = LinearModel(
            one, gain**2 * one, one, (1 - gain) * one, Gaussian(start * one[0], one)
        )
        steady = steady_state_filter(model, values[:, None])
        if self.kind == "steady-state":
            level = steady.states.mean[:, 0]
        elif self.kind == "time-varying":
            level = running_variance_filter(values, self.window, start)
        else:
            level = fir_filter(self._taps(gain), values, start)

        # The other filters have no variances of their own, and borrow how these grow over gaps.
        spread = steady.predictions.covariance[:, 0, 0]
        scored = ~jnp.isnan(values).at[0].set(True)
        errors = jnp.where(scored, jnp.nan_to_num(values) - jnp.roll(level, 1), 0) / spread**0.5
        count = jnp.maximum(scored.sum(), 1)
        size = (errors @ errors + _LEAST_ERROR) / count
        log_spread = jnp.where(scored, jnp.log(spread), 0).sum()
        return LevelFit(
            level,
            size * jnp.maximum(steady.states.covariance[:, 0, 0], 0),
            jnp.where(scored, errors / size**0.5, jnp.nan),
            -(count * (LOG_TWO_PI + jnp.log(size) + 1) + log_spread) / 2,
        )

    def _taps(self, gain: Array) -> Float[Array, " tap"]:
        count = self.window or 7
        if self.kind == "mean":
            return jnp.full(count, 1 / count)
        taps = steady_state_taps(gain, count)
        return taps.at[-1].add(1 - taps.sum()) if self.kind == "golden-fir" else taps


def learn_gain(
    run: LevelFilter, values: Float[np.ndarray, "series time"], start: Float[np.ndarray, " series"]
) -> tuple[Float[np.ndarray, " series"], tuple[str, ...]]:
    """Each series' most likely gain, and the status of its search."""
    starts = _bounded(np.full((len(values), 1), golden_gain())), run
    best = maximise_batch(_log_likelihood, starts, (values, start), tolerance=1e-7)
    return np.asarray(best.model[0].value), tuple(best.status)


def gain_uncertainty(
    run: LevelFilter,
    gain: Float[np.ndarray, " series"],
    values: Float[np.ndarray, "series time"],
    start: Float[np.ndarray, " series"],
) -> StandardErrors:
    """Standard errors of learned gains."""
    found = map_series(_standard_errors, (_bounded(gain), run), (values, start))
    return StandardErrors(np.asarray(found.errors[:, 0]), found.notes[:, 0])


def _bounded(gain: np.ndarray) -> Bounded:
    return Bounded(gain, _LEAST_GAIN, 1)


def _log_likelihood(model: tuple[Array, LevelFilter], data: tuple) -> Float[Array, ""]:
    gain, run = model
    return run(gain, *data).log_likelihood


def _standard_errors(model: tuple[Bounded, LevelFilter], data: tuple) -> inference.Uncertainty:
    return inference.standard_errors(_log_likelihood, model, data)
