"""Residuals, and tests of whether a formula fit describes its data.

Quantile residuals rest on one plausible draw of the parameters and effects. Given such a draw the
rows of a true model are independent, and no nearer the fit than new rows would be, so the tests
keep their level with no refitting (Johnson, 2007).
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mcem_jax.arrays import TINY
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.glmm.analysis.plausible import one_draw
from mcem_jax.glmm.families import Ordinal
from mcem_jax.glmm.formula.formula import MAIN, ZEROS
from mcem_jax.glmm.rows import simulation
from mcem_jax.glmm.rows.linear import Rows, in_place
from mcem_jax.results.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REPLICATES = 999  # new responses for each row; with the data's own they make a round 1,000
_LEVEL = 0.05
_KOLMOGOROV = np.sqrt(np.pi / 2) * np.log(2)  # the mean of his distribution


class _Test(NamedTuple):
    statistic: float
    expected: float
    p_value: float
    mcse: float  # of the p-value


def residuals(fit: FormulaFit, kind: str, seed: int) -> np.ndarray:
    design, response = fit._design, fit._design.response
    if kind == "quantile":
        simulated = _Simulated(fit, np.arange(len(response.y)), seed)
        return in_place(simulated.quantiles, design.frame.complete)
    if isinstance(design.family, Ordinal):
        raise ValueError('an ordinal response has only residuals of kind="quantile"')
    rows = Rows(design, "conditional")
    distribution = rows.distribution(fit.params, fit._at_mean_effects(rows))
    with np.errstate(all="ignore"):
        gaps = response.y / (1 if response.trials is None else response.trials)
        gaps = gaps - distribution.mean()
        if response.ends is not None:  # a censored row has none
            gaps = np.where(np.equal(*response.ends), gaps, np.nan)
        if kind == "pearson":
            gaps /= np.sqrt(distribution.variance())
    return in_place(gaps, design.frame.complete)


class _Simulated:
    """The data beside new responses for these rows. Each statistic has the data's value first."""

    def __init__(self, fit: FormulaFit, places: np.ndarray, seed: int) -> None:
        design, response = fit._design, fit._design.response
        distribution, self.random = one_draw(fit, seed)
        responses = simulation.drawing(design.family, seed)
        self.predictor = np.asarray(distribution.etas[MAIN])[places]
        # A lognormal response is checked as its log would be.
        self._by_logs = design.family.name == "lognormal" and ZEROS not in distribution.etas
        self.squares, self.zeros = np.zeros((2, _REPLICATES + 1))
        ends = np.array([response.y, response.y]) if response.ends is None else response.ends
        quantiles = []
        for at in simulation.in_chunks(places, _REPLICATES):
            chunk = distribution.take(at)
            repeated = {name: np.tile(eta, (_REPLICATES, 1)) for name, eta in chunk.etas.items()}
            new = responses(chunk.replace(etas=repeated))
            quantiles.append(self._compare(new, *ends[:, at]))
        self.quantiles = np.concatenate(quantiles)

    def _compare(self, new: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The quantiles of rows that lie between these ends. They add to the statistics too."""
        below = (new < lower).sum(0)
        within = ((new >= lower) & (new <= upper)).sum(0)
        quantiles = (below + self.random.random(len(lower)) * (within + 1)) / (_REPLICATES + 1)
        seen = lower
        if (lower != upper).any():  # a censored row takes the value of its quantile
            ranks = np.minimum(quantiles * _REPLICATES, _REPLICATES - 1).astype(int)
            seen = np.where(lower == upper, lower, np.sort(new, 0)[ranks, np.arange(len(lower))])
        every = np.vstack([seen, new])
        self.zeros += (every == 0).sum(1)
        every = np.log(every) if self._by_logs else every
        self.squares += ((every - every.mean(0)) ** 2 / np.maximum(every.var(0), TINY)).sum(1)
        return quantiles

    def test(self, values: np.ndarray) -> _Test:
        """Two-sided, with ties broken at random."""
        rank = (values < values[0]).sum() + self.random.random() * (values == values[0]).sum()
        p_value = 2 * min(rank, len(values) - rank) / len(values)
        mcse = np.sqrt(p_value * (2 - p_value) / len(values))
        return _Test(values[0], values[1:].mean(), p_value, mcse)


class Check(Table):
    """A test in each row. `residuals` are the quantile residuals, which should be uniform."""

    def __init__(self, fit: FormulaFit, seed: int) -> None:
        from scipy import stats

        design = fit._design
        found = _Simulated(fit, simulation.each_row(design.response), seed)
        self.residuals, self.predictor = found.quantiles, found.predictor
        count = len(self.residuals)
        tests = {"dispersion": found.test(found.squares / count)}
        if design.family.has_zeros or ZEROS in design.formula.fixed:
            tests["zeros"] = found.test(found.zeros)
        distance, p_value = stats.kstest(self.residuals, "uniform")
        tests["uniformity"] = _Test(distance, _KOLMOGOROV / count**0.5, p_value, np.nan)
        failed = [name for name, test in tests.items() if test.p_value < _LEVEL]
        note = f"Rejected at 5%: {', '.join(failed) or 'none'}. The draws are from seed {seed}."
        figures = dict(zip(_Test._fields, np.transpose(list(tests.values())), strict=True))
        super().__init__("Checks by simulated residuals", list(tests), figures, note)

    def plot(self) -> "Figure":
        from mcem_jax.results import plots

        return plots.check(self)
