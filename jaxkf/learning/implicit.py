"""Derivatives of a maximum, by the implicit function theorem.

At a minimum x of the loss f(x, t), the gradient g is 0 for every t, so dx = -H^-1 (dg/dt) dt, and
the loss changes by (df/dt) dt alone. Nothing is differentiated through the search's steps.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


@eqx.filter_custom_jvp
def at_minimum(
    point: Float[Array, " size"], value: Float[Array, ""], problem: tuple[Callable, PyTree]
) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """`point` and `value` themselves, with the derivatives of a minimum of `loss(point, data)`."""
    return point, value


@at_minimum.def_jvp
def _at_minimum_jvp(primals: tuple, tangents: tuple) -> tuple:
    point, value = at_minimum(*primals)
    problem = primals[2]

    def evaluate(point: Array, problem: tuple) -> tuple[Array, Array]:
        loss, data = problem
        return jax.value_and_grad(loss)(point, data)

    if not jax.tree.leaves(tangents[2]):
        return (point, value), (jnp.zeros_like(point), jnp.zeros_like(value))
    _, (rise, tilt) = eqx.filter_jvp(lambda moved: evaluate(point, moved), (problem,), tangents[2:])
    hessian = jax.jacfwd(lambda point: evaluate(point, problem)[1])(point)
    # At unit curvature, what is too flat to move does not depend on the parameters' units.
    own = jnp.abs(jnp.diag(hessian))
    scale = jnp.where(own > 0, jnp.where(own > 0, own, 1) ** -0.5, 0)
    scaled = hessian * scale[:, None] * scale[None, :]
    inverse = jnp.linalg.pinv(scaled, rtol=jnp.finfo(point.dtype).eps ** 0.75, hermitian=True)
    rise = jnp.zeros_like(value) if rise is None else rise.astype(value.dtype)
    tilt = jnp.zeros_like(point) if tilt is None else tilt
    return (point, value), (-scale * (inverse @ (scale * tilt)), rise)
