"""A density with three effects and seven parameters: first calls, and what follows a fit.

It is the curve of one compartment with absorption, for 12 subjects with 11 samples each. Each row
is from a new process with an empty cache, after the imports. Pin it to one core.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from jax.scipy.stats import norm

import mcem_jax as mc
from benchmarks.measure import Measured, apart, show, timed
from benchmarks.speed.groupings import with_all_imported
from mcem_jax.arrays import Array, Params, Row, namespace

SUBJECTS, DOSE, REPLICATES = 12, 320, 200
TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 18, 24])
START = {"mu": [0.5, -2.5, 3.5], "sd": [0.5, 0.3, 0.3], "sigma": 1}


def concentration(logs: Array, hours: Array) -> Array:
    xp = namespace(logs)
    absorption, elimination, volume = xp.exp(logs)
    decay = xp.exp(-elimination * hours) - xp.exp(-absorption * hours)
    return DOSE * absorption / (volume * (absorption - elimination)) * decay


def model() -> mc.Hierarchical:
    def log_lik(params: Params, u: Params, row: Row) -> Array:
        mean = concentration(params["mu"] + params["sd"] * u["id"], row["hours"])
        return norm.logpdf(row["y"], mean, params["sigma"])

    effect = mc.Effect(lambda params, u: norm.logpdf(u).sum(), latent=mc.real(3))
    supports = {"mu": mc.real(3), "sd": mc.positive(3), "sigma": mc.positive()}
    return mc.Hierarchical(log_lik, effects={"id": effect}, params=supports)


def simulated(seed: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(seed)
    subject, hours = np.arange(SUBJECTS).repeat(len(TIMES)), np.tile(TIMES, SUBJECTS)
    logs = random.normal([0.45, -2.45, 3.45], [0.6, 0.25, 0.2], (SUBJECTS, 3))
    y = random.normal(concentration(logs[subject].T, hours), 0.7)
    return {"id": subject, "hours": hours, "y": y}


def ours(replicates: int) -> Measured:
    """The result is the seconds of a fit's effects, draws of them, robust tests and saving."""
    with_all_imported()
    density, sets = model(), [simulated(seed) for seed in range(replicates)]
    if replicates == 1:
        found = timed(lambda: mc.fit(density, sets[0], start=START))
    else:
        found = timed(lambda: mc.fit_many(density, sets, start=START)[0])
    fit, began = found.result, time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        fit.effects, fit.sample_effects(100), fit.tests(robust=True), fit.save(Path(folder) / "fit")
    return found._replace(result=time.perf_counter() - began)


if __name__ == "__main__":
    runs = {count: apart(ours, count) for count in (1, REPLICATES)}
    rows = [[count, *run.seconds, run.result] for count, run in runs.items()]
    show(__doc__.splitlines()[0], ["data sets", "first, s", "repeated, s", "what follows, s"], rows)
