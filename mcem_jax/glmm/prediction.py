"""Predictions and simulated responses from a design and parameter values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.compiling import programs
from mcem_jax.glmm.frame import Frame


def predict(fit: Any, design: Any, data: Any, level: str, scale: str) -> np.ndarray:
    """See `MixedFit.predict`."""
    predictors, formula, frame = design.predictors, design.formula, design.frame
    if data is not None:
        grouped = [name for term in formula.random for name in term.grouping]
        wanted = formula.needs(level != "population") + grouped * (level == "conditional")
        frame = Frame.of(data, list(dict.fromkeys(wanted)))
    values = design.values(fit.params)
    eta = predictors.x_on(frame) @ values["beta"] + predictors.offset_on(frame)
    variance = np.zeros(len(eta))
    for grouping in predictors.groupings if level != "population" else ():
        z = grouping.on(frame)
        if level == "marginal":
            variance += (z @ grouping.covariance(fit.params) * z).sum(1)
        else:
            codes = grouping.codes_on(frame)
            means = fit.effects[grouping.name].mean.reshape(-1, z.shape[1])
            eta += (z * means[codes]).sum(1) * (codes >= 0)

    if scale == "response":
        nodes, weights = np.zeros(1), np.ones(1)
        if level == "marginal":
            nodes = np.linspace(-12, 12, 241)
            weights = np.exp(-np.square(nodes) / 2)
        with programs.settings():
            eta = sum(
                weight * np.asarray(design.family.mean(values, eta + node * np.sqrt(variance)))
                for node, weight in zip(nodes, weights / weights.sum(), strict=True)
            )
    return in_place(eta, frame.complete)


def in_place(values: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """Values for the complete rows, among NaN for the others."""
    whole = np.full((len(complete), *values.shape[1:]), np.nan)
    whole[complete] = values
    return whole


def response_sampler(design: Any, params: dict[str, Any]) -> Callable[[Array], Array]:
    """A JAX function from a key to a response for each complete row, with new effects."""
    predictors, values = design.predictors, design.values(params)
    fixed = predictors.x @ values["beta"] + predictors.offset
    loadings = []
    for grouping in predictors.groupings:
        sizes, directions = np.linalg.eigh(grouping.covariance(params))
        loadings.append(grouping.z @ directions * np.sqrt(np.maximum(sizes, 0)))

    def draw(key: Array) -> Array:
        last, *keys = jax.random.split(key, len(loadings) + 1)
        eta = jnp.asarray(fixed)
        for own, grouping, loading in zip(keys, predictors.groupings, loadings, strict=True):
            u = jax.random.normal(own, (len(grouping.levels), loading.shape[1]))
            eta += (loading * u[grouping.codes]).sum(1)
        return design.family.draw(last, values, eta, design.response.trials)

    return draw
