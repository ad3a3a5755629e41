"""The log-density of a formula model.

Effects are standard normal and enter through the root of their covariance, so a variance of 0 or a
correlation of ±1 leaves every density proper. These classes compare by value, so that equal
formulas share their compiled programs.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from mcem_jax.glmm.families import Family
from mcem_jax.model.grouped import Effect
from mcem_jax.model.supports import real


@dataclass(frozen=True)
class Loadings:
    """How one grouping's effects are scaled: by the parameters `blocks`, along a diagonal."""

    key: str
    blocks: tuple[str, ...]
    size: int
    intercept_only: bool

    def root(self, params: dict[str, Array]) -> Array:
        return jax.scipy.linalg.block_diag(*(params[name] for name in self.blocks))

    def effect(self, params: dict[str, Array], u: Array) -> Array:
        if self.size == 1:
            return params[self.blocks[0]] * u if self.blocks else 0 * u
        return self.root(params) @ u

    def contribution(self, params: dict[str, Array], u: Array, row: Any) -> Array:
        if self.intercept_only:
            return self.effect(params, u)
        z = row[f"z {self.key}"]
        if self.size == 1:
            return z[0] * self.effect(params, u)
        # The row's loadings are free of the draws, so they are formed first.
        loadings = (z[:, None] * self.root(params)).sum(0)
        terms = [loadings[j] * u[j] for j in range(self.size)]
        return sum(terms[1:], terms[0])


@dataclass(frozen=True)
class RowDensity:
    family: Family
    groupings: tuple[Loadings, ...]

    def __call__(self, params: dict[str, Array], u: dict[str, Array], row: Any) -> Array:
        eta = (row["x"] * params["beta"]).sum() if "beta" in params else 0.0
        if "offset" in row:
            eta += row["offset"]
        for grouping in self.groupings:
            eta += grouping.contribution(params, u[grouping.key], row)
        return self.family.log_lik(params, row, eta)  # type: ignore[arg-type]


@dataclass(frozen=True)
class _StandardNormal:
    def __call__(self, params: dict[str, Array], u: Array) -> Array:
        return -0.5 * (u * u).sum() - u.size * math.log(2 * math.pi) / 2


@dataclass(frozen=True, init=False)
class StandardEffect(Effect):
    loadings: Loadings

    def __init__(self, loadings: Loadings) -> None:
        shape = (loadings.size,) if loadings.size > 1 else ()
        super().__init__(_StandardNormal(), latent=real(*shape), sample=_Draw(shape))
        vars(self)["loadings"] = loadings

    def shown(self, params: dict[str, Array], u: Any) -> Any:
        return self.loadings.effect(params, u)


@dataclass(frozen=True)
class _Draw:
    shape: tuple[int, ...]

    def __call__(self, key: Array, params: dict[str, Array]) -> Array:
        return jax.random.normal(key, self.shape, next(iter(params.values())).dtype)
