"""Going back to the engine from a formula fit: for a loaded one, and to drop terms."""

import numpy as np

from mcem_jax.compiling import programs
from mcem_jax.engine.after.deferred import Deferred
from mcem_jax.engine.fit import fit as fit_one
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.likelihood.binding import BoundFormula
from mcem_jax.glmm.likelihood.model import FormulaModel
from mcem_jax.results import comparison
from mcem_jax.results.fit import Fit
from mcem_jax.results.record import Record
from mcem_jax.results.tables import Table

_SPANNED = 1e-6  # what rounding leaves of a column that others span, as a share of its size


def revived(fit: FormulaFit) -> Deferred:
    """A file holds a formula's data, so its density can be made again; a prior cannot."""
    design, header = fit._design, fit._header
    model = FormulaModel(design.formula, design.family)
    request = Request.of(model, None, header.seed, None, PRECISION, header.fixed or None)
    with programs.settings():
        bound = model.bind([design], request.options(shares_programs=True)).only()
        assert isinstance(bound, BoundFormula)
        theta = bound.near(fit.params)
    record = Record(fit._record | {"free": theta[None], "standardised": np.array([True])})
    return Deferred(request, lambda request: bound, record, 0)


def drop1(fit: FormulaFit) -> Table:
    """See `MixedFit.drop1`."""
    fit._check_maximum("compare")
    smaller = {}
    for component, fixed in fit._design.formula.fixed.items():
        for term in fixed.terms:
            is_in_a_higher_term = any(set(term) < set(other) for other in fixed.terms)
            if not is_in_a_higher_term:
                smaller[component + ":".join(term)] = _without(fit, component, term)
    fits = list(smaller.values())
    tests = [comparison.ratio(other, fit) if other.converged else None for other in fits]
    note = f"With every term, the AIC is {fit.aic:.2f}."
    columns = comparison.test_columns(fits, tests)
    return Table("Each term left out in turn", list(smaller), columns, note, "term")


def _without(fit: FormulaFit, component: str, term: tuple[str, ...]) -> Fit:
    design, header = fit._design, fit._header
    less = Design(design.formula.without(component, term), design.family, design.frame)
    gone = set(design.predictors.names) - set(less.predictors.names)
    held = {name: value for name, value in header.fixed.items() if name not in gone}
    model = FormulaModel(less.formula, less.family)
    return fit_one(
        model, less, seed=header.seed, precision=fit._engine.precision, fixed=held or None
    )


def is_within(small: Design, large: Design) -> bool:
    """Whether one design's terms, or the span of its columns, are among the other's."""

    def terms(design: Design, component: str) -> set[frozenset[str]]:
        return set(map(frozenset, design.formula.fixed[component].terms))

    def groupings(design: Design) -> set[frozenset[str]]:
        return {frozenset(grouping.columns) for grouping in design.predictors.groupings}

    for component, part in small.predictors.parts.items():
        other = large.predictors.parts.get(component)
        if other is None or set(part.names) <= set(other.names):
            continue
        x, basis = part.matrix.values, other.matrix.values
        gaps = x - basis @ np.linalg.lstsq(basis, x)[0]
        is_spanned = np.allclose(gaps / abs(x).max(0), 0, atol=_SPANNED)
        if not (is_spanned or terms(small, component) <= terms(large, component)):
            return False
    return groupings(small) <= groupings(large)
