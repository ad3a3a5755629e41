"""A joint model of a longitudinal marker and a survival time."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Params, Row
from mcem_jax.model import densities
from mcem_jax.model.data import columns
from mcem_jax.model.kinds.hierarchical import Hierarchical
from mcem_jax.model.problems.grouped import Effect
from mcem_jax.model.supports import covariance, positive, real


def _mean_exp(x: Array) -> Array:
    """The mean of exp over (0, x). Near 0 a series keeps the derivatives accurate."""
    small = x * x < 0.01
    safe = jnp.where(small, 1, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6))))
    return jnp.where(small, series, (jnp.exp(safe) - 1) / safe)


def _log_lik(params: Params, u: Params, row: Row) -> Array:
    """One visit: its measurement, and survival until the next visit or the end."""
    line = params["mean"] + u["id"]
    marker, rise = (
        line[0] + line[1] * row["time"],
        params["association"] * line[1] + params["trend"],
    )
    log_hazard = params["baseline"] + params["trend"] * row["time"] + params["association"] * marker
    growth = rise * row["span"]
    exposure = row["span"] * _mean_exp(growth)
    survival = row["died"] * (log_hazard + growth) - jnp.exp(log_hazard) * exposure
    return densities.normal(row["y"], marker, params["sigma"]) + survival


def _simulated(subjects: int, seed: int) -> Columns:
    random = np.random.default_rng(seed)
    level, slope = random.multivariate_normal([0.5, 0.2], [[1, 0.07], [0.07, 0.03]], subjects).T
    grid = np.linspace(0, 10, 2001)
    hazards = np.exp(-4 + level[:, None] + slope[:, None] * grid).cumsum(1) * grid[1]
    end = (hazards < random.exponential(size=(subjects, 1))).sum(1) * grid[1] + grid[1]
    who, time = np.nonzero(np.arange(10) < end[:, None])
    y = level[who] + slope[who] * time + 0.35 * random.normal(size=len(who))
    return {
        "id": who,
        "time": time,
        "y": y,
        "end": np.minimum(end, 10)[who],
        "event": (end < 10)[who],
    }


def joint_model(
    visits: Any = None, *, subjects: int = 200, seed: int = 0
) -> tuple[Hierarchical, Columns]:
    """Each subject's marker is a line with a random intercept and slope, seen with normal errors.
    The log hazard is `baseline + trend * time + association * line(time)`, from the first visit.

    Args:
        visits: a row for each measurement, with the columns `id`, `time` and `y`, and the subject's
            `end` of follow-up and whether that was an `event`. Without it, `subjects` are drawn.
    """
    visits = _simulated(subjects, seed) if visits is None else visits
    names = ("time", "y", "end", "event")
    for name in {"id", *names} - {*columns.names_of(visits)}:
        raise columns.missing_column(name, columns.names_of(visits))
    numbers = [columns.numbers(columns.read(visits, n), f"column {n!r}") * 1.0 for n in names]
    labels = columns.read(visits, "id")
    order = np.lexsort([numbers[0], codes := columns.factorize(labels, "id")[1]])
    time, y, end, event = (column[order] for column in numbers)
    if (time > end).any() or not np.isin(event, (0, 1)).all():
        raise ValueError("each visit's time must be at most its end, and event must be 0 or 1")
    last = np.diff(codes[order], append=-1) != 0
    span = np.where(last, end, np.roll(time, -1)) - time
    effect = Effect(lambda p, u: densities.multivariate_normal(u, 0, p["cov"]), latent=real(2))
    params = {"mean": real(2), "cov": covariance(2), "sigma": positive()}
    params |= {"baseline": real(), "trend": real(), "association": real()}
    model = Hierarchical(_log_lik, effects={"id": effect}, params=params)
    data = {"id": labels[order], "time": time, "y": y, "span": span, "died": event * last}
    spread, rate = y.std() or 1, max(data["died"].sum(), 1) / span.sum()
    start = {"mean": [y.mean(), 0], "cov": np.diag(spread / np.array([1, end.max()])) ** 2}
    return model.starting_at(**start, sigma=spread / 2, baseline=np.log(rate)), data
