"""Filtering each location with another as its prior, and choosing that other."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkf._runtime.devices import map_series
from jaxkf.filters.core.types import Gaussian
from jaxkf.filters.gaussian.kalman import kalman_filter
from jaxkf.models.mixed_effects.alignment import FEWEST_STEPS, Aligned
from jaxkf.models.mixed_effects.curves import Curves

NO_REFERENCE = -1
# Without a reference, these first steps only fix the level and slope and cannot be predicted.
UNSCORED = FEWEST_STEPS - 1


class Followed(NamedTuple):
    """A location's filter given its reference, on the log scale without the population effect.

    Attributes:
        mean: Of the curve, its shared part and its deviation, given the values so far.
        variance: Of the same.
        predicted: Each value given those before it. Past the data, this is the forecast.
        future: The joint distribution of the curve at the steps after the panel's last date.
    """

    mean: Float[Array, "*location step 3"]
    variance: Float[Array, "*location step 3"]
    predicted: Gaussian
    future: Gaussian
    log_likelihood: Float[Array, "*location"]


class _Follow(eqx.Module):
    curves: Curves
    steps: int = eqx.field(static=True)

    def __call__(self, target: Array, reference: Array, elapsed: Array) -> Followed:
        model = self.curves.given(reference)
        result = kalman_filter(model, target)
        parts = jnp.array([[1.0, 0, 0, 0, 1, 0], [1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0]])
        mean = result.states.mean @ parts.T
        cross = jnp.einsum("tij,pj->tpi", result.states.covariance, parts)

        def step(carried: Array, ahead: Array) -> tuple[Array, Array]:
            # Column j is the covariance of the current state with the curve j steps ahead.
            carried = model.transition[elapsed + ahead] @ carried
            carried = carried.at[:, ahead].set(cross[elapsed + ahead, 0])
            return carried, parts[0] @ carried

        ahead = jnp.arange(self.steps)
        _, lower = jax.lax.scan(step, jnp.zeros((6, self.steps)), ahead)
        return Followed(
            mean,
            jnp.maximum(jnp.einsum("tpi,pi->tp", cross, parts), 0),
            result.predictions,
            Gaussian(mean[elapsed + ahead, 0], lower + jnp.tril(lower, -1).T),
            result.log_likelihoods[UNSCORED:].sum(),
        )


class _Score(eqx.Module):
    curves: Curves
    references: Float[Array, "reference step"]

    def __call__(self, target: Array) -> Float[Array, " reference"]:
        def score(reference: Array) -> Array:
            result = kalman_filter(self.curves.given(reference), target)
            return result.log_likelihoods[UNSCORED:].sum()

        return jax.vmap(score)(self.references)


def follow(
    curves: Curves, aligned: Aligned, references: Int[np.ndarray, " location"], steps: int
) -> Followed:
    """Filter every location given the one in the row that `references` names."""
    values = _adjusted(curves, aligned)
    return map_series(_Follow(curves, steps), values[:-1], values[references], aligned.elapsed)


def leaders(aligned: Aligned, count: int) -> Int[np.ndarray, " reference"]:
    """`NO_REFERENCE` and then the rows furthest ahead, padded with it to `count` of them.

    Every location chooses among the same few, which keeps the cost linear in locations.
    """
    order = np.argsort(-aligned.length, kind="stable")
    rows = order[aligned.reached[order]][:count]
    return np.pad(rows, (1, count - len(rows)), constant_values=NO_REFERENCE)


def score(
    curves: Curves, aligned: Aligned, candidates: Int[np.ndarray, " reference"]
) -> Float[np.ndarray, "location reference"]:
    """Each location's predictive log-likelihood given each candidate."""
    values = _adjusted(curves, aligned)
    return map_series(_Score(curves, values[candidates]), values[:-1])


def leads(aligned: Aligned, references: Int[np.ndarray, "#location reference"]) -> np.ndarray:
    """How many steps of each location's future each reference has already seen."""
    usable = (references != NO_REFERENCE) & aligned.reached[:, None]
    return np.where(usable, np.maximum(aligned.length[references] - aligned.elapsed[:, None], 0), 0)


def choose(curves: Curves, aligned: Aligned, count: int) -> Int[np.ndarray, " location"]:
    """The best reference among the `count` leaders that is ahead, if any beats having none."""
    candidates = leaders(aligned, count)
    ahead = leads(aligned, candidates[None, :]) > 0
    if not ahead.any():
        return np.full(len(ahead), NO_REFERENCE)
    ahead[:, 0] = True
    scores = score(curves, aligned, candidates)
    return candidates[np.where(ahead & np.isfinite(scores), scores, -np.inf).argmax(axis=1)]


def _adjusted(curves: Curves, aligned: Aligned) -> Float[np.ndarray, "location+1 step"]:
    """Values without the population effect, and an empty last row for `NO_REFERENCE`."""
    values = aligned.values - float(curves.population_effect) * aligned.log_population[:, None]
    return np.pad(values, ((0, 1), (0, 0)), constant_values=np.nan)
