"""The fit of a formula model."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Columns
from mcem_jax.glmm.analysis import (
    checking,
    explained,
    laying_out,
    means,
    nesting,
    prediction,
    refitting,
    robust,
    separation,
)
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.glmm.analysis.grid import Grid
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.families import censoring
from mcem_jax.glmm.rows import simulation
from mcem_jax.glmm.rows.linear import in_place
from mcem_jax.results.fit import AfterFit, Fit
from mcem_jax.results.papers.typesetting import for_a_row
from mcem_jax.results.profile import Profile
from mcem_jax.results.tables import Table
from mcem_jax.results.text import Text
from mcem_jax.results.wald.reference import Df
from mcem_jax.results.wald.testing import Sums
from mcem_jax.status import ConvergenceWarning


class MixedFit(FormulaFit):
    """A `Fit` that can also predict, simulate, compare and check."""

    @property
    def _title(self) -> str:  # type: ignore[override]
        return str(self._design.formula.text)

    @cached_property
    def _engine(self) -> AfterFit:
        return self._deferred or refitting.revived(self)

    def _profiles(self, elements: list[int], level: float) -> list[Profile]:
        if self._header.penalised and self._deferred is None:
            raise ValueError("this needs the log_prior, which a file cannot hold; fit again")
        return super()._profiles(elements, level)

    def _is_within(self, other: Fit) -> bool:
        return not isinstance(other, MixedFit) or nesting.is_within(self, other)

    def _has_the_coefficients_of(self, other: Fit) -> bool:
        return isinstance(other, MixedFit) and refitting.have_one_set_of_coefficients(self, other)

    def _by_ml(self) -> Fit:
        if not self.reml:
            return self
        self._check_maximum("compare")
        return self._refitted(self._design, reml=False)

    def _refitted(self, design: Design, reml: bool) -> "MixedFit":
        found = refitting.refit(self, design, reml)
        return MixedFit(design, found._header, found._record, found._deferred)

    @cached_property
    def _uncertain_rows(self) -> Design | None:
        """Of a fit that diverged, the design without the cells that ran off."""
        can_be_refitted = self._design.family.has_a_density and not self._header.penalised
        if self.status != "diverged" or not can_be_refitted:
            return None
        return separation.without_certain_rows(self._design)

    @cached_property
    def _limit(self) -> "MixedFit":
        """The fit of those rows, whose estimates are the limits of this one's."""
        assert self._uncertain_rows is not None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # this fit has had its warning
            return self._refitted(self._uncertain_rows, self.reml)

    def _with_a_maximum(self) -> Fit:
        if self._uncertain_rows is None:
            return super()._with_a_maximum()
        return self._limit._with_a_maximum()

    def _test_if_any(self, name: str, df: Df, robust: bool) -> Columns | None:
        rest = self._uncertain_rows
        if rest is None or name in self._not_estimable:
            return super()._test_if_any(name, df, robust)
        is_left = name in rest.predictors.names or name in dict(rest.predictors.terms)
        if not is_left or name in rest.not_estimable(self._design):
            return None
        return self._limit._test_if_any(name, df, robust)

    def _sandwich(self) -> tuple[np.ndarray, int]:
        return super()._sandwich() if self._design.grouping_names else robust.over_rows(self)

    @cached_property
    def _leverages(self) -> robust.Leverages:
        return robust.Leverages(self)

    def _allowing_for_leverage(self, rows: np.ndarray, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        if self._working is None:
            return super()._allowing_for_leverage(rows, sums)
        return self._leverages.allowing_for(rows, sums.values)

    @property
    def _responses(self) -> str:
        return ", ".join(self._design.response_names)

    @property
    def __maketables_depvar__(self) -> str:
        return for_a_row(self._responses)[0]

    def _statistics(self) -> dict[str, float | str]:
        groups = {f"Groups: {g.name}": len(g.levels) for g in self._design.predictors.groupings}
        return {"N": self.n_obs} | groups | super()._statistics()

    @property
    def rows_used(self) -> int:
        return self.n_obs

    @property
    def rows_dropped(self) -> int:
        """The rows left out for a missing value in a column that is used, or a weight of 0."""
        return int((~self._design.frame.complete).sum())

    def predict(
        self,
        data: Any = None,
        *,
        level: str = "conditional",
        scale: str = "response",
        interval: str | None = None,
        coverage: float = 0.95,
        df: Df = "auto",
        seed: int = 0,
    ) -> np.ndarray | Table:
        """A prediction for each row of `data`, or of the training data.

        It is NaN for a row that is incomplete, or in a cell of the fixed terms that the data lack.

        Args:
            level: "conditional" adds each group's posterior mean effect, or 0 for a new group;
                "population" sets all effects to 0; "marginal" averages over their distribution.
            scale: "response" for the mean (the category probabilities of an ordinal model), or
                "link" for the linear predictor.
            interval: "confidence" for the mean, or "prediction" for a new response. The result is
                then a table with `mean`, `lower` and `upper`, and a conditional mean averages over
                the effects' posterior.
            df: for an interval, as for `tests`.
        """
        checks.one_of("level", level, ("conditional", "population", "marginal"))
        checks.one_of("scale", scale, ("response", "link"))
        checks.one_of("interval", interval, (None, "confidence", "prediction"))
        checks.between("coverage", coverage, 0, 1)
        checks.whole("seed", seed, 0)
        rows = prediction.rows_of(self._design, data, level)
        if interval is not None:
            wanted = prediction.Wanted(scale, interval, coverage, df, seed)
            return prediction.with_interval(self, data, rows, wanted)
        if (coverage, df, seed) != (0.95, "auto", 0):
            raise ValueError("coverage, df and seed belong to an interval")
        return prediction.predict(self, rows, scale)

    def drop1(self) -> Table:
        """A likelihood-ratio test of each fixed term that is in no higher one, on the same rows."""
        return refitting.drop1(self)

    def means(
        self,
        by: str | Sequence[str],
        *,
        scale: str = "link",
        marginal: bool = False,
        at: dict[str, Any] | None = None,
        level: float = 0.95,
        df: Df = "auto",
    ) -> Table:
        """Estimated marginal means for each level of `by`, as emmeans gives them.

        Args:
            scale: "link", or "response" for the mean at the averaged linear predictor.
            marginal: whether that mean averages over the effects, or has them at 0.
            at: values for any predictors, in place of all its levels or of its mean.
            df: as for `tests`.
        """
        grid = Grid(self._design, by, scale, marginal, at)
        return means.means(self, grid, level, df)

    def contrasts(
        self,
        by: str | Sequence[str],
        *,
        scale: str = "link",
        marginal: bool = False,
        at: dict[str, Any] | None = None,
        level: float = 0.95,
        adjust: str = "tukey",
        df: Df = "auto",
    ) -> Table:
        """Each of `means` less each later one. `adjust` is tukey, holm, bonferroni or none."""
        grid = Grid(self._design, by, scale, marginal, at)
        return means.contrasts(self, grid, level, adjust, df)

    def residuals(self, kind: str = "response", *, seed: int = 0) -> np.ndarray:
        """For each row: "response" or "pearson", from the conditional prediction; or "quantile",
        by simulation, which is uniform on (0, 1) if the model is right."""
        kind = str(kind).lower()
        checks.one_of("kind", kind, ("response", "pearson", "quantile"))
        checks.whole("seed", seed, 0)
        return checking.residuals(self, kind, seed)

    def check(self, *, seed: int = 0) -> checking.Check:
        """Tests of dispersion, of the count of zeros and of uniform residuals, with a `plot()`."""
        checks.whole("seed", seed, 0)
        return checking.Check(self, seed)

    def icc(self) -> Table:
        """Each grouping's share of the variance that the fixed terms leave."""
        return explained.icc(self)

    def r2(self) -> Table:
        """The variance explained by the fixed terms (marginal), and with effects (conditional)."""
        return explained.r2(self)

    def simulate(
        self, replicates: int | None = None, *, seed: int = 0, censored: bool = False
    ) -> np.ndarray:
        """New responses on the training design, with new effects: (rows,), or (replicates, rows).

        Labelled responses come as codes 0, 1, … in the order of their labels, numeric ordinal
        responses as their values, and `cbind` responses as successes. A dropped row gets NaN.

        Args:
            censored: for a `censored()` response, whether to observe the new values as the data
                were, and return their lower and upper ends on a last axis.
        """
        checks.whole("replicates", 1 if replicates is None else replicates)
        checks.whole("seed", seed, 0)
        design = self._design
        if censored and not design.formula.censored:
            raise ValueError("censored=True needs a response written as censored(lower, upper)")
        drawn = simulation.new_responses(design, self.params, replicates or 1, seed)
        if design.thresholds:
            drawn = design.response.scores[drawn.astype(int)]
        elif design.response.labels is not None and design.response.labels.dtype.kind == "i":
            drawn = drawn.astype(int)
        if design.response.is_share:
            drawn = drawn / design.response.trials
        if censored:
            limits = censoring.Limits.of(design.response)
            drawn = np.array([np.transpose(limits.applied(y)) for y in drawn])
        drawn = in_place(drawn.swapaxes(0, 1), design.frame.complete).swapaxes(0, 1)
        return drawn if replicates else drawn[0]

    def summary(self) -> Text:
        """The fit as lme4 lays one out, with Monte Carlo errors."""
        return laying_out.summary_of(self)
