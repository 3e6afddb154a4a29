from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from statsmodels.datasets import nile
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from jaxkf import InputError, filters
from jaxkf.filters import Gaussian, LinearModel, SwitchingModel
from jaxkf.learning import expectation_maximisation

ONE, NONE = np.eye(1), np.zeros((0, 0))
LEVEL = LinearModel(ONE, ONE, ONE, ONE, Gaussian(np.zeros(1), 1e9 * ONE))


def dense_iteration(model, values):
    """One step of EM, from the joint normal distribution of every state and observation."""
    steps, size = values.shape
    shocks = [model.initial.covariance] + [model.process_noise, model.observation_noise] * steps
    # Rows that give each quantity from the shocks and a final 1.
    basis = np.eye(size * len(shocks) + 1)
    own, one = basis[:-1].reshape(len(shocks), size, -1), basis[-1:]
    states, seen = [own[0] + model.initial.mean[:, None] * one], []
    for step in range(steps):
        states.append(model.transition @ states[-1] + own[2 * step + 1])
        seen.append(model.observation @ states[-1] + own[2 * step + 2])
    known, prior = np.isfinite(values).ravel(), block_diag(*shocks, 0)
    rows = np.concatenate(seen)[known]
    gain = np.linalg.solve(rows @ prior @ rows.T, rows @ prior).T
    mean = one[0] + gain @ (values.ravel()[known] - rows[:, -1])
    squares = prior - gain @ rows @ prior + np.outer(mean, mean)

    def regress(outcomes, causes):
        both = [np.concatenate([y, x, one]) for y, x in zip(outcomes, causes, strict=True)]
        moments = np.mean([z @ squares @ z.T for z in both], axis=0)
        weights = np.linalg.solve(moments[size:, size:], moments[size:, :size]).T
        noise = moments[:size, :size] - weights @ moments[size:, :size]
        return weights[:, :-1], weights[:, -1], noise

    return *regress(states[1:], states[:-1]), *regress(seen, states[1:]), states[0] @ mean


def test_an_iteration_with_gaps_is_the_textbooks():
    random = np.random.default_rng(0)
    a, b, c, d, e = random.normal(size=(5, 2, 2))
    model = LinearModel(a / 2, b @ b.T, c, d @ d.T, Gaussian(np.ones(2), e @ e.T))
    values = random.normal(1, 2, (12, 2))
    values[3, 0] = values[7, 1] = np.nan
    names = ["transition", "transition_offset", "process_noise"]
    names += ["observation", "observation_offset", "observation_noise"]
    fit = expectation_maximisation(
        model, values, [*names, "initial_mean"], iterations=1, finish=False
    )
    found = [*(getattr(fit.model, name) for name in names), fit.model.initial.mean]
    for ours, dense in zip(found, dense_iteration(model, values), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-8)
    assert fit.status == "step limit" and fit.history[1] > fit.history[0]


def test_a_batch_reaches_the_niles_published_variances():
    flow = nile.load().data["volume"].to_numpy(float)
    fit = jax.vmap(lambda y: expectation_maximisation(LEVEL, y))(np.stack([flow, flow / 10]))
    assert list(fit.status) == ["ok", "ok"] and (np.diff(fit.history) > 0).all()
    np.testing.assert_allclose(fit.model.process_noise.ravel(), [1469.1, 14.691], rtol=5e-3)
    np.testing.assert_allclose(fit.model.observation_noise.ravel(), [15099, 150.99], rtol=5e-3)


def test_a_markov_regression_is_at_statsmodels_maximum():
    random = np.random.default_rng(1)
    wild = np.arange(200) // 25 % 2
    values = random.normal(3 * wild, 1 + wild)
    start = Gaussian(np.zeros(0), NONE)
    regimes = tuple(LinearModel(NONE, NONE, np.zeros((1, 0)), v * ONE, start) for v in (1, 9))
    model = SwitchingModel(regimes, np.array([[0.8, 0.2], [0.2, 0.8]]), np.array([0.5, 0.5]))
    names = ["switching", "observation_offset", "observation_noise"]
    fit = expectation_maximisation(model, values, names, finish=False)

    peer = MarkovRegression(values, 2, switching_variance=True)
    found = [*fit.model.switching[:, 0]]
    found += [getattr(r, name).item() for name in names[1:] for r in fit.model.regimes]
    np.testing.assert_allclose(found, peer.fit().params, atol=0.02)
    assert (np.diff(fit.history) >= 0).all()


def test_a_switching_state_is_recovered_and_a_direction_without_noise_keeps_none():
    def regime(persistence, variance):
        transition = np.array([[persistence, 0], [1, 0]])
        start = Gaussian(np.zeros(2), np.eye(2))
        return LinearModel(transition, np.diag([variance, 0]), np.eye(1, 2), 0.01 * ONE, start)

    def switching(stay, *regimes):
        return SwitchingModel(
            regimes, np.array([[stay, 1 - stay], [1 - stay, stay]]), np.ones(2) / 2
        )

    truth = switching(0.97, regime(0.9, 0.2), regime(-0.5, 2.0))
    values = filters.sample_path(truth, jax.random.key(0), 800).observations
    start = switching(0.8, regime(0.3, 0.5), regime(0.0, 1.0))
    fit = expectation_maximisation(start, values, ["transition", "process_noise", "switching"])
    assert fit.status == "ok" and 0 <= fit.log_likelihood - fit.history[-1] < 0.01
    for found, true in zip(fit.model.regimes, truth.regimes, strict=True):
        np.testing.assert_allclose(found.transition[0], true.transition[0], atol=0.15)
        np.testing.assert_array_equal(found.transition[1], [1, 0])
        np.testing.assert_allclose(found.process_noise, true.process_noise, rtol=0.25)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LEVEL, {"learn": "switching"}, "cannot learn 'switching'"),
        (LEVEL, {"diagonal": ["transition"]}, "not a noise"),
        (LEVEL, {"iterations": 2.5}, "whole number"),
        (replace(LEVEL, process_noise=np.ones((3, 1, 1))), {"learn": "transition"}, "with time"),
        (filters.NonlinearModel(abs, ONE, abs, ONE, LEVEL.initial), {}, "needs a LinearModel"),
    ],
)
def test_what_em_cannot_do_is_explained(model, options, message):
    with pytest.raises(InputError, match=message):
        expectation_maximisation(model, np.zeros(3), **options)
