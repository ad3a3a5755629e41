"""Going back to the loop at estimates that it has found."""

from dataclasses import replace

import numpy as np

from mcem_jax import methods
from mcem_jax.arrays import stack
from mcem_jax.control import Precision
from mcem_jax.engine.request import Request
from mcem_jax.engine.starts import fixing, given
from mcem_jax.keys import Purpose, for_replicates
from mcem_jax.model.binding.stack import Stack


def by_default(request: Request) -> Request:
    """With the default method in place of a published one."""
    if isinstance(request.method.stop, Precision):
        return request
    return replace(request, method=methods.auto(), traces={})


def batch_at(request: Request, data: Stack, thetas: np.ndarray) -> given.Batch:
    """With the request's fixed values and prior, and random numbers that no fit has used."""
    keys, constraints = for_replicates(request.seed, data.places, Purpose.TESTS), None
    if request.is_constrained and data.chosen is not None:  # they share their constraints
        thetas, constraints = given.start_of(request, data.first, 0).applied_to(thetas)
    elif request.is_constrained:
        values, prior = data.first.space.targets(request.fixed), given.prior(request, data.first)
        pairs = zip(data.members, thetas, strict=True)
        thetas, constraints = stack([fixing.constrained(*pair, values, prior) for pair in pairs])
    return given.Batch(data.problems, thetas, keys, np.zeros(thetas.shape, bool), constraints)
