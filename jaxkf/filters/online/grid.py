"""A Gaussian-mixture filter for a model whose parameters wander over a grid.

Each cell of the grid is one value of the parameters and holds a Gaussian mixture for the state.
At each step each parameter may move to a neighbouring value, so a cell inherits its
neighbours' components and must reduce them again. The moves are independent, so the reduction
runs one axis at a time, with the same result as over all neighbours at once.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxkf._runtime.snapshots import compiled
from jaxkf.filters._lanes.algebra import stored
from jaxkf.filters.core.audit import possible
from jaxkf.filters.core.kernels import log_probability, normalise
from jaxkf.filters.core.padding import scan_live
from jaxkf.filters.core.timeline import concatenate
from jaxkf.filters.online.moments import Entry, Moments


class GridBelief(eqx.Module):
    """Gaussians and their log-probabilities, for each cell of a grid of parameters.

    With one component a cell, the filter merges what a cell inherits into one Gaussian, and the
    likelihood is smooth. With more, it keeps the heaviest and prunes the rest.

    Attributes:
        moments: Every array is shaped [component, *grid].
        log_weights: [component, *grid]. The weights of all cells sum to 1.
    """

    moments: Moments
    log_weights: Float[Array, "component *grid"]


class GridModel(eqx.Module):
    """Subclass this. Both steps work on arrays shaped (component, *grid).

    Attributes:
        moves: For each axis, the chance that its parameter moves in a step. That is shared by
            the two neighbours, and goes wholly to the one neighbour at an edge.
    """

    moves: Float[Array, " axis"]

    @abstractmethod
    def predict(self, moments: Moments) -> Moments:
        """Advance each component by one step under its own cell's parameters.

        Args:
            moments: Arrays shaped [component, *grid].

        Returns:
            The moments one step later.
        """

    @abstractmethod
    def update(self, moments: Moments, value: Float[Array, " observed"]) -> tuple[Moments, Entry]:
        """Condition each component on an observation.

        Args:
            moments: Arrays shaped [component, *grid].
            value: [observed]. NaN marks a missing component.

        Returns:
            The new moments, and the log-density of `value` under each, [component, *grid].
        """


class GridFiltered(eqx.Module):
    """The grid filter's output.

    Attributes:
        summaries: What `summarise` made of the belief after each step.
        log_likelihoods: Each step's share of the likelihood.
        final: The belief after the last step, which can start the next stretch of data.
    """

    summaries: PyTree
    log_likelihoods: Float[Array, " time"]
    final: GridBelief

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-likelihood of all the observations."""
        return self.log_likelihoods.sum(axis=-1)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the likelihood is finite, and the data possible."""
        return possible(self.log_likelihood)


@compiled
def grid_filter(
    model: GridModel,
    initial: GridBelief,
    observations: Float[Array, "time observed"],
    live: Bool[Array, " time"] | None = None,
    summarise: Callable[[GridBelief], PyTree] = lambda belief: belief,
) -> GridFiltered:
    """Filter a state together with parameters that wander over a grid.

    At each step each cell's Gaussians advance, pass to neighbouring cells, are reduced, and are
    weighed by the observation.

    Args:
        model: The steps and the chances of a move.
        initial: The belief one step before the first observation.
        observations: [time, observed]. NaN marks a missing component.
        live: [time]. False at steps that are only padding, which leave the belief as it is and give
            zeros.
        summarise: What to keep of each step's belief. By default, all of it.

    Returns:
        The summaries, the likelihood and the last belief. `ok` is false if the likelihood is not
        finite.

    References:
        Gaglione et al. (2020), Adaptive Bayesian learning and forecasting of epidemic evolution,
        IEEE Access.
    """

    shape = initial.log_weights.shape
    moving = [axis for axis in range(1, len(shape)) if shape[axis] > 1]
    arrivals = {axis: _log_arrivals(model.moves[axis - 1], shape, axis) for axis in moving}

    # A gradient then stores one belief a step, and not the hundred arrays that lead to it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(before: GridBelief, value: Array) -> tuple[GridBelief, tuple]:
        belief = GridBelief(model.predict(before.moments), before.log_weights)
        belief = _inherit(belief, arrivals)
        moments, log_density = model.update(belief.moments, value)
        log_weights, log_likelihood = normalise(belief.log_weights + log_density)
        belief = GridBelief(moments, log_weights)
        return belief, (summarise(belief), log_likelihood)

    final, (summaries, log_likelihoods) = scan_live(step, initial, observations, live)
    return GridFiltered(summaries, log_likelihoods, final)


def _log_arrivals(chance: Float[Array, ""], shape: tuple[int, ...], axis: int) -> list[Array]:
    """The log-chances of the moves into each cell: from below, from itself and from above."""
    size = shape[axis]
    from_below = np.r_[0, 1, np.full(size - 2, 0.5)].astype(chance.dtype)
    chances = (chance * from_below, jnp.full(size, 1 - chance), chance * from_below[::-1])
    along = [size if other == axis else 1 for other in range(len(shape))]
    return [log_probability(share).reshape(along) for share in chances]


def _inherit(belief: GridBelief, arrivals: dict[int, list[Array]]) -> GridBelief:
    """Let the parameters move, and reduce what each cell inherits."""
    if len(belief.log_weights) == 1:
        for axis, log_chances in arrivals.items():
            belief = jax.tree.map(stored, _merge(_parents(belief, axis, log_chances)))
        return belief
    # The survivors are scaled up to the weight of the whole inheritance, but only at the end:
    # doing so between axes would change which of them are the heaviest.
    mass = normalise(belief.log_weights, axis=0)[1][None]
    for axis, log_chances in arrivals.items():
        belief = _prune(_parents(belief, axis, log_chances))
        masses = [_neighbour(mass, axis, k - 1) + log_chances[k] for k in range(3)]
        mass = normalise(jnp.concatenate(masses), axis=0)[1][None]
    return GridBelief(belief.moments, normalise(belief.log_weights, axis=0)[0] + mass)


def _parents(belief: GridBelief, axis: int, log_chances: list[Array]) -> list[GridBelief]:
    """What arrives in each cell from below, from itself and from above."""
    parents = []
    for offset, log_chance in zip((-1, 0, 1), log_chances, strict=True):
        parent = jax.tree.map(functools.partial(_neighbour, axis=axis, offset=offset), belief)
        parents.append(GridBelief(parent.moments, parent.log_weights + log_chance))
    return parents


def _neighbour(array: Array, axis: int, offset: int) -> Array:
    """Each cell's neighbour's value. Beyond an edge it is a zero that gets no weight."""
    padding = [(1, 1) if other == axis else (0, 0) for other in range(array.ndim)]
    start = 1 + offset
    return jax.lax.slice_in_dim(
        stored(jnp.pad(array, padding)), start, start + array.shape[axis], 1, axis
    )


def _merge(parents: list[GridBelief]) -> GridBelief:
    """One Gaussian a cell, with the mean and covariance of the parents' mixture."""
    below, same, above = (parent.log_weights for parent in parents)
    peak = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(below, same), above))
    masses = [jnp.exp(parent.log_weights - peak) for parent in parents]
    total = masses[0] + masses[1] + masses[2]
    shares = [(mass / total, parent.moments) for mass, parent in zip(masses, parents, strict=True)]

    def average(quantity: Callable[[Moments], Entry]) -> Any:
        return sum(share * quantity(moments) for share, moments in shares)

    size = len(parents[0].moments.mean)
    mean = [average(lambda part, i=i: part.mean[i]) for i in range(size)]  # type: ignore[misc]

    def covariance(i: int, j: int) -> Entry:
        return average(
            lambda part: part.covariance(i, j) + (part.mean[i] - mean[i]) * (part.mean[j] - mean[j])
        )

    return GridBelief(Moments.build(mean, covariance), peak + jnp.log(total))


def _prune(parents: list[GridBelief]) -> GridBelief:
    """The heaviest of each cell's inheritance."""
    kept = parents[0].log_weights.shape[0]
    pool = concatenate(*parents)
    # Ranking by comparisons is much faster than sorting so few, and ties go to the earlier one.
    weights, place = pool.log_weights, jax.lax.broadcasted_iota(int, pool.log_weights.shape, 0)
    tied = (weights[:, None] == weights[None]) & (place[:, None] < place[None])
    rank = ((weights[:, None] > weights[None]) | tied).sum(axis=0)
    order = jnp.where(rank[:, None] == place[None, :kept], place[:, None], 0).sum(axis=0)
    return jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, order, axis=0), pool)
