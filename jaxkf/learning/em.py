"""Expectation maximisation for linear and switching models.

The expected sums of squares come from the likelihood's gradient, by Fisher's identity. For a
noise w of covariance Q beside a matrix A, the sum of E[w x'] is Q dl/dA, and that of E[w w'] over
n steps is n Q + 2 Q (dl/dQ) Q. So gaps and singular noises need no cases of their own, and for a
switching model EM rests exactly where the likelihood that is reported is flat.
"""

from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxkf import filters
from jaxkf._runtime.arrays import as_arrays
from jaxkf.errors import InputError, choices
from jaxkf.filters import Gaussian, LinearModel, SwitchingModel
from jaxkf.filters.core.checks import prepare
from jaxkf.filters.core.kernels import symmetric
from jaxkf.learning.free_matrices import CHAIN, EQUATIONS, Fields, Learned, regimes_of
from jaxkf.learning.optimise import Optimum, maximise
from jaxkf.learning.parameters import resolve
from jaxkf.learning.peak import choose
from jaxkf.learning.steppers import Outcome


class EmOptimum(Optimum):
    """What `expectation_maximisation` found. Its `model` is ready for the filters.

    Attributes:
        history: The log-likelihood at the start and after each iteration, shaped (iterations + 1,).
    """

    history: Float[Array, "*series iteration"]


def expectation_maximisation(
    model: LinearModel | SwitchingModel,
    observations: ArrayLike,
    learn: Collection[str] = ("process_noise", "observation_noise"),
    *,
    diagonal: Collection[str] = (),
    iterations: int = 50,
    finish: bool = True,
) -> EmOptimum:
    """Learn whole matrices of a linear or switching model by EM.

    Each iteration smooths the states, then regresses each state on the one before and each
    observation on its state. That needs no step size and gains quickly from a poor start, but it
    crawls near a maximum, so `maximise` finishes the climb and checks it. A direction that has
    no noise keeps none, and keeps its rows of the matrices; a probability of 0 stays 0. For
    other constraints, or values that regimes share, use `maximise`.

    It works under `jit` and `vmap`, and with `finish` it has the derivatives of a maximum.

    Args:
        model: The start: a `LinearModel`, or a `SwitchingModel` of linear regimes.
        observations: Shaped (time,) or (time, observed), with NaN where a value is missing.
        learn: The fields to learn, in each regime: any of "transition", "transition_offset",
            "process_noise", "observation", "observation_offset", "observation_noise" and
            "initial_mean", and of a switching model "switching" and "initial_probabilities".
        diagonal: Which of the noises that are learned must be diagonal.
        iterations: How many to run. The likelihood never falls: a switching model's expectations
            are approximate, so a step that loses is refused and tried again at half the length.
        finish: Whether to go on to the maximum. Without it the status is "step limit".

    Returns:
        The learned model with its log-likelihood and status, and the likelihood by iteration.

    Raises:
        InputError: If the model is not linear, a name is unknown, or a field to learn, or the
            noise beside a matrix to learn, changes with time.

    References:
        Shumway and Stoffer (1982), An approach to time series smoothing and forecasting using the
        EM algorithm. Koopman and Shephard (1992), Exact score for time series models in state
        space form. Hamilton (1990), Analysis of time series subject to changes in regime.
    """
    model, values = prepare(model, as_arrays(observations))
    learn, diagonal = ([x] if isinstance(x, str) else sorted(set(x)) for x in (learn, diagonal))
    if not isinstance(iterations, int | np.integer) or iterations < 0:
        raise InputError(f"iterations must be a whole number from 0 up, not {iterations!r}.")
    _require_learnable(model, learn, diagonal)
    return _fit(model, values, Learned(tuple(learn), tuple(diagonal)), int(iterations), finish)


def _require_learnable(model: Any, learn: list[str], diagonal: list[str]) -> None:
    if not all(isinstance(regime, LinearModel) for regime in regimes_of(model)):
        raise InputError("EM needs a LinearModel or linear regimes. For others, use maximise.")
    known = [*sum(EQUATIONS, ()), "initial_mean", *CHAIN * isinstance(model, SwitchingModel)]
    for name in learn or [""]:
        if name not in known:
            raise InputError(f"EM cannot learn {name!r} of this model. {choices(name, known)}")
    if wrong := set(diagonal) - {noise for *_, noise in EQUATIONS if noise in learn}:
        raise InputError(f"diagonal names {min(wrong)!r}, which is not a noise that is learned.")
    steady = set(learn) | {names[2] for names in EQUATIONS if set(names) & set(learn)}
    for name in sorted(steady):
        for part in (model,) if name in CHAIN else regimes_of(model):
            if np.ndim(getattr(part, name, 0)) > (1 if name.endswith("offset") else 2):
                raise InputError(f"{name} changes with time, which EM cannot allow. Use maximise.")


@eqx.filter_jit
def _fit(model: Any, values: Array, learned: Learned, iterations: int, finish: bool) -> EmOptimum:
    held, seen = jax.lax.stop_gradient((model, values)) if finish else (model, values)

    def iterate(loop: tuple, _: None) -> tuple[tuple, Array]:
        best, height, target, share = loop
        trial = jax.tree.map(lambda old, new: old + share * (new - old), best, target)
        reached, onward = _iteration(learned.put(held, trial), seen, learned)
        gains = (reached >= height) & learned.are_valid(trial)
        loop = choose(gains, (trial, reached, onward, 1 + 0 * share), (*loop[:3], share / 2))
        return loop, loop[1]

    start, one = learned.get(held), jnp.ones((), values.dtype)
    first = start, -jnp.inf * one, start, one
    (best, height, _, _), history = jax.lax.scan(iterate, first, length=iterations + 1)
    steps = jnp.int32(iterations + 1)
    if not finish:
        code = jnp.where(jnp.isfinite(height), Outcome.STEP_LIMIT, Outcome.NOT_FINITE)
        return EmOptimum(learned.put(model, best), height, steps, code, history)

    def near(moves: Any) -> Any:
        return learned.put(model, learned.moved(learned.put(held, best), moves))

    top = maximise(
        lambda moves, values: filters.log_likelihood(near(moves), values),
        learned.no_moves(best),
        values,
        max_steps=2000,
    )
    return EmOptimum(
        near(resolve(top.model)), top.log_likelihood, steps + top.steps, top.code, history
    )


def _iteration(model: Any, values: Array, learned: Learned) -> tuple[Array, Fields]:
    """The model's log-likelihood, and the fields that maximise the expected complete one."""
    height, score = jax.value_and_grad(filters.log_likelihood)(model, values)
    chain = {}
    if isinstance(model, SwitchingModel):
        smoothed: Any = filters.kim_smoother(model, values)
        shares, means, covariances = (
            jnp.moveaxis(getattr(smoothed.regimes, part), 1, 0)
            for part in ("probabilities", "mean", "covariance")
        )
        for name in CHAIN:
            counts = jnp.maximum(getattr(model, name) * getattr(score, name), 0)
            total = counts.sum(axis=-1, keepdims=True)
            chain[name] = jnp.where(total > 0, counts / _positive(total), getattr(model, name))
        openings = chain["initial_probabilities"]
    else:
        smoothed = filters.kalman_smoother(model, values)
        means, covariances = smoothed.states.mean[None], smoothed.states.covariance[None]
        shares, openings = jnp.ones_like(values[None, :, 0]), jnp.ones_like(values[0, :1])

    parts = list(zip(regimes_of(model), regimes_of(score), openings, strict=True))
    opening = jnp.stack(
        [_opening(own.initial, slope.initial, share) for own, slope, share in parts]
    )
    earlier = jnp.concatenate([opening.sum(axis=0, keepdims=True), _squares(smoothed.states)[:-1]])
    observed = ~jnp.isnan(values).all(axis=1)
    found = []
    for at, (regime, slope, share) in enumerate(parts):
        now = _squares(Gaussian(means[at], covariances[at]))
        sums = jnp.tensordot(shares[at], earlier, 1), jnp.tensordot(shares[at] * observed, now, 1)
        shift = regime.initial.covariance @ slope.initial.mean / _positive(share)
        fields = {"initial_mean": regime.initial.mean + shift}
        for names, squares in zip(EQUATIONS, sums, strict=True):
            fields |= _regress(regime, slope, names, squares, learned)
        found.append({name: fields[name] for name in learned.names if name in fields})
    return height, (found, {name: chain[name] for name in learned.names if name in chain})


def _regress(
    regime: LinearModel, score: LinearModel, names: tuple, squares: Array, learned: Learned
) -> dict[str, Array]:
    """One equation's new matrix, offset and noise, from the expected squares of (state, 1)."""
    if not set(names) & set(learned.names):
        return {}
    matrix, offset, noise = (getattr(regime, name) for name in names)
    count = _positive(squares[-1, -1])
    residual = count * noise + 2 * noise @ symmetric(getattr(score, names[2])) @ noise
    found, size = {}, len(squares) - 1
    free = np.array([names[0] in learned.names] * size + [names[1] in learned.names])
    if free.any():
        slopes = [getattr(score, name) for name in names[:2] if name in learned.names]
        cross, squares = noise @ jnp.column_stack(slopes), squares[free][:, free]
        scale = _positive(jnp.diag(squares))[None, :] ** -0.5
        inverse = jnp.linalg.pinv(squares * scale * scale.T, hermitian=True) * scale * scale.T
        change = cross @ inverse
        residual -= change @ cross.T
        if names[0] in learned.names:
            found[names[0]] = matrix + change[:, :size]
        if names[1] in learned.names:
            found[names[1]] = offset + change[:, -1]
    return found | {names[2]: learned.shaped(names[2], symmetric(residual) / count)}


def _squares(states: Gaussian) -> Float[Array, "time state+1 state+1"]:
    """The expected outer product of (state, 1) at each step."""
    mean = jnp.pad(states.mean, ((0, 0), (0, 1)), constant_values=1)
    spread = jnp.pad(states.covariance, ((0, 0), (0, 1), (0, 1)))
    return spread + mean[:, :, None] * mean[:, None, :]


def _opening(initial: Gaussian, score: Gaussian, share: Array) -> Float[Array, "state+1 state+1"]:
    """`_squares` of the state before the first step, times the chance of its regime."""
    mean, spread = jnp.append(initial.mean, 1), initial.covariance
    cross = jnp.outer(mean, jnp.append(spread @ score.mean, 0))
    around = jnp.pad(share * spread + 2 * spread @ symmetric(score.covariance) @ spread, (0, 1))
    return share * jnp.outer(mean, mean) + cross + cross.T + around


def _positive(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)
