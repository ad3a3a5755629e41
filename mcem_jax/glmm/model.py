"""`glmm`: a hierarchical model from a formula."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Array, PyTree
from mcem_jax.glmm import families
from mcem_jax.glmm.analysis import simulation
from mcem_jax.glmm.analysis.mixed_fit import MixedFit
from mcem_jax.glmm.design.design import SIMULATED, Design
from mcem_jax.glmm.formula.formula import Formula
from mcem_jax.glmm.likelihood import binding
from mcem_jax.glmm.likelihood.model import FormulaModel
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.data import columns
from mcem_jax.model.kinds.base import Simulator
from mcem_jax.results.fit import AfterFit
from mcem_jax.results.record import Header, Record


class MixedModel(FormulaModel):
    """A formula model whose fits can predict, and which can simulate."""

    def __repr__(self) -> str:
        options = {"family": self.family.name, "link": self.family.link} | self.formula.options
        shown = (f"{name}={value!r}" for name, value in options.items() if value is not None)
        return f"glmm({self.formula.text!r}, {', '.join(shown)})"

    def result(self, header: Header, record: Record, deferred: AfterFit, bound: Bound) -> MixedFit:
        assert isinstance(bound, binding.BoundFormula)
        return MixedFit(bound.design, header, record, deferred)

    def check_simulator(self) -> None:
        """Every formula model can simulate."""

    def simulator(self, data: Any, params: Mapping[str, ArrayLike]) -> Callable[[Array], PyTree]:
        """Its data sets hold the new response in a column that formula models read in place of
        their own, so that a model with another right-hand side can be fitted to them too."""
        design = Design.of(self.formula, self.family, data)
        binding.parameters(design).check_whole(params)
        names = [name for name in columns.names_of(data) if isinstance(name, str)]
        complete, counts = np.flatnonzero(design.frame.complete), design.response.counts
        if counts is not None and (counts != 1).any():
            rows = complete[simulation.each_row(design.response)]
            singly = {name: columns.sliceable(data, name)[rows] for name in names}
            return self.simulator(singly | {str(self.formula.weights): np.ones(len(rows))}, params)
        values = {name: np.asarray(value, float) for name, value in params.items()}
        draw = simulation.response_sampler(design, values)
        kept = {name: data[name] for name in names}
        absent = np.full(len(design.frame.complete), np.nan)

        def simulate(key: Array) -> PyTree:
            return kept | {SIMULATED: jnp.asarray(absent).at[complete].set(draw(key))}

        return Simulator(simulate)


def glmm(
    formula: str,
    family: str | families.Family = "gaussian",
    link: str | None = None,
    *,
    weights: str | None = None,
    zero_inflation: str | None = None,
    dispersion: str | None = None,
) -> MixedModel:
    """A generalised linear mixed model from an lme4 formula such as `"y ~ x + (x|g)"`.

    Args:
        formula: it is data: it may call only the listed functions, and runs no other code.
        family: a name, such as binomial, poisson or beta, or an `mc.Family`.
        link: such as probit or cloglog; by default the family's usual one.
        weights: a column: the trials of a binomial proportion, the precision of a normal response,
            and otherwise the count of identical rows.
        zero_inflation: a formula such as `"~ 1"` for the logit of the share of extra zeros.
        dispersion: a formula for the log of the family's first parameter.

    Example:
        >>> _, data = mc.examples.logit_normal()
        >>> mc.fit(mc.glmm("y ~ x + (1|subject)", "binomial"), data).names
        ['Intercept', 'x', 'sd(1|subject)']
    """
    if not isinstance(family, families.Family):
        family = families.family(family, link)
    elif link is not None:
        raise ValueError("a Family of your own has its link in its functions; leave link out")
    return MixedModel(Formula(formula, weights, zero_inflation, dispersion), family)
