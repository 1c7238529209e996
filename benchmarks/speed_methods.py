"""The time of each method, against its peers or its NumPy twin."""

import sys
import time
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

import iturria1997
import numpy as np
import statsmodels.api as sm
import yi2015
from common import Figure, at_most, duration, logistic_data, time_in_turn

import mecore as me


def from_tests(module):
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    return import_module(module)


def published(name, limit):
    """Against the twin of the tests, which has a quarter of the inner nodes here."""
    scenario = me.simulate.scenario(name)
    draws = [scenario.draw(seed)[0] for seed in range(20)]
    matrices = [(data["y"], np.column_stack([data["w1"], data["w2"], data["z"]])) for data in draws]
    errors = {key: replace(spec, measured=None) for key, spec in scenario.errors.items()}
    options = {"family": "binomial", "errors": errors, "names": ["x1", "x2", "z"]}
    options["method"] = me.RECS("hermite")
    fits = [partial(me.fit_arrays, *arrays, **options) for arrays in matrices]
    mine = np.median(time_in_turn(*fits, rounds=3))
    twin = time_in_turn(partial(twin_fit, *matrices[0], name == "C2"), rounds=1)[0]
    times = duration(mine), f"NumPy twin, {duration(twin)}", mine / twin
    return [Figure(f"scenario {name}", *times, f"at most {limit} ms", 1e3 * mine <= limit)]


def twin_fit(y, X, heteroscedastic):
    twins = from_tests("twins")
    W, z, (unit, weights) = X[:, :2], X[:, 2], twins.normal_rule(10, 2)

    def readings_at(i, nodes):
        variance = 0.4 + 0.25 * (abs(nodes).sum(axis=1) + abs(z[i])) if heteroscedastic else [1]
        return nodes[:, None] + np.sqrt(variance)[:, None, None] * unit, weights

    score = twins.glm_score("binomial", y, lambda i, x: (1, x[..., 0], x[..., 1], z[i]))
    form = twins.hermite_form(W, n_outer=10)
    return twins.m_estimate(twins.corrected_scores(score, W, form, readings_at, 0.01), [1] * 4)


def simex():
    y, X = logistic_data(5000)
    rng, with_ones = np.random.default_rng(0), sm.add_constant(X)

    def refits():
        for amount in np.repeat([0.5, 1, 1.5, 2], 100):
            noisy = with_ones.copy()
            noisy[:, 1] += rng.normal(0, 0.5 * amount**0.5, len(y))
            sm.Logit(y, noisy).fit(disp=False)

    options = {"family": "binomial", "errors": {0: me.Additive(sd=0.5)}, "method": "simex"}
    ours = partial(me.fit_arrays, y, X, rng=0, **options)
    return [at_most("SIMEX, n = 5,000", ours, refits, "400 statsmodels fits", 0.1, rounds=3)]


def bootstrap():
    _, X = logistic_data(5000, sd=0)
    rng, with_ones = np.random.default_rng(0), sm.add_constant(X)
    y = rng.normal(X.sum(axis=1))
    errors = {0: me.Additive(rng.normal(X[:, 0], 0.5))}
    X[1000:, 0] = np.nan
    ours = partial(me.fit_arrays(y, X, errors=errors, method="calibration").bootstrap, 999, rng=0)

    def fits():
        return [sm.OLS(y, with_ones).fit().params for _ in range(999)]

    title = "999 bootstrap draws of linear calibration, n = 5,000"
    return [at_most(title, ours, fits, "999 statsmodels fits", 1, rounds=5)]


def mixed_fit(method, scale=1):
    """To design sim1 of Yi et al. (2015), and its tables."""
    scenario = yi2015.scenario("sim1", scale)
    data, validation = scenario.draw(0)
    options = {"errors": scenario.errors, "family": "binomial", "method": method, "rng": 0}
    fit = partial(me.fit, scenario.formula, data, validation=validation, **options)
    return fit, {"data": data, "validation": validation}


def with_latent_values(method):
    twins = from_tests("mixed_twins")
    (nodes, weights) = from_tests("twins").normal_rule(30)
    rule, (ours, tables) = (0.5 + 2 * nodes[:, 0], weights), mixed_fit(method)
    pseudo = method == "likelihood"
    scores = twins.pseudolikelihood(*rule) if pseudo else twins.semiparametric(*rule, 0.5)
    twin = partial(twins.two_stage, scores, start=[0] * 4, **tables)
    large, smaller = mixed_fit(method, 1000)[0], mixed_fit(method, 100)[0]
    return [
        at_most(f"{method}, sim1", ours, twin, "NumPy twin", 0.05, rounds=9),
        at_most(f"{method}, n = 1,000,000", large, smaller, "n = 100,000", 12, rounds=1),
    ]


def augmented_simex():
    ours, tables = mixed_fit(me.SIMEX(n_draws=200))
    draws = {
        "noise": np.random.default_rng(0).normal(size=(200, 1000)),
        "noise_weights": np.full(200, 0.005),
    }
    twin = partial(from_tests("mixed_twins").augmented_simex, separately=True, **tables, **draws)
    return [at_most("augmented SIMEX, sim1, 200 draws", ours, twin, "NumPy twin", 0.033, rounds=2)]


def bootstrap_study():
    start = time.perf_counter()
    for name in iturria1997.ESTIMATORS:
        iturria1997.intervals(name)
    seconds = time.perf_counter() - start
    title = "multiplicative bootstrap: 500 data sets, 1,000 draws, 4 estimators"
    return [Figure(title, duration(seconds), "", None, "under 60 s", seconds < 60)]


CASES = {
    "C1": partial(published, "C1", 20),
    "C2": partial(published, "C2", 300),
    "simex": simex,
    "bootstrap": bootstrap,
    "semiparametric": partial(with_latent_values, "semiparametric"),
    "likelihood": partial(with_latent_values, "likelihood"),
    "augmented_simex": augmented_simex,
    "bootstrap_study": bootstrap_study,
}
