"""RECS against values from outside the project."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mecore as me

CASES = json.loads((Path(__file__).parent / "reference/recs_cases.json").read_text())
CASES = {case["id"]: case for case in CASES}
ERRORS = {
    "normal": {"x": me.Additive("w", sd=0.8)},
    "laplace": {"x": me.Additive("w_lap", sd=0.8, law="laplace")},
    "modchi": {"x": me.Additive("w_chi", sd=0.8, law="modchi")},
    "differential": {
        "x": me.Additive("w_het", variance=me.Linear("abs(x) + y_bin", coef=[0.2, 0.15, 0.2]))
    },
    "per_row_sd": {"x": me.Additive("w_se", sd="se")},
    "poisson": {"x": me.Additive("w", sd=0.8)},
    "gaussian": {"x": me.Additive("w", sd=0.8)},
    "bivariate": {"x1": me.Additive("w", sd=0.8), "x2": me.Additive("w2", sd=0.6)},
}


def fit_case(name, sample, method):
    case = CASES[name]
    return me.fit(
        case["formula"], sample, family=case["family"], errors=ERRORS[name], method=method
    )


@pytest.mark.parametrize("name", ERRORS)
def test_estimates_and_standard_errors(name, sample):
    fit = fit_case(name, sample, me.RECS("hermite", alpha=0.001))
    for ours, key in ((fit.params, "params"), (fit.bse, "bse")):
        assert_allclose(ours, pd.Series(CASES[name][key])[ours.index], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ERRORS)
def test_cross_validation_roughly_agrees(name, sample):
    # The reference does not standardise the score's components, so its alpha differs a little.
    fit = fit_case(name, sample, me.RECS("hermite"))
    assert 0.25 < fit.options["alpha"] / CASES[name]["gcv_alpha"] < 4
    assert_allclose(fit.params, pd.Series(CASES[name]["gcv_params"])[fit.params.index], rtol=0.01)


def test_framingham(outside_data):
    data = outside_data("framingham.csv")
    for exam in "23":
        data[f"w{exam}"] = np.log((data[f"sbp{exam}1"] + data[f"sbp{exam}2"]) / 2 - 50)
    errors = {"sbp": me.Additive(["w2", "w3"])}
    fit = me.fit("firstchd ~ sbp + age + smoke + cholest3", data, family="binomial", errors=errors)
    assert fit.naive.params["sbp"] == pytest.approx(1.706, abs=5e-4)
    assert fit.params["sbp"] == pytest.approx(1.942, abs=5e-4)
    assert fit.error_model.params["sbp:variance"] == pytest.approx(0.01279, abs=5e-6)
