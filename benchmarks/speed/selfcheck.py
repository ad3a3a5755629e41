"""What the check costs: fits and a batch, each with the check and with it taken out.

The cost is the median over pairs: of processes for a first call, and of calls in one process for a
repeated one. Arguments, if any, name the work.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from unittest import mock

import numpy as np

import mcem_jax as mc
from benchmarks.measure import Measured, apart, show
from mcem_jax.caution import Caution
from mcem_jax.engine.check import selfcheck
from mcem_jax.estep.sampled.compiled import Compiled
from tests.model.structure import models

WORK = "a density", "a formula", "a hidden Markov model", "10,000 replicates"
FIRST_PAIRS, REPEATED_PAIRS = 5, 40


@contextmanager
def unchecked() -> Iterator[None]:
    with (
        mock.patch.object(selfcheck, "examine", lambda *a: Caution.NONE),
        mock.patch.object(selfcheck, "foresee", lambda *a: Caution.NONE),
        mock.patch.object(Compiled, "expect_a_probe", lambda *a: None),
    ):
        yield


def call_for(work: str) -> Callable[[], object]:
    model, data = mc.examples.logit_normal()
    if work == "10,000 replicates":
        simulate = model.simulator(data, {"beta": 5.0, "sigma2": 2.25})
        return lambda: mc.fit_many(model, simulate, replicates=10_000)
    if work == "a formula":
        model = mc.glmm("y ~ x + (1|subject)", "binomial")
    if work == "a hidden Markov model":
        model, data = models.hidden_markov(2), {"y": models.regimes(500)}
    return lambda: mc.fit(model, data)


def in_turn(work: str, checks: list[bool]) -> Measured:
    call, seconds = call_for(work), []
    for is_checked in checks:
        with nullcontext() if is_checked else unchecked():
            began = time.perf_counter()
            call()
            seconds.append(time.perf_counter() - began)
    return Measured(seconds, 0, None)


def row(work: str, name: str, seconds: list[float]) -> list[object]:
    on, off = np.reshape(seconds, (-1, 2)).T
    return [work, name, np.median(on), np.median(off), f"{np.median(on / off) - 1:+.1%}"]


if __name__ == "__main__":
    rows = []
    for work in sys.argv[1:] or WORK:
        firsts = [apart(in_turn, work, [on]).seconds[0] for on in [True, False] * FIRST_PAIRS]
        repeats = apart(in_turn, work, [True, False] * (REPEATED_PAIRS + 1)).seconds[2:]
        rows += [row(work, "first", firsts), row(work, "repeated", repeats)]
    show(__doc__, ["", "call", "with, s", "without, s", "cost"], rows, left=2)
