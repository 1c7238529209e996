"""Slow, obvious versions of Yi et al. (2015), for logistic regression on (1, d, x, z).

Each gives the rows' scores from the coefficients and the first stage: the error variance, the
specificity, the sensitivity and the share with d = 1.
"""

import numpy as np
import twins
from scipy.special import expit

D = np.array([0, 1])[:, None, None]


def columns(data, x):
    """With the axes (column, true level, node, row)."""
    return np.array(np.broadcast_arrays(1, D, x, data["z"]))


def matrix(stage):
    return np.array([[stage[1], 1 - stage[1]], [1 - stage[2], stage[2]]])


def first_stage(validation):
    """The estimates, and their covariance."""
    d, right = validation["d"], validation["s"] == validation["d"]
    values = np.array([(validation["w"] - validation["x"]) ** 2, right, right, d])
    used = np.array([1 + 0 * d, 1 - d, d, 1 + 0 * d])
    estimate = (values * used).sum(axis=1) / used.sum(axis=1)
    influence = (values - estimate[:, None]) * used / used.sum(axis=1, keepdims=True)
    return estimate, influence @ influence.T


def two_stage(scores, data, validation, start):
    stage, covariance = first_stage(validation)
    theta = twins.m_estimate(lambda theta: scores(data, theta, stage), start)[0]
    bread = np.linalg.inv(twins.jacobian(lambda at: scores(data, at, stage).sum(axis=0), theta))
    slopes = twins.jacobian(lambda at: scores(data, theta, at).sum(axis=0), stage)
    rows = scores(data, theta, stage)
    meat = rows.T @ rows + slopes @ covariance @ slopes.T
    return theta, np.sqrt((bread @ meat @ bread.T).diagonal())


def corrected_score(data, theta, stage, x):
    T = columns(data, x)
    scores = T * (data["y"] - expit(np.tensordot(theta, T, 1)))
    return np.einsum("id,jdgi->ijg", np.linalg.inv(matrix(stage))[data["s"]], scores)


def integrand(data, theta, stage, nodes, masses):
    """Of the outcome and the reading at each true level and node, and the plain scores."""
    T = columns(data, nodes[:, None])
    mean = expit(np.tensordot(theta, T, 1))
    joint = np.where(data["y"], mean, 1 - mean) * np.where(D, stage[3], 1 - stage[3])
    joint *= masses[:, None] * np.exp(-((data["w"] - nodes[:, None]) ** 2) / (2 * stage[0]))
    return joint, T * (data["y"] - mean)


def pseudolikelihood(nodes, masses):
    def scores(data, theta, stage):
        joint, complete = integrand(data, theta, stage, nodes, masses)
        joint *= matrix(stage)[:, None, data["s"]]
        return ((complete * joint).sum(axis=(1, 2)) / joint.sum(axis=(0, 1))).T

    return scores


def semiparametric(nodes, masses, share):
    """The working law is frozen, with that ``share`` of d = 1."""

    def scores(data, theta, stage):
        y, rows = data["y"], np.arange(len(data["y"]))
        joint = integrand(data, theta, [*stage[:3], share], nodes, masses)[0]
        means = columns(
            data, (joint * nodes[:, None]).sum(1, keepdims=True) / joint.sum(1, keepdims=True)
        )[:, :, 0]
        sufficient = columns(data, data["w"] + stage[0] * theta[2] * y)[:, :, 0]
        event = expit(np.tensordot(theta, sufficient, 1) - stage[0] * theta[2] ** 2 / 2)
        rho = joint.sum(axis=1) / np.where(y, event, 1 - event)
        k = np.einsum("ydi,ds->ysdi", [1 - event, event], matrix(stage))
        r = rho * k / (rho * k).sum(axis=2, keepdims=True)
        residuals = np.arange(2)[:, None, None] - expit(np.tensordot(theta, means, 1))
        v = np.einsum("ysdi,ydi,jdi->ysij", r, residuals, means)
        a = np.linalg.solve(np.einsum("ysdi,ysei->ide", k, r), np.einsum("ysdi,ysij->idj", k, v))
        return v[y, data["s"], rows] - np.einsum("id,idj->ij", r[y, data["s"], :, rows], a)

    return scores


def augmented_simex(data, validation, noise, noise_weights, separately):
    """``noise`` is (draw, row or all). Draws are fitted ``separately``, or by their mean score."""
    lambdas, (stage, covariance) = np.arange(5) / 2, first_stage(validation)
    to_end = np.array([1, -1, 1]) @ np.linalg.pinv(np.vander(lambdas, 3, True))
    estimate, influence, shift, theta = 0, 0, 0, np.zeros(4)
    for amount, weight in zip(lambdas, to_end, strict=True):

        def scores(theta, stage, draws=slice(None), amount=amount):
            x = data["w"] + np.sqrt(amount * stage[0]) * noise[draws]
            return corrected_score(data, theta, stage, x) @ noise_weights[draws]

        groups = np.arange(len(noise))[:, None] if separately and amount else [slice(None)]
        roots = [twins.m_estimate(lambda at, g=g: scores(at, stage, g), theta)[0] for g in groups]
        theta = np.mean(roots, axis=0)
        bread = weight * np.linalg.inv(twins.jacobian(lambda at: scores(at, stage).sum(0), theta))
        estimate, influence = estimate + weight * theta, influence + scores(theta, stage) @ bread.T
        shift = shift + bread @ twins.jacobian(lambda at, t=theta: scores(t, at).sum(0), stage)
    return estimate, np.sqrt((influence.T @ influence + shift @ covariance @ shift.T).diagonal())
