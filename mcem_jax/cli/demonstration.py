"""The paper's two examples, as the paper runs them and by the default method."""

import time
from typing import Any

import mcem_jax as mc
from mcem_jax.arrays import Columns
from mcem_jax.examples import exact
from mcem_jax.model.kinds.base import BaseModel
from mcem_jax.results.text import number, table


def run(seed: int) -> int:
    plain = mc.methods.fixed
    examples: list[
        tuple[str, tuple[BaseModel, Columns], exact.LogLikelihood, dict[str, float], dict[str, Any]]
    ] = [
        (
            "Bulls: a linear mixed model (Snedecor and Cochran, 1989)",
            mc.examples.bulls(),
            exact.bulls_loglik,
            {"mu": 55, "sigma2_u": 45, "sigma2_e": 260},
            {"EM, 20 steps": mc.methods.em(20), "MCEM, 20 x 10,000": plain(10_000, 20)},
        ),
        (
            "Logit-normal: a binary mixed model (Booth and Hobert, 1999)",
            mc.examples.logit_normal(),
            exact.logit_normal_loglik,
            {"beta": 2, "sigma2": 1},
            {"MCEM, 35 x 10,000": plain(10_000, 35)},
        ),
    ]
    converged = True
    for title, (model, data), loglik, start, methods in examples:
        print(f"{title}\n", flush=True)
        best, height = exact.maximum(loglik, data, start)
        estimates = [number(best[name], 6) for name in start]
        rows = [["exact maximum", *estimates, f"{height:.3f}", "", ""]]
        for label, method in (methods | {"default": None}).items():
            began = time.perf_counter()
            fit = mc.fit(model, data, seed=seed, method=method, start=start if method else None)
            seconds = f"{time.perf_counter() - began:.2f}"
            estimates = [number(float(fit.params[name]), 6) for name in start]
            rows.append([label, *estimates, f"{fit.loglik:.3f}", fit.status, seconds])
        for label, errors in (("  standard error", fit.se), ("  Monte Carlo error", fit.mcse)):
            rows.append([label, *(number(float(errors[name]), 3) for name in start), "", "", ""])
        print(table(["", *start, "loglik", "status", "seconds"], rows), end="\n\n")
        converged &= fit.converged
    print("A fit's seconds include compiling what no earlier fit left in memory or on disk.")
    return 0 if converged else 1
