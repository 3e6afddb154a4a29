"""Other series as further observations of the target's growth.

A signal's slope, some weeks earlier, is taken for the target's times a gain, plus noise. The
lead, the gain and the noise are estimated from the weeks that the two share.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.models.weekly.averages import fading_mean, weighted_mean
from jaxkf.models.weekly.weeks import Grid

# How many weeks a signal's newest row may be ahead of the target's. Behind, it tells nothing.
_LEADS = np.arange(-2, 5)
# How fast old weeks are forgotten in the link between the two.
_LINK_FADING = 0.015
# Slopes overlap in time and move together, so this many weeks count as one, and a further
# location as this much of one.
_OVERLAP, _FURTHER_LOCATION = 3.0, 0.1
# Slopes and gaps beyond these are accidents of reporting.
_STEEPEST, _WIDEST = 0.7, 1.0
# The share of the growth that a signal can be believed to explain.
_MOST_EXPLAINED = 0.95
GAPS = ("growth", "level", "lead")


class Course(NamedTuple):
    """A series' filtered log level and slope, and the weight of each: 0 where it is not known."""

    level: Grid
    slope: Grid
    weight: Grid


class Link(NamedTuple):
    """What one signal says about the target.

    Attributes:
        lead: In weeks, of the signal's newest row.
        gain: The target's growth for each unit of the signal's.
        precision: Of the signal, as a multiple of that of the target's own growth.
        common_precision: The same for the mean of the locations, in which their noise cancels.
        gaps: For each of `GAPS`, what the signal shows beyond what the target does.
    """

    lead: Float[Array, ""]
    gain: Float[Array, ""]
    precision: Float[Array, ""]
    common_precision: Float[Array, ""]
    gaps: Float[Array, "gap week location"]


def link(target: Course, signal: Course, ratio_fading: Any) -> Link:
    """Estimate the link of a signal that lies on the target's weeks and locations."""
    weeks = len(target.slope)
    rows = jnp.arange(weeks)[None, :] - _LEADS[:, None]
    earlier = jax.tree.map(lambda grid: grid[rows.clip(0, weeks - 1)], signal)
    inside = (rows >= 0) & (rows < weeks)
    both = inside[..., None] & (earlier.weight > 0) & (target.weight > 0)[None]
    fading = (1 - _LINK_FADING) ** np.arange(weeks)[None, ::-1]
    weights = fading[..., None] * target.weight[None] * both
    own, other = (
        target.slope.clip(-_STEEPEST, _STEEPEST)[None],
        earlier.slope.clip(-_STEEPEST, _STEEPEST),
    )
    cross, own_square, other_square = (
        (weights * product).sum(axis=(1, 2)) + 1e-12 for product in (own * other, own**2, other**2)
    )
    places = jnp.where(both.any(axis=2), 1 + _FURTHER_LOCATION * (both.sum(axis=2) - 1), 0)
    count = (fading * places).sum(axis=1) / _OVERLAP
    # Twice what chance alone would explain is taken off.
    explained = jnp.maximum(cross, 0) ** 2 / (own_square * other_square) - 2 / (count + 1)
    explained = explained.clip(0, _MOST_EXPLAINED)
    # The likelihood of each lead, tempered so that neighbouring leads share the weight.
    chances = jax.nn.softmax(-jnp.minimum(count.max(), 20) / 2 * jnp.log1p(-explained))
    lead = chances @ _LEADS
    chances = jnp.where(_LEADS >= 0, chances, 0)
    precision = chances @ (explained / (1 - explained))
    chances /= chances.sum()
    gain = (chances @ jnp.sqrt(own_square / other_square)).clip(0.25, 4)

    level = jnp.tensordot(chances, earlier.level, axes=1)
    known = both[_LEADS == 0][0] & both[-1]
    ratio = gain * level - target.level
    gaps = jnp.stack(
        [
            gain * signal.slope - target.slope,
            ratio - fading_mean(ratio, known, ratio_fading),
            gain * (signal.level - level) - (chances @ _LEADS) * target.slope,
        ]
    ).clip(-_WIDEST, _WIDEST)
    # A location that the signal lacks gets what the others show.
    shared = weighted_mean(gaps, (target.weight * known)[None], axis=2)
    # A weak link may be chance or a lag, which more locations do not cancel.
    gained = 1 + jnp.maximum(places.max() - 1, 0) * precision / (1 + precision)
    return Link(lead, gain, precision, gained * precision, jnp.where(known[None], gaps, shared))
