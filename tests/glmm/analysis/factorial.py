"""Generated experiments with nesting, empty cells and weights, and their means and tests.

`benchmarks.analysis.emmeans` has R give the same, and keeps the first in in_r.json.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import mcem_jax as mc

# Each with the factors to take means by, and a smaller model that is nested in it.
TERMS = [
    ("a * b", ["a"], "a + b"),
    ("a * b + x", ["a", "b"], "a + x"),
    ("a + b + x", ["b"], "b"),
    ("a / strain", ["a"], "a"),
    ("a + strain + x", ["strain"], "a + x"),
    ("a / b + c", ["a"], "a + c"),
    ("a / strain + c * x", ["c"], "strain + c"),
    ("a * b * c", ["c"], "a * b + c"),
    ("c + a * b", ["c"], "a:b"),
    ("a / strain / plot", ["a"], "strain"),
    ("a * x + flag", ["flag"], "I(2 * x + 1) + flag"),
    ("a / b", ["a", "b"], "a"),
    ("a:b + c", ["b"], "c"),
]
NAMES = "estimate", "se", "df"
TOLERANCES = {"estimate": 0.01, "se": 0.005, "df": 0.03}  # the first in SEs, the others as shares
SAME_P, SAME_STATISTIC = 0.003, 0.01


class Experiment(NamedTuple):
    formula: str
    smaller: str
    by: list[str]
    family: str
    weights: str | None
    scale: str
    data: pd.DataFrame


def generated(seed):
    random, (terms, by, fewer) = np.random.default_rng(seed), TERMS[seed % len(TERMS)]
    rows = random.integers(250, 400)
    data = pd.DataFrame({"g": random.integers(20, size=rows), "x": random.normal(3, 1, rows)})
    for name, most in {"a": 4, "b": 3, "c": 2}.items():
        count = random.integers(2, most + 1)
        data[name] = random.choice([f"{name}{level}" for level in range(count)], rows)
    strains = data.a.map(dict(zip(sorted(set(data.a)), random.integers(2, 4, 4), strict=False)))
    data["strain"] = data.a + "s" + pd.Series(random.integers(strains)).astype(str)
    data["plot"] = data.strain + "p" + pd.Series(random.integers(2, size=rows)).astype(str)
    data["flag"], data["w"] = random.integers(2, size=rows), np.exp(random.normal(0, 0.6, rows))
    if random.random() < 0.6 and data.a.nunique() * data.b.nunique() > 4:
        data = data[(data.a != random.choice(data.a)) | (data.b != random.choice(data.b))]
    eta = 0.2 * data.x + random.normal(0, 0.7, 20)[data.g]
    for name in "a", "b", "strain":
        eta += random.normal(0, 0.3, data[name].nunique())[pd.factorize(data[name])[0]]
    is_count = seed % 5 == 4
    weights = "w" if not is_count and random.random() < 0.5 else None
    y = random.poisson(np.exp(1 + eta)) if is_count else random.normal(eta, data.w**-0.5)
    family, scale = ("poisson", "response") if is_count else ("gaussian", "link")
    formulas = (f"y ~ {own} + (1|g)" for own in (terms, fewer))
    return Experiment(*formulas, by, family, weights, scale, data.assign(y=y))


def answers(experiment):
    """A normal response by REML, with Satterthwaite's df."""
    formula, smaller, by, family, weights, scale, data = experiment
    large, small = (
        mc.fit(mc.glmm(text, family, weights=weights), data, reml=family == "gaussian")
        for text in (formula, smaller)
    )
    df = "satterthwaite" if large.reml else "normal"  # as emmeans has them
    means, pairs = (
        call(by, scale=scale, df=df).to_frame() for call in (large.means, large.contrasts)
    )
    test = mc.anova(small, large).to_frame().iloc[1]
    found = {"labels": list(map(str, means.index)), "p_value": pairs.p_value}
    for title, table in {"means": means, "pairs": pairs}.items():
        found[title] = table.reindex(columns=NAMES, fill_value=np.inf)
    return found | {"anova": [test.statistic, test.df, test.p_value]}


def differences(ours, theirs):
    """The names of what differs. R's means may come in another order, and so its pairs too."""
    if sorted(ours["labels"]) != sorted(theirs["labels"]):
        return ["which means exist"]
    order = np.array([theirs["labels"].index(label) for label in ours["labels"]])
    first, second = order[np.array(np.triu_indices(len(order), 1))]
    places = np.zeros((len(order),) * 2, int)
    places[np.triu_indices(len(order), 1)] = range(len(first))
    of_pairs, found = (places + places.T)[first, second], []
    for title, index, sign in ("means", order, 1), ("pairs", of_pairs, np.sign(second - first)):
        own, other = ours[title], pd.DataFrame(theirs[title], dtype=float).iloc[index]
        is_known = own.estimate.notna().to_numpy()
        if (is_known != other.estimate.notna()).any():
            return [f"which {title} can be estimated"]
        own, other = own.to_numpy()[is_known], other.assign(estimate=sign * other.estimate)
        other = other.fillna({"df": np.inf}).to_numpy()[is_known]
        allowed = other[:, [1, 1, 2]] * list(TOLERANCES.values())
        is_near = (own == other) | (abs(np.nan_to_num(own) - np.nan_to_num(other)) <= allowed)
        found += [
            f"{title}: {name}"
            for name, near in zip(NAMES, is_near.T, strict=True)
            if not near.all()
        ]
    p_values = np.array(theirs["p_value"], float)[of_pairs]
    if not np.allclose(ours["p_value"], p_values, 0, SAME_P, equal_nan=True):
        found.append("p-values")
    if not np.allclose(ours["anova"], theirs["anova"], 0, SAME_STATISTIC):
        found.append("anova")
    return found
