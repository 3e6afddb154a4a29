"""A model's learnable numbers as one vector, and an objective as a function of that vector."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxkf.errors import InputError
from jaxkf.learning.parameters import log_prior, resolve, split

Objective = Callable[[Any, Any], Float[Array, ""]]


class Layout(eqx.Module):
    """How a model's unconstrained numbers lie in one vector, and the rest of the model."""

    rest: PyTree
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: PyTree, batch_axes: int = 0) -> tuple["Layout", Any]:
        """The layout, and the vector that stands for `model` behind any leading batch axes."""
        learnable, rest = split(model)
        leaves, structure = jax.tree.flatten(learnable)
        if not any(leaf.size for leaf in leaves):
            raise InputError(
                "The model has nothing to learn. Wrap its numbers in Positive, Bounded or "
                "Simplex, or make them floating-point arrays."
            )
        batch = leaves[0].shape[:batch_axes]
        if any(leaf.ndim < batch_axes or leaf.shape[:batch_axes] != batch for leaf in leaves):
            raise InputError(
                "Every learnable array in starts must lead with the axes (series, start), but "
                f"the shapes are {[leaf.shape for leaf in leaves]}. Wrap shared parts in Fixed."
            )
        shapes = tuple(leaf.shape[batch_axes:] for leaf in leaves)
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        flat = xp.concatenate([leaf.reshape(*batch, -1) for leaf in leaves], axis=-1)
        return cls(rest, structure, shapes), flat

    def model(self, point: Any) -> PyTree:
        """The model that a vector stands for, with its constraints in place."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        leaves = [
            point[..., end - math.prod(shape) : end].reshape(point.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), self.rest)

    def evaluate(self, objective: Objective, point: Array, data: PyTree) -> Float[Array, ""]:
        """The objective at a vector, plus the log-density of the model's priors."""
        model = self.model(point)
        return objective(resolve(model), data) + log_prior(model)
