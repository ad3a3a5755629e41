"""The examples' exact log-likelihoods in NumPy, independent of the engine, to compare fits with."""

from collections.abc import Callable, Mapping

import numpy as np

from mcem_jax.arrays import Columns, Numbers

LogLikelihood = Callable[[Mapping[str, Numbers], Columns], float]


def bulls_loglik(params: Mapping[str, Numbers], data: Columns) -> float:
    """From the multivariate normal density of all the rows."""
    same = data["bull"][:, None] == data["bull"]
    cov = params["sigma2_u"] * same + params["sigma2_e"] * np.eye(len(same))
    residual = data["y"] - params["mu"]
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + residual @ np.linalg.solve(cov, residual)) / 2


def logit_normal_loglik(params: Mapping[str, Numbers], data: Columns) -> float:
    """By the trapezoid rule on a fine grid."""
    nodes = np.linspace(-9, 9, 361)
    eta = params["beta"] * data["x"][:, None] + np.sqrt(params["sigma2"]) * nodes
    rows = data["y"][:, None] * eta - np.logaddexp(0, eta)
    weights = np.exp(-(nodes**2) / 2)
    subjects = np.unique(data["subject"])[:, None] == data["subject"]
    return float(np.log(np.exp(subjects @ rows) @ weights / weights.sum()).sum())


def maximum(
    loglik: LogLikelihood, data: Columns, start: dict[str, float]
) -> tuple[dict[str, float], float]:
    """The maximiser of one of these functions, and its value. Both examples' lie above 0."""
    from scipy.optimize import minimize

    def params(logs: np.ndarray) -> dict[str, float]:
        return dict(zip(start, np.exp(logs).tolist(), strict=True))

    logs, options = np.log(list(start.values())), {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 2000}
    best = minimize(lambda x: -loglik(params(x), data), logs, method="Nelder-Mead", options=options)
    return params(best.x), float(-best.fun)
