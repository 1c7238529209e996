"""The scores of Novick and Stefanski, and of Huang and Wang."""

import numpy as np
import pytest
import twins
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from studies import SD, TRUTH, assert_recovers, study

import mecore as me

PAIRS = {"x": me.Additive(["w", "w2"])}


def logistic(data, errors, method):
    return me.fit("event ~ x + z", data, family="binomial", errors=errors, method=method)


def test_the_complex_score_against_its_twin():
    data, (nodes, weights) = study(300), twins.normal_rule(16)
    x = data.w.to_numpy()[:, None] + 0.4j * nodes.T
    T = np.array(np.broadcast_arrays(1, x, data.z.to_numpy()[:, None]))

    def scores(theta):
        mean = 1 / (1 + np.exp(-np.tensordot(theta, T, 1)))
        return (T * (data.event.to_numpy()[:, None] - mean) @ weights).real.T

    fit = logistic(data, {"x": me.Additive("w", sd=0.4)}, "complex_score")
    theta, errors = twins.m_estimate(scores, np.zeros(3))
    assert_allclose(fit.params, theta, atol=1e-7)
    assert_allclose(fit.bse, errors, rtol=1e-6)


def test_huang_wang_against_its_twin():
    data = study(1500).dropna(subset="w2")
    y, z = data.event.to_numpy(), data.z.to_numpy()

    def moments(theta):
        total = 0
        for a, b in (("w", "w2"), ("w2", "w")):
            eta = theta[1] * data[b].to_numpy() + theta[2] * z
            first = y - 1 + y * np.exp(-theta[0] - eta)
            second = y + (y - 1) * np.exp(theta[3] + eta)
            T = np.array([np.ones(len(y)), data[a], z])
            total = total + np.vstack([T * first, T * second])
        return total

    fit = logistic(data, PAIRS, "huang_wang")
    theta = np.append(fit.naive.params, fit.naive.params["Intercept"])
    for _ in range(2):
        weight = np.linalg.inv(moments(theta) @ moments(theta).T)

        def distance(at, weight=weight):
            return moments(at).sum(axis=1) @ weight @ moments(at).sum(axis=1)

        theta = minimize(distance, theta, jac="3-point").x
    assert_allclose(fit.params[1:], theta[1:3], rtol=1e-5)


def test_recovery():
    data = study(150_000).dropna(subset="w2")
    assert_recovers(logistic(data, {"x": me.Additive("w", sd=SD)}, "complex_score"), TRUTH)
    skewed = np.random.default_rng(1).exponential(size=(len(data), 2)) - 1
    data[["w", "w2"]] = data[["true_x"]].to_numpy() + SD * skewed
    assert_recovers(logistic(data, PAIRS, "huang_wang"), {"x": TRUTH["x"], "z": TRUTH["z"]})


@pytest.mark.filterwarnings("ignore::mecore.MecoreWarning")
@pytest.mark.parametrize(("method", "n_studies"), [("complex_score", 150), ("huang_wang", 60)])
def test_a_runaway_is_refused_and_not_returned(method, n_studies):
    slopes, failures = [], 0
    for seed in range(n_studies):
        rng = np.random.default_rng(seed)
        x, z = rng.normal(size=(2, 60))
        data = {"event": rng.random(60) < expit(1 + 2 * x), "z": z}
        data |= {"w": rng.normal(x, 1.2), "w2": rng.normal(x, 1.2)}
        try:
            slopes.append(logistic(data, PAIRS, method).params["x"])
        except me.ConvergenceError:
            failures += 1
        except ValueError as error:
            assert "at or above" in str(error)  # noqa: PT017
    assert failures
    assert np.abs(slopes).max() < 20


def test_huang_wang_influences_are_its_derivatives_in_the_weights():
    data = study(400).dropna(subset="w2")
    fit, rows = logistic(data, PAIRS, "huang_wang"), np.eye(len(data))[:12]
    options = {
        "errors": PAIRS,
        "family": "binomial",
        "method": "huang_wang",
        "weight_type": "frequency",
    }
    moved = [
        me.fit("event ~ x + z", data, weights=1 + 0.001 * row, **options).params for row in rows
    ]
    found = fit.scores().to_numpy()
    assert_allclose(
        found[:12], (np.array(moved) - fit.params.to_numpy()) / 0.001, atol=0.005 * found.std()
    )
