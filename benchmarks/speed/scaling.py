"""Ten times the rows, levels or draws, once compiled; medians of repeated calls."""

from typing import Any

import numpy as np

import mcem_jax as mc
from benchmarks.measure import Measured, apart, show, timed


def grouped(rows: int, levels: int) -> Measured:
    random = np.random.default_rng(0)
    g, x = random.integers(levels, size=rows), random.normal(size=rows)
    y = random.logistic(size=rows) < 0.5 * x + random.normal(size=levels)[g]
    model = mc.glmm("y ~ x + (1|g)", "binomial")
    return timed(lambda: mc.fit(model, {"y": y, "x": x, "g": g}).status, 8)


def drawn(draws: int) -> Measured:
    options: Any = {"method": mc.methods.fixed(draws, 1), "start": {"beta": 6, "sigma2": 2}}
    return timed(lambda: mc.fit(*mc.examples.logit_normal(), **options).status)


CASES = {
    "rows: 20,000 to 200,000, in 2,000 levels": (grouped, (20_000, 2000), (200_000, 2000)),
    "levels: 2,000 to 20,000, in 200,000 rows": (grouped, (200_000, 2000), (200_000, 20_000)),
    "both: to 1,000,000 rows in 100,000 levels": (grouped, (100_000, 10_000), (1_000_000, 100_000)),
    "draws: 1,000,000 to 10,000,000": (drawn, (10**6,), (10**7,)),
}

if __name__ == "__main__":
    rows = []
    for name, (function, *sizes) in CASES.items():
        small, large = (apart(function, *size) for size in sizes)
        times = [float(np.median(run.seconds[1:])) for run in (small, large)]
        rows.append(
            [name, *times, times[1] / times[0], small.mebibytes, large.mebibytes, large.result]
        )
    show(
        __doc__,
        ["", "small, s", "large, s", "ratio", "small, MiB", "large, MiB", "converged"],
        rows,
    )
