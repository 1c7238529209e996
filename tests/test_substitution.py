"""Regression calibration and moment reconstruction."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import twins
from numpy.testing import assert_allclose
from peers import PEERS, assert_same_values
from scipy.linalg import block_diag
from scipy.special import expit
from studies import SD, TRUTH, TRUTH_OF_TWO, assert_recovers, study, study_of_two

import mecore as me

VAT = "ir_ln ~ vat + sex + age + tbf"
WAIST = {"vat": me.Additive("wc")}
MATRIX = np.array([[0.25, 0.1], [0.1, 0.16]])
CORRELATED = {("a", "b"): me.Additive(["a1", "b1"], variance=MATRIX)}
REPLICATES = {"x": me.Additive(["w", "w2", "w3"])}


def least_squares(design, response):
    return np.linalg.lstsq(design, response)[0]


@pytest.mark.parametrize(
    ("name", "keep"),
    [("mecor_internal_standard_vat", False), ("mecor_internal_valregcal_vat", True)],
)
def test_mecor_with_internal_validation(outside_data, name, keep):
    method = me.Calibration(keep_validated=keep)
    fit = me.fit(VAT, outside_data("vat.csv"), errors=WAIST, method=method)
    assert_same_values(fit.params, PEERS[name]["coefficients"], 1e-8)
    # Their bootstrap has a Monte Carlo error of 1.3%, and a sandwich is no bootstrap.
    assert_same_values(fit.bse, PEERS[name]["standard_errors"]["bootstrap"], 0.06)
    assert_same_values(fit.bootstrap(rng=0).bse, PEERS[name]["standard_errors"]["bootstrap"], 0.08)


def test_mecor_and_regcalib_with_external_validation(outside_data):
    data = outside_data("vat.csv").drop(columns="vat").assign(high=lambda d: d.ir_ln > 0.5)
    options = {"errors": WAIST, "method": "calibration", "validation": outside_data("vat_ext.csv")}
    assert_same_values(
        me.fit(VAT, data, **options).params, PEERS["mecor_external_vat"]["coefficients"], 1e-8
    )
    fit = me.fit(VAT.replace("ir_ln", "high"), data, family="binomial", **options)
    case = PEERS["regcalib_logistic_external_vat"]
    assert_same_values(fit.params, case["coefficients"], 1e-6)

    main, other = (
        table.assign(one=1)[["one", "wc", "sex", "age", "tbf"]].to_numpy()
        for table in (data, options["validation"])
    )
    y, truth = data.high.to_numpy(), options["validation"].vat.to_numpy()

    def scores(theta):
        T = np.column_stack([main[:, 0], main @ theta[5:], main[:, 2:]])
        outcome = T * (y - expit(T @ theta[:5]))[:, None]
        return block_diag(outcome, other * (truth - other @ theta[5:])[:, None])

    errors = twins.m_estimate(scores, np.append(fit.params, least_squares(other, truth)))[1]
    assert_allclose(fit.bse, errors[:5], rtol=1e-5)


def test_mecor_with_a_known_variance(outside_data):
    data = outside_data("bloodpressure.csv")
    errors = {"sbp30": me.Additive(variance=25)}
    fit = me.fit("creatinine ~ sbp30 + age", data, errors=errors, method="calibration")
    assert_same_values(
        fit.params, PEERS["mecor_known_variance_bloodpressure"]["coefficients"], 1e-8
    )


def test_mecor_takes_the_later_replicates_for_a_reference(outside_data):
    data = outside_data("bloodpressure.csv")
    data = data.assign(w=data.sbp30, sbp30=data[["sbp60", "sbp90", "sbp120"]].mean(axis=1))
    options = {
        "errors": {"sbp30": me.Additive("w")},
        "method": me.Calibration(keep_validated=False),
    }
    fit = me.fit("creatinine ~ sbp30 + age", data, **options)
    case = PEERS["mecor_replicates_standard_bloodpressure"]
    assert_same_values(fit.params, case["coefficients"], 1e-8)


@pytest.mark.parametrize("controls", [False, True])
def test_calibration_with_unequal_replicates_against_its_twin(controls):
    data = study(400)
    W, used = data[["w", "w2", "w3"]], (data.event == 0) | (not controls)
    counts, means = W.count(axis=1), W.mean(axis=1)
    error = (W.sub(means, axis=0) ** 2).sum().sum() / (counts - 1).sum()
    r, w, z, n = counts[used], means[used], data.z[used], used.sum()
    centre, freedom = r @ w / r.sum(), r.sum() - r @ r / r.sum()
    cross = r @ ((z - z.mean()) * (w - centre)) / freedom
    signal = (r @ (w - centre) ** 2 - (n - 1) * error) / freedom - cross**2 / z.var()
    mean = centre + (data.z - z.mean()) * cross / z.var()
    data["values"] = mean + (means - mean) * signal / (signal + error / counts)
    options = {"family": "binomial", "method": me.Calibration(controls=controls)}
    fit = me.fit("event ~ x + z", data, errors=REPLICATES, **options)
    plain = me.fit("event ~ values + z", data, family="binomial", errors={}, method="naive")
    assert_allclose(fit.params, plain.params, rtol=1e-8)
    if not controls:
        assert_allclose(me.calibrate(data, REPLICATES, given="z").x, data["values"])


@pytest.mark.parametrize("method", ["calibration", "reconstruction"])
def test_the_sandwich_against_stacked_equations(method):
    data = study(4000).dropna(subset="w2")
    w = (data.w + data.w2).to_numpy() / 2
    y = data.event.to_numpy()
    one = np.ones(len(data))
    D = np.column_stack([one, data.z, y][: 2 if method == "calibration" else 3])

    def scores(theta):
        noise, total, mean = theta[3], theta[4], D @ theta[5:]
        gain = (1 - noise / total) ** (1 if method == "calibration" else 0.5)
        T = np.column_stack([one, mean + gain * (w - mean), data.z])
        moments = [(data.w - data.w2) ** 2 / 4 - noise, (w - mean) ** 2 - total]
        return np.column_stack(
            [T * (y - expit(T @ theta[:3]))[:, None], *moments, D * (w - mean)[:, None]]
        )

    theta, errors = twins.m_estimate(scores, np.r_[0, 0.5, 0, 0.2, 1, least_squares(D, w)])
    options = {"errors": {"x": me.Additive(["w", "w2"])}, "family": "binomial"}
    fit = me.fit("event ~ x + z", data, method=method, **options)
    # The twin has divisors n.
    assert_allclose(fit.params, theta[:3], rtol=1 / len(data))
    assert_allclose(fit.bse, errors[:3], rtol=2 / len(data))


@pytest.mark.parametrize("root", ["cholesky", "invariant"])
def test_reconstructed_values_have_the_true_moments(root):
    data = study_of_two(300, correlation=0.5)
    values = me.reconstruct(data, CORRELATED, outcome="level", given=["z"], root=root).to_numpy()
    D = data.assign(one=1)[["one", "level", "z"]].to_numpy()
    W = data[["a1", "b1"]].to_numpy()
    mean = D @ least_squares(D, W)
    assert_allclose(D @ least_squares(D, values), mean)
    total = (W - mean).T @ (W - mean) / 297
    assert_allclose((values - mean).T @ (values - mean) / 297, total - MATRIX)
    if root == "cholesky":
        gain = np.linalg.solve(np.linalg.cholesky(total).T, np.linalg.cholesky(total - MATRIX).T)
        assert_allclose(values, mean + (W - mean) @ gain)
    else:
        swapped = {("b", "a"): me.Additive(["b1", "a1"], variance=MATRIX[::-1, ::-1])}
        again = me.reconstruct(data, swapped, outcome="level", given=["z"], root=root)
        assert_allclose(again[["a", "b"]], values)


def test_without_error_the_substitutes_are_the_readings():
    data = study(100).set_axis(range(200, 100, -1))
    errors = {"w": me.Additive(sd=0)}
    pd.testing.assert_series_equal(me.reconstruct(data, errors, outcome="group").w, data.w)
    pd.testing.assert_series_equal(me.calibrate(data, errors).w, data.w)


def test_reconstruction_equals_calibration_in_linear_regression():
    data = study_of_two(300, correlation=0.5)
    scaled = {("a", "b"): me.Additive(["a1", "b1"], variance=MATRIX * 297 / 299)}
    first = me.fit("level ~ a + b + z", data, errors=CORRELATED, method="reconstruction")
    second = me.fit("level ~ a + b + z", data, errors=scaled, method="calibration")
    assert_allclose(first.params, second.params, rtol=1e-10)


@pytest.mark.parametrize(("fuller", "g"), [(True, 1), ("published", 6)])
def test_fuller_adjustment(fuller, g):
    data = study(101)
    total = data.w.var()

    def signal(noise):
        values = me.calibrate(data, {"w": me.Additive(variance=noise)}, fuller=fuller).w
        gain = values.std() / data.w.std()
        return noise * gain / (1 - gain)

    assert signal(0.5) == pytest.approx(total - 0.5 + 6 * 0.5 / 100)
    with pytest.warns(me.DoubtfulFitWarning, match="Fuller"):
        assert signal(2 * total) == pytest.approx(2 * total * (g + 6) / 100)
    with pytest.raises(ValueError, match="at or above"):
        me.calibrate(data, {"w": me.Additive(variance=2 * total)})


@pytest.mark.parametrize("method", ["calibration", "reconstruction"])
def test_recovery_in_linear_regression(method):
    fit = me.fit("level ~ x + z", study(100_000), errors=REPLICATES, method=method)
    assert_recovers(fit, TRUTH)
    if method == "reconstruction":
        assert fit.scale == pytest.approx(1, abs=0.02)
    errors = {("a", "b"): me.Additive([["a1", "a2"], ["b1", "b2"]])}
    data = study_of_two(20_000, correlation=0.5)
    assert_recovers(me.fit("level ~ a + b + z", data, errors=errors, method=method), TRUTH_OF_TWO)


def test_calibration_averages_a_nonlinear_term():
    data = study(100_000).assign(y=lambda d: d.level + 0.5 * d.true_x**2)
    fit = me.fit("y ~ x + I(x ** 2) + z", data, errors=REPLICATES, method="calibration")
    assert_recovers(fit, TRUTH | {"I(x ** 2)": 0.5})


def test_only_reconstruction_allows_differential_error():
    rng, y = np.random.default_rng(0), np.tile([0.0, 1.0], 50_000)
    x = rng.normal(y)
    data = {"y": y} | {w: rng.normal(x, 0.5 + 0.5 * y) for w in ("w1", "w2")}
    options = {"errors": {"x": me.Additive(["w1", "w2"], variance=me.Linear("y"))}}
    fit = me.fit("y ~ x", data, family="binomial", method="reconstruction", **options)
    assert_recovers(fit, {"Intercept": -0.5, "x": 1})
    with pytest.raises(ValueError, match="depends on the outcome"):
        me.fit("y ~ x", data, family="binomial", method="calibration", **options)


def test_a_known_bias_is_removed():
    data = study(300).assign(biased=lambda d: 3 - 2 * d.w)
    biased = me.Additive("biased", sd=2 * SD, mean=me.Linear("x", coef=[3, -2]))
    first, second = (
        me.reconstruct(data, {"x": spec}, outcome="event")
        for spec in (biased, me.Additive("w", sd=SD))
    )
    assert_allclose(first, second)


def test_the_dystrophy_table(outside_data):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/dystrophy.py"))
    found = example["analyse"](outside_data("dmd.csv"))
    expected = {
        "measured": ([23.2138, 127.9789, -0.00061438, -3.13194, -7.60928], (9, 11), (5, 13), "ld"),
        "reconstructed": (
            [19.9813, 250.6026, -0.00121309, -2.50578, -5.62016],
            (6, 8),
            (4, 11),
            "ck",
        ),
    }
    for name, (coefficients, *rest) in expected.items():
        assert_allclose(found[name][0], coefficients, rtol=1e-5)
        assert found[name][1:] == tuple(rest)
