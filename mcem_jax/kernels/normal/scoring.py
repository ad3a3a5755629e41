"""A start from Fisher's scoring in the variances themselves, which is Rao's MINQUE.

For a balanced design one step gives the maximum, unless that is on an edge.
"""

from typing import NamedTuple

import numpy as np

from mcem_jax.kernels.normal.likelihood import Likelihood
from mcem_jax.kernels.normal.matrices import definite_inverse
from mcem_jax.kernels.normal.products import Products

_NEAR_ZERO = 3e-5  # standard errors: a variance that comes out below 0 is put here, by its edge


class Scored(NamedTuple):
    deviance: np.ndarray  # before the step, with the best β and σ; NaN if there is no step
    beta: np.ndarray
    covariances: np.ndarray  # their entries
    floors: np.ndarray  # for each of those, if it is a variance
    variance: np.ndarray  # σ²
    gain: np.ndarray  # in deviance, that the step promises


def step(
    likelihood: Likelihood, products: Products, entries: np.ndarray, restricted: np.ndarray | None
) -> Scored:
    """From these entries of the ratios."""
    log_det, squares, rows = likelihood.expansions(products, entries, restricted)
    change = (definite_inverse(squares.value[:, :-1, :-1])[0] @ squares.value[:, :-1, -1:])[..., 0]
    residual = squares.form(np.column_stack([-change, np.ones(len(change))]))
    variance = residual.value / rows
    # Twice the score and the expected information of the ratios, with log σ profiled out.
    score = -log_det.first - residual.first / variance[:, None]
    information = -log_det.second - log_det.first[:, None] * log_det.first[..., None] / rows
    cov, log_volume = definite_inverse(information)
    moved = (cov @ score[..., None])[..., 0]
    growth = 1 - (log_det.first * moved).sum(1) / rows  # of σ²
    deviance = log_det.value + rows * np.log(variance)
    errors = np.sqrt(2 / np.einsum("rii->ri", information))
    return Scored(
        deviance=np.where(np.isfinite(log_volume) & (growth > 0), deviance, np.nan),
        beta=products.centre + change,
        covariances=(entries * growth[:, None] + moved) * variance[:, None],
        floors=_NEAR_ZERO * errors * variance[:, None],
        variance=variance * growth,
        gain=(score * moved).sum(1) / 2,
    )
