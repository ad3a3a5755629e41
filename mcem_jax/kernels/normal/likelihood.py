"""The log-likelihood with its first two derivatives, restricted or not."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import add, added_at, namespace
from mcem_jax.kernels.normal.clustering import Members
from mcem_jax.kernels.normal.elimination import ByCluster, ByLevel, ByWholeCluster
from mcem_jax.kernels.normal.matrices import definite_inverse, gram, joined, product
from mcem_jax.kernels.normal.products import Design, Products, Whole
from mcem_jax.kernels.normal.ratios import Ratios, blocks_of, directions_of

_LOG_TWO_PI = math.log(2 * math.pi)
_COARSE = 1e-4  # what rounding may do to a log-likelihood


class Expansion(NamedTuple):
    """A value for each replicate, with derivatives on one and on two axes after the first."""

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def form(self, vectors: np.ndarray) -> "Expansion":
        """Of vᵀAv, from that of a matrix A."""
        outer = vectors[:, :, None] * vectors[:, None]
        return Expansion._make(np.einsum("r...ab,rab->r...", part, outer) for part in self)

    def log_det(self, basis: np.ndarray) -> "Expansion":
        """Of log|NᵀAN|, from that of a matrix A."""
        inner, value = definite_inverse(basis.mT @ self.value @ basis)
        whole = basis @ inner @ basis.mT
        rates = whole[:, None] @ self.first
        second = np.einsum("rijab,rab->rij", self.second, whole)
        second -= np.einsum("riab,rjba->rij", rates, rates)
        return Expansion(value, np.einsum("riaa->ri", rates), second)


class Likelihood:
    """Of the replicates of one design. `blocks` is from `NormalDensity.blocks`."""

    def __init__(self, design: Design, products: Products, blocks: list[list[int]]) -> None:
        self.design, self.products = design, products
        self.blocks = blocks_of([size for sizes in blocks for size in sizes])
        each = [directions_of(tuple(sizes)) for sizes in blocks]
        ends = np.cumsum([len(directions) for directions in each])
        self.directions = [each[at] for at in design.order]
        self.spans = [slice(ends[at] - len(each[at]), ends[at]) for at in design.order]  # entries

    def matrices(self, entries: np.ndarray) -> list[np.ndarray]:
        """Each grouping's ratio."""
        xp = namespace(entries)
        pairs = zip(self.spans, self.directions, strict=True)
        return [xp.einsum("ri,iab->rab", entries[:, span], own) for span, own in pairs]

    def solved(self, products: Products, entries: np.ndarray) -> Iterator[tuple[Members, ByLevel]]:
        matrices = self.matrices(entries)
        for members, part in zip(self.design.sets, products.parts, strict=True):
            if isinstance(part, Whole):
                yield members, ByWholeCluster(part, matrices, self.directions, members)
            elif part.together is None:
                yield members, ByLevel(part, matrices, self.directions)
            else:
                yield members, ByCluster(part, matrices, self.directions, members)

    def rounding_matters(self, entries: np.ndarray) -> np.ndarray:
        """Return whether it does, for each replicate. What is kept apart from the residual, row by
        row, loses only the root of its ratio: the first grouping, or all of a whole cluster."""
        first, *others = (np.einsum("raa->r", ratio) for ratio in self.matrices(entries))
        apart, eliminated = first, sum(others)
        if isinstance(self.products.parts[0], Whole):
            apart, eliminated = first + eliminated, 0
        rows = self.design.rows
        return np.finfo(float).eps * (np.sqrt(rows * apart) + rows * eliminated) > _COARSE

    def expansions(
        self, products: Products, entries: np.ndarray, restricted: np.ndarray | None
    ) -> tuple[Expansion, Expansion, int]:
        """Of log|H| and of [X y]ᵀH⁻¹[X y], in the ratios' entries; and the number of rows.

        `restricted` has the directions of the coefficients to integrate out. Their information
        then joins the determinant, and each takes up a row.
        """
        log_det, squares = self.sums(products, entries)
        if restricted is None:
            return log_det, squares, self.design.rows
        of_x = Expansion._make(part[..., :-1, :-1] for part in squares)
        added = of_x.log_det(restricted[:, : products.centre.shape[1]])
        rows = self.design.rows - restricted.shape[-1]
        return add(log_det, added), squares, rows

    def sums(self, products: Products, entries: np.ndarray) -> tuple[Expansion, Expansion]:
        """Return the unrestricted `expansions` of the log-determinant and of the squares. It is
        written against `xp`."""
        xp = namespace(entries)
        (count, size), data = entries.shape, products.within.shape[1:]
        shapes = (count,), (count, size), (count, size, size)
        log_det = Expansion._make(map(xp.zeros, shapes))
        squares = Expansion._make(xp.zeros(shape + data) for shape in shapes)
        squares = squares._replace(value=squares.value + products.within)
        for _, solved in self.solved(products, entries):
            log_det = log_det._replace(value=log_det.value + solved.log_det)
            squares = squares._replace(value=squares.value + solved.squares)
            if size:
                log_det = self._with_derivatives_of_the_log_det(solved, log_det)
                squares = self._with_derivatives_of_the_squares(solved, squares)
        return log_det, squares

    def _with_derivatives_of_the_log_det(self, solved: ByLevel, log_det: Expansion) -> Expansion:
        value, first, second = log_det
        for span, directions, diagonals in zip(
            self.spans, self.directions, solved.diagonals, strict=True
        ):
            slopes = namespace(first).einsum("rab,iab->ri", diagonals.sum((1, 2)), directions)
            first = added_at(first, np.s_[:, span], slopes)
        for pair in self._pairs():
            second = self._added_for(pair, second, -solved.traces(*pair))
        return Expansion(value, first, second)

    def _with_derivatives_of_the_squares(self, solved: ByLevel, squares: Expansion) -> Expansion:
        value, first, second = squares
        count, data, _ = value.shape
        turned = []  # for each grouping: EᵢZᵀH⁻¹[X y] for its directions, side by side
        for span, directions, projection in zip(
            self.spans, self.directions, solved.projections, strict=True
        ):
            turned.append(joined([product(own, projection) for own in directions], -1))
            slopes = -gram(turned[-1], projection).reshape(count, -1, data, data)
            first = added_at(first, np.s_[:, span], slopes)
        applied = [solved.times(at, columns) for at, columns in enumerate(turned)]
        for one, other in self._pairs():
            half = gram(turned[one], applied[other][one])
            half = half.reshape(count, len(self.directions[one]), data, -1, data).swapaxes(2, 3)
            second = self._added_for((one, other), second, half + half.mT)
        return Expansion(value, first, second)

    def _pairs(self) -> Iterator[tuple[int, int]]:
        """Return the pairs of groupings, of which the first is not the later."""
        return combinations_with_replacement(range(len(self.spans)), 2)

    def _added_for(
        self, pair: tuple[int, int], second: np.ndarray, block: np.ndarray
    ) -> np.ndarray:
        """Add a pair of groupings' block to some second derivatives, on both sides."""
        rows, columns = (self.spans[at] for at in pair)
        second = added_at(second, np.s_[:, rows, columns], block)
        if pair[0] == pair[1]:
            return second
        return added_at(second, np.s_[:, columns, rows], block.swapaxes(1, 2))

    def cov_slopes(
        self, products: Products, thetas: np.ndarray, ratios: Ratios, directions: np.ndarray
    ) -> np.ndarray:
        """The coefficients' covariance given the variances, and then its slopes along the
        `directions`, (replicates, directions, P)."""
        squares = self.expansions(products, ratios.entries, None)[1]
        unscaled = definite_inverse(squares.value[:, None, :-1, :-1])[0]
        cov = unscaled * np.exp(2 * thetas[:, -1, None, None, None])
        moves = directions[..., products.centre.shape[1] :] @ ratios.jacobian.mT
        changes = np.einsum("rdi,riab->rdab", moves, squares.first[..., :-1, :-1])
        slopes = 2 * directions[..., -1, None, None] * cov - unscaled @ changes @ cov
        return np.concatenate([cov, slopes], 1)

    def at(
        self, products: Products, thetas: np.ndarray, ratios: Ratios, restricted: np.ndarray | None
    ) -> Expansion:
        """The log-likelihood in θ."""
        log_det, squares, rows = self.expansions(products, ratios.entries, restricted)
        (count, size), width = thetas.shape, products.centre.shape[1]
        coefficients, entries = slice(width), slice(width, -1)

        # First in β, the ratios' entries and log σ.
        precision = np.exp(-2 * thetas[:, -1])
        squares = Expansion._make((part.T * precision).T for part in squares)
        combination = residual_combination(products, thetas)
        residual = squares.form(combination)
        pull = np.einsum("rab,rb->ra", squares.value[:, :-1], combination)
        pull_rates = np.einsum("riab,rb->ria", squares.first[:, :, :-1], combination)
        deviance = rows * (_LOG_TWO_PI + 2 * thetas[:, -1]) + log_det.value + residual.value
        by_entry = -(log_det.first + residual.first) / 2
        score = np.column_stack([pull, by_entry, residual.value - rows])
        hessian = np.empty((count, size, size))
        hessian[:, coefficients, coefficients] = -squares.value[:, :-1, :-1]
        hessian[:, entries, coefficients] = pull_rates
        hessian[:, coefficients, entries] = pull_rates.mT
        hessian[:, entries, entries] = -(log_det.second + residual.second) / 2
        by_sigma = np.column_stack([-2 * pull, residual.first, -2 * residual.value])
        hessian[:, -1] = hessian[:, :, -1] = by_sigma

        jacobian = chain(ratios, size)
        hessian = jacobian.mT @ hessian @ jacobian
        hessian[:, width:, width:] += np.einsum("ri,riab->rab", by_entry, ratios.hessians)
        score = np.einsum("ri,ria->ra", score, jacobian)
        return Expansion(products.log_jacobian - deviance / 2, score, hessian)


def residual_combination(products: Products, thetas: np.ndarray) -> np.ndarray:
    """That of the data's columns which gives y - Xβ."""
    beta = thetas[:, : products.centre.shape[1]]
    return np.column_stack([products.centre - beta, np.ones(len(thetas))])


def chain(ratios: Ratios, size: int) -> np.ndarray:
    """The derivatives in θ of β, the ratios' entries and log σ."""
    count, _, variances = ratios.jacobian.shape
    jacobian = np.tile(np.eye(size), (count, 1, 1))
    jacobian[:, -variances:-1, -variances:] = ratios.jacobian
    return jacobian
