"""Minimisers that spend exactly one evaluation of the loss and its gradient on each step.

A line search inside a step would make every member of a batch wait for the slowest one. Here
each member backtracks on its own while the others move on.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

Loss = Callable[[Float[Array, " size"]], Float[Array, ""]]

_MEMORY = 10


class Outcome(IntEnum):
    """How a search ended."""

    RUNNING = 0
    OK = 1
    STEP_LIMIT = 2
    STALLED = 3
    NOT_FINITE = 4
    NO_DATA = 5
    ABANDONED = 6


class Search(NamedTuple):
    """The best point so far, the next one to try, and what the method remembers."""

    point: Float[Array, " size"]
    loss: Float[Array, ""]
    trial: Float[Array, " size"]
    steps: Int[Array, ""]
    outcome: Int[Array, ""]
    memory: PyTree


class _Curvature(NamedTuple):
    gradient: Float[Array, " size"]
    moves: Float[Array, "memory size"]
    changes: Float[Array, "memory size"]
    fraction: Float[Array, ""]  # of the quasi-Newton step that the trial takes
    radius: Float[Array, ""]  # the most that one coordinate may move


class Stepper(eqx.Module):
    """What the methods share: the start, the stopping rules, and standing still once stopped."""

    max_steps: int | Int[Array, ""]
    tolerance: float | Float[Array, ""]

    def start(self, point: Float[Array, " size"]) -> Search:
        """The search before its first evaluation."""
        zero = jnp.zeros((), jnp.int32)
        return Search(
            point, jnp.full((), jnp.inf, point.dtype), point, zero, zero, self.init(point)
        )

    def step(self, loss: Loss, search: Search) -> Search:
        """Evaluate the trial point and choose the next one."""
        value, gradient = jax.value_and_grad(loss)(search.trial)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        value = jnp.where(finite, value, jnp.inf).astype(search.loss.dtype)
        moved = self.update(loss, search, value, jnp.where(finite, gradient, 0))
        first, steps = search.steps == 0, search.steps + 1
        outcome = jnp.where(steps >= self.max_steps, Outcome.STEP_LIMIT, Outcome.RUNNING)
        outcome = jnp.where(moved.outcome == Outcome.RUNNING, outcome, moved.outcome)
        outcome = jnp.where(first & (value == 0) & (gradient == 0).all(), Outcome.NO_DATA, outcome)
        outcome = jnp.where(first & ~finite, Outcome.NOT_FINITE, outcome)
        moved = moved._replace(steps=steps, outcome=outcome.astype(jnp.int32))
        return _choose(search.outcome == Outcome.RUNNING, moved, search)

    def init(self, point: Float[Array, " size"]) -> PyTree:
        """The method's memory at the start."""
        raise NotImplementedError

    def update(self, loss: Loss, search: Search, value: Array, gradient: Array) -> Search:
        """The search after its trial point gave `value`, which is infinite on overflow."""
        raise NotImplementedError


class Lbfgs(Stepper):
    """L-BFGS with backtracking, a limit on each move, and Powell's damping."""

    def init(self, point: Float[Array, " size"]) -> _Curvature:
        history, one = jnp.zeros((_MEMORY, point.size), point.dtype), jnp.ones((), point.dtype)
        return _Curvature(jnp.zeros_like(point), history, history, one, one)

    def update(self, loss: Loss, search: Search, value: Array, gradient: Array) -> Search:
        memory: _Curvature = search.memory
        move = search.trial - search.point
        slope, gain = memory.gradient @ move, search.loss - value
        tolerance = self.tolerance + 8 * jnp.finfo(value.dtype).eps * jnp.abs(search.loss)

        # Damping keeps the curvature positive where the loss is flat or concave.
        expected = -memory.fraction * memory.gradient
        change = gradient - memory.gradient
        seen, assumed = move @ change, move @ expected
        weak = seen < 0.2 * assumed
        share = jnp.where(weak, 0.8 * assumed / jnp.where(weak, assumed - seen, 1), 1)
        moves = jnp.concatenate([move[None], memory.moves[:-1]])
        change = share * change + (1 - share) * expected
        changes = jnp.concatenate([change[None], memory.changes[:-1]])
        direction = -_inverse_hessian_times(gradient, moves, changes)
        held_back = (jnp.abs(move).max() > 0.99 * memory.radius) & (gain > -0.7 * slope)
        radius = jnp.where(held_back, 2, 1) * memory.radius
        fraction = jnp.minimum(1, radius / jnp.abs(direction).max())
        done = (gain < tolerance) & (-gradient @ direction < tolerance) | (gradient == 0).all()
        forward = search._replace(
            point=search.trial,
            loss=value,
            trial=search.trial + fraction * direction,
            outcome=jnp.where(done, Outcome.OK, Outcome.RUNNING),
            memory=_Curvature(gradient, moves, changes, fraction, radius),
        )

        parabola = jnp.nan_to_num(slope / (2 * (slope + gain)))
        shrink = jnp.clip(parabola, 0.1, 0.5)
        # Once a move promises nothing, either the optimum is here or the gradient misleads.
        settled = jnp.where(-slope < 1e3 * tolerance * memory.fraction, Outcome.OK, Outcome.STALLED)
        backward = search._replace(
            trial=search.point + shrink * move,
            outcome=jnp.where(-slope < tolerance / 10, settled, Outcome.RUNNING),
            memory=memory._replace(fraction=shrink * memory.fraction),
        )
        return _choose(gain > -1e-4 * slope, forward, backward)


class Optax(Stepper):
    """Any optax optimiser. After an overflow it returns to the best point with smaller steps."""

    optimiser: Any

    def init(self, point: Float[Array, " size"]) -> PyTree:
        inner = jax.tree.map(jnp.asarray, self.optimiser.init(point))
        one = jnp.ones((), point.dtype)
        return inner, one, one * jnp.inf, jnp.zeros((), jnp.int32)

    def update(self, loss: Loss, search: Search, value: Array, gradient: Array) -> Search:
        import optax  # Slow to import, and needed only here.

        inner, scale, last_value, quiet = search.memory
        move, inner = optax.with_extra_args_support(self.optimiser).update(
            gradient, inner, search.trial, value=value, grad=gradient, value_fn=loss
        )
        quiet = jnp.where(jnp.abs(value - last_value) < self.tolerance, quiet + 1, 0)
        point = jnp.where(value < search.loss, search.trial, search.point)
        best = jnp.minimum(value, search.loss)
        exploded = value - best > 100 * (1 + jnp.abs(best))
        on_a_plateau = (quiet >= 10) & (value - best > 1e3 * self.tolerance)
        strayed = exploded | on_a_plateau
        fresh, _, never, zero = self.init(point)
        return search._replace(
            point=point,
            loss=best,
            trial=jnp.where(strayed, point, search.trial + scale * move),
            outcome=jnp.where((quiet >= 10) & ~strayed, Outcome.OK, Outcome.RUNNING),
            memory=_choose(strayed, (fresh, scale / 10, never, zero), (inner, scale, value, quiet)),
        )


def _inverse_hessian_times(
    vector: Float[Array, " size"],
    moves: Float[Array, "memory size"],
    changes: Float[Array, "memory size"],
) -> Float[Array, " size"]:
    """The two-loop recursion, over a history that is newest first and padded with zeros."""
    products = (moves * changes).sum(axis=1)
    weights = jnp.where(products > 0, 1 / products, 0)

    def remove(rest: Array, pair: tuple) -> tuple[Array, Array]:
        move, change, weight = pair
        amount = weight * (move @ rest)
        return rest - amount * change, amount

    def restore(result: Array, pair: tuple) -> tuple[Array, None]:
        move, change, weight, amount = pair
        return result + (amount - weight * (change @ result)) * move, None

    rest, amounts = jax.lax.scan(remove, vector, (moves, changes, weights))
    # With no history, the first move is of unit size whatever the scale of the loss.
    unit = 1 / jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
    scale = jnp.where(products[0] > 0, products[0] / (changes[0] @ changes[0]), unit)
    return jax.lax.scan(restore, scale * rest, (moves, changes, weights, amounts), reverse=True)[0]


def _choose(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
