"""Simulated logit-normal studies, once compiled: cores, the host's share, and ten times as many."""

import os
import time

import mcem_jax as mc
from benchmarks.measure import Measured, apart, show, timed
from mcem_jax.compiling import programs


def study(cores: int, *sizes: int) -> Measured:
    """With one core, the result is the share of the last call outside compiled programs."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    model, data = mc.examples.logit_normal()
    simulator, inside = model.simulator(data, {"beta": 5.0, "sigma2": 2.25}), [0.0]

    def clocked(name: str) -> None:
        function = getattr(programs, name)

        def call(*arguments: object, **options: object) -> object:
            began = time.perf_counter()
            result = function(*arguments, **options)
            inside[0] += time.perf_counter() - began
            return result

        setattr(programs, name, call)

    clocked("launch")
    clocked("fetch")
    left = iter(sizes)

    def run() -> float:
        inside[0] = 0
        return mc.fit_many(model, simulator, replicates=next(left)).converged.mean()

    found = timed(run, len(sizes))
    share = f", {1 - inside[0] / found.seconds[-1]:.1%} outside programs" * (cores == 1)
    return found._replace(result=f"{found.result:.3%} end in an estimate{share}")


if __name__ == "__main__":
    one = apart(study, 1, 2000, 2000, 2000, 10_000, 10_000, 100_000)
    two = apart(study, 2, 2000, 2000, 2000)
    pairs = {
        "2,000 on two cores, and on one": (min(two.seconds), min(one.seconds[:3]), ""),
        "10,000, and 100,000, on one core": (*one.seconds[-2:], one.result),
    }
    rows = [[name, note, a, b, b / a] for name, (a, b, note) in pairs.items()]
    show(__doc__, ["", "", "s", "s", "ratio"], rows, left=2)
