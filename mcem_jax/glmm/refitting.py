"""Going back to the engine from a formula fit: for a loaded one, and to drop terms."""

from typing import Any

import numpy as np

from mcem_jax.compiling import programs
from mcem_jax.engine.deferred import Deferred
from mcem_jax.engine.fit import fit as fit_one
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.glmm.design import Design
from mcem_jax.glmm.model import MixedModel
from mcem_jax.results import intervals
from mcem_jax.results.record import Record
from mcem_jax.results.tables import Table


def revived(fit: Any) -> Deferred:
    """A file holds a formula's data, so its density can be made again; a prior cannot."""
    design, header = fit._design, fit._header
    model = MixedModel(design.formula, design.family)
    request = Request.of(model, None, header.seed, None, PRECISION, header.fixed or None)
    with programs.settings():
        bound = request.bind(design, "shared")
        place = {"free": design.near(bound, fit.params)[None], "standardised": np.array([True])}
    return Deferred(request, lambda request: bound, Record(fit._record | place), 0)


def drop1(fit: Any) -> Table:
    design, header, smaller = fit._design, fit._header, {}
    fit._check_maximum("compare")
    precision = getattr(fit._engine.request.method.stop, "precision", PRECISION)
    for channel, fixed in design.formula.fixed.items():
        for term in fixed.terms:
            if any({*term} < {*other} for other in fixed.terms):
                continue
            less = Design(design.formula.without(channel, term), design.family, design.frame)
            gone = {*design.predictors.names} - {*less.predictors.names}
            held = {name: value for name, value in header.fixed.items() if name not in gone}
            smaller[channel + ":".join(term)] = fit_one(
                MixedModel(less.formula, less.family),
                less,
                seed=header.seed,
                precision=precision,
                fixed=held or None,
            )
    tests = [intervals.ratio(other, fit) if other.converged else None for other in smaller.values()]
    note = f"With every term, the AIC is {fit.aic:.2f}."
    columns = intervals.test_columns(list(smaller.values()), tests)
    return Table("Each term left out in turn", list(smaller), columns, note, "term")


def is_within(small: Any, large: Any) -> bool:
    """Whether one design's terms, or the span of its columns, are among the other's."""
    for channel, part in small.predictors.parts.items():
        other = large.predictors.parts.get(channel)
        if other is not None and not {*part.names} <= {*other.names}:
            terms, wider = (
                {*map(frozenset, d.formula.fixed[channel].terms)} for d in (small, large)
            )
            x, basis = part.matrix.values, other.matrix.values
            gaps = x - basis @ np.linalg.lstsq(basis, x)[0]
            if not (terms <= wider or np.allclose(gaps / abs(x).max(0), 0, atol=1e-6)):
                return False
    kept = [
        {frozenset(grouping.columns) for grouping in d.predictors.groupings} for d in (small, large)
    ]
    return kept[0] <= kept[1]
