"""The working models of replicates whose data are on a device, where they stay.

Two programs do all the work that grows with the rows or the levels. One finds the modes and the
cross-products. The other adds those up over the levels at given variances, and only its sums come
to the host.
"""

import copy
from collections.abc import Container
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.compiling.blockwise import blockwise
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.varying import Varied
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.working.linearising import Linearised
from mcem_jax.glmm.working.model import blocks_of, design_of
from mcem_jax.glmm.working.strata import Strata
from mcem_jax.kernels.normal.likelihood import Expansion, Likelihood
from mcem_jax.kernels.normal.products import Design as Rows
from mcem_jax.kernels.normal.products import Products
from mcem_jax.model.binding.options import Traces, once


class _Estimated(NamedTuple):
    """Each replicate's data and estimates, which the program over the rows reads."""

    varied: Varied
    params: Columns
    covs: list[np.ndarray]  # of each stratum


class _Summed(NamedTuple):
    """Each replicate's cross-products and other sums, which that program gives."""

    products: Products
    is_lost: np.ndarray  # see `by_levels`
    mean_eta: np.ndarray


class OnADevice(Linearised):
    """A `Linearised` with one predictor, which `suits` a device."""

    def __init__(
        self, design: Design, varied: Varied, params: Columns, fixed: Container[str], traces: Traces
    ) -> None:
        """The `traces` keep the programs for other replicates on this design."""
        super().__init__(design, varied, params, fixed)
        self._each = self.strata[MAIN].each
        self._traces = traces

    @staticmethod
    def suits(linearised: Linearised) -> bool:
        """Return whether it has a plain working model, which a fixed sequence of steps corrects."""
        is_plain = linearised.covariance is None and linearised.strata[MAIN].noise is None
        return is_plain and not linearised.is_exact and MAIN in linearised.coordinates.columns

    def _traces_of(self, program: str) -> Traces:
        return once(self._traces, (program, str(blocks_of(self._each))), dict)

    @cached_property
    def _summed(self) -> _Summed:
        assert self.varied is not None
        estimated = _Estimated(self.varied, self.params, [own.cov for own in self._each])
        # A program keeps its function, which therefore must not hold these data.
        without_data = Linearised(self.design, None, self.params, self.fixed)
        return blockwise(partial(_over_the_rows, without_data), estimated, self._traces_of("rows"))

    @property
    def loses_a_residual(self) -> bool:
        """Whether some replicate's clusters must be taken whole, which only the host does."""
        return bool(np.asarray(self._summed.is_lost).any())

    @property
    def mean_eta(self) -> np.ndarray:
        return np.asarray(self._summed.mean_eta)

    def _likelihood(self, component: str) -> tuple[Likelihood, None]:
        """Return the likelihood without the rows' weights, which only a dispersion formula and
        robust tests read."""
        x = self.coordinates.columns[MAIN].x[None]
        layout = design_of(x, np.zeros(x.shape[:2]), None, self._each)
        products = self._summed.products
        products = products._replace(centre=np.asarray(products.centre))
        traces = self._traces_of("levels")
        return _SummedOnADevice(layout, products, blocks_of(self._each), traces), None


def _over_the_rows(linearised: Linearised, estimated: _Estimated) -> _Summed:
    strata = linearised.strata[MAIN].each
    pairs = zip(strata, estimated.covs, strict=True)
    traced = copy.copy(linearised)
    traced.varied, traced.params = estimated.varied, estimated.params
    traced.strata = {MAIN: Strata([own._replace(cov=cov) for own, cov in pairs], None)}
    y, weights = traced.working_rows(MAIN)
    products, is_lost = design_of(traced.columns(MAIN), y, weights, strata).by_levels()
    return _Summed(products, is_lost, traced.mean_eta)


class _SummedOnADevice(Likelihood):
    """A likelihood whose cross-products stay on a device, where a program adds them up over the
    levels. Its design has no responses, and only says how those products are laid out."""

    def __init__(
        self, layout: Rows, products: Products, blocks: list[list[int]], traces: Traces
    ) -> None:
        super().__init__(layout, products, blocks)
        self._without_data = Likelihood(layout, products._replace(parts=[]), blocks)
        self._traces = traces

    def sums(self, products: Products, entries: np.ndarray) -> tuple[Expansion, Expansion]:
        over_the_levels = self._without_data.sums
        found = blockwise(lambda both: over_the_levels(*both), (products, entries), self._traces)
        return jax.tree.map(np.asarray, found)
