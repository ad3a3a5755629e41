"""Fits of 240 awkward rows, once compiled, beside a well-behaved fit of that size and family."""

import warnings
from functools import partial

import numpy as np

import mcem_jax as mc
from benchmarks.measure import show, timed
from tests.glmm.awkward import CASES, SLOPES, D, counts

WELL_BEHAVED = {
    "gaussian": D.eval("y = x + u + e"),
    "binomial": SLOPES,
    "poisson": D.assign(y=counts(np.exp(1 + D.u / 2))),
}


def status(formula: str, family: str, data: object, start: object) -> str:
    try:
        return mc.fit(mc.glmm(formula, family), data, start=start).status
    except ValueError:
        return "refused"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    usual = {}
    for family, data in WELL_BEHAVED.items():
        run = timed(partial(status, "y ~ x + (1|g)", family, data, None), 3)
        usual[family] = min(run.seconds)
    rows = []
    for name, (formula, family, data, start, _) in CASES.items():
        run = timed(partial(status, formula, family, data, start), 3)
        compiled = min(run.seconds)
        rows.append([name, run.result, run.seconds[0], compiled, compiled / usual[family]])
    show(__doc__, ["", "status", "first, s", "compiled, s", "ratio"], rows, left=2)
