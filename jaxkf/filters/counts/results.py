"""What the count filters return."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkf.filters.core.types import Gaussian

LIKELIHOOD_TOLERANCE = 0.5  # In nats.


class CountFiltered(eqx.Module):
    """The output of `count_filter`.

    Attributes:
        states: The state at each step given the data so far, [time, state].
        signals: Each step's signal given the data before it, [time, observed].
        predictions: The mean and covariance of each step's values given the data before it.
        log_likelihoods: Each step's share of the likelihood, [time]; 0 where nothing was
            observed, and minus infinity where a value is impossible.
        final: The belief after the last step.
        likelihood_error: Roughly how far the log-likelihood is out because each belief is taken
            for Gaussian. It leaves out the error of linearising a model.
        ok: False if `likelihood_error` is 0.5 or more, a value is impossible, a result is not
            finite, a covariance has turned negative, or the dtype is too coarse for the data.
    """

    states: Gaussian
    signals: Gaussian
    predictions: Gaussian
    log_likelihoods: Float[Array, "*batch time"]
    final: Gaussian
    likelihood_error: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """The log-likelihood of all the observations."""
        return self.log_likelihoods.sum(axis=-1)

    @property
    def advice(self) -> str:
        """What to do if `ok` is false, or an empty string. It does not work under `jit`."""
        if self.ok.all():
            return ""
        if jnp.isneginf(self.log_likelihoods).any():
            return "A value is impossible: see where log_likelihoods is minus infinity."
        if (self.likelihood_error >= LIKELIHOOD_TOLERANCE).any():
            return (
                "A belief is far from Gaussian, as after zeros under a vague start. Narrow the "
                "initial variance, or use count_log_likelihood with a key."
            )
        return "Rounding has spoiled the result. Use float64, or narrow the initial variance."


class CountSmoothed(eqx.Module):
    """The output of `count_smoother`: a Gaussian about the likeliest path.

    Attributes:
        states: The state at each step given all the data, [time, state].
        signals: The signal at each step given all the data, [time, observed].
        log_likelihood: Laplace's approximation; minus infinity if a value is impossible.
        final: The last of `states`, from which to forecast or to go on with new data.
        ok: False if the search for the path did not converge, and as for `CountFiltered`.
    """

    states: Gaussian
    signals: Gaussian
    log_likelihood: Float[Array, "*batch"]
    final: Gaussian
    ok: Bool[Array, "*batch"]


class CountDraws(eqx.Module):
    """The output of `sample_count_posterior`: paths whose weights correct their approximation.

    Attributes:
        states: Joint draws, [draw, time, state].
        signals: Their signals, [draw, time, observed].
        log_weights: Of each draw, [draw]. The weights sum to 1.
        log_likelihood: The importance-sampling estimate, whose exponential is unbiased.
        ok: False if the weights are worth fewer than 10 draws, and as for `CountSmoothed`.
    """

    states: Float[Array, "*batch draw time state"]
    signals: Float[Array, "*batch draw time observed"]
    log_weights: Float[Array, "*batch draw"]
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]

    @property
    def effective_draws(self) -> Float[Array, "*batch"]:
        """How many equally weighted draws these are worth."""
        return 1 / jnp.exp(2 * self.log_weights).sum(axis=-1)
