"""Square roots of covariances that may be singular, with finite derivatives.

LAPACK's Cholesky fails on a state that has no noise, and jitter would depend on the data's units.
Here a direction is dropped when all that is left of its own variance is rounding.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


@jax.jit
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


@jax.jit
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


def decorrelate(
    covariance: Float[Array, "size size"], values: Float[Array, "size *columns"]
) -> tuple[Float[Array, " size"], Float[Array, "size *columns"]]:
    """Each component's variance given those before it, and its value less what they predict."""
    if len(covariance) == 1:
        return covariance[0], values
    return decorrelate_root(covariance_root(covariance), values)


def decorrelate_root(
    root: Float[Array, "size size"], values: Float[Array, "size *columns"]
) -> tuple[Float[Array, " size"], Float[Array, "size *columns"]]:
    """`decorrelate`, from the covariance's triangular root."""
    scales = jnp.diag(root)
    unit = root / jnp.where(scales > 0, scales, 1)[None, :]
    return scales**2, solve_triangular(unit, values, lower=True, unit_diagonal=True)


def singular_log_densities(
    means: Float[Array, "gaussian size"],
    covariances: Float[Array, "gaussian size size"],
    points: Float[Array, "point size"],
    computed: bool = False,
) -> Float[Array, "gaussian point"]:
    """Each point's log-density under each Gaussian, less a constant, to weigh one against another.

    A direction with no variance is given that of rounding, so a Gaussian must match a point there
    to get any weight. If the covariances were `computed` by a filter, their rounding counts too.
    """
    rounding = 64 * jnp.finfo(means.dtype).eps
    variances = abs(covariances.diagonal(axis1=-2, axis2=-1)).max(axis=0)
    width = rounding * abs(points).max(axis=0) + jnp.sqrt(variances * rounding ** (2 - computed))
    width = jax.lax.stop_gradient(jnp.where(width > 0, width, rounding))

    def under(mean: Array, covariance: Array) -> Array:
        root = covariance_root(covariance)
        root += jnp.diag(jnp.maximum(width - jnp.diag(root), 0))
        inverse = whiten(root, jnp.eye(len(root), dtype=root.dtype))
        scaled = (inverse[None] * (points - mean[None])[:, None]).sum(axis=2)
        return -(scaled**2).sum(axis=1) / 2 - jnp.log(jnp.diag(root)).sum()

    return jax.vmap(under)(means, covariances)


def whiten(
    root: Float[Array, "size size"], values: Float[Array, "size *columns"]
) -> Float[Array, "size *columns"]:
    """L⁻¹ `values`, with zeros in the directions that the root has dropped."""
    dropped = jnp.diag(root) == 0
    solved = solve_triangular(root + jnp.diag(dropped), values, lower=True)
    return jnp.where(dropped.reshape(len(root), *[1] * (values.ndim - 1)), 0, solved)
