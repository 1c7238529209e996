"""Several error-prone covariates: their error models, recovery and invariances."""

import numpy as np
import pytest
import twins
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from studies import TRUTH_OF_TWO, assert_recovers, assert_same_fit, study_of_two

import mecore as me

TOGETHER = {("a", "b"): me.Additive([["a1", "a2"], ["b1", "b2"]])}
APART = {"a": me.Additive(["a1", "a2"]), "b": me.Additive(["b1", "b2"])}
PER_ROW = {"a": me.Additive("a1", sd="sd_a"), "b": me.Additive("b1", sd="sd_b")}


def fit(data, errors, formula="event ~ a + b + z", family="binomial", **options):
    return me.fit(formula, data, family=family, errors=errors, **options)


@pytest.mark.parametrize(("errors", "correlation"), [(TOGETHER, -0.6), (APART, 0)])
def test_recovery_from_replicates(errors, correlation):
    result = fit(study_of_two(20_000, correlation=correlation), errors)
    assert_recovers(result, TRUTH_OF_TWO)
    truth = [0.25, 0.2 * correlation, 0.16] if correlation else [0.25, 0.16]
    assert (abs(result.error_model.params - truth) < 3.5 * result.error_model.bse).all()


def test_recovery_with_partial_validation_and_a_variance_that_depends_on_the_other():
    data, rng = study_of_two(40_000), np.random.default_rng(1)
    data["a1"] = rng.normal(data.true_a, np.sqrt(0.2 + 0.3 * abs(data.true_b)))
    data["a"], data["b"] = data.true_a[:6000], data.true_b[2000:8000]
    errors = {"a": me.Additive("a1", variance=me.Linear("abs(b)")), "b": me.Additive("b1")}
    result = fit(data, errors, method=me.RECS("hermite"))
    assert_recovers(result, TRUTH_OF_TWO)
    assert (abs(result.error_model.params - [0.2, 0.3, 0.16]) < 3.5 * result.error_model.bse).all()


@pytest.mark.parametrize("correlation", [0, 0.4])
def test_recovery_of_three(correlation):
    rng, n = np.random.default_rng(0), 20_000
    X = rng.normal(size=(n, 3))
    covariance = 0.3 * (correlation + (1 - correlation) * np.eye(3))
    data = dict(zip("abc", (X + rng.multivariate_normal([0, 0, 0], covariance, n)).T, strict=True))
    data["event"] = rng.random(n) < expit(X @ [0.8, -0.6, 0.5])
    result = fit(data, {("a", "b", "c"): me.Additive(variance=covariance)}, "event ~ a + b + c")
    assert_recovers(result, {"a": 0.8, "b": -0.6, "c": 0.5})


def test_an_external_covariance_as_stacked_equations():
    data = study_of_two(200, correlation=0.5)
    other = study_of_two(80, 1, 0.5)
    other = other.rename(columns={"true_a": "a", "true_b": "b"})
    other.loc[:9, "a"] = np.nan
    T = data.assign(one=1)[["one", "a1", "b1", "z"]].to_numpy()
    y = data[["level"]].to_numpy()
    first, second = other.a1 - other.a, other.b1 - other.b

    def stacked(p):
        S = np.pad([[p[4], p[5]], [p[5], p[6]]], 1)
        main = T * (y - T @ p[:4, None]) + S @ p[:4]
        external = np.nan_to_num(np.column_stack([first**2, first * second, second**2]) - p[4:])
        return np.block([[main, np.zeros((200, 3))], [np.zeros((80, 4)), external]])

    errors = {("a", "b"): me.Additive(["a1", "b1"])}
    with pytest.warns(me.DroppedRowsWarning):
        result = fit(data, errors, "level ~ a + b + z", "gaussian", validation=other)
    theta, bse = twins.m_estimate(stacked, [*result.params, 0.25, 0.1, 0.16])
    assert_allclose([*result.params, *result.error_model.params], theta)
    assert_allclose([*result.bse, *result.error_model.bse], bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("errors", "basis"),
    [(TOGETHER, "hermite"), (APART, "hermite"), (APART, "spline"), (PER_ROW, "auto")],
)
def test_invariances(errors, basis):
    data, method = study_of_two(400, correlation=0.3), me.RECS(basis)
    expected = fit(data, errors, method=method)
    assert_same_fit(fit(data[::-1], errors, method=method), expected)
    assert_same_fit(fit(data, dict(reversed(errors.items())), method=method), expected, 0)

    moved = data.assign(a1=1e4 - 50 * data.a1, a2=1e4 - 50 * data.a2, sd_a=50 * data.sd_a)
    result = fit(moved, errors, method=method)
    assert_allclose(result.params[1:] * [-50, 1, 1], expected.params[1:], rtol=1e-6)
    assert_allclose(result.bse[1:] * [50, 1, 1], expected.bse[1:], rtol=1e-5)

    copies = np.random.default_rng(0).integers(0, 3, len(data))
    repeated = fit(data.loc[data.index.repeat(copies)], errors, method=method)
    assert_same_fit(fit(data, errors, method=method, weights=copies), repeated, 1e-7)


@pytest.mark.parametrize("basis", ["hermite", "spline"])
def test_zero_error_gives_the_naive_fit(basis):
    errors = {("a", "b"): me.Additive(["a1", "b1"], sd=0)}
    result = fit(study_of_two(300), errors, "event ~ a * b", method=me.RECS(basis))
    assert_same_fit(result, result.naive)


def test_threads_change_no_bit_and_an_outlier_gets_its_own_table():
    data = study_of_two(20_000)
    data.loc[5, "z"] = 400 * (2 * data.event[5] - 1)
    one, two = (fit(data, APART, threads=threads) for threads in (1, 2))
    assert_array_equal(one.cov_params(), two.cov_params())
    assert_allclose(one.params, fit(data.drop(5), APART).params, rtol=1e-3)


def test_arrays():
    data = study_of_two(300, correlation=0.4)
    other = study_of_two(100, 1, 0.4)
    validation = {"a": other.true_a, "b": other.true_b, "a1": other.a1, "b1": other.b1}
    expected = fit(data, {("a", "b"): me.Additive(["a1", "b1"])}, validation=validation)
    validation = dict(zip(["x0", "x1", "w_x0", "w_x1"], validation.values(), strict=True))
    options = {"family": "binomial", "errors": {(0, 1): me.Additive()}, "validation": validation}
    assert_same_fit(
        me.fit_arrays(data.event, data[["a1", "b1", "z"]].to_numpy(), **options), expected
    )


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({("a", "b"): me.Additive(["a1", "b1"], variance=[[1, 2], [2, 1]])}, "semidefinite"),
        ({("a", "b"): me.Additive(["a1", "b1"], variance=np.eye(3))}, "2 by 2"),
        ({("a", "b"): me.Additive(["a1", "a2", "b1"], sd=0.3)}, "an entry for each"),
        ({("a", "b"): me.Additive(["a1", "b1"], sd=[1, 2, 3])}, "one for each"),
        ({("a", "b"): me.Additive([["a1", "a2"], "b1"])}, "size of the error in 'b'"),
        ({**TOGETHER, "a": me.Additive("a1", sd=0.1)}, "'a' twice"),
        ({"a": me.Additive("a1", sd=0.3), "b": me.Additive("a1", sd=0.3)}, "both 'a' and 'b'"),
        ({("a", "b"): me.Additive(["a1", "b1"], sd=1.0)}, "a combination of"),
    ],
)
@pytest.mark.filterwarnings("ignore::mecore.DoubtfulFitWarning")
def test_refusals(errors, message):
    with pytest.raises(ValueError, match=message):
        fit(study_of_two(2000), errors)
