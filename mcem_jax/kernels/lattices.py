"""The points at which a posterior is sampled, in standard deviations from its mode."""

import itertools
import math
from functools import cache

import numpy as np

from mcem_jax.arrays import Array, Values, namespace

FAR = 6  # standard deviations from the mode, beyond which a posterior has next to no mass
NEGLIGIBLE = 40  # a log-weight this far below the greatest is lost in rounding
INSIDE = 1e-12  # keeps a uniform off the ends, where its draw would be infinite
_HALF_WIDTH = {1: 4.0, 2: 3.5, 3: 3.0, 4: 2.6, 5: 2.3, 6: 2.1}  # of the proposal, by dimension
_MULTIPLIERS = 256  # among which a lattice's is chosen


def _points(generator: np.ndarray, points: int) -> np.ndarray:
    return np.outer(generator, np.arange(points)) % points / points


@cache
def korobov(points: int, dim: int) -> np.ndarray:
    """The generator of the Korobov lattice with the least P₂ discrepancy."""

    def generator(multiplier: int) -> np.ndarray:
        return np.array([pow(multiplier, power, points) for power in range(dim)])

    def discrepancy(generator: np.ndarray) -> float:
        x = _points(generator, points)
        return float(np.prod(1 + 6 * (x * x - x + 1 / 6), axis=0).mean())

    coprime = (a for a in range(1, points // 2 + 1) if math.gcd(a, points) == 1)
    tried = itertools.islice(coprime, _MULTIPLIERS if dim > 1 else 1)
    return min(map(generator, tried), key=discrepancy)


def lattice(points: int, dim: int) -> np.ndarray:
    """(dim, points): that lattice, in the unit cube."""
    return _points(korobov(points, dim), points)


def flat_topped(uniforms: Array) -> tuple[Array, Array]:
    """Draws of the proposal that `samplers.Lattice` describes, and each one's log-density. The
    first axis is the dimension."""
    scale, y, rest = _HALF_WIDTH[len(uniforms)], 2 * uniforms - 1, 4 * uniforms * (1 - uniforms)
    xp = namespace(uniforms)
    root = xp.sqrt(xp.sqrt(rest))
    return scale * y / root, xp.log(rest * root / (scale * (1 + rest)))


def wrapped(shifted: Values) -> Values:
    """Return the points of a shifted lattice, wrapped around the unit cube and kept inside it."""
    return (shifted - namespace(shifted).floor(shifted)).clip(INSIDE, 1 - INSIDE)


def flat_topped_at(shifted: Array) -> tuple[Array, Array]:
    """Return the draws at the points of a shifted lattice, and their joint log-densities. The first
    axis is the dimension."""
    white, log_proposal = flat_topped(wrapped(shifted))
    return white, log_proposal.sum(0)


@cache
def hermite(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """A small Gauss-Hermite rule for an integral over all space: its nodes, (dim, nodes), and the
    logs of their weights."""
    x, weights = np.polynomial.hermite_e.hermegauss(4 if dim <= 2 else 3)
    grid = np.indices((len(x),) * dim).reshape(dim, -1)
    return x[grid], (np.log(weights) + x * x / 2)[grid].sum(0)
