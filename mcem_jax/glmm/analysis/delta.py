"""The delta method, for functions of a formula's parameters that are written in NumPy."""

from collections.abc import Callable

import numpy as np

from mcem_jax.arrays import Array, Columns
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.results.wald.derived import spread

_STEP = 1e-3  # for differences: of a standard error, or of the way to an edge if that is less


def with_slopes(
    fit: FormulaFit, function: Callable[[Columns], Array]
) -> tuple[np.ndarray, np.ndarray]:
    """A function of the parameters, with its Jacobian. What is on an edge counts as known."""
    value = np.asarray(function(fit.params))
    with np.errstate(invalid="ignore"):
        to_an_edge = abs(fit._header.bounds - fit._record["params"][0]).min(0)
    steps = _STEP * np.fmin(np.sqrt(np.diag(fit._cov_on_edges)), to_an_edge)

    def slope(name: str, step: float) -> Array:
        if not step > 0:
            return np.zeros(value.shape)
        up, down = (function(fit.params | {name: fit.params[name] + to}) for to in (step, -step))
        return (up - down) / (2 * step)

    return value, np.stack(list(map(slope, fit.names, steps)), -1)


def errors(fit: FormulaFit, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard error and the MCSE."""
    known = 1 if fit._has_errors else np.nan
    se = spread(jacobian, fit._cov_on_edges)
    mcse = spread(jacobian, np.nan_to_num(fit._record["mc_cov"][0]))
    return known * se, known * mcse


def with_errors(
    fit: FormulaFit, function: Callable[[Columns], Array]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    value, jacobian = with_slopes(fit, function)
    return value, *errors(fit, jacobian)
