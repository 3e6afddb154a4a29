"""The fields of a linear or switching model that are learned whole, and moves around them."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxkf.filters import SwitchingModel
from jaxkf.filters.core.roots import covariance_root
from jaxkf.learning.parameters import Positive

# Each equation's matrix, offset and noise.
EQUATIONS = (
    ("transition", "transition_offset", "process_noise"),
    ("observation", "observation_offset", "observation_noise"),
)
CHAIN = ("switching", "initial_probabilities")
_NOISE_BESIDE = {name: names[2] for names in EQUATIONS for name in names}

# Values by name: those of each regime, and those of the chain.
Fields = tuple[list[dict[str, Any]], dict[str, Any]]


def regimes_of(model: Any) -> tuple:
    """A switching model's regimes, or the model alone."""
    return model.regimes if isinstance(model, SwitchingModel) else (model,)


@dataclass(frozen=True)
class Learned:
    """Which fields are learned, and which of the noises among them are diagonal."""

    names: tuple[str, ...]
    diagonal: tuple[str, ...]

    def get(self, model: Any) -> Fields:
        """The fields' values. An offset that the model lacks is zero."""

        def read(regime: Any, name: str) -> Array:
            if name == "initial_mean":
                return regime.initial.mean
            if getattr(regime, name) is None:
                return 0 * jnp.diag(getattr(regime, _NOISE_BESIDE[name]))
            return self.shaped(name, getattr(regime, name))

        own = [name for name in self.names if name not in CHAIN]
        chain = {name: getattr(model, name) for name in self.names if name in CHAIN}
        return [{name: read(regime, name) for name in own} for regime in regimes_of(model)], chain

    def put(self, model: Any, fields: Fields) -> Any:
        """The model with these values in place of its own."""
        regimes = []
        for regime, values in zip(regimes_of(model), map(dict, fields[0]), strict=True):
            initial = replace(regime.initial, mean=values.pop("initial_mean", regime.initial.mean))
            regimes.append(replace(regime, initial=initial, **values))
        if isinstance(model, SwitchingModel):
            return replace(model, regimes=tuple(regimes), **fields[1])
        return regimes[0]

    def shaped(self, name: str, value: Array) -> Array:
        """The value, or its diagonal if it must be diagonal."""
        return jnp.diag(jnp.diag(value)) if name in self.diagonal else value

    def are_valid(self, fields: Fields) -> Bool[Array, ""]:
        """Whether the noises are covariance matrices, but for rounding."""
        valid = jnp.array(True)
        for noise in (v[name] for v in fields[0] for name in v if name.endswith("noise")):
            scale = jnp.where(jnp.diag(noise) == 0, 1, jnp.abs(jnp.diag(noise))) ** -0.5
            least = jnp.linalg.eigvalsh(noise * jnp.outer(scale, scale)).min(initial=0)
            valid &= least > -(jnp.finfo(noise.dtype).eps ** 0.5)
        return valid

    def no_moves(self, fields: Fields) -> Fields:
        """Parameters for `moved` that leave the fields where they are."""

        def still(name: str, value: Array) -> Any:
            if name in CHAIN:
                return Positive(jnp.ones_like(value))
            if not name.endswith("noise"):
                return jnp.zeros_like(value)
            below = 0 if name in self.diagonal else len(value) * (len(value) - 1) // 2
            return Positive(jnp.ones(len(value), value.dtype)), jnp.zeros(below, value.dtype)

        *regimes, chain = (
            {name: still(name, value) for name, value in values.items()}
            for values in (*fields[0], fields[1])
        )
        return regimes, chain

    def moved(self, model: Any, moves: Fields) -> Fields:
        """The model's fields after moves in the units of its noises, which EM's limits survive."""

        def shifted(regime: Any, name: str, move: Any) -> Array:
            if name == "initial_mean":
                return regime.initial.mean + covariance_root(regime.initial.covariance) @ move
            noise = getattr(regime, _NOISE_BESIDE[name])
            if name in self.diagonal:
                return noise * jnp.diag(move[0])
            root = covariance_root(noise)
            if not name.endswith("noise"):
                return getattr(regime, name) + root @ move
            mixing = jnp.eye(len(root), dtype=root.dtype).at[np.tril_indices(len(root), -1)]
            root = root @ mixing.set(move[1])
            return (root * move[0][None, :]) @ root.T

        regimes = [
            {name: shifted(regime, name, move) for name, move in own.items()}
            for regime, own in zip(regimes_of(model), moves[0], strict=True)
        ]
        weights = {name: getattr(model, name) * move for name, move in moves[1].items()}
        return regimes, {name: w / w.sum(axis=-1, keepdims=True) for name, w in weights.items()}
