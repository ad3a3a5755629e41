"""A fitted formula on some rows: their linear predictors, and the response's moments."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.compiling import programs
from mcem_jax.glmm.density import dispersed
from mcem_jax.glmm.formula import DISPERSION, MAIN, ZEROS
from mcem_jax.glmm.frame import Frame
from mcem_jax.results.derived import spread

Etas = dict[str, Any]  # an array for each linear predictor
_NODES = {
    MAIN: np.linspace(-12, 12, 241),
    ZEROS: np.linspace(-7, 7, 141),
    DISPERSION: np.linspace(-4, 4, 11),
}
_CHUNK = 2048  # rows, each with its nodes
_STEP = 1e-3  # standard errors, for differences


class Rows:
    """At a `level` of `MixedFit.predict`."""

    def __init__(self, design: Any, frame: Frame, level: str) -> None:
        self.design, self.frame, self.level, predictors = design, frame, level, design.predictors
        self.x = {channel: part.x_on(frame) for channel, part in predictors.parts.items()}
        self.offsets = {
            channel: part.offset_on(frame) for channel, part in predictors.parts.items()
        }
        self.z = {g: g.on(frame) for g in predictors.groupings if level != "population"}

    def fixed(self, params: dict[str, Any]) -> Etas:
        betas = self.design.values(params)[0]
        return {
            channel: x @ betas[channel] + self.offsets[channel] for channel, x in self.x.items()
        }

    def variances(self, params: dict[str, Any], shares: dict[Any, Any] | None = None) -> Etas:
        """Of the effects, or of the `shares` of each grouping's."""
        total = {channel: np.zeros(len(self.frame)) for channel in self.x}
        for grouping, z in self.z.items():
            each = (
                z
                @ grouping.covariance(params)
                * z
                * (1 if shares is None else shares[grouping][:, None])
            )
            for channel, column in zip(grouping.channels, each.T, strict=True):
                total[channel] += column
        return total

    def links(self, params: dict[str, Any]) -> tuple[Etas, Etas]:
        """Sparse matrices from the `joined` effects to the linear predictors, and the variances of
        the effects that the fit never saw."""
        from scipy import sparse

        blocks, shares = {c: [sparse.csr_array((len(self.frame), 0))] for c in self.x}, {}
        for grouping, z in self.z.items():
            link, shares[grouping] = grouping.link(self.frame, params)
            rows, levels = (link := link.tocoo()).coords
            dim, shape = z.shape[1], (len(z), link.shape[1] * z.shape[1])
            places = rows.repeat(dim), (levels[:, None] * dim + np.arange(dim)).ravel()
            for channel, parts in blocks.items():
                values = link.data[:, None] * z[rows] * (np.array(grouping.channels) == channel)
                parts.append(sparse.csr_array((values.ravel(), places), shape))
        return {c: sparse.hstack(parts, "csr") for c, parts in blocks.items()}, self.variances(
            params, shares
        )

    def at_mean_effects(self, fit: Any) -> Etas:
        etas = self.fixed(fit.params)
        if self.level != "conditional" or not self.z:
            return etas
        means = np.concatenate([fit.effects[grouping.name].mean.ravel() for grouping in self.z])
        return {
            channel: etas[channel] + link @ means
            for channel, link in self.links(fit.params)[0].items()
        }


def _averaged(family: Any, own: dict[str, Any], etas: Etas, sds: Etas) -> Any:
    """The predictors' effects are independent of one another."""

    def over(channel: str, function: Callable[[Any], Any]) -> Any:
        if channel not in sds:
            return function(etas.get(channel))
        weights = np.exp(-(_NODES[channel] ** 2) / 2)
        values = jax.vmap(lambda node: function(etas[channel] + node * sds[channel]))(
            _NODES[channel]
        )
        return jnp.tensordot(weights / weights.sum(), values, 1)

    def given(disp: Any) -> Any:
        params = own if disp is None else dispersed(family, own, {DISPERSION: disp})
        return over(MAIN, partial(family.mean, params))

    mean = over(DISPERSION, given)
    return mean * over(ZEROS, lambda eta: jax.nn.sigmoid(-eta)) if ZEROS in etas else mean


_compiled = jax.jit(_averaged, static_argnums=0)


def expected(
    family: Any, own: dict[str, Any], etas: Etas, variances: Etas | None = None
) -> np.ndarray:
    """The mean response of each row, over normal effects with these variances."""
    sds = {channel: np.sqrt(v) for channel, v in (variances or {}).items() if np.any(v > 0)}
    count = len(etas[MAIN])
    size = min(count, _CHUNK) if sds else count
    with programs.settings():
        # A user's family compares by its density alone, so its mean is traced anew.
        function = _compiled if family.is_built_in else _averaged
        chunks = np.resize(np.arange(count), (-(-count // size), size))
        parts = [
            function(family, own, *jax.tree.map(lambda a, at=at: a[at], (etas, sds)))
            for at in chunks
        ]
        return np.concatenate(parts)[:count]


def moments(design: Any, own: dict[str, Any], etas: Etas) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the training rows given their effects."""
    response, family = design.response, design.family
    with programs.settings():
        params, trials = (
            dispersed(family, own, etas),
            1 if response.trials is None else response.trials,
        )
        mean, variance = (
            family.mean(params, etas[MAIN]),
            family.variance(params, etas[MAIN], trials),
        )
        kept = jax.nn.sigmoid(-etas[ZEROS]) if ZEROS in etas else 1
        variance = kept * (variance + (1 - kept) * mean**2)
        return np.asarray(kept * mean), np.asarray(variance) / (
            1 if response.precisions is None else response.precisions
        )


def with_errors(fit: Any, function: Callable[[dict[str, Any]], Any]) -> tuple[np.ndarray, ...]:
    """A function of the parameters, with its standard error and MCSE by the delta method. A
    parameter on an edge counts as known."""
    value, slopes = np.asarray(function(fit.params)), []
    for name, se in fit.se.items():
        step = _STEP * se if se > 0 else 0
        ends = [
            function(fit.params | {name: fit.params[name] + move}) for move in (step, -step) if move
        ]
        slopes.append(np.subtract(*ends) / (2 * step) if ends else np.zeros(value.shape))
    jacobian, known = np.stack(slopes, -1), 1 if np.isfinite(fit._se).any() else np.nan
    return value, *(
        known * spread(jacobian, np.nan_to_num(cov)) for cov in (fit.cov, fit._record["mc_cov"][0])
    )
