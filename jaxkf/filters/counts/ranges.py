"""The probability of a range of values, differentiable in the signal and in a family's fields.

Differences of distribution functions underflow in the tails, and JAX cannot differentiate the
incomplete beta function by its shapes. So the likeliest counts of the range are summed one by one,
and the rest, where the density changes slowly, is integrated on a logarithmic scale.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.filters.counts.families import Family

Scalar = Float[Array, ""]

_SUMMED = 32
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# How many widths from the peak still hold any mass.
_COUNT_REACH, _HEAVY_REACH = 60.0, 1e6


def log_mass(family: Family, lower: Scalar, upper: Scalar, signal: Scalar) -> Scalar:
    """log P(lower <= value <= upper), for one range within the family's support."""
    values, weights = _nodes(*jax.lax.stop_gradient((family, lower, upper, signal)))
    terms = jax.vmap(family.log_density, (0, None))(values, signal)
    return jax.nn.logsumexp(terms + jnp.log(weights))


def _nodes(family: Family, lower: Scalar, upper: Scalar, signal: Scalar) -> tuple[Array, Array]:
    centre = jnp.clip(family._peak(signal), lower, upper)
    if not family.discrete:
        width = family._search_slopes(centre, signal)[1] ** -0.5
        below, above = (
            _side(room, width, _HEAVY_REACH) for room in (centre - lower, upper - centre)
        )
        return jnp.r_[centre - below[0], centre + above[0]], jnp.r_[below[1], above[1]]
    width = jnp.sqrt(family._moments(signal)[1])
    first = jnp.maximum(jnp.minimum(jnp.round(centre) - _SUMMED // 2, upper - _SUMMED + 1), lower)
    summed = first + jnp.arange(_SUMMED, dtype=first.dtype)
    last = summed[-1]
    # Near 0 a density can follow a power of the count, and then changes over that distance.
    near = jnp.clip(width, 1, last)
    reach = _COUNT_REACH * jnp.maximum(width / near, 1)
    below, above = (_side(room, near, reach) for room in (first - lower, upper - last))
    values = jnp.r_[summed, first - 0.5 - below[0], last + 0.5 + above[0]]
    weights = jnp.r_[(summed <= upper).astype(first.dtype), below[1], above[1]]
    return jnp.where(weights > 0, jnp.maximum(values, 0), lower), weights


def _side(room: Scalar, width: Scalar, reach: Scalar | float) -> tuple[Array, Array]:
    """Distances within `room`, and their weights for integrating."""
    half = jnp.log1p(jnp.clip(room / width, 0, reach)) / 2
    stretch = half * jnp.asarray(1 + _NODES, half.dtype)
    weights = half * jnp.asarray(_WEIGHTS, half.dtype)
    return width * jnp.expm1(stretch), width * jnp.exp(stretch) * weights
