import itertools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxkf
from jaxkf.filters.online.moments import Moments
from jaxkf.models import SirGrid
from jaxkf.models.sir_grid.dynamics import SirDynamics, sir_filter
from jaxkf.models.sir_grid.slope import adaptive_slope
from tests.models.benchmark_scripts import benchmark


def dynamics(betas, population, person=1.0, dtype=float):
    arrays = ([0.1, 0.2], [0.07], betas, population, 2.0, [0.1, 0.3], person)
    return SirDynamics(*(np.asarray(array, dtype) for array in arrays))


@given(st.floats(0.05, 1), st.floats(200, 3000), st.floats(0, 5000), st.floats(-0.9, 0.9))
def test_the_moments_equal_gauss_hermite_quadrature(beta, active, removed, correlation):
    people, cov = 1e4, np.array([[900, 1500 * correlation], [1500 * correlation, 2500]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    points = np.linalg.cholesky(cov) @ np.array(list(itertools.product(nodes, nodes))).T
    weights, (i, r) = np.outer(weights, weights).ravel(), points + np.array([[active], [removed]])
    infections, removals = beta * (1 - (i + r) / people) * i, 0.07 * i
    after = np.array([i + infections - removals, r + removals])
    gained, lost = (np.average(flow, weights=weights) for flow in (infections, removals))
    gained, lost = max(gained, 1) + (0.3 * gained) ** 2, lost + (0.1 * lost) ** 2
    expected = np.cov(after, aweights=weights, bias=True)
    expected += np.array([[gained + lost, -lost], [-lost, lost]])

    belief = Moments.build(np.reshape([active, removed], (2, 1, 1, 1)), lambda i, j: cov[i, j])
    found = dynamics([beta], people).predict(belief).gaussian()
    np.testing.assert_allclose(found.mean.ravel(), np.average(after, 1, weights), rtol=1e-12)
    np.testing.assert_allclose(found.covariance[0, 0, 0], expected, rtol=1e-9, atol=1e-8)


@jax.jit
def filtered(model, levels):
    prior = np.array([[0.07, 0.1], [1, 1]], levels.dtype)
    return sir_filter(model, model.start(levels[0], *prior), levels[1:])


@pytest.fixture(scope="module")
def waves():
    new = np.random.default_rng(0).poisson(3e4 * np.exp(2 * np.sin(np.arange(1000) / 30)))
    active = np.convolve(new, 0.93 ** np.arange(1000))[:1000]
    return np.c_[active, np.cumsum(new) - active]


BETAS = np.geomspace(0.01, 1, 24)


def test_fractions_give_the_same_rates_as_counts(waves):
    counts = filtered(dynamics(BETAS, 3e8), waves).summaries
    fractions = filtered(dynamics(BETAS, 1, 1 / 3e8), waves / 3e8).summaries
    np.testing.assert_allclose(fractions.rates.mean, counts.rates.mean, rtol=1e-6)


def test_float32_stays_positive_and_close_over_a_thousand_days(waves):
    exact = filtered(dynamics(BETAS, 3e8), waves).summaries
    found = filtered(dynamics(BETAS, 3e8, dtype=np.float32), waves.astype(np.float32)).summaries
    assert found.rates.mean.dtype == np.float32
    assert np.linalg.eigvalsh(np.asarray(found.levels.covariance, float)).min() > 0
    np.testing.assert_allclose(found.rates.mean, exact.rates.mean, rtol=0.01)


def test_the_slope_is_that_of_a_line_and_shortens_until_the_newest_change_fits():
    rates = 0.3 - 0.004 * np.arange(40) + np.random.default_rng(0).normal(0, 1e-4, 40)
    slope = adaptive_slope(rates)
    assert slope.days == 14
    np.testing.assert_allclose(slope.change, np.polyfit(np.arange(15), rates[-15:], 1)[0])
    turned = adaptive_slope(np.r_[rates, rates[-1] + 0.01 * np.arange(1, 4)])
    assert turned.days < 14 and turned.change > slope.change
    assert adaptive_slope(rates[:5]) == (0, 0, 0)


def test_learning_finds_the_noise_that_made_the_data():
    rng, states = np.random.default_rng(0), [np.array([[2000.0] * 2, [0.0] * 2])]
    for day in range(120):
        gained, lost = rng.poisson(
            np.array([[0.09 + 0.03 * np.sin(day / 15)], [0.07]]) * states[-1][0]
        )
        states.append(states[-1] + [gained - lost, lost])
    truth, noise = np.array(states).transpose(1, 2, 0), np.array([5.0, 40.0])
    seen = np.abs(truth + np.sqrt(noise[:, None] * truth) * rng.normal(size=truth.shape))
    panel = jaxkf.Panel(
        ("quiet", "noisy"),
        pd.date_range("2021-01-01", periods=121),
        np.diff(seen.sum(axis=0), prepend=0),
        cumulative=True,
        population=np.full(2, 1e8),
        compartments={"active": seen[0], "recovered": seen[1]},
    )
    grids = {
        "infection_grid": (0.05, 0.13, 9),
        "recovery_grid": (0.06, 0.08, 3),
        "geometric": False,
    }
    model = SirGrid(clean=False, flow_noise=0, observation_noise=15, learn_noise=True, **grids)
    table = jaxkf.fit(panel, model).parameters.query("parameter == 'observation_noise'")
    assert (abs(table.estimate - noise) < 3 * table.std_error).all()
    assert (table.std_error < 0.2 * noise).all()


@pytest.mark.parametrize("name", ["Lombardia", "US"])
def test_forecasts_are_no_worse_than_the_papers(name, data_dir):
    paper = benchmark("paper_sir_grid", data_dir)
    errors = paper.percentage_errors(name, replace(SirGrid.paper(name.lower()), members=4000))
    assert (np.array(paper.mape(errors)) <= paper.EXPERIMENTS[name][2]).all()


@pytest.mark.parametrize("name", ["Scenario 1", "Scenario 2"])
def test_the_synthetic_scenarios_are_tracked(name, data_dir):
    paper = benchmark("paper_sir_grid", data_dir)
    assert min(paper.scenario_coverage(name, **paper.LOOSER).values()) > 0.8


def test_the_numpy_peer_gives_the_same_likelihood():
    model = SirGrid()
    panel = model.prepare(jaxkf.simulate(4, 100))
    ((_, problems),) = model.problems(model.outbreaks(panel), {})
    expected = benchmark("numpy_sir_grid").sir_grid(problems)[0]
    np.testing.assert_allclose(model.track(panel, model.learn(panel)).log_likelihood, expected)
