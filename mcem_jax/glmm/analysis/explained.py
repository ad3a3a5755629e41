"""Shares of variance on the scale of the linear predictor, after Nakagawa and Schielzeth."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.compiling import programs
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.glmm.analysis.rows import Etas, Rows, with_errors
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.likelihood.density import dispersed
from mcem_jax.results.tables import Table


class _Variances(NamedTuple):
    fixed: float  # of the fixed terms
    random: np.ndarray  # of each grouping's effects
    residual: float  # of a row given both


def _variances(rows: Rows, params: Columns) -> _Variances:
    design, response = rows.design, rows.design.response
    mean = partial(np.average, weights=response.counts)
    etas, random = rows.fixed(params), []
    for grouping, z in rows.z.items():
        z = z * grouping.acts_on(MAIN)
        random.append(mean((z @ grouping.covariance(params) * z).sum(1)))
    usual: Etas = {component: np.asarray(mean(eta)) for component, eta in etas.items()}
    if design.family.link == "log":  # where the mean response is
        usual[MAIN] = usual[MAIN] + sum(random) / 2
    with programs.settings():
        own = dispersed(design.family, design.values(params)[1], usual)
        residual = float(design.family.latent_variance(own, usual[MAIN]))
    if response.precisions is not None:
        residual *= np.mean(1 / response.precisions)
    fixed = etas[MAIN] - rows.offsets[MAIN]
    return _Variances(mean((fixed - mean(fixed)) ** 2), np.array(random), residual)


def _table(
    fit: FormulaFit, title: str, names: list[str], shares: Callable[[_Variances], np.ndarray]
) -> Table:
    rows = Rows(fit._design, fit._design.frame, "marginal")
    estimate, se, mcse = with_errors(fit, lambda params: shares(_variances(rows, params)))
    return Table(title, names, {"estimate": estimate, "se": se, "mcse": mcse})


def icc(fit: FormulaFit) -> Table:
    names = fit._design.grouping_names
    if not names:
        raise ValueError("an intraclass correlation needs a random term")
    several = len(names) > 1

    def shares(of: _Variances) -> np.ndarray:
        parts = np.append(of.random, of.random.sum()) if several else of.random
        return parts / (of.random.sum() + of.residual)

    return _table(fit, "Intraclass correlation", [*names, "all"] if several else names, shares)


def r2(fit: FormulaFit) -> Table:
    def shares(of: _Variances) -> np.ndarray:
        explained = of.fixed + of.random.sum()
        return np.array([of.fixed, explained]) / (explained + of.residual)

    return _table(fit, "Share of variance explained", ["marginal", "conditional"], shares)
