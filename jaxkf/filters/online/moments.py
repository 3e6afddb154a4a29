"""Small Gaussians held entry by entry, for filters that step many of them at once.

Each entry is an array over the whole stack, so a step is plain elementwise arithmetic, which
XLA vectorises far better than it does products of tiny matrices. That is why the update here is
not `core.kernels.update`.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.kernels import LOG_TWO_PI
from jaxkf.filters.core.types import Gaussian

Entry = Float[Array, "*stack"]
Vector = tuple[Entry, ...]


class Moments(eqx.Module):
    """A stack of Gaussians, with one array over the stack for each entry.

    Attributes:
        mean: A tuple with an array for each entry of the state.
        triangle: The covariance's lower triangle: a tuple of rows, of which row i holds i + 1
            arrays.
    """

    mean: Vector
    triangle: tuple[Vector, ...]

    @classmethod
    def build(cls, mean: Sequence[Entry], covariance: Callable[[int, int], Entry]) -> "Moments":
        """Moments from a mean and a rule for the covariance.

        Args:
            mean: An array for each entry.
            covariance: A function of the row and the column, called for the lower triangle.

        Returns:
            The moments.
        """
        rows = range(len(mean))
        return cls(tuple(mean), tuple(tuple(covariance(i, j) for j in range(i + 1)) for i in rows))

    def covariance(self, row: int, column: int) -> Entry:
        """One entry of the covariance.

        Args:
            row: Counted from 0.
            column: On either side of the diagonal.

        Returns:
            An array over the stack.
        """
        return self.triangle[max(row, column)][min(row, column)]

    def gaussian(self) -> Gaussian:
        """The same distributions as vectors and matrices.

        Returns:
            A Gaussian shaped [*stack, size].
        """
        size = range(len(self.mean))
        rows = [jnp.stack([self.covariance(i, j) for j in size], axis=-1) for i in size]
        return Gaussian(jnp.stack(self.mean, axis=-1), jnp.stack(rows, axis=-2))


def observe(belief: Moments, values: Float[Array, " size"], noise: Vector) -> tuple[Moments, Entry]:
    """Condition on a reading of each entry, with independent noise. NaN marks a missing one.

    Returns:
        The posterior, and the log-density of the readings that are present.
    """
    squares = count = jnp.zeros((), values.dtype)
    determinant = jnp.ones((), values.dtype)
    for entry, variance in enumerate(noise):
        seen = ~jnp.isnan(values[entry])
        error = jnp.where(seen, values[entry], 0) - belief.mean[entry]
        spread = jnp.where(seen, belief.covariance(entry, entry) + variance, 1)
        precision = seen.astype(spread.dtype) / spread
        belief = _update(belief, entry, error, precision, jnp.where(seen, variance * precision, 1))
        squares += error * error * precision
        determinant *= spread
        count += seen.astype(spread.dtype)
    return belief, -(squares + jnp.log(determinant) + count * LOG_TWO_PI) / 2


def _update(belief: Moments, entry: int, error: Entry, precision: Entry, kept: Entry) -> Moments:
    gains = [belief.covariance(i, entry) * precision for i in range(len(belief.mean))]

    def covariance(i: int, j: int) -> Entry:
        # The observed row only shrinks by a factor, which no rounding can turn negative.
        if entry in (i, j):
            return belief.covariance(i, j) * kept
        return belief.covariance(i, j) - gains[i] * belief.covariance(j, entry)

    mean = [before + gain * error for before, gain in zip(belief.mean, gains, strict=True)]
    return Moments.build(mean, covariance)
