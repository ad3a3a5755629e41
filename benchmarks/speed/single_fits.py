"""Single fits beside every peer. The error is the worst parameter's, in standard errors."""

import numpy as np
import pandas as pd
import pytest

import mcem_jax as mc
from benchmarks import peers
from benchmarks.measure import apart, show
from tests import zoo


def toenail() -> peers.Task:
    data = zoo.table("toenail").assign(one=1.0, both=lambda d: d.treatment * d.month)
    return peers.Task([_arrays(data)], ["one", "treatment", "month", "both"], ["patient"])


def salamander() -> peers.Task:
    data = zoo.table("salamander").rename(columns={"mated": "y"})
    crosses = pd.get_dummies(data.pop("cross"), dtype=float)
    return peers.Task([_arrays(data.join(crosses))], list(crosses), ["female", "male"])


def crossed_5000() -> peers.Task:
    return peers.Task([peers.crossed_data(5000, 1000)], ["one", "x"], ["a", "b"])


def _arrays(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    return {name: np.array(frame[name].tolist()) for name in frame}


if __name__ == "__main__":
    rows = []
    for make in (toenail, salamander, crossed_5000):
        try:
            task = make()
        except pytest.skip.Exception as reason:
            print(f"skipped {make.__name__}: {reason}")
            continue
        # answers.accuracy checks the default method against the exact maxima; a run of it with
        # another seed and a third of the error stands for them here.
        best = mc.fit(mc.glmm(task.formula, "binomial"), task.sets[0], precision=0.003, seed=99)
        exact, se = (np.array(list(values.values())) for values in (best.params, best.se))
        for peer in (peers.mcem_jax, peers.rust_glmm, peers.gpboost, peers.lme4, peers.glmmtmb):
            if run := apart(peer, task):
                error = (np.abs(run.result[0] - exact) / se).max()
                rows.append([make.__name__, peer.__name__, *run.seconds, run.mebibytes, error])
    show(__doc__, ["", "", "first, s", "repeated, s", "MiB", "error"], rows, left=2)
