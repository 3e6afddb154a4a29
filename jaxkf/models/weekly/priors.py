"""Learning named parameters under independent priors."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.learning.optimise import maximise


class Prior(NamedTuple):
    """A normal prior on a parameter, its logarithm or its log-odds, given by its median."""

    median: float
    spread: float
    scale: Literal["linear", "log", "logit"] = "linear"


def medians(priors: Mapping[str, Prior]) -> dict[str, np.ndarray]:
    """The parameters before any data."""
    return {name: np.asarray(prior.median, float) for name, prior in priors.items()}


def posterior_mode(
    objective: Callable[[dict[str, Array], PyTree], Array],
    priors: Mapping[str, Prior],
    data: PyTree,
) -> tuple[dict[str, np.ndarray], str]:
    """The parameters that maximise the objective plus their log-prior, and the search's status.

    The search always starts from the priors' medians, so the result depends on the data alone.
    """
    median, spread, scale = map(np.array, zip(*priors.values(), strict=True))
    posterior = _Posterior(
        objective, tuple(priors), median, spread, scale == "linear", scale == "logit"
    )
    start = np.zeros(len(priors))
    optimum = maximise(_log_posterior, start, (posterior, data), max_steps=300, tolerance=1e-3)
    values = posterior.parameters(np.asarray(optimum.model), np)
    return {name: np.asarray(value) for name, value in values.items()}, str(optimum.status)


class _Posterior(eqx.Module):
    """An objective, and priors that are searched in standard scores so that steps are even."""

    objective: Callable = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    median: Float[np.ndarray, " parameter"]
    spread: Float[np.ndarray, " parameter"]
    linear: Bool[np.ndarray, " parameter"]
    logit: Bool[np.ndarray, " parameter"]

    def parameters(self, scores: Any, xp: Any) -> dict[str, Any]:
        step = self.spread * scores
        scaled = self.median * xp.exp(step)
        scaled /= xp.where(self.logit, 1 - self.median + scaled, 1)
        values = xp.where(self.linear, self.median + step, scaled)
        return dict(zip(self.names, values, strict=True))


def _log_posterior(scores: Float[Array, " parameter"], problem: tuple[_Posterior, PyTree]) -> Array:
    posterior, data = problem
    return posterior.objective(posterior.parameters(scores, jnp), data) - scores @ scores / 2
