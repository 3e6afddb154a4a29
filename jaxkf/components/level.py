"""The local level."""

from jaxkf.components.base import Block, Component, Setting, as_float
from jaxkf.errors import InputError
from jaxkf.filters.core.constants import matrix


class LocalLevel(Component):
    """A level that takes a random walk: x' = x + N(0, variance). It has one state.

    Attributes:
        variance: Of one step of the walk. At 0 the level is a constant.
    """

    variance: Setting

    def block(self) -> Block:
        variance = as_float(self.variance)
        if variance.ndim:
            raise InputError("Give LocalLevel one variance. For many series, use jax.vmap.")
        one = matrix([[1]], variance.dtype)
        return Block(one, variance * one, matrix([1], variance.dtype))
