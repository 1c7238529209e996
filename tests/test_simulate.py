"""Scenarios and the study runner."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mecore as me
from mecore.simulate import _published, _runner


@pytest.mark.parametrize("law", _published.DRAWS)
def test_draws_are_standardised(law):
    values = _published.DRAWS[law](np.random.default_rng(0), 400_000)
    assert_allclose([values.mean(), values.std()], [0, 1], atol=0.007)


@pytest.mark.filterwarnings("ignore::mecore.DoubtfulFitWarning")
@pytest.mark.parametrize("name", me.simulate.scenario_names())
def test_every_published_scenario_is_corrected_upwards(name):
    fit = me.simulate.scenario(name).fit("recs", rng=0)
    assert fit.params.iloc[1] > fit.naive.params.iloc[1] > 0


def test_threads_and_other_methods_change_nothing():
    one = me.simulate.study("A1-0.5", ["naive", "recs"], n_runs=12, rng=3)
    two = me.simulate.study(
        "A1-0.5", {"recs": me.RECS()}, n_runs=12, rng=3, threads=2, progress=True
    )
    pd.testing.assert_frame_equal(one.loc[["recs"]], two, check_exact=True)


def test_monte_carlo_errors_match_the_spread_between_studies():
    rng = np.random.default_rng(0)

    def figures():
        estimates, errors = rng.normal(1, 0.5, 400), rng.uniform(0.4, 0.6, 400)
        ends = estimates - 1.96 * errors, estimates + 1.96 * errors
        return _runner._figures(np.column_stack([estimates, errors, *ends]), 1, 400)

    studies = pd.DataFrame(figures() for _ in range(1500))
    names = ["mean", "median", "sd", "iqr_sd", "mean_se", "coverage", "power"]
    assert_allclose(studies[names].mean(), [1, 1, 0.5, 0.5, 0.5, 0.944, 0.516], atol=0.005)
    assert_allclose(
        studies[[f"{name}_mcse" for name in names]].mean(), studies[names].std(), rtol=0.1
    )


def test_a_plan_shows_the_worth_of_more_replicated_rows():
    def spread(n_replicated):
        design = me.simulate.plan(
            400,
            slope=1,
            reliability=0.6,
            family="gaussian",
            n_replicates=2,
            n_replicated=n_replicated,
        )
        return me.simulate.study(design, [None], n_runs=30, rng=0).loc[("default", "x"), "mean_se"]

    assert spread(400) < 0.6 * spread(30)


def test_failures_are_counted_and_a_broken_scenario_is_an_error():
    def generate(rng):
        return {"y": rng.normal(size=50), "x": rng.normal(0, rng.choice([0.1, 2]), 50)}

    options = {"errors": {"x": me.Additive(sd=0.5)}, "truth": {"x": 0}}
    with pytest.warns(me.DoubtfulFitWarning, match="failed on"):
        table = me.simulate.study(
            me.simulate.Scenario(generate, "y ~ x", **options), n_runs=30, rng=0
        )
    assert table.failures["naive", "x"] == 0 < table.failures["default", "x"] < 30
    with pytest.raises(ValueError, match="no column 'z'"):
        me.simulate.study(me.simulate.Scenario(generate, "y ~ x + z", **options), n_runs=3)
