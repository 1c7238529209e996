"""The Bayesian mixture sampler."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter
from studies import (
    OUTCOMES,
    SD,
    TRUTH_OF_MIXED,
    TRUTH_OF_TWO,
    assert_recovers,
    mixed_study,
    study,
    study_of_two,
)

import mecore as me
from mecore._inference.chains import Draws

KNOWN = {"x": me.Additive("w", sd=SD)}
QUICK = me.Bayes(1500, n_warmup=300, n_chains=2)


def logistic(data, method, errors=KNOWN, **options):
    return me.fit(
        "event ~ x + z",
        data,
        errors=errors,
        family="binomial",
        method=method,
        **{"rng": 0} | options,
    )


def test_without_the_likelihood_it_returns_its_prior():
    fit = logistic(study(200), me.Bayes(100_000, prior_only=True, prior_scale=10))
    assert (abs(fit.params - fit.naive.params) < 0.02 * fit.bse).all()
    assert_allclose(fit.cov_params(), 10 * fit.naive.cov_params(), rtol=0.02, atol=0.002)
    counts = fit.posterior["n_components[x]"].astype(int).ravel()
    expected = stats.poisson(3).pmf(np.arange(1, 9)) / stats.poisson(3).sf(0)
    assert_allclose(np.bincount(counts)[1:9] / len(counts), expected, atol=0.01)


@pytest.mark.parametrize("family", OUTCOMES)
def test_without_error_it_is_the_posterior_of_the_plain_model(family):
    options = {"errors": {"x": me.Additive("true_x", sd=0)}, "family": family, "rng": 0}
    fit = me.fit(f"{OUTCOMES[family]} ~ x + z", study(1000), method=QUICK, **options)
    assert (abs(fit.params - fit.naive.params) < 0.15 * fit.bse).all()
    assert_allclose(fit.bse, fit.naive.bse, rtol=0.15)


@pytest.mark.parametrize("design", ["known", "external", "biased", "laplace"])
def test_with_normal_true_values_it_agrees_with_the_likelihood(design):
    data = study(300)
    other = study(150, seed=1).rename(columns={"true_x": "x"})
    spec = {
        "known": KNOWN["x"],
        "external": me.Additive("w"),
        "biased": me.Additive("w", mean=me.Linear("x")),
        "laplace": me.Additive("w", sd=SD, law="laplace"),
    }[design]
    options = {
        "errors": {"x": spec},
        "validation": other if design in ("external", "biased") else None,
    }
    fit, joint = (
        logistic(data, method, **options) for method in (me.Bayes(3000), me.Likelihood("joint"))
    )
    assert (abs(fit.params - joint.params) < 0.3 * joint.bse).all()
    assert_allclose(fit.bse, joint.bse, rtol=0.12)


@pytest.mark.slow
def test_the_mixture_follows_a_skewed_covariate():
    data = mixed_study(4000, skewed=True)
    fit = me.fit(
        "count ~ true_d + x + z", data, errors=KNOWN, family="poisson", method=QUICK, rng=0
    )
    assert_recovers(fit, {name: TRUTH_OF_MIXED[name] for name in ("x", "z")})
    assert fit.posterior["n_components[x]"].min() > 1


def test_two_covariates_with_correlated_errors():
    errors = {("a", "b"): me.Additive([["a1", "a2"], ["b1", "b2"]])}
    fit = me.fit(
        "level ~ a + b + z",
        study_of_two(1200, correlation=-0.5),
        errors=errors,
        method=QUICK,
        rng=0,
    )
    assert_recovers(fit, TRUTH_OF_TWO)
    assert fit.scale == pytest.approx(1, abs=0.1)


def test_threads_change_no_draw_and_short_chains_warn():
    method = me.Bayes(20, n_warmup=50)
    with pytest.warns(me.DoubtfulFitWarning, match="have not mixed"):
        one, three = (logistic(study(100), method, threads=threads) for threads in (1, 3))
    assert_array_equal(one.posterior["x"], three.posterior["x"])
    assert not hasattr(one.naive, "posterior")


def test_the_diagnostics_and_intervals():
    rng = np.random.default_rng(0)
    chains = lfilter([1], [1, -0.8], rng.normal(size=(4, 20_000)))
    shifted = chains + np.arange(4)[:, None]
    skewed = rng.gamma(3, size=chains.shape)
    draws = Draws(np.stack([chains, shifted, skewed], axis=2), {})
    assert_allclose(draws.effective_size[[0, 2]], [80_000 * 0.2 / 1.8, 80_000], rtol=0.1)
    assert draws.r_hat[0] < 1.005 < 1.1 < draws.r_hat[1]
    low, high = draws.densest_intervals(0.1)[2]
    assert stats.gamma(3).cdf(high) - stats.gamma(3).cdf(low) == pytest.approx(0.9, abs=0.005)
    assert stats.gamma(3).pdf(low) == pytest.approx(stats.gamma(3).pdf(high), rel=0.2)
