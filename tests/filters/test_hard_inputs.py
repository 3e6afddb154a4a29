"""Inputs on which filters commonly fail, put to every filter and smoother."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxkf import filters
from jaxkf.filters import Gaussian, LinearModel, SwitchingModel
from tests.filters.reference import STEPS, assert_close, at, posterior, random_model, random_values

KEY = jax.random.key(0)


def switching(run):
    """Two regimes, of which the noisier can never be left and the other holds the start."""

    def wrapped(model, values):
        noisy = dataclasses.replace(model, process_noise=4 * model.process_noise)
        chain = np.array([[0.9, 0.1], [0, 1]], values.dtype)
        return run(SwitchingModel((model, noisy), chain, chain[1, ::-1]), values)

    return wrapped


def nonlinear(run):
    def wrapped(model, values):
        return run(
            filters.NonlinearModel(
                lambda state: model.advance(state).mean,
                model.process_noise,
                lambda state: model.observe(state).mean,
                model.observation_noise,
                model.initial,
            ),
            values,
        )

    return wrapped


# A smoother's result holds its filter's, so both are tested.
METHODS = {
    "kalman": filters.kalman_smoother,
    "square root": filters.square_root_smoother,
    "parallel": filters.parallel_smoother,
    "diffuse": filters.diffuse_smoother,
    "extended": nonlinear(filters.extended_smoother),
    "unscented": nonlinear(filters.unscented_smoother),
    "gpb2": switching(filters.kim_smoother),
    "imm": switching(filters.imm_filter),
    "gpb1": switching(filters.gpb1_filter),
    "ensemble": nonlinear(functools.partial(filters.ensemble_filter, key=KEY, members=50)),
    "particle": nonlinear(functools.partial(filters.particle_filter, key=KEY, particles=50)),
}
MODEL, VALUES = random_model(0), random_values(0)
every_method = pytest.mark.parametrize("name", METHODS)


@functools.cache
def compiled(name):
    def score(model, values):
        result = METHODS[name](model, values)
        return result.log_likelihood + result.states.mean.sum(), result

    return jax.jit(jax.vmap(jax.value_and_grad(score, has_aux=True), (None, 0)))


def run(name, model, values, neighbour=VALUES):
    """The score, result and gradient for `values`, in a batch of two series."""
    (score, result), gradient = at(compiled(name)(model, np.stack([values, neighbour])), 0)
    return score, result, gradient


def forward(result):
    return getattr(result, "filtered", result)


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@every_method
def test_the_gradient_across_gaps_equals_finite_differences(name):
    values = np.array([[3, 1], [np.nan, np.nan], [5, np.nan], [np.nan, 2], [4, 0], [1, 1]])
    _, _, gradient = run(name, MODEL, values)
    assert all_finite(gradient)
    if name == "particle":
        return  # Resampling makes it jump; its gradient is compared with Kalman's elsewhere.
    for seed in (1, 2, 3):
        direction = random_model(seed)
        up, down = (
            run(name, jax.tree.map(lambda x, d, h=h: x + h * d, MODEL, direction), values)[0]
            for h in (1e-6, -1e-6)
        )
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
        assert_close(slope, (up - down) / 2e-6, 1e-6)


@every_method
def test_a_missing_component_gives_the_reduced_model(name):
    values = np.column_stack([np.arange(STEPS) / 2, np.full(STEPS, np.nan)])
    _, result, _ = run(name, MODEL, values)
    unrelated = dataclasses.replace(
        MODEL,
        observation=MODEL.observation * [[1], [-7]],
        observation_noise=np.diag([MODEL.observation_noise[0, 0], 100]),
    )
    assert_close(run(name, unrelated, values)[1].states, result.states)
    # With a state that is not seen, the likelihood is the first component's density alone.
    blind = dataclasses.replace(MODEL, observation=0 * MODEL.observation)
    expected = posterior([blind] * STEPS, blind.initial, values)[2]
    assert_close(run(name, blind, values)[1].log_likelihood, expected)


@every_method
def test_padding_changes_nothing_before_it(name):
    values = random_values(1, missing=0)
    padded = np.where(np.arange(STEPS)[:, None] < 4, values, np.nan)
    whole, short = (forward(run(name, MODEL, series)[1]) for series in (values, padded))
    assert_close(short.log_likelihood, whole.log_likelihoods[:4].sum())
    assert_close(at(short.states, slice(1, 4)), at(whole.states, slice(1, 4)))


@every_method
def test_a_series_with_no_data_or_a_broken_one_leaves_the_batch_alone(name):
    nothing = np.full_like(VALUES, np.nan)
    _, result, gradient = run(name, MODEL, nothing)
    assert abs(result.log_likelihood) < 1e-12
    assert all_finite(gradient)
    for neighbour in (nothing, np.full_like(VALUES, np.inf)):
        assert_close(run(name, MODEL, VALUES, neighbour), run(name, MODEL, VALUES), 0)
    assert not run(name, MODEL, np.full_like(VALUES, np.inf))[1].ok


@every_method
def test_a_spike_of_a_million(name):
    values = np.full_like(VALUES, 10)
    values[3, 0] = 1e6
    score, result, gradient = run(name, MODEL, values)
    assert all_finite((score, gradient, result.states.mean))
    for regimes in (result.regimes, forward(result).regimes):
        if regimes is not None:
            assert_close(np.exp(regimes.log_weights).sum(axis=1), 1, 1e-12)


@every_method
@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_rescaled_data_give_the_same_result_rescaled(name, unit):
    scaled = LinearModel(
        MODEL.transition,
        MODEL.process_noise * unit**2,
        MODEL.observation,
        MODEL.observation_noise * unit**2,
        Gaussian(MODEL.initial.mean * unit, MODEL.initial.covariance * unit**2),
        MODEL.transition_offset * unit,
        MODEL.observation_offset * unit,
    )
    plain, result = run(name, MODEL, VALUES)[1], run(name, scaled, VALUES * unit)[1]
    assert_close((result.states.mean / unit, result.states.covariance / unit**2), plain.states)
    counted = np.isfinite(VALUES).sum() - (3 if name == "diffuse" else 0)
    assert_close(result.log_likelihood + counted * np.log(unit), plain.log_likelihood)


@every_method
@pytest.mark.parametrize("spread", [1e-12, 1e8])
def test_no_result_depends_on_the_unit_of_one_state_or_observation(name, spread):
    state, seen = np.array([1, spread, 1 / spread]), np.array([spread, 1])
    squares = np.outer(state, state)
    scaled = LinearModel(
        MODEL.transition * state[:, None] / state,
        MODEL.process_noise * squares,
        MODEL.observation * seen[:, None] / state,
        MODEL.observation_noise * np.outer(seen, seen),
        Gaussian(MODEL.initial.mean * state, MODEL.initial.covariance * squares),
        MODEL.transition_offset * state,
        MODEL.observation_offset * seen,
    )
    plain, result = run(name, MODEL, VALUES)[1], run(name, scaled, VALUES * seen)[1]
    assert result.ok
    states = result.states.mean / state[None], result.states.covariance / squares[None]
    assert_close(states, plain.states, 1e-8)
    shift = np.isfinite(VALUES[:, 0]).sum() * np.log(spread)
    assert_close(result.log_likelihood + shift, plain.log_likelihood, 1e-8)


@every_method
@pytest.mark.parametrize("case", ["no noise at all", "exact sensors that disagree"])
def test_impossible_data_are_not_ok(name, case):
    model = dataclasses.replace(MODEL, observation_noise=np.zeros((2, 2)))
    if case == "no noise at all":
        model = dataclasses.replace(model, process_noise=np.zeros((3, 3)))
    else:
        model = dataclasses.replace(model, observation=MODEL.observation[:1] * [[1], [0.3]])
    result = run(name, model, random_values(0, missing=0))[1]
    assert not result.ok and result.advice


@every_method
def test_exact_observations_of_uncertain_states_are_ok(name):
    model = dataclasses.replace(MODEL, observation=np.eye(2, 3), observation_noise=np.zeros((2, 2)))
    # No particle hits an exact observation.
    assert run(name, model, VALUES)[1].ok == (name != "particle")


def test_the_gradient_at_a_transition_probability_of_zero_is_finite():
    def score(chain, start):
        result = filters.kim_smoother(
            SwitchingModel((MODEL, random_model(1)), chain, start), VALUES
        )
        return result.log_likelihood + result.states.mean.sum(), result.regimes.probabilities

    gradient, chances = jax.jit(jax.grad(score, (0, 1), has_aux=True))(np.eye(2), np.eye(2)[0])
    assert all_finite(gradient)
    assert (chances[:, 1] == 0).all()


def in_float32(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), tree)


@functools.cache
def ill_conditioned():
    """A vague start, a precise sensor and almost no process noise."""
    transition = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]])
    start = Gaussian(np.zeros(3), 1e6 * np.eye(3))
    model = LinearModel(transition, np.diag([0, 0, 1e-10]), np.eye(1, 3), 1e-4 * np.eye(1), start)
    return model, np.random.default_rng(0).normal(0, 0.01, 1000)


@every_method
def test_ill_conditioned_float32_stays_positive_or_says_not(name):
    result = jax.jit(METHODS[name])(*in_float32(ill_conditioned()))
    assert {leaf.dtype for leaf in jax.tree.leaves(result)} == {np.dtype("float32")}
    spread = np.asarray(result.states.covariance, float)
    positive = np.isfinite(spread).all() and all(
        values[0] >= -1e-5 * values[-1] for values in np.linalg.eigvalsh(spread)
    )
    assert positive or not result.ok
    if name == "kalman":
        assert not result.ok


@pytest.mark.parametrize("seed", range(5))
def test_the_square_root_smoother_is_accurate_in_float32_however_it_rounds(seed):
    model, values = ill_conditioned()
    nudges = np.random.default_rng(seed).normal(1, 1e-3, (3, 3))
    start = Gaussian(np.zeros(3), nudges * model.initial.covariance)
    model = dataclasses.replace(model, initial=start)
    exact = filters.diffuse_smoother(model, values).states
    result = filters.square_root_smoother(*in_float32((model, values)))
    assert result.ok
    # At worst each of the 1,000 steps adds a few roundings of 1e-7, and none is forgotten.
    assert abs((result.states.mean - exact.mean) / exact.variance**0.5).max() < 2e-3
    assert_close(result.states.variance / exact.variance, 1, 2e-3)


def test_float32_on_every_us_state(data_dir):
    table = pd.read_csv(data_dir / "nyt" / "us-states.csv")
    counts = table.pivot(index="date", columns="state", values="cases").diff().to_numpy().T

    def run_all(method, counts):
        def one(values):
            noise, unit = jnp.nanvar(jnp.diff(values)), jnp.eye(2, dtype=values.dtype)
            process = noise * jnp.diag(jnp.array([0, 1e-4], values.dtype))
            start = Gaussian(0 * unit[0], 1e4 * noise * unit)
            model = LinearModel([[1, 1], [0, 1]], process, unit[:1], noise * unit[:1, :1], start)
            return method(model, values)

        return jax.jit(jax.vmap(one))(counts)

    exact = run_all(filters.kalman_smoother, counts)
    with jax.enable_x64(False):
        single = run_all(filters.square_root_smoother, counts)
        assert single.ok.all() and single.states.mean.dtype == np.float32
    assert abs((single.states.mean - exact.states.mean) / exact.states.variance**0.5).max() < 0.01
    np.testing.assert_allclose(single.log_likelihood, exact.log_likelihood, rtol=1e-5)


@every_method
def test_it_lowers_for_cuda(name):
    exported = jax.export.export(
        jax.jit(lambda y: METHODS[name](MODEL, y).states.mean), platforms=["cuda"]
    )
    module = exported(jax.ShapeDtypeStruct(VALUES.shape, VALUES.dtype)).mlir_module()
    assert "stablehlo" in module and "lapack" not in module and "callback" not in module
