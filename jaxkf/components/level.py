"""The local level."""

import jax.numpy as jnp

from jaxkf.components.base import Block, Component, Setting, as_float
from jaxkf.errors import InputError


class LocalLevel(Component):
    """A level that takes a random walk.

    Attributes:
        variance: Of one step of the walk.
    """

    variance: Setting

    def block(self) -> Block:
        variance = as_float(self.variance)
        if variance.ndim:
            raise InputError("Give LocalLevel one variance. For many series, use jax.vmap.")
        one = jnp.ones((1, 1), variance.dtype)
        return Block(one, variance * one, one[0])
