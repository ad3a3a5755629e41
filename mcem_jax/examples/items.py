"""Item response: the graded model, which for two categories is the two-parameter logistic."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Array, Columns, Params, Row
from mcem_jax.model import densities
from mcem_jax.model.kinds.hierarchical import Hierarchical
from mcem_jax.model.problems.grouped import Effect
from mcem_jax.model.supports import correlation, ordered, real

_LOGITS = 1.7  # in a probit


def _model(pattern: np.ndarray, categories: int) -> Hierarchical:
    (items, factors), free = pattern.shape, np.nonzero(pattern)

    def log_lik(params: Params, u: Params, row: Row) -> Array:
        loadings = jnp.zeros(pattern.shape, params["loading"].dtype).at[free].set(params["loading"])
        eta = (loadings[row["item"]] * u["person"]).sum()
        thresholds = params["threshold"][row["item"]]
        if categories == 2:
            return densities.bernoulli_logit(row["y"], eta - thresholds[0])
        return densities.ordered_logit(row["y"], eta, thresholds)

    def log_trait(params: Params, u: Array) -> Array:
        if factors == 1:
            return densities.normal(u[0], 0, 1)
        return densities.multivariate_normal(u, 0, params["correlation"])

    params = {"loading": real(len(free[0])), "threshold": ordered(categories - 1, items)}
    params |= {"correlation": correlation(factors)} if factors > 1 else {}
    effects = {"person": Effect(log_trait, latent=real(factors))}
    return Hierarchical(log_lik, effects=effects, params=params)


def _start(codes: np.ndarray, pattern: np.ndarray, categories: int) -> Columns:
    """From each item's correlation with the first principal component of its factor's items."""
    centred = np.nan_to_num(codes - np.nanmean(codes, 0))
    centred /= np.maximum(centred.std(0), 1e-9)
    shares = np.zeros(pattern.shape)
    for factor, members in enumerate(pattern.T != 0):
        values, vectors = np.linalg.eigh(centred[:, members].T @ centred[:, members] / len(codes))
        first = vectors[:, -1] * np.copysign(1, np.sign(vectors[:, -1]).sum() + 0.5)
        # Coarse categories hide a part of that correlation.
        shares[members, factor] = (
            first * np.sqrt(max(values[-1] - 0.8, 0.1)) * (1 + 0.6 / categories)
        )
    shares = (
        np.clip(shares, -0.85, 0.85) / np.sqrt(np.maximum(pattern.astype(bool).sum(1), 1))[:, None]
    )
    spread = 1 / np.sqrt(1 - (shares**2).sum(1, keepdims=True))
    counts = (codes[..., None] == np.arange(categories)).sum(0) + 0.5
    below = counts.cumsum(1)[:, :-1] / counts.sum(1, keepdims=True)
    loadings = _LOGITS * shares * spread
    return {"loading": loadings[pattern != 0], "threshold": spread * np.log(below / (1 - below))}


def _simulated(persons: int, pattern: np.ndarray, categories: int, seed: int) -> np.ndarray:
    random, (items, factors) = np.random.default_rng(seed), pattern.shape
    traits = random.multivariate_normal(np.zeros(factors), 0.3 + 0.7 * np.eye(factors), persons)
    latent = traits @ (pattern * random.uniform(0.8, 2, (items, 1))).T
    latent += random.logistic(size=latent.shape) + random.uniform(-1.5, 1.5, items)
    return 1.0 * np.digitize(latent, np.linspace(-3, 3, categories + 1)[1:-1])


def item_response(
    answers: ArrayLike | None = None,
    pattern: ArrayLike | None = None,
    *,
    persons: int = 500,
    items: int = 10,
    categories: int = 2,
    seed: int = 0,
) -> tuple[Hierarchical, Columns]:
    """P(y ≤ k) = expit(threshold[item, k] - loadings[item] · trait), for standard normal traits.

    Args:
        answers: (persons, items) whole numbers, with NaN for a missing one. The distinct values
            are the categories. Without it, the other arguments say what to simulate.
        pattern: (items, factors), with 1 for a free loading and 0 for none. The parameter
            `loading` has the free ones, row by row. By default all items load on one factor.
    """
    if answers is not None:
        answers = np.asarray(answers, float)
        if answers.ndim != 2 or (answers[~np.isnan(answers)] % 1).any():
            raise ValueError("answers must be a table of whole numbers, with a row for each person")
        items = answers.shape[1]
    pattern = np.ones((items, 1)) if pattern is None else np.asarray(pattern, float)
    if pattern.ndim != 2 or (answers is not None and len(pattern) != items):
        raise ValueError(f"pattern needs a row for each of the {items} items, not {pattern.shape}")
    if answers is None:
        answers = _simulated(persons, pattern, categories, seed)
    person, item = np.nonzero(~np.isnan(answers))
    values, y = np.unique(answers[person, item], return_inverse=True)
    if len(values) < 2 or len(set(item)) < len(pattern) or not pattern.any(0).all():
        raise ValueError("each item needs an answer, each factor an item, and answers two values")
    codes = np.where(np.isnan(answers), np.nan, np.searchsorted(values, answers))
    model = _model(pattern, len(values)).starting_at(**_start(codes, pattern, len(values)))
    return model, {"person": person, "item": item, "y": y}
