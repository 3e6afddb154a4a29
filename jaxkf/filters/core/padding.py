"""A scan that skips padding, so that one compiled length serves every shorter series."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree


def scan_live(
    step: Callable[[PyTree, Array], tuple[PyTree, PyTree]],
    initial: PyTree,
    inputs: Array,
    live: Bool[Array, " time"] | None,
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, except that a step that is not live keeps the carry and gives zeros."""
    if live is None:
        return jax.lax.scan(step, initial, inputs)
    step = jax.jit(step)  # So that finding the output's shape and running it share one trace.

    def skip(carry: PyTree, value: Array) -> tuple[PyTree, PyTree]:
        return carry, jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, value)[1])

    return jax.lax.scan(
        lambda carry, row: jax.lax.cond(row[1], step, skip, carry, row[0]), initial, (inputs, live)
    )
