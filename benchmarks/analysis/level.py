"""How often the default test of a fit by ML rejects a true null, at 5% and at 0.1%.

`arm` is between the clusters, of which half have it, and `late` is within them. Equal clusters have
12 rows, and unequal ones from 3 to 36. A fit with no such test is left out, and counted. Arguments,
if any, name families or `robust`.
"""

import sys
import warnings
from itertools import product

import numpy as np
from scipy.special import expit

import mcem_jax as mc
from benchmarks.measure import show
from mcem_jax.results.tables import Table

REPLICATES, ROBUST_REPLICATES = 20_000, 2_000
CLUSTERS, SDS, SIZES = (8, 10, 20, 40), (0.3, 0.6, 1.0), ("equal", "unequal")
DRAWS = {
    "gaussian": lambda random, eta: random.normal(eta),
    "binomial": lambda random, eta: random.binomial(1, expit(eta)),
    "poisson": lambda random, eta: random.poisson(np.exp(eta)),
    "negative_binomial": lambda random, eta: random.negative_binomial(2, 2 / (2 + np.exp(eta))),
}


def design(random: np.random.Generator, clusters: int, sizes: str) -> dict[str, np.ndarray]:
    rows = np.full(clusters, 12) if sizes == "equal" else np.geomspace(3, 36, clusters).astype(int)
    g = np.arange(clusters).repeat(rows)
    table = {"g": g, "arm": g % 2, "late": np.arange(len(g)) % 2, "x": random.normal(size=len(g))}
    return table | {"few": 1 * (g % (clusters // 3) == 1), "f": np.arange(len(g)) // 2 % 4}


def rejected(tests: Table, *levels: float) -> list[str]:
    p_values = tests["p_value"][~np.isnan(tests["p_value"])]
    return [f"{np.mean(p_values < level):.2%}" for level in levels]


def row(family: str, clusters: int, sizes: str, sd: float) -> list[object]:
    random = np.random.default_rng([clusters, int(10 * sd)])
    table = design(random, clusters, sizes)
    effects = sd * random.normal(size=(clusters, REPLICATES))[table["g"]]
    ys = DRAWS[family](random, 0.3 + 0.3 * table["x"][:, None] + effects)
    model = mc.glmm("y ~ arm + late + x + (1|g)", family)
    fits = mc.fit_many(model, table, responses=ys, progress=False)
    between, within = fits.tests("arm"), fits.tests("late")
    shares = [*rejected(between, 0.05, 0.001), *rejected(within, 0.05, 0.001)]
    by_z = rejected(fits.tests("arm", df="normal"), 0.05)
    return [clusters, sizes, sd, *shares, *by_z, int(np.isnan(between["p_value"]).sum())]


def robust_row(family: str, clusters: int, sizes: str) -> list[object]:
    """The model is wrong: `late` has a random slope too. `few` is in 3 or 4 of the clusters."""
    random = np.random.default_rng([clusters])
    table = design(random, clusters, sizes)
    intercepts, slopes = 0.5 * random.normal(size=(2, clusters, ROBUST_REPLICATES))[:, table["g"]]
    ys = DRAWS[family](random, 0.3 + intercepts + slopes * (table["late"][:, None] - 0.5))
    terms = "arm", "few", "late", "factor(f)"
    model = mc.glmm(f"y ~ {' + '.join(terms)} + (1|g)", family)
    fits = mc.fit_many(model, table, responses=ys, progress=False)
    shares = [rejected(fits.tests(term, robust=True), 0.05)[0] for term in terms]
    return [family, clusters, sizes, *shares]


if __name__ == "__main__":
    warnings.simplefilter("ignore", mc.ConvergenceWarning)
    for name in sys.argv[1:] or [*DRAWS, "robust"]:
        if name == "robust":
            rows = [robust_row(*cell) for cell in product(DRAWS, (10, 20), SIZES)]
            tests = ["between", "few treated", "within", "F, within"]
            show("Robust tests at 5%", ["", "clusters", "", *tests], rows)
            continue
        rows = [row(name, *cell) for cell in product(CLUSTERS, SIZES, SDS)]
        tests = ["between, 5%", "0.1%", "within, 5%", "0.1%", "z, between", "no test"]
        show(name, ["clusters", "", "SD", *tests], rows, left=0)
