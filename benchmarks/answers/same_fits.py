"""Whether the same seeds still give the fits that are saved beside this file.

They cover each kind of model and each reason to run a replicate again. A change that should alter
no answer must leave them as they are. `--save` records them anew; other arguments name cases.
"""

import json
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import mcem_jax as mc
from benchmarks.measure import show
from tests import oracles, zoo
from tests.glmm import extended
from tests.model.structure import models
from tests.twins import judging

SAVED = Path(__file__).with_suffix(".json")
ROUNDING = 1e-4  # standard errors; programs of other shapes round differently in float32
MODEL, DATA = mc.examples.logit_normal()
FORMULA = mc.glmm("y ~ x + (1|subject)", "binomial")
TRUTH = {"Intercept": 0.0, "x": 3.0, "sd(1|subject)": 1.0}
BULLS = {"mu": 55, "sigma2_u": 45, "sigma2_e": 260}
Figures = dict[str, list]


def twin(seed: int, way: str) -> mc.Fit:
    model, data, options = judging.case(seed).ways()[way]
    return mc.fit(model, data, **options)


def unequal(count: int) -> list[dict[str, np.ndarray]]:
    sets = oracles.logit_normal_sets(count)
    return [{n: column[: 150 - i] for n, column in data.items()} for i, data in enumerate(sets)]


def with_separated(count: int, separated: int) -> list[dict[str, np.ndarray]]:
    sets = oracles.logit_normal_sets(count)
    return [data | {"y": data["y"] ** 0} for data in sets[:separated]] + sets[separated:]


def by_group() -> mc.Fits:
    sets = with_separated(4, 1)
    table = {name: np.concatenate([data[name] for data in sets]) for name in sets[0]}
    table["x"][-150:] = 1
    return mc.fit_many(FORMULA, table | {"gene": np.repeat([*"abcd"], 150)}, by="gene")


def mixture_sets(count: int) -> list[np.ndarray]:
    random = np.random.default_rng(0)
    return [random.normal(3.0 * (random.random(100) < 0.4)) for _ in range(count)]


def after(fit: mc.Fit) -> Figures:
    """What needs the data bound again."""
    limits = fit.confint(method="profile")
    effects = [effect.mean for effect in fit.effects.values()]
    return {"params": np.concatenate([*limits.values(), *effects], None).tolist()}


def analysis(fit: mc.Fit) -> Figures:
    tables = [fit.predict(interval="prediction"), fit.r2(), fit.icc(), fit.check(), fit.drop1()]
    tables += [fit.contrasts("x", at={"x": [0, 1]})]
    values = [table.to_frame().select_dtypes("number").to_numpy()[:8] for table in tables]
    values += [fit.residuals("pearson")[:8], fit.simulate()[:8]]
    return {"params": np.concatenate(values, None).tolist()}


CASES: dict[str, Callable[[], mc.Fit | mc.Fits | Figures]] = {
    "Hierarchical": lambda: mc.fit(MODEL, DATA),
    "a far start": lambda: mc.fit(*zoo.pump(), start={"shape": 1e9}),
    "fixed values": lambda: mc.fit(MODEL, DATA, fixed={"sigma2": 1}),
    "a prior": lambda: mc.fit(MODEL, DATA, log_prior=lambda p: -(p["beta"] ** 2) / 20),
    "a profile": lambda: after(mc.fit(MODEL, DATA)),
    "separation": lambda: mc.fit(MODEL, with_separated(1, 1)[0]),
    "a restart": lambda: mc.fit(*zoo.orange()),
    "a sharp posterior": lambda: mc.fit(*zoo.sleepstudy()),
    "Model, by rows": lambda: mc.fit(*zoo.affairs()),
    "Model, one integer": lambda: mc.fit(*zoo.linkage()),
    "a mixture": lambda: mc.fit(zoo.mixture(), mixture_sets(1)[0]),
    "a mixture with a start": lambda: mc.fit(
        zoo.mixture(), mixture_sets(1)[0], start={"mean": [0, 1], "sd": [1, 1]}
    ),
    "a growth mixture": lambda: mc.fit(models.growth, models.growth_data(60)),
    "hidden Markov": lambda: mc.fit(models.hidden_markov(2), {"y": models.regimes(300)}),
    "an excerpt": lambda: mc.fit(models.hidden_markov(2), {"y": models.regimes(9000)}),
    "a local level": lambda: mc.fit(models.level, {"y": models.regimes(100)}, precision=0.05),
    "a corner": lambda: twin(55, "Hierarchical"),
    "NumPyro, guarded": lambda: twin(1, "NumPyro"),
    "exact EM": lambda: mc.fit(*mc.examples.bulls(), method="em", start=BULLS),
    "plain MCEM": lambda: mc.fit(MODEL, DATA, method=mc.methods.fixed(200, 10)),
    "Booth-Hobert": lambda: mc.fit(*mc.examples.bulls(), method="booth_hobert", start=BULLS),
    "a formula": lambda: mc.fit(FORMULA, DATA),
    "a formula's profile": lambda: after(mc.fit(FORMULA, DATA, start={"x": 2})),
    "a formula's analysis": lambda: analysis(mc.fit(FORMULA, DATA)),
    "a formula, separated": lambda: mc.fit(FORMULA, with_separated(1, 1)[0]),
    "a formula, by SAEM": lambda: mc.fit(FORMULA, DATA, method=mc.methods.saem(100, 12)),
    "slopes, an SD fixed": lambda: mc.fit(
        *zoo.by_formula("sleepstudy"), fixed={"sd(Days|Subject)": 5}
    ),
    "crossed": lambda: mc.fit(*zoo.by_formula("penicillin"), precision=0.05),
    "ordinal": lambda: mc.fit(*zoo.by_formula("wine")),
    "extra zeros": lambda: analysis(mc.fit(extended.model("zeros"), extended.table("zeros"))),
    "ar1": lambda: mc.fit(
        mc.glmm("y ~ x + ar1(t|subject)", "binomial"),
        DATA | {"t": np.arange(150) % 15},
        precision=0.1,
    ),
    "a list": lambda: mc.fit_many(MODEL, with_separated(120, 2)),
    "many fall back": lambda: mc.fit_many(MODEL, with_separated(60, 30), workers=1),
    "unequal sizes": lambda: mc.fit_many(MODEL, unequal(6)),
    "many starts": lambda: mc.fit_many(
        MODEL, DATA, replicates=40, start=[{"beta": b} for b in range(40)], workers=1
    ),
    "a batch that restarts": lambda: mc.fit_many(*zoo.orange(), replicates=4, batch_size=4),
    "a batch of mixtures": lambda: mc.fit_many(zoo.mixture(), mixture_sets(30), workers=1),
    "a batch by MCEM": lambda: mc.fit_many(
        MODEL, DATA, replicates=30, method=mc.methods.fixed(100, 5), workers=1
    ),
    "a simulated formula": lambda: mc.fit_many(
        FORMULA, FORMULA.simulator(DATA, TRUTH), replicates=100
    ),
    "a formula's list, fixed": lambda: mc.fit_many(FORMULA, unequal(3), fixed={"Intercept": 0}),
    "a formula by group": by_group,
}


def figures(name: str) -> Figures:
    warnings.simplefilter("ignore")
    result = CASES[name]()
    if isinstance(result, dict):
        return result
    fields = ("status", "iterations", "sampler", "float32", "params", "mcse", "loglik")
    found = {field: result._record[field].tolist() for field in fields}
    messages = [result.message] if isinstance(result, mc.Fit) else result.messages
    return found | {"se": result._se.tolist(), "messages": [*messages, *result.notes]}


def gap(new: Figures, old: Figures) -> float:
    """The greatest difference in standard errors, or infinity if a verdict or a path differs."""
    errors = np.nan_to_num(np.reshape(old.get("se", 1), -1), nan=1)
    gaps = [0.0]
    for field in old:
        if field not in ("params", "se", "mcse", "loglik"):
            gaps.append(0 if new[field] == old[field] else np.inf)
            continue
        now, before = np.ravel(new[field]), np.ravel(old[field])
        if now.shape != before.shape:
            return np.inf
        same = (now == before) | (np.isnan(now) & np.isnan(before))
        scale = 1 if field == "loglik" else np.where(errors > 0, errors, 1)
        gaps.append(np.where(same, 0, np.nan_to_num(abs(now - before) / scale, nan=np.inf)).max())
    return float(max(gaps))


if __name__ == "__main__":
    names = [name for name in sys.argv[1:] if name != "--save"] or list(CASES)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        found = dict(zip(names, pool.map(figures, names), strict=True))
    saved = json.loads(SAVED.read_text()) if SAVED.exists() else {}
    if "--save" in sys.argv:
        saved |= found
        SAVED.write_text(json.dumps(saved, separators=(",", ":")) + "\n")
    gaps = {name: gap(found[name], saved[name]) for name in names}
    rows = [[name, size, "same" if size <= ROUNDING else "DIFFERS"] for name, size in gaps.items()]
    show("The saved fits", ["case", "greatest gap, SEs", ""], rows)
    sys.exit(max(gaps.values()) > ROUNDING)
