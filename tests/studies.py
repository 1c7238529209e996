"""Simulated studies, and comparisons of fits."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit

SD = 0.6
TRUTH = {"Intercept": -0.5, "x": 0.7, "z": 0.4}
TRUTH_OF_TWO = {"Intercept": -0.5, "a": 0.7, "b": -0.6, "z": 0.4}
OUTCOMES = {"binomial": "event", "poisson": "count", "gaussian": "level"}


def study(n, seed=0):
    """`true_x` with readings `w`, `w2` and `w3`; `x_some` is the truth in a third of the rows."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = 0.3 * z + rng.normal(size=n)
    eta = TRUTH["Intercept"] + TRUTH["x"] * x + TRUTH["z"] * z
    se = rng.uniform(0.3, 0.9, n)
    return pd.DataFrame(
        {
            "true_x": x,
            "z": z,
            "group": rng.choice(["a", "b", "c"], n),
            "event": (rng.random(n) < expit(eta)).astype(float),
            "count": rng.poisson(np.exp(eta)),
            "level": eta + rng.normal(size=n),
            "w": x + SD * rng.normal(size=n),
            "w2": np.where(rng.random(n) < 0.6, x + SD * rng.normal(size=n), np.nan),
            "w3": np.where(rng.random(n) < 0.3, x + SD * rng.normal(size=n), np.nan),
            "se": se,
            "w_se": x + se * rng.normal(size=n),
            "x_some": np.where(rng.random(n) < 1 / 3, x, np.nan),
        }
    )


def study_of_two(n, seed=0, correlation=0.0):
    """True `true_a` and `true_b`, each read on two occasions with error SDs 0.5 and 0.4."""
    rng = np.random.default_rng(seed)
    z, a, b = rng.normal(size=(3, n))
    a, b = a + 0.3 * z, b + 0.4 * a
    eta = -0.5 + 0.7 * a - 0.6 * b + 0.4 * z
    data = {"true_a": a, "true_b": b, "z": z, "sd_a": rng.uniform(0.3, 0.6, n)}
    data |= {"sd_b": rng.uniform(0.2, 0.5, n), "event": 1.0 * (rng.random(n) < expit(eta))}
    data |= {"level": eta + rng.normal(size=n), "count": rng.poisson(np.exp(eta))}
    for occasion, share in (("1", 1), ("2", 0.6)):
        errors = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n)
        for name, values in zip("ab", [a, b] + errors.T * [[0.5], [0.4]], strict=True):
            data[name + occasion] = np.where(rng.random(n) < share, values, np.nan)
    return pd.DataFrame(data)


def assert_same_fit(first, second, tolerance=1e-8):
    assert_allclose(first.params, second.params, rtol=tolerance, atol=tolerance)
    assert_allclose(first.bse, second.bse, rtol=10 * tolerance)


def assert_right(fit, term, truth):
    assert abs(fit.params[term] - truth) < 3.5 * fit.bse[term], fit.tidy()


def coverage(fit_one, term, truth, n_runs):
    """The share of 95% intervals that hold the truth. ``fit_one`` takes a random generator."""
    intervals = (fit_one(np.random.default_rng(s)).conf_int().loc[term] for s in range(n_runs))
    return np.mean([low < truth < high for low, high in intervals])


def assert_recovers(fit, truth):
    """Within 3.5 standard errors, in a study where the naive fit is not."""
    truth = pd.Series(truth)
    assert (abs(fit.params[truth.index] - truth) < 3.5 * fit.bse[truth.index]).all(), fit.tidy()
    assert (abs(fit.naive.params[truth.index] - truth) > 3.5 * fit.bse[truth.index]).any()


TRUTH_OF_MIXED = {"Intercept": 0.1, "d": -0.8, "x": 0.5, "z": 0.4}


def mixed_study(n, seed=0, skewed=False):
    """`true_x` read as `w`, and `true_d` recorded as `s`: sensitivity 0.8, specificity 0.9."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    d = 1 * (rng.random(n) < expit(0.5 * z))
    x = 0.6 * d + 0.3 * z + (rng.exponential(size=n) - 1 if skewed else rng.normal(size=n))
    eta = 0.1 - 0.8 * d + 0.5 * x + 0.4 * z
    data = {"true_x": x, "true_d": d, "z": z, "w": rng.normal(x, SD), "w2": rng.normal(x, SD)}
    data["s"] = np.where(rng.random(n) < np.where(d, 0.8, 0.9), d, 1 - d)
    data |= {"event": 1 * (rng.random(n) < expit(eta)), "level": rng.normal(eta)}
    return pd.DataFrame(data | {"count": rng.poisson(np.exp(eta))})


def with_truth(data, rows=slice(None)):
    """The true values under the variables' own names, in these rows."""
    return data.assign(x=data.true_x[rows], d=data.true_d[rows])
