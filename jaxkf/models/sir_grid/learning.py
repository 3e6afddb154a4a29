"""Learning the SIR grid filter's noise and move chances by gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxkf.learning.devices import map_series, padded_length
from jaxkf.learning.inference import NOTES, standard_errors
from jaxkf.learning.optimise import maximise_batch
from jaxkf.learning.parameters import Bounded, Parameter, Positive, resolve
from jaxkf.models.sir_grid.dynamics import FilterSir, SirProblem

SETTINGS = ("observation_noise", "flow_noise", "infection_move", "recovery_move")

# Beyond two thirds, a rate would be likelier to reach each neighbour than to stay.
_MOVES = (1e-4, 2 / 3)
_NOISE = (1e-2, 1e6)
_FLOW = (1e-3, 3.0)


def learn_settings(problems: SirProblem) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each problem's maximum-likelihood settings by name, and the search's status.

    The likelihood is the merging filter's, because pruning makes it jump.
    """
    starts = jax.tree.map(lambda raw: raw[:, None], _learnable(problems))
    best = maximise_batch(log_likelihood, starts, _trimmed(problems))
    return resolve(best.model), best.status


def setting_errors(problems: SirProblem) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The standard error of each learned setting, and the reason wherever there is none."""
    settings = _learnable(problems)
    found = map_series(_errors, settings, _trimmed(problems), chunk=4)
    notes = np.array(NOTES)[found.flags]
    return {name: (found.errors[:, k], notes[:, k]) for k, name in enumerate(sorted(settings))}


def _errors(settings: dict[str, Parameter], problem: SirProblem) -> PyTree:
    return standard_errors(log_likelihood, settings, problem)


def _learnable(problems: SirProblem) -> dict[str, Parameter]:
    """A flow noise of zero stays zero, and a rate with no grid has no move to learn."""
    dynamics = problems.dynamics
    settings = {
        "observation_noise": Positive(np.clip(dynamics.observation_noise, *_NOISE), *_NOISE),
        "infection_move": Bounded(np.clip(dynamics.moves[:, 1], *_MOVES), *_MOVES),
    }
    if dynamics.recovery_rates.shape[1] > 1:
        settings["recovery_move"] = Bounded(np.clip(dynamics.moves[:, 0], *_MOVES), *_MOVES)
    if dynamics.flow_noise.any():
        settings["flow_noise"] = Positive(np.clip(dynamics.flow_noise[:, 1], *_FLOW), *_FLOW)
    return settings


def _trimmed(problems: SirProblem) -> SirProblem:
    """With less padding, which a batched gradient cannot skip."""
    days = padded_length(int(problems.live.sum(axis=1).max()))
    return problems._replace(levels=problems.levels[:, :days], live=problems.live[:, :days])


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
