"""The checks of an error model."""

import numpy as np
import pandas as pd
import pytest
from studies import SD, TRUTH, assert_recovers, study

import mecore as me

PAIR = {"x": me.Additive(["w1", "w2"])}


@pytest.mark.parametrize("scale", ["additive", "multiplicative"])
def test_it_picks_the_scale_in_a_study_of_168(scale):
    rng, right = np.random.default_rng(0), 0
    for _ in range(200):
        x = rng.lognormal(1.613, 0.094**0.5, 168)
        readings = (
            x * rng.lognormal(0, 0.076**0.5, (2, 168))
            if scale != "additive"
            else rng.normal(x, 0.9, (2, 168))
        )
        right += me.diagnose({"w1": readings[0], "w2": readings[1]}, PAIR).scale["x"] == scale
    assert right >= 190


@pytest.mark.slow
def test_the_reliability_interval_covers():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(300):
        readings = rng.laplace(rng.normal(size=300), 0.5, (2, 300))
        _, low, high = me.diagnose({"w1": readings[0], "w2": readings[1]}, PAIR).reliability.loc[
            "x"
        ]
        covered += low < 1 / 1.5 < high
    assert 0.91 < covered / 300 < 0.98


def test_a_plain_error_gets_a_plain_proposal():
    found = me.diagnose(study(2000), {"x": me.Additive(["w", "w2", "w3"])}, outcome="event")
    assert found.errors == {"x": me.Additive(["w", "w2", "w3"])}
    assert found.outliers == {"x": []}
    assert found.reliability.estimate["x"] == pytest.approx(1.09 / (1.09 + SD**2), abs=0.03)


def test_the_proposal_for_a_biased_differential_instrument_corrects_it():
    rng, data = np.random.default_rng(1), study(30_000)
    data = data.assign(
        x=data.true_x[:4000], v=rng.normal(1 + 0.8 * data.true_x, 0.5 + 0.2 * data.event)
    )
    errors = me.diagnose(data, {"x": me.Additive("v")}, outcome="event").errors
    assert errors["x"] == me.Additive("v", mean=me.Linear("x"), variance=me.Linear("event"))
    assert_recovers(me.fit("event ~ x + z", data, errors=errors, family="binomial"), TRUTH)


def test_heavy_tails_and_a_shift_in_an_external_table():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    validation = {"w1": rng.laplace(x, 0.4), "w2": rng.laplace(x + 0.3, 0.4)}
    found = me.diagnose({"w1": x[:50]}, PAIR, validation=validation)
    assert found.errors["x"].law == "laplace"
    assert found.table.statistic["x", "shift to reading 2"] == pytest.approx(0.3, abs=0.05)
    assert "Occasions differ" in found.verdict


def test_framingham(outside_data):
    data = outside_data("framingham.csv")
    data = pd.DataFrame({"w1": (data.sbp21 + data.sbp22) / 2, "w2": (data.sbp31 + data.sbp32) / 2})
    assert me.diagnose(data, PAIR).scale == {"x": "multiplicative"}
    for logged in (np.log(data), np.log(data - 50)):
        assert me.diagnose(logged, PAIR).scale == {"x": "additive"}


def test_the_swapped_row_of_davis(outside_data):
    errors = {"weight": me.Additive("repwt"), "height": me.Additive("repht")}
    found = me.diagnose(outside_data("davis.csv"), errors)
    assert found.outliers == {"weight": [11], "height": [11]}
    assert "In row 11, weight and height seem to be swapped." in found.verdict


def test_nothing_to_check():
    with pytest.raises(ValueError, match="at least 10 rows need two readings"):
        me.diagnose(study(100), {"w": me.Additive(sd=1)})
    with pytest.raises(ValueError, match="show no error"):
        me.diagnose(study(100).eval("w1 = w\nw2 = w"), PAIR)
