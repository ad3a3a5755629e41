"""Binding a formula's `Varied` data sets all at once, on the host or on their device."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Array, namespace, repeated, take
from mcem_jax.compiling.blockwise import blockwise
from mcem_jax.glmm.design import between
from mcem_jax.glmm.design.varying import Varied
from mcem_jax.glmm.likelihood import degeneracy, restriction
from mcem_jax.glmm.likelihood.binding import StandardFormula, is_normal
from mcem_jax.glmm.likelihood.correlated.exact import Structure
from mcem_jax.glmm.likelihood.standard import Standard
from mcem_jax.glmm.likelihood.starts.guess import Guess, guess
from mcem_jax.kernels.marginal.problem import MarginalProblem
from mcem_jax.model.binding.options import Options
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem


class _Findings(NamedTuple):
    """The few numbers of each data set that come to the host."""

    rough: Guess
    statuses: Array  # see `degeneracy.settled`
    suspects: Array
    basis: Array | None  # of the standard columns, if they vary; see `Part`
    shift: Array | None


def is_possible(bound: StandardFormula, varied: Varied) -> bool:
    design = bound.design
    predictors = design.predictors
    if isinstance(bound.problem, MarginalProblem):
        return len(predictors.parts) == 1 and varied.x is None and varied.weights is None
    is_plain = all(grouping.is_plain for grouping in predictors.groupings)
    if not (is_plain and len(predictors.parts) == 1 and design.response.ends is None):
        return False
    if varied.x is None or bound.unrestricted is None:
        return True
    # What REML refuses, or knows to diverge, is found for one set of columns at a time.
    has_few_levels = any(len(g.levels) <= varied.x.shape[-1] for g in predictors.groupings)
    return not (has_few_levels or design.family.ends(design.response))


def stack(
    bound: StandardFormula,
    varied: Varied,
    start: Mapping[str, ArrayLike],
    held: np.ndarray,
    options: Options,
) -> Stack | None:
    """Return the stack of those that are usable and need no other precision than the `bound` one.
    The start must be one that `starts_alike`; see `holding` for the rest."""
    design, places = bound.design, varied.usable()
    if not len(places):
        return None
    if len(places) < len(varied.y):
        varied = take(varied, places)
    # The bound data set is kept beside its traces, so that no other can come to have its id.
    _, traces = options.traces.setdefault(("examined", id(bound)), (bound, {}))
    found, standard_x = blockwise(partial(_examined, bound), varied, traces)
    found = jax.tree.map(np.asarray, found)
    rough, room = found.rough, bound.standard.room
    standard = Standard(
        design.predictors, bound.space, design.own, rough.roots, room, None, is_normal(design)
    )
    if found.basis is not None and found.shift is not None:
        standard.basis, standard.shift = found.basis, found.shift

    is_overturned = options.penalised | (held & found.suspects).any(-1)
    problems = _problems(bound, standard, varied, standard_x)
    is_named = np.isin(list(bound.space.shapes), list(start))
    chosen = np.where(is_named, bound.space.start(start, bound.start), rough.start)
    whole = replace(
        Stack.repeating(bound, places),
        problems=problems.replace(known_status=found.statuses * ~is_overturned),
        starts=standard.start(rough.start),
        suspects=found.suspects & ~is_overturned[:, None],
        chosen=standard.start(chosen, start),
    )
    if not isinstance(bound.problem, GroupedProblem):
        return whole
    return whole.part(np.flatnonzero(rough.fragile == bound.problem.fragile))


def _examined(bound: StandardFormula, varied: Varied) -> tuple[_Findings, Array | None]:
    """Return the findings, and any standard columns. It is written against `xp`."""
    design = bound.design.with_values(varied.x, varied.offset)
    basis = shift = standard_x = None
    if varied.x is not None:
        main = design.predictors.main
        basis, shift, standard_x = main.basis, main.shift, main.standard_x
        if is_normal(design):  # see `Standard`; it is never on a device
            groupings = design.predictors.groupings
            turns = np.array([between.set_apart(x, groupings) for x in standard_x])
            basis, standard_x = basis @ turns, standard_x @ turns
    response = varied.response(design)
    rough = guess(design, response)
    verdicts = degeneracy.of_a_design(design, response, rough.within, bound.unrestricted)
    statuses, suspects = degeneracy.settled(verdicts, bound.space.shapes)
    return _Findings(rough, statuses, suspects, basis, shift), standard_x


def _integrated(bound: StandardFormula, standard: Standard, varied: Varied) -> Problem:
    """Return the same as `_problems`, for the exact E-step of a structure."""
    y = np.asarray(varied.y)
    offset = bound.design.predictors.main.offset if varied.offset is None else varied.offset
    problems = repeated(bound.problem, len(y))
    assert isinstance(problems, MarginalProblem) and isinstance(problems.structure, Structure)
    bases = [np.broadcast_to(basis, (len(y), *basis.shape[-2:])) for basis in standard.bases]
    return problems.replace(
        y=y - np.asarray(offset),
        scaling=repeated(bound.standard.scaling(), len(y)).replace(bases=tuple(bases)),
        bases=(*problems.structure.standard_bases(bases), problems.bases[-1]),
    )


def _problems(
    bound: StandardFormula, standard: Standard, varied: Varied, standard_x: Array | None
) -> Problem:
    """Return the bound problem for each data set, with what is its own in place."""
    design, source, y = bound.design, bound.source, varied.y
    if isinstance(bound.problem, MarginalProblem):
        return _integrated(bound, standard, varied)
    assert isinstance(bound.problem, GroupedProblem) and source is not None
    problems = repeated(bound.problem, len(y))
    response = varied.response(design)
    columns = design.family.rows(response) | {"count": response.counts, "offset": varied.offset}
    for name, column in columns.items():
        if column is not None and column.ndim > 1:
            problems.rows[name] = column.take(source, 1)
    scaling = repeated(bound.standard.scaling(), len(y))
    bases = list(scaling.bases)
    for at, basis in enumerate(standard.bases):
        if basis.ndim > 2:  # several effects, whose coordinates follow the response
            z = design.predictors.groupings[at].z @ namespace(y).asarray(basis)
            problems.rows[f"z {standard.loadings[at].key}"] = z.take(source, 1)
            bases[at] = basis
    scaling = scaling.replace(bases=tuple(bases))
    if standard_x is None:
        return problems.replace(scaling=scaling)

    problems.rows["x"] = standard_x.take(source, 1)
    scaling = scaling.replace(beta=standard.basis, shift=standard.shift)
    if problems.restriction is not None and bound.unrestricted is not None:
        own = restriction.in_bases(problems.restriction, standard.basis, bound.unrestricted)
        problems = problems.replace(restriction=own)
    return problems.replace(scaling=scaling)
