"""Time and memory of corrected fits, with standard errors, against peers' uncorrected fits."""

import runpy
import sys
import time
import tracemalloc
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

import iturria1997
import numpy as np
import statsmodels.api as sm
import yi2015
from common import chosen, logistic_data, print_table, processor, time_in_turn, verdict
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import mecore as me
from mecore._kernels import INSTRUCTION_SET


def recs(y, X, sd=0.5, n_noisy=1, threads=1):
    errors = {column: me.Additive(sd=sd) for column in range(n_noisy)}
    result = me.fit_arrays(y, X, family="binomial", errors=errors, threads=threads)
    return result.params, result.bse


def at_most(title, ours, peer, peer_name, limit, rounds):
    mine, theirs = time_in_turn(ours, peer, rounds=rounds)
    ratio = mine / theirs
    times = f"{1e3 * mine:,.1f} ms", f"{peer_name}, {1e3 * theirs:,.1f} ms"
    return title, *times, f"{ratio:.3g}", f"at most {limit}", verdict(ratio <= limit)


def against_scikit_learn(title, limit, sd=0.5, n_noisy=1):
    y, X = logistic_data(1_000_000, sd, n_noisy)
    peer = LogisticRegression(solver="newton-cholesky", C=np.inf)
    ours = partial(recs, y, X, sd, n_noisy)
    return at_most(title, ours, partial(peer.fit, X, y), "scikit-learn", limit, rounds=7)


def known_sd():
    return against_scikit_learn("n = 1,000,000, known SD", 1.5)


def sd_per_row():
    sd = np.random.default_rng(1).uniform(0.3, 0.7, 1_000_000)
    return against_scikit_learn("the same with an SD per row", 10, sd)


def small():
    y, X = logistic_data(200)
    with_ones = sm.add_constant(X)

    def peer():
        return sm.Logit(y, with_ones).fit(disp=False).bse

    return at_most("n = 200", partial(recs, y, X), peer, "statsmodels", 2, rounds=1000)


def two_threads():
    y, X = logistic_data(4_000_000)
    calls = [partial(recs, y, X, threads=threads) for threads in (1, 2)]
    one, two = time_in_turn(*calls, rounds=5)
    same_bits = np.array_equal(calls[0](), calls[1]())
    times = f"{1e3 * two:,.0f} ms", f"one thread, {1e3 * one:,.0f} ms"
    met = verdict(one / two >= 1.6 and same_bits)
    return "two threads, n = 4,000,000", *times, f"{one / two:.2f}", "at least 1.6, same bits", met


def memory():
    y, X = logistic_data(10_000_000)
    tracemalloc.start()  # NumPy and the kernels both allocate where it can see
    recs(y, X)
    peak, size = tracemalloc.get_traced_memory()[1], y.nbytes + X.nbytes
    tracemalloc.stop()
    sizes = f"{peak / 1e6:.1f} MB", f"the input, {size / 1e6:.0f} MB"
    ratio = peak / size
    return "extra memory, n = 10,000,000", *sizes, f"{ratio:.2f}", "at most 1", verdict(ratio <= 1)


def two_covariates():
    return against_scikit_learn("two error-prone covariates, n = 1,000,000", 6, n_noisy=2)


def published(name, limit):
    """Against the twin of the tests, which has a quarter of the inner nodes here."""
    scenario = me.simulate.scenario(name)
    draws = [scenario.draw(seed)[0] for seed in range(20)]
    matrices = [(data["y"], np.column_stack([data["w1"], data["w2"], data["z"]])) for data in draws]
    errors = {key: replace(spec, measured=None) for key, spec in scenario.errors.items()}
    options = {"family": "binomial", "errors": errors, "names": ["x1", "x2", "z"]}
    fits = [partial(me.fit_arrays, *arrays, **options) for arrays in matrices]
    mine = np.median(time_in_turn(*fits, rounds=3))
    twin = time_in_turn(partial(twin_fit, *matrices[0], name == "C2"), rounds=1)[0]
    times = f"{1e3 * mine:,.1f} ms", f"NumPy twin, {1e3 * twin:,.0f} ms", f"{mine / twin:.4f}"
    return f"scenario {name}", *times, f"at most {limit} ms", verdict(1e3 * mine <= limit)


def twin_fit(y, X, heteroscedastic):
    twins = runpy.run_path(str(Path(__file__).parents[1] / "tests/twins.py"))
    W, z, (unit, weights) = X[:, :2], X[:, 2], twins["normal_rule"](10, 2)

    def readings_at(i, nodes):
        variance = 0.4 + 0.25 * (abs(nodes).sum(axis=1) + abs(z[i])) if heteroscedastic else [1]
        return nodes[:, None] + np.sqrt(variance)[:, None, None] * unit, weights

    score = twins["glm_score"]("binomial", y, lambda i, x: (1, x[..., 0], x[..., 1], z[i]))
    form = twins["hermite_form"](W, n_outer=10)
    return twins["m_estimate"](
        twins["corrected_scores"](score, W, form, readings_at, 0.01), [1] * 4
    )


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
    return at_most("SIMEX, n = 5,000", ours, refits, "400 statsmodels fits", 0.1, rounds=3)


def bootstrap():
    _, X = logistic_data(5000, sd=0)
    rng, with_ones = np.random.default_rng(0), sm.add_constant(X)
    y, errors = rng.normal(X.sum(axis=1)), {0: me.Additive(rng.normal(X[:, 0], 0.5))}
    X[1000:, 0] = np.nan
    ours = partial(me.fit_arrays(y, X, errors=errors, method="calibration").bootstrap, 999, rng=0)

    def fits():
        return [sm.OLS(y, with_ones).fit().params for _ in range(999)]

    title = "999 bootstrap draws of linear calibration, n = 5,000"
    return at_most(title, ours, fits, "999 statsmodels fits", 1, rounds=3)


def mixed(name):
    """Design sim1 of Yi et al. (2015), against the twins of the tests."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    twins, (nodes, weights) = import_module("mixed_twins"), import_module("twins").normal_rule(30)
    scenario = yi2015.scenario("sim1")
    (data, validation), nodes = scenario.draw(0), 0.5 + 2 * nodes[:, 0]
    noise = np.random.default_rng(0).normal(size=(200, 1000))
    method, limit, twin = {
        "semiparametric": (
            name,
            20,
            partial(twins.two_stage, twins.semiparametric(nodes, weights, 0.5), start=[0] * 4),
        ),
        "likelihood": (
            name,
            20,
            partial(twins.two_stage, twins.pseudolikelihood(nodes, weights), start=[0] * 4),
        ),
        "augmented_simex": (
            me.SIMEX(n_draws=200),
            30,
            partial(
                twins.augmented_simex,
                noise=noise,
                noise_weights=np.full(200, 0.005),
                separately=True,
            ),
        ),
    }[name]
    options = {"errors": scenario.errors, "family": "binomial", "method": method, "rng": 0}
    ours = partial(me.fit, scenario.formula, data, validation=validation, **options)
    title, theirs = (
        f"{name.replace('_', ' ')}, sim1",
        partial(twin, data=data, validation=validation),
    )
    return at_most(
        title, ours, theirs, "NumPy twin", round(1 / limit, 3), rounds=2 if limit == 30 else 9
    )


def growth(method):
    def fit_to(scale):
        scenario = yi2015.scenario("sim1", scale)
        (data, validation), options = (
            scenario.draw(0),
            {"errors": scenario.errors, "family": "binomial"},
        )
        return partial(
            me.fit, scenario.formula, data, validation=validation, method=method, **options
        )

    return at_most(
        f"{method}, n = 1,000,000", fit_to(1000), fit_to(100), "n = 100,000", 12, rounds=1
    )


def bootstrap_study():
    start = time.perf_counter()
    for name in iturria1997.ESTIMATORS:
        iturria1997.intervals(name)
    seconds = time.perf_counter() - start
    return (
        "500 data sets, 1,000 draws, 4 estimators",
        f"{seconds:.0f} s",
        "",
        "",
        "under 60 s",
        verdict(seconds < 60),
    )


CASES = {
    case.__name__: case
    for case in (known_sd, sd_per_row, small, two_threads, memory, two_covariates, simex, bootstrap)
} | {"C1": partial(published, "C1", 20), "C2": partial(published, "C2", 300)}
CASES |= {
    name: partial(mixed, name) for name in ("semiparametric", "likelihood", "augmented_simex")
}
CASES |= {f"{name}_growth": partial(growth, name) for name in ("semiparametric", "likelihood")}
CASES |= {"bootstrap_study": bootstrap_study}

if __name__ == "__main__":
    names = chosen(CASES, __doc__)
    print(f"{processor()}, {INSTRUCTION_SET} kernels\n")
    with threadpool_limits(1):
        header = ["case", "mecore", "against", "ratio", "target", ""]
        print_table(header, (CASES[name]() for name in names))
