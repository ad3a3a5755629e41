"""`glmm`: a hierarchical model from a formula."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Array, Columns, PyTree
from mcem_jax.glmm import families
from mcem_jax.glmm.analysis.mixed_fit import MixedFit
from mcem_jax.glmm.design.design import SIMULATED, Design
from mcem_jax.glmm.formula.expressions import names_in
from mcem_jax.glmm.formula.formula import MAIN, ZEROS, Formula
from mcem_jax.glmm.likelihood import binding
from mcem_jax.glmm.likelihood.model import FormulaModel
from mcem_jax.glmm.rows import planning, simulation
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.data import columns
from mcem_jax.model.kinds.base import Simulator
from mcem_jax.model.kinds.planned import Plan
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
            table = {name: columns.sliceable(data, name) for name in names}
            return self.simulator(planning.written_out(design, table), params)
        values = {name: np.asarray(value, float) for name, value in params.items()}
        draw = simulation.response_sampler(design, values)
        kept = {name: data[name] for name in names}
        absent = np.full(len(design.frame.complete), np.nan)

        def simulate(key: Array) -> PyTree:
            return kept | {SIMULATED: jnp.asarray(absent).at[complete].set(draw(key))}

        return Simulator(simulate, self)

    def check_data_from(self, simulator: Simulator) -> None:
        source = simulator.model
        if not isinstance(source, MixedModel):
            return
        ours, theirs = self.formula.response[0], source.formula.response[0]
        is_of_one_column = bool(set(names_in([ours])) & set(names_in([theirs])))
        wanted, given = self.formula.show(ours), source.formula.show(theirs)
        coded = families.Binomial, families.Ordinal  # in whichever way they are written
        are_codes = isinstance(self.family, coded) and isinstance(source.family, coded)
        if is_of_one_column and wanted != given and not are_codes:
            raise ValueError(
                f"the simulator gives values of {given}, and this formula would take them for "
                f"{wanted}; fit a list of data sets, or use study.power with analysis="
            )

    # The rest is `kinds.planned.Planned`.

    @property
    def is_normal(self) -> bool:
        return self.family == families.Gaussian("identity")

    def planned(
        self, design: object, params: Mapping[str, ArrayLike], replicates: int, seed: int
    ) -> tuple[Columns, np.ndarray]:
        table = planning.completed(self.formula, self.family, design, params)
        given = Design.of(self.formula, self.family, table)
        if dropped := int((~given.frame.complete).sum()):
            cause = "a missing value or a weight of 0"
            warnings.warn(f"the design loses {dropped:,} of its rows, for {cause}", stacklevel=3)
        singly = planning.written_out(given, table)
        whole = given if singly is table else Design.of(self.formula, self.family, singly)
        return singly, planning.responses(whole, planning.checked(whole, params), replicates, seed)

    def for_planned(self, plan: Plan) -> Plan:
        source = plan.model
        assert isinstance(source, MixedModel)
        table = planning.completed(self.formula, self.family, plan.table, plan.params)
        fills_a_column = planning.fills_a_column(source.formula)
        if not fills_a_column and self._response != source._response:
            raise ValueError(
                "the analysis must have the response of the model that is simulated, unless that "
                "is a plain column or cbind(y, n - y)"
            )
        if not fills_a_column or self.formula.censored or self._reading == source._reading:
            return plan._replace(model=self._with(_responses_as=SIMULATED), table=table)
        # Another response or family transforms and checks the values, as it would real data.
        design = Design.of(source.formula, source.family, plan.table)
        return Plan(self, table, plan.params, planning.as_a_column(design, plan.responses))

    @property
    def _response(self) -> tuple[bool, list[str]]:
        return self.formula.censored, list(map(self.formula.show, self.formula.response))

    @property
    def _reading(self) -> tuple[object, ...]:
        """All that decides what the model makes of a column of responses."""
        return self._response, self.family, self.formula.weights, ZEROS in self.formula.fixed

    def without(self, term: str) -> "MixedModel | None":
        terms = self.formula.fixed[MAIN].terms
        holding = [other for other in terms if set(term.split(":")) <= set(other)]
        if [":".join(other) for other in holding] != [term]:
            return None
        return self._with(formula=self.formula.without(MAIN, holding[0]))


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
