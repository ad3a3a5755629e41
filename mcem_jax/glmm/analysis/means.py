"""Estimated marginal means, and their differences."""

from collections.abc import Callable

import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Array
from mcem_jax.glmm.analysis.delta import with_errors
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.glmm.analysis.grid import Grid
from mcem_jax.glmm.families import Gaussian
from mcem_jax.glmm.rows.linear import ESTIMABLE
from mcem_jax.results.tables import Table
from mcem_jax.results.wald import intervals
from mcem_jax.results.wald.distributions import critical_t, p_of_range, p_of_t
from mcem_jax.results.wald.reference import Df, Reference

_RANGE_NODES = 5  # df at which to find a critical value, if the contrasts have more


def _reference(fit: FormulaFit, df: Df) -> Reference:
    if df == "satterthwaite":
        fit._check_maximum("test at")
    return fit._interval_reference(df)


def _combined(
    fit: FormulaFit, grid: Grid, combine: Callable[[Array], Array], reference: Reference
) -> np.ndarray:
    """Combinations of the means, with SEs, MCSEs and df; NaN for one that is not estimable."""
    found = np.array(with_errors(fit, lambda params: combine(grid(params)), reference))
    unknown = grid.averaged(grid.rows.beyond_the_data(grid.rows.components_of(grid.scale)))
    if grid.scale == "response" and not fit._design.is_linear:
        # What two means lack cancels only if they are linear in it.
        unknown = np.where(abs(unknown) > ESTIMABLE, np.nan, 0)
    found[:, ~(np.abs(combine(unknown)) <= ESTIMABLE).all(1)] = np.nan
    return found


def means(fit: FormulaFit, grid: Grid, level: float, df: Df) -> Table:
    checks.between("level", level, 0, 1)
    reference = _reference(fit, df)
    estimate, se, mcse, degrees = _combined(fit, grid, lambda values: values, reference)
    bounds = np.array(Gaussian.range if grid.scale == "link" else fit._design.family.range)
    reach = se * critical_t(degrees, level)
    lower, upper = (intervals.moved(estimate, to, bounds) for to in (-reach, reach))
    figures = {"estimate": estimate, "se": se} | ({} if df == "normal" else {"df": degrees})
    figures |= {"lower": lower, "upper": upper, "mcse": mcse}
    title = f"Estimated marginal means, with {100 * level:g}% intervals"
    return Table(title, grid.labels, figures, f"{grid.note} {reference.note}", ":".join(grid.by))


def contrasts(fit: FormulaFit, grid: Grid, level: float, adjust: str, df: Df) -> Table:
    checks.one_of("adjust", adjust, ("tukey", "holm", "bonferroni", "none"))
    checks.between("level", level, 0, 1)
    if grid.count < 2:
        raise ValueError("contrasts need at least two means")
    first, second = np.triu_indices(grid.count, 1)
    reference = _reference(fit, df)
    found = _combined(fit, grid, lambda values: values[first] - values[second], reference)
    estimate, se, mcse, degrees = found
    with np.errstate(all="ignore"):
        statistic = estimate / se
    tests = 1 if adjust == "none" else max(np.isfinite(statistic).sum(), 1)
    plain = p_of_t(statistic, degrees)
    p_value = np.minimum(plain * tests, 1)
    reach = critical_t(degrees, 1 - (1 - level) / tests)
    if adjust == "holm":
        order = np.argsort(plain)
        stepped = plain[order] * (tests - np.arange(len(plain)))
        p_value[order] = np.minimum(np.maximum.accumulate(stepped), 1)
    if adjust == "tukey" and grid.count > 2:  # the range of two means is their difference
        p_value = p_of_range(statistic, degrees, grid.count)
        reach = _critical_range(grid.count, degrees, level)
    figures = {"estimate": estimate, "se": se} | ({} if df == "normal" else {"df": degrees})
    figures |= {"lower": estimate - reach * se, "upper": estimate + reach * se}
    figures |= {"z" if df == "normal" else "t": statistic, "p_value": p_value, "mcse": mcse}
    names = [f"{grid.labels[a]} - {grid.labels[b]}" for a, b in zip(first, second, strict=True)]
    adjustment = f"Adjustment of p-values and {100 * level:g}% intervals: {adjust}."
    note = f"{grid.note} {reference.note} {adjustment}"
    return Table("Pairwise differences", names, figures, note, ":".join(grid.by))


def _critical_range(count: int, df: np.ndarray, level: float) -> np.ndarray:
    """Return Tukey's critical values of t. They are slow to find, and smooth in 1 / df."""
    from scipy.interpolate import BarycentricInterpolator
    from scipy.stats import studentized_range

    inverse = 1 / np.where(np.isnan(df), np.nanmin(df, initial=np.inf), df)
    nodes = np.unique(inverse.round(6))
    if len(nodes) > _RANGE_NODES:
        nodes = nodes[0] + np.ptp(nodes) * (1 - np.cos(np.linspace(0, np.pi, _RANGE_NODES))) / 2
    with np.errstate(divide="ignore"):
        critical = np.log(studentized_range.ppf(level, count, 1 / nodes))
    smooth = BarycentricInterpolator(nodes, critical)(inverse) if len(nodes) > 1 else critical
    return np.exp(smooth) / 2**0.5
