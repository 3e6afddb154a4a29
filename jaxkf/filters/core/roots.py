"""Square roots of covariances that may be singular, with finite derivatives.

LAPACK's Cholesky fails on a state that has no noise, and jitter would depend on the data's units.
Here a direction is dropped when all that is left of its own variance is rounding.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def covariance_root(covariance: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """A lower-triangular L with L Lᵀ = `covariance`."""
    size = len(covariance)
    if size == 0:
        return covariance
    variances = jnp.abs(jnp.diag(covariance))
    rounding = size * jnp.finfo(covariance.dtype).eps * variances

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        empty = rest[index, index] <= rounding[index]
        column = rest[index] / jnp.sqrt(jnp.where(empty, 1, rest[index, index]))
        # No true entry exceeds its row's standard deviation; one that does is amplified rounding.
        spurious = (jnp.arange(size) < index) | (column**2 > 2 * variances)
        column = jnp.where(empty | spurious, 0, column)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, (covariance + covariance.T) / 2, jnp.arange(size))[1].T


def triangularise(factor: Float[Array, "size wide"]) -> Float[Array, "size size"]:
    """A lower-triangular L with L Lᵀ = `factor` `factor`ᵀ, by modified Gram-Schmidt."""
    size = len(factor)
    if size == 0:
        return factor[:, :0]
    rounding = (2 * jnp.finfo(factor.dtype).eps) ** 2 * (factor**2).sum(axis=1)

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        square = rest[index] @ rest[index]
        empty = square <= rounding[index]
        direction = jnp.where(empty, 0, rest[index] / jnp.sqrt(jnp.where(empty, 1, square)))
        column = jnp.where(jnp.arange(size) < index, 0, rest @ direction)
        return rest - jnp.outer(column, direction), column

    return jax.lax.scan(eliminate, factor, jnp.arange(size))[1].T


def whiten(
    root: Float[Array, "size size"], values: Float[Array, "size *columns"]
) -> Float[Array, "size *columns"]:
    """L⁻¹ `values`, with zeros in the directions that the root has dropped."""
    dropped = jnp.diag(root) == 0
    solved = solve_triangular(root + jnp.diag(dropped), values, lower=True)
    return jnp.where(dropped.reshape(len(root), *[1] * (values.ndim - 1)), 0, solved)
