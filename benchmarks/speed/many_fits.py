"""2,000 small binary data sets on one core, beside Rust glmm and lme4."""

import os

import numpy as np

from benchmarks import peers
from benchmarks.measure import Measured, apart, show, timed
from tests import oracles

COUNT = 2000
LME4_COUNT = 100  # its time is scaled up, since each fit is separate


def mcem_jax(task: peers.Task) -> Measured:
    import mcem_jax as mc
    from tests import zoo

    model = zoo.logit_normal()[0]
    found = timed(lambda: mc.fit_many(model, task.sets), task.calls)
    fits = found.result
    print(f"statuses: {fits.counts}")
    columns = [fits.params["beta"], np.sqrt(fits.params["sigma2"]), *fits.se.values()]
    return found._replace(result=np.column_stack(columns))


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    task = peers.Task(oracles.logit_normal_sets(COUNT), ["x"], ["subject"], calls=3)
    exact = np.array([oracles.logit_normal_maximum(data) for data in task.sets])
    runs = {
        "mcem-jax": apart(mcem_jax, task),
        "Rust glmm, nagq=7": apart(peers.rust_glmm, task),
        "lme4, nAGQ=25": apart(peers.lme4, task._replace(sets=task.sets[:LME4_COUNT], calls=2)),
    }
    ours, rows = runs["mcem-jax"], []
    assert ours is not None
    # An estimate on the boundary has no SE, and is judged by the smallest that any other has.
    se = np.where(
        np.isnan(ours.result[:, 2:]), np.nanmin(ours.result[:, 2:], 0), ours.result[:, 2:]
    )
    for name, run in runs.items():
        if run is not None:
            count = len(run.result)
            errors = np.abs(run.result[:, :2] ** [1, 2] - exact[:count]) / se[:count]
            first, best = (COUNT / count * t for t in (run.seconds[0], min(run.seconds[1:])))
            near = f"{(errors.max(1) < 0.03).mean():.1%}"
            rows.append([name, first, best, best / min(ours.seconds), run.mebibytes, near])
    show(__doc__, ["", "first, s", "repeated, s", "ratio", "MiB", "within 0.03 SE"], rows)
