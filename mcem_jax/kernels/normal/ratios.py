"""The ratios Γ as functions of θ."""

from functools import cache
from typing import NamedTuple

import numpy as np

from mcem_jax.model.problems.normal import Covariances


@cache
def directions_of(blocks: tuple[int, ...]) -> np.ndarray:
    """(entries, effects, effects): where each entry of a grouping's ratio stands in it. A formula
    with no random term has one effect that is always 0."""
    dim, found, first = sum(blocks) or 1, [], 0
    for size in blocks:
        for row, column in zip(*np.tril_indices(size), strict=True):
            found.append(np.zeros((dim, dim)))
            found[-1][first + row, first + column] = found[-1][first + column, first + row] = 1
        first += size
    return np.reshape(found, (len(found), dim, dim))


class Block(NamedTuple):
    """Some correlated effects, the lower triangle of whose ratio is a `span` of the entries."""

    span: slice
    size: int


def blocks_of(sizes: list[int]) -> list[Block]:
    lengths = [size * (size + 1) // 2 for size in sizes]
    each = zip(np.cumsum(lengths).tolist(), lengths, sizes, strict=True)
    return [Block(slice(end - length, end), size) for end, length, size in each]


class Ratios(NamedTuple):
    """The covariances' entries over σ², with replicates first.

    They are differentiated in the coordinates of the covariances, and then in log σ.
    """

    entries: np.ndarray
    jacobian: np.ndarray
    hessians: np.ndarray

    @classmethod
    def of(cls, covariances: Covariances, log_sigma: np.ndarray) -> "Ratios":
        (count, size), precision = covariances.entries.shape, np.exp(-2 * log_sigma)[:, None]
        entries = covariances.entries * precision
        jacobian = np.dstack([covariances.jacobian * precision[..., None], -2 * entries])
        hessians = np.empty((count, size, size + 1, size + 1))
        hessians[..., :-1, :-1] = covariances.hessians * precision[..., None, None]
        hessians[..., -1, :] = hessians[..., :, -1] = -2 * jacobian
        return cls(entries, jacobian, hessians)
