"""A fitted formula on some rows: their linear predictors, and the response's moments."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Params, ceil_div, take
from mcem_jax.compiling import programs
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.groupings import Grouping
from mcem_jax.glmm.families.base import Family
from mcem_jax.glmm.formula.formula import DISPERSION, MAIN, ZEROS
from mcem_jax.glmm.frame import Frame
from mcem_jax.glmm.likelihood.density import dispersed
from mcem_jax.results.derived import spread

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Etas: TypeAlias = dict[str, Array]  # for each component, its linear predictor or the like
_NODES = {  # for averaging over a standard normal effect, by the trapezoid rule
    MAIN: np.linspace(-12, 12, 241),
    ZEROS: np.linspace(-7, 7, 141),
    DISPERSION: np.linspace(-4, 4, 11),
}
_CHUNK = 2048  # rows, each with its nodes
_STEP = 1e-3  # standard errors, for differences


class Rows:
    """At a `level` of `MixedFit.predict`."""

    def __init__(self, design: Design, frame: Frame, level: str) -> None:
        self.design, self.frame, self.level = design, frame, level
        parts = design.predictors.parts
        self.x = {component: part.x_on(frame) for component, part in parts.items()}
        self.offsets = {component: part.offset_on(frame) for component, part in parts.items()}
        groupings = [] if level == "population" else design.predictors.groupings
        self.z = {grouping: grouping.on(frame) for grouping in groupings}

    def fixed(self, params: Columns) -> Etas:
        betas = self.design.values(params)[0]
        return {name: x @ betas[name] + self.offsets[name] for name, x in self.x.items()}

    def variances(self, params: Columns, shares: dict[Grouping, np.ndarray] | None = None) -> Etas:
        """Of the effects, or of the `shares` of each grouping's."""
        total: Etas = {component: np.zeros(len(self.frame)) for component in self.x}
        for grouping, z in self.z.items():
            by_effect = z @ grouping.covariance(params) * z
            if shares is not None:
                by_effect *= shares[grouping][:, None]
            for component, column in zip(grouping.components, by_effect.T, strict=True):
                total[component] += column
        return total

    def links(self, params: Columns) -> tuple[dict[str, "csr_array"], Etas]:
        """Sparse matrices from all the effects, in one vector, to the linear predictors; and the
        variances of the effects that the fit never saw."""
        from scipy import sparse

        blocks = {component: [sparse.csr_array((len(self.frame), 0))] for component in self.x}
        unseen = {}
        for grouping, z in self.z.items():
            link, unseen[grouping] = grouping.link(self.frame, params)
            entries, dim = link.tocoo(), z.shape[1]
            rows, levels = entries.coords
            places = rows.repeat(dim), (levels[:, None] * dim + np.arange(dim)).ravel()
            shape = len(z), link.shape[1] * dim
            for component, parts in blocks.items():
                values = entries.data[:, None] * z[rows] * grouping.acts_on(component)
                parts.append(sparse.csr_array((values.ravel(), places), shape))
        links = {component: sparse.hstack(parts, "csr") for component, parts in blocks.items()}
        return links, self.variances(params, unseen)

    def at_mean_effects(self, fit: FormulaFit) -> Etas:
        etas = self.fixed(fit.params)
        if self.level != "conditional" or not self.z:
            return etas
        means = np.concatenate([fit.effects[grouping.name].mean.ravel() for grouping in self.z])
        links = self.links(fit.params)[0]
        return {component: etas[component] + link @ means for component, link in links.items()}


def _averaged(family: Family, own: Params, etas: Etas, sds: Etas) -> Array:
    """The components' effects are independent of one another."""

    def over(component: str, function: Callable[[Array], Array]) -> Array:
        if component not in sds:
            return function(etas[component])
        nodes = _NODES[component]
        weights = np.exp(-(nodes**2) / 2)
        values = jax.vmap(lambda node: function(etas[component] + node * sds[component]))(nodes)
        return jnp.tensordot(weights / weights.sum(), values, 1)

    def given(params: Params) -> Array:
        return over(MAIN, partial(family.mean, params))

    if DISPERSION in etas:
        mean = over(DISPERSION, lambda eta: given(dispersed(family, own, {DISPERSION: eta})))
    else:
        mean = given(own)
    return mean * over(ZEROS, lambda eta: jax.nn.sigmoid(-eta)) if ZEROS in etas else mean


_compiled = jax.jit(_averaged, static_argnums=0)


def expected(family: Family, own: Params, etas: Etas, variances: Etas | None = None) -> np.ndarray:
    """The mean response of each row, over normal effects with these variances."""
    sds: Etas = {
        name: np.sqrt(values) for name, values in (variances or {}).items() if np.any(values > 0)
    }
    count = len(etas[MAIN])
    size = min(count, _CHUNK) if sds else count
    chunks = np.resize(np.arange(count), (ceil_div(count, size), size))
    # A user's family compares by its density alone, so its mean is traced anew.
    averaged = _compiled if family.is_built_in else _averaged
    with programs.settings():
        parts = [averaged(family, own, take(etas, rows), take(sds, rows)) for rows in chunks]
        return np.concatenate(parts)[:count]


def moments(design: Design, own: Params, etas: Etas) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the training rows given their effects."""
    response, family = design.response, design.family
    trials = 1 if response.trials is None else response.trials
    precisions = 1 if response.precisions is None else response.precisions
    with programs.settings():
        params = dispersed(family, own, etas)
        mean = family.mean(params, etas[MAIN])
        variance = family.variance(params, etas[MAIN], trials)
        not_extra_zero = jax.nn.sigmoid(-etas[ZEROS]) if ZEROS in etas else 1
        variance = not_extra_zero * (variance + (1 - not_extra_zero) * mean**2)
        return np.asarray(not_extra_zero * mean), np.asarray(variance) / precisions


def with_errors(
    fit: FormulaFit, function: Callable[[Columns], Array]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A function of the parameters, with its standard error and MCSE by the delta method. A
    parameter on an edge counts as known."""
    value = np.asarray(function(fit.params))

    def slope(name: str) -> Array:
        step = _STEP * fit.se[name]
        if not step > 0:
            return np.zeros(value.shape)
        up, down = (function(fit.params | {name: fit.params[name] + to}) for to in (step, -step))
        return (up - down) / (2 * step)

    jacobian = np.stack([slope(name) for name in fit.se], -1)
    known = 1 if np.isfinite(fit._se).any() else np.nan
    se = spread(jacobian, np.nan_to_num(fit.cov))
    mcse = spread(jacobian, np.nan_to_num(fit._record["mc_cov"][0]))
    return value, known * se, known * mcse
