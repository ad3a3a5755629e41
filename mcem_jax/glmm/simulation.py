"""Drawing responses: with new effects, or with effects and parameters that a fit leaves open."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.compiling import programs
from mcem_jax.glmm.density import dispersed
from mcem_jax.glmm.families import Response
from mcem_jax.glmm.formula import MAIN, ZEROS
from mcem_jax.glmm.rows import Etas, Rows
from mcem_jax.glmm.series import Series
from mcem_jax.keys import as_key, for_replicates
from mcem_jax.results import intervals

MOST_ROWS = 2**24  # once counts of identical rows are written out
CELLS = 2**21  # draws times rows at a time
_STEP = 1e-3  # of a linear predictor, for differences


def each_row(response: Response) -> np.ndarray:
    """Each row's position, as many times as it counts."""
    counts = np.ones(len(response.y)) if response.counts is None else response.counts
    if (counts % 1).any() or counts.sum() > MOST_ROWS:
        raise ValueError(
            f"simulating needs weights that are whole counts of rows, {MOST_ROWS:,} at most"
        )
    return np.arange(len(counts)).repeat(counts.astype(int))


def draw(
    family: Any, key: Array, own: dict[str, Any], etas: Etas, trials: Any, precisions: Any
) -> Array:
    params = dispersed(family, own, etas)
    if precisions is not None:
        params = params | {"sigma": params["sigma"] / jnp.sqrt(precisions)}
    y = family.draw(key, params, etas[MAIN], trials)
    if ZEROS not in etas:
        return y
    return jnp.where(
        jax.random.logistic(jax.random.fold_in(key, 2**20), y.shape) < etas[ZEROS], 0, y
    )


def _in_series(carried: Any, u: Array) -> Array:
    def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return (now[0] * before + jnp.sqrt(1 - now[0] ** 2) * now[1],) * 2

    return jax.lax.scan(step, u[0], (carried, u))[1]


def response_sampler(design: Any, params: dict[str, Any]) -> Callable[[Array], Array]:
    """A JAX function from a key to a response for each complete row, with new effects."""
    rows, response, loadings = Rows(design, design.frame, "marginal"), design.response, []
    fixed, own = rows.fixed(params), design.values(params)[1]
    for grouping, z in rows.z.items():
        sizes, directions = np.linalg.eigh(grouping.covariance(params))
        masks = {channel: np.array(grouping.channels) == channel for channel in grouping.channels}
        loadings.append(
            {c: z * mask @ directions * np.sqrt(np.maximum(sizes, 0)) for c, mask in masks.items()}
        )
    carried = {g: g.carried(params) for g in rows.z if isinstance(g, Series)}

    def sample(key: Array) -> Array:
        last, *keys = jax.random.split(key, len(loadings) + 1)
        etas = {channel: jnp.asarray(eta) for channel, eta in fixed.items()}
        for one, grouping, loading in zip(keys, rows.z, loadings, strict=True):
            u = jax.random.normal(one, (len(grouping.levels), len(grouping.effects)))
            u = _in_series(carried[grouping], u) if grouping in carried else u
            etas |= {c: etas[c] + (part * u[grouping.codes]).sum(1) for c, part in loading.items()}
        return draw(design.family, last, own, etas, response.trials, response.precisions)

    return sample


def _shifts(fit: Any) -> np.ndarray:
    """(effects, coefficients): how the effects' posterior mean moves with the coefficients, by
    Henderson's equations with the curvature of each row at that mean."""
    from scipy import sparse
    from scipy.sparse.linalg import cg

    design = fit._design
    rows, own = Rows(design, design.frame, "conditional"), design.values(fit.params)[1]
    links, etas = rows.links(fit.params)[0], rows.at_mean_effects(fit)
    with programs.settings():
        density = design.log_lik_of_predictors(own)
        slopes = jax.jit(jax.grad(lambda etas: density(etas).sum()))
        bends = {
            c: (slopes(etas | {c: e - _STEP})[c] - slopes(etas | {c: e + _STEP})[c]) / (2 * _STEP)
            for c, e in etas.items()
        }
    weighted = {
        c: links[c].T * np.maximum(np.nan_to_num(np.asarray(bend)), 0) for c, bend in bends.items()
    }
    matrix = sparse.block_diag([grouping.precision(fit.params) for grouping in rows.z], "csr")
    matrix = sum((weighted[c] @ links[c] for c in links), matrix)
    pulls, scale = (
        np.hstack([weighted[c] @ x for c, x in rows.x.items()]),
        sparse.diags_array(1 / matrix.diagonal()),
    )
    return (
        -np.array([cg(matrix, pull, M=scale, maxiter=2000)[0] for pull in pulls.T])
        .reshape(-1, len(pulls))
        .T
    )


class Plausible:
    """Draws of the parameters from their approximate sampling distribution, and for a conditional
    level, of the effects given the data and those."""

    def __init__(self, fit: Any, level: str, count: int, seed: int) -> None:
        if not np.isfinite(fit._se).any():
            raise ValueError(f"a fit with status {fit.status!r} has no standard errors to go by")
        self.fit, self.design, self.count, self.seed = fit, fit._design, count, seed
        self.random = np.random.default_rng([seed, 7])
        values, se = fit._record["params"][0], np.nan_to_num(fit._se)
        with np.errstate(all="ignore"):
            sizes, directions = np.linalg.eigh(np.nan_to_num(fit.cov / se / se[:, None]))
        moves = (
            self.random.normal(size=(count, len(se)))
            * np.sqrt(np.maximum(sizes, 0))
            @ directions.T
            * se
        )
        self.params = fit._header.split(intervals.moved(values, moves, fit._header.bounds))
        self.effects = None
        if level == "conditional" and self.design.grouping_names:
            drawn = fit.sample_effects(count, seed).values()
            self.effects = np.hstack([effect.reshape(count, -1) for effect in drawn]).T
            self.shifts = _shifts(fit) @ moves[:, : len(self.design.predictors.names)].T

    def etas(self, rows: Rows, places: np.ndarray) -> Iterator[tuple[np.ndarray, Etas, Etas]]:
        """For a chunk of these rows at a time: (draws, rows) linear predictors, at the estimate and
        at the drawn parameters. Effects that the fit never saw are drawn anew."""
        params, betas = self.fit.params, self.design.values(self.params)[0]
        fixed = rows.fixed(params)
        links, left = ({}, rows.variances(params)) if self.effects is None else rows.links(params)
        step = max(CELLS // self.count, 1)
        for at in np.split(places, range(step, len(places), step)):
            steady, moving = {}, {}
            for c, x in rows.x.items():
                effects = np.sqrt(left[c][at, None]) * self.random.normal(
                    size=(len(at), self.count)
                )
                effects += links[c][at] @ self.effects if links else 0
                steady[c] = (fixed[c][at, None] + effects).T
                effects += links[c][at] @ self.shifts if links else 0
                moving[c] = (
                    x[at] @ betas[c].reshape(-1, self.count) + rows.offsets[c][at, None] + effects
                ).T
            yield at, steady, moving

    @property
    def own(self) -> dict[str, np.ndarray]:
        """The family's parameters, (draws, 1) each; thresholds are (draws, 1, thresholds)."""
        return {
            name: value.T[:, None] for name, value in self.design.values(self.params)[1].items()
        }


class Responses:
    """Draws of responses for linear predictors of any shape, with a new key for each call."""

    def __init__(self, family: Any, seed: int) -> None:
        self.seed, self.calls = seed, 0
        self._draw = (
            _drawn if family.is_built_in else jax.jit(lambda *a: draw(*a), static_argnums=0)
        )
        self.family = family

    def __call__(self, own: dict[str, Any], etas: Etas, trials: Any, precisions: Any) -> np.ndarray:
        self.calls += 1
        with programs.settings():
            key = as_key(for_replicates(self.seed, [self.calls], 8)[0])
            return np.asarray(self._draw(self.family, key, own, etas, trials, precisions))


_drawn = jax.jit(draw, static_argnums=0)
