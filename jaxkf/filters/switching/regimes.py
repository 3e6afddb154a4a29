"""What the switching filters share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxkf.filters.core.checks import prepare_belief
from jaxkf.filters.core.kernels import collapse, log_probability
from jaxkf.filters.core.timeline import pick, scan_steps
from jaxkf.filters.core.types import Filtered, Gaussian, Mixture, SwitchingModel


def map_regimes(function: Callable, model: SwitchingModel, *each: PyTree) -> Any:
    """`function(regime, *its entries of each)`, stacked on a leading axis of regimes."""
    first, *rest = (_layout(regime) for regime in model.regimes)
    if first is not None and all(layout == first for layout in rest):
        return jax.vmap(function)(_stack(model.regimes), *each)
    # Regimes with different functions cannot share one vectorised call.
    return _stack([function(regime, *pick(each, at)) for at, regime in enumerate(model.regimes)])


def starting_mixture(model: SwitchingModel, belief: Mixture | None) -> Mixture:
    """`belief` if there is one, or else the regimes' initial states."""
    if belief is not None:
        return prepare_belief(model, belief, Mixture)
    initial = _stack([regime.initial for regime in model.regimes])
    return Mixture(initial.mean, initial.covariance, log_probability(model.initial_probabilities))


def components(mixture: Mixture) -> Gaussian:
    """The stack of Gaussians in a mixture."""
    return Gaussian(mixture.mean, mixture.covariance)


def merge(mixture: Mixture) -> Gaussian:
    """The Gaussian with a mixture's mean and covariance."""
    return collapse(components(mixture), mixture.probabilities)


def switching_filter(
    step: Callable[[SwitchingModel, Mixture, Array], tuple[Mixture, Gaussian, Array]],
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None,
) -> Filtered:
    """Scan a `step` that returns the new belief, the predicted observation and its log-density."""

    def record(model: SwitchingModel, belief: Mixture, value: Array) -> tuple[Mixture, tuple]:
        belief, prediction, log_density = step(model, belief, value)
        return belief, (merge(belief), prediction, log_density, belief)

    final, outputs = scan_steps(record, model, starting_mixture(model, belief), observations)
    states, predictions, log_likelihoods, beliefs = outputs
    return Filtered(states, predictions, log_likelihoods, final, beliefs)


def _stack(trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _layout(tree: PyTree) -> tuple | None:
    leaves, structure = jax.tree.flatten(tree)
    if not all(eqx.is_array(leaf) for leaf in leaves):
        return None
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
