"""Power for 30 clusters of 12 rows beside MCPower's default, and a curve. Pin it to one core.

MCPower uses z tests, and for a binary response the Laplace approximation.
"""

import sys
from functools import partial

import numpy as np

import mcem_jax as mc
from benchmarks.measure import Measured, apart, peer, show, timed

REPLICATES, CALLS, TURNS, SIZES = 2000, 6, 2, (10, 20, 30, 40, 50)
CURVE_TURNS = 7
ICC = 0.13
RESIDUAL = {"binomial": np.pi**2 / 3, "gaussian": 1.0}


def trial(clusters: int) -> dict[str, np.ndarray]:
    g = np.arange(clusters).repeat(12)
    return {"g": g, "arm": g % 2, "x": np.random.default_rng(0).normal(size=len(g))}


def study(family: str, sizes: tuple[int, ...], **options: bool) -> mc.study.Power:
    sd = np.sqrt(RESIDUAL[family] * ICC / (1 - ICC))
    params = {"Intercept": 0, "arm": 0.4, "x": 0.3, "sd(1|g)": sd}
    params |= {"sigma": 1} if family == "gaussian" else {}
    model = mc.glmm("y ~ arm + x + (1|g)", family)
    return mc.study.power(
        model, trial, params, test="arm", sizes=sizes, replicates=REPLICATES, **options
    )


def ours(family: str, **options: bool) -> Measured:
    return timed(lambda: study(family, (30,), **options).power[0], CALLS)


def mcpower(family: str) -> Measured:
    kind = {"binomial": "logit", "gaussian": "lme"}[family]
    model = peer("mcpower").MCPower("y = arm + x + (1|g)", family=kind)
    model.set_variable_type("arm=binary").set_effects("arm=0.4, x=0.3")
    if family == "binomial":
        model.set_baseline_probability(0.5)
    model.set_cluster("g", ICC=ICC, n_clusters=30, cluster_level_vars=["arm"])
    model.set_simulations(REPLICATES)
    quietly = {"verbose": False, "progress_callback": False}
    find = partial(model.find_power, sample_size=360, target_test="arm", **quietly)
    return timed(lambda: np.ravel(find()["power_uncorrected"])[0], CALLS)


def curve(family: str, sizes: tuple[int, ...], calls: int) -> Measured:
    return timed(lambda: len(study(family, sizes)), calls)


def one_size() -> None:
    rows = []
    for family, options in ("binomial", {}), ("gaussian", {}), ("binomial", {"reml": True}):
        own = partial(ours, family, **options)
        runs = [(apart(own), apart(mcpower, family)) for _ in range(TURNS)]
        if runs[0][1] is None:
            continue
        first, least = (
            np.min([[take(r.seconds) for r in pair] for pair in runs], 0) for take in (max, min)
        )
        name = family + ", reml=True" * bool(options)
        rows.append([name, first[0], *least, least[1] / least[0], *(r.result for r in runs[0])])
    headings = ["first, s", "compiled, s", "MCPower, s", "its time ÷ ours", "power", "MCPower's"]
    show("One size", ["", *headings], rows)


def five_sizes() -> None:
    """The two figures to compare differ by less than a machine drifts, so they take many turns."""
    rows = []
    for family in RESIDUAL:
        turns = []
        for _ in range(CURVE_TURNS):
            cold, warm = apart(curve, family, SIZES, 2).seconds
            turns.append([cold, warm, cold - warm, *apart(curve, family, (30,), 1).seconds])
        rows.append([family, *np.median(turns, 0)])
    show("Five sizes", ["", "no cache, s", "compiled, s", "the difference", "a first call"], rows)


if __name__ == "__main__":
    for table in sys.argv[1:] or ("one_size", "five_sizes"):
        globals()[table]()
