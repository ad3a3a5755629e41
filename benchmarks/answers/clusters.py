"""Nested and crossed formulas: their estimates against an oracle, and the cover of their MCSEs.

Any arguments name the tables.
"""

import sys
import time
from collections import defaultdict

import numpy as np
import pytest

import mcem_jax as mc
from benchmarks.measure import show
from tests import zoo
from tests.estep.crossed import Case, errors

DESIGNS, SEEDS = 150, 1000
# Of an estimate in SEs, of the log-likelihood, and of what leaving an edge would gain.
LIMITS = 0.03, 0.06, 0.001
_DRAWS, _MORE_DRAWS = 2**11, 2**15  # of the oracle, at first and for a fit that seems to be off
_EXACT_RUNS, _EXACT_PRECISION = 16, 0.001  # whose mean stands for the exact maximum


def generated() -> None:
    found = defaultdict(list)
    for seed in range(DESIGNS):
        case, began = Case.of(seed), time.perf_counter()
        fit = case.fit()
        seconds, gaps = time.perf_counter() - began, (np.nan,) * len(LIMITS)
        if fit.converged and np.greater(gaps := errors(case, fit, _DRAWS), LIMITS).any():
            gaps = errors(case, fit, _MORE_DRAWS)
        if not np.less(gaps, LIMITS).all():
            print(seed, case.formula, case.family, fit.status, np.round(gaps, 3), flush=True)
        found[fit.status, fit.diagnostics.sampler].append([*gaps, seconds])
    rows = [[*kind, len(own), *np.max(own, 0).tolist()] for kind, own in found.items()]
    headings = ["", "by", "fits", "estimate, SEs", "log-likelihood", "edge", "seconds"]
    show("The worst of generated designs, with SDs from 0 to 3", headings, rows, left=2)


def families() -> tuple[str, dict[str, np.ndarray]]:
    """Two children of each of five mothers, in each of 30 communities."""
    random, mother = np.random.default_rng(0), np.arange(300) // 2
    x, community = random.normal(size=300), mother // 5
    eta = 0.5 * x + 2 * random.normal(size=150)[mother] + random.normal(size=30)[community]
    data = {"x": x, "mother": mother, "community": community, "y": 1 * (random.logistic(eta) > 0)}
    return "y ~ x + (1|community) + (1|mother)", data


def salamanders() -> tuple[str, object]:
    return "mated ~ 0 + cross + (1|female) + (1|male)", zoo.table("salamander")


def cover() -> None:
    rows = []
    for study in families, salamanders:
        try:
            formula, data = study()
        except pytest.skip.Exception as reason:
            print(f"skipped {study.__name__}: {reason}")
            continue
        model = mc.glmm(formula, "binomial")
        exact = mc.fit_many(model, data, replicates=_EXACT_RUNS, precision=_EXACT_PRECISION, seed=1)
        fits = mc.fit_many(model, data, replicates=SEEDS, progress=False)
        gaps = np.array([fits.params[name] - own.mean() for name, own in exact.params.items()])
        is_covered = abs(gaps) <= 1.96 * np.array(list(fits.mcse.values()))
        se = max(abs(fits.se[name] / own.mean() - 1).max() for name, own in exact.se.items())
        of_loglik = abs(fits.loglik - exact.loglik.mean()) <= 1.96 * fits.loglik_mcse
        shares = is_covered.mean(), is_covered.mean(1).min(), of_loglik.mean(), se
        rows.append([study.__name__, fits.converged.sum(), *(f"{own:.1%}" for own in shares)])
    headings = ["", "converged", "cover", "its least", "of the log-likelihood", "worst SE"]
    show(f"±1.96 MCSE over {SEEDS} seeds", headings, rows)


if __name__ == "__main__":
    for table in sys.argv[1:] or ("generated", "cover"):
        globals()[table]()
