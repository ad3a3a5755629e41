"""`glmm`: a hierarchical model from a formula."""

import warnings
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Array, Columns, PyTree, repeated
from mcem_jax.glmm import families
from mcem_jax.glmm.analysis.marginal.asking import Asked
from mcem_jax.glmm.analysis.mixed_fit import MixedFit
from mcem_jax.glmm.analysis.mixed_fits import MixedFits
from mcem_jax.glmm.design.constants import transforms
from mcem_jax.glmm.design.design import SIMULATED, Design
from mcem_jax.glmm.design.varying import Varied
from mcem_jax.glmm.formula.expressions import names_in
from mcem_jax.glmm.formula.formula import ZEROS, Formula
from mcem_jax.glmm.formula.known import read as read_known
from mcem_jax.glmm.likelihood import binding
from mcem_jax.glmm.likelihood.model import FormulaModel
from mcem_jax.glmm.rows import planning, simulation
from mcem_jax.glmm.working import batches, sharing
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.binding.options import Options, Traces, once
from mcem_jax.model.binding.variants import Example, differing_columns, on_the_device
from mcem_jax.model.data import columns
from mcem_jax.model.kinds.base import Simulator
from mcem_jax.model.kinds.planned import Plan
from mcem_jax.results.fit import AfterFit, Fit
from mcem_jax.results.record import Header, Record
from mcem_jax.results.tested_fits import AfterFits
from mcem_jax.results.wald.hypotheses import Hypotheses
from mcem_jax.results.wald.inference import Claim


class MixedModel(FormulaModel):
    """A formula model whose fits can predict, and which can simulate."""

    def __repr__(self) -> str:
        options = {"family": self.family.name, "link": self.family.link} | self.formula.options
        options |= {"known": ", ".join(self.formula.known) or None}
        shown = (f"{name}={value!r}" for name, value in options.items() if value is not None)
        return f"glmm({self.formula.text!r}, {', '.join(shown)})"

    def result(self, header: Header, record: Record, deferred: AfterFit, bound: Bound) -> MixedFit:
        assert isinstance(bound, binding.BoundFormula)
        return MixedFit(bound.design, header, record, deferred)

    def results(self, header: Header, record: Record, after: AfterFits) -> MixedFits:
        return MixedFits(header, record, after)

    def corrections(
        self,
        datasets: Sequence[object],
        example: Example,
        header: Header,
        record: Record,
        wanted: str,
        options: Options,
    ) -> Iterator[tuple[np.ndarray, Columns]]:
        assert isinstance(example.bound, binding.BoundFormula)
        design, varied = example.bound.design, None
        differing = differing_columns(datasets, example.data) if sharing.can_share(design) else None
        if differing and options.on_a_device:
            differing = on_the_device(differing)
        if differing:
            varied = Varied.of(design, differing)
        elif differing is not None:
            varied = Varied(repeated(design.response.y, len(datasets)))

        def design_of(place: int) -> Design:
            return self._design_of(datasets[place])

        traces: Traces = once(options.traces, "corrections", dict)
        return batches.in_parts(design, varied, design_of, header, record, wanted, traces)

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

    def like(self, pilot: Fit, is_analysis: bool = False) -> "MixedModel":
        if not isinstance(pilot, MixedFit):
            if transforms(self.formula) and not is_analysis:
                raise ValueError(
                    "this pilot holds no data, and so not the constants of the formula's "
                    "transforms; give the pilot's own single fit"
                )
            return self
        given = replace(pilot._design.predictors.constants, levels={}, is_partial=False)
        is_dated = any(
            getattr(own, "seconds", None) is not None
            for own in pilot._design.frame.columns.values()
        )
        given = given if is_dated else replace(given, time_unit=None)
        given = replace(given, values={}) if is_analysis else given
        return self._with(_orders=self._orders_in(pilot._design), _constants=given)

    def planned(
        self, design: object, params: Mapping[str, ArrayLike], replicates: int, seed: int
    ) -> tuple[Columns, np.ndarray]:
        table, whole = self._planned_design(design, params)
        has_no_response = whole.frame.gaps.get(names_in(self.formula.response)[0], False)
        if dropped := int((~(whole.frame.complete | has_no_response)).sum()):
            cause = "a missing value or a weight of 0"
            warnings.warn(f"the design loses {dropped:,} of its rows, for {cause}", stacklevel=4)
        return table, planning.responses(whole, planning.checked(whole, params), replicates, seed)

    def planned_once(
        self, design: object, params: Mapping[str, ArrayLike], seed: int
    ) -> tuple[Columns, np.ndarray]:
        table, whole = self._planned_design(design, params)
        values = planning.checked(whole, params)
        return table, planning.responses(whole, values, 1, seed, planning.FOR_ONE)

    def _planned_design(
        self, design: object, params: Mapping[str, ArrayLike]
    ) -> tuple[Columns, Design]:
        table = planning.completed(self.formula, self.family, design, params)
        given = self._design_of(table)
        singly = planning.written_out(given, table)
        if singly is table:
            return table, given
        return singly, self._with(_constants=given.predictors.constants)._design_of(singly)

    def for_planned(self, plan: Plan) -> Plan:
        source = plan.model
        assert isinstance(source, MixedModel)
        table = planning.completed(self.formula, self.family, plan.table, plan.params)
        name = names_in(self.formula.response)[0]
        fills_a_column = planning.fills_a_column(source.formula)
        if not fills_a_column and self._response != source._response:
            raise ValueError(
                "the analysis must have the response of the model that is simulated, unless that "
                "is a plain column or cbind(y, n - y)"
            )
        if not fills_a_column or self.formula.censored or self._reading == source._reading:
            return plan._replace(
                model=self._with(_responses_as=SIMULATED), table=table, column=SIMULATED
            )
        # Another response or family transforms and checks the values, as it would real data.
        responses = planning.as_a_column(source._design_of(plan.table), plan.responses)
        return Plan(self, table, plan.params, responses, name)

    @property
    def _response(self) -> tuple[bool, list[str]]:
        return self.formula.censored, list(map(self.formula.show, self.formula.response))

    @property
    def _reading(self) -> tuple[object, ...]:
        """All that decides what the model makes of a column of responses."""
        return self._response, self.family, self.formula.weights, ZEROS in self.formula.fixed

    def contrasts_on(self, table: Columns, arguments: Mapping[str, object]) -> list[str]:
        return Asked.of(self._design_of(table), Claim(), **arguments).comparison.names  # type: ignore[arg-type]

    def under_the_null(
        self, table: Columns, test: str, fixed: Container[str]
    ) -> tuple["MixedModel", list[str]]:
        predictors = self._design_of(table).predictors
        hypotheses = Hypotheses(predictors.names, predictors.terms, predictors.hypotheses, fixed)
        sums = hypotheses.solved(hypotheses.named(test))
        return self._with(formula=self.formula.under(sums)), list(sums)


def glmm(
    formula: str,
    family: str | families.Family = "gaussian",
    link: str | None = None,
    *,
    weights: str | None = None,
    zero_inflation: str | None = None,
    dispersion: str | None = None,
    residual: str | None = None,
    known: Mapping[str, object] | None = None,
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
        residual: for a normal response, the residuals' covariance, such as `"us(visit|id)"`. It may
            be us, cs, csh, toep, toeph, ar1, ar1h or ou; an h gives each visit its own SD.
        known: for a grouping, its levels' covariance up to a factor. That is a data frame whose
            index and columns are the levels, or an `mc.Precision`.

    Example:
        >>> _, data = mc.examples.logit_normal()
        >>> mc.fit(mc.glmm("y ~ x + (1|subject)", "binomial"), data).names
        ['Intercept', 'x', 'sd(1|subject)']
    """
    if not isinstance(family, families.Family):
        family = families.family(family, link)
    elif link is not None:
        raise ValueError("a Family of your own has its link in its functions; leave link out")
    parsed = Formula(formula, weights, zero_inflation, dispersion, residual, read_known(known))
    parsed.refuse_foreign_bars()
    return MixedModel(parsed, family)
