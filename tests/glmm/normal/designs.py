"""Generated linear mixed models, and how a fit by REML differs from lmerTest's."""

import numpy as np
import pandas as pd

import mcem_jax as mc

RANDOM_TERMS = [
    "(1|a)",
    "(x|a)",
    "(1|a) + (0 + x|a)",
    "(x + w|a)",
    "(1|a) + (1|a:b)",
    "(x|a) + (1|a:b)",
    "(1|a) + (1|a:b) + (1|a:b:c)",
    "(1|a) + (1|item)",
    "(x|a) + (w|item)",
    "(1|a) + (1|item) + (1|b)",
]
SAME_LOGLIK, SAME_SE, SAME_DF = 0.005, 0.005, 0.03
HIGHER = 1e-6  # a gain in log-likelihood that is beyond rounding and the printed digits


def generated(seed):
    """A formula, the column of weights or None, and the data. A third of the SDs are 0."""
    random, terms = np.random.default_rng(seed), RANDOM_TERMS[seed % len(RANDOM_TERMS)]
    groups = random.choice([6, 9, 14, 25, 60])
    a = np.repeat(np.arange(groups), 2 + random.negative_binomial(3, 3 / 17, groups))
    rows = len(a)
    data = pd.DataFrame({"a": a, "x": random.normal(1, 2, rows), "w": random.random(rows)})
    for name, levels in {"b": 4, "c": 2, "item": random.integers(5, 25)}.items():
        data[name] = random.integers(levels, size=rows)
    data["arm"] = np.array(["control", "low", "high"])[a % 3]
    data["weight"], data["known"] = np.exp(random.normal(0, 0.7, rows)), random.normal(size=rows)
    weights = "weight" if random.random() < 0.3 else None
    y = 10 + 0.5 * data["x"] + random.normal(size=rows) / (data["weight"] ** 0.5 if weights else 1)
    for term in terms.strip("()").split(") + ("):
        effects, grouping = term.split("|")
        codes = data.groupby(grouping.split(":")).ngroup().to_numpy()
        for column in [1, *(data[name] for name in "xw" if name in effects)]:
            sd = random.choice([0, 0.3, 1.5])
            y += column * random.normal(0, sd, codes.max() + 1)[codes]
    has_offset = random.random() < 0.3
    data["y"] = y + has_offset * data["known"]
    return f"y ~ x + w + arm{' + offset(known)' * has_offset} + {terms}", weights, data


def answers(formula, weights, data, term=None):
    """As `benchmarks.answers.lmer` has R give them."""
    model = mc.glmm(formula, weights=weights)
    fit = mc.fit(model, data, reml=True)
    tests = fit.tests(df="satterthwaite")
    found = {"restricted": fit.loglik, "loglik": mc.fit(model, data).loglik, "status": fit.status}
    found |= {name: tests[name] for name in ("estimate", "se", "df")}
    return found | ({"joint_df": fit.tests(term, df="satterthwaite")["df"]} if term else {})


def outcome(ours, theirs):
    """In words. Beside a higher maximum than theirs, no other figure need agree."""
    differ = [
        name
        for name, tolerance in {"se": SAME_SE, "df": SAME_DF, "joint_df": SAME_DF}.items()
        if name in ours and not np.allclose(ours[name], theirs[name], tolerance, 0)
    ]
    gains = {name: ours[name] - theirs[name] for name in ("restricted", "loglik")}
    lower = [name for name, gain in gains.items() if not gain > -SAME_LOGLIK]
    if lower or (differ and gains["restricted"] < HIGHER):
        return "differs in " + ", ".join(lower + differ)
    return "a higher maximum" if differ or gains["restricted"] > SAME_LOGLIK else "agrees"
