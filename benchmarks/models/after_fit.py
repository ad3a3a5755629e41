"""Profiles, prediction intervals and NumPyro. Arguments, if any, name the parts."""

import sys
import warnings
from functools import partial

import numpy as np

import mcem_jax as mc
from benchmarks.measure import run_r, show, timed
from tests import oracles, zoo
from tests.results import profiles

_CBPP = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"


def _binomial(formula: str, data: object) -> list[object]:
    model = mc.glmm(formula, "binomial")
    fit = mc.fit(model, data)
    found, design = timed(lambda: fit.confint(method="profile")), model.bind([data]).only().design
    x, y, codes = design.predictors.main.x, design.response.y, design.predictors.groupings[0].codes
    n, nodes = (
        1 if design.response.trials is None else design.response.trials[:, None],
        oracles.NODES[60:261:2],
    )
    members = 1.0 * (codes == np.arange(codes.max() + 1)[:, None])

    def loglik(point: np.ndarray) -> float:
        eta = (x @ point[:-1])[:, None] + point[-1] * nodes
        totals = members @ (y[:, None] * eta - n * np.logaddexp(0, eta)) - nodes**2 / 2
        return float(np.logaddexp.reduce(totals, 1).sum())

    estimate, se = (np.array([*fields.values()]) for fields in (fit.params, fit.se))
    limits = enumerate(found.result.values())
    return [
        max(profiles.excess(loglik, estimate, se, at, end) for at, ends in limits for end in ends),
        *found.seconds,
    ]


def limits() -> None:
    rows = [
        ["logit-normal", *_binomial("y ~ 0 + x + (1|subject)", mc.examples.logit_normal()[1]), ""],
        [
            "toenail",
            *_binomial(
                "outcome ~ treatment * month + (1|patient)",
                zoo.table("toenail").rename(columns={"y": "outcome"}),
            ),
            "",
        ],
    ]
    script = f"f <- glmer({_CBPP}, cbpp, binomial); cat(system.time(confint(f, quiet = TRUE))[[3]])"
    rows.append(["cbpp", *_binomial(_CBPP, zoo.table("lme4/cbpp")), float(run_r(script, "lme4"))])
    show(
        "Profile limits against quadrature",
        ["", "worst, SEs", "first, s", "again, s", "lme4, s"],
        rows,
    )


def cover() -> None:
    fits = mc.fit_many(mc.examples.logit_normal()[0], oracles.logit_normal_sets(1000))
    ends = {
        method: fits.confint(method=method, names="sigma2")["sigma2"]
        for method in ("profile", "wald")
    }
    rows = [
        [name, f"{((e[:, 0] <= 2.25) & (e[:, 1] >= 2.25)).mean():.1%}", np.isnan(e).any(1).sum()]
        for name, e in ends.items()
    ]
    show("95% intervals for the SD of 1,000 logit-normal data sets", ["", "cover", "none"], rows)


def _simulated(seed: int) -> dict[str, np.ndarray]:
    random, g = np.random.default_rng(seed), np.arange(400) % 25
    x = np.sin(np.arange(400))
    return {"y": random.normal(0.5 + 0.4 * x + 0.7 * random.normal(size=25)[g]), "x": x, "g": g}


def predictions() -> None:
    model, covered = mc.glmm("y ~ x + (1|g)"), []
    for seed in range(40):
        data, other = _simulated(seed), _simulated(1000 + seed)
        fit = mc.fit(model, {name: column[:200] for name, column in data.items()})
        for level, new in (("conditional", data), ("marginal", other)):
            found = fit.predict(
                {n: c[200:] for n, c in new.items()}, level=level, interval="prediction", seed=seed
            )
            covered.append(
                ((found.lower <= new["y"][200:]) & (new["y"][200:] <= found.upper)).mean()
            )
    rows = [
        ["the same groups", f"{np.mean(covered[::2]):.1%}"],
        ["new groups", f"{np.mean(covered[1::2]):.1%}"],
    ]
    show("95% prediction intervals, for 200 new rows of each of 40 data sets", ["", "cover"], rows)


def numpyro() -> None:
    from tests.model.test_numpyro import one_grouping

    (twin, small), random, rows = mc.examples.logit_normal(), np.random.default_rng(0), []
    subject, x = np.repeat(np.arange(2000), 15), np.tile(small["x"][:15], 2000)
    y = 1 * (random.logistic(5 * x + 1.5 * random.normal(size=2000)[subject]) > 0)
    for data in (small, {"subject": subject + 1, "x": x, "y": y}):
        ours, its = (
            timed(partial(mc.fit, m, data), 4) for m in (mc.from_numpyro(one_grouping), twin)
        )
        best = min(ours.seconds), min(its.seconds)
        rows.append([len(data["y"]), ours.seconds[0], its.seconds[0], *best, best[0] / best[1]])
    headings = ["rows", "first, s", "the twin's", "compiled, s", "the twin's", "ratio"]
    show("A NumPyro model with one plate, and its `Hierarchical` twin", headings, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["limits", "cover", "predictions", "numpyro"]:
        globals()[part]()
