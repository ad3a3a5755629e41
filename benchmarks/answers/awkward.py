"""Fits of 240 awkward rows, once compiled, beside a well-behaved fit of that size."""

import warnings
from functools import partial

import mcem_jax as mc
from benchmarks.measure import show, timed
from tests.glmm.awkward import CASES, D


def status(formula: str, family: str, data: object, start: object) -> str:
    try:
        return mc.fit(mc.glmm(formula, family), data, start=start).status
    except ValueError:
        return "refused"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    usual = {"well-behaved": ("y ~ x + (1|g)", "gaussian", D.eval("y = x + u + e"), None, "")}
    runs = {name: timed(partial(status, *job), 3) for name, (*job, _) in (usual | CASES).items()}
    base = min(runs["well-behaved"].seconds)
    rows = [
        [n, r.result, r.seconds[0], min(r.seconds), min(r.seconds) / base] for n, r in runs.items()
    ]
    show(__doc__, ["", "status", "first, s", "compiled, s", "ratio"], rows, left=2)
