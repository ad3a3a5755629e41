"""Predictions from a formula fit, with their intervals."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcem_jax.arrays import Array, Columns, Params, take
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.glmm.analysis.rows import Etas, Rows, expected, with_errors
from mcem_jax.glmm.analysis.simulation import Plausible, Responses, Sizes
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.families import Binomial, Gaussian, Ordinal
from mcem_jax.glmm.formula import expressions
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.frame import Frame
from mcem_jax.model.data import columns
from mcem_jax.results import intervals
from mcem_jax.results.tables import Table

_DRAWS, _FEWEST = 4000, 400  # behind an interval; fewer if the effects would pass `_EFFECT_VALUES`
_EFFECT_VALUES = 2**25
_BATCHES = 8  # of the draws, whose spread gives the limits' Monte Carlo error


class _Interval(NamedTuple):
    """The columns of a table of predictions."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    mcse: np.ndarray
    limits_mcse: np.ndarray  # the greater of the two


def rows_of(design: Design, data: Any, level: str) -> Rows:
    frame = design.frame if data is None else Frame.of(data, design.formula.needs(level))
    return Rows(design, frame, level)


def _at(rows: Rows, scale: str, params: Columns, etas: Etas | None = None) -> Array:
    etas, design = etas or rows.fixed(params), rows.design
    if scale == "link":
        return etas[MAIN]
    variances = rows.variances(params) if rows.level == "marginal" else None
    return expected(design.family, design.values(params)[1], etas, variances)


def predict(fit: FormulaFit, rows: Rows, scale: str) -> np.ndarray:
    """See `MixedFit.predict`."""
    return in_place(_at(rows, scale, fit.params, rows.at_mean_effects(fit)), rows.frame.complete)


def with_interval(
    fit: FormulaFit, data: Any, rows: Rows, scale: str, kind: str, coverage: float, seed: int
) -> Table:
    if kind == "prediction" and scale == "link":
        raise ValueError(
            'a prediction interval is for a new response, so it needs scale="response"'
        )
    simulate = partial(_simulated, fit, data, rows, scale, kind, coverage, seed)
    if rows.level == "conditional" and rows.z:
        found = simulate()
    elif kind == "prediction":
        mean, _, mcse = with_errors(fit, partial(_at, rows, scale))
        found = simulate()._replace(mean=mean, mcse=mcse)
    else:
        mean, se, mcse = with_errors(fit, partial(_at, rows, scale))
        bounds = np.array(Gaussian.range if scale == "link" else rows.design.family.range)
        lower, upper = np.moveaxis(intervals.wald(mean, se, bounds, coverage), -1, 0)
        found = _Interval(mean, lower, upper, mcse, mcse)
    if found.mean.ndim > found.lower.ndim:  # an ordinal response's mean category
        scores = _scores(rows.design)
        mcse = found.mcse @ abs(scores - scores.mean())
        found = found._replace(mean=found.mean @ scores, mcse=mcse)
    complete = rows.frame.complete
    figures = {name: in_place(values, complete) for name, values in found._asdict().items()}
    shape = figures["mean"].shape
    index = range(shape[0]) if len(shape) == 1 else list(np.ndindex(shape))
    title = f"{rows.level.capitalize()} predictions, with {100 * coverage:g}% {kind} intervals"
    return Table(title, index, figures)


def _scores(design: Design) -> np.ndarray:
    """The number that stands for each category of an ordinal response."""
    labels = design.response.labels
    assert labels is not None
    return labels.astype(float) if labels.dtype.kind in "if" else 1.0 * np.arange(len(labels))


def _sizes(design: Design, data: Any, frame: Frame) -> Sizes:
    """Of each row that is to be drawn."""
    response, formula = design.response, design.formula
    if data is None or (response.trials is None and response.precisions is None):
        return Sizes.of(response)
    by_weight = response.is_share or not isinstance(design.family, Binomial)
    wanted = [str(formula.weights)] if by_weight else expressions.names_in(formula.response)
    if not set(wanted) <= set(columns.names_of(data)):
        if response.trials is None:
            return Sizes()
        raise ValueError(f"a prediction interval needs the trials, from the columns {wanted}")
    kept = Frame.of({name: columns.read(data, name)[frame.complete] for name in wanted}, wanted)
    if by_weight:
        sizes = kept.numbers(wanted[0])
    else:
        evaluator = design.predictors.evaluator
        sizes = np.sum([evaluator.numbers(node, kept) for node in formula.response], 0)
    sizes = in_place(np.where(sizes > 0, sizes, np.nan), kept.complete)
    return Sizes(precisions=sizes) if response.trials is None else Sizes(trials=sizes)


def _simulated(
    fit: FormulaFit, data: Any, rows: Rows, scale: str, kind: str, coverage: float, seed: int
) -> _Interval:
    design, family = rows.design, rows.design.family
    effects = sum(len(grouping.levels) * len(grouping.effects) for grouping in rows.z)
    count = int(np.clip(_EFFECT_VALUES // max(effects, 1), _FEWEST, _DRAWS))
    count -= count % _BATCHES
    plausible, responses = Plausible(fit, rows.level, count, seed), Responses(family, seed)
    sizes = _sizes(design, data, rows.frame) if kind == "prediction" else Sizes()
    tails = [(1 - coverage) / 2, (1 + coverage) / 2]

    def mean(own: Params, etas: Etas) -> Array:
        return etas[MAIN] if scale == "link" else expected(family, own, etas)

    def new_responses(etas: Etas, sizes: Sizes) -> np.ndarray:
        drawn = responses(plausible.own, etas, sizes)
        if isinstance(family, Ordinal):
            return _scores(design)[drawn.astype(int)]
        return drawn if sizes.trials is None else drawn / sizes.trials

    def in_batches(draws: Array) -> np.ndarray:
        return np.reshape(draws, (_BATCHES, -1, *draws.shape[1:]))

    parts = []
    for at, at_estimate, at_draws in plausible.etas(rows):
        if kind == "confidence":
            drawn = mean(plausible.own, at_draws)
        else:
            drawn = new_responses(at_draws, take(sizes, at))
        means = in_batches(mean(design.values(fit.params)[1], at_estimate))
        lower, upper = np.quantile(drawn, tails, 0, method="inverted_cdf")
        mcse = means.mean(1).std(0, ddof=1) / _BATCHES**0.5
        limits_mcse = np.quantile(in_batches(drawn), tails, 1).std(1, ddof=1) / _BATCHES**0.5
        parts.append(_Interval(means.mean((0, 1)), lower, upper, mcse, limits_mcse.max(0)))
    return _Interval(*map(np.concatenate, zip(*parts, strict=True)))


def in_place(values: Array, complete: np.ndarray) -> np.ndarray:
    """Values for the complete rows, among NaN for the others."""
    whole = np.full((len(complete), *values.shape[1:]), np.nan)
    whole[complete] = values
    return whole
