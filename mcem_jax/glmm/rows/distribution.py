"""The distribution of some rows' responses, with every option of the model in it.

All that predicts, simulates, checks or shares out variance gets it from `Rows.distribution`, and
never asks a family itself.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Function, Params, ceil_div, take
from mcem_jax.compiling import programs
from mcem_jax.glmm.families.base import Family
from mcem_jax.glmm.families.randomness import Random
from mcem_jax.glmm.formula.formula import DISPERSION, MAIN, ZEROS
from mcem_jax.glmm.likelihood.parts import dispersed
from mcem_jax.node import Node, static
from mcem_jax.written.uncompiled import in_numpy

Etas: TypeAlias = dict[str, Array]  # for each component, its linear predictor or the like
_NODES = {  # for averaging over a standard normal effect, by the trapezoid rule
    MAIN: np.linspace(-12, 12, 241),
    ZEROS: np.linspace(-7, 7, 141),
    DISPERSION: np.linspace(-6, 6, 15),
}
_CHUNK = 2048  # rows, each with its nodes
_WORTH_COMPILING = 2**21  # rows times nodes, which take NumPy as long as compiling would
_ZEROS_STREAM = 2**20  # of a key, beyond any that a family splits from it


class Sizes(NamedTuple):
    """What a row's response depends on beside the parameters and its linear predictors."""

    trials: np.ndarray | None = None
    precisions: np.ndarray | None = None


class Distribution(Node):
    """Rows are on the last axis. Parameters and predictors may have draws on a first."""

    family: Family = static()
    own: Params  # the family's parameters
    etas: Etas  # with the offsets, and any effects that are known
    sds: Etas  # of normal effects that `mean` and `latent_variance` average over
    sizes: Sizes

    def over_effects(self, variances: Etas) -> "Distribution":
        sds = {name: np.sqrt(own) for name, own in variances.items() if np.any(own > 0)}
        return self.replace(sds=sds)

    def take(self, rows: np.ndarray | int) -> "Distribution":
        etas, sds, sizes = take((self.etas, self.sds, self.sizes), rows)
        return self.replace(etas=etas, sds=sds, sizes=sizes)

    def mean(self) -> np.ndarray:
        """A share for a binomial response; for an ordinal one, chances on a further axis."""
        return self.replace(sizes=Sizes())._in_chunks(_mean)

    def variance(self) -> np.ndarray:
        """On the scale of the mean, given the effects."""
        return self._in_chunks(_variance)

    def latent_variance(self) -> np.ndarray:
        """What a row that is no extra zero adds on the scale of the main predictor."""
        return self._in_chunks(_latent_variance)

    def draw(self, random: Random) -> Array:
        """A JAX function, given the effects. It gives successes, and values before censoring."""
        y = self.family.draw(random, self._params(self.etas), self.etas[MAIN], self.sizes.trials)
        if ZEROS not in self.etas:
            return y
        thresholds = random.apart(_ZEROS_STREAM).draw("logistic", shape=y.shape)
        return jnp.where(thresholds < self.etas[ZEROS], 0, y)

    def _params(self, etas: Etas) -> Params:
        """The family's, for each row."""
        params = dispersed(self.family, self.own, etas)
        if self.sizes.precisions is None:
            return params
        return params | {"sigma": params["sigma"] / jnp.sqrt(self.sizes.precisions)}

    def _over(self, component: str, function: Callable[[Array], Array]) -> Array:
        """The average of a function of one predictor. The components' effects are independent."""
        eta = self.etas[component]
        if component not in self.sds:
            return function(eta)
        nodes = _NODES[component]
        weights = np.exp(-(nodes**2) / 2)
        values = jax.vmap(lambda node: function(eta + node * self.sds[component]))(nodes)
        return jnp.tensordot(weights / weights.sum(), values, 1)

    def _over_dispersion(self, function: Callable[[Params], Array]) -> Array:
        if DISPERSION not in self.etas:
            return function(self._params({}))
        return self._over(DISPERSION, lambda eta: function(self._params({DISPERSION: eta})))

    def _not_extra_zero(self) -> Array | float:
        return self._over(ZEROS, lambda eta: jax.nn.sigmoid(-eta)) if ZEROS in self.etas else 1.0

    def _in_chunks(self, function: Callable[["Distribution"], Array]) -> np.ndarray:
        # A user's family compares by its density alone, so its other functions are traced anew.
        run = compiled(function) if self.family.is_built_in else function
        values = self.etas[MAIN].size * math.prod(len(_NODES[name]) for name in self.sds)
        if self.family.is_built_in and values < _WORTH_COMPILING:
            run = partial(in_numpy, function)  # type: ignore[arg-type]
        with programs.settings():
            if not self.sds:
                return np.asarray(run(self))
            count = len(self.etas[MAIN])
            size = min(count, _CHUNK)
            chunks = np.resize(np.arange(count), (ceil_div(count, size), size))
            return np.concatenate([run(self.take(rows)) for rows in chunks])[:count]


@cache
def compiled(function: Function) -> Function:
    return jax.jit(function)


def _mean(of: Distribution) -> Array:
    def given(params: Params) -> Array:
        return of._over(MAIN, partial(of.family.mean, params))

    return of._over_dispersion(given) * of._not_extra_zero()


def _variance(of: Distribution) -> Array:
    params, eta, share = of._params(of.etas), of.etas[MAIN], of._not_extra_zero()
    variance = of.family.variance(params, eta, 1 if of.sizes.trials is None else of.sizes.trials)
    return share * (variance + (1 - share) * of.family.mean(params, eta) ** 2)


def _latent_variance(of: Distribution) -> Array:
    eta = of.etas[MAIN]
    return of._over_dispersion(lambda params: of.family.latent_variance(params, eta) + 0 * eta)
