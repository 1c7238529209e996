"""Coverage of the slope's 95% interval in each study design: n = 2,000, 1,000 runs, slope 1."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import chosen, print_table, verdict
from scipy.special import expit
from scipy.stats import skewnorm
from threadpoolctl import threadpool_limits

import mecore as me

N, N_VALIDATED, RUNS, SD = 2000, 200, 1000, 0.7


def population(rng, n=N):
    z = rng.normal(size=n)
    x = 0.3 * z + rng.normal(size=n)
    return x, {"z": z, "y": (rng.random(n) < expit(x + 0.5 * z - 0.5)).astype(float)}


def noisy(rng, x, sd=SD):
    return x + sd * rng.normal(size=len(x))


def known(rng, x, data):
    return {"w": noisy(rng, x)}, me.Additive("w", sd=SD), None


def sd_per_row(rng, x, data):
    sd = rng.uniform(0.3, 1, N)
    return {"w": noisy(rng, x, sd), "sd": sd}, me.Additive("w", sd="sd"), None


def reliability(rng, x, data):
    return {"w": noisy(rng, x)}, me.Additive("w", reliability=1.09 / (1.09 + SD**2)), None


def replicates(rng, x, data):
    readings = {
        f"w{j}": np.where(rng.random(N) < share, noisy(rng, x), np.nan)
        for j, share in enumerate([1, 0.2, 0.05])
    }
    return readings, me.Additive(list(readings)), None


def internal(rng, x, data):
    truth = np.where(np.arange(N) < N_VALIDATED, x, np.nan)
    return {"w": noisy(rng, x), "x": truth}, me.Additive("w"), None


def selection(rng, x, data):
    w = noisy(rng, x)
    chance = np.where(w > 1, 0.5, 0.2)
    columns = {"w": w, "x": np.where(rng.random(N) < chance, x, np.nan), "chance": chance}
    return columns, me.Additive("w", selection="chance"), None


def external(rng, x, data, measure=noisy, **options):
    other, its_data = population(rng, N_VALIDATED)
    validation = {"x": other, "w": measure(rng, other), **its_data}
    return {"w": measure(rng, x)}, me.Additive("w", **options), validation


def external_replicates(rng, x, data):
    other = rng.normal(size=N_VALIDATED)
    validation = {"w": noisy(rng, other), "again": noisy(rng, other)}
    return {"w": noisy(rng, x)}, me.Additive(["w", "again"]), validation


def biased(rng, x, data):
    return external(rng, x, data, lambda rng, x: 1 + 0.6 * noisy(rng, x), mean=me.Linear("x"))


def heteroscedastic(rng, x, data):
    def measure(rng, x):
        return noisy(rng, x, np.sqrt(0.3 + 0.25 * abs(x)))

    return external(rng, x, data, measure, variance=me.Linear("abs(x)"))


def differential(rng, x, data):
    sd = np.sqrt(0.4 + 0.4 * data["y"])
    columns = {"w": noisy(rng, x, sd), "again": noisy(rng, x, sd)}
    return columns, me.Additive(list(columns), variance=me.Linear("y")), None


def empirical_law(rng, x, data):
    def measure(rng, x):
        return x + SD * (rng.gamma(4, size=len(x)) - 4) / 2

    return external(rng, x, data, measure, law="empirical")


def correlated(rng, x, data):
    """z is read twice as well."""
    errors = rng.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.4]], (2, N))
    columns = {f"w{j}": x + errors[j, :, 0] for j in (0, 1)}
    columns |= {f"v{j}": data["z"] + errors[j, :, 1] for j in (0, 1)}
    del data["z"]
    return columns, {("x", "z"): me.Additive([["w0", "w1"], ["v0", "v1"]])}, None


def skew_normal_law(rng, x, data):
    def measure(rng, x):
        return x + SD * (
            skewnorm.rvs(4, size=len(x), random_state=rng) - skewnorm.mean(4)
        ) / skewnorm.std(4)

    return external(rng, x, data, measure, law="skewnormal")


def misclassified(rng, x, data):
    """Recorded with sensitivity 0.8 and specificity 0.9, and validated in 400 rows."""
    x[:] = x > 0
    recorded = np.where(rng.random(N) < 0.9 - 0.1 * x, x, 1 - x)
    return (
        {"w": recorded, "x": np.where(np.arange(N) < 400, x, np.nan)},
        me.Misclassified("w"),
        None,
    )


def multiplicative(rng, x, data):
    x[:] = np.exp(0.4 * x)
    readings = {name: x * rng.lognormal(0, 0.25, N) for name in ("w1", "w2")}
    return readings, me.Multiplicative(list(readings)), None


def logistic(rng, eta):
    return rng.random(N) < expit(eta)


# Each has a family, a method, a way to draw the outcome from the linear predictor, and more terms.
MODELS = {
    "probit": ("probit", "recs", lambda rng, eta: rng.normal(eta) > 0, ""),
    "interaction": ("binomial", "recs", logistic, " + x:z"),
    "exact_linear": ("gaussian", "corrected_score", lambda rng, eta: rng.normal(eta), ""),
    "exact_quadratic": (
        "gaussian",
        "corrected_score",
        lambda rng, eta: rng.normal(eta),
        " + I(x ** 2)",
    ),
    "exact_gamma": ("gamma", "corrected_score", lambda rng, eta: rng.gamma(4, np.exp(eta) / 4), ""),
    "calibration": ("gaussian", "calibration", lambda rng, eta: rng.normal(eta), ""),
    "reconstruction": ("binomial", "reconstruction", None, ""),
    "reconstruction_linear": ("gaussian", "reconstruction", lambda rng, eta: rng.normal(eta), ""),
    "simex_rational": (
        "gaussian",
        me.SIMEX(extrapolant="rational", n_draws=20),
        lambda rng, eta: rng.normal(eta),
        "",
    ),
    "complex_score": ("binomial", "complex_score", None, ""),
    "huang_wang": ("binomial", "huang_wang", None, ""),
}
MODELS["calibration_external"] = MODELS["calibration_internal"] = MODELS["calibration"]
MODELS |= {name: ("binomial", name, None, "") for name in ("semiparametric", "likelihood")}
MODELS |= {
    "misclassified": ("binomial", None, logistic, ""),
    "misclassified_likelihood": ("binomial", "likelihood", logistic, ""),
    "multiplicative_recs": ("binomial", "recs", logistic, ""),
    "multiplicative_sp": MODELS["exact_linear"],
    "multiplicative_cm": ("gaussian", "conditional_mean", MODELS["exact_linear"][2], ""),
}
DESIGNS = {
    design.__name__: design
    for design in (
        *(known, sd_per_row, reliability, replicates, internal, selection, external),
        *(external_replicates, biased, heteroscedastic, differential, empirical_law),
        *(skew_normal_law, correlated),
    )
} | dict.fromkeys(MODELS, replicates)
DESIGNS |= {"calibration_external": external, "calibration_internal": internal}
DESIGNS |= {name: misclassified for name in MODELS if name.startswith("misclassified")}
DESIGNS |= {name: multiplicative for name in MODELS if name.startswith("multiplicative")}


def one_run(name, seed):
    rng = np.random.default_rng([seed, *name.encode()])
    x, data = population(rng)
    columns, spec, validation = DESIGNS[name](rng, x, data)
    family, method, draw, terms = MODELS.get(name, ("binomial", "recs", None, ""))
    if draw is not None:
        data["y"] = draw(rng, x + 0.5 * data["z"] - 0.5)
    errors = spec if isinstance(spec, dict) else {"x": spec}
    try:
        with warnings.catch_warnings(action="ignore", category=me.MecoreWarning):
            options = {"family": family, "method": method, "validation": validation}
            fit = me.fit(f"y ~ x + z{terms}", data | columns, errors=errors, rng=seed, **options)
    except me.ConvergenceError:
        return np.nan, np.nan
    return fit.params["x"], fit.bse["x"]


def row(pool, name):
    runs = np.array(list(pool.map(partial(one_run, name), range(RUNS), chunksize=25)))
    slope, error = runs[~np.isnan(runs[:, 0])].T
    covered = np.mean(abs(slope - 1) < 1.959964 * error)
    figures = (f"{value:.3f}" for value in (slope.mean(), slope.std(), error.mean(), covered))
    return name.replace("_", " "), *figures, RUNS - len(slope), verdict(0.93 <= covered <= 0.97)


if __name__ == "__main__":
    names = chosen(DESIGNS, __doc__)
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        header = ["design", "mean", "SD", "mean SE", "coverage", "failures", "93 to 97%"]
        print_table(header, (row(pool, name) for name in names))
