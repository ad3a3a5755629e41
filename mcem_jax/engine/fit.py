"""`fit`: a batch of one."""

import warnings
from typing import Any

import jax
import numpy as np

from mcem_jax.core import programs
from mcem_jax.core.method import Method
from mcem_jax.engine import driver
from mcem_jax.engine.deferred import Deferred
from mcem_jax.engine.loop import State
from mcem_jax.engine.progress import Progress
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.keys import for_replicates
from mcem_jax.model.models import Hierarchical, Model
from mcem_jax.model.problem import Bound
from mcem_jax.results.fit import Fit
from mcem_jax.results.record import Header
from mcem_jax.status import ADVICE, ConvergenceWarning, Status


def fit(
    model: Model | Hierarchical,
    data: Any,
    *,
    seed: int = 0,
    precision: float = PRECISION,
    method: Method | str | None = None,
    start: dict[str, Any] | None = None,
    max_iterations: int | None = None,
    max_draws: int | None = None,
    progress: bool = True,
) -> Fit:
    """Find the maximum likelihood estimate.

    Args:
        model: from `Model`, `Hierarchical` or `glmm`.
        data: any pytree of arrays for a `Model`; otherwise a dict of columns or a data frame.
        seed: the same seed gives the same result.
        precision: the default method runs until each MCSE is at most this many standard errors.
        method: a `Method`, or the name of a preset in `methods`.
        start: values on the natural scale for some or all of the parameters.
        max_iterations: replaces the method's budget of iterations.
        max_draws: replaces the method's budget of draws behind one estimate.
        progress: whether a long fit may show a progress bar.

    Raises:
        ValueError: for bad input, before any long work.

    Warns:
        ConvergenceWarning: once, if the fit ends without a maximum.
    """
    request = Request.of(
        model, method, seed, start, precision, max_iterations=max_iterations, max_draws=max_draws
    )
    with programs.settings():
        bound = request.bind(data)
        method = request.resolve(bound.problem)
        theta, movable = request.starting(bound, start)
        lane: Any = (bound.problem, theta, for_replicates(request.seed, [0])[0], movable)
        with Progress(method.stop.length() or None, " iterations", progress) as bar:
            record = driver.solve(method, driver.stack([driver.Batch(*lane)]), _Watched(bar))
    if record["status"][0] == Status.BAD_START:
        raise bad_start(record["params"][0], header(request, bound))
    deferred = Deferred(lambda: bound, record, request.seed, 0)
    record["observations"] = np.array([bound.observations or 0])
    result = Fit.of(header(request, bound), record, deferred, bound.design)
    result._digests = bound.digests()  # now, since the caller may go on to change the data
    if result.status in ADVICE:
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
    return result


def header(request: Request, bound: Bound) -> Header:
    """What a result says about its model and method."""
    space, method = bound.problem.space, request.method
    parts = (method.update, method.draws, method.stop)
    device = getattr(jax.config, "jax_default_device", None) or jax.local_devices()[0]
    return Header(
        shapes=space.shapes,
        bounds=space.bounds,
        free=space.size,
        method=", ".join(type(part).__name__ for part in parts),
        seed=request.seed,
        device=getattr(device, "device_kind", str(device)),
        notes=tuple(bound.notes()),
    )


def bad_start(start: np.ndarray, header: Header) -> ValueError:
    shown = {name: value.tolist() for name, value in header.split(start).items()}
    return ValueError(
        f"the log-density is not finite at the start {shown}, with the latents at the middle of "
        "their supports; give another start, or check the supports and the data"
    )


class _Watched(driver.Lanes):
    def __init__(self, bar: Progress) -> None:
        self.bar = bar

    def progress(self, state: State) -> None:
        note = f"{state.draws[0]:,} draws"
        if state.report is not None:
            note += f", step {state.report.distance[0]:.2g} SE, MCSE {state.report.mcse[0]:.2g} SE"
        self.bar.show(int(state.iteration[0]), note)
