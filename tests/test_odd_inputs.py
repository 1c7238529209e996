"""Odd shapes and extreme values give a finite result or one of our own errors, and nothing else."""

import gc
import os
import sys
import traceback

import numpy as np
import pytest
from scipy.special import expit

import mecore as me

pytestmark = pytest.mark.filterwarnings("ignore::mecore.MecoreWarning")

SEEDS = range(int(os.environ.get("MECORE_TEST_SEEDS", 150)))
# Around the kernels' tiles and chunks.
ROWS = [1, 2, 3, 5, 9, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257, 513]
EXTREMES = [0, -0.0, 5e-324, 1e-300, 1e-30, 1e12, -1e30, 1e59, 1e300, np.nan, np.inf]
METHODS = [
    *(None, None, "naive", "recs", me.RECS("spline"), "calibration", "reconstruction"),
    *(me.SIMEX(n_draws=3), "complex_score", "huang_wang", "semiparametric", "likelihood"),
    *("conditional_mean", me.Bayes(20, n_warmup=50, n_chains=1)),
]


def pick(rng, items):
    return items[rng.integers(len(items))]


def odd_problem(seed):
    rng = np.random.default_rng(seed)
    n, width = pick(rng, ROWS), rng.integers(1, 5)
    X = rng.standard_t(pick(rng, [1, 30, 30]), (n, width))
    unit = pick(rng, [1, 1, 1e-20, 1e20])
    eta = np.clip(X[:, 0] * pick(rng, [0, 0.5, 0.5, 5]), -20, 20)
    outcomes = {
        "gaussian": rng.normal(eta),
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n)),
        "gamma": rng.gamma(2, np.exp(eta)),
    } | dict.fromkeys(["binomial", "probit"], rng.random(n) < expit(eta))
    family = pick(rng, [*outcomes, "binomial", "binomial"])
    sd = pick(rng, [0, 1e-9, 0.3, 0.3, 0.8])
    readings = rng.normal(X[:, 0], sd, (2, n))
    kind = rng.integers(7)
    X[:, 0] = [np.exp(np.tanh(readings[0])), readings[0] > 0, *[readings[0]] * 5][kind]
    spec = [
        me.Multiplicative(log_sd=sd / 2),
        me.Misclassified(sensitivity=1 - sd / 2, specificity=0.9),
        me.Additive(sd=sd * unit, law=pick(rng, ["normal", "laplace", "modchi"])),
        me.Additive(sd=sd * unit * rng.random(n)),
        me.Additive(reliability=1 - sd),
        me.Additive(list(readings * unit)),
        me.Additive(variance=me.Linear("abs(x)", coef=[sd * unit**2 / 4, sd * unit / 9])),
    ][kind]
    X, y = X * unit, outcomes[family].astype(float)
    options = {name: rng.random(n) for name in ("weights", "offset") if rng.random() < 0.2}
    if rng.random() < 0.4:
        target = pick(rng, [y, *X.T, *options.values()])
        target[rng.integers(n)] = pick(rng, EXTREMES)
    if rng.random() < 0.1:
        options["cluster"] = rng.integers(0, 30, n)
    layout = pick(rng, [np.asarray, np.asfortranarray, lambda a: a[::-1].copy()[::-1]])
    return y, layout(X), spec, options | {"family": family, "method": pick(rng, METHODS), "rng": 0}


def attempt(call):
    try:
        return call()
    except (me.ConvergenceError, ValueError, TypeError) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        if not last.filename.startswith(os.path.dirname(me.__file__)) or "raise" not in last.line:
            raise
    return None


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit(seed):
    y, X, spec, options = odd_problem(seed)
    before = X.copy()
    if fit := attempt(lambda: me.fit_arrays(y, X, errors={0: spec}, **options)):
        assert np.isfinite([*fit.params, *fit.bse, *fit.pvalues, fit.scale]).all()
        assert "nan" not in fit.summary().split()
    np.testing.assert_array_equal(X, before)


@pytest.mark.parametrize("seed", SEEDS[::5])
def test_the_other_functions(seed):
    y, X, spec, options = odd_problem(seed)
    if found := attempt(lambda: me.screen(y, X, errors=spec, family=options["family"])):
        assert np.isfinite(found.bse[found.status != "failed"]).all()
    data, errors = {"x": X[:, 0], "z": X[:, -1] ** 0 * np.arange(len(y)), "y": y}, {"x": spec}
    for call in (
        lambda: me.calibrate(data, errors, given="z"),
        lambda: me.reconstruct(data, errors, outcome="y"),
    ):
        if (table := attempt(call)) is not None:
            assert not np.isinf(np.asarray(table["x"])).any()
    attempt(lambda: str(me.diagnose(data, errors)))


def test_most_odd_problems_are_not_simply_refused():
    problems = map(odd_problem, range(40))
    fits = [attempt(lambda p=p: me.fit_arrays(*p[:2], errors={0: p[2]}, **p[3])) for p in problems]
    assert sum(fit is not None for fit in fits) >= 10


def test_repeated_fits_keep_no_objects():
    rng, counts = np.random.default_rng(0), []
    for _ in range(3):
        for sd in rng.uniform(0.1, 0.3, 100):
            X, errors = rng.normal(size=(100, 2)), {0: me.Additive(sd=sd)}
            me.fit_arrays(rng.normal(X[:, 0]), X, errors=errors, method=pick(rng, METHODS[:7]))
        gc.collect()
        counts.append(sys.getallocatedblocks())
    assert counts[2] - counts[1] < 100
