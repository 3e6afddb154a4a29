from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxkf
from jaxkf._runtime.one_kernel import map_one_kernel
from jaxkf.models import Seird, seird_least_squares
from jaxkf.models.seird.dynamics import RATES, seird_step
from jaxkf.models.seird.model import FilterSeird
from tests.models.benchmark_scripts import benchmark

TRUTH, PEOPLE = np.array([0.25, 0.08, 0.01]), 5e6
jacobian = jax.jit(jax.jacfwd(seird_step))


@given(st.lists(st.floats(0, 2e5), min_size=4, max_size=4), st.floats(0, 2))
def test_the_jacobian_is_the_papers_with_its_sign_corrected(state, beta):
    (_, gamma, mu), alpha, n = TRUTH, 0.2, 1e6
    s, i = n - sum(state), state[1]
    five = np.array(
        [
            [beta * i / n, 1 - alpha, beta * s / n, 0, 0],
            [0, alpha, 1 - gamma - mu, 0, 0],
            [0, 0, gamma, 1, 0],
            [0, 0, mu, 0, 1],
        ]
    )
    # The susceptible are the population less the other four.
    expected = five[:, 1:] - five[:, :1]
    found = jacobian(np.array(state), np.array([beta, gamma, mu]), alpha, n)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def epidemic(betas, draw):
    states = [np.array([200.0, 200, 0, 0])]
    for beta in betas:
        e, i, _, _ = states[-1]
        a, b, c, d = draw([beta * (1 - states[-1].sum() / PEOPLE) * i, 0.2 * e, *TRUTH[1:] * i])
        states.append(states[-1] + [a - b, b - c - d, c, d])
    return np.array(states)


@pytest.fixture(scope="module")
def lockdown():
    levels = epidemic([0.25] * 60 + [0.06] * 40, np.random.default_rng(0).poisson)[:, 1:].T
    return jaxkf.Panel(
        ("here",),
        pd.date_range("2021-01-01", periods=101),
        np.diff(levels.sum(axis=0), prepend=0)[None],
        cumulative=True,
        population=np.array([PEOPLE]),
        compartments=dict(zip(("active", "recovered", "dead"), levels[:, None], strict=True)),
    )


@pytest.mark.parametrize("model", [Seird.paper(), Seird(incubation_rate=0.2)])
def test_known_rates_are_recovered_before_and_after_a_lockdown(lockdown, model):
    states = jaxkf.fit(lockdown, model).tracking.states
    rates, number = np.array([states[n].mean[0] for n in RATES]), states["reproduction_number"]
    np.testing.assert_allclose(rates[:, 40:60].mean(axis=1), TRUTH, rtol=0.04)
    np.testing.assert_allclose(rates[:, 95:].mean(axis=1), [0.06, *TRUTH[1:]], rtol=0.1)
    assert number.lower[0, 59] > 1 > number.mean[0, 100]


def test_the_numpy_peer_gives_the_same_likelihood():
    model = Seird()
    panel = jaxkf.simulate(2, 80)
    problems = model.problems(model.outbreaks(model.prepare(panel)))
    expected = benchmark("numpy_seird").seird(problems, model.window)[0]
    np.testing.assert_allclose(jaxkf.fit(panel, model).tracking.log_likelihood, expected, rtol=1e-6)


def test_fractions_give_the_same_rates_as_counts(lockdown):
    model = Seird()
    counts = model.problems(model.outbreaks(lockdown))
    fractions = counts._replace(
        dynamics=replace(counts.dynamics, population=np.ones(1), person=np.full(1, 1 / PEOPLE)),
        first=counts.first / PEOPLE,
        levels=counts.levels / PEOPLE,
    )
    found, exact = (map_one_kernel(FilterSeird(7), p).log_rates.mean for p in (fractions, counts))
    np.testing.assert_allclose(found, exact, atol=1e-6)


def test_float32_stays_positive_and_close_over_a_thousand_days():
    model = Seird()
    counts = np.random.default_rng(0).poisson(3000 * np.exp(2 * np.sin(np.arange(1001) / 30)))
    dates = pd.date_range("2020-01-01", periods=1001)
    panel = jaxkf.Panel(("here",), dates, counts[None], population=np.array([3e7]))
    double = model.problems(model.outbreaks(panel))
    single = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, double)
    found, exact = (map_one_kernel(FilterSeird(7), p) for p in (single, double))
    assert found.states.mean.dtype == np.float32
    assert np.linalg.eigvalsh(found.states.covariance[0, :1000].astype(float)).min() > 0
    np.testing.assert_allclose(
        found.log_rates.mean[..., 0], exact.log_rates.mean[..., 0], atol=0.05
    )


def test_least_squares_recovers_a_noiseless_epidemic_across_a_gap():
    truth = epidemic([0.25] * 70, np.asarray)
    levels = truth[:61, 1:].copy()
    levels[20:25] = np.nan
    found = seird_least_squares(levels, PEOPLE, horizon=10)
    np.testing.assert_allclose(found.rates, TRUTH, rtol=1e-4)
    np.testing.assert_allclose(found.states, truth, rtol=1e-3)
    with pytest.raises(jaxkf.InputError, match="none missing on the first"):
        seird_least_squares(levels[20:], PEOPLE)


@pytest.mark.parametrize("model", [Seird.paper("wuhan"), Seird()])
def test_wuhans_reproduction_number_falls_below_one_when_the_paper_says(model, data_dir):
    paper = benchmark("paper_seird", data_dir)
    fit = jaxkf.fit(paper.real_data("Wuhan").until("2020-04-16"), model)
    assert 26 <= paper.first_day_below_one(fit) <= 32
