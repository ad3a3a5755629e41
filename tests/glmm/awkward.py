"""Small data sets on which a verdict or a standard error is hard to get right."""

import numpy as np
import pandas as pd
from scipy.special import expit


def table(seed=0, groups=30, size=8):
    random, rows = np.random.default_rng(seed), groups * size
    g, turn = np.divmod(np.arange(rows), size)
    u, v = random.normal(size=(2, groups))[:, g]
    x, e, chance = random.normal(size=rows), random.normal(size=rows), random.random(rows)
    columns = {"g": g, "t": turn - (size - 1) / 2, "f": np.array(["a", "b"])[turn % 2]}
    return pd.DataFrame(columns | {"u": u, "v": v, "x": x, "e": e, "chance": chance})


def counts(mean):
    return np.random.default_rng(1).poisson(mean)


D = table()
SLOPES = D.assign(y=1 * (D.chance < expit(D.u + 0.4 * D.v * D.t)), year=D.t + 2010)
# For each: the formula, the family, the data, any start, and the right status.
CASES = {
    "one variance too many": (
        "y ~ f + (1|g) + (0 + f|g)",
        "gaussian",
        D.assign(y=D.u + D.v * (D.f == "b") + D.e),
        None,
        "unidentified",
    ),
    "a slope on the year": ("y ~ year + (year|g)", "binomial", SLOPES, None, "converged"),
    "a constant response": ("y ~ x + (1|g)", "gaussian", D.assign(y=3.0), None, "diverged"),
    "no variation within groups": (
        "y ~ 1 + (1|g)",
        "binomial",
        D.assign(y=1 * (D.u > 0)),
        None,
        "diverged",
    ),
    "counts near e^12": (
        "y ~ 1 + (1|g)",
        "poisson",
        D.assign(y=counts(np.exp(12 + D.u))),
        None,
        "converged",
    ),
    "counts near e^20": (
        "y ~ 1 + (1|g)",
        "poisson",
        D.assign(y=counts(np.exp(20 + D.u / 2))),
        None,
        "converged",
    ),
    "a residual SD of 1e-4": (
        "y ~ x + (1|g)",
        "gaussian",
        D.assign(y=D.x + D.u + 1e-4 * D.e),
        None,
        "converged",
    ),
    "one row in each group": (
        "y ~ x + (1|g)",
        "gaussian",
        table(0, 240, 1).eval("y = u + e"),
        None,
        "refused",
    ),
    "two waves": ("y ~ t + (t|g)", "gaussian", table(0, 120, 2).eval("y = u + e"), None, "refused"),
    "a start that overflows": (
        "y ~ x + (1|g)",
        "poisson",
        D.assign(x=1000 * D.chance, y=counts(np.exp(2 * D.chance + D.u / 2))),
        {"x": 0.5},
        "converged",
    ),
}
