"""The log-density of a formula model.

Effects are standard normal and enter through the root of their covariance, so a variance of 0 or a
correlation of ±1 leaves every density proper. These classes compare by value, so that equal
formulas share their compiled programs.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, Function, Params, Row
from mcem_jax.glmm.design.loadings import Loadings
from mcem_jax.glmm.families import Family
from mcem_jax.glmm.formula.formula import DISPERSION, MAIN, ZEROS
from mcem_jax.model.densities import LARGEST_EXPONENT, softplus
from mcem_jax.model.problems.grouped import Effect, LinearDensity
from mcem_jax.model.space import Space, Value
from mcem_jax.model.structure.locality import MANY
from mcem_jax.model.supports import real


@dataclass(frozen=True)
class RowDensity(LinearDensity):
    family: Family
    groupings: tuple[Loadings, ...]
    cells: int = 0  # the first coefficients, of which a row has only the one of its "cell"

    def __call__(self, params: Params, u: Params, row: Row) -> Array:
        eta = self.fixed_part(params, row)
        for grouping in self.groupings:
            eta += grouping.contribution(params, u[grouping.key], row)
        return self.given_predictor(params, row, eta)

    @property
    def is_built_in(self) -> bool:
        return self.family.is_built_in

    def columns(self, rows: Row) -> tuple[Array, Array]:
        ones = jnp.ones((*rows["y"].shape, 1), rows["offset"].dtype)
        x = rows.get("x", ones[..., :0])
        if self.cells:
            own = (rows["cell"][..., None] == jnp.arange(self.cells)) * rows["in cell"][..., None]
            x = jnp.concatenate([own, x], -1)
        return x, rows.get(f"z {self.groupings[0].key}", ones)

    def fixed_part(self, params: Params, rows: Row) -> Array:
        total = rows["offset"]
        if self.cells:
            total += params["beta"][rows["cell"]] * rows["in cell"]
        if "x" not in rows:
            return total
        x, beta = rows["x"], params["beta"][self.cells :]
        return total + (x @ beta if self.cells or len(beta) > MANY else (x * beta).sum(-1))

    def root(self, params: Params) -> Array:
        return self.groupings[0].root(params) if self.groupings[0].blocks else jnp.zeros((1, 1))

    def own_size(self, space: Space) -> int:
        others = {"beta", *(name for grouping in self.groupings for name in grouping.blocks)}
        return sum(entry.support.size for entry in space.entries if entry.name not in others)

    def given_predictor(self, params: Params, row: Row, eta: Array) -> Array:
        return _counted(self.family.log_lik(params, row, eta), row)

    def split(self) -> tuple[Function, Function] | None:
        if not self.family.is_split:
            return None
        return _FromSaturated(self.family, self.groupings, self.cells), self._saturated

    def _saturated(self, params: Params, row: Row) -> Array:
        return _counted(self.family.saturated(params, row), row)


class _FromSaturated(RowDensity):
    def given_predictor(self, params: Params, row: Row, eta: Array) -> Array:
        return _counted(self.family.from_saturated(params, row, eta), row)


def _counted(value: Array, row: Row) -> Array:
    return value * row["count"] if "count" in row else value


@dataclass(frozen=True)
class PartsDensity:
    """With linear predictors for the zeros or the dispersion too. `widths` has each one's number
    of coefficients."""

    family: Family
    groupings: tuple[Loadings, ...]
    widths: tuple[tuple[str, int], ...]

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
        return _counted(value, row)


def dispersed(family: Family, params: Params, etas: Params) -> Params:
    """The parameters, with the family's first from its linear predictor if it has one."""
    if DISPERSION not in etas:
        return params
    return params | {next(iter(family.own)): jnp.exp(etas[DISPERSION])}


@dataclass(frozen=True)
class _StandardNormal:
    def __call__(self, params: Params, u: Array) -> Array:
        return -0.5 * (u * u).sum() - u.size * math.log(2 * math.pi) / 2


@dataclass(frozen=True, init=False)
class StandardEffect(Effect):
    loadings: Loadings

    def __init__(self, loadings: Loadings) -> None:
        shape = (loadings.size,) if loadings.size > 1 else ()
        super().__init__(_StandardNormal(), latent=real(*shape), sample=_Draw(shape))
        vars(self)["loadings"] = loadings

    def shown(self, params: Params, u: Value) -> Value:
        return self.loadings.effect(params, jnp.asarray(u))


@dataclass(frozen=True)
class _Draw:
    shape: tuple[int, ...]

    def __call__(self, key: Array, params: Params) -> Array:
        return jax.random.normal(key, self.shape, next(iter(params.values())).dtype)
