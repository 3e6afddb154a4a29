"""Safeguarded Newton minimisation in a box, for a few variables inside a scan."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Point = Float[Array, " size"]
Square = Float[Array, "size size"]

_LONGEST_STEP = 1.0
_MOST_EVALUATIONS = 30
_LEAST_PIVOT = 1e-6


class _Search(NamedTuple):
    point: Point
    cost: Float[Array, ""]
    curvature: Square
    step: Point
    evaluations: Int[Array, ""]


def minimise(
    cost: Callable[[Point], Float[Array, ""]],
    start: Point,
    lower: Point,
    upper: Point,
    tolerance: float,
) -> tuple[Point, Square]:
    """The minimum near `start`, and the Hessian at the last point that was accepted.

    The Hessian is made positive definite, a step moves no variable by more than 1, and a step
    that raises the cost or overflows is halved. A step under `tolerance` is the last.
    """

    def slope(point: Point) -> tuple[Point, tuple]:
        value, gradient = jax.value_and_grad(cost)(point)
        return gradient, (value, gradient)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        moving = jnp.abs(search.step).max() > tolerance
        return (search.evaluations == 0) | (moving & (search.evaluations < _MOST_EVALUATIONS))

    def advance(search: _Search) -> _Search:
        point = jnp.clip(search.point + search.step, lower, upper)
        curvature, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
        free = ~(((point <= lower) & (gradient > 0)) | ((point >= upper) & (gradient < 0)))
        step = -solve_free(curvature, gradient, free)
        step /= jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1)
        count = search.evaluations + 1
        accepted = _Search(point, value, curvature, step, count)
        refused = search._replace(step=search.step / 2, evaluations=count)
        better = (value <= search.cost) & jnp.isfinite(step).all()
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), accepted, refused)

    identity = jnp.eye(start.size, dtype=start.dtype)
    first = _Search(start, jnp.array(jnp.inf, start.dtype), identity, 0 * start, jnp.array(0))
    last = jax.lax.while_loop(unfinished, advance, first)
    settled = jnp.abs(last.step).max() <= tolerance
    return jnp.clip(last.point + jnp.where(settled, last.step, 0), lower, upper), last.curvature


def solve_free(matrix: Square, vector: Point, free: Bool[Array, " size"]) -> Point:
    """Solve for the free variables, with zero for the rest."""
    identity = jnp.eye(free.size, dtype=matrix.dtype)
    reduced = jnp.where(free[:, None] & free[None, :], matrix, identity)
    return (positive_inverse(reduced) * jnp.where(free, vector, 0)[None, :]).sum(axis=1)


def positive_inverse(matrix: Square) -> Square:
    """The inverse of L |D| L', where L D L' is the symmetric `matrix`.

    That is the true inverse if `matrix` is positive definite, and is positive definite anyway.
    """
    basis = jnp.eye(matrix.shape[0], dtype=matrix.dtype)
    inverse = jnp.zeros_like(matrix)
    for k in range(matrix.shape[0]):
        pivot = jnp.where(jnp.abs(matrix[k, k]) > _LEAST_PIVOT, matrix[k, k], _LEAST_PIVOT)
        inverse += basis[k][:, None] * basis[k][None, :] / jnp.abs(pivot)
        factors = (matrix[k] / pivot)[:, None]
        matrix, basis = matrix - factors * matrix[k][None, :], basis - factors * basis[k][None, :]
    return inverse
