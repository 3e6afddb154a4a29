"""Kim's smoother for switching models."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import collapse, normalise
from jaxkf.filters.core.timeline import scan_back
from jaxkf.filters.core.transforms import SigmaPoints
from jaxkf.filters.core.types import Gaussian, Mixture, Regime, Smoothed, SwitchingModel
from jaxkf.filters.gaussian.smoothers import smoother_step
from jaxkf.filters.switching.gpb2 import gpb2_filter
from jaxkf.filters.switching.regimes import components, log_pairs, map_regimes, merge


@checked(SwitchingModel)
def kim_smoother(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Smoothed:
    """States and regimes given all the observations, by Kim's backward pass over `gpb2_filter`.

    It assumes that later data say nothing more of a regime once the next regime is known. That is
    exact with no continuous state; with one, a switch tends to be dated a little late.

    Args:
        model: A switching model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        belief: The mixture one step before the first observation, such as an earlier result's
            `final`, in place of the model's start.
        points: Sigma points for nonlinear regimes, which are otherwise linearised.

    Returns:
        The states, each regime's state and probability in `regimes`, and the filter's result. See
        `Smoothed.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Kim (1994), Dynamic linear models with Markov-switching, Journal of Econometrics 60.
    """
    filtered = gpb2_filter(model, observations, belief, points=points)

    def step(model: SwitchingModel, later: Mixture, now: Mixture) -> Mixture:
        def into(regime: Regime, later: Gaussian) -> Gaussian:
            return jax.vmap(lambda now: smoother_step(regime, later, now, points))(components(now))

        # Pairs are indexed [next regime, regime now].
        pairs = map_regimes(into, model, components(later))
        log_joint = later.log_weights[:, None] + normalise(log_pairs(model, now), axis=1)[0]
        log_successors, log_weights = normalise(log_joint, axis=0)
        merged = jax.vmap(collapse, in_axes=1)(pairs, jnp.exp(log_successors))
        return Mixture(merged.mean, merged.covariance, normalise(log_weights)[0])

    regimes = scan_back(step, model, filtered.final, filtered.regimes)
    return Smoothed(jax.vmap(merge)(regimes), filtered, regimes)
