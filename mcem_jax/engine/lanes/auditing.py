"""What `iteration.kernels.audit` and `witness` find, from probes of the lanes."""

import math

import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.engine.lanes.calling import Located, Programs
from mcem_jax.engine.lanes.packing import of_homes
from mcem_jax.inference import audit

_CANDIDATES = 2  # for each draw that the check sees
_DEGREES = 5  # of the Student's t from which they come, which has heavier tails than a posterior


def _placed(root: np.ndarray, white: Array) -> np.ndarray:
    return np.einsum("ij...,j...->i...", root, white)


def rounding_matters(programs: Programs, theta: np.ndarray, state: Located) -> np.ndarray:
    """See `audit.rounding_matters`."""
    u = state.mode + state.root.sum(1)
    found = programs.probe(state.home, theta, 0 * theta, u, 0 * u)
    levels = (of_homes(programs.packed.counts, state.home) > 0).sum(0)
    return ~(((found.rounded - found.value) ** 2).sum(0) / levels < audit.COARSE**2)


def is_kinked(programs: Programs, theta: np.ndarray, state: Located) -> np.ndarray:
    """See `audit.is_kinked`."""
    dim, levels, _ = state.mode.shape
    random = np.random.default_rng(0).uniform(-1, 1, (levels, dim)).T[..., None]
    velocity = _placed(state.root, audit.speeds(random, alone=dim == 1))
    line = [
        programs.probe(state.home, theta, 0 * theta, state.mode + step * velocity, velocity)[:3]
        for step in audit.LINE
    ]
    return np.asarray(audit.has_a_corner(*np.stack(line, 1)))


def witness(
    programs: Programs,
    theta: np.ndarray,
    state: Located,
    key: np.ndarray,
    quantiles: np.ndarray,
    direction: np.ndarray,
) -> tuple[tuple[np.ndarray], np.ndarray, np.ndarray]:
    """Of one replicate, whose `state` has no last axis. Its candidates stand in for replicates."""
    (dim, levels), count = state.mode.shape, _CANDIDATES * quantiles.shape[1]
    is_real = of_homes(programs.packed.counts, state.home[None]) > 0
    white = np.random.default_rng(key).standard_t(_DEGREES, (levels, dim, count)).swapaxes(0, 1)
    white[..., 0] = 0  # the mode is possible, if nothing else is
    u = is_real * (state.mode[..., None] + _placed(state.root[..., None], white))
    thetas, directions = (np.repeat(vector[:, None], count, 1) for vector in (theta, direction))
    found = programs.probe(np.full(count, state.home), thetas, directions, u, 0 * u)
    values = np.where(is_real, found.value, -dim * math.log(2 * math.pi) / 2)

    log_proposal = -(_DEGREES + 1) / 2 * np.log1p(white**2 / _DEGREES).sum(0)
    log_weights = np.nan_to_num(values - log_proposal, nan=-np.inf)
    totals = np.cumsum(np.exp(log_weights - log_weights.max(1, keepdims=True)), 1)
    picks = (totals[:, None, :-1] < (quantiles * totals[:, -1:])[..., None]).sum(-1)
    values, slopes = (np.take_along_axis(each, picks, 1) for each in (values, found.slope))
    ranks = np.argsort(of_homes(programs.packed.order, state.home))  # of each level
    return (np.take_along_axis(u, picks[None], 2)[:, ranks],), values[ranks], slopes[ranks]
