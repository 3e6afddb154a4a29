"""Random counts from a model."""

import jax
from jaxtyping import PRNGKeyArray

from jaxkf.filters.core.types import Gaussian, Mixture, Sampled, StateSpaceModel
from jaxkf.filters.counts.families import Family
from jaxkf.filters.counts.readings import as_arrays, fitted
from jaxkf.filters.monte_carlo.sampling import sample_path


def sample_counts(
    model: StateSpaceModel,
    family: Family,
    key: PRNGKeyArray,
    steps: int,
    belief: Gaussian | Mixture | None = None,
) -> Sampled:
    """Simulate states, and values that follow `family` about their signals.

    From a result's `final` belief this is one joint forecast; `jax.vmap` over keys gives many.

    Args:
        model: Any model, whose `observation` gives the signal.
        family: A `Poisson`, `NegativeBinomial`, `Binomial` or `StudentT`. Any time axis, here
            or in the model, covers these steps alone.
        key: The source of randomness.
        steps: How many.
        belief: Where to start instead of the model's initial state.

    Returns:
        A `Sampled`, whose `observations` are floating-point, [steps, observed].

    Raises:
        InputError: If a shape is wrong or a field of the family is out of its range.
    """
    path_key, key = jax.random.split(key)
    path = sample_path(model, path_key, steps, belief)
    values = fitted(as_arrays(family), path.observations).sample(key, path.observations)
    return Sampled(path.states, values, path.regimes)
