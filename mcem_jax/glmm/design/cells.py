"""Standard columns that stay sparse, for a design that is mostly one factor with many levels."""

from typing import NamedTuple

import numpy as np

from mcem_jax.glmm.design.matrices import orthonormalising

# With up to so many columns, dense derivatives compile faster and run as fast.
_MANY_COLUMNS = 48


class Cells(NamedTuple):
    """The first `levels` standard columns are the levels' indicators, so a row has one of them."""

    levels: int
    codes: np.ndarray  # each row's level
    heights: np.ndarray  # and its value in that level's column
    basis: np.ndarray  # as from `orthonormalising`, but not triangular


def _longest_run_of_indicators(x: np.ndarray) -> range:
    """Neighbouring columns of 0s and 1s, of which no row has two."""
    longest, first, taken = range(0), 0, np.zeros(len(x), bool)
    ones = np.ascontiguousarray((x == 1).T)
    for index, binary in enumerate(((x == 0) | ones.T).all(0)):
        if not binary or (taken & ones[index]).any():
            first = index if binary else index + 1
            taken = np.zeros_like(taken)
        taken |= ones[index] & binary
        longest = max(longest, range(first, index + 1), key=len)
    return longest


def cells_of(x: np.ndarray) -> Cells | None:
    """For columns of full rank, if most are one factor's."""
    rows, size = x.shape
    if size <= _MANY_COLUMNS:
        return None
    run = _longest_run_of_indicators(x)
    if 2 * len(run) <= size:
        return None
    own, identity = x[:, run.start : run.stop], np.eye(size)
    codes = (own @ np.arange(1, len(run) + 1)).astype(int) - 1
    indicators, members = identity[:, run], [*run]
    if (codes < 0).any():  # the reference level is the intercept less the others
        if not (x[:, 0] == 1).all():
            return None
        indicators = np.column_stack([identity[0] - indicators.sum(1), indicators])
        codes, members = codes + 1, [0, *members]
    sizes, others = np.bincount(codes), np.setdiff1d(np.arange(size), members)
    scales = np.sqrt(rows / sizes)
    basis = indicators * scales
    if len(others):
        means = np.column_stack([np.bincount(codes, x[:, j]) / sizes for j in others])
        within = orthonormalising(x[:, others] - means[codes])
        basis = np.hstack([basis, (identity[:, others] - indicators @ means) @ within])
    return Cells(len(sizes), codes, scales[codes], basis)
