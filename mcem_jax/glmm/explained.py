"""Shares of variance on the scale of the linear predictor, after Nakagawa and Schielzeth."""

from typing import Any

import numpy as np

from mcem_jax.compiling import programs
from mcem_jax.glmm.density import dispersed
from mcem_jax.glmm.formula import MAIN
from mcem_jax.glmm.rows import Rows, with_errors
from mcem_jax.results.tables import Table


def _variances(rows: Rows, params: dict[str, Any]) -> tuple[float, np.ndarray, float]:
    """Of the fixed terms, of each grouping's effects, and of a row given both."""
    design, etas, response = rows.design, rows.fixed(params), rows.design.response

    def mean(values: np.ndarray) -> Any:
        return np.average(values, weights=response.counts)

    fixed, random = etas[MAIN] - rows.offsets[MAIN], []
    for grouping, z in rows.z.items():
        z = z * (np.array(grouping.channels) == MAIN)
        random.append(mean((z @ grouping.covariance(params) * z).sum(1)))
    usual = {channel: mean(eta) for channel, eta in etas.items()}
    with programs.settings():
        own = dispersed(design.family, design.values(params)[1], usual)
        at = usual[MAIN] + sum(random) / 2 * (design.family.link == "log")
        residual = float(design.family.latent_variance(own, at))
    residual *= 1 if response.precisions is None else np.mean(1 / response.precisions)
    return mean((fixed - mean(fixed)) ** 2), np.array(random), residual


def _table(fit: Any, title: str, names: list[str], shares: Any) -> Table:
    rows = Rows(fit._design, fit._design.frame, "marginal")
    figures = with_errors(fit, lambda params: shares(*_variances(rows, params)))
    return Table(title, names, dict(zip(("estimate", "se", "mcse"), figures, strict=True)))


def icc(fit: Any) -> Table:
    if not (names := fit._design.grouping_names):
        raise ValueError("an intraclass correlation needs a random term")

    def shares(fixed: float, random: np.ndarray, residual: float) -> np.ndarray:
        return np.append(random, [random.sum()] * (len(names) > 1)) / (random.sum() + residual)

    return _table(fit, "Intraclass correlation", names + ["all"] * (len(names) > 1), shares)


def r2(fit: Any) -> Table:
    def shares(fixed: float, random: np.ndarray, residual: float) -> np.ndarray:
        return np.array([fixed, fixed + random.sum()]) / (fixed + random.sum() + residual)

    return _table(fit, "Share of variance explained", ["marginal", "conditional"], shares)
