"""Residuals, and tests of whether a formula fit describes its data.

Quantile residuals rest on one plausible draw of the parameters and effects. Given such a draw the
rows of a true model are independent, and no nearer the fit than new rows would be, so the tests
keep their level with no refitting (Johnson, 2007).
"""

from typing import Any

import numpy as np

from mcem_jax.glmm import simulation
from mcem_jax.glmm.families import Ordinal
from mcem_jax.glmm.formula import MAIN, ZEROS
from mcem_jax.glmm.prediction import in_place
from mcem_jax.glmm.rows import Rows, moments
from mcem_jax.glmm.simulation import Plausible, Responses
from mcem_jax.results.tables import Table

_REPLICATES = 999
_LEVEL = 0.05
_KOLMOGOROV = np.sqrt(np.pi / 2) * np.log(2)  # the mean of his distribution


def residuals(fit: Any, kind: str, seed: int) -> np.ndarray:
    design, response = fit._design, fit._design.response
    if kind == "quantile":
        return in_place(
            _Simulated(fit, np.arange(len(response.y)), seed).quantiles, design.frame.complete
        )
    if isinstance(design.family, Ordinal):
        raise ValueError('an ordinal response has only residuals of kind="quantile"')
    etas = Rows(design, design.frame, "conditional").at_mean_effects(fit)
    mean, variance = moments(design, design.values(fit.params)[1], etas)
    with np.errstate(all="ignore"):
        gaps = response.y / (1 if response.trials is None else response.trials) - mean
        gaps = gaps if response.ends is None else np.where(np.equal(*response.ends), gaps, np.nan)
        return in_place(
            gaps / np.sqrt(variance) if kind == "pearson" else gaps, design.frame.complete
        )


class _Simulated:
    """The data beside new responses for these rows. Each statistic has the data's value first."""

    def __init__(self, fit: Any, places: np.ndarray, seed: int) -> None:
        design, response = fit._design, fit._design.response
        plausible, responses = (
            Plausible(fit, "conditional", 1, seed),
            Responses(design.family, seed),
        )
        rows, self.random = Rows(design, design.frame, "conditional"), plausible.random
        chunks = [etas for *_, etas in plausible.etas(rows, np.arange(len(response.y)))]
        etas = {channel: np.hstack([chunk[channel] for chunk in chunks]) for channel in chunks[0]}
        self.predictor, quantiles = etas[MAIN][0, places], []
        self.squares, self.zeros = np.zeros((2, _REPLICATES + 1))
        step = simulation.CELLS // _REPLICATES
        for at in np.split(places, range(step, len(places), step)):
            sizes = (
                None if size is None else size[at]
                for size in (response.trials, response.precisions)
            )
            new = responses(
                plausible.own,
                {c: eta[:, at].repeat(_REPLICATES, 0) for c, eta in etas.items()},
                *sizes,
            )
            lower, upper = (response.y[at],) * 2 if response.ends is None else response.ends[:, at]
            below, within = (new < lower).sum(0), ((new >= lower) & (new <= upper)).sum(0)
            quantiles.append(
                (below + self.random.random(len(at)) * (within + 1)) / (_REPLICATES + 1)
            )
            # A censored row takes the value of its quantile.
            ranks = np.minimum(quantiles[-1] * _REPLICATES, _REPLICATES - 1).astype(int)
            seen = (
                lower
                if response.ends is None
                else np.where(lower == upper, lower, np.sort(new, 0)[ranks, np.arange(len(at))])
            )
            every = np.vstack([seen, new])
            self.squares += ((every - every.mean(0)) ** 2 / np.maximum(every.var(0), 1e-300)).sum(1)
            self.zeros += (every == 0).sum(1)
        self.quantiles = np.concatenate(quantiles)

    def test(self, values: np.ndarray) -> tuple[float, float, float, float]:
        """The data's value, its mean, and a two-sided p-value with ties broken at random."""
        rank = (values < values[0]).sum() + self.random.random() * (values == values[0]).sum()
        p_value = 2 * min(rank, len(values) - rank) / len(values)
        return values[0], values[1:].mean(), p_value, np.sqrt(p_value * (2 - p_value) / len(values))


class Check(Table):
    """A test in each row. `residuals` are the quantile residuals, which should be uniform."""

    def __init__(self, fit: Any, seed: int) -> None:
        from scipy import stats

        design = fit._design
        found = _Simulated(fit, simulation.each_row(design.response), seed)
        self.residuals, self.predictor = found.quantiles, found.predictor
        tests = {"dispersion": found.test(found.squares / len(self.residuals))}
        if design.family.has_zeros or ZEROS in design.formula.fixed:
            tests["zeros"] = found.test(found.zeros)
        uniform = stats.kstest(self.residuals, "uniform")
        tests["uniformity"] = (
            uniform.statistic,
            _KOLMOGOROV / len(self.residuals) ** 0.5,
            uniform.pvalue,
            np.nan,
        )
        failed = [name for name, test in tests.items() if test[2] < _LEVEL]
        note = f"Rejected at 5%: {', '.join(failed) or 'none'}. The draws are from seed {seed}."
        figures = dict(
            zip(
                ("statistic", "expected", "p_value", "mcse"),
                np.transpose([*tests.values()]),
                strict=True,
            )
        )
        super().__init__("Checks by simulated residuals", list(tests), figures, note)

    def plot(self) -> Any:
        from mcem_jax.results import plots

        return plots.check(self)
