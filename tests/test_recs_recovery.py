"""The truth comes back at large n. Coverage is simulated in benchmarks/intervals.py."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from studies import OUTCOMES, SD, TRUTH, assert_recovers, study

import mecore as me

N = 60_000


def fit(data, spec, family="binomial", **options):
    formula = f"{OUTCOMES[family]} ~ x + z"
    return me.fit(formula, data, family=family, errors={"x": spec}, method="recs", **options)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize(
    "spec",
    [me.Additive("w", sd=SD), me.Additive("w_se", sd="se"), me.Additive(["w", "w2", "w3"])],
    ids=["known", "per_row", "replicates"],
)
def test_families_and_designs(family, spec):
    assert_recovers(fit(study(N), spec, family), TRUTH)


def test_gaussian_dispersion():
    result = fit(study(N), me.Additive("w", sd=SD), "gaussian")
    assert result.scale == pytest.approx(1, abs=0.025)
    assert result.naive.scale > 1.1


@pytest.mark.parametrize(
    ("law", "source"),
    [
        ("laplace", stats.laplace()),
        (stats.t(6), stats.t(6)),
        (stats.uniform(), stats.uniform()),
        ("empirical", stats.gamma(2)),
    ],
    ids=["laplace", "t", "uniform", "empirical"],
)
def test_laws(law, source):
    data = study(N).rename(columns={"x_some": "x"})
    data.loc[3000:, "x"] = np.nan
    noise = source.rvs(N, random_state=np.random.default_rng(1))
    data["w"] = data.true_x + 0.8 * (noise - source.mean()) / source.std()
    assert_recovers(fit(data, me.Additive("w", law=law)), TRUTH)


def test_skewed_error_in_replicates_of_a_reversed_instrument():
    data, rng = study(N), np.random.default_rng(1)
    for name in ("w", "w2"):
        reading = 3 - 2 * data.true_x + 2 * (rng.exponential(size=N) - 1)
        data[name] = reading.where(data[name].notna())
    spec = me.Additive(["w", "w2"], mean=me.Linear("x", coef=[3, -2]), law=stats.expon())
    assert_recovers(fit(data, spec), TRUTH)


def test_estimated_variance_that_depends_on_the_truth_and_the_outcome():
    data = study(N).rename(columns={"x_some": "x"})
    variance = 0.2 + 0.3 * abs(data.true_x) + 0.4 * data.event
    data["w"] = np.random.default_rng(1).normal(data.true_x, np.sqrt(variance))
    result = fit(data, me.Additive("w", variance=me.Linear("abs(x) + event")))
    assert_recovers(result, TRUTH)
    assert (abs(result.error_model.params - [0.2, 0.3, 0.4]) < 3.5 * result.error_model.bse).all()


def test_the_spline_removes_the_bias_that_polynomials_leave_with_skewed_x():
    rng, n = np.random.default_rng(0), 400_000
    x = (np.exp(rng.normal(0, 0.5, n)) - stats.lognorm.mean(0.5)) / stats.lognorm.std(0.5)
    data = {"y": rng.random(n) < expit(1 + x), "x": x + rng.normal(0, 0.5**0.5, n)}
    options = {"family": "binomial", "errors": {"x": me.Additive(variance=0.5)}}
    assert_recovers(me.fit("y ~ x", data, **options), {"x": 1})
    published = me.fit("y ~ x", data, method=me.RECS("hermite"), **options)
    assert published.params["x"] < 1 - 3.5 * published.bse["x"]
