"""The conditional state-space model: what one series says about the states, as another's prior."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.spans import Span, join, start_span, step_span
from jaxkf.filters.core.timeline import scan_steps
from jaxkf.filters.core.types import Gaussian, LinearModel


@checked(LinearModel)
def conditional_model(
    model: LinearModel,
    reference: Float[Array, "time observed"],
    observation: Float[Array, "*#time target state"],
    observation_noise: Float[Array, "*#time target target"],
) -> LinearModel:
    """The model of a target series, given the whole of a reference series on the same states.

    Given the reference, the states still form a Markov chain, whose matrices change with time.
    Filtering a target through the result equals conditioning on both series at once: on the target
    so far and on all of the reference. Pad the reference with NaN to go past its end.

    Args:
        model: Observes the reference. Its observation noise must not be singular.
        reference: [time] or [time, observed]. NaN marks a missing value.
        observation: How the target is observed, [target, state], which may lead with a time axis.
        observation_noise: The target's, [target, target], independent of the reference's.

    Returns:
        A `LinearModel` with one step for each of the reference's.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Liu and Guo (2020), Government responses matter: predicting Covid-19 cases in US using an
        empirical Bayesian time series framework.
    """
    identity = jnp.eye(model.initial.mean.size, dtype=reference.dtype)
    empty = start_span(jax.tree.map(jnp.zeros_like, model.initial))._replace(matrix=identity)

    # Going back, `later` is what the reference after this step says of its state. Unlike the
    # smoother's route to the same chain, this inverts no covariance.
    def step(now: LinearModel, later: Span, value: Array) -> tuple[Span, Span]:
        link = join(step_span(now, value), later)
        return empty._replace(evidence=link.evidence, information=link.information), link

    everything, links = scan_steps(step, model, empty, reference, reverse=True)
    first = join(start_span(model.initial), everything)
    initial = Gaussian(first.offset, first.covariance)
    return LinearModel(
        links.matrix, links.covariance, observation, observation_noise, initial, links.offset
    )
