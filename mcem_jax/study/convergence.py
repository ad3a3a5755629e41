"""The convergence results of EM and MCEM as experiments. Each returns a pandas frame or a record.

Distances are the greatest over the parameters, in standard errors, from a precise default fit.
"""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax import checks, control, methods, samplers, updates
from mcem_jax.arrays import Columns
from mcem_jax.batch.fit_many import fit_many
from mcem_jax.compiling import programs
from mcem_jax.engine.fit import fit
from mcem_jax.kernels.parameters.natural_scale import natural_of_one
from mcem_jax.model.kinds.base import BaseModel
from mcem_jax.parts.method import Draws, Method, Update
from mcem_jax.results.fit import Fit
from mcem_jax.results.fits import Fits
from mcem_jax.status import ConvergenceWarning

if TYPE_CHECKING:
    from pandas import DataFrame


def _frame(columns: Any) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(columns)


def _maximum(model: BaseModel, data: Any) -> Fit:
    best = fit(model, data, precision=0.003)
    if best.status != "converged":
        raise ValueError(
            f"the experiment needs an interior maximum, but the fit is {best.status!r}"
        )
    return best


def _flat(params: Columns, leading: int) -> np.ndarray:
    return np.concatenate([v.reshape(*v.shape[:leading], -1) for v in params.values()], axis=-1)


def _errors(fits: Fits, best: Fit) -> np.ndarray:
    """(replicates, iterations + 1, elements): the paths' errors in standard errors."""
    return (_flat(fits.trace.params, 2) - _flat(best.params, 0)) / _flat(best.se, 0)


def near_exact(
    model: BaseModel, data: Any, iterations: int, update: Update | None = None
) -> Method:
    """EM, or another `update`, with an E-step as exact as the model allows.

    That is its closed form if it has one; else one fixed set of lattice points, or of integers
    that are reweighted, which makes the map deterministic and smooth; else one fixed set of random
    numbers for 20,000 draws from the default sampler.
    """
    with programs.settings():
        problem = model.bind([data]).only().problem
        sampler = samplers.Auto().resolve(problem)
    if update is None and problem.closed.expected_statistics is not None:
        return methods.em(iterations)
    if hasattr(sampler, "dtype"):
        sampler = sampler.replace(dtype="float64", follow=False, _either=False)
    draws = control.Fixed(20_000 if sampler.chains else 16 * sampler.width(problem))
    # The same random numbers give the same integers until one jumps, so steps would stall.
    fixed = samplers.Reuse(sampler, 0) if problem.has_integers else samplers.Frozen(sampler)
    update = update or updates.Maximize(tolerance=1e-12)
    return Method(fixed, update, draws, control.Iterations(iterations))


def loglik_at(
    model: BaseModel, data: Any, points: Mapping[str, ArrayLike], *, seed: int = 0
) -> np.ndarray:
    """The log-likelihood at many points. `points` has each parameter with the same leading axes,
    as a trace or a grid does, and the result has those axes."""
    with programs.settings():
        shapes = model.bind([data]).only().problem.space.shapes
    if set(points) != set(shapes):
        raise ValueError(f"points must give exactly the parameters {list(shapes)}")
    arrays = {name: np.asarray(points[name], float) for name in shapes}
    axes = np.broadcast_shapes(*(a.shape[: a.ndim - len(shapes[n])] for n, a in arrays.items()))
    arrays = {name: np.broadcast_to(a, axes + shapes[name]) for name, a in arrays.items()}
    starts = [{name: a[place] for name, a in arrays.items()} for place in np.ndindex(axes)]
    still = Method(
        samplers.Auto(), updates.Newton(move=False), control.Fixed(2048), control.Iterations(1)
    )
    fits = fit_many(model, data, replicates=len(starts), start=starts, method=still, seed=seed)
    return fits.loglik.reshape(axes)


def ascent(
    model: BaseModel,
    data: Any,
    start: Mapping[str, ArrayLike],
    *,
    draws: Sequence[int | None] = (None, 10, 100, 1000),
    iterations: int = 20,
    replicates: int = 20,
    update: Update | None = None,
    tolerance: float = 1e-4,
    seed: int = 0,
) -> "DataFrame":
    """The ascent property: the share of steps that lower the log-likelihood by over `tolerance`.

    There is a row for each sample size in `draws`, where None means `near_exact`; `update` makes
    it a GEM path. The column `loglik` holds the paths, (replicates, iterations + 1).
    """
    rows = []
    for size in draws:
        if size is None:
            path = fit(model, data, start=start, method=near_exact(model, data, iterations, update))
            points = {name: values[None] for name, values in path.trace.params.items()}
        else:
            method = methods.fixed(size, iterations).replace(update=update or updates.Maximize())
            options: Any = {"start": start, "method": method, "seed": seed}
            points = fit_many(model, data, replicates=replicates, **options).trace.params
        heights = loglik_at(model, data, points, seed=seed)
        falls = -np.diff(heights, axis=1)
        share = (falls > tolerance).mean()
        rows.append(
            {
                "draws": size or np.inf,
                "share_falling": share,
                "worst_fall": max(falls.max(), 0),
                "loglik": heights,
            }
        )
    return _frame(rows)


@dataclass(frozen=True)
class Rate:
    observed: float  # the ratio of successive steps, late in the path
    predicted: float  # the largest eigenvalue of the fraction of missing information
    ratios: np.ndarray  # of each step's length to the one before


def linear_rate(
    model: BaseModel,
    data: Any,
    *,
    update: Update | None = None,
    iterations: int = 30,
    seed: int = 0,
) -> Rate:
    """The rate of convergence of EM, or of another `update` such as `updates.EMGradient()`."""
    checks.whole("iterations", iterations, 3)
    best = _maximum(model, data)
    with programs.settings():
        problem = model.bind([data]).only().problem
        sampler = samplers.Auto().resolve(problem)
        plain = sampler.replace(follow=False) if hasattr(sampler, "follow") else sampler
        # A little way along every principal axis, so that the slowest direction has its share.
        free = problem.space.start(best.params, np.zeros(problem.space.size))
        back = np.linalg.pinv(natural_of_one(problem.reporter, free)[1])
        sizes, directions = np.linalg.eigh(back @ best.cov @ back.T)
        free += directions @ np.minimum(np.sqrt(sizes) / 3, 0.3)
        start = best._header.split(np.asarray(problem.space.report(free)))
    still = Method(plain, updates.Newton(move=False), control.Fixed(2**16), control.Iterations(1))
    predicted = fit(model, data, method=still, start=best.params, seed=seed).diagnostics

    method = near_exact(model, data, iterations, update)
    path = _flat(fit(model, data, method=method, start=start, seed=seed).trace.params, 1)
    steps = np.linalg.norm(np.diff(path, axis=0) / _flat(best.se, 0), axis=1)
    # Steps at the size of rounding, or of a chain's noise, say nothing of the rate.
    floor = 0.02 if sampler.chains else 1e-7
    usable = max(int((steps > floor * steps[0]).cumprod().sum()), 2)
    ratios = steps[1:usable] / steps[: usable - 1]
    return Rate(
        float(np.median(ratios[2 * len(ratios) // 3 :])), predicted.missing_information, ratios
    )


def hitting_probability(
    model: BaseModel,
    data: Any,
    start: Mapping[str, ArrayLike],
    *,
    draws: Sequence[int] = (10, 100, 1000),
    radius: float = 0.02,
    iterations: int = 30,
    replicates: int = 100,
    seed: int = 0,
) -> "DataFrame":
    """Chan and Ledolter's theorem: the chance of coming within `radius` in `iterations` steps."""
    checks.between("radius", radius)
    best, rows = _maximum(model, data), []
    for size in draws:
        method = methods.fixed(size, iterations)
        fits = fit_many(model, data, replicates=replicates, start=start, method=method, seed=seed)
        chance = (np.abs(_errors(fits, best)).max(2).min(1) < radius).mean()
        rows.append(
            {
                "draws": size,
                "probability": chance,
                "se": np.sqrt(chance * (1 - chance) / replicates),
            }
        )
    return _frame(rows)


def lasting_noise(
    model: BaseModel,
    data: Any,
    start: Mapping[str, ArrayLike] | None = None,
    *,
    draws: Sequence[int | Draws] = (100, 400, 1600),
    iterations: int = 60,
    replicates: int = 50,
    seed: int = 0,
) -> "DataFrame":
    """The RMSE over runs at each iteration, with a column for each fixed size or schedule.

    A fixed m levels off near a multiple of 1/√m; a schedule with Σ 1/mₜ finite keeps falling.
    The runs begin at the maximum unless `start` is given.
    """
    best, columns = _maximum(model, data), {}
    for size in draws:
        options: Any = {"start": start or best.params, "method": methods.fixed(size, iterations)}
        fits = fit_many(model, data, replicates=replicates, seed=seed, **options)
        label = size if isinstance(size, int) else repr(size)
        columns[label] = np.sqrt((_errors(fits, best) ** 2).mean(0)).max(1)
    return _frame(columns).rename_axis("iteration")


def compare(
    model: BaseModel,
    data: Any,
    methods: Mapping[str, Method | str] | Sequence[str],
    *,
    start: Mapping[str, ArrayLike] | None = None,
    replicates: int = 20,
    seed: int = 0,
) -> "DataFrame":
    """Error against cost, with a row for each method: the RMSE of the worst parameter, and the
    median draws, iterations and seconds of a fit once it is compiled."""
    checks.whole("replicates", replicates)
    best, rows = _maximum(model, data), []
    for label, method in (
        methods if isinstance(methods, Mapping) else {m: m for m in methods}
    ).items():
        runs, seconds = [], []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # failures are counted instead
            for run in range(-1, replicates):
                began = time.perf_counter()
                runs.append(fit(model, data, method=method, start=start, seed=seed + max(run, 0)))
                seconds.append(time.perf_counter() - began)
        runs = runs[1:]
        errors = np.array([_flat(run.params, 0) - _flat(best.params, 0) for run in runs])
        rows.append(
            {
                "method": label,
                "rmse": (np.sqrt((errors**2).mean(0)) / _flat(best.se, 0)).max(),
                "draws": np.median([run.trace.draws.sum() for run in runs]),
                "iterations": np.median([run.iterations for run in runs]),
                "seconds": np.median(seconds[1:]),
                "failed": sum(bool(run.message) for run in runs),
            }
        )
    return _frame(rows).set_index("method")
