"""A stack of problems, as the likelihoods of its designs."""

from collections.abc import Iterator

import numpy as np

from mcem_jax.arrays import Array, is_shared, take
from mcem_jax.kernels.normal import clustering
from mcem_jax.kernels.normal.likelihood import Likelihood
from mcem_jax.kernels.normal.products import Design
from mcem_jax.kernels.normal.ratios import Ratios
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.normal import NormalDensity
from mcem_jax.model.problems.problem import Problem


def density_of(problem: Problem) -> NormalDensity:
    assert isinstance(problem, GroupedProblem) and isinstance(problem.log_lik, NormalDensity)
    return problem.log_lik


def ratios_at(problem: Problem, thetas: np.ndarray) -> Ratios:
    return Ratios.of(density_of(problem).covariances(problem.space, thetas), thetas[:, -1])


def row_slots(problem: GroupedProblem) -> tuple[np.ndarray, list[np.ndarray]]:
    """Of one problem: which of its flattened slots hold rows, and each such row's levels."""
    shape = next(iter(problem.rows.values())).shape[:2]
    used = np.ones(shape, bool) if problem.used is None else np.asarray(problem.used)
    tiles, places = np.nonzero(used.T)  # by tile, so that a level's rows come together
    return places * shape[1] + tiles, [codes[tiles] for codes in problem.tile_codes()]


def entries(problem: GroupedProblem) -> float:
    """See `clustering.entries`."""
    return clustering.entries(row_slots(problem)[1], [t.space.size for t in problem.terms])


def likelihoods(problems: GroupedProblem) -> Iterator[tuple[np.ndarray, Likelihood]]:
    """Each with the places of its replicates: all of them, if they have the same groups."""
    count = len(next(iter(problems.rows.values())))
    if problems.share_their_groups:
        yield np.arange(count), _likelihood(problems)
        return
    for place in np.arange(count)[:, None]:
        yield place, _likelihood(take(problems, place))


def _likelihood(problems: GroupedProblem) -> Likelihood:
    (slots, codes), density = row_slots(take(problems, 0)), density_of(problems)

    def flat(column: Array) -> np.ndarray:
        once = np.asarray(column[:1] if is_shared(column) else column)
        return once.reshape(len(once), -1, *once.shape[3:]).take(slots, 1)

    columns = density.normal_columns({name: flat(c) for name, c in problems.rows.items()})
    design = Design(columns, codes)
    return Likelihood(design, design.products(), density.blocks(problems.space))
