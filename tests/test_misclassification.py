"""Misclassified covariates: how they are described, and the methods that invert the matrix."""

import ast

import mixed_twins
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import twins
from numpy.testing import assert_allclose
from peers import PEERS, assert_same_values, assert_within_monte_carlo_error
from scipy.special import expit
from studies import (
    OUTCOMES,
    SD,
    TRUTH_OF_MIXED,
    assert_recovers,
    assert_same_fit,
    mixed_study,
    with_truth,
)

import mecore as me

KNOWN = me.Misclassified("s", sensitivity=0.8, specificity=0.9)
MATRIX = np.array([[0.9, 0.1], [0.2, 0.8]])
THREE = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.05, 0.2, 0.75]])
ESTIMATED = {"x": me.Additive("w"), "d": me.Misclassified("s")}


def alone(data, spec=KNOWN, formula="event ~ d + true_x + z", **options):
    return me.fit(formula, data, errors={"d": spec}, **{"family": "binomial"} | options)


def as_arrays(data):
    return {name: values.to_numpy() for name, values in data.assign(y=data.event).items()}


def recorded(rng, levels, matrix):
    return (rng.random(len(levels))[:, None] > matrix[levels].cumsum(axis=1)).sum(axis=1)


def test_the_corrected_score_against_its_twin():
    data, validation = mixed_study(500), with_truth(mixed_study(200, 1))

    def scores(data, theta, stage):
        return mixed_twins.corrected_score(data, theta, stage, data["true_x"])[..., 0]

    theta, errors = mixed_twins.two_stage(scores, as_arrays(data), as_arrays(validation), [0] * 4)
    fit = alone(data, me.Misclassified("s"), validation=validation)
    assert fit.method == "corrected_score"
    assert_allclose(fit.params, theta, atol=1e-8)
    assert_allclose(fit.bse, errors, rtol=1e-5)
    stage, covariance = mixed_twins.first_stage(as_arrays(validation))
    assert_allclose(fit.error_model.params[["d:specificity", "d:sensitivity"]], stage[1:3])
    assert_allclose(fit.error_model.bse, np.sqrt(covariance.diagonal()[[2, 1]]), rtol=1e-5)


def test_augmented_simex_against_its_twin():
    data, validation = mixed_study(400), with_truth(mixed_study(200, 1))
    theta, errors = mixed_twins.augmented_simex(
        as_arrays(data), as_arrays(validation), *twins.normal_rule(16), separately=False
    )
    options = {"errors": ESTIMATED, "validation": validation, "family": "binomial", "rng": 0}
    fit = me.fit("event ~ d + x + z", data, method=me.SIMEX(quadrature=True), **options)
    assert_allclose(fit.params, theta, atol=1e-7)
    assert_allclose(fit.bse, errors, rtol=2e-3)  # its slopes take long steps
    drawn = me.fit("event ~ d + x + z", data, method=me.SIMEX(n_draws=1000), **options)
    assert (abs(drawn.params - fit.params) < 0.05 * fit.bse).all()
    assert_allclose(drawn.bse, fit.bse, rtol=0.02)


def test_augmented_calibration_against_its_twin():
    data = as_arrays(mixed_study(500))
    validation = as_arrays(with_truth(mixed_study(200, 1)))
    A = np.column_stack([np.ones(200), *(validation[name] for name in "dwz")])
    d, right = validation["d"], validation["s"] == validation["d"]

    def scores(all_):
        theta, coef, rates = np.split(all_, [4, 8])
        x = np.tensordot(coef, mixed_twins.columns(data, data["w"]), 1)
        main = mixed_twins.corrected_score(data, theta, [0, *rates], x)[..., 0]
        other = [
            A * (validation["x"] - A @ coef)[:, None],
            (1 - d) * (right - rates[0]),
            d * (right - rates[1]),
        ]
        return np.block([[main, np.zeros((500, 6))], [np.zeros((200, 4)), np.column_stack(other)]])

    theta, errors = twins.m_estimate(scores, [0, 0, 0, 0, 0, 0, 0.7, 0, 0.9, 0.8])
    options = {"errors": ESTIMATED, "validation": validation, "family": "binomial"}
    fit = me.fit("event ~ d + x + z", data, method="calibration", **options)
    assert_allclose(fit.params, theta[:4], atol=1e-8)
    assert_allclose(fit.bse, errors[:4], rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("binomial", "recs"),
        ("poisson", "corrected_score"),
        ("gaussian", "corrected_score"),
        ("gaussian", me.Calibration("regression")),
        ("gaussian", me.Calibration("error_model")),
    ],
)
def test_recovery_with_an_instrument_whose_bias_depends_on_the_level(family, method):
    data, validation = (
        mixed_study(n, seed).assign(w=lambda t: 1 + 0.8 * t.w + 0.5 * t.true_d)
        for seed, n in enumerate([60_000, 20_000])
    )
    errors = {"x": me.Additive("w", mean=me.Linear("x + d")), "d": me.Misclassified("s")}
    options = {"family": family, "method": method, "validation": with_truth(validation)}
    assert_recovers(
        me.fit(f"{OUTCOMES[family]} ~ d + x + z", data, errors=errors, **options), TRUTH_OF_MIXED
    )


@pytest.mark.parametrize("method", [None, "recs", "likelihood"])
def test_an_interaction_follows_both_variables(method):
    data = mixed_study(40_000).assign(level=lambda t: t.level + 0.5 * t.true_x * t.true_d)
    errors = {"x": me.Additive("w", sd=SD), "d": KNOWN}
    fit = me.fit("level ~ d * x + z", data, errors=errors, method=method)
    assert_recovers(fit, TRUTH_OF_MIXED | {"d:x": 0.5})


@pytest.mark.parametrize("method", ["corrected_score", "likelihood", "semiparametric"])
def test_three_text_levels_beside_a_second_variable(method):
    rng = np.random.default_rng(1)
    data = mixed_study(4000 if method == "semiparametric" else 40_000)
    levels = rng.integers(3, size=len(data))
    names = np.array(["low", "mid", "high"])
    data["y"] = data.level + np.array([0, 0.5, 1])[levels]
    data["told"] = names[recorded(rng, levels, THREE)]
    data["grade"] = pd.Series(names[levels])[: len(data) // 10]
    errors = {"grade": me.Misclassified("told"), "d": KNOWN}
    fit = me.fit("y ~ grade + d + true_x + z", data, errors=errors, method=method)
    assert_recovers(fit, {"grade[T.low]": -1, "grade[T.mid]": -0.5, "d": -0.8})


@pytest.mark.parametrize("method", ["corrected_score", "likelihood"])
def test_rates_that_depend_on_the_outcome_and_a_covariate(method):
    rng, data = np.random.default_rng(1), mixed_study(60_000)
    right = expit(np.where(data.true_d, 1 + data.event, 2 + 0.4 * data.z))
    data["s"] = np.where(rng.random(len(data)) < right, data.true_d, 1 - data.true_d)
    spec = me.Misclassified("s", depends_on=["event", "z"])
    fit = alone(with_truth(data, slice(6000)), spec, "event ~ d + z + true_x", method=method)
    assert_recovers(fit, {"d": -0.8, "z": 0.4})
    known = me.Misclassified(
        "s", sensitivity=expit(1 + data.event), specificity=expit(2 + 0.4 * data.z)
    )
    assert_recovers(alone(data, known), {"d": -0.8, "z": 0.4})


@pytest.mark.parametrize("method", ["corrected_score", "semiparametric", "likelihood"])
def test_validation_that_was_chosen_by_the_record_and_the_outcome(method):
    rng, data = np.random.default_rng(1), mixed_study(60_000)
    data["chance"] = 0.05 + 0.3 * data.s + 0.2 * data.event
    data["d"] = data.true_d.where(rng.random(len(data)) < data.chance)
    assert_recovers(
        alone(data, me.Misclassified("s", selection="chance"), method=method), {"d": -0.8}
    )


@pytest.mark.parametrize("family", ["probit", "negative_binomial", "gamma"])
def test_other_families(family):
    rng, data = np.random.default_rng(1), mixed_study(30_000)
    eta = 0.1 - 0.8 * data.true_d + 0.4 * data.z
    mean = np.exp(eta) * rng.gamma(2, 0.5, len(eta))
    data["y"] = {"probit": rng.normal(eta) > 0, "gamma": mean}.get(family, rng.poisson(mean))
    for method in ("corrected_score", "likelihood"):
        fit = alone(data, formula="y ~ d + z", family=family, method=method)
        assert_recovers(fit, {"d": -0.8, "z": 0.4})
        assert fit.scale == pytest.approx(1 if family == "probit" else 0.5, abs=0.05)


CODINGS = {
    "boolean": ([False, True], KNOWN),
    "one_two": ([1, 2], KNOWN),
    "no_yes": (["no", "yes"], KNOWN),
    "positive_first": (["unexposed", "exposed"], KNOWN),
    "named": (["b", "a"], me.Misclassified("s", sensitivity=0.8, specificity=0.9, positive="a")),
    "matrix": (["a", "b"], me.Misclassified("s", matrix=MATRIX)),
    "frame": (
        ["b", "a"],
        me.Misclassified("s", matrix=pd.DataFrame(MATRIX, ["b", "a"], ["b", "a"])),
    ),
    "csv": ([0, 1], me.Misclassified("s", matrix=pd.DataFrame(MATRIX, columns=["0", "1"]))),
    "dict": (
        ["b", "a"],
        me.Misclassified("s", matrix={"b": {"a": 0.1, "b": 0.9}, "a": {"a": 0.8, "b": 0.2}}),
    ),
}


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("categorical", [False, True])
def test_every_coding_gives_the_same_fit(coding, categorical):
    data, (labels, spec) = mixed_study(400), CODINGS[coding]
    values = np.array(labels)[data.s]
    fit = alone(data.assign(s=pd.Categorical(values, labels) if categorical else values), spec)
    plain = alone(data)
    assert_allclose(abs(fit.params[1:]), abs(plain.params[1:]))
    assert_allclose(fit.bse[1:], plain.bse[1:])
    assert_allclose(fit.predict(data.assign(d=values)), plain.predict(data.assign(d=data.s)))


def test_arrays_equal_the_formula():
    data, other = mixed_study(400), mixed_study(200, 1)
    fit = me.fit(
        "event ~ d + x + z", data, family="binomial", errors=ESTIMATED, validation=with_truth(other)
    )
    validation = {"d": other.true_d, "w_d": other.s, "x": other.true_x, "w_x": other.w}
    options = {"names": list("dxz"), "family": "binomial", "validation": validation}
    errors = {0: me.Misclassified(), 1: me.Additive()}
    assert_same_fit(fit, me.fit_arrays(data.event, data[["s", "w", "z"]], errors=errors, **options))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (me.Misclassified("s", matrix=MATRIX.T), r"transpose it.*levels \[0, 1\]"),
        (me.Misclassified("s", matrix=THREE), r"levels \[0, 1\]"),
        (
            me.Misclassified("s", matrix=pd.DataFrame(MATRIX, list("ab"), list("ab"))),
            r"levels \[0, 1\]",
        ),
        (
            me.Misclassified("s", sensitivity=0.6, specificity=0.4),
            r"levels \[0, 1\].*no information",
        ),
        (me.Misclassified("s", sensitivity=0.95, specificity=0.3), "recorded less often"),
        (me.Misclassified("s"), "Nothing tells how 'd'"),
        (me.Misclassified("w", matrix=MATRIX), "me.Additive"),
    ],
)
def test_rates_that_cannot_be_used(spec, message):
    with pytest.raises(ValueError, match=message):
        alone(mixed_study(400), spec)


def test_levels_that_do_not_match():
    data = mixed_study(400)
    validation = with_truth(mixed_study(200, 1))
    spec = me.Misclassified("s")
    with pytest.raises(ValueError, match=r"true level\(s\) \[1\].*have \[0\]"):
        alone(data, spec, validation=validation[validation.d == 0])
    with pytest.raises(ValueError, match=r"levels \[1, 2\] in column 'd' of validation.*\[0, 1\]"):
        alone(data, spec, validation=validation.assign(d=validation.d + 1))
    with pytest.warns(me.DoubtfulFitWarning, match="Give positive="):
        alone(data.assign(s=np.array(["a", "b"])[data.s]))
    for method in ("reconstruction", "huang_wang", "bayes"):
        with pytest.raises(ValueError, match="These do: 'semiparametric'"):
            alone(data, method=method)


def test_a_mistake_that_is_never_seen_is_taken_as_impossible():
    data = mixed_study(400)
    validation = with_truth(mixed_study(300, 1)).query("d == 1 or s == 0")
    fit = alone(data, me.Misclassified("s"), validation=validation)
    assert fit.error_model.params["d:specificity"] == 1
    assert "never happens" in fit.summary()


def wilms(outside_data):
    data = outside_data("nwtco.csv")
    return data.assign(
        s=data.instit - 1, true_d=data.histol - 1, late=1 * (data.stage >= 3), age_y=data.age / 12
    )


@pytest.mark.parametrize("variance", ["asymptotic", "jackknife"])
def test_mc_simex_against_r(outside_data, variance):
    case = PEERS["mcsimex_logistic_nwtco"]
    spec = me.Misclassified("s", sensitivity=330 / 459, specificity=3493 / 3569)
    options = {"errors": {"unfav": spec}, "family": "binomial", "rng": 0}
    fit = me.fit(
        "rel ~ unfav + late + age_y",
        wilms(outside_data),
        method=me.SIMEX(n_draws=400, variance=variance),
        **options,
    )
    assert_within_monte_carlo_error(fit, case, 400)
    theirs = case["standard_errors"][variance]
    if variance == "jackknife":
        assert_same_values(fit.bse, theirs, 0.1)  # theirs vary by 3.6% between runs
    else:
        # Theirs come from 50 draws, and include the Monte Carlo variance of so few.
        assert_same_values(np.hypot(fit.bse, pd.Series(case["sd_at_B1"]) / 50**0.5), theirs, 0.015)


def test_mc_simex_around_a_function():
    data = mixed_study(400)

    def logit(table):
        return sm.Logit.from_formula("event ~ d + true_x + z", table).fit(disp=False)

    wrapped = me.simex(logit, data, {"d": KNOWN}, n_draws=6, rng=0)
    assert_same_fit(
        wrapped, alone(data, method=me.SIMEX(n_draws=6, variance="jackknife"), rng=0), 1e-5
    )


def test_a_matrix_without_powers_is_explained_and_the_offer_works():
    rng = np.random.default_rng(0)
    matrix = np.array([[0.8, 0.2, 0], [0.15, 0.7, 0.15], [0, 0.2, 0.8]])
    levels = rng.integers(3, size=500)
    data = {"level": rng.normal(levels), "s": recorded(rng, levels, matrix)}
    options = {"formula": "level ~ C(d)", "family": "gaussian", "method": me.SIMEX(n_draws=4)}
    with pytest.raises(ValueError, match="nearest usable") as caught:
        alone(data, me.Misclassified("s", matrix=matrix), **options)
    offered = ast.literal_eval(str(caught.value).split("matrix=")[1].rstrip("."))
    assert_allclose(offered, matrix, atol=0.03)
    assert alone(data, me.Misclassified("s", matrix=offered), **options).method == "simex"


@pytest.mark.parametrize("depends_on", [None, "rel"])
@pytest.mark.parametrize("method", ["corrected_score", "likelihood"])
def test_wilms_tumour_with_the_subcohort_validated(outside_data, method, depends_on):
    data, formula = wilms(outside_data), "rel ~ d + late + age_y"
    full = sm.Logit.from_formula(formula, data.assign(d=data.true_d)).fit(disp=False).params["d"]
    data["d"] = data.true_d.where(data.in_subcohort == 1)
    fit = alone(data, me.Misclassified("s", depends_on=depends_on), formula, method=method)
    assert abs(fit.params["d"] - full) < min(2 * fit.bse["d"], abs(fit.naive.params["d"] - full))


def test_augmented_simex_against_augsimex(outside_data):
    case = PEERS["augsimex_logistic_mice"]
    data = outside_data("mice_tibia.csv").assign(
        heavy=lambda t: t.weight > 25, g=lambda t: t.rs38916331, tibia_m=lambda t: t.tibia_m - 18
    )
    batch = me.Misclassified("batch_o", sensitivity=29 / 31, specificity=315 / 346)
    formula = "heavy ~ tibia_t + batch_t + g"
    options = {"family": "binomial", "method": me.SIMEX(quadrature=True)}
    exact = me.fit(
        formula, data.assign(tibia_t=data.tibia_m), errors={"batch_t": batch}, family="binomial"
    )
    assert_same_values(
        exact.params, {k: v[0] for k, v in case["curve"].items() if k != "lambda"}, 1e-6
    )
    errors = {"batch_t": batch, "tibia_t": me.Additive("tibia_m", variance=case["error_variance"])}
    fit = me.fit(formula, data, errors=errors, **options)
    theirs = pd.Series(case["coefficients"])
    # Three times the SD between their runs, over the root of their number.
    assert (
        abs(fit.params[theirs.index] - theirs) < 1.5 * np.array([0.0078, 0.021, 0.0023, 0.014])
    ).all()
