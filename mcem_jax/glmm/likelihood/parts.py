"""The log-density of a formula that has linear predictors for its zeros or its dispersion too."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp

from mcem_jax.arrays import Array, Params, Row
from mcem_jax.glmm.design.loadings import Loadings
from mcem_jax.glmm.families import Family
from mcem_jax.glmm.formula.formula import DISPERSION, MAIN, ZEROS
from mcem_jax.glmm.likelihood.density import RowDensity, counted
from mcem_jax.model import expansions
from mcem_jax.model.densities import LARGEST_EXPONENT, softplus
from mcem_jax.model.expansions import Expansion
from mcem_jax.model.problems.linear import LinearRows
from mcem_jax.model.space import Space


@dataclass(frozen=True)
class PartsDensity(RowDensity):
    """A row's density, given several linear predictors.

    Attributes:
        widths: each predictor's component and its number of coefficients, with the main one first.
    """

    widths: tuple[tuple[str, int], ...] = ()

    def __call__(self, params: Params, u: Params, row: Row) -> Array:
        etas, first = {}, 0
        for component, width in self.widths:
            etas[component] = row[f"{component}offset"]
            if width:
                etas[component] += row[f"{component}x"] @ params["beta"][first : first + width]
            first += width
            for one in (one for one in self.groupings if component in one.components):
                etas[component] += one.contribution(params, u[one.key], row, component)
        return self.given_predictors(params, row, etas)

    def given_predictors(self, params: Params, row: Row, etas: Params) -> Array:
        value = self.family.log_lik(dispersed(self.family, params, etas), row, etas[MAIN])
        if ZEROS in etas:
            # At a share of exactly 0 the logit is far enough out to be finite in any precision.
            logit = jnp.maximum(etas[ZEROS], -LARGEST_EXPONENT)
            zero = logit + softplus(value - logit) if self.family.has_zeros else logit
            value = jnp.where(row["zero"] > 0, zero, value) - softplus(logit)
        return counted(value, row)

    @property
    def is_built_in(self) -> bool:
        return self.family.is_built_in and all(map(is_in_the_mean, self.groupings))

    @property
    def _further(self) -> list[str]:
        """The components after the main one, which are the first of the own predictors."""
        return [component for component, _ in self.widths[1:]]

    def linear_rows(self, space: Space, rows: Row) -> LinearRows:
        plain = super().linear_rows(space, rows)
        response, no_columns = dict(plain.response), plain.offset[:, :, :0]
        designs = [response.pop(f"{component}x", no_columns) for component in self._further]
        of_family = plain.own[1:] if DISPERSION in self._further else plain.own
        return plain._replace(own=(*designs, *of_family), response=response)

    def tallied(self, buckets: Sequence[LinearRows]) -> None:
        """Rows with the same count may differ in the further predictors, so none are merged."""

    def _read(self, row: Row, own: Sequence[Expansion]) -> tuple[list[Expansion], Expansion | None]:
        """Return the logs of the family's own parameters, and any logit of the extra zeros."""
        pairs = zip(self._further, own, strict=False)
        further = {component: value + row[f"{component}offset"] for component, value in pairs}
        of_family = list(own[len(further) :])
        if DISPERSION in further:
            of_family.insert(0, further[DISPERSION])
        if ZEROS not in further:
            return of_family, None
        return of_family, expansions.at_least(further[ZEROS], -LARGEST_EXPONENT)

    def expand(self, row: Row, eta: Array, own: Sequence[Expansion]) -> Expansion:
        of_family, logit = self._read(row, own)
        found = self.family.expand(row, eta, of_family)
        if logit is None:
            return found
        is_zero = row["zero"] > 0
        if not self.family.has_zeros:
            return expansions.where(is_zero, 0.0, found)
        # The family's other terms are in `expand_rest` for every row, so here they divide the odds.
        rival = logit - self.family.expand_rest(row, of_family)
        return expansions.log_sum(found, rival, is_zero)

    def expand_rest(self, row: Row, own: Sequence[Expansion]) -> Expansion:
        of_family, logit = self._read(row, own)
        rest = self.family.expand_rest(row, of_family)
        if logit is None:
            return rest
        if not self.family.has_zeros:
            rest = expansions.where(row["zero"] > 0, logit, rest)
        return rest - expansions.softplus(logit)


def is_in_the_mean(grouping: Loadings) -> bool:
    """Return whether all of a grouping's effects are in the main predictor."""
    return set(grouping.components) <= {MAIN}


def dispersed(family: Family, params: Params, etas: Params) -> Params:
    """Return the parameters, with the family's first from its linear predictor if it has one."""
    if DISPERSION not in etas:
        return params
    return params | {next(iter(family.own)): jnp.exp(etas[DISPERSION])}
