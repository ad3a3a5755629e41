"""Each preset and each other part in a vectorised batch, against the same fits made one by one.

The gap is the greatest between two estimates, in standard errors; only rounding should cause one.
"""

import numpy as np
import optax

import mcem_jax as mc
from benchmarks.measure import show
from mcem_jax import control, samplers, updates

PLAIN = mc.methods.fixed(300, 8)
METHODS = {
    **{name: name for name in mc.methods.__all__},
    "Generalized, L-BFGS": PLAIN.replace(update=updates.Generalized()),
    "Generalized, Adam": PLAIN.replace(update=updates.Generalized(optax.adam(0.05))),
    "Averaged, Geometric": PLAIN.replace(
        update=updates.Averaged(after=4), draws=control.Geometric(100, 1.2)
    ),
    "Rejection, Schedule": PLAIN.replace(
        sampler=samplers.Rejection(), draws=control.Schedule(lambda t: 50 * (t + 1))
    ),
    **{
        kind.__name__: PLAIN.replace(sampler=kind())
        for kind in (
            samplers.RandomWalk,
            samplers.Independence,
            samplers.Langevin,
            samplers.Hamiltonian,
            samplers.Blocked,
        )
    },
}

if __name__ == "__main__":
    rows, start = [], {"mu": 55, "sigma2_u": 45, "sigma2_e": 260}
    for name, method in METHODS.items():
        together, apart = (
            mc.fit_many(
                *mc.examples.bulls(), replicates=4, method=method, start=start, batch_size=size
            )
            for size in (4, 1)
        )
        gap = max(np.max(np.abs(together.params[k] - apart.params[k]) / apart.se[k]) for k in start)
        same = (together.iterations == apart.iterations).all()
        rows.append([name, str(together.counts), "yes" if same else "no", float(gap)])
    show(__doc__, ["", "statuses", "same iterations", "gap"], rows, left=3)
