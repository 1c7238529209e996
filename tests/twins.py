"""Slow, obvious NumPy versions of the estimators. They share no code with the package."""

from itertools import product
from math import factorial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import root
from scipy.special import expit

MEANS = {"binomial": expit, "poisson": np.exp, "gaussian": lambda eta: eta}


def normal_rule(size, dimensions=1):
    nodes, weights = hermegauss(size)
    weights = np.prod(list(product(weights / weights.sum(), repeat=dimensions)), axis=1)
    return np.array(list(product(nodes, repeat=dimensions))), weights


def hermite(u, size):
    return hermevander(u, size - 1) / np.sqrt([float(factorial(m)) for m in range(size)])


def splines(u, size, low, high):
    step = (high - low) / (size - 3)
    knots = low + step * np.arange(-3, size + 1)
    return BSpline(knots, np.eye(size), 3)(np.clip(np.arcsinh(u), low, high))


def hermite_form(W, n_basis=6, n_outer=20):
    """Outer nodes, their weights, the basis and the penalty, for readings with a column each."""
    mean, sd = W.mean(axis=0), W.std(axis=0, ddof=1)

    def basis(x):
        values = np.ones((*x.shape[:-1], 1))
        for u in np.moveaxis((x - mean) / sd, -1, 0):
            values = (values[..., None] * hermite(u, n_basis)[..., None, :]).reshape(*u.shape, -1)
        return values

    nodes, weights = normal_rule(n_outer, W.shape[1])
    return mean + sd * nodes, weights, basis, np.eye(n_basis ** W.shape[1])


def spline_form(W, error_sd):
    mean, scale = W.mean(), 1.5 * W.std(ddof=1)
    s = np.arcsinh((W[:, 0] - mean) / scale)
    grid = np.linspace(*np.quantile(s, [1e-4, 1 - 1e-4]), 71)
    counts = np.bincount(abs(s[:, None] - grid).argmin(axis=1), minlength=71).astype(float)
    weights = gaussian_filter1d(counts, 71 / 30, mode="constant")
    weights = weights / weights.sum() + 0.001 / 71
    low, high = np.arcsinh(np.sinh(grid[[0, -1]]) + np.array([-2, 2]) * error_sd / scale)

    def basis(x):
        return splines((x[..., 0] - mean) / scale, 16, low, high)

    nodes = (mean + scale * np.sinh(grid))[:, None]
    return nodes, weights, basis, (basis(nodes).T * weights) @ basis(nodes) + np.eye(16) / 16e3


def glm_score(family, y, design):
    """``design(i, x)`` lists row i's columns at the true values ``x[..., j]``."""

    def score(theta, i, x):
        columns = np.stack(np.broadcast_arrays(*design(i, x)), axis=-1)
        return columns * (y[i] - MEANS[family](columns @ theta))[..., None]

    return score


def corrected_scores(score, W, form, readings_at, alpha):
    """The function from theta to every row's corrected score.

    ``readings_at(i, nodes)`` gives the possible readings at each node, and their weights.
    """
    nodes, q, basis, penalty = form
    per_row = []
    for i in range(len(W)):
        readings, r = readings_at(i, nodes)
        phi = np.sqrt(q)[:, None] * np.einsum("l,klm->km", r, basis(readings))
        ridge = np.linalg.solve(phi.T @ phi + alpha * penalty, phi.T)
        per_row.append((readings, r, basis(W[i : i + 1])[0] @ ridge * np.sqrt(q)))

    def at(theta):
        return np.array(
            [
                score(theta, i, W[i : i + 1])[0]
                + h @ (score(theta, i, nodes) - r @ score(theta, i, readings))
                for i, (readings, r, h) in enumerate(per_row)
            ]
        )

    return at


def jacobian(function, at, step=1e-5):
    shifts = step * np.eye(len(at))
    return np.array([function(at + h) - function(at - h) for h in shifts]).T / (2 * step)


def m_estimate(row_scores, start):
    """The root of the summed scores, and its sandwich standard errors."""

    def total(theta):
        return row_scores(theta).sum(axis=0)

    theta = root(total, np.asarray(start, dtype=float), tol=1e-12).x
    assert abs(total(theta)).max() < 1e-6
    influence = row_scores(theta) @ np.linalg.inv(jacobian(total, theta)).T
    return theta, np.sqrt((influence**2).sum(axis=0))
