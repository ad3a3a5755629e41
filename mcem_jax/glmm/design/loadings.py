"""How a grouping's standard normal effects enter the linear predictors."""

from dataclasses import dataclass

import jax

from mcem_jax.arrays import Array, Params, Row
from mcem_jax.glmm.formula.formula import MAIN


@dataclass(frozen=True)
class Loadings:
    """How one grouping's effects are scaled: by the parameters `blocks`, along a diagonal."""

    key: str
    blocks: tuple[str, ...]
    size: int
    intercept_only: bool
    components: tuple[str, ...]  # the linear predictor of each effect

    def root(self, params: Params) -> Array:
        return jax.scipy.linalg.block_diag(*(params[name] for name in self.blocks))

    def effect(self, params: Params, u: Array) -> Array:
        if self.size == 1:
            return params[self.blocks[0]] * u if self.blocks else 0 * u
        return self.root(params) @ u

    def contribution(self, params: Params, u: Array, row: Row, component: str = MAIN) -> Array:
        if self.intercept_only:
            return self.effect(params, u)
        z = row[f"z {self.key}"]
        if self.size == 1:
            return z[0] * self.effect(params, u)
        # The row's loadings are free of the draws, so they are formed first.
        loadings = (z[:, None] * self.root(params)).sum(0)
        terms = [loadings[j] * u[j] for j in range(self.size) if self.components[j] == component]
        return sum(terms[1:], terms[0])
