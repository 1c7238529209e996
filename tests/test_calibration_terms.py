"""Calibration's dispersion, and its terms with jumps."""

import numpy as np
import pandas as pd  # noqa: F401 (a formula uses it)
import pytest
import twins
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr
from studies import SD, mixed_study, study, study_of_two

import mecore as me

KNOWN = {"x": me.Additive("w", sd=SD)}
REPLICATES = {"x": me.Additive(["w", "w2", "w3"])}
VALIDATED = {"x": me.Additive("w")}


def test_scale_is_the_residual_variance_given_the_true_values():
    rng = np.random.default_rng(7)
    x = rng.normal(size=20_000)
    data = {"y": rng.normal(x, 0.5), "w": rng.normal(x, 0.5)}
    fit = me.fit("y ~ x", data, errors={"x": me.Additive("w", sd=0.5)}, method="calibration")
    assert fit.scale == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    ("terms", "errors", "method"),
    [
        ("x + z", REPLICATES, me.Calibration()),
        ("x + z", VALIDATED, me.Calibration()),
        ("x + z", VALIDATED, me.Calibration(keep_validated=False)),
        ("x * z", REPLICATES, me.Calibration()),
        ("x + I(x ** 2) + z", KNOWN, me.Calibration()),
        ("I(2 * (x > 0.5)) + z", VALIDATED, me.Calibration()),
        ("x", KNOWN, me.Calibration(law=stats.norm(0, 1.09**0.5))),
    ],
)
def test_scale_by_every_route(terms, errors, method):
    data = study(20_000)
    noise = np.random.default_rng(1).normal(0, 0.8, len(data))
    x, z = data.true_x, data.z
    means = {"x + z": x + z, "x * z": x * z, "x": x, "x + I(x ** 2) + z": x + x**2 / 2}
    data["y"] = means.get(terms, 2 * (x > 0.5)) + noise
    data = data.assign(x=data.x_some) if errors is VALIDATED else data
    fit = me.fit(f"y ~ {terms}", data, errors=errors, method=method)
    assert fit.scale == pytest.approx(0.64, abs=0.04)


def test_scale_with_two_variables_and_with_misclassification():
    errors = {("a", "b"): me.Additive([["a1", "a2"], ["b1", "b2"]])}
    data = study_of_two(40_000, correlation=-0.5)
    fit = me.fit("level ~ a + b + z", data, errors=errors, method="calibration")
    assert fit.scale == pytest.approx(1, abs=0.03)
    errors = KNOWN | {"d": me.Misclassified("s", sensitivity=0.8, specificity=0.9)}
    fit = me.fit("level ~ d + x + z", mixed_study(40_000), errors=errors, method="calibration")
    assert fit.scale == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian", "negative_binomial"])
def test_the_dispersion_under_a_log_link(family):
    data, rng = study(40_000), np.random.default_rng(1)
    mean = np.exp(0.6 * data.true_x)
    draws = {"gamma": rng.gamma(4, mean / 4), "inverse_gaussian": rng.wald(mean, 4)}
    data["y"] = draws.get(family, rng.poisson(3 * draws["gamma"]))
    fit = me.fit("y ~ x + z", data, family=family, errors=KNOWN, method="calibration")
    assert fit.scale == pytest.approx(0.25, abs=0.025)


def test_scale_in_a_family_of_ones_own():
    data = study(500)
    line = me.families.Nonlinear(lambda params, X: X @ params, start=[0, 0])
    with pytest.warns(me.DoubtfulFitWarning, match="plugs"):
        own = me.fit("level ~ x", data, family=line, errors=KNOWN, method="calibration")
    built_in = me.fit("level ~ x", data, errors=KNOWN, method="calibration")
    assert own.scale == pytest.approx(built_in.scale, rel=1e-5)


def test_calibration_of_a_threshold_has_a_steady_standard_error():
    errors = {"x": me.Additive(["w1", "w2"])}
    estimates, ses = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=3000)
        w = rng.normal(x, 0.6, (2, 3000))
        data = {"y": rng.normal(1.0 * (x > 0.5)), "w1": w[0], "w2": w[1]}
        fit = me.fit("y ~ I(x > 0.5)", data, errors=errors, method="calibration")
        estimates.append(fit.params.iloc[1])
        ses.append(fit.bse.iloc[1])
    assert max(ses) < 1.6 * np.std(estimates)


def above(cut, mean, sd):
    return ndtr((mean - cut) / sd)


@pytest.mark.parametrize(
    ("terms", "means", "tolerance"),
    [
        ("I(x > 0.5)", lambda m, s, z: [above(0.5, m, s)], 1e-6),
        ("I(x > 0.5):z", lambda m, s, z: [z * above(0.5, m, s)], 1e-6),
        (
            "pd.cut(x, [-np.inf, -0.4, 0.6, np.inf])",
            lambda m, s, z: [above(-0.4, m, s) - above(0.6, m, s), above(0.6, m, s)],
            1e-6,
        ),
        (
            "np.where(x < 0.5, 2, 0) + x",
            lambda m, s, z: [2 - 2 * above(0.5, m, s), m],
            5e-3,
        ),
        ("I(x > z)", lambda m, s, z: [above(z, m, s)], 1e-2),
    ],
)
def test_terms_with_jumps_against_closed_forms(terms, means, tolerance):
    data = study(400)
    w, z, y = (data[name].to_numpy() for name in ("w", "z", "level"))

    def design(centre, total):
        gain = 1 - SD**2 / total
        own = means(centre + gain * (w - centre), SD * gain**0.5, z)
        return np.column_stack([np.ones(len(w)), *own])

    def scores(theta):
        T = design(*theta[-2:])
        moments = w - theta[-2], (w - theta[-2]) ** 2 - theta[-1]
        return np.column_stack([T * (y - T @ theta[:-2])[:, None], *moments])

    coef = np.linalg.lstsq(design(w.mean(), w.var(ddof=1)), y)[0]
    fit = me.fit(f"level ~ {terms}", data, errors=KNOWN, method="calibration")
    assert_allclose(fit.params, coef, atol=tolerance)
    errors = twins.m_estimate(scores, np.append(coef, [w.mean(), w.var()]))[1]
    assert_allclose(fit.bse, errors[:-2], rtol=max(tolerance, 2 / len(w)))


def test_a_threshold_beside_another_error_prone_variable():
    data = study_of_two(300, correlation=0.5)
    matrix = np.array([[0.25, 0.1], [0.1, 0.16]])
    errors = {("a", "b"): me.Additive(["a1", "b1"], variance=matrix)}
    fit = me.fit("level ~ a + I(b > 0.3)", data, errors=errors, method="calibration")
    values = me.calibrate(data, errors)
    left = matrix - matrix @ np.linalg.solve(data[["a1", "b1"]].cov(), matrix)
    T = np.column_stack([np.ones(300), values.a, above(0.3, values.b, left[1, 1] ** 0.5)])
    assert_allclose(fit.params, np.linalg.lstsq(T, data.level)[0], atol=1e-5)


def test_true_values_on_the_threshold_stay_on_their_side():
    data = study(600).assign(x=lambda d: d.x_some.round(1))
    method = me.Calibration(source="error_model")
    on, beside = (
        me.fit(f"level ~ I(x > {cut})", data, errors=VALIDATED, method=method)
        for cut in (0.3, 0.3 + 1e-9)
    )
    assert_allclose([on.params, on.bse], [beside.params, beside.bse], rtol=1e-5)


def test_reconstruction_of_a_threshold_against_the_bootstrap():
    data = study(1500).assign(y=lambda d: 3 * (d.true_x > 0.5) + d.level - 0.7 * d.true_x)
    data = data.dropna(subset="w2")
    errors = {"x": me.Additive(["w", "w2"])}
    fit = me.fit("y ~ I(x > 0.5)", data, errors=errors, method="reconstruction")
    assert_allclose(fit.bse, fit.bootstrap(100, rng=0).bse, rtol=0.2)
