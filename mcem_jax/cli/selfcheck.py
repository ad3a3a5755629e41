"""`mcem-jax check`: whether this machine's default device gives the right answers, and how fast."""

import platform
import time
import warnings
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

import mcem_jax as mc
from mcem_jax.engine.runners import resources
from mcem_jax.examples import exact
from mcem_jax.results.text import table

_CLOSE = 0.05  # standard errors
_MOST = 0.99  # of a batch; rounding can tip a replicate at an edge into another status
_EXAMPLES: dict[str, Any] = {
    "bulls": (exact.bulls_loglik, {"mu": 55, "sigma2_u": 45, "sigma2_e": 260}),
    "logit_normal": (exact.logit_normal_loglik, {"beta": 2, "sigma2": 1}),
}


def _reference(name: str) -> tuple[str, str, bool]:
    (model, data), (loglik, start) = getattr(mc.examples, name)(), _EXAMPLES[name]
    fit, (best, _) = mc.fit(model, data), exact.maximum(loglik, data, start)
    error = max(abs(fit.params[key] - best[key]) / fit.se[key] for key in start)
    return name, f"{error:.4f} SE from the exact maximum", bool(fit.converged and error < _CLOSE)


def _batch(replicates: int) -> tuple[mc.Fits, float]:
    """The fits, and their seconds once compiled."""
    model, data = mc.examples.logit_normal()
    random = np.random.default_rng(0)
    eta = 5 * data["x"] + 1.5 * random.normal(size=(replicates, 11))[:, data["subject"]]
    sets = [data | {"y": y} for y in 1 * (random.logistic(eta) > 0)]
    mc.fit_many(model, sets)
    began = time.perf_counter()
    return mc.fit_many(model, sets), time.perf_counter() - began


def run(replicates: int) -> int:
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy"))
    print(f"mcem-jax {mc.__version__}, Python {platform.python_version()}, {versions}")
    devices = ", ".join(f"{one} ({one.device_kind})" for one in jax.local_devices())
    print(f"Devices: {devices}; {resources.cores()} cores\n", flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ConvergenceWarning)
        rows, (fits, seconds) = list(map(_reference, _EXAMPLES)), _batch(replicates)
        on_cpu, cpu_seconds = fits, seconds
        if jax.default_backend() != "cpu":
            with jax.default_device(jax.devices("cpu")[0]):
                on_cpu, cpu_seconds = _batch(replicates)
    gaps = abs(fits.params["beta"] - on_cpu.params["beta"]) / on_cpu.se["beta"]
    share = np.mean((gaps < _CLOSE) & (fits.status == on_cpu.status) & fits.converged)
    rows.append(
        (f"{replicates:,} replicates", f"{share:.1%} converge as on the CPU", share >= _MOST)
    )
    cells = [[name, found, "agrees" if good else "DIFFERS"] for name, found, good in rows]
    print(table(["fit", "result", "verdict"], cells, 3))
    ratio = cpu_seconds / seconds
    print(f"\nThe batch took {seconds:.2f} s once compiled: {ratio:.1f} times the CPU's speed.")
    return 0 if all(good for *_, good in rows) else 1
