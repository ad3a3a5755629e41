"""How often a 5% test rejects a null effect between clusters of 12 rows.

Each cell is of 4,000 replicates, so its standard error is about 0.35. Half of the clusters have the
treatment. Fits that reach no maximum are left out, and counted. Arguments, if any, name families.
"""

import sys
import warnings

import numpy as np
from scipy.special import expit

import mcem_jax as mc
from benchmarks.measure import show

REPLICATES, ROWS, CLUSTERS, SDS = 4000, 12, (8, 10, 20, 50), (0.3, 1.0)
DRAWS = {
    "gaussian": lambda random, eta: random.normal(eta),
    "binomial": lambda random, eta: random.binomial(1, expit(eta)),
    "poisson": lambda random, eta: random.poisson(np.exp(eta)),
    "negative_binomial": lambda random, eta: random.negative_binomial(2, 2 / (2 + np.exp(eta))),
}


def trials(family: str, clusters: int, sd: float) -> list[dict]:
    random, g = np.random.default_rng([clusters, int(10 * sd)]), np.arange(clusters).repeat(ROWS)
    design = {"g": g, "arm": g % 2 * 1.0, "x": random.normal(size=len(g))}
    eta = 0.3 + 0.3 * design["x"] + sd * random.normal(size=(REPLICATES, clusters))[:, g]
    return [design | {"y": 1.0 * y} for y in DRAWS[family](random, eta)]


def rejected(fits: mc.Fits, df: str) -> str:
    return f"{np.mean(fits.tests('arm', df=df)['p_value'][fits.converged] < 0.05):.1%}"


def row(family: str, clusters: int, sd: float) -> list:
    model, datasets = mc.glmm("y ~ arm + x + (1|g)", family), trials(family, clusters, sd)
    by_ml, by_reml = (mc.fit_many(model, datasets, reml=reml) for reml in (False, True))
    shares = [rejected(by_ml, df) for df in ("normal", "auto")]
    shares += [rejected(by_reml, df) for df in ("satterthwaite", "auto")]
    print(family, clusters, sd, *shares, file=sys.stderr)
    return [clusters, sd, *shares, int((~by_ml.converged).sum()), int((~by_reml.converged).sum())]


if __name__ == "__main__":
    warnings.simplefilter("ignore", mc.ConvergenceWarning)
    tests = ["ML: z", "auto", "REML: Satterthwaite", "auto"]
    for family in sys.argv[1:] or DRAWS:
        rows = [row(family, clusters, sd) for clusters in CLUSTERS for sd in SDS]
        show(family, ["clusters", "SD", *tests, "failed by ML", "by REML"], rows, left=0)
