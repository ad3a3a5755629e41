"""`fit`: a batch of one."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from mcem_jax.arrays import Params, take
from mcem_jax.compiling import programs
from mcem_jax.engine import reporting
from mcem_jax.engine.after.deferred import Deferred
from mcem_jax.engine.attempts.queue import Queue
from mcem_jax.engine.check import checked, selfcheck
from mcem_jax.engine.driver.loop import State
from mcem_jax.engine.driver.progress import Progress
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.engine.starts import given
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.kinds.base import BaseModel
from mcem_jax.parts.method import Method
from mcem_jax.results.fit import Fit
from mcem_jax.results.record import Header, Record
from mcem_jax.status import ADVICE, MAXIMA, ConvergenceWarning, Status


def fit(
    model: BaseModel,
    data: Any,
    *,
    seed: int = 0,
    precision: float = PRECISION,
    method: Method | str | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    log_prior: Callable[[Params], ArrayLike] | None = None,
    reml: bool = False,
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
        precision: the greatest Monte Carlo error to accept, in standard errors. A smaller number
            is more precise, and slower.
        method: a `Method`, or the name of a preset in `methods`.
        start: values on the natural scale for some or all of the parameters.
        fixed: values at which to hold parameters. In an array, NaN leaves an element free.
        log_prior: a function of the parameters, added to the log-likelihood with no Jacobian.
        reml: for a formula, whether to maximise the restricted likelihood.
        max_iterations: replaces the method's budget of iterations.
        max_draws: replaces the method's budget of draws behind one estimate.
        max_seconds: a budget of time, compiling included. The last good estimate is kept.
        progress: whether a long fit may show a progress bar.

    Raises:
        ValueError: for bad input, before any long work.
        KeyboardInterrupt: on Ctrl-C, with the last good estimate as its attribute `fit`.

    Warns:
        ConvergenceWarning: once, if the fit ends without a maximum.

    Example:
        >>> model, data = mc.examples.logit_normal()
        >>> fit = mc.fit(model, data)
        >>> print(fit.status, fit.params["beta"].round(1), fit.se["beta"].round(1))
        converged 6.1 1.3
    """
    request = Request.of(
        model,
        method,
        seed,
        start,
        precision,
        fixed,
        log_prior,
        reml,
        max_iterations=max_iterations,
        max_draws=max_draws,
    )
    watch = Watch(max_seconds)
    with (
        programs.settings(),
        Progress(request.method.stop.length() or None, " iterations", progress) as bar,
    ):
        watch.iterated = partial(_show, bar)
        request, stack, about, record = _checked_run(request, data, watch)
    record, bound = reporting.reported(record, stack), stack.first
    if record["status"][0] == Status.BAD_START:
        raise reporting.bad_start(record["params"][0], about)
    result = model.result(about, record, Deferred(request, lambda request: bound, record, 0), bound)
    result._digests = bound.digests()  # now, since the caller may go on to change the data
    if watch.interrupt is not None:
        vars(watch.interrupt)["fit"] = result
        watch.interrupt.add_note("The last good estimate is this exception's `fit`.")
        raise watch.interrupt
    if result.status in ADVICE:
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
    return result


def _checked_run(
    request: Request, data: Any, watch: Watch
) -> tuple[Request, Stack, Header, Record]:
    """Fit, and fit again with more caution for as long as the check asks for it."""
    while True:
        stack = request.model.bind([data], request.options(shares_programs=True)).only_stack()
        bound = stack.first
        method = request.resolve(bound.problem)
        request.reaches = [given.reach(request, bound, request.start)]
        batch = given.batch_of(request, stack)
        caution = checked.at_the_start(request, bound, batch.starts[0])
        if not caution:
            record = Queue(method, batch, watch).run()
            places, caution = checked.verdict(request, record, stack.members.__getitem__, watch)
            if not len(places):
                break
        request = request.careful(caution)
    if record["status"][0] not in (*MAXIMA, Status.COMPLETED) and not watch.ended:
        note = selfcheck.moving_limit(bound, batch.starts[0], request.written_traces)
        if note is not None:
            request.notes[note] = None
    return request, stack, reporting.header(request, bound, take(batch.constraints, 0)), record


def _show(bar: Progress, state: State) -> None:
    note = f"{state.draws:,} draws"
    if state.report is not None:
        note += f", step {state.report.distance:.2g} SE, MCSE {state.report.mcse:.2g} SE"
    bar.show(int(state.iteration), note)
