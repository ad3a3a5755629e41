"""Drawing responses, with new effects or with given ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Function
from mcem_jax.compiling import programs
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.groupings import Grouping
from mcem_jax.glmm.design.series import Series
from mcem_jax.glmm.families import Response
from mcem_jax.glmm.families.base import Family
from mcem_jax.glmm.rows.distribution import Distribution, Etas, compiled
from mcem_jax.glmm.rows.linear import Rows
from mcem_jax.keys import Purpose, as_key, for_replicates, quickly

MOST_ROWS = 2**24  # once counts of identical rows are written out
_CELLS = 2**21  # draws times rows at a time


def each_row(response: Response) -> np.ndarray:
    """Each row's position, as many times as it counts."""
    counts = np.ones(len(response.y)) if response.counts is None else response.counts
    if (counts % 1).any() or counts.sum() > MOST_ROWS:
        raise ValueError(
            f"simulating needs weights that are whole counts of rows, {MOST_ROWS:,} at most"
        )
    return np.arange(len(counts)).repeat(counts.astype(int))


def quick_draw(distribution: Distribution, key: Array) -> Array:
    return quickly(distribution.draw, key)


def _in_series(carried: Array, innovations: Array) -> Array:
    """Standard normal effects, each with the correlation `carried` with the one before."""

    def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        correlation, innovation = now
        effect = correlation * before + jnp.sqrt(1 - correlation**2) * innovation
        return effect, effect

    return jax.lax.scan(step, innovations[0], (carried, innovations))[1]


def standard_loadings(rows: Rows, params: Columns) -> dict[Grouping, Columns]:
    """For each component: each row's, on its level's standard normal effects."""
    loadings = {}
    for grouping, z in rows.z.items():
        variances, directions = np.linalg.eigh(grouping.covariance(params))
        sds = np.sqrt(np.maximum(variances, 0))
        loadings[grouping] = {
            component: z * grouping.acts_on(component) @ directions * sds
            for component in grouping.components
        }
    return loadings


def response_sampler(design: Design, params: Columns) -> Callable[[Array], Array]:
    """A JAX function from a key to a response for each complete row, with new effects."""
    rows = Rows(design, "marginal")
    fixed, loadings = rows.fixed(params), standard_loadings(rows, params)

    def sample(key: Array) -> Array:
        response_key, *keys = jax.random.split(key, len(loadings) + 1)
        etas: Etas = {component: jnp.asarray(eta) for component, eta in fixed.items()}
        for grouping, own_key in zip(loadings, keys, strict=True):
            u: Array = jax.random.normal(own_key, (len(grouping.levels), len(grouping.effects)))
            if isinstance(grouping, Series):
                u = _in_series(grouping.carried(params), u)
            for component, loading in loadings[grouping].items():
                etas[component] = etas[component] + (loading * u[grouping.codes]).sum(1)
        return rows.distribution(params, etas).draw(response_key)

    return sample


def in_chunks(places: np.ndarray, draws: int) -> list[np.ndarray]:
    """Rows in parts that fit in memory with this many draws of each."""
    step = max(_CELLS // draws, 1)
    return np.split(places, range(step, len(places), step))


class Responses:
    """Draws from distributions of one family, with a new key for each call."""

    def __init__(self, family: Family, seed: int, draw: Function = Distribution.draw) -> None:
        self.seed, self.calls = seed, 0
        # A user's family compares by its density alone, so its draws are traced anew.
        self._draw = compiled(draw) if family.is_built_in else jax.jit(lambda *given: draw(*given))

    def __call__(self, distribution: Distribution) -> np.ndarray:
        self.calls += 1
        with programs.settings():
            key = as_key(for_replicates(self.seed, [self.calls], Purpose.RESPONSES)[0])
            return np.asarray(self._draw(distribution, key))
