"""Priors: a penalised objective to maximise, and a density for MCMC samplers."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxkf.learning.inference import flatten
from jaxkf.learning.parameters import Parameter, is_wrapper, resolve


class WithPrior(eqx.Module):
    """An objective plus `log_prior(resolved model)`, a density on the constrained values.

    It goes wherever an objective does. Its maximum is the posterior mode, and its standard
    errors are those of the Laplace approximation.
    """

    objective: Callable[[Any, Any], Array] = eqx.field(static=True)
    log_prior: Callable[[Any], Array] = eqx.field(static=True)

    def __call__(self, model: PyTree, data: PyTree) -> Float[Array, ""]:
        return self.objective(model, data) + jnp.sum(self.log_prior(model))


class Posterior:
    """An objective as a density over one unconstrained vector, as MCMC samplers want it.

    Give it a `WithPrior`. A bare likelihood implies flat priors, which may not integrate.

    Attributes:
        start: The vector that stands for the model given.
    """

    def __init__(self, objective: Callable[[Any, Any], Array], model: PyTree, data: PyTree) -> None:
        self._objective, self._data = objective, data
        self.start, self._rebuild = flatten(model)

    def log_density(self, position: Float[Array, " free"]) -> Float[Array, ""]:
        """The objective, plus the change of volume that the constraints make."""
        model = self._rebuild(position)
        nodes = jax.tree.leaves(model, is_leaf=is_wrapper)
        volume = sum(_log_volume(node) for node in nodes if isinstance(node, Parameter))
        return self._objective(resolve(model), self._data) + volume

    def model(self, position: Float[Array, " free"]) -> PyTree:
        """The resolved model at a position; `equinox.filter_vmap` converts a whole chain."""
        return resolve(self._rebuild(position))


def _log_volume(parameter: Parameter) -> Array:
    shape = jnp.shape(parameter.raw)

    def free_values(raw: Array) -> Array:
        value = eqx.tree_at(lambda node: node.raw, parameter, raw.reshape(shape)).value
        # The last of a set of probabilities follows from the others.
        return value[tuple(slice(size) for size in shape)].ravel()

    return jnp.linalg.slogdet(jax.jacfwd(free_values)(jnp.ravel(parameter.raw)))[1]
