"""Where a compiled batch's time goes on one core: in programs, or on the host around them."""

import os
import time

import jax

import mcem_jax as mc
from benchmarks.measure import Measured, apart, show, timed

COUNT, CALLS = 8192, 5


def study() -> Measured:
    """The result is each call's seconds in programs, which here run one at a time."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    model, data = mc.examples.logit_normal()
    simulator = model.simulator(data, {"beta": 5.0, "sigma2": 2.25})
    launch, inside = jax.stages.Compiled.__call__, []

    def clocked(*arguments: object) -> object:
        began = time.perf_counter()
        result = jax.block_until_ready(launch(*arguments))
        inside[-1] += time.perf_counter() - began
        return result

    def run() -> list[float]:
        inside.append(0.0)
        mc.fit_many(model, simulator, replicates=COUNT)
        return inside

    jax.stages.Compiled.__call__ = clocked
    return timed(run, CALLS)


if __name__ == "__main__":
    found = apart(study)
    whole, inside = min(zip(found.seconds, found.result, strict=True))
    rows = [["in programs", inside], ["on the host", whole - inside]]
    show(__doc__, ["", "µs a replicate"], [[name, 1e6 * s / COUNT] for name, s in rows])
