"""The power of a test, by simulation."""

import time
import warnings
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax import checks
from mcem_jax.batch.fit_many import fit_many
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.model.data import columns
from mcem_jax.model.kinds.base import BaseModel
from mcem_jax.model.kinds.planned import Plan, Planned
from mcem_jax.results.fit import Fit
from mcem_jax.results.fits import Fits
from mcem_jax.results.wald import testing
from mcem_jax.status import ConvergenceWarning
from mcem_jax.study.curve import Power

_MOMENT = 1e-9  # seconds, for a size that the time has run out before


def power(
    model: BaseModel,
    design: object,
    params: Mapping[str, ArrayLike] | Fit,
    *,
    test: str,
    sizes: Sequence[float] | None = None,
    replicates: int = 1000,
    alpha: float = 0.05,
    statistic: str = "wald",
    analysis: BaseModel | None = None,
    seed: int = 0,
    **options: Any,
) -> Power:
    """How often a test rejects, in data simulated from a formula.

    Args:
        design: a table, which needs no response; or a function from each of the `sizes` to one.
        params: a value for each parameter, or a pilot fit.
        test: a fixed term, or one coefficient.
        statistic: "wald", as `tests()` gives it; or "lr", for the likelihood ratio.
        analysis: the formula to fit, if it is not the one simulated.
        options: those of `fit_many`. A Wald test of a normal response has `reml=True` by default.

    Example:
        >>> def trial(clinics):
        ...     clinic = np.arange(clinics).repeat(10)
        ...     return {"clinic": clinic, "arm": clinic % 2}
        >>> params = {"Intercept": 0, "arm": 0.5, "sd(1|clinic)": 0.3, "sigma": 1}
        >>> model = mc.glmm("y ~ arm + (1|clinic)")
        >>> curve = mc.study.power(model, trial, params, test="arm", sizes=[20, 30])
        >>> 22 < curve.size_for(0.8) < 30
        True
    """
    analysis = analysis or model
    if not (isinstance(model, Planned) and isinstance(analysis, Planned)):
        raise ValueError("power needs a model and an analysis from mc.glmm")
    checks.whole("replicates", replicates)
    checks.whole("seed", seed, 0)
    checks.between("alpha", alpha, 0, 1)
    checks.one_of("statistic", statistic, ("wald", "lr"))
    if statistic == "lr" and options.get("reml"):
        raise ValueError('reml=True cannot compare fixed terms, so statistic="lr" is by ML')
    is_usual = statistic == "wald" and not options.keys() & {"method", "log_prior"}
    options = {"reml": analysis.is_normal and is_usual, "seed": seed} | options
    values, watch = _values(params), Watch(options.pop("max_seconds", None))
    rejected, tested, failures, designs = [], [], Counter[str](), _designs(design, sizes)
    for place, (size, table) in enumerate(designs.items()):
        (own_seed,) = np.random.SeedSequence([seed, place]).generate_state(1).tolist()
        table, responses = model.planned(table, values, replicates, own_seed)
        study = _Study(Plan(model, table, values, responses), size, watch)
        run = study.wald if statistic == "wald" else study.lr
        p_values, statuses = run(analysis, test, options)
        rejected.append(int((p_values < alpha).sum()))
        tested.append(int((~np.isnan(p_values)).sum()))
        failures.update(statuses[np.isnan(p_values)].tolist())
    how = "likelihood-ratio" if statistic == "lr" else "Wald"
    estimator = "REML" if options["reml"] else "ML"
    title = f"Power of a {100 * alpha:g}% {how} test of {test}, by {estimator}"
    found = Power(title, list(designs), rejected, tested, replicates, alpha, failures)
    if failures:
        warnings.warn(found.note, ConvergenceWarning, stacklevel=2)
    return found


def _values(params: Mapping[str, ArrayLike] | Fit) -> Mapping[str, ArrayLike]:
    if isinstance(params, Fit):
        params._check_maximum("plan from")
        return params.params
    if not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict of parameter values or a Fit, not {params!r}")
    return params


def _designs(design: object, sizes: Sequence[float] | None) -> dict[float, object]:
    """By rising size. That of a lone table is its number of rows."""
    if callable(design) != (sizes is not None):
        raise ValueError("sizes goes with a design that is a function from a size to a table")
    if not callable(design):
        names = columns.names_of(design)
        return {columns.common_length({n: columns.read(design, n) for n in names}): design}
    wanted = sorted(set(np.atleast_1d(np.asarray(sizes)).tolist()))
    if not wanted:
        raise ValueError("sizes is empty")
    for size in wanted:
        checks.between("each of sizes", size)
    return {size: design(size) for size in wanted}


@dataclass
class _Study:
    """The simulated data of one size. A test gives each replicate's p-value and status."""

    plan: Plan
    size: float
    watch: Watch

    def _fitted(self, analysis: Planned, options: dict[str, Any], role: str) -> Fits:
        model, table, _, responses = analysis.for_planned(self.plan)
        if options.get("checkpoint") is not None:
            options = options | {"checkpoint": Path(options["checkpoint"]) / f"{self.size}-{role}"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # `power` counts them all at once
            seconds = max(self.watch.deadline - time.monotonic(), _MOMENT)
            return fit_many(model, table, responses=responses, max_seconds=seconds, **options)

    def _tested(self, analysis: Planned, test: str, fixed: Container[str] | None) -> list[str]:
        """The coefficients under test, found before any long work."""
        model, table, *_ = analysis.for_planned(self.plan)
        bound = model.bind([table]).only()
        names = testing.tested(test, bound.terms(), list(bound.space.shapes))
        if fixed and all(name in fixed for name in names):
            raise ValueError(f"{test!r} is held fixed, so it has no test")
        return names

    def wald(
        self, analysis: Planned, test: str, options: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        self._tested(analysis, test, options.get("fixed"))
        fits = self._fitted(analysis, options, "full")
        return fits.tests(test)["p_value"], fits.status

    def lr(
        self, analysis: Planned, test: str, options: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import chdtrc

        if options.get("log_prior") is not None:
            raise ValueError("a fit that is penalised by log_prior has no likelihood-ratio test")
        fixed = options.get("fixed") or {}
        held = {**fixed, **dict.fromkeys(self._tested(analysis, test, fixed), 0)}
        full, smaller = self._fitted(analysis, options, "full"), analysis.without(test)
        if smaller is None or fixed or options.get("start"):
            null = self._fitted(analysis, options | {"fixed": held}, "null")
        else:
            null = self._fitted(smaller, options, "null")
        gain = np.where(full.usable & null.usable, full.loglik - null.loglik, np.nan)
        p_values = chdtrc(full.n_params - null.n_params, 2 * np.maximum(gain, 0))
        return p_values, np.where(full.usable, null.status, full.status)
