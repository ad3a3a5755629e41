"""The likelihood of `y ~ x + (1|g) + ar1(t|g)`, by a forward filter on a grid for each group."""

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln, log_expit

GRID = np.linspace(-5.5, 5.5, 67)  # of the series' standard effects
NODES, WEIGHTS = np.linspace(-4.5, 4.5, 37), np.exp(-(np.linspace(-4.5, 4.5, 37) ** 2) / 2)


def simulated(seed, family, sd_of_groups, sd_of_series, rho, groups=25, times=8, kept=1.0):
    """A share of the visits is `kept`, and the rows are in no order."""
    random, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(groups * times), times)
    root = np.linalg.cholesky(rho ** abs(np.arange(times) - np.arange(times)[:, None]))
    series, x = random.normal(size=(groups, times)) @ root.T, random.normal(size=len(g))
    eta = 0.5 + 0.3 * x + sd_of_groups * random.normal(size=groups)[g]
    eta += sd_of_series * series.ravel()
    y = random.poisson(np.exp(eta)) if family == "poisson" else random.binomial(4, expit(eta))
    data = pd.DataFrame({"g": g, "t": t, "x": x, "y": y})
    return data.sample(frac=kept, random_state=seed).reset_index(drop=True)


def _log_lik(family, y, eta):
    if family == "poisson":
        return y * eta - np.exp(eta) - gammaln(y + 1)
    ways = gammaln(5) - gammaln(y + 1) - gammaln(5 - y)
    return ways + y * log_expit(eta) + (4 - y) * log_expit(-eta)


def _normalised(weights):
    return weights / weights.sum(-1, keepdims=True)


def joint(data, family, params):
    """(groups, nodes): the density of a group's rows together with its standard intercept."""
    intercept, slope, sd_of_groups, sd_of_series, rho = params
    effects = sd_of_groups * NODES[:, None] + sd_of_series * GRID
    moves = _normalised(np.exp(-((GRID - rho * GRID[:, None]) ** 2) / (2 * (1 - rho**2))))
    first = _normalised(WEIGHTS)[:, None] * _normalised(np.exp(-(GRID**2) / 2))
    forward = np.tile(first, (data.g.max() + 1, 1, 1))
    for time in range(data.t.max() + 1):
        g, x, y = (data[name][data.t == time].to_numpy() for name in "gxy")
        eta = (intercept + slope * x)[:, None, None] + effects
        forward[g] *= np.exp(_log_lik(family, y[:, None, None], eta))
        forward = forward @ moves
    return forward.sum(2)


def loglik(data, family, params):
    return np.log(joint(data, family, params).sum(1)).sum()


def intercepts(data, family, params):
    """Their posterior means and SDs."""
    weights, values = _normalised(joint(data, family, params)), params[2] * NODES
    means = weights @ values
    return means, np.sqrt(weights @ values**2 - means**2)


def newton_step(data, family, params, step=2e-3):
    """From these parameters to the maximum, and the standard errors."""
    moves = step * np.eye(len(params))

    def at(move):
        return loglik(data, family, params + move)

    gradient = np.array([at(move) - at(-move) for move in moves]) / (2 * step)
    hessian = np.zeros(moves.shape)
    for i, j in zip(*np.triu_indices(len(params)), strict=True):
        a, b = moves[i], moves[j]
        hessian[i, j] = hessian[j, i] = at(a + b) + at(-a - b) - at(a - b) - at(b - a)
    cov = np.linalg.inv(-hessian) * (2 * step) ** 2
    return cov @ gradient, np.sqrt(np.diag(cov))
