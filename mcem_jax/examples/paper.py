"""The models and data of the paper's section 2."""

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Params, Row
from mcem_jax.model import densities
from mcem_jax.model.closed_forms import ClosedForms
from mcem_jax.model.data.table import ColumnDict
from mcem_jax.model.kinds.hierarchical import Hierarchical
from mcem_jax.model.problems.grouped import Effect
from mcem_jax.model.supports import positive, real

Values = Params

# Snedecor and Cochran (1989): the percentage of conceptions in each sample from six bulls.
_PERCENTAGES = (
    (46, 31, 37, 62, 30),
    (70, 59),
    (52, 44, 57, 40, 67, 64, 70),
    (47, 21, 70, 46, 14),
    (42, 64, 50, 69, 77, 81, 87),
    (35, 68, 59, 38, 57, 76, 57, 29, 60),
)

# Booth and Hobert (1999), Table 2: the occasions, of 15, on which each of ten subjects gave a 0.
_ZEROS = ((2, 3, 4, 5, 8), (1,), (1, 3), (), (1, 11), (1, 2, 3, 5, 9), (1, 3, 4), (), (2, 3, 6), ())


def _percentage(params: Values, u: Values, row: Values) -> Array:
    return densities.normal(row["y"], u["bull"], jnp.sqrt(params["sigma2_e"]))


def _bull(params: Values, u: Array) -> Array:
    return densities.normal(u, params["mu"], jnp.sqrt(params["sigma2_u"]))


def _draw_bull(key: Array, params: Values) -> Array:
    return params["mu"] + jnp.sqrt(params["sigma2_u"]) * jax.random.normal(key)


def _posterior(params: Values, data: ColumnDict) -> tuple[Array, Array]:
    """The mean and the variance of each bull's effect, given the data."""
    counts = jnp.bincount(data["bull"], length=data.levels["bull"])
    totals = jnp.bincount(data["bull"], data["y"], length=data.levels["bull"])
    variance = 1 / (1 / params["sigma2_u"] + counts / params["sigma2_e"])
    return variance * (params["mu"] / params["sigma2_u"] + totals / params["sigma2_e"]), variance


def _draw_posterior(key: Array, params: Values, data: ColumnDict) -> Values:
    mean, variance = _posterior(params, data)
    return {"bull": mean + jnp.sqrt(variance) * jax.random.normal(key, mean.shape)}


def _statistics(u: Values, data: ColumnDict) -> Array:
    effects = u["bull"]
    squares = (data["y"] - effects[data["bull"]]) ** 2
    return jnp.stack([effects.mean(), (effects**2).mean(), squares.mean()])


def _expected_statistics(params: Values, data: ColumnDict) -> Array:
    mean, variance = _posterior(params, data)
    spread = jnp.stack([0, variance.mean(), variance[data["bull"]].mean()])
    return _statistics({"bull": mean}, data) + spread


def _maximize(statistics: Array, data: ColumnDict) -> Values:
    mean, square, residual = statistics
    return {"mu": mean, "sigma2_u": square - mean**2, "sigma2_e": residual}


def _loglik(params: Values, data: ColumnDict) -> Array:
    # f(y) = f(y, u) / f(u | y) at any u; the posterior mean is a convenient one.
    mean, variance = _posterior(params, data)
    rows = _percentage(params, {"bull": mean[data["bull"]]}, data)
    return rows.sum() + (_bull(params, mean) - densities.normal(0, 0, jnp.sqrt(variance))).sum()


def _simulate_bulls(key: Array, params: Values, data: ColumnDict) -> Row:
    first, second = jax.random.split(key)
    effects = jax.vmap(_draw_bull, (0, None))(jax.random.split(first, data.levels["bull"]), params)
    errors = jnp.sqrt(params["sigma2_e"]) * jax.random.normal(second, data["y"].shape)
    return {**data, "y": effects[data["bull"]] + errors}


def bulls() -> tuple[Hierarchical, Columns]:
    """The one-way model y = u + e, u ~ N(`mu`, `sigma2_u`), e ~ N(0, `sigma2_e`), with all its
    closed forms. The columns are `bull` and `y`."""
    model = Hierarchical(
        _percentage,
        effects={"bull": Effect(_bull, sample=_draw_bull)},
        params={"mu": real(), "sigma2_u": positive(), "sigma2_e": positive()},
        closed=ClosedForms(
            posterior=_draw_posterior,
            statistics=_statistics,
            expected_statistics=_expected_statistics,
            maximize=_maximize,
            loglik=_loglik,
            simulate=_simulate_bulls,
        ),
    )
    bull = np.repeat(np.arange(1, 7), [len(samples) for samples in _PERCENTAGES])
    return model, {"bull": bull, "y": np.concatenate(_PERCENTAGES).astype(float)}


def _response(params: Values, u: Values, row: Values) -> Array:
    return densities.bernoulli_logit(row["y"], params["beta"] * row["x"] + u["subject"])


def _subject(params: Values, u: Array) -> Array:
    return densities.normal(u, 0.0, jnp.sqrt(params["sigma2"]))


def _draw_subject(key: Array, params: Values) -> Array:
    sd = jnp.sqrt(params["sigma2"])
    return sd * jax.random.normal(key, dtype=sd.dtype)


def _simulate_responses(key: Array, params: Values, data: ColumnDict) -> Row:
    first, second = jax.random.split(key)
    u = jax.vmap(_draw_subject, (0, None))(jax.random.split(first, data.levels["subject"]), params)
    chance = jax.nn.sigmoid(params["beta"] * data["x"] + u[data["subject"]])
    return {**data, "y": jax.random.bernoulli(second, chance).astype(int)}


def logit_normal() -> tuple[Hierarchical, Columns]:
    """The model logit p = `beta` x + u, u ~ N(0, `sigma2`). The columns are `subject`, `x`, `y`."""
    model = Hierarchical(
        _response,
        effects={"subject": Effect(_subject, sample=_draw_subject)},
        params={"beta": real(), "sigma2": positive()},
        closed=ClosedForms(simulate=_simulate_responses),
    )
    occasions = np.arange(1, 16)
    y = np.concatenate([1 - np.isin(occasions, zeros) for zeros in _ZEROS])
    return model, {
        "subject": np.repeat(np.arange(1, 11), 15),
        "x": np.tile(occasions / 15, 10),
        "y": y,
    }
