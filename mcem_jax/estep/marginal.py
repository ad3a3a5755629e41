"""The exact E-step of a normal response with correlated effects or residuals.

`kernels.marginal` has its mathematics. Like `NormalEStep`, it runs only on the host.
"""

import math
from typing import Self

import numpy as np

from mcem_jax.arrays import Array, Columns, take, to_first, to_last
from mcem_jax.estep.base import Measured, Sampling, Setting
from mcem_jax.estep.normal import ExactEStep, measured
from mcem_jax.inference import axes
from mcem_jax.kernels.marginal.derivatives import Local
from mcem_jax.kernels.marginal.likelihood import Responses
from mcem_jax.kernels.marginal.problem import MarginalProblem, local
from mcem_jax.kernels.normal.likelihood import Expansion
from mcem_jax.node import static
from mcem_jax.parts.sample import Stateless

_HELD_VALUES = 2**22  # in the responses and the tables' rates of the replicates that run together


def held(problem: MarginalProblem) -> int:
    """Return how many replicates like this one run together."""
    marginal = problem.structure.marginal
    table = sum(map(len, marginal.layout.keys))
    return max(_HELD_VALUES // max(len(marginal.x), table * problem.space.size**2), 1)


class MarginalEStep(ExactEStep):
    """It integrates over the effects by the covariance of the response itself.

    Attributes:
        places: where each of the present replicates is among the `responses`.
    """

    responses: Responses = static()
    places: np.ndarray

    @classmethod
    def of(cls, problems: MarginalProblem, setting: Setting) -> Self:
        ys = np.asarray(problems.y)
        responses = problems.structure.marginal.responses(ys)
        return cls(to_last(problems.replace(y=ys[:, :0])), setting, responses, np.arange(len(ys)))

    def _local(self, thetas: np.ndarray, deadline: float) -> tuple[Local, np.ndarray]:
        """Return the deviance about each θ, and the problems' `to_beta`."""
        problems = to_first(self.problem)
        assert isinstance(problems, MarginalProblem)
        responses = take(self.responses, self.places)
        return local(problems, responses, thetas, deadline), np.asarray(problems.to_beta)

    def measure(self, theta: Array, state: Stateless, sampling: Sampling) -> Measured:
        here, to_beta = self._local(np.asarray(theta).T, self.setting.deadline)
        restriction, rows = self.problem.restriction, len(here.marginal.x)
        rows -= 0 if restriction is None else restriction.directions.shape[1]
        mixed = here.pull_rates @ to_beta
        of_beta = -to_beta.mT @ here.sums.squares[:, :-1, :-1] @ to_beta
        found = Expansion(
            value=-(here.deviance + rows * math.log(2 * math.pi)) / 2,
            first=np.hstack([(here.pull[:, None, :-1] @ to_beta)[:, 0], -here.gradient / 2]),
            second=np.block([[of_beta, mixed.mT], [mixed, -here.hessian / 2]]),
        )
        return measured(found, restriction)

    def sensitivity(self, theta: np.ndarray, cov: np.ndarray, jacobian: np.ndarray) -> Columns:
        here, to_beta = self._local(theta, math.inf)
        width = to_beta.shape[1]
        directions = axes.of_variances(np.nan_to_num(cov), np.arange(theta.shape[1]) >= width)
        slopes = np.einsum("drk,rkab->rdab", directions[..., width:], here.cov_slopes)
        to_users = (jacobian[..., :width] @ np.linalg.inv(to_beta))[:, None]
        return {"cov_slopes": to_users @ np.hstack([here.cov[:, None], slopes]) @ to_users.mT}
