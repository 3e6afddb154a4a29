"""Which models the series-last kernels take, and how `vmap` reaches them."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxkf.filters.core.types import LinearModel, StateSpaceModel, SwitchingModel

# On a CPU, wider batches leave the cache and are worked through in blocks of this many lanes.
_CPU_LANES = 32
# Beyond this size a matrix library beats unrolled products.
_LARGEST_STATE = 16
# The filter and the smoother take an observation's components in turn.
MOST_OBSERVED = 8


def suits_lanes(model: StateSpaceModel, observations: Array, most_observed: int = 1) -> bool:
    """Whether the model is linear and small, and changes in nothing but its noise."""
    if isinstance(model, SwitchingModel):
        regimes_suit = all(suits_lanes(regime, observations) for regime in model.regimes)
        return regimes_suit and model.switching.ndim == 2
    return (
        isinstance(model, LinearModel)
        and 0 < observations.shape[1] <= most_observed
        and model.transition.ndim == model.process_noise.ndim == model.observation.ndim == 2
        and 0 < len(model.transition) <= _LARGEST_STATE
        and model.transition_offset is None
        and model.observation_offset is None
    )


def vmap_as_lanes(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Make `vmap` add its axis to the lanes, on the last axis, rather than in front."""
    blocked = custom_vmap(functools.partial(_in_blocks, function))

    @blocked.def_vmap
    def merge(size: int, batched: list, inputs: PyTree) -> tuple[PyTree, PyTree]:
        width = lane_count(inputs)

        def into_lanes(leaf: Array, is_batched: bool) -> Array:
            if not is_batched and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf if is_batched else leaf[None], 0, -2)
            stack = leaf.shape[:-2]
            return jnp.broadcast_to(leaf, (*stack, size, width)).reshape(*stack, size * width)

        def out_of_lanes(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, width), -2, 0)

        outputs = jax.tree.map(out_of_lanes, blocked(jax.tree.map(into_lanes, inputs, batched[0])))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return blocked


def plain_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    """`jax.jvp` for a custom rule, doing no work for the inputs that do not change."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = {at: change for at, change in enumerate(changes) if type(change) is not SymbolicZero}

    # JAX assumes, unchecked, that a rule's results are batched as the function's were: here, all
    # of them and on the first axis. These operations ensure that, and compile to nothing.
    anchor = jnp.isnan(jnp.stack([leaf.sum() for leaf in leaves])).any()

    def batched_first(result: Array) -> Array:
        return jnp.where(anchor, result, result).reshape(1, *result.shape)[0]

    def of_moving(moved: dict[int, Array]) -> PyTree:
        inputs = [moved.get(at, leaf) for at, leaf in enumerate(leaves)]
        return jax.tree.map(batched_first, function(*jax.tree.unflatten(structure, inputs)))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))


def _in_blocks(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    width = lane_count(inputs)
    if width <= _CPU_LANES:
        return function(inputs)
    block_width = 4 * math.ceil(width / math.ceil(width / _CPU_LANES) / 4)

    def block(first: Array) -> PyTree:
        chosen = jnp.minimum(first + jnp.arange(block_width), width - 1)
        return function(jax.tree.map(lambda x: x if x.shape[-1] == 1 else x[..., chosen], inputs))

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :width]

    def blocks() -> PyTree:
        return jax.tree.map(join, jax.lax.map(block, jnp.arange(0, width, block_width)))

    return jax.lax.platform_dependent(cpu=blocks, default=lambda: function(inputs))


def lane_count(inputs: PyTree) -> int:
    """The length of the lane axis, which is 1 in the leaves that all lanes share."""
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(inputs))
