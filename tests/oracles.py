"""Maximum likelihood by dense quadrature, in NumPy and SciPy alone."""

import numpy as np
from scipy import optimize
from scipy.special import expit, logsumexp

NODES = np.linspace(-8, 8, 321)
LOG_WEIGHTS = -(NODES**2) / 2 - logsumexp(-(NODES**2) / 2)


def marginal(rows, groups, log_weights=LOG_WEIGHTS):
    """The log-likelihood, from each row's log-density at each node."""
    totals = np.zeros((np.max(groups) + 1, rows.shape[1]))
    np.add.at(totals, groups, rows)
    return logsumexp(totals + log_weights, axis=1).sum()


def maximize(loglik, start):
    """The maximiser, its standard errors by finite differences, and the maximum."""
    # Coordinates shrunk a hundredfold keep the first step of the search inside the supports.
    best = optimize.minimize(
        lambda z: -loglik(start + z / 100), 0.0 * np.array(start), jac="3-point", tol=1e-7
    )
    best.x = start + best.x / 100
    steps = 1e-3 * np.eye(len(start))
    hessian = [
        [
            sum(s * t * loglik(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    return best.x, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), -best.fun


def assert_matches(fit, names, loglik):
    """The fit is within the product's tolerances of the maximum of `loglik` over `names`."""
    estimate = np.concatenate([fit.params[name].ravel() for name in names])
    errors = np.concatenate([fit.se[name].ravel() for name in names])
    exact, se, height = maximize(loglik, estimate + 0.3 * errors)
    assert fit.status == "converged"
    np.testing.assert_array_less(np.abs(estimate - exact) / se, 0.05)
    np.testing.assert_allclose(errors, se, rtol=0.05)
    assert abs(fit.loglik - height) < 0.1


def bernoulli_rows(y, eta):
    return y[:, None] * eta - np.logaddexp(0, eta)


def logit_normal_sets(count, seed=0, beta=5.0, sd=1.5):
    """Data sets on the design of the paper's binary example."""
    random = np.random.default_rng(seed)
    x, subject = np.tile(np.arange(1, 16) / 15, 10), np.repeat(np.arange(10), 15)
    chances = expit(beta * x + sd * random.normal(size=(count, 10))[:, subject])
    return [
        {"subject": subject, "x": x, "y": y} for y in 1 * (random.random(chances.shape) < chances)
    ]


def logit_normal_maximum(data, start=(5.0, 1.5)):
    """(beta, sigma2) for one such data set, using the analytic gradient."""
    x, y = data["x"].reshape(10, 15, 1), data["y"].reshape(10, 15, 1)

    def loss(point):
        eta = point[0] * x + point[1] * NODES
        joint = (y * eta - np.logaddexp(0, eta)).sum(1) + LOG_WEIGHTS
        totals = logsumexp(joint, axis=1, keepdims=True)
        pull = np.exp(joint - totals)[:, None] * (y - expit(eta))
        return -totals.sum(), -np.array([(pull * x).sum(), (pull * NODES).sum()])

    beta, sd = optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-8}).x
    return beta, sd**2
