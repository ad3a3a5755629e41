"""Jobs for `fit_many` in which each value of each option meets each value of every other."""

import itertools
import threading
import warnings

import numpy as np
import pandas as pd

import mcem_jax as mc

COUNT = 52  # so that each of two workers has a batch that runs side by side
ROWS = np.arange(120)
DESIGN = {"g": ROWS // 8, "h": ROWS % 6, "x": np.random.default_rng(0).normal(size=len(ROWS))}
DENSITY = mc.Hierarchical(
    lambda p, u, row: mc.densities.poisson_log(row["y"], p["a"] + p["x"] * row["x"] + u["g"]),
    effects={"g": mc.Effect(lambda p, u: mc.densities.normal(u, 0, p["sd"]))},
    params={"a": mc.real(), "x": mc.real(), "sd": mc.positive()},
)
MODELS = {
    "normal": mc.glmm("y ~ x + (1|g)"),
    "counts": mc.glmm("y ~ x + (1|g)", "poisson"),
    "density": DENSITY,
    "crossed": mc.glmm("y ~ x + (1|g) + (1|h)", "poisson"),
}
OPTIONS = {
    "data": ("repeated", "list", "simulator", "by", "responses"),
    "fixed": (None, {"x": 0.3}),
    "log_prior": (None, lambda params: -(params["x"] ** 2)),
    "reml": (False, True),
    "start": (None, {"x": 0.2}, [{"x": 0.01 * place} for place in range(COUNT)]),
    "checkpoint": (False, True),
    "batch_size": (None, 26),
    "max_seconds": (None, 3000),
    "precision": (0.01, 0.05),
}


def is_offered(job):
    needs_a_formula = job["reml"] or job["data"] == "responses"
    return not (job["reml"] and job["log_prior"]) and not (
        job["model"] == "density" and needs_a_formula
    )


def jobs(models):
    """Choose jobs greedily, each for the most pairs that no earlier one has."""
    values = {"model": models} | OPTIONS
    candidates = {}
    for places in itertools.product(*(range(len(choices)) for choices in values.values())):
        job = {name: values[name][place] for name, place in zip(values, places, strict=True)}
        if is_offered(job):
            candidates[frozenset(itertools.combinations(enumerate(places), 2))] = job
    unmet = frozenset().union(*candidates)
    while unmet:
        pairs = max(candidates, key=lambda pairs: len(pairs & unmet))
        unmet -= pairs
        yield candidates[pairs]


def _simulate(key):
    import jax

    first, second = jax.random.split(key)
    effects = jax.random.normal(first, (21,))
    eta = 1 + 0.3 * DESIGN["x"] + 0.6 * (effects[DESIGN["g"]] + effects[15 + DESIGN["h"]])
    return DESIGN | {"y": 1.0 * jax.random.poisson(second, jax.numpy.exp(eta))}


def _data(kind):
    random = np.random.default_rng(1)
    effects = random.normal(size=(COUNT, 21))
    eta = 1 + 0.3 * DESIGN["x"] + 0.6 * (effects[:, DESIGN["g"]] + effects[:, 15 + DESIGN["h"]])
    ys = 1.0 * random.poisson(np.exp(eta))
    datasets = [DESIGN | {"y": y} for y in ys]
    table = pd.concat([pd.DataFrame(data).assign(site=at) for at, data in enumerate(datasets)])
    return {
        "repeated": {"data": datasets[0], "replicates": COUNT},
        "list": {"data": datasets},
        "simulator": {"data": _simulate, "replicates": COUNT},
        "by": {"data": table, "by": "site"},
        "responses": {"data": DESIGN, "responses": ys.T},
    }[kind]


def fitted(job, folder, patience):
    """Return the job's fits on the default workers, or None if they take longer than that."""
    options = job | _data(job["data"]) | {"checkpoint": folder if job["checkpoint"] else None}
    options["model"], results = MODELS[job["model"]], []

    def run():
        try:
            results.append(mc.fit_many(**options))
        except Exception as error:
            results.append(error)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ConvergenceWarning)
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(patience)
    if results and isinstance(results[0], Exception):
        raise results[0]
    return results[0] if results else None
