"""Exact maximum likelihood for latent-variable models, by Monte Carlo EM in JAX."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

# Names load on first use, so that `mcem-jax --help` does not wait for JAX.
_MODULES = {
    "control": "control",
    "densities": "model.densities",
    "examples": "examples",
    "methods": "methods",
    "plots": "results.plots",
    "samplers": "samplers",
    "study": "study",
    "updates": "updates",
}
_NAMES = {
    "ClosedForms": "model.closed_forms",
    "ConvergenceWarning": "status",
    "Effect": "model.grouped",
    "Fit": "results.fit",
    "Fits": "results.fits",
    "Hierarchical": "model.models",
    "Method": "core.method",
    "Model": "model.models",
    "covariance": "model.supports",
    "enable_cache": "core.cache",
    "fit": "engine.fit",
    "fit_many": "batch.fit_many",
    "integer": "model.supports",
    "interval": "model.supports",
    "load": "loading",
    "lr_test": "results.intervals",
    "positive": "model.supports",
    "real": "model.supports",
    "simplex": "model.supports",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _MODULES and name not in _NAMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _importlib.import_module(f"{__name__}.{(_MODULES | _NAMES)[name]}")
    globals()[name] = module if name in _MODULES else getattr(module, name)
    return globals()[name]
