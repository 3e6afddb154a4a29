"""Learning the SIR grid filter's noise and move chances by gradient."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf._runtime.devices import padded_length
from jaxkf._runtime.one_kernel import map_one_kernel
from jaxkf.filters.online.grid import grid_filter
from jaxkf.learning.optimise import maximise_batch
from jaxkf.learning.parameters import Bounded, Parameter, Positive, resolve
from jaxkf.models.sir_grid.dynamics import FilterSir, SirProblem

SETTINGS = ("observation_noise", "flow_noise", "infection_move", "recovery_move")

# Beyond two thirds, a rate would be likelier to reach each neighbour than to stay.
_MOVES = (1e-4, 2 / 3)
_NOISE = (1e-2, 1e6)
_FLOW = (1e-3, 3.0)
_NUDGE = 0.01


def learn_settings(problems: SirProblem) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each problem's maximum-likelihood settings by name, and the search's status.

    The likelihood is the merging filter's, because pruning makes it jump.
    """
    starts = jax.tree.map(lambda raw: raw[:, None], _learnable(problems))
    best = maximise_batch(_log_likelihood, starts, _trimmed(problems))
    return resolve(best.model), best.status


def setting_errors(problems: SirProblem) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The standard error of each learned setting, and the reason wherever there is none.

    The curvature is by finite differences, because the filter's Hessian is very slow to compile.
    """
    settings = _learnable(problems)
    values = np.array([setting.value for setting in settings.values()]).T
    free = ~np.array([setting.at_bound for setting in settings.values()]).T
    size = len(settings)

    def nudged(step: np.ndarray) -> np.ndarray:
        moved = dict(zip(settings, (values * np.exp(step)[None, :]).T, strict=True))
        return map_one_kernel(FilterSir(1), _with(moved, problems))[1].sum(axis=1)

    steps, curvature = _NUDGE * np.eye(size), np.empty((len(values), size, size))
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        corners = [a * b * nudged(a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)]
        curvature[:, i, j] = curvature[:, j, i] = -sum(corners) / (2 * _NUDGE) ** 2
    curvature = np.where(free[:, :, None] & free[:, None, :], curvature, np.eye(size))
    peaked = np.linalg.eigvalsh(np.nan_to_num(curvature))[:, :1] > 0
    covariance = np.linalg.inv(np.where(peaked[:, :, None], curvature, np.eye(size)))
    errors = np.where(free & peaked, values * np.sqrt(covariance.diagonal(0, 1, 2)), np.nan)
    notes = np.where(free, np.where(peaked, "", "not at a maximum"), "at bound")
    return {name: (errors[:, k], notes[:, k]) for k, name in enumerate(settings)}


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


def _with(settings: Mapping[str, Any], problem: SirProblem) -> SirProblem:
    """One problem or many, with `settings` in place of their own."""
    dynamics = problem.dynamics
    moves = [settings.get("recovery_move", dynamics.moves[..., 0]), settings["infection_move"]]
    flow = settings.get("flow_noise", dynamics.flow_noise[..., 1])[..., None]
    dynamics = replace(
        dynamics,
        moves=jnp.stack(moves, axis=-1),
        observation_noise=settings["observation_noise"],
        flow_noise=jnp.where(dynamics.flow_noise > 0, flow, 0),
    )
    return problem._replace(dynamics=dynamics)


def _log_likelihood(settings: dict[str, Array], problem: SirProblem) -> Array:
    dynamics, first, prior, levels, _ = jax.tree.map(jnp.asarray, _with(settings, problem))
    # Padding is NaN, which adds nothing to the likelihood.
    initial = dynamics.start(first, prior[0], prior[1])
    return grid_filter(dynamics, initial, levels, summarise=lambda _: None).log_likelihood
