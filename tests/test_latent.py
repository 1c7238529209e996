"""The likelihood methods and the semiparametric estimator."""

import mixed_twins
import numpy as np
import pandas as pd
import pytest
import twins
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, roots_legendre
from studies import (
    OUTCOMES,
    SD,
    TRUTH,
    TRUTH_OF_MIXED,
    TRUTH_OF_TWO,
    assert_recovers,
    assert_same_fit,
    mixed_study,
    study,
    study_of_two,
    with_truth,
)

import mecore as me

ESTIMATED = {"x": me.Additive("w"), "d": me.Misclassified("s")}
KNOWN = {"x": me.Additive("w", sd=SD), "d": me.Misclassified("s", sensitivity=0.8, specificity=0.9)}


def mixed(data, method, family="binomial", errors=ESTIMATED, terms="d + x + z", **options):
    return me.fit(
        f"{OUTCOMES[family]} ~ {terms}",
        data,
        errors=errors,
        family=family,
        method=method,
        **options,
    )


def as_arrays(data):
    return {name: values.to_numpy() for name, values in data.assign(y=data.event).items()}


def log_normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd)


@pytest.fixture
def pair():
    return mixed_study(250), with_truth(mixed_study(200, 1))


def test_the_pseudolikelihood_under_a_fixed_law_against_its_twin(pair):
    data, validation = (table.assign(z=0.0) for table in pair)
    nodes, weights = roots_legendre(80)
    rows = mixed_twins.pseudolikelihood(0.5 + 3.5 * nodes, weights)

    def scores(data, theta, stage):
        return rows(data, np.append(theta, 0), stage)[:, :3]

    theta, errors = mixed_twins.two_stage(scores, as_arrays(data), as_arrays(validation), [0] * 3)
    fit = mixed(data, me.Likelihood(law=stats.uniform(-3, 7)), terms="d + x", validation=validation)
    assert_allclose(fit.params, theta, atol=1e-6)
    assert_allclose(fit.bse, errors, rtol=1e-4)


def test_the_semiparametric_estimator_against_its_twin(pair):
    data, validation = map(as_arrays, pair)
    stage = mixed_twins.first_stage(validation)[0]
    (unit, weights) = twins.normal_rule(60)
    nodes = data["w"].mean() + np.sqrt(data["w"].var() - stage[0]) * unit[:, 0]
    share = (data["s"].mean() - 1 + stage[1]) / (stage[1] + stage[2] - 1)
    scores = mixed_twins.semiparametric(nodes, weights, share)
    theta, errors = mixed_twins.two_stage(scores, data, validation, [0] * 4)
    fit = mixed(data, None, validation=validation)
    assert fit.method == "semiparametric"
    assert_allclose(fit.params, theta, atol=1e-5)
    assert_allclose(fit.bse, errors, rtol=1e-4)


@pytest.mark.parametrize("kind", ["pseudo", "joint", "conditional"])
def test_each_likelihood_against_stacked_equations(pair, kind):
    """One vector has the coefficients, the levels' and the values' regressions, and the errors."""
    (data, validation) = map(as_arrays, pair)
    (unit, weights) = twins.normal_rule(30)
    given = ["z", "w", "s"] if kind == "conditional" else ["z"]
    k = len(given) + 1

    def log_truths(all_, rows, d, x):
        A = np.array([np.ones(len(rows["z"])), *(rows[name] for name in given)])
        logit = all_[4 : 4 + k] @ A
        mean = all_[4 + k : 4 + 2 * k] @ A + all_[4 + 2 * k] * d
        sd = np.exp(all_[5 + 2 * k])
        x = mean + sd * unit if x is None else x
        logs = d * logit - np.logaddexp(0, logit)
        if kind != "conditional":
            right = expit(np.where(d, all_[-1], all_[-2]))
            logs = (
                logs
                + np.log(np.where(rows["s"] == d, right, 1 - right))
                + log_normal(rows["w"], x, np.exp(all_[-3]))
            )
        return logs, x, log_normal(x, mean, sd)

    def main(all_):
        logs, x, _ = log_truths(all_, data, mixed_twins.D, None)
        eta = np.tensordot(all_[:4], mixed_twins.columns(data, x), 1)
        return logsumexp(
            logs + data["y"] * eta - np.logaddexp(0, eta) + np.log(weights)[:, None], axis=(0, 1)
        )

    def external(all_):
        logs, _, own = log_truths(all_, validation, validation["d"], validation["x"])
        return logs + own

    def scores(all_):
        used = np.arange(len(all_)) < (len(all_) if kind == "joint" else 4)
        return np.vstack(
            [twins.jacobian(main, all_, 1e-4) * used, twins.jacobian(external, all_, 1e-4)]
        )

    fit = mixed(data, me.Likelihood(kind), validation=validation)
    start = np.zeros(6 + 2 * k + 3 * (kind != "conditional"))
    start[4:] = minimize(lambda rest: -external(np.append(start[:4], rest)).sum(), start[4:]).x
    start[:4] = fit.params
    for _ in range(4 if kind == "joint" else 2):
        bread = np.linalg.inv(twins.jacobian(lambda at: scores(at).sum(axis=0), start, 1e-4))
        start = start - bread @ scores(start).sum(axis=0)
    theta, errors = start, np.linalg.norm(scores(start) @ bread.T, axis=0)
    # Two-stage fits divide the residual variance by its degrees of freedom, and the twin by n.
    tolerance = 1e-4 if kind == "joint" else k / 200
    assert_allclose(fit.params, theta[:4], atol=tolerance / 2)
    assert_allclose(fit.bse, errors[:4], rtol=10 * tolerance if kind == "joint" else tolerance)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("internal", [False, True])
def test_the_two_solvers_agree(family, internal):
    data = mixed_study(500, skewed=True).assign(w=lambda t: 1 + 0.8 * t.w + 0.5 * t.true_d)
    errors = KNOWN | {
        "x": me.Additive("w", sd=0.8 * SD, mean=me.Linear("x + d", coef=[1, 0.8, 0.5]))
    }
    data = with_truth(data, slice(100)) if internal else data
    exact, grid = (
        mixed(data, me.Semiparametric(solver), family, errors) for solver in ("exact", "grid")
    )
    assert_allclose(exact.params, grid.params, atol=1e-3)
    assert_allclose(exact.bse, grid.bse, atol=1e-3)


def test_the_two_solvers_agree_on_binomial_counts():
    data = mixed_study(300).assign(
        yes=lambda t: np.random.default_rng(0).binomial(6, expit(t.true_x - t.true_d))
    )
    exact, grid = (
        me.fit(
            "yes + no ~ d + x",
            data.assign(no=6 - data.yes),
            errors=KNOWN,
            family="binomial",
            method=me.Semiparametric(solver),
        )
        for solver in ("exact", "grid")
    )
    assert_same_fit(exact, grid, 1e-3)


@pytest.mark.parametrize("family", OUTCOMES)
def test_a_wrong_law_biases_the_likelihood_and_not_the_semiparametric_estimator(family):
    data, law = mixed_study(15_000, skewed=True), stats.uniform(-4, 12)
    assert_recovers(mixed(data, me.Semiparametric(law=law), family, KNOWN), TRUTH_OF_MIXED)
    pseudo = mixed(data, me.Likelihood(law=law), family, KNOWN)
    # A few huge counts leave the Poisson fit too imprecise to show its bias.
    assert family == "poisson" or abs(pseudo.params["x"] - 0.5) > 3.5 * pseudo.bse["x"]


@pytest.mark.parametrize("kind", ["pseudo", pytest.param("joint", marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", OUTCOMES)
def test_the_likelihood_recovers_with_internal_validation(kind, family):
    size = 20_000 if kind == "pseudo" else 8000 if family == "binomial" else 3000
    data = with_truth(mixed_study(size), slice(1000))
    assert_recovers(mixed(data, me.Likelihood(kind), family), TRUTH_OF_MIXED)


@pytest.mark.parametrize("method", ["semiparametric", "likelihood"])
def test_rates_that_depend_on_the_true_value(method):
    rng, data = np.random.default_rng(1), mixed_study(16_000)
    right = expit(np.where(data.true_d, 1.3 + 0.5 * data.true_x, 2 - 0.3 * data.true_x))
    data["s"] = np.where(rng.random(len(data)) < right, data.true_d, 1 - data.true_d)
    errors = ESTIMATED | {"d": me.Misclassified("s", depends_on="x")}
    assert_recovers(
        mixed(data[6000:], method, errors=errors, validation=with_truth(data[:6000])),
        TRUTH_OF_MIXED,
    )


@pytest.mark.parametrize(
    "design",
    [
        "per_row",
        "replicates",
        "reliability",
        "biased",
        "heteroscedastic",
        "differential",
        "laplace",
        "modchi",
    ],
)
def test_the_likelihood_for_a_continuous_error_alone(design):
    rng, data = np.random.default_rng(1), study(12_000)
    x, squares = data.true_x, rng.normal(size=len(data) * 2) ** 2
    spec, data["v"] = {
        "per_row": (me.Additive("v", sd="se"), data.w_se),
        "replicates": (me.Additive(["v", "w2", "w3"]), data.w),
        "reliability": (me.Additive("v", reliability=1.09 / (1.09 + SD**2)), data.w),
        "biased": (me.Additive("v", mean=me.Linear("x")), 1 - 2 * data.w),
        "heteroscedastic": (
            me.Additive("v", variance=me.Linear("abs(x)")),
            rng.normal(x, np.sqrt(0.2 + 0.3 * abs(x))),
        ),
        "differential": (
            me.Additive("v", variance=me.Linear("event")),
            rng.normal(x, 0.5 + 0.4 * data.event),
        ),
        "laplace": (me.Additive("v", sd=0.8, law="laplace"), rng.laplace(x, 0.8 / 2**0.5)),
        "modchi": (
            me.Additive("v", sd=0.8, law="modchi"),
            x + 0.8 * (squares[squares < 5][: len(x)] - 0.84974) / 1.03724,
        ),
    }[design]
    if design in ("biased", "heteroscedastic", "differential"):
        data["x"] = x[:3000]
    assert_recovers(
        me.fit("event ~ x + z", data, errors={"x": spec}, family="binomial", method="likelihood"),
        TRUTH,
    )


@pytest.mark.parametrize("method", ["likelihood", "semiparametric"])
def test_two_correlated_errors_and_a_nonlinear_term(method):
    errors = {("a", "b"): me.Additive([["a1", "a2"], ["b1", "b2"]])}
    data = study_of_two(30_000, correlation=0.5)
    assert_recovers(
        me.fit("event ~ a + b + z", data, errors=errors, family="binomial", method=method),
        TRUTH_OF_TWO,
    )
    data = study(10_000).assign(y=lambda t: t.level + 0.3 * t.true_x**2)
    fit = me.fit(
        "y ~ x + I(x ** 2) + z", data, errors={"x": me.Additive("w", sd=SD)}, method=method
    )
    assert_recovers(fit, TRUTH | {"I(x ** 2)": 0.3})


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_the_windows_agree_with_the_normal_integral(family):
    data = study_of_two(300, correlation=0.5).assign(a=lambda t: t.true_a[:50])
    fits = [
        me.fit(
            f"{OUTCOMES[family]} ~ a * z + b",
            data,
            family=family,
            method=me.Likelihood(n_nodes=40),
            errors={("a", "b"): me.Additive(["a1", "b1"], variance=variance, correlation=0.5)},
        )
        for variance in (0.2, me.Linear("abs(b)", coef=[0.2, 0]))
    ]
    assert_same_fit(*fits, 1e-5)


def test_another_population_in_the_validation_table_is_noticed(pair):
    data, validation = pair
    moved = validation.assign(x=validation.x + 1, w=validation.w + 1)
    with pytest.warns(me.DoubtfulFitWarning, match="law_from='data'"):
        mixed(data, "likelihood", validation=moved)
    method = me.Likelihood(law_from="data")
    assert_same_fit(
        mixed(data, method, validation=moved), mixed(data, method, validation=validation)
    )


METHODS = {
    "semiparametric": "semiparametric",
    "grid": me.Semiparametric("grid"),
    "pseudo": "likelihood",
    "conditional": me.Likelihood("conditional"),
    "calibration": "calibration",
    "simex": me.SIMEX(quadrature=True),
    "mc_simex": me.SIMEX(quadrature=True, misclassification="mc"),
    "recs": "recs",
}


@pytest.mark.parametrize("name", METHODS)
def test_what_must_not_change_a_fit(name):
    data, method = with_truth(mixed_study(400), slice(150)), METHODS[name]
    before, fit = data.copy(), mixed(data, method)
    pd.testing.assert_frame_equal(data, before)
    assert_same_fit(fit, mixed(data.sample(frac=1, random_state=0), method), 1e-6)
    moved = data.assign(**(data[["x", "w", "z"]] * 1e-6 + 1e-2))
    assert_allclose(mixed(moved, method).tvalues[1:], fit.tvalues[1:], rtol=1e-4)
    copies = np.random.default_rng(0).integers(1, 4, len(data))
    assert_same_fit(
        mixed(data.loc[data.index.repeat(copies)], method),
        mixed(data, method, weights=copies),
        1e-5,
    )
    assert_same_fit(fit, mixed(data, method, cluster=np.arange(len(data))))
    assert len(fit.bootstrap(3, rng=0).draws) == 3


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"grid", "conditional"}))
@pytest.mark.parametrize("family", OUTCOMES)
def test_no_error_gives_the_naive_fit(name, family):
    errors = {"x": me.Additive("w", sd=0), "d": me.Misclassified("s", matrix=np.eye(2))}
    fit = mixed(mixed_study(300), METHODS[name], family, errors)
    assert_same_fit(fit, fit.naive, 1e-6)


@pytest.mark.parametrize("method", ["semiparametric", "likelihood"])
def test_threads_change_no_bit(method):
    one, three = (
        mixed(mixed_study(20_000), method, errors=KNOWN, threads=threads) for threads in (1, 3)
    )
    assert_array_equal(one.cov_params(), three.cov_params())
