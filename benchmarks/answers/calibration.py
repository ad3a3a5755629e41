"""Over many seeds: the cover of ±1.96 MCSE, for the estimates and for the log-likelihood.

Arguments, if any, name the data sets.
"""

import sys

import numpy as np
import pytest

import mcem_jax as mc
from benchmarks.measure import show
from tests import zoo

SEEDS, LOGLIK_SEEDS = 1000, 200
RUNS = {
    "logit_normal": (0.03, 0.01),
    "toenail": (0.03, 0.01),
    "salamander": (0.03,),
    "polio": (0.03,),
}


def row(name: str, precision: float) -> list[object]:
    (model, data), exact = getattr(zoo, name)(), zoo.EXACT[name]
    fits = mc.fit_many(model, data, replicates=SEEDS, precision=precision, progress=False)
    errors = np.array([fits.params[key] - value for key, value in exact["estimate"].items()])
    mcse = np.array([fits.mcse[key] for key in exact["estimate"]])
    ratios = errors.std(1, ddof=1) / np.sqrt((mcse**2).mean(1))
    cover = (np.abs(errors) <= 1.96 * mcse).mean(1)
    se = max(np.abs(fits.se[key] / value - 1).max() for key, value in exact["se"].items())
    some = fits[:LOGLIK_SEEDS]
    gaps = some.loglik - exact["loglik"]
    return [
        *(name, precision, fits.converged.sum(), f"{ratios.min():.2f} to {ratios.max():.2f}"),
        *(f"{cover.mean():.1%}", f"{cover.min():.1%} to {cover.max():.1%}", f"{se:.1%}"),
        *(f"{(np.abs(gaps) <= 1.96 * some.loglik_mcse).mean():.1%}", gaps.mean()),
        np.median(some.loglik_mcse),
    ]


if __name__ == "__main__":
    rows = []
    for name in sys.argv[1:] or RUNS:
        try:
            rows += [row(name, precision) for precision in RUNS[name]]
        except pytest.skip.Exception as reason:
            print(f"skipped {name}: {reason}")
    headings = ["", "precision", "converged", "SD / MCSE", "cover", "by parameter", "worst SE"]
    show(__doc__, [*headings, "loglik cover", "its bias", "its MCSE"], rows)
