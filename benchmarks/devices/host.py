"""Where a batch's time goes on one core when it runs as on an accelerator: in programs, or on the
host around them. The argument, if any, is the number of logit-normal replicates."""

import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import mcem_jax as mc
from benchmarks.measure import Measured, apart, show, timed
from mcem_jax.compiling import hardware
from mcem_jax.engine.driver import capacity, driver
from mcem_jax.model.data.layout import round_up

COUNT = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
HELD = 2**19
CALLS = 4  # the first compiles, and the others differ by what fresh memory costs at the time


def in_programs() -> float:
    """The seconds that XLA's threads have run so far. They are those that are not Python's."""
    nanoseconds, pythons = 0, {thread.native_id for thread in threading.enumerate()}
    for thread in Path("/proc/self/task").iterdir():
        with suppress(OSError):  # it has ended
            if int(thread.name) not in pythons:
                nanoseconds += int((thread / "schedstat").read_text().split()[0])
    return nanoseconds / 1e9


def as_on_an_accelerator(count: int) -> None:
    """Trace the rounds, and keep on the device as many replicates as a large card holds. The chunks
    keep the width that suits a CPU, which the host does not see, since one call takes them all."""
    for_a_cpu, held = capacity.of, min(round_up(count, 0), HELD)
    capacity.of = lambda *job: for_a_cpu(*job)._replace(held=held)
    least = hardware.LEAST_FOR_AN_ACCELERATOR
    driver.stays_on_the_device = lambda kind, problems, count: count * problems.work >= least
    hardware.reads_numpy = lambda device: False


def study(count: int) -> Measured:
    """The result is each call's seconds in programs, and in all other threads."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    as_on_an_accelerator(count)
    model, data = mc.examples.logit_normal()
    simulator, calls = model.simulator(data, {"beta": 5.0, "sigma2": 2.25}), []

    def run() -> list[tuple[float, float]]:
        before = in_programs(), time.process_time()
        mc.fit_many(model, simulator, replicates=count)
        inside, whole = np.subtract((in_programs(), time.process_time()), before)
        calls.append((inside, whole - inside))
        return calls

    return timed(run, CALLS)


if __name__ == "__main__":
    micros = 1e6 * np.array(apart(study, COUNT).result[1:]) / COUNT
    figures = np.percentile(micros, [50, 0, 100], axis=0).T.tolist()
    rows = [[name, *own] for name, own in zip(("in programs", "on the host"), figures, strict=True)]
    show(__doc__, ["µs a replicate", "median", "least", "most"], rows)
