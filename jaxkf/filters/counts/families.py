"""How a value scatters about its signal. Every method works entry by entry."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

Values = Float[Array, "..."]

# Above this mean, JAX's Poisson sampler loses accuracy, since it works in float32.
_LARGE_MEAN = 1e4


class Family(eqx.Module):
    """The distribution of a value given its signal."""

    discrete: ClassVar[bool] = True
    requirement: ClassVar[str]

    @abstractmethod
    def log_density(self, value: Values, signal: Values) -> Values:
        """The log-probability of a possible value, entry by entry.

        Args:
            value: Values that the family can give.
            signal: The signal of each.

        Returns:
            An array of their common shape.
        """

    @abstractmethod
    def sample(self, key: PRNGKeyArray, signal: Values) -> Values:
        """Draw values.

        Args:
            key: The source of randomness.
            signal: The signal of each value.

        Returns:
            Floating-point values in the shape of `signal`.
        """

    @abstractmethod
    def _moments(self, signal: Values) -> tuple[Values, Values]:
        """The mean and the variance."""

    @abstractmethod
    def _slopes(self, value: Values, signal: Values) -> tuple[Values, Values]:
        """The log-density's derivative by the signal, and a curvature that is never negative."""

    @abstractmethod
    def _signal_for(self, value: Values) -> Values:
        """A finite signal that explains `value` well."""

    @abstractmethod
    def _support(self) -> tuple[Any, Any]:
        """The least and the greatest possible value."""

    @abstractmethod
    def _valid(self) -> Bool[Array, "..."]:
        """Where the fields meet `requirement`."""

    def _peak(self, signal: Values) -> Values:
        """Roughly the likeliest value."""
        return self._moments(signal)[0]

    def _search_slopes(self, value: Values, signal: Values) -> tuple[Values, Values]:
        """As `_slopes`, with the curvature that the search for a mode should use."""
        return self._slopes(value, signal)


class Poisson(Family):
    """Counts whose mean and variance are m = exposure * exp(signal).

    Attributes:
        exposure: People at risk, time observed or share reported. A number, or shaped
            [observed] or [time, observed]; with one value a step, also [time].
    """

    requirement: ClassVar[str] = "a finite exposure of 0 or more"
    exposure: Any = 1.0

    def log_density(self, value: Values, signal: Values) -> Values:
        return _log_poisson(value, signal - jnp.log(_or_one(value) / self.exposure))

    def sample(self, key: PRNGKeyArray, signal: Values) -> Values:
        return _draw_poisson(key, self.exposure * jnp.exp(signal))

    def _moments(self, signal: Values) -> tuple[Values, Values]:
        mean = self.exposure * jnp.exp(signal)
        return mean, mean

    def _slopes(self, value: Values, signal: Values) -> tuple[Values, Values]:
        mean = jnp.exp(signal + jnp.log(self.exposure))
        return value - mean, mean

    def _signal_for(self, value: Values) -> Values:
        return jnp.log((value + 0.5) / self.exposure)

    def _support(self) -> tuple[Any, Any]:
        return 0, jnp.where(self.exposure > 0, jnp.inf, 0)

    def _valid(self) -> Bool[Array, "..."]:
        return (self.exposure >= 0) & (self.exposure < math.inf)


class NegativeBinomial(Family):
    """Overdispersed counts, with mean m = exposure * exp(signal) and variance m + m² / size.

    Attributes:
        size: Positive and finite. The larger it is, the closer the counts are to Poisson.
        exposure: As for `Poisson`. Each field is a number, or shaped [observed] or
            [time, observed]; with one value a step, also [time].
    """

    requirement: ClassVar[str] = "a finite size above 0 and a finite exposure of 0 or more"
    size: Any
    exposure: Any = 1.0

    def log_density(self, value: Values, signal: Values) -> Values:
        trials = _log_binomial(value, self.size, self._log_odds(signal))
        return trials - jnp.log1p(value / self.size)

    def sample(self, key: PRNGKeyArray, signal: Values) -> Values:
        rate_key, key = jax.random.split(key)
        scatter = jax.random.gamma(rate_key, self.size, signal.shape, signal.dtype) / self.size
        return _draw_poisson(key, self.exposure * jnp.exp(signal) * scatter)

    def _moments(self, signal: Values) -> tuple[Values, Values]:
        mean = self.exposure * jnp.exp(signal)
        return mean, mean + mean**2 / self.size

    def _slopes(self, value: Values, signal: Values) -> tuple[Values, Values]:
        return _binomial_slopes(value, self.size, self._log_odds(signal))

    def _signal_for(self, value: Values) -> Values:
        return jnp.log((value + 0.5) / self.exposure)

    def _support(self) -> tuple[Any, Any]:
        return 0, jnp.where(self.exposure > 0, jnp.inf, 0)

    def _valid(self) -> Bool[Array, "..."]:
        return (self.size > 0) & (self.exposure >= 0) & (self.size + self.exposure < math.inf)

    def _peak(self, signal: Values) -> Values:
        return self._moments(signal)[0] * jnp.maximum(1 - 1 / self.size, 0)

    def _log_odds(self, signal: Values) -> Values:
        return signal + jnp.log(self.exposure / self.size)


class Binomial(Family):
    """Successes among some trials, each with probability 1 / (1 + exp(-signal)).

    Attributes:
        trials: Whole numbers, such as the tests made. A number, or shaped [observed] or
            [time, observed]; with one value a step, also [time].
    """

    requirement: ClassVar[str] = "trials that are whole numbers of 0 or more"
    trials: Any

    def log_density(self, value: Values, signal: Values) -> Values:
        return _log_binomial(value, self.trials - value, signal)

    def sample(self, key: PRNGKeyArray, signal: Values) -> Values:
        chance = jax.nn.sigmoid(signal)
        return jax.random.binomial(key, self.trials, chance, signal.shape, signal.dtype)

    def _moments(self, signal: Values) -> tuple[Values, Values]:
        mean = self.trials * jax.nn.sigmoid(signal)
        return mean, mean * jax.nn.sigmoid(-signal)

    def _slopes(self, value: Values, signal: Values) -> tuple[Values, Values]:
        return _binomial_slopes(value, self.trials - value, signal)

    def _signal_for(self, value: Values) -> Values:
        return jnp.log((value + 0.5) / (self.trials - value + 0.5))

    def _support(self) -> tuple[Any, Any]:
        return 0, self.trials

    def _valid(self) -> Bool[Array, "..."]:
        return (self.trials >= 0) & (self.trials % 1 == 0)


class StudentT(Family):
    """Measurements with outliers: the signal plus `scale` times a draw of Student's t.

    Attributes:
        scale: Positive, in the values' unit.
        degrees: The degrees of freedom; the fewer, the heavier the tails. Each field is a
            number, or shaped [observed] or [time, observed]; with one value a step, also [time].
    """

    discrete: ClassVar[bool] = False
    requirement: ClassVar[str] = "a scale and degrees that are finite and above 0"
    scale: Any
    degrees: Any = 4.0

    def log_density(self, value: Values, signal: Values) -> Values:
        half = self.degrees / 2
        # log Γ(half + 1/2) - log Γ(half) - log √half, without cancelling for many degrees.
        bend = half * jnp.log1p(0.5 / half) - 0.5 + stirling(half + 0.5) - stirling(half)
        tail = (half + 0.5) * jnp.log1p(self._distance(value, signal))
        return bend - jnp.log(math.sqrt(2 * math.pi) * self.scale) - tail

    def sample(self, key: PRNGKeyArray, signal: Values) -> Values:
        return signal + self.scale * jax.random.t(key, self.degrees, signal.shape, signal.dtype)

    def _moments(self, signal: Values) -> tuple[Values, Values]:
        finite = self.degrees > 2
        ratio = jnp.where(finite, self.degrees / jnp.where(finite, self.degrees - 2, 1), jnp.inf)
        return signal, jnp.broadcast_to(self.scale**2 * ratio, signal.shape)

    def _slopes(self, value: Values, signal: Values) -> tuple[Values, Values]:
        # The true curvature turns negative in the tails. This one agrees with it near the peak,
        # stays positive, and is smooth, as an optimiser needs.
        slope, weight = self._search_slopes(value, signal)
        return slope, weight / (1 + self._distance(value, signal)) ** 2

    def _search_slopes(self, value: Values, signal: Values) -> tuple[Values, Values]:
        # Reweighted least squares, each step of which raises the density.
        weight = (1 + 1 / self.degrees) / (1 + self._distance(value, signal)) / self.scale**2
        return weight * (value - signal), weight

    def _signal_for(self, value: Values) -> Values:
        return value

    def _support(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _valid(self) -> Bool[Array, "..."]:
        return (self.scale > 0) & (self.degrees > 0) & (self.scale + self.degrees < math.inf)

    def _distance(self, value: Values, signal: Values) -> Values:
        return ((value - signal) / self.scale) ** 2 / self.degrees


def stirling(size: Values) -> Values:
    """What Stirling's formula leaves out of log(size!)."""
    small, large = jnp.minimum(size, 20), 1 / jnp.maximum(size, 10)
    exact = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    series = large * (1 / 12 - large**2 * (1 / 360 - large**2 * (1 / 1260 - large**2 / 1680)))
    return jnp.where(size < 15, exact, series)


def _or_one(count: Values) -> Values:
    return jnp.where(count > 0, count, 1)


def _log_at_mean(count: Values) -> Values:
    """The Poisson log-probability of a count that equals its mean."""
    safe = _or_one(count)
    return jnp.where(count > 0, -stirling(safe) - jnp.log(2 * math.pi * safe) / 2, 0)


def _log_poisson(count: Values, excess: Values) -> Values:
    """The Poisson log-probability at a mean of exp(excess) times the count, or times 1 for 0.

    This is Loader's saddle-point form. The usual one cancels, and in float32 is wrong by 0.1 at
    a mean of 100,000.
    """
    excess = jnp.minimum(excess, 50)  # Far beyond any mass, and short of overflow.
    shortfall = jnp.where(count > 0, count * (jnp.expm1(excess) - excess), jnp.exp(excess))
    return _log_at_mean(count) - shortfall


def _log_binomial(successes: Values, failures: Values, log_odds: Values) -> Values:
    """Two Poisson counts given their sum."""

    def side(count: Values, other: Values, against: Values) -> Values:
        share = jnp.where(count > 0, jnp.log1p(other / _or_one(count)), jnp.log(_or_one(other)))
        return _log_poisson(count, share - jax.nn.softplus(against))

    both = side(successes, failures, -log_odds) + side(failures, successes, log_odds)
    return jnp.where(successes + failures > 0, both - _log_at_mean(successes + failures), 0)


def _binomial_slopes(
    successes: Values, failures: Values, log_odds: Values
) -> tuple[Values, Values]:
    win, lose = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)
    return successes * lose - failures * win, (successes + failures) * win * lose


def _draw_poisson(key: PRNGKeyArray, mean: Values) -> Values:
    small_key, large_key = jax.random.split(key)
    small = jax.random.poisson(small_key, jnp.fmin(mean, _LARGE_MEAN)).astype(mean.dtype)
    normal = jax.random.normal(large_key, mean.shape, mean.dtype)
    # The Cornish-Fisher expansion, whose error falls as 1 / mean.
    large = jnp.round(mean + jnp.sqrt(mean) * normal + (normal**2 - 1) / 6)
    return jnp.where(mean < _LARGE_MEAN, small, large)
