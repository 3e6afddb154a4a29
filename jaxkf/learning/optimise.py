"""Maximising a likelihood, for one problem or for many starts of many series."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxkf._runtime.devices import chunk_size, map_chunks, take
from jaxkf._runtime.traces import compiled_call
from jaxkf.errors import InputError
from jaxkf.learning.layout import Layout, Objective
from jaxkf.learning.steppers import Lbfgs, Optax, Outcome, Search, Stepper
from jaxkf.progress import progress

# Steps between regroupings of the searches that still run. An accelerator is left alone longer.
_CPU_ROUND, _ACCELERATOR_ROUND = 5, 25


class Optimum(eqx.Module):
    """The best parameters found. From a batch, every array has a row for each series.

    Attributes:
        model: With its constraints in place; `resolve` gives the plain values.
        log_likelihood: The objective's value there; minus infinity if it was never finite.
        steps: Evaluations of the objective and its gradient, over all starts.
        code: The status as a number, for use under `jit`.
    """

    model: Any
    log_likelihood: Float[Array | np.ndarray, "*series"]
    steps: Int[Array | np.ndarray, "*series"]
    code: Int[Array | np.ndarray, "*series"]

    @property
    def status(self) -> Any:
        """One of "ok", "step limit", "stalled", "not finite" and "no data", or an array of them."""
        names = np.array([outcome.name.lower().replace("_", " ") for outcome in Outcome], object)
        return names[np.asarray(self.code)]


def maximise(
    objective: Objective,
    model: PyTree,
    data: PyTree,
    *,
    optimiser: Any = None,
    max_steps: int = 200,
    tolerance: float = 1e-5,
) -> Optimum:
    """Climb `objective(model, data)` from `model`. This is pure, so it works under jit and vmap.

    Args:
        objective: Gets the model with its parameters resolved, and returns a log-likelihood.
        model: Any tree or Equinox module. Its constrained parameters and its plain
            floating-point arrays are learned; Python numbers and `Fixed` parts are not.
        data: Passed to the objective.
        optimiser: An optax optimiser, in place of L-BFGS.
        max_steps: The most evaluations of the objective and its gradient.
        tolerance: Stop when the objective gains less than this a step.
    """
    layout, point = Layout.of(model)
    stepper = _stepper(optimiser, max_steps, tolerance)
    search = compiled_call(_run, objective, layout, stepper, point, data)
    return Optimum(layout.model(search.point), -search.loss, search.steps, search.outcome)


def maximise_batch(
    objective: Objective,
    starts: PyTree,
    data: PyTree,
    *,
    optimiser: Any = None,
    max_steps: int = 200,
    tolerance: float = 1e-5,
    prune: bool = True,
) -> Optimum:
    """Climb from many starts for each of many series, on all cores, and keep each series' best.

    Args:
        objective: As for `maximise`, of one model and one series.
        starts: A model whose learnable arrays lead with the axes (series, start). `Fixed`
            parts have no such axes and are shared.
        data: A tree whose arrays have a row for each series.
        optimiser: An optax optimiser, in place of L-BFGS.
        max_steps: The most evaluations for each start.
        tolerance: A start stops when it gains less than this a step.
        prune: Abandon starts that climb too slowly to catch their series' best.
    """
    layout, points = Layout.of(starts, batch_axes=2)
    series, each, size = points.shape
    rows = {leaf.shape[:1] for leaf in jax.tree.leaves(eqx.filter(data, eqx.is_array))}
    if rows - {(series,)}:
        raise InputError(
            f"The starts are for {series} series, so each array in data needs {series} rows."
        )
    stepper = _stepper(optimiser, max_steps, tolerance)
    length = _CPU_ROUND if jax.default_backend() == "cpu" else _ACCELERATOR_ROUND
    advance = _Round(objective, layout, stepper, length)
    chunk = chunk_size(series * each)
    points = np.asarray(points).reshape(-1, size)
    searches = map_chunks(_Start(stepper), (points,), chunk)
    running = np.arange(series * each)
    with progress("Fitting", running.size) as finished:
        while running.size:
            before = searches.loss.copy()
            batch = (take(searches, running), take(data, running // each))
            moved = map_chunks(advance, batch, chunk)
            for whole, part in zip(jax.tree.leaves(searches), jax.tree.leaves(moved), strict=True):
                whole[running] = part
            if prune:
                hopeless = _hopeless(before.reshape(-1, each), searches.loss.reshape(-1, each))
                still = searches.outcome == Outcome.RUNNING
                searches.outcome[hopeless.ravel() & still] = Outcome.ABANDONED
            count, running = running.size, np.flatnonzero(searches.outcome == Outcome.RUNNING)
            finished(count - running.size)
    best = take(searches, np.arange(series) * each + searches.loss.reshape(-1, each).argmin(axis=1))
    steps = searches.steps.reshape(-1, each).sum(axis=1)
    return Optimum(layout.model(best.point), -best.loss, steps, best.outcome)


def _hopeless(
    before: Float[np.ndarray, "series start"], after: Float[np.ndarray, "series start"]
) -> Bool[np.ndarray, "series start"]:
    """Starts that many more rounds at their latest pace would leave behind the best."""
    with np.errstate(invalid="ignore"):
        return after - after.min(axis=1, keepdims=True) > 10 * (before - after)


def _stepper(optimiser: Any, max_steps: int, tolerance: float) -> Stepper:
    if max_steps < 1:
        raise InputError(f"max_steps must be at least 1, not {max_steps}.")
    # As arrays, other limits do not recompile.
    limits: Any = np.asarray(max_steps, np.int32), np.asarray(tolerance, np.float32)
    return Lbfgs(*limits) if optimiser is None else Optax(limits[0], limits[1], optimiser)


def _climb(step: Callable[[Search], Search], search: Search, most: Any) -> Search:
    """Step one search, or a chunk of them, until none is running or `most` steps are taken."""
    return jax.lax.while_loop(
        lambda loop: (loop[0] < most) & (loop[1].outcome == Outcome.RUNNING).any(),
        lambda loop: (loop[0] + 1, step(loop[1])),
        (0, search),
    )[1]


def _step(
    objective: Objective, layout: Layout, stepper: Stepper, search: Search, data: PyTree
) -> Search:
    return stepper.step(lambda point: -layout.evaluate(objective, point, data), search)


def _run(
    objective: Objective, layout: Layout, stepper: Stepper, point: Array, data: PyTree
) -> Search:
    step = functools.partial(_step, objective, layout, stepper, data=data)
    return _climb(step, stepper.start(point), stepper.max_steps)


class _Start(eqx.Module):
    stepper: Stepper

    def __call__(self, points: Float[Array, "search size"]) -> Search:
        return jax.vmap(self.stepper.start)(points)


class _Round(eqx.Module):
    """A few steps of a chunk of searches, without leaving the device."""

    objective: Objective
    layout: Layout
    stepper: Stepper
    length: int

    def __call__(self, searches: Search, data: PyTree) -> Search:
        step = eqx.filter_vmap(
            lambda search, row: _step(self.objective, self.layout, self.stepper, search, row)
        )
        return _climb(lambda searches: step(searches, data), searches, self.length)
