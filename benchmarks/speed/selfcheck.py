"""What the check costs: a first fit and a batch, each with the check and with it taken out.

The cost is the median over pairs of processes. Arguments, if any, name the work.
"""

import sys

import numpy as np

import mcem_jax as mc
from benchmarks.measure import Measured, apart, show, timed
from mcem_jax.caution import Caution
from mcem_jax.engine.check import selfcheck
from mcem_jax.engine.runners import single
from tests.model.structure import models

ROUNDS = {"a density": 7, "a formula": 7, "a hidden Markov model": 7, "10,000 replicates": 5}


def run(work: str, checks: bool) -> Measured:
    if not checks:
        vars(selfcheck).update(examine=lambda *a: Caution.NONE, foresee=lambda *a: Caution.NONE)
        single.Single.request_witness = lambda *a: None
    model, data = mc.examples.logit_normal()
    if work == "10,000 replicates":
        simulate = model.simulator(data, {"beta": 5.0, "sigma2": 2.25})
        return timed(lambda: mc.fit_many(model, simulate, replicates=10_000).counts, 5)
    if work == "a formula":
        model = mc.glmm("y ~ x + (1|subject)", "binomial")
    if work == "a hidden Markov model":
        model, data = models.hidden_markov(2), {"y": models.regimes(500)}
    return timed(lambda: mc.fit(model, data).status, 4)


if __name__ == "__main__":
    rows = []
    for work in sys.argv[1:] or ROUNDS:
        pairs = [
            [apart(run, work, checks).seconds for checks in (True, False)]
            for _ in range(ROUNDS[work])
        ]
        seconds = np.array(pairs)  # (rounds, with and without, calls)
        for name, calls in {"first": seconds[..., 0], "repeated": seconds[..., 1:].min(-1)}.items():
            on, off = np.median(calls, 0)
            rows.append([work, name, on, off, f"{np.median(calls[:, 0] / calls[:, 1]) - 1:+.1%}"])
    show(__doc__, ["", "call", "with, s", "without, s", "cost"], rows, left=2)
