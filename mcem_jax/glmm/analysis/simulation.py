"""Drawing responses: with new effects, or with effects and parameters that a fit leaves open."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Params
from mcem_jax.compiling import programs
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.glmm.analysis.rows import Etas, Rows
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.series import Series
from mcem_jax.glmm.families import Response
from mcem_jax.glmm.families.base import Family
from mcem_jax.glmm.formula.formula import MAIN, ZEROS
from mcem_jax.glmm.likelihood.density import dispersed
from mcem_jax.glmm.likelihood.response import row_log_liks
from mcem_jax.keys import Purpose, as_key, for_replicates
from mcem_jax.results import intervals

MOST_ROWS = 2**24  # once counts of identical rows are written out
_CELLS = 2**21  # draws times rows at a time
_ZEROS_STREAM = 2**20  # of a key, beyond any that a family splits from it
_MOST_STEPS = 2000  # of conjugate gradients
_STEP = 1e-3  # of a linear predictor, for differences


def each_row(response: Response) -> np.ndarray:
    """Each row's position, as many times as it counts."""
    counts = np.ones(len(response.y)) if response.counts is None else response.counts
    if (counts % 1).any() or counts.sum() > MOST_ROWS:
        raise ValueError(
            f"simulating needs weights that are whole counts of rows, {MOST_ROWS:,} at most"
        )
    return np.arange(len(counts)).repeat(counts.astype(int))


class Sizes(NamedTuple):
    """What a row's response depends on beside the parameters and its linear predictors."""

    trials: np.ndarray | None = None
    precisions: np.ndarray | None = None

    @classmethod
    def of(cls, response: Response) -> "Sizes":
        return cls(response.trials, response.precisions)


def draw(family: Family, key: Array, own: Params, etas: Etas, sizes: Sizes) -> Array:
    params = dispersed(family, own, etas)
    if sizes.precisions is not None:
        params = params | {"sigma": params["sigma"] / jnp.sqrt(sizes.precisions)}
    y = family.draw(key, params, etas[MAIN], sizes.trials)
    if ZEROS not in etas:
        return y
    thresholds = jax.random.logistic(jax.random.fold_in(key, _ZEROS_STREAM), y.shape)
    return jnp.where(thresholds < etas[ZEROS], 0, y)


_compiled_draw = jax.jit(draw, static_argnums=0)


def _in_series(carried: Array, innovations: Array) -> Array:
    """Standard normal effects, each with the correlation `carried` with the one before."""

    def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        correlation, innovation = now
        effect = correlation * before + jnp.sqrt(1 - correlation**2) * innovation
        return effect, effect

    return jax.lax.scan(step, innovations[0], (carried, innovations))[1]


def response_sampler(design: Design, params: Columns) -> Callable[[Array], Array]:
    """A JAX function from a key to a response for each complete row, with new effects."""
    rows = Rows(design, design.frame, "marginal")
    fixed, own = rows.fixed(params), design.values(params)[1]
    loadings = {}  # of each row on its level's standard normal effects
    for grouping, z in rows.z.items():
        variances, directions = np.linalg.eigh(grouping.covariance(params))
        sds = np.sqrt(np.maximum(variances, 0))
        loadings[grouping] = {
            component: z * grouping.acts_on(component) @ directions * sds
            for component in grouping.components
        }

    def sample(key: Array) -> Array:
        response_key, *keys = jax.random.split(key, len(loadings) + 1)
        etas: Etas = {component: jnp.asarray(eta) for component, eta in fixed.items()}
        for grouping, own_key in zip(loadings, keys, strict=True):
            u: Array = jax.random.normal(own_key, (len(grouping.levels), len(grouping.effects)))
            if isinstance(grouping, Series):
                u = _in_series(grouping.carried(params), u)
            for component, loading in loadings[grouping].items():
                etas[component] = etas[component] + (loading * u[grouping.codes]).sum(1)
        return draw(design.family, response_key, own, etas, Sizes.of(design.response))

    return sample


def _curvatures(design: Design, own: Params, etas: Etas) -> Columns:
    """Of each row's log-likelihood in each of its linear predictors, where that is concave."""
    found = {}
    with programs.settings():
        slopes = jax.jit(jax.grad(lambda etas: row_log_liks(design, own, etas).sum()))
        for component, eta in etas.items():
            below = slopes(etas | {component: eta - _STEP})[component]
            above = slopes(etas | {component: eta + _STEP})[component]
            curvature = np.asarray((below - above) / (2 * _STEP))
            found[component] = np.maximum(np.nan_to_num(curvature), 0)
    return found


def _shifts(fit: FormulaFit) -> np.ndarray:
    """(effects, coefficients): how the effects' posterior mean moves with the coefficients, by
    Henderson's equations with the curvature of each row at that mean."""
    from scipy import sparse
    from scipy.sparse.linalg import cg

    design = fit._design
    rows = Rows(design, design.frame, "conditional")
    links = rows.links(fit.params)[0]
    curvatures = _curvatures(design, design.values(fit.params)[1], rows.at_mean_effects(fit))
    precision = sparse.block_diag([grouping.precision(fit.params) for grouping in rows.z], "csr")
    crossed = []
    for component, link in links.items():
        weighted = link.T * curvatures[component]
        precision = precision + weighted @ link
        crossed.append(weighted @ rows.x[component])
    jacobi = sparse.diags_array(1 / precision.diagonal())
    columns = np.hstack(crossed).T
    solved = [cg(precision, column, M=jacobi, maxiter=_MOST_STEPS)[0] for column in columns]
    return -np.reshape(solved, columns.shape).T


class Plausible:
    """Draws of the parameters from their approximate sampling distribution, and for a conditional
    level, of the effects given the data and those."""

    def __init__(self, fit: FormulaFit, level: str, count: int, seed: int) -> None:
        if not np.isfinite(fit._se).any():
            raise ValueError(f"a fit with status {fit.status!r} has no standard errors to go by")
        self.fit, self.design, self.count = fit, fit._design, count
        self.random = np.random.default_rng([seed, int(Purpose.PLAUSIBLE)])
        values, se = fit._record["params"][0], np.nan_to_num(fit._se)
        with np.errstate(all="ignore"):
            correlations = np.nan_to_num(fit.cov / se / se[:, None])
        variances, directions = np.linalg.eigh(correlations)
        independent = self.random.normal(size=(count, len(se))) * np.sqrt(np.maximum(variances, 0))
        moves = independent @ directions.T * se
        self.params = fit._header.split(intervals.moved(values, moves, fit._header.bounds))
        self.effects = None
        if level == "conditional" and self.design.grouping_names:
            drawn = fit.sample_effects(count, seed).values()
            self.effects = np.hstack([effect.reshape(count, -1) for effect in drawn]).T
            self.shifts = _shifts(fit) @ moves[:, : len(self.design.predictors.names)].T

    def etas(self, rows: Rows) -> Iterator[tuple[np.ndarray, Etas, Etas]]:
        """For a chunk of these rows at a time: their places, and (draws, rows) linear predictors at
        the estimate and at the drawn parameters. Effects that the fit never saw are drawn anew."""
        params, betas = self.fit.params, self.design.values(self.params)[0]
        fixed = rows.fixed(params)
        links, unseen = ({}, rows.variances(params)) if self.effects is None else rows.links(params)
        for at in in_chunks(np.arange(len(rows.frame)), self.count):
            at_estimate, at_draws = {}, {}
            for component, x in rows.x.items():
                standard = self.random.normal(size=(len(at), self.count))
                effects = np.sqrt(unseen[component][at, None]) * standard
                if links:
                    effects += links[component][at] @ self.effects
                at_estimate[component] = (fixed[component][at, None] + effects).T
                if links:
                    effects += links[component][at] @ self.shifts
                drawn = x[at] @ betas[component].reshape(-1, self.count)
                at_draws[component] = (drawn + rows.offsets[component][at, None] + effects).T
            yield at, at_estimate, at_draws

    @property
    def own(self) -> Params:
        """The family's parameters, (draws, 1) each; thresholds are (draws, 1, thresholds)."""
        own = self.design.values(self.params)[1]
        return {name: value.T[:, None] for name, value in own.items()}


def in_chunks(places: np.ndarray, draws: int) -> list[np.ndarray]:
    """Rows in parts that fit in memory with this many draws of each."""
    step = max(_CELLS // draws, 1)
    return np.split(places, range(step, len(places), step))


class Responses:
    """Draws of responses for linear predictors of any shape, with a new key for each call."""

    def __init__(self, family: Family, seed: int) -> None:
        self.seed, self.calls = seed, 0
        # A user's family compares by its density alone, so its draws are traced anew.
        is_ours = family.is_built_in
        self._draw = partial(_compiled_draw, family) if is_ours else jax.jit(partial(draw, family))

    def __call__(self, own: Params, etas: Etas, sizes: Sizes) -> np.ndarray:
        self.calls += 1
        with programs.settings():
            key = as_key(for_replicates(self.seed, [self.calls], Purpose.RESPONSES)[0])
            return np.asarray(self._draw(key, own, etas, sizes))
