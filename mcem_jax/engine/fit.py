"""`fit`: a batch of one."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mcem_jax.arrays import stack
from mcem_jax.compiling import cache, programs
from mcem_jax.engine import checked, driver, selfcheck
from mcem_jax.engine.deferred import Deferred
from mcem_jax.engine.loop import State
from mcem_jax.engine.progress import Progress
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.engine.watch import Watch
from mcem_jax.keys import for_replicates
from mcem_jax.model.models import BaseModel
from mcem_jax.model.problem import Bound
from mcem_jax.parts.method import Method
from mcem_jax.results.fit import Fit
from mcem_jax.results.record import Header, Record, element_names
from mcem_jax.status import ADVICE, MAXIMA, ConvergenceWarning, Status


def fit(
    model: BaseModel,
    data: Any,
    *,
    seed: int = 0,
    precision: float = PRECISION,
    method: Method | str | None = None,
    start: dict[str, Any] | None = None,
    fixed: dict[str, Any] | None = None,
    log_prior: Callable[[dict[str, Any]], Any] | None = None,
    max_iterations: int | None = None,
    max_draws: int | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Fit:
    """Find the maximum likelihood estimate.

    Args:
        model: from `Model`, `Hierarchical`, `StateSpace`, `glmm` or `from_numpyro`.
        data: any pytree of arrays for a `Model`; otherwise a dict of columns or a data frame.
        seed: the same seed gives the same result.
        precision: the default method runs until each MCSE is at most this many standard errors.
        method: a `Method`, or the name of a preset in `methods`.
        start: values on the natural scale for some or all of the parameters.
        fixed: values at which to hold parameters. In an array, NaN leaves an element free.
        log_prior: a function of the parameters, added to the log-likelihood with no Jacobian.
        max_iterations: replaces the method's budget of iterations.
        max_draws: replaces the method's budget of draws behind one estimate.
        max_seconds: a budget of time, compiling included. The last good estimate is kept.
        progress: whether a long fit may show a progress bar.

    Raises:
        ValueError: for bad input, before any long work.
        KeyboardInterrupt: on Ctrl-C, with the last good estimate as its attribute `fit`.

    Warns:
        ConvergenceWarning: once, if the fit ends without a maximum.
    """
    request = Request.of(
        model,
        method,
        seed,
        start,
        precision,
        fixed,
        log_prior,
        max_iterations=max_iterations,
        max_draws=max_draws,
    )
    watch = Watch(max_seconds)
    with (
        programs.settings(),
        Progress(request.method.stop.length() or None, " iterations", progress) as bar,
    ):
        watch.iterated = partial(_show, bar)
        bound, about, record = _checked_run(request, data, watch)
    record = as_reported(record, bound, bound.observations or 0, bound.at_fault)
    if record["status"][0] == Status.BAD_START:
        raise bad_start(record["params"][0], about)
    deferred = Deferred(request, lambda request: bound, record, 0)
    result = Fit.of(about, record, deferred, bound.design)
    result._digests = bound.digests()  # now, since the caller may go on to change the data
    if watch.interrupt is not None:
        vars(watch.interrupt)["fit"] = result
        watch.interrupt.add_note("The last good estimate is this exception's `fit`.")
        raise watch.interrupt
    if result.status in ADVICE:
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
    return result


def _checked_run(request: Request, data: Any, watch: Watch) -> tuple[Bound, Header, Record]:
    """Fit, and fit again with more caution for as long as the check asks for it."""
    bound = request.bind(data, "shared")
    method = request.resolve(bound.problem)
    reach = request.reach(bound, request.start)
    theta, movable, restraint = request.begin(bound, request.start, reach)
    careful = checked.at_the_start(request, bound, theta)
    if careful is request:
        key = for_replicates(request.seed, [0])[0]
        batch = stack([driver.Batch(bound.problem, theta, key, movable, restraint)])
        record = driver.solve(method, batch, watch)
        refit = checked.verdict(request, record, lambda at: bound, watch)
        careful = request.careful(refit.caution) if len(refit.places) else request
    if careful is not request:
        return _checked_run(careful, data, watch)
    failed = record["status"][0] not in (*MAXIMA, Status.COMPLETED) and not watch.ended
    if failed and (note := selfcheck.moving_limit(bound, theta, request.written_traces)):
        request.notes[note] = None
    return bound, header(request, bound, restraint), record


def as_reported(record: Record, bound: Bound, observations: Any, at_fault: Any) -> Record:
    """The engine's record with what only the data know, and without its padding."""
    for name in ("waiting", "penalty", "slope", "slope_variance"):
        record.pop(name, None)
    record["observations"] = np.broadcast_to(observations, record.count).copy()
    if bound.standard is None:
        return record
    record, at_fault = record.only(bound.standard.visible), np.atleast_2d(at_fault)
    known = at_fault.any(1)
    record["suspect"] = np.where(known, at_fault.argmax(1), record["suspect"])
    record["ridge"] = np.where(known[:, None], at_fault, record["ridge"])
    return record


def header(request: Request, bound: Bound, restraint: Any) -> Header:
    """What a result says about its model and method."""
    space, method = bound.space, request.method
    parts = (method.update, method.draws, method.stop)
    values = [] if restraint is None else restraint.targets[restraint.visible].tolist()
    pairs = zip(element_names(space.shapes), values, strict=False)
    return Header(
        shapes=space.shapes,
        bounds=space.bounds,
        free=space.size - (0 if restraint is None else int(restraint.held.sum())),
        method=", ".join(type(part).__name__ for part in parts),
        seed=request.seed,
        device=cache.device().device_kind,
        notes=(*bound.notes(), *request.notes),
        fixed={name: value for name, value in pairs if not np.isnan(value)},
        penalised=request.log_prior is not None,
    )


def bad_start(start: np.ndarray, header: Header) -> ValueError:
    shown = {name: value.tolist() for name, value in header.split(start).items()}
    return ValueError(
        f"the log-density is not finite at the start {shown}, with the latents at the middle of "
        "their supports; give another start, or check the supports and the data"
    )


def _show(bar: Progress, state: State) -> None:
    note = f"{state.draws:,} draws"
    if state.report is not None:
        note += f", step {state.report.distance:.2g} SE, MCSE {state.report.mcse:.2g} SE"
    bar.show(int(state.iteration), note)
