"""Random formulas on a table with every type of column, and the spans that they make here.

A span is its number of columns and the squared length of a fixed vector's projection on it.
"""

import numpy as np
import pandas as pd

from mcem_jax.glmm.design.predictors import Predictors
from mcem_jax.glmm.formula.formula import Formula
from mcem_jax.glmm.frame import Frame

ROWS = 360
PLAIN = ["x", "w", "k", "f", "h", "flag", "other", "day", "band", "kids", "cell", "`dose mg`"]
CALLS = [
    *(
        "factor(k)",
        "as.factor(flag)",
        "factor(k, levels=c(3, 1, 2))",
        "factor(x > 0)",
        "factor(day)",
    ),
    *("factor(band, levels=c('(5,10]', '(0,5]', '(10,15]'))", "factor(k, levels=1:4)"),
    *("I(x^2)", "I(-x^2 + 2^-w)", "log(abs(x))", "log(k, 2)", "I(k %% 2)", "I(day - 19000)"),
    *("I(x > 0)", "(w < 0.3)", "I((x > 0) + (w > 0))", "I(x > 0 & w > 0)", "I(!flag | w > 1)"),
    *("I(!x > 0 & flag)", "I(flag + other)", "I(f == 'b')", "I(f %in% c('a', 'c'))", "I(flag * w)"),
    *("scale(x)", "scale(w, center=FALSE)", "poly(x, 2)", "poly(w, 2, raw=TRUE)", "poly(k, 2)"),
    *("ns(x, df=1)", "ns(w, 3)", "ns(x, knots=c(0.5, -0.5))", "ns(tied, df=4)", "ns(k, df=2)"),
    *("bs(x, knots=0)", "bs(w, df=4)", "bs(x, df=3, degree=1)", "bs(tied, df=6)"),
]


def table():
    random = np.random.default_rng(0)

    def pick(*values):
        return random.choice(values, ROWS)

    f = pick("a", "b", "c")
    return pd.DataFrame(
        {
            **{name: random.normal(size=ROWS).round(6) for name in ("y", "x", "w", "dose mg")},
            "k": pick(1, 2, 3),
            "tied": pick(0, 1, 1, 2, 2, 2, 2, 2, 2, 2, 3, 4, 5, 6, 7),
            "f": f,
            "h": pd.Categorical(pick("lo", "hi"), ["lo", "hi", "unused"]),
            "flag": pick(True, False),
            "other": pick(True, False),
            "day": np.datetime64("2024-03-01") + pick(0, 100, 700, 1500).astype("timedelta64[D]"),
            "band": pick("(0,5]", "(5,10]", "(10,15]"),
            "kids": pick("0", "1", "2", "3+"),
            "cell": np.where(f == "c", "u", pick("u", "v")),  # no row has both c and v
            "g": pick(*range(9)),
            "a": pick(*"pqrs"),
            "b": pick(1, 2, 3),
        }
    )


def _expression(random, variables, depth):
    if depth == 0 or random.random() < 0.2:
        return str(random.choice(variables))
    left, right = (_expression(random, variables, depth - 1) for _ in range(2))
    operator = random.choice(["+", "+", "*", "*", ":", ":", "/", "-", "%in%", "^", "1"])
    if operator == "^":
        return f"({left} + {right})^{random.integers(2, 4)}"
    if operator == "1":
        return f"({left} {random.choice(['- 1', '+ 0', '+ 1', '- 0'])})"
    text = f"{left} {operator} {right}"
    return f"({text})" if random.random() < 0.5 else text


def _sum(random, pieces):
    pieces = [*pieces, *random.choice(["0", "1", "-1"], random.choice([0, 0, 0, 1, 1, 2]))]
    return " + ".join(random.permutation(pieces)).replace("+ -1", "- 1")


def formula(seed):
    random = np.random.default_rng(seed)
    variables = [*random.choice(PLAIN, 3), *random.choice(CALLS, random.integers(3))]
    pieces = [
        _expression(random, variables, random.integers(3)) for _ in range(random.integers(1, 4))
    ]
    pieces += ["offset(w)"] * (random.random() < 0.1)
    for grouping in random.permutation(["g", random.choice(["a/b", "a:b", "a"])])[: seed % 3]:
        slopes = _sum(random, [_expression(random, variables, random.integers(2))])
        bar = random.choice(["|", "||"]) if slopes in ("x", "w") else "|"
        pieces.append(f"({'1' if random.random() < 0.2 else slopes} {bar} {grouping})")
    return f"y ~ {_sum(random, pieces)}"


def _span(matrix, y):
    basis = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0)).Q
    return [matrix.shape[1], float(((y @ basis) ** 2).sum())]


def spans(text, data):
    """Of the fixed terms, and of each grouping's effects with its number of levels."""
    parsed, y = Formula(text), data.y.to_numpy()
    found = Predictors(parsed, False, Frame.of(data, parsed.columns))
    return {"fixed": [*_span(found.main.x, y), len(parsed.offsets[""])]} | {
        ":".join(sorted(g.columns)): [*_span(g.z, y), len(g.levels)] for g in found.groupings
    }


def agree(ours, theirs):
    return ours.keys() == theirs.keys() and all(
        np.allclose(ours[key], theirs[key], rtol=1e-5, atol=1e-7) for key in ours
    )
