"""Does the default fit recover the truth at large n? Each case is one simulated data set."""

import numpy as np
from common import chosen, print_table, verdict
from scipy import stats
from scipy.special import expit

import mecore as me


def normal(rng, n):
    return rng.normal(size=n)


def lognormal(rng, n):
    return (np.exp(rng.normal(0, 0.5, n)) - stats.lognorm.mean(0.5)) / stats.lognorm.std(0.5)


def modchi(rng, n):
    return (stats.chi2.ppf(rng.random(n) * stats.chi2.cdf(5, 1), 1) - 0.84974) / 1.03724


def laplace(rng, n):
    return rng.laplace(0, 0.5**0.5, n)


def binary(rng, eta):
    return (rng.random(len(eta)) < expit(eta)).astype(float)


def one_covariate(draw_x, draw_error, variance, by_size=0.0):
    def case(rng, n=1_000_000):
        x = draw_x(rng, n)
        w = x + np.sqrt(variance + by_size * abs(x)) * draw_error(rng, n)
        size = me.Linear("abs(x)", coef=[variance, by_size]) if by_size else variance
        errors = {"x": me.Additive("w", variance=size, law=draw_error.__name__)}
        data = {"y": binary(rng, 1 + x), "w": w}
        return me.fit("y ~ x", data, family="binomial", errors=errors, threads=2), {"x": 1}

    return case


def several(count, draw_x=normal, correlation=0.0, n=200_000):
    def case(rng):
        names, X = [f"x{j + 1}" for j in range(count)], draw_x(rng, (count, n))
        X[1:] = 0.3 * X[0] + 0.91**0.5 * X[1:]
        covariance = 0.5 * (correlation + (1 - correlation) * np.eye(count))
        W = X + rng.multivariate_normal(np.zeros(count), covariance, n).T
        data = {"y": binary(rng, X.sum(axis=0)), **dict(zip(names, W, strict=True))}
        errors = {tuple(names): me.Additive(variance=covariance)}
        fit = me.fit(f"y ~ {'+'.join(names)}", data, family="binomial", errors=errors, threads=2)
        return fit, dict.fromkeys(names, 1)

    return case


def model(terms, family, outcome, truth):
    def case(rng, n=200_000):
        x, z = rng.normal(size=(2, n))
        data = {"y": outcome(rng, x, z), "x": rng.normal(x, 0.5**0.5), "z": z}
        errors = {"x": me.Additive(variance=0.5)}
        return me.fit(f"y ~ {terms}", data, family=family, errors=errors, threads=2), truth

    return case


def growth(params, X):
    return params[0] * expit(params[1] * X[:, 0])


def multiplicative(law, method, n=400_000):
    """A cubic with one to four readings, or for RECS a logistic model with one."""

    def case(rng):
        z, counts = rng.normal(size=n), rng.integers(1, 5, n)
        x = rng.lognormal(0.3 + 0.1 * z, 0.35)
        data = {
            f"w{j}": np.where(counts > j, x * rng.lognormal(0, 0.2, n), np.nan) for j in range(4)
        }
        if method == "recs":
            data = data | {"y": binary(rng, x - 1 + z / 2), "z": z}
            spec = me.Multiplicative("w0", log_sd=0.2)
            return me.fit("y ~ x + z", data, family="binomial", errors={"x": spec}), {"x": 1}
        errors = {"x": me.Multiplicative(list(data), law=law)}
        data |= {"y": rng.normal(x - 0.3 * x**2 + 0.1 * x**3 + z / 2, 0.3), "z": z}
        fit = me.fit("y ~ x + I(x ** 2) + I(x ** 3) + z", data, errors=errors, method=method)
        return fit, {"x": 1, "I(x ** 2)": -0.3, "I(x ** 3)": 0.1}

    return case


CASES = {
    "normal": one_covariate(normal, normal, 1),
    "lognormal_x": one_covariate(lognormal, normal, 0.5),
    "modchi_x": one_covariate(modchi, normal, 0.5),
    "modchi_x_and_error": one_covariate(modchi, modchi, 1),
    "laplace_error": one_covariate(normal, laplace, 1),
    "heteroscedastic": one_covariate(normal, normal, 0.7, 0.35),
    "heteroscedastic_lognormal_x": one_covariate(lognormal, normal, 0.3, 0.25),
    "two_lognormal_x": several(2, lognormal, n=1_000_000),
    "two_correlated_errors": several(2, correlation=0.4),
    "two_correlated_errors_modchi_x": several(2, modchi, 0.4, n=1_000_000),
    "three": several(3),
    "three_correlated_errors": several(3, correlation=0.3),
    "interaction": model(
        "x * z", "binomial", lambda rng, x, z: binary(rng, x + z + x * z / 2), {"x": 1, "x:z": 0.5}
    ),
    "quadratic": model(
        "x + I(x ** 2)",
        "binomial",
        lambda rng, x, z: binary(rng, x - 0.3 * x**2),
        {"x": 1, "I(x ** 2)": -0.3},
    ),
    "probit": model("x + z", "probit", lambda rng, x, z: rng.normal(x + z) > 0, {"x": 1}),
    "negative_binomial": model(
        "x + z",
        "negative_binomial",
        lambda rng, x, z: rng.negative_binomial(2, expit(-0.6 * x - 0.3 * z)),
        {"x": 0.6},
    ),
    "nonlinear_mean": model(
        "0 + x",
        me.families.Nonlinear(growth, {"top": 2, "rate": 1}),
        lambda rng, x, z: rng.normal(3 * expit(1.5 * x), 0.3),
        {"top": 3, "rate": 1.5},
    ),
    "multiplicative_np": multiplicative("symmetric", "corrected_score"),
    "multiplicative_sp": multiplicative("lognormal", "corrected_score"),
    "multiplicative_cm": multiplicative("lognormal", "conditional_mean"),
    "multiplicative_recs": multiplicative("lognormal", "recs", 200_000),
}


def rows(name):
    fit, truth = CASES[name](np.random.default_rng(list(name.encode())))
    for term, value in truth.items():
        estimate, error = fit.params[term], fit.bse[term]
        figures = (f"{figure:.4f}" for figure in (fit.naive.params[term], estimate, error))
        z = (estimate - value) / error
        case = name.replace("_", " "), f"{fit.nobs:,}", f"`{term}`", value
        yield *case, *figures, f"{z:+.1f}", verdict(abs(z) < 3)


if __name__ == "__main__":
    header = ["case", "n", "term", "truth", "naive", "corrected", "SE", "z", "within 3 SE"]
    print_table(header, (row for name in chosen(CASES, __doc__) for row in rows(name)))
