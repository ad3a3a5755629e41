"""A bound on the df: a contrast between clusters has no more than there are clusters, less the
coefficients between them. Satterthwaite's can pass that where the clusters are unequal."""

from typing import NamedTuple

import numpy as np

from mcem_jax.glmm.design import between
from mcem_jax.glmm.design.groupings import refines
from mcem_jax.glmm.working.strata import Stratum
from mcem_jax.kernels.normal.matrices import definite_inverse


class Between(NamedTuple):
    """The coefficients that one effect of a grouping could take the place of."""

    directions: np.ndarray  # (coefficients, those)
    df: int


def between_clusters(x: np.ndarray, strata: list[Stratum]) -> list[Between]:
    """Return them for each effect. A grouping that is crossed with another sets no bound, since a
    contrast between its levels may rest mostly on the other's."""
    found = []
    for stratum in strata:
        is_crossed = any(
            _are_crossed(stratum.codes, other.codes) for other in strata if other is not stratum
        )
        if is_crossed or not stratum.blocks[0]:
            continue
        for z in (stratum.z @ np.linalg.inv(stratum.basis)).T:
            directions, levels = between.directions(x, z, stratum.codes)
            if 0 < directions.shape[1] < levels:
                found.append(Between(directions, levels - directions.shape[1]))
    return found


def _are_crossed(first: np.ndarray, second: np.ndarray) -> bool:
    return not (refines(first, second) or refines(second, first))


def of(cov: np.ndarray, each: list[Between]) -> np.ndarray:
    """Return the `bounds` of a `Reference`: what the covariance would be if the coefficients within
    clusters were known."""
    information, parts = definite_inverse(cov)[0], np.empty((len(cov), len(each), *cov.shape[1:]))
    for at, (directions, df) in enumerate(each):
        inner = definite_inverse(directions.T @ information @ directions)[0]
        parts[:, at] = directions @ inner @ directions.T / np.sqrt(df)
    return parts
