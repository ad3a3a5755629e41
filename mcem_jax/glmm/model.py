"""`glmm`: a hierarchical model from a formula."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.glmm import binding, families, own_family, simulation
from mcem_jax.glmm.design import SIMULATED, Design
from mcem_jax.glmm.expressions import names_in
from mcem_jax.glmm.formula import DISPERSION, ZEROS, Formula
from mcem_jax.glmm.frame import Factor, Orders
from mcem_jax.model import columns
from mcem_jax.model.models import Hierarchical, Simulator, Traces
from mcem_jax.model.problem import Alike, Bound


class MixedModel(Hierarchical):
    """A `Hierarchical` model whose parameters and effects are settled when it meets its data."""

    _orders: Orders = {}  # of the factors' levels, and the unit of time, where a batch sets them
    _time_unit: str | None = None

    def __init__(self, formula: Formula, family: families.Family) -> None:
        self.formula, self.family, given = formula, family, formula.fixed
        if DISPERSION in given and not family.own:
            raise ValueError(f'family "{family.name}" has no dispersion parameter to model')
        if ZEROS in given and (formula.censored or isinstance(family, families.Ordinal)):
            raise ValueError("zero_inflation does not go with an ordinal or a censored response")

    def __repr__(self) -> str:
        options = {"family": self.family.name, "link": self.family.link} | self.formula.options
        shown = (f"{name}={value!r}" for name, value in options.items() if value is not None)
        return f"glmm({self.formula.text!r}, {', '.join(shown)})"

    def guarded(self) -> "MixedModel":
        return self._with(family=own_family.with_guards(self.family))

    def coded_like(self, bound: Bound, time_unit: str) -> "MixedModel":
        measured = names_in([*self.formula.response, *self.formula.variables.values()])
        found = bound.design.frame.columns
        orders = {name: found[name] for name in measured if isinstance(found.get(name), Factor)}
        return self._with(_orders=orders, _time_unit=time_unit)

    def _design(self, data: Any) -> Design:
        return Design.of(self.formula, self.family, data, self._orders, self._time_unit)

    def bind(self, data: Any, padding: str = "fine", traces: Traces | None = None) -> Bound:
        return self._design(data).bind(padding)

    def bind_standard(self, data: Any, padding: str, traces: Traces) -> Bound:
        return self._design(data).bind(padding, standard=True)

    def bind_alike(self, bound: Bound, stacks: dict[Any, np.ndarray]) -> list[Alike] | None:
        """Where only a numeric response differs."""
        design, (first, *others) = bound.design, self.formula.response
        name = SIMULATED if SIMULATED in design.frame.columns else getattr(first, "id", None)
        if (
            list(stacks) != [name]
            or name in self.formula.predictors
            or stacks[name].dtype.kind not in "biuf"
        ):
            return None
        ys = stacks[name][:, design.frame.complete].astype(float)
        if name != SIMULATED:
            if (
                others
                or isinstance(self.family, families.Ordinal)
                or not design.frame.complete.all()
            ):
                return None
            binary = isinstance(self.family, families.Binomial)
            ys[~(np.isin(ys, (0, 1)) if binary else self.family.takes(ys))] = np.nan
        plain = self.formula.weights is None and self.family.is_built_in
        return binding.bind_alike(bound, ys) if plain else None

    def check_simulator(self) -> None:
        """Every formula model can simulate."""

    def simulator(self, data: Any, params: Any) -> Callable[[Array], Any]:
        """Its data sets hold the new response in a column that formula models read in place of
        their own, so that a model with another right-hand side can be fitted to them too."""
        design = Design.of(self.formula, self.family, data)
        design.bind("fine").problem.space.check_whole(params)
        names = [name for name in columns.names_of(data) if isinstance(name, str)]
        if design.response.counts is not None and (design.response.counts != 1).any():
            rows = np.flatnonzero(design.frame.complete)[simulation.each_row(design.response)]
            singly = {name: columns.sliceable(data, name)[rows] for name in names}
            return self.simulator(singly | {self.formula.weights: np.ones(len(rows))}, params)
        draw, rows = (
            simulation.response_sampler(design, params),
            np.flatnonzero(design.frame.complete),
        )
        kept = {name: data[name] for name in names}
        absent = np.full(len(design.frame.complete), np.nan)
        return Simulator(
            lambda key: kept | {SIMULATED: jnp.asarray(absent).at[rows].set(draw(key))}
        )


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
    """
    if not isinstance(family, families.Family):
        family = families.family(family, link)
    elif link is not None:
        raise ValueError("a Family of your own has its link in its functions; leave link out")
    return MixedModel(Formula(formula, weights, zero_inflation, dispersion), family)
