"""The restricted likelihood, Satterthwaite's df and the sandwich, by finite differences alone.

A model is a function from the coefficients and then the variances to each cluster's log-likelihood.
"""

import numpy as np
from scipy import optimize
from scipy.special import logsumexp

from tests.oracles import LOG_WEIGHTS


def by_cluster(rows, groups):
    """From each row's log-density at each of `oracles.NODES`."""
    totals = np.zeros((np.max(groups) + 1, rows.shape[1]))
    np.add.at(totals, groups, rows)
    return logsumexp(totals + LOG_WEIGHTS, axis=1)


def slopes(function, point, step=1e-4):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / (
        2 * step
    )


def information(function, point, step=2e-3):
    return -slopes(lambda near: slopes(function, near, step), point, step)


def sandwich_se(model, point):
    scores = slopes(model, point)
    influences = np.linalg.solve(information(lambda near: model(near).sum(), point), scores)
    clusters = scores.shape[1]
    return np.sqrt((influences**2).sum(1) * clusters / (clusters - 1))


class Restricted:
    """About a `point` near the maximum, of which the first `count` elements are coefficients."""

    def __init__(self, model, point, count):
        self.model, self.beta, self.variances = model, point[:count], point[count:]

    def given(self, variances):
        """The best coefficients, the log-likelihood there, and their covariance."""

        def loglik(beta):
            return self.model(np.append(beta, variances)).sum()

        beta = self.beta
        for _ in range(3):
            beta = beta + np.linalg.solve(information(loglik, beta), slopes(loglik, beta))
        return beta, loglik(beta), np.linalg.inv(information(loglik, beta))

    def height(self, variances):
        _, loglik, cov = self.given(variances)
        return loglik + np.linalg.slogdet(2 * np.pi * cov)[1] / 2

    def maximum(self):
        """The estimates, their standard errors and the restricted log-likelihood."""
        best = self.variances
        cov = np.linalg.inv(information(self.height, best, 0.01))
        best = optimize.fixed_point(
            lambda near: near + cov @ slopes(self.height, near, 2e-3),
            best,
            xtol=1e-3,
            method="iteration",
        )
        beta, _, given = self.given(best)
        ridge = slopes(lambda near: self.given(near)[0], best, 0.01)
        variances = np.append(np.diag(given + ridge.T @ cov @ ridge), np.diag(cov))
        return np.append(beta, best), np.sqrt(variances), self.height(best)

    def df(self, reml):
        height = self.height if reml else lambda near: self.given(near)[1]
        cov = np.linalg.inv(information(height, self.variances, 0.01))
        rates = slopes(lambda near: np.diag(self.given(near)[2]), self.variances, 0.01)
        return 2 * np.diag(self.given(self.variances)[2]) ** 2 / (rates * (cov @ rates)).sum(0)
