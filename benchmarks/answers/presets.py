"""Every preset with its defaults and no closed forms. Errors are the worst parameter's."""

import time
from typing import Any

import numpy as np
import pytest

import mcem_jax as mc
from benchmarks.measure import show
from tests import zoo


def near_zero() -> tuple[Any, Any]:
    """The paper's binary example with a covariate that has no effect."""
    data = zoo.logit_normal()[1]
    model = zoo.mixed(zoo.bernoulli, ["x", "noise"], {"subject": "sd"})
    data = data | {"noise": np.random.default_rng(13).normal(size=150)}
    # The offset takes away the covariate's estimate, which leaves its maximum at 0.
    shift = float(mc.fit(model, data).params["noise"])

    def shifted(params: Any, row: Any, eta: Any) -> Any:
        return zoo.bernoulli(params, row, eta + shift * row["noise"])

    return zoo.mixed(shifted, ["x", "noise"], {"subject": "sd"}), data


if __name__ == "__main__":
    rows = []
    for make in (zoo.logit_normal, near_zero, zoo.cbpp, zoo.salamander):
        try:
            model, data = make()
        except pytest.skip.Exception as reason:
            print(f"skipped {make.__name__}: {reason}")
            continue
        best = mc.fit(model, data)
        exact = zoo.EXACT.get(make.__name__, {"estimate": best.params, "se": best.se})
        for preset in sorted(set(mc.methods.__all__) - {"auto", "em"}):
            began = time.perf_counter()
            fit = mc.fit(model, data, method=preset)
            error = max(
                abs(fit.params[k] - exact["estimate"][k]) / se for k, se in exact["se"].items()
            )
            se_error = max(abs(fit.se[key] / se - 1) for key, se in exact["se"].items())
            costs = [fit.iterations, f"{fit.trace.draws.sum():,}", time.perf_counter() - began]
            rows.append([make.__name__, preset, fit.status, *costs, error, se_error])
    show(
        __doc__,
        ["", "", "status", "iterations", "draws", "seconds", "error", "SE error"],
        rows,
        left=3,
    )
