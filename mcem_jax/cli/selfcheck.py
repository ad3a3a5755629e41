"""`mcem-jax check`: whether this machine's default device gives the right answers, and how fast."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from itertools import chain
from typing import TypeAlias

import jax
import numpy as np

import mcem_jax as mc
from mcem_jax.arrays import Array, Params
from mcem_jax.compiling import hardware
from mcem_jax.examples import exact

_CLOSE = 0.05  # standard errors
_MOST = 0.99  # of a batch; rounding can tip a replicate at an edge into another status
_NOISE = 4  # MCSEs, by which chains on two devices may differ
_SLOW = 256  # replicates at most for crossed groupings or a published method, which take longer
_BINARY = "y ~ 0 + x + (1|subject)", "binomial"
_CROSSED = "y ~ 0 + x + (1|subject) + (1|item)", "binomial"

Row: TypeAlias = tuple[str, str, bool]  # what was tried, what was found, and whether that is right


def _references() -> Iterator[Row]:
    """Fit two data sets by each kind of E-step, and compare with their exact maxima."""
    model, data = mc.examples.bulls()
    start = {"mu": 55.0, "sigma2_u": 45.0, "sigma2_e": 260.0}
    best, _ = exact.maximum(exact.bulls_loglik, data, start)
    yield _compared("a sampler", mc.fit(model, data), best)
    by_formula = mc.fit(mc.glmm("y ~ 1 + (1|bull)"), data)
    roots = {"sd(1|bull)": best["sigma2_u"] ** 0.5, "sigma": best["sigma2_e"] ** 0.5}
    yield _compared("a normal response", by_formula, {"Intercept": best["mu"]} | roots)
    visits = data | {"calf": np.arange(len(data["y"]))}
    by_residuals = mc.fit(mc.glmm("y ~ 1", residual="cs(calf|bull)"), visits)
    total = best["sigma2_u"] + best["sigma2_e"]
    yield _compared("correlated residuals", by_residuals, {"rho": best["sigma2_u"] / total})

    model, data = mc.examples.logit_normal()
    best, _ = exact.maximum(exact.logit_normal_loglik, data, {"beta": 2, "sigma2": 1})
    yield _compared("a density", mc.fit(model, data), best)
    by_formula = mc.fit(mc.glmm(*_BINARY), data)
    expected = {"x": best["beta"], "sd(1|subject)": best["sigma2"] ** 0.5}
    yield _compared("a formula", by_formula, expected)
    subjects = np.unique(data["subject"])
    known = {"subject": mc.Precision(np.eye(len(subjects)), subjects.tolist())}
    yield _compared("a known matrix", mc.fit(mc.glmm(*_BINARY, known=known), data), expected)

    def without_derivatives(params: Params, u: Params, row: Params) -> Array:
        value = model.log_lik(params, u, row)
        return jax.lax.while_loop(lambda own: own > 1, lambda own: own - 1, value)

    by_value = mc.Hierarchical(without_derivatives, effects=model.effects, params=model.params)
    yield _compared("no derivatives", mc.fit(by_value, data), best)


def _compared(name: str, fit: mc.Fit, best: dict[str, float]) -> Row:
    error = max(abs(fit.params[key] - value) / fit.se[key] for key, value in best.items())
    return name, f"{error:.4f} SE from the exact maximum", bool(fit.converged and error < _CLOSE)


def _batches(replicates: int) -> Iterator[Row]:
    """Fit a batch by each kind of E-step that runs on a device."""
    model, data = mc.examples.logit_normal()
    random = np.random.default_rng(0)
    eta = 5 * data["x"] + 1.5 * random.normal(size=(replicates, 11))[:, data["subject"]]
    sets = [data | {"y": y} for y in 1 * (random.logistic(eta) > 0)]
    yield _beside_the_cpu("a density", partial(mc.fit_many, model, sets))
    yield _beside_the_cpu("a formula", partial(mc.fit_many, mc.glmm(*_BINARY), sets))
    crossed = mc.glmm(*_CROSSED), [one | {"item": data["x"]} for one in sets[:_SLOW]]
    yield _beside_the_cpu("crossed groupings", partial(mc.fit_many, *crossed))
    method, start = mc.methods.fixed(512, 10), {"beta": 5, "sigma2": 2}
    published = partial(mc.fit_many, model, sets[:_SLOW], method=method, start=start)
    yield _beside_the_cpu("a sampler", published)


def _timed(batch: Callable[[], mc.Fits], device: jax.Device) -> tuple[mc.Fits, float]:
    """Return the fits on a device however small they are, and their seconds once compiled."""
    with jax.default_device(device):
        batch()
        began = time.perf_counter()
        return batch(), time.perf_counter() - began


def _beside_the_cpu(name: str, batch: Callable[[], mc.Fits]) -> Row:
    default = jax.local_devices()[0]
    fits, seconds = _timed(batch, default)
    on_cpu, cpu_seconds = fits, seconds
    if hardware.is_accelerator(default):
        on_cpu, cpu_seconds = _timed(batch, hardware.host())
    slope = fits.names[0]
    noise = np.nan_to_num(np.hypot(fits.mcse[slope], on_cpu.mcse[slope]))
    allowed = _CLOSE * np.nan_to_num(on_cpu.se[slope]) + _NOISE * noise
    is_close = abs(fits.params[slope] - on_cpu.params[slope]) <= allowed
    share = np.mean(is_close & (fits.status == on_cpu.status) & fits.usable)
    ratio = cpu_seconds / seconds
    found = f"{share:.1%} as on the CPU, in {seconds:.2f} s: {ratio:.1f} times its speed"
    return f"{name}, {len(fits):,} times", found, bool(share >= _MOST)


def run(replicates: int) -> int:
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy"))
    print(f"mcem-jax {mc.__version__}, Python {platform.python_version()}, {versions}")
    devices = ", ".join(f"{one} ({one.device_kind})" for one in jax.local_devices())
    print(f"Devices: {devices}; {hardware.cores()} cores\n", flush=True)
    all_agree = True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ConvergenceWarning)
        # Each line comes as it is known, since compiling them all for a GPU takes minutes.
        for name, found, agrees in chain(_references(), _batches(replicates)):
            verdict = "agrees" if agrees else "DIFFERS"
            print(f"{verdict:8} {name}: {found}", flush=True)
            all_agree &= agrees
    return 0 if all_agree else 1
