"""Learning the SIR grid filter's noise and move chances by gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.learning.devices import padded_length
from jaxkf.learning.optimise import maximise_batch
from jaxkf.learning.parameters import Bounded, Positive, resolve
from jaxkf.models.sir_grid import FilterSir, SirProblem

# Beyond two thirds, a rate would be likelier to reach each neighbour than to stay.
_MOVES = (1e-4, 2 / 3)
_NOISE = (1e-2, 1e6)
_FLOW = (1e-3, 3.0)


def learn_noise(problems: SirProblem) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each problem's maximum-likelihood settings by name, and the search's status.

    The likelihood is the merging filter's, because pruning makes it jump. A flow noise of zero
    stays zero, and a rate with no grid keeps its move chance.
    """
    dynamics, days = problems.dynamics, padded_length(int(problems.live.sum(axis=1).max()))
    problems = problems._replace(levels=problems.levels[:, :days], live=problems.live[:, :days])
    starts = {
        "observation_noise": Positive(np.clip(dynamics.observation_noise, *_NOISE), *_NOISE),
        "infection_move": Bounded(np.clip(dynamics.moves[:, 1], 0.01, 0.6), *_MOVES),
    }
    if dynamics.recovery_rates.shape[1] > 1:
        starts["recovery_move"] = Bounded(np.clip(dynamics.moves[:, 0], 0.01, 0.6), *_MOVES)
    if dynamics.flow_noise.any():
        starts["flow_noise"] = Positive(np.clip(dynamics.flow_noise[:, 1], 0.01, 1), *_FLOW)
    best = maximise_batch(log_likelihood, jax.tree.map(lambda x: x[:, None], starts), problems)
    return resolve(best.model), best.status


def log_likelihood(settings: dict[str, Array], problem: SirProblem) -> Array:
    """The merging filter's log-likelihood, with `settings` in place of the problem's own."""
    dynamics = problem.dynamics
    moves = [settings.get("recovery_move", dynamics.moves[0]), settings["infection_move"]]
    flow_noise = jnp.where(dynamics.flow_noise > 0, settings.get("flow_noise", 0), 0)
    dynamics = eqx.tree_at(
        lambda old: (old.moves, old.observation_noise, old.flow_noise),
        dynamics,
        (jnp.stack(moves), settings["observation_noise"], flow_noise),
    )
    return FilterSir(components=1)(problem._replace(dynamics=dynamics))[1].sum()
