"""Small-matrix algebra on many series at once, with the series ("lanes") on the last axis.

Products are written as sums of broadcasts, which compile to vector instructions across lanes.
A lane axis of length one is shared by all lanes.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@jax.jit
def stored(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same values, computed once and kept in memory.

    XLA otherwise recomputes a cheap result inside each of its consumers, which for chained
    products is twenty times slower, and it drops `optimization_barrier` before it decides.
    It never repeats a division, and this one is by a 1 that only the code generator can see.
    Other platforms get a plain 1, which compiles to nothing.
    """
    divisor = jax.lax.platform_dependent(
        jax.lax.stop_gradient(values),
        cpu=lambda values: jax.lax.select(
            values < values, jnp.full_like(values, 2), jnp.ones_like(values)
        ),
        default=jnp.ones_like,
    )
    return values / divisor


def _slices(values: Array, axis: int) -> list[Array]:
    return [jax.lax.index_in_dim(values, k, axis, False) for k in range(values.shape[axis])]


@functools.partial(jax.jit, static_argnames="axis")
def total(values: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """The sum along a short axis."""
    return functools.reduce(operator.add, _slices(values, axis))


@functools.partial(jax.jit, static_argnames="axis")
def dot(
    left: Float[Array, "..."], right: Float[Array, "..."], axis: int = -2
) -> Float[Array, "..."]:
    """The sum of products along a short axis, by default the one before the lanes."""
    result, *products = map(operator.mul, _slices(left, axis), _slices(right, axis))
    for count, product in enumerate(products, 1):
        # XLA hands a longer sum to several threads, which costs more than the sum itself.
        result = (stored(result) if count % 7 == 0 else result) + product
    return result


def transposed(matrix: Float[Array, "*stack m n lane"]) -> Float[Array, "*stack n m lane"]:
    """Each lane's matrix, transposed."""
    return jnp.swapaxes(matrix, -2, -3)


def symmetrised(matrix: Float[Array, "*stack n n lane"]) -> Float[Array, "*stack n n lane"]:
    """Each lane's matrix, averaged with its transpose."""
    return stored((matrix + transposed(matrix)) / 2)


def matvec(
    matrix: Float[Array, "*#stack m n #lane"], vector: Float[Array, "*#stack n #lane"]
) -> Float[Array, "*stack m lane"]:
    """Each lane's matrix times its vector."""
    return stored(dot(matrix, vector[..., None, :, :]))


def sandwich(
    outer: Float[Array, "stack m n #lane"], inner: Float[Array, "stack n n #lane"]
) -> Float[Array, "stack m m lane"]:
    """outer inner outer' in each lane, for a symmetric `inner`."""
    half = stored(dot(outer[:, :, None], inner[:, None]))
    return stored(dot(half[:, :, None], outer[:, None]))


def outer_sum(
    left: Float[Array, "term *#stack m #lane"], right: Float[Array, "term *#stack n #lane"]
) -> Float[Array, "*stack m n lane"]:
    """The sum of outer products over the first axis."""
    return stored(dot(left[..., :, None, :], right[..., None, :, :], 0))
