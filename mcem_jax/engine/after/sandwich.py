"""The covariance that holds if the clusters are independent, whatever else is wrong."""

from collections.abc import Callable

import numpy as np

from mcem_jax.arrays import Array, as_a_stack, take
from mcem_jax.engine.after.estimates import batch_at
from mcem_jax.engine.request import Request
from mcem_jax.kernels.parameters import constraining
from mcem_jax.kernels.parameters.natural_scale import natural_of_one
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.problems.problem import Clusters
from mcem_jax.results.record import Record


def sandwich(
    request: Request,
    data: Stack,
    record: Record,
    scores_at: Callable[[np.ndarray, Clusters], np.ndarray],
) -> tuple[np.ndarray, int]:
    """Of the elements that users read, with the number of clusters."""
    problem, clusters = data.first.problem, data.first.problem.clusters()
    if clusters.size < 2:
        raise ValueError("robust standard errors need two independent clusters or more, not one")
    _, theta, _, _, constraints = take(batch_at(request, data, record["free"]), 0)
    scores = scores_at(theta, clusters)
    if constraints is None:
        jacobian: Array = natural_of_one(problem.reporter, theta)[1]
    else:
        here = as_a_stack((constraints, problem.reporter, theta))
        jacobian = constraining.natural(*here, is_batch=False)[1][..., 0]
        scores = np.asarray(constraining.turned_scores(*here, scores[..., None])[..., 0])
    # A prior, or the adjustment of a restricted likelihood, is shared equally among the clusters.
    scores = np.nan_to_num(scores - scores.mean(0))
    influences = scores @ record["free_cov"][0] @ np.nan_to_num(jacobian)[data.first.visible].T
    return influences.T @ influences * clusters.size / (clusters.size - 1), clusters.size
