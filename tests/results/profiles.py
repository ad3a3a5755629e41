"""Exact profile limits, by optimising a log-likelihood that quadrature gives."""

import numpy as np
from scipy import optimize


def excess(loglik, estimate, se, element, value):
    """About how many standard errors `value` is from the exact 95% limit of one element."""
    others = np.arange(len(estimate)) != element

    def best(free, point):
        def loss(z):
            return -loglik(point + np.eye(len(point))[:, free] @ (z * se[free]))

        return -optimize.minimize(loss, np.zeros(free.sum()), tol=1e-5).fun

    top = best(others | True, estimate)
    roots = [
        np.sqrt(2 * (top - best(others, np.where(others, estimate, at))))
        for at in (value, value + 0.01 * se[element])
    ]
    return abs((roots[0] - 1.959964) / (roots[1] - roots[0]) * 0.01)
