"""Constrained parameters for any Equinox model.

Put one in a model's field in place of an array. The optimiser moves its unconstrained `raw`
value, and the objective sees the constrained array. Plain floating-point arrays are free.
"""

import math
from abc import abstractmethod
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.errors import InputError

Tree = TypeVar("Tree")

# A start on a bound is moved this far inside, where it still has a gradient.
_MARGIN = 1e-6


class Parameter(eqx.Module):
    """A learnable array with a constraint."""

    raw: Float[Array, "..."]

    @property
    @abstractmethod
    def value(self) -> Float[Array, "..."]:
        """The constrained array."""

    @property
    def at_bound(self) -> Bool[Array, "..."]:
        """Which entries of `value` sit on the edge of their range."""
        return jnp.zeros(jnp.shape(self.value), bool)


class Positive(Parameter):
    """A positive array, such as a variance, learned on the log scale within optional bounds."""

    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)

    def __init__(self, value: Any, lower: float = 0.0, upper: float = math.inf) -> None:
        self.lower, self.upper = float(lower), float(upper)
        value, xp = _as_float(value)
        if not 0 <= lower < upper:
            raise InputError(f"Positive needs 0 <= lower < upper, not {lower} and {upper}.")
        _require(value, (value > 0) & _within(value, lower, upper), f"in ({lower}, {upper})")
        above = xp.maximum(value - lower, _MARGIN * lower)
        self.raw = xp.log(above) - xp.log(xp.maximum(1 - value / upper, _MARGIN))

    @property
    def value(self) -> Float[Array, "..."]:
        # Close to exp(raw) between the bounds, which keeps the search well scaled.
        if self.upper == math.inf:
            return self.lower + jnp.exp(self.raw)
        share = jax.nn.sigmoid(self.raw - math.log(self.upper))
        return self.lower + (self.upper - self.lower) * share

    @property
    def at_bound(self) -> Bool[Array, "..."]:
        return (self.value < 1.1 * self.lower) | (self.value > self.upper / 1.1)


class Bounded(Parameter):
    """An array between two finite bounds, such as a damping factor."""

    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)

    def __init__(self, value: Any, lower: float, upper: float) -> None:
        self.lower, self.upper = float(lower), float(upper)
        value, xp = _as_float(value)
        if not -math.inf < lower < upper < math.inf:
            raise InputError(f"Bounded needs finite lower < upper, not {lower} and {upper}.")
        _require(value, _within(value, lower, upper), f"in [{lower}, {upper}]")
        share = xp.clip((value - lower) / (upper - lower), _MARGIN, 1 - _MARGIN)
        self.raw = xp.log(share) - xp.log1p(-share)

    @property
    def value(self) -> Float[Array, "..."]:
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(self.raw)

    @property
    def at_bound(self) -> Bool[Array, "..."]:
        return jax.nn.sigmoid(-jnp.abs(self.raw)) < 2e-3


class Simplex(Parameter):
    """Probabilities that sum to one along the last axis, such as a transition matrix's rows."""

    def __init__(self, value: Any) -> None:
        value, xp = _as_float(value)
        sums_to_one = abs(value.sum(axis=-1, keepdims=True) - 1) < 1e-4
        _require(value, (value >= 0) & sums_to_one, "probabilities that sum to 1")
        logs = xp.log(xp.maximum(value, _MARGIN**2))
        self.raw = logs[..., :-1] - logs[..., -1:]

    @property
    def value(self) -> Float[Array, "..."]:
        last = jnp.zeros((*self.raw.shape[:-1], 1), self.raw.dtype)
        return jax.nn.softmax(jnp.concatenate([self.raw, last], axis=-1))

    @property
    def at_bound(self) -> Bool[Array, "..."]:
        return (self.value < 1e-4) | (self.value > 1 - 1e-4)


class Fixed(eqx.Module):
    """An array, or any part of a model, that is not learned."""

    value: Any


def is_wrapper(node: object) -> bool:
    """Whether `node` stands in for a value."""
    return isinstance(node, Parameter | Fixed)


def resolve(model: Tree) -> Tree:
    """The model with each constrained or fixed parameter replaced by its value."""
    return jax.tree.map(
        lambda node: resolve(node.value) if is_wrapper(node) else node, model, is_leaf=is_wrapper
    )


def split(model: Tree) -> tuple[Tree, Tree]:
    """The arrays to learn and the rest, which `equinox.combine` joins again."""
    learnable = jax.tree.map(
        lambda node: False if isinstance(node, Fixed) else eqx.is_inexact_array(node),
        model,
        is_leaf=lambda node: isinstance(node, Fixed),
    )
    return eqx.partition(model, learnable)


def _as_float(value: Any) -> tuple[Any, Any]:
    """A floating array and its module. NumPy avoids compiling and keeps float64."""
    if isinstance(value, jax.Array):
        return value * 1.0, jnp
    return np.asarray(value, dtype=float), np


def _within(value: Any, lower: float, upper: float) -> Any:
    # The slack lets a value that was rounded onto a bound start another search.
    return (value >= lower - 1e-6 * abs(lower)) & (value <= upper + 1e-6 * abs(upper))


def _require(value: Any, valid: Any, expected: str) -> None:
    if not isinstance(valid, jax.core.Tracer) and not np.all(valid):
        bad = np.asarray(value)[~np.asarray(valid)].ravel()[0]
        raise InputError(f"A parameter starts at {bad}, but its values must be {expected}.")
