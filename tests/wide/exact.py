"""Exact maxima for models with many parameters, by Newton's method on quadrature in NumPy."""

import numpy as np
from scipy.special import expit, logsumexp

NODES = np.linspace(-6, 6, 121)
LOG_WEIGHTS = -(NODES**2) / 2 - logsumexp(-(NODES**2) / 2)


def newton(slope, start):
    """The maximiser and its standard errors, given a gradient and a start close by."""
    steps = 1e-5 * np.eye(len(start))
    here = slope(start)
    cov = np.linalg.inv([(here - slope(start + step)) / 1e-5 for step in steps])
    for _ in range(3):
        start = start + cov @ slope(start)
    return start, np.sqrt(np.diag(cov))


def two_parameter(answers):
    """The gradient in the loadings and then the thresholds; NaN is a missing answer."""
    right, seen = np.nan_to_num(answers), 1.0 * ~np.isnan(answers)

    def slope(point):
        loading, threshold = point.reshape(2, -1, 1)
        eta = loading * NODES - threshold
        joint = right @ eta - seen @ np.logaddexp(0, eta) + LOG_WEIGHTS
        weights = np.exp(joint - logsumexp(joint, 1, keepdims=True))
        residuals = right.T @ weights - seen.T @ weights * expit(eta)
        return np.concatenate([residuals @ NODES, -residuals.sum(1)])

    return slope


def answers(persons, items, seed=0):
    random = np.random.default_rng(seed)
    eta = random.normal(size=(persons, 1)) * random.uniform(0.7, 2, items) - random.normal(
        size=items
    )
    return 1.0 * (random.random(eta.shape) < expit(eta))


def factor_data(rows, groups, levels):
    random = np.random.default_rng(0)
    f, g = random.integers(levels, size=rows), random.integers(groups, size=rows)
    eta = 0.5 * random.normal(size=levels)[f] + random.normal(size=groups)[g]
    return {"y": 1 * (random.random(rows) < expit(eta)), "f": np.char.mod("f%03d", f), "g": g}


def one_factor(data):
    """The gradient of binary `y ~ f + (1|g)`, in the coefficients and then the SD."""
    from scipy.sparse import csr_array

    f, nodes, rows = (
        np.unique(data["f"], return_inverse=True)[1],
        NODES[::3],
        np.arange(len(data["y"])),
    )
    cells = csr_array((1.0 + 0 * f, (data["g"], f)))
    ones = csr_array((1.0 * data["y"][rows], (data["g"], f)))

    def slope(point):
        eta = (point[0] + np.r_[0, point[1:-1]])[:, None] + point[-1] * nodes
        joint = ones @ eta - cells @ np.logaddexp(0, eta) - nodes**2 / 2
        weights = np.exp(joint - logsumexp(joint, 1, keepdims=True))
        residuals = ones.T @ weights - cells.T @ weights * expit(eta)
        return np.r_[residuals.sum(), residuals.sum(1)[1:], residuals.sum(0) @ nodes]

    return slope


def joint_loglik(data, x):
    """Of `joint_model`, with x = (mean, variance, covariance, variance, sigma, the hazard's three).
    Each subject's grid follows the posterior given the marker alone."""
    who = np.unique(data["id"], return_inverse=True)[1]
    t, y, span, died = (np.asarray(data[name])[:, None] for name in ("time", "y", "span", "died"))
    cov, z = np.array([[x[2], x[3]], [x[3], x[4]]]), np.hstack([1 + 0 * t, t])
    sums = np.zeros((who.max() + 1, 2, 3))
    np.add.at(sums, who, z[:, :, None] * np.hstack([z, y - z @ x[:2, None]])[:, None] / x[5] ** 2)
    posterior = np.linalg.inv(np.linalg.inv(cov) + sums[..., :2])
    nodes, weights = np.polynomial.hermite_e.hermegauss(11)
    grid, root = np.reshape(np.meshgrid(nodes, nodes), (2, -1)), np.linalg.cholesky(posterior)
    u = posterior @ sums[..., 2:] + root @ grid
    level, slope = (u + x[:2, None])[who].swapaxes(0, 1)
    start, rate = x[6] + x[8] * level, x[7] + x[8] * slope
    rows = (
        died * (start + rate * (t + span)) - np.exp(start + rate * t) * np.expm1(rate * span) / rate
    )
    rows -= ((y - level - slope * t) / x[5]) ** 2 / 2 + np.log(x[5] * np.sqrt(2 * np.pi))
    totals = ((grid**2).sum(0) - (u * (np.linalg.inv(cov) @ u)).sum(1)) / 2
    totals += np.log(
        np.outer(weights, weights).ravel() / (2 * np.pi) * np.linalg.det(root)[:, None]
    )
    np.add.at(totals, who, rows)
    return logsumexp(totals - np.log(np.linalg.det(cov)) / 2, 1).sum()


def flat_joint(fields):
    return np.hstack([np.ravel(value) for value in fields.values()])[[0, 1, 2, 3, 5, 6, 7, 8, 9]]
