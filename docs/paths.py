"""Draws the README's picture."""

from pathlib import Path

import mcem_jax as mc

model, data = mc.examples.logit_normal()
methods = {"plain MCEM": mc.methods.fixed(10_000, 35), "the default method": mc.methods.auto()}
fits = [mc.fit(model, data, method=m, start={"beta": 2, "sigma2": 1}) for m in methods.values()]
labels = [
    f"{name}: {fit.trace.draws.sum():,} draws" for name, fit in zip(methods, fits, strict=True)
]
figure = mc.plots.contours(
    fits,
    "beta",
    "sigma2",
    lambda params: mc.examples.logit_normal_loglik(params, data),
    labels=labels,
)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
