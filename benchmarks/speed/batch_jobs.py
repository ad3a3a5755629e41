"""The jobs that `batches` times. It uses only public names, so that it runs on any release.

The argument is the cores to run on, such as 0,1. Each line of input is a job, such as "formula
poisson". For each it prints the seconds, and the share of the fits that end in an estimate.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache

os.sched_setaffinity(0, map(int, sys.argv[1].split(",")))
warnings.simplefilter("ignore")

import numpy as np  # noqa: E402 - the libraries count the cores as they load

import mcem_jax as mc  # noqa: E402

FORMULA = "y ~ arm + x + w + (1|g)"
Call = Callable[[], object]


def trials(family: str, count: int, groups: int = 40, rows: int = 400) -> list[dict]:
    random, g = np.random.default_rng(rows), np.arange(rows) % groups
    design = {
        "g": g,
        "arm": g % 2 * 1.0,
        "x": random.normal(size=rows),
        "w": random.normal(size=rows),
    }
    eta = 0.2 + 0.4 * design["arm"] + 0.3 * design["x"] - 0.2 * design["w"]
    eta = eta + 0.7 * random.normal(size=(count, groups))[:, g]
    if family == "gaussian":
        ys = random.normal(eta)
    elif family == "poisson":
        ys = random.poisson(np.exp(eta))
    else:
        ys = random.logistic(size=eta.shape) < eta
    return [design | {"y": 1.0 * y} for y in ys]


def simulated(count: str) -> Call:
    model, data = mc.examples.logit_normal()
    simulate = model.simulator(data, {"beta": 5.0, "sigma2": 2.25})
    return lambda: mc.fit_many(model, simulate, replicates=int(count))


def listed(count: str) -> Call:
    model, data = mc.examples.logit_normal()
    random, subject = np.random.default_rng(0), np.unique(data["subject"], return_inverse=True)[1]
    eta = 5 * data["x"] + 1.5 * random.normal(size=(int(count), 10))[:, subject]
    ys = (random.logistic(size=eta.shape) < eta).astype(data["y"].dtype)
    datasets = [dict(data) | {"y": y} for y in ys]
    return lambda: mc.fit_many(model, datasets)


def formula(family: str, count: str = "1500") -> Call:
    model, datasets = mc.glmm(FORMULA, family), trials(family, int(count))
    return lambda: mc.fit_many(model, datasets)


def aggregated(count: str) -> Call:
    """Each data set has its own trials and covariate, and the time includes its test."""
    random, g = np.random.default_rng(0), np.arange(120) % 20
    datasets = []
    for _ in range(int(count)):
        x, n = random.normal(size=120), random.integers(3, 12, 120)
        odds = np.exp(0.3 * x + random.normal(0, 0.7, 20)[g])
        datasets.append({"g": g, "x": x, "n": n, "y": random.binomial(n, odds / (1 + odds))})
    model = mc.glmm("cbind(y, n - y) ~ x + (1|g)", "binomial")

    def with_tests() -> mc.Fits:
        fits = mc.fit_many(model, datasets)
        fits.tests("x")
        return fits

    return with_tests


def genes(count: str) -> Call:
    from benchmarks.models.genes import MODEL, cells

    design, counts, _ = cells(10_000, 36, int(count))
    return lambda: mc.fit_many(MODEL, design, responses=counts)


def paper(count: str) -> Call:
    model, data = mc.examples.logit_normal()
    options = {"method": mc.methods.fixed(10_000, 35), "start": {"beta": 2, "sigma2": 1}}
    return lambda: mc.fit_many(model, data, replicates=int(count), **options)


def three_sizes() -> Call:
    model = mc.glmm(FORMULA, "binomial")
    studies = [trials("binomial", 500, groups, 10 * groups) for groups in (20, 40, 80)]
    return lambda: [mc.fit_many(model, datasets) for datasets in studies][-1]


def unequal() -> Call:
    datasets = [trials("binomial", 1, 10 + size, 100 + 11 * size)[0] for size in range(80)]
    return lambda: mc.fit_many(mc.glmm(FORMULA, "binomial"), datasets)


def single(family: str = "binomial") -> Call:
    model, (data,) = mc.glmm(FORMULA, family), trials(family, 1)
    return lambda: mc.fit(model, data)


@cache
def prepared(job: str) -> Call:
    name, *arguments = job.split()
    return globals()[name](*arguments)


if __name__ == "__main__":
    print("ready", flush=True)
    for line in sys.stdin:
        call = prepared(line)
        began = time.perf_counter()
        result = call()
        print(time.perf_counter() - began, np.mean(result.converged), flush=True)
