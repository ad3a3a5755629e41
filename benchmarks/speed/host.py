"""Where a compiled batch's time goes on one core: in programs, or on the host around them."""

import os
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import mcem_jax as mc
from benchmarks.measure import Measured, apart, show, timed

COUNT, CALLS = 8192, 10


def in_programs() -> float:
    """The seconds that XLA's threads have run so far. They are those that are not Python's."""
    nanoseconds, pythons = 0, {thread.native_id for thread in threading.enumerate()}
    for thread in Path("/proc/self/task").iterdir():
        with suppress(OSError):  # it has ended
            if int(thread.name) not in pythons:
                nanoseconds += int((thread / "schedstat").read_text().split()[0])
    return nanoseconds / 1e9


def study() -> Measured:
    """The result is each call's seconds in programs, and in all other threads."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    model, data = mc.examples.logit_normal()
    simulator, calls = model.simulator(data, {"beta": 5.0, "sigma2": 2.25}), []

    def run() -> list[tuple[float, float]]:
        before = in_programs(), time.process_time()
        mc.fit_many(model, simulator, replicates=COUNT)
        inside, whole = np.subtract((in_programs(), time.process_time()), before)
        calls.append((inside, whole - inside))
        return calls

    return timed(run, CALLS)


if __name__ == "__main__":
    seconds = np.median(apart(study).result[1:], 0)
    rows = zip(("in programs", "on the host"), 1e6 * seconds / COUNT, strict=True)
    show(__doc__, ["", "µs a replicate"], list(rows))
