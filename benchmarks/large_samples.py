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


CASES = {
    "normal": one_covariate(normal, normal, 1),
    "lognormal_x": one_covariate(lognormal, normal, 0.5),
    "modchi_x": one_covariate(modchi, normal, 0.5),
    "modchi_x_and_error": one_covariate(modchi, modchi, 1),
    "laplace_error": one_covariate(normal, laplace, 1),
    "heteroscedastic": one_covariate(normal, normal, 0.7, 0.35),
    "heteroscedastic_lognormal_x": one_covariate(lognormal, normal, 0.3, 0.25),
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
