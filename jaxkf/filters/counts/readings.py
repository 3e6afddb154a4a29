"""Observations joined to their family: exact, within a range, missing or impossible."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.errors import InputError
from jaxkf.filters.counts.families import Family, Values
from jaxkf.filters.counts.ranges import log_mass

Function = TypeVar("Function", bound=Callable)


class Readings(eqx.Module):
    """Observations with every array in one shape. Those not `seen` hold harmless stand-ins.

    Attributes:
        family: With a parameter for each observation.
        given_family: The same without stand-ins.
        lower: The value, or the least of its range.
        upper: The greatest of its range; None if no ranges were given.
        seen: Whether the observation says anything of its signal.
        impossible: Whether no signal could give it.
    """

    family: Family
    given_family: Family
    lower: Values
    upper: Values | None
    seen: Bool[Array, "..."]
    impossible: Bool[Array, "..."]

    @classmethod
    def of(
        cls, family: Family, values: Float[Array, "time observed"], ranges: Array | None
    ) -> "Readings":
        """Join checked observations to a family and ranges whose numbers are arrays."""
        family = fitted(family, values)
        lower = upper = values
        if ranges is not None:
            if ranges.ndim == 2 and values.shape[1] == 1:
                ranges = ranges[:, None]
            if ranges.shape != (*values.shape, 2):
                raise InputError(
                    f"ranges has shape {ranges.shape} but needs {(*values.shape, 2)}: the least "
                    "and the greatest of each value, or two NaN where it is exact."
                )
            least, most = jnp.moveaxis(ranges.astype(values.dtype), 2, 0)
            ranged = ~(jnp.isnan(least) & jnp.isnan(most))
            lower = jnp.where(ranged, jnp.where(jnp.isnan(least), -jnp.inf, least), values)
            upper = jnp.where(ranged, jnp.where(jnp.isnan(most), jnp.inf, most), values)
        given = ~jnp.isnan(lower)
        least, most = family._support()
        lower, upper = jnp.maximum(lower, least), jnp.minimum(upper, most)
        if family.discrete:
            lower, upper = jnp.ceil(lower), jnp.floor(upper)
        possible = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf) & family._valid()
        seen = given & possible & ((lower > least) | (upper < most))
        kept = family, lower, None if ranges is None else upper
        safe, lower, upper = jax.tree.map(lambda array: jnp.where(seen, array, 1), kept)
        return cls(safe, family, lower, upper, seen, given & ~possible)

    @property
    def exact(self) -> Bool[Array, "..."]:
        """Where a single value was seen."""
        return self.seen if self.upper is None else self.seen & (self.lower == self.upper)

    @property
    def value(self) -> Values:
        """The value, or a finite one within its range."""
        if self.upper is None:
            return self.lower
        lower = jnp.where(jnp.isinf(self.lower), self.upper, self.lower)
        return (lower + jnp.where(jnp.isinf(self.upper), lower, self.upper)) / 2

    @property
    def newton_is_exact(self) -> bool:
        """Whether the search for a mode uses the log-density's true curvature."""
        return self.family.discrete and self.upper is None

    def guess(self) -> Values:
        """Signals that explain the observations well."""
        return self.family._signal_for(self.value)

    def log_density(self, signal: Values) -> Values:
        """Of each observation; 0 where it is not seen."""
        signal = jnp.where(self.seen, signal, 0)
        terms = self.family.log_density(self.value, signal)
        if self.upper is not None:
            terms = jnp.where(self.exact, terms, self._over_ranges(log_mass, signal))
        return jnp.where(self.seen, terms, 0)

    def slopes(self, signal: Values, searching: bool = False) -> tuple[Values, Values]:
        """The log-density's derivative by the signal, and a curvature that is never negative."""
        signal = jnp.where(self.seen, signal, 0)
        rule = self.family._search_slopes if searching else self.family._slopes
        slopes = rule(self.value, signal)
        if self.upper is not None:
            ranged = self._over_ranges(_range_slopes, signal)
            slopes = jax.tree.map(functools.partial(jnp.where, self.exact), slopes, ranged)
        return jnp.where(self.seen, slopes[0], 0), jnp.where(self.seen, slopes[1], 0)

    def restrain(self, move: Values) -> Values:
        """A Newton step in the signal, shortened so that an exponential link cannot overshoot."""
        if not self.family.discrete:
            return move
        return jnp.where(self.seen, jnp.sign(move) * jnp.log1p(abs(move)), move)

    def _over_ranges(self, function: Callable, signal: Values) -> Any:
        # An exact value gets a range with some width, to keep its unused gradient finite.
        ranged = self.seen & ~self.exact
        lower, upper = (
            jnp.where(ranged, self.lower, 0),
            jnp.where(ranged, cast(Array, self.upper), 1),
        )
        arguments = self.family, lower, upper, signal
        results = jax.vmap(function)(*jax.tree.map(jnp.ravel, arguments))
        return jax.tree.map(lambda result: result.reshape(signal.shape), results)


def _range_slopes(family: Family, lower: Array, upper: Array, signal: Array) -> tuple[Array, Array]:
    slope = jax.grad(functools.partial(log_mass, family, lower, upper))
    first, second = jax.jvp(slope, (signal,), (jnp.ones_like(signal),))
    return first, jnp.maximum(-second, 0)


def takes_family(function: Function) -> Function:
    """Turn a filter's family and ranges into arrays, so that other numbers compile nothing."""

    @functools.wraps(function)
    def entry(model: Any, observations: Any, family: Any, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("ranges") is not None:
            kwargs["ranges"] = _array("ranges", kwargs["ranges"])
        return function(model, observations, as_arrays(family), *args, **kwargs)

    return cast(Function, entry)


def as_arrays(family: Family) -> Family:
    """The family with arrays for fields, checked wherever their values can be read."""
    if not isinstance(family, Family):
        raise InputError(
            "The family must be Poisson(), NegativeBinomial(size), Binomial(trials) or "
            f"StudentT(scale), not {getattr(family, '__name__', type(family).__name__)}."
        )
    fields = {name: _array(name, value) for name, value in _fields(family).items()}
    for name, array in fields.items():
        if isinstance(array, np.ndarray):
            # NaN may stand where a count is missing. Elsewhere it makes the count impossible.
            alone = {**dict.fromkeys(fields, 1.0), name: array[~np.isnan(array)]}
            if not np.all(dataclasses.replace(family, **alone)._valid()):
                raise InputError(f"{type(family).__name__} needs {family.requirement}.")
    return dataclasses.replace(family, **fields)


def fitted(family: Family, like: Float[Array, "time observed"]) -> Family:
    """The family with each field in the shape and dtype of `like`."""
    steps, observed = like.shape

    def fit(name: str, array: Array) -> Array:
        if observed == 1 and array.shape == (steps,):
            array = array[:, None]
        if array.shape not in ((), (observed,), (steps, 1), (1, observed), like.shape):
            raise InputError(
                f"{name} has shape {array.shape}. Give one number, or shape ({observed},) or "
                f"{like.shape} for these {steps} steps."
            )
        return jnp.broadcast_to(array, like.shape).astype(like.dtype)

    return dataclasses.replace(
        family, **{name: fit(name, array) for name, array in _fields(family).items()}
    )


def _fields(family: Family) -> dict[str, Any]:
    return {field.name: getattr(family, field.name) for field in dataclasses.fields(family)}


def _array(name: str, value: Any) -> Any:
    try:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            return jnp.asarray(value)
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be an array of numbers. If it holds constrained parameters, pass it "
            "through learning.resolve."
        ) from None
