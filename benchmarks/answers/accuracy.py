"""The default method on every reference model. Errors are the worst over the parameters."""

import pytest

import mcem_jax as mc
from benchmarks.measure import show
from tests import zoo

WRITTEN = [name for name in zoo.EXACT if hasattr(zoo, name)]

if __name__ == "__main__":
    rows = []
    for form, names in (("density", WRITTEN), ("formula", zoo.FORMULAS)):
        for name in names:
            try:
                fit = mc.fit(*(zoo.by_formula(name) if form == "formula" else getattr(zoo, name)()))
            except pytest.skip.Exception as reason:
                print(f"skipped {name}: {reason}")
                continue
            gaps = [f"{gap:.4f}" for gap in zoo.gaps(fit, name, zoo.formula_scalars)]
            rows.append(
                [name, form, fit.diagnostics.sampler, fit.status, fit.trace.draws.sum(), *gaps]
            )
    headings = ["", "", "sampler", "status", "draws", "estimate, SEs", "SE, relative", "loglik"]
    show(__doc__, headings, rows, left=4)
