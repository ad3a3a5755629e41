"""Predictions from a formula fit, with their intervals."""

from functools import partial
from typing import Any

import numpy as np

from mcem_jax.glmm import expressions
from mcem_jax.glmm.families import Binomial, Gaussian, Ordinal
from mcem_jax.glmm.formula import MAIN
from mcem_jax.glmm.frame import Frame
from mcem_jax.glmm.rows import Etas, Rows, expected, with_errors
from mcem_jax.glmm.simulation import Plausible, Responses
from mcem_jax.model import columns
from mcem_jax.results import intervals
from mcem_jax.results.tables import Table

_DRAWS, _FEWEST = 4000, 400  # behind an interval; fewer if the effects would pass `_EFFECT_VALUES`
_EFFECT_VALUES = 2**25
_BATCHES = 8  # of the draws, whose spread gives the limits' Monte Carlo error


def rows_of(design: Any, data: Any, level: str) -> Rows:
    return Rows(
        design, design.frame if data is None else Frame.of(data, design.formula.needs(level)), level
    )


def _at(rows: Rows, scale: str, params: dict[str, Any], etas: Etas | None = None) -> np.ndarray:
    etas, design = etas or rows.fixed(params), rows.design
    if scale == "link":
        return etas[MAIN]
    variances = rows.variances(params) if rows.level == "marginal" else None
    return expected(design.family, design.values(params)[1], etas, variances)


def predict(fit: Any, rows: Rows, scale: str) -> np.ndarray:
    """See `MixedFit.predict`."""
    return in_place(_at(rows, scale, fit.params, rows.at_mean_effects(fit)), rows.frame.complete)


def with_interval(
    fit: Any, data: Any, rows: Rows, scale: str, kind: str, coverage: float, seed: int
) -> Table:
    if kind == "prediction" and scale == "link":
        raise ValueError(
            'a prediction interval is for a new response, so it needs scale="response"'
        )
    conditional = rows.level == "conditional" and bool(rows.z)
    if conditional or kind == "prediction":
        mean, mcse, limits, errors = _simulated(fit, data, rows, scale, kind, coverage, seed)
    if not conditional:
        mean, se, mcse = with_errors(fit, partial(_at, rows, scale))
    if not conditional and kind == "confidence":
        bounds = np.array(Gaussian.range if scale == "link" else rows.design.family.range)
        limits, errors = np.moveaxis(intervals.wald(mean, se, bounds, coverage), -1, 0), mcse
    figures = {
        "mean": mean,
        "lower": limits[0],
        "upper": limits[1],
        "mcse": mcse,
        "limits_mcse": errors,
    }
    figures = {name: in_place(values, rows.frame.complete) for name, values in figures.items()}
    if figures["mean"].ndim > figures["lower"].ndim:  # an ordinal response's mean category
        numbers = _numbers(rows.design.response.labels)
        figures |= {
            "mean": figures["mean"] @ numbers,
            "mcse": figures["mcse"] @ abs(numbers - numbers.mean()),
        }
    title = f"{rows.level.capitalize()} predictions, with {100 * coverage:g}% {kind} intervals"
    places: Any = figures["mean"]
    return Table(
        title, range(len(places)) if places.ndim == 1 else list(np.ndindex(places.shape)), figures
    )


def _numbers(labels: np.ndarray) -> np.ndarray:
    return (
        labels.astype(float) if labels.dtype.kind in "if" else np.arange(len(labels), dtype=float)
    )


def _sizes(design: Any, data: Any, frame: Frame) -> tuple[Any, Any]:
    """The trials and the precision of each row that is to be drawn."""
    response, formula = design.response, design.formula
    if data is None or (response.trials is None and response.precisions is None):
        return response.trials, response.precisions
    by_weight = response.is_share or not isinstance(design.family, Binomial)
    wanted = [formula.weights] if by_weight else expressions.names_in(formula.response)
    if not {*wanted} <= {*columns.names_of(data)}:
        if response.trials is None:
            return None, None
        raise ValueError(f"a prediction interval needs the trials, from the columns {wanted}")
    kept = Frame.of({name: columns.read(data, name)[frame.complete] for name in wanted}, wanted)
    sizes = (
        kept.numbers(wanted[0])
        if by_weight
        else sum(design.predictors.evaluator.numbers(node, kept) for node in formula.response)
    )
    sizes = in_place(np.where(sizes > 0, sizes, np.nan), kept.complete)
    return (None, sizes) if response.trials is None else (sizes, None)


def _simulated(
    fit: Any, data: Any, rows: Rows, scale: str, kind: str, coverage: float, seed: int
) -> Any:
    """The mean at the estimate and its MCSE, the two limits, and the greater of their MCSEs."""
    design, family = rows.design, rows.design.family
    effects = sum(len(grouping.levels) * len(grouping.effects) for grouping in rows.z)
    count = int(np.clip(_EFFECT_VALUES // max(effects, 1), _FEWEST, _DRAWS)) // _BATCHES * _BATCHES
    plausible, responses = Plausible(fit, rows.level, count, seed), Responses(family, seed)
    sizes = _sizes(design, data, rows.frame) if kind == "prediction" else (None, None)
    tails, own, parts = [(1 - coverage) / 2, (1 + coverage) / 2], design.values(fit.params)[1], []

    def mean(own: dict[str, Any], etas: Etas) -> np.ndarray:
        return etas[MAIN] if scale == "link" else expected(family, own, etas)

    for at, steady, moving in plausible.etas(rows, np.arange(len(rows.frame))):
        trials, precisions = (None if size is None else size[at] for size in sizes)
        if kind == "confidence":
            drawn = mean(plausible.own, moving)
        else:
            drawn = responses(plausible.own, moving, trials, precisions) / (
                1 if trials is None else trials
            )
            drawn = (
                _numbers(design.response.labels)[drawn.astype(int)]
                if isinstance(family, Ordinal)
                else drawn
            )
        batches, means = (v.reshape(_BATCHES, -1, *v.shape[1:]) for v in (drawn, mean(own, steady)))
        limits = np.quantile(drawn, tails, 0, method="inverted_cdf")
        errors = np.quantile(batches, tails, 1).std(1, ddof=1).max(0), means.mean(1).std(0, ddof=1)
        parts.append(
            (means.mean((0, 1)), errors[1] / _BATCHES**0.5, *limits, errors[0] / _BATCHES**0.5)
        )
    average, mcse, lower, upper, error = map(np.concatenate, zip(*parts, strict=True))
    return average, mcse, (lower, upper), error


def in_place(values: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """Values for the complete rows, among NaN for the others."""
    whole = np.full((len(complete), *values.shape[1:]), np.nan)
    whole[complete] = values
    return whole
