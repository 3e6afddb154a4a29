"""Switching filters that merge before they predict, so that each regime takes one step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import collapse, normalise
from jaxkf.filters.core.timeline import pick
from jaxkf.filters.core.transforms import SigmaPoints
from jaxkf.filters.core.types import Filtered, Gaussian, Mixture, SwitchingModel
from jaxkf.filters.switching.regimes import components, merge, switching_filter


@checked(SwitchingModel)
def imm_filter(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Filtered:
    """The interacting multiple model filter: each regime starts from its own blend of the last.

    Args:
        model: A switching model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        belief: The mixture one step before the first observation, such as an earlier result's
            `final`, in place of the model's start.
        points: Sigma points for nonlinear regimes, which are otherwise linearised.

    Returns:
        As `kalman_filter`, collapsed over the regimes, with each regime's state and probability in
        `regimes`. See `Filtered.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Blom and Bar-Shalom (1988), The interacting multiple model algorithm for systems with
        Markovian switching coefficients, IEEE Transactions on Automatic Control 33.
    """
    return switching_filter(_own_blend, model, observations, belief, points)


@checked(SwitchingModel)
def gpb1_filter(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Filtered:
    """The first-order generalised pseudo-Bayesian filter: all regimes start from one Gaussian.

    Args:
        model: A switching model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        belief: The mixture one step before the first observation, such as an earlier result's
            `final`, in place of the model's start.
        points: Sigma points for nonlinear regimes, which are otherwise linearised.

    Returns:
        As `kalman_filter`, collapsed over the regimes, with each regime's state and probability in
        `regimes`. See `Filtered.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Bar-Shalom, Li and Kirubarajan (2001), Estimation with Applications to Tracking and
        Navigation, chapter 11.
    """
    return switching_filter(_one_blend, model, observations, belief, points)


def _own_blend(belief: Mixture, log_pairs: Array) -> tuple[Gaussian, Array]:
    log_origins, log_prior = normalise(log_pairs, axis=1)
    starts = jax.vmap(collapse, (None, 0))(components(belief), jnp.exp(log_origins))
    return pick((starts, log_prior), (slice(None), None))


def _one_blend(belief: Mixture, log_pairs: Array) -> tuple[Gaussian, Array]:
    log_prior = normalise(log_pairs, axis=1)[1]
    starts = pick(pick(merge(belief), None), jnp.zeros((len(log_prior), 1), int))
    return starts, log_prior[:, None]
