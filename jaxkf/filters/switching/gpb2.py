"""The second-order generalised pseudo-Bayesian switching filter and its predictor."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.checks import checked, first_regime, prepare_model
from jaxkf.filters.core.timeline import pick
from jaxkf.filters.core.transforms import SigmaPoints
from jaxkf.filters.core.types import Filtered, Gaussian, Mixture, Predicted, SwitchingModel
from jaxkf.filters.switching.regimes import components, switching_filter


@checked(SwitchingModel)
def gpb2_filter(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Filtered:
    """Filter every pair of successive regimes, then collapse to one Gaussian a regime.

    Nonlinear regimes are linearised unless `points` are given.
    """
    return switching_filter(_every_regime, model, observations, belief, points)


def switching_predict(
    model: SwitchingModel, belief: Mixture, steps: int, *, points: SigmaPoints | None = None
) -> Predicted:
    """The next `steps` states, observations and regimes, starting from `belief`.

    Means and covariances are exact for linear regimes. Any time axis of the model covers those
    steps alone: see `time_slice`.
    """
    model, size = prepare_model(model, steps, belief)
    nothing = jnp.full((steps, size), jnp.nan, first_regime(model).initial.mean.dtype)
    result = gpb2_filter(model, nothing, belief, points=points)
    return Predicted(result.states, result.predictions, result.regimes)


def _every_regime(belief: Mixture, log_pairs: Array) -> tuple[Gaussian, Array]:
    return pick(components(belief), jnp.indices(log_pairs.shape)[1]), log_pairs
