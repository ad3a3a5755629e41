"""Each row's log-likelihood, with two derivatives in one of its linear predictors."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Params, Row, namespace
from mcem_jax.compiling import programs
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.varying import Varied
from mcem_jax.glmm.families import Family, Ordinal
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.likelihood.parts import PartsDensity
from mcem_jax.glmm.likelihood.response import response_rows
from mcem_jax.model.expansions import Expansion
from mcem_jax.model.problems.linear import ETA

_FURTHEST = 700.0  # a log, of a parameter that is on its edge at 0 or at infinity
_LEAST_WEIGHT = 1e-8  # as a share of the mean; a row that is not concave counts as all but unseen


class Parabolas(NamedTuple):
    """Each is (replicates, rows)."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray  # the negative of the second derivative


def as_weights(curvatures: np.ndarray) -> np.ndarray:
    xp = namespace(curvatures)
    weights = xp.fmax(curvatures, 0)
    least = _LEAST_WEIGHT * weights.mean(1, keepdims=True)
    return xp.maximum(weights, xp.where(least > 0, least, _LEAST_WEIGHT))


class RowLikelihoods:
    """The rows of some replicates on one design, at the family's own estimated parameters.
    With a built-in family, the responses and the parameters may be traced."""

    def __init__(self, design: Design, varied: Varied | None, params: Columns) -> None:
        """The responses are those of the `varied` data sets, or for None the design's own."""
        self.family = design.family
        if varied is None:
            response = design.response
            rows = response_rows(design)
        else:
            response = varied.response(design)
            rows = self.family.rows(response)
        self.xp = namespace(response.y)
        self.counts = response.counts
        self.rows: Row = {name: self.xp.asarray(own, float) for name, own in rows.items()}
        self.rows.pop("count", None)
        self.own = {
            entry.name: self.xp.stack([params[name] for name in entry.names], -1)
            for entry in design.own
        }
        widths = tuple((component, 0) for component in design.predictors.parts)
        self.density = PartsDensity(self.family, (), widths=widths)

    def at(self, etas: Columns, component: str) -> Parabolas:
        """Return the parabolas in one component. Any offsets are in the `etas`."""
        shape = etas[MAIN].shape
        with np.errstate(all="ignore"):
            if self.family.is_built_in:
                found = self._written_out(etas, component)
            else:
                found = self._by_autodiff(etas, component)
        counted = found if self.counts is None else (self.counts * own for own in found)
        return Parabolas._make(self.xp.broadcast_to(own, shape) for own in counted)

    def values(self, etas: Columns) -> np.ndarray:
        """Return each row's whole log-likelihood, as if it were counted once."""
        with np.errstate(all="ignore"):
            if not self.family.is_built_in:
                return self._by_autodiff(etas, MAIN).value
            row, own = self._arguments(etas, MAIN)
            varying = self.density.expand(row, etas[MAIN], own)
            return np.asarray(varying.value + self.density.expand_rest(row, own).value)

    def _arguments(self, etas: Columns, component: str) -> tuple[Row, list[Expansion]]:
        """Return what `LinearDensity.expand` takes beside the main predictor."""
        xp, further = self.xp, [name for name in etas if name != MAIN]
        row = self.rows | {f"{name}offset": np.zeros(1) for name in further}
        own = [
            Expansion.variable(etas[name], ETA + 1) if name == component else Expansion(etas[name])
            for name in further
        ]
        if not isinstance(self.family, Ordinal):
            logs = (xp.log(value).clip(-_FURTHEST, _FURTHEST) for value in self.own.values())
            return row, [*own, *map(Expansion, logs)]
        categories, thresholds = xp.atleast_2d(row["y"]).astype(int), self.own["thresholds"]
        row["has upper"] = 1.0 * (categories < thresholds.shape[1])
        padded = xp.pad(thresholds, ((0, 0), (1, 1)))
        return row, [Expansion(xp.take_along_axis(padded, categories + up, 1)) for up in (0, 1)]

    def _written_out(self, etas: Columns, component: str) -> Parabolas:
        row, own = self._arguments(etas, component)
        found, number = self.density.expand(row, etas[MAIN], own), ETA
        if component != MAIN:
            found, number = found + self.density.expand_rest(row, own), ETA + 1
        slope, bend = found.gradient.get(number, 0.0), found.hessian.get((number, number), 0.0)
        return Parabolas._make(self.xp.asarray(own, float) for own in (found.value, slope, -bend))

    def _by_autodiff(self, etas: Columns, component: str) -> Parabolas:
        """A user's family has no derivatives written out, and comes one replicate at a time."""
        own = {name: value.item() for name, value in self.own.items()}
        of_one = {name: eta[0] for name, eta in etas.items()}
        with programs.settings():
            found = _differentiated(self.family, component, own, self.rows, of_one)
        return Parabolas._make(np.asarray(part)[None] for part in found)


def _differentiated(
    family: Family, component: str, own: Params, rows: Row, etas: Columns
) -> tuple[Array, Array, Array]:
    of_rows = jax.vmap(partial(PartsDensity(family, ()).given_predictors, own))

    def with_slopes(eta: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: of_rows(rows, etas | {component: at}), (eta,), (ones,))

    ones = jnp.ones(len(etas[component]))
    (value, slope), (_, bend) = jax.jvp(with_slopes, (jnp.array(etas[component]),), (ones,))
    return value, slope, -bend
