"""Over 100 seeds: the estimates' SD over the reported MCSE, and the cover of ±1.96 MCSE."""

import numpy as np
import pytest

import mcem_jax as mc
from benchmarks.measure import show
from tests import zoo

SEEDS = 100

if __name__ == "__main__":
    rows = []
    for name in ("logit_normal", "toenail", "salamander", "polio"):
        try:
            model, data = getattr(zoo, name)()
        except pytest.skip.Exception as reason:
            print(f"skipped {name}: {reason}")
            continue
        fits, exact = [mc.fit(model, data, seed=seed) for seed in range(SEEDS)], zoo.EXACT[name]
        errors = np.array(
            [[fit.params[k] - v for k, v in exact["estimate"].items()] for fit in fits]
        )
        mcse = np.array([[fit.mcse[key] for key in exact["estimate"]] for fit in fits])
        ratios = errors.std(0, ddof=1) / np.sqrt((mcse**2).mean(0))
        cover = (np.abs(errors) <= 1.96 * mcse).mean(0)
        se = max(abs(fit.se[key] / value - 1) for fit in fits for key, value in exact["se"].items())
        found = [
            [getattr(fit.diagnostics, k) for k in ("ess", "rhat", "missing_information")]
            for fit in fits
        ]
        rows.append(
            [name, sum(fit.converged for fit in fits), f"{ratios.min():.2f} to {ratios.max():.2f}"]
            + [
                f"{cover.mean():.1%}",
                f"{cover.min():.0%}",
                f"{se:.1%}",
                *np.median(found, 0),
                fits[0].pareto_k,
            ]
        )
    headings = [
        "",
        "converged",
        "SD / MCSE",
        "cover",
        "least",
        "worst SE",
        "ESS",
        "R-hat",
        "missing",
        "Pareto k",
    ]
    show(__doc__, headings, rows)
