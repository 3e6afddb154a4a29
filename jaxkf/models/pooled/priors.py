"""Learning named parameters under independent priors."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxkf.learning.optimise import maximise


class Prior(NamedTuple):
    """A normal prior on a parameter, its logarithm or its log-odds, given by its median."""

    median: float
    spread: float
    scale: Literal["linear", "log", "logit"] = "linear"

    def at(self, score: Any, xp: Any) -> Any:
        """The value that lies `score` standard deviations from the median."""
        if self.scale == "linear":
            return self.median + self.spread * score
        ratio = xp.exp(self.spread * score)
        if self.scale == "log":
            return self.median * ratio
        return self.median * ratio / (1 - self.median + self.median * ratio)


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
    posterior = _Posterior(objective, tuple(priors.items()))
    optimum = maximise(posterior, np.zeros(len(priors)), data, max_steps=300, tolerance=1e-3)
    values = posterior.parameters(np.asarray(optimum.model), np)
    return {name: np.asarray(value) for name, value in values.items()}, str(optimum.status)


class _Posterior(eqx.Module):
    """The objective over standard scores, in which the search is well scaled."""

    objective: Callable = eqx.field(static=True)
    priors: tuple[tuple[str, Prior], ...] = eqx.field(static=True)

    def parameters(self, scores: Any, xp: Any) -> dict[str, Any]:
        pairs = zip(self.priors, xp.unstack(scores), strict=True)
        return {name: prior.at(score, xp) for (name, prior), score in pairs}

    def __call__(self, scores: Float[Array, " parameter"], data: PyTree) -> Float[Array, ""]:
        return self.objective(self.parameters(scores, jnp), data) - scores @ scores / 2
