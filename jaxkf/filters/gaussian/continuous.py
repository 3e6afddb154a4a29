"""A linear model in continuous time, made exact for observations at irregular times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxkf.errors import InputError
from jaxkf.filters.core.checks import precise, prepare_model
from jaxkf.filters.core.kernels import propagate
from jaxkf.filters.core.types import Gaussian, LinearModel

# A gap is halved this often, and that sliver's Taylor series is taken to this order.
_HALVINGS, _ORDER = 30, 4


def discretise(
    model: LinearModel, times: Float[ArrayLike, " time"], start: ArrayLike | None = None
) -> LinearModel:
    """The exact model between time stamps of dx = (F x + b) dt + dw, for any filter to take.

    Over a gap d the transition is exp(F d), and the offset and the noise are the integrals from 0
    to d of exp(F s) b and exp(F s) W exp(F s)ᵀ. They are found by doubling a sliver of the gap, so
    F may be singular, stiff or in any units. They are exact to rounding until the fastest rate
    times the gap reaches a million.

    Args:
        model: Read in continuous time: `transition` is F, `transition_offset` is b, and
            `process_noise` is W, the covariance that w gains in a unit of time. With a time axis,
            entry t holds over the gap before `times[t]`. The observation is as usual.
        times: When each observation was made, [time], as numbers that never fall. Equal times
            are allowed. NumPy's are subtracted in float64, so seconds since 1970 are safe.
        start: When the state was `model.initial`. By default, at the first time. To go on from a
            filter's `final` belief, give the last time that it saw.

    Returns:
        A `LinearModel` whose transition, process noise and offset lead with a time axis.

    Raises:
        InputError: If the model is not linear, a shape is wrong, or the times fall or are not
            finite numbers. Under a JAX transformation, such a gap gives NaN.

    References:
        Särkkä and Solin (2019), Applied Stochastic Differential Equations, chapter 6.
    """
    if not isinstance(model, LinearModel):
        raise InputError(f"discretise takes a LinearModel, not a {type(model).__name__}.")
    gaps = _gaps(times, start)
    model, _ = prepare_model(model, len(gaps))
    return _discretise(model, jnp.asarray(gaps, model.transition.dtype))


def _gaps(times: Any, start: Any) -> Any:
    traced = any(isinstance(part, jax.core.Tracer) for part in (times, start))
    module = jnp if traced else np
    times = module.asarray(times)
    if times.dtype.kind not in "iuf" or times.ndim != 1 or not times.size:
        raise InputError(
            f"The times must be numbers shaped (time,), not {times.dtype} shaped {times.shape}. "
            "Turn dates into days since the first."
        )
    first = times[0] if start is None else module.asarray(start)
    if first.dtype.kind not in "iuf" or first.ndim:
        raise InputError("start must be one number, in the units of the times.")
    if traced:
        return jnp.diff(times, prepend=first[None])
    gaps = np.diff(times.astype(float), prepend=float(first))
    if not (np.isfinite(gaps) & (gaps >= 0)).all():
        raise InputError(
            "The times must be finite, and never fall or come before start. Sort them."
        )
    return gaps


@precise
def _discretise(model: LinearModel, gaps: Float[Array, " time"]) -> LinearModel:
    steps, size = len(gaps), model.initial.mean.size
    offset = model.transition_offset
    transitions, shocks = jax.vmap(_across)(
        jnp.broadcast_to(model.transition, (steps, size, size)),
        jnp.broadcast_to(model.process_noise, (steps, size, size)),
        jnp.broadcast_to(0 * model.initial.mean if offset is None else offset, (steps, size)),
        jnp.where(gaps >= 0, gaps, jnp.nan),
    )
    return LinearModel(
        transitions,
        shocks.covariance,
        model.observation,
        model.observation_noise,
        model.initial,
        None if offset is None else shocks.mean,
        model.observation_offset,
    )


def _across(drift: Array, diffusion: Array, offset: Array, gap: Array) -> tuple[Array, Gaussian]:
    """The transition over a gap, and what is added to the state.

    The transition is held less the identity, and what is added is held for each unit of time, so
    that neither is lost to rounding while the sliver is short.
    """
    sliver, identity = drift * (gap / 2**_HALVINGS), jnp.eye(len(drift), dtype=drift.dtype)
    average, noise = identity, diffusion
    for order in range(_ORDER, 1, -1):
        average = identity + sliver @ average / order
        noise = diffusion + (sliver @ noise + noise @ sliver.T) / order

    def double(half: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
        change, offset, noise = half
        noise = propagate(noise, identity + change, noise)[0] / 2
        return (2 * change + change @ change, offset + change @ offset / 2, noise), None

    first = sliver @ average, average @ offset, noise
    (change, offset, noise), _ = jax.lax.scan(double, first, length=_HALVINGS)
    return identity + change, Gaussian(gap * offset, gap * noise)
