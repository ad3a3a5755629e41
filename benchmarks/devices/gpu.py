"""Large jobs on the default device, beside one core of its host.

The core runs a part of each job, and its time is scaled to the whole. Each counts the quicker of
two calls after its first. The last column is the share of that part whose estimates agree within
0.03 SE and four MCSEs.
Arguments, if any, name the jobs, and SHARE=0.01 in the environment runs a hundredth of each.
"""

import os
import sys
from collections.abc import Callable

import numpy as np

import mcem_jax as mc
from benchmarks import peers
from benchmarks.measure import Measured, apart, show, timed
from benchmarks.models import genes
from tests.kinetics import studies

Call = Callable[[], mc.Fit | mc.Fits]
CROSSED = mc.glmm("y ~ x + (1|a) + (1|b)", "binomial")


def density(count: int) -> Call:
    model, data = mc.examples.logit_normal()
    simulate = model.simulator(data, {"beta": 5.0, "sigma2": 2.25})
    return lambda: mc.fit_many(model, simulate, replicates=count)


def formula(count: int) -> Call:
    random, g = np.random.default_rng(0), np.arange(400) % 40
    x, w = random.normal(size=(2, 400))
    design = {"g": g, "arm": g % 2, "x": x, "w": w, "y": 1 * (x > 0)}
    model = mc.glmm("y ~ arm + x + w + (1|g)", "binomial")
    truth = {"Intercept": 0.2, "arm": 0.4, "x": 0.3, "w": -0.2, "sd(1|g)": 0.7}
    simulate = model.simulator(design, truth)
    return lambda: mc.fit_many(model, simulate, replicates=count)


def many_genes(count: int) -> Call:
    """The genes are made in blocks of 500, so the first of them do not depend on their number."""
    design, counts, _ = genes.cells(10_000, 36, max(count, 500))
    responses = counts[:, :count]
    return lambda: mc.fit_many(genes.MODEL, design, responses=responses)


def paper(count: int) -> Call:
    model, data = mc.examples.logit_normal()
    options = {"method": mc.methods.fixed(10_000, 35), "start": {"beta": 2, "sigma2": 1}}
    return lambda: mc.fit_many(model, data, replicates=count, **options)


def crossed_sets(count: int) -> Call:
    truth = {"Intercept": 0.2, "x": 0.5, "sd(1|a)": 1.5, "sd(1|b)": 1.0}
    simulate = CROSSED.simulator(peers.crossed_data(600, 25), truth)
    return lambda: mc.fit_many(CROSSED, simulate, replicates=count)


def crossed_designs(count: int) -> Call:
    """Each data set has groups of its own."""
    datasets = [peers.crossed_data(600, 25, seed) for seed in range(count)]
    return lambda: mc.fit_many(CROSSED, datasets)


def crossed_fit(count: int) -> Call:
    data = peers.crossed_data(200_000, 40_000)
    return lambda: mc.fit(CROSSED, data, precision=0.05)


def kinetics(count: int) -> Call:
    simulate = studies.SPARSE.simulator(studies.sparse_design(), studies.SPARSE_TRUTH)
    return lambda: mc.fit_many(studies.SPARSE, simulate, replicates=count, precision=0.02)


# Each job has its replicates on the device, and then on the core.
JOBS = {
    "density": (density, 1_000_000, 16_384),
    "formula": (formula, 100_000, 2_048),
    "genes": (many_genes, 20_000, 200),
    "paper": (paper, 4_096, 32),
    "crossed_sets": (crossed_sets, 1_000, 32),
    "crossed_designs": (crossed_designs, 100, 32),
    "crossed_fit": (crossed_fit, 1, 1),
    "kinetics": (kinetics, 500, 32),
}


def run(job: str, count: int, on_one_core: bool) -> Measured:
    """The result is the estimates, their standard errors and their MCSEs, with replicates last."""
    if on_one_core:
        import jax

        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        jax.config.update("jax_platforms", "cpu")
    measured = timed(JOBS[job][0](count), calls=3)
    fits = measured.result
    figures = [
        [np.ravel(value) for value in of.values()] for of in (fits.params, fits.se, fits.mcse)
    ]
    return measured._replace(result=np.array(figures))


def row(job: str) -> list[object]:
    _, whole, part = JOBS[job]
    whole = max(int(whole * float(os.environ.get("SHARE", 1))), part)
    device, core = apart(run, job, whole, False), apart(run, job, part, True)
    (estimates, errors, noise), (others, _, other_noise) = core.result, device.result[..., :part]
    allowed = np.nan_to_num(0.03 * errors + 4 * np.hypot(noise, other_noise))
    agree = np.isclose(estimates, others, rtol=0, atol=allowed).all(0).mean()  # also at infinity
    seconds, scaled = min(device.seconds[1:]), min(core.seconds[1:]) * whole / part
    return [job, f"{whole:,}", device.seconds[0], seconds, scaled, scaled / seconds, f"{agree:.1%}"]


if __name__ == "__main__":
    headings = ["", "fits", "first, s", "compiled, s", "one core, s", "ratio", "agree"]
    show(__doc__.splitlines()[0], headings, [row(job) for job in sys.argv[1:] or JOBS])
