"""The fit of a formula model."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from mcem_jax import checks
from mcem_jax.compiling import programs
from mcem_jax.glmm.analysis import checking, explained, means, prediction, refitting, simulation
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.keys import Purpose, as_key, for_replicates
from mcem_jax.results import summary
from mcem_jax.results.fit import AfterFit, Fit
from mcem_jax.results.profile import Profile
from mcem_jax.results.tables import Table
from mcem_jax.results.text import Text, abridged, inert, number, table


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
        return not isinstance(other, MixedFit) or refitting.is_within(self._design, other._design)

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
        seed: int = 0,
    ) -> np.ndarray | Table:
        """A prediction for each row of `data`, or of the training data; NaN if incomplete.

        Args:
            level: "conditional" adds each group's posterior mean effect, or 0 for a new group;
                "population" sets all effects to 0; "marginal" averages over their distribution.
            scale: "response" for the mean (the category probabilities of an ordinal model), or
                "link" for the linear predictor.
            interval: "confidence" for the mean, or "prediction" for a new response. The result is
                then a table with `mean`, `lower` and `upper`, and a conditional mean averages over
                the effects' posterior.
        """
        checks.one_of("level", level, ("conditional", "population", "marginal"))
        checks.one_of("scale", scale, ("response", "link"))
        checks.one_of("interval", interval, (None, "confidence", "prediction"))
        checks.between("coverage", coverage, 0, 1)
        checks.whole("seed", seed, 0)
        rows = prediction.rows_of(self._design, data, level)
        if interval is not None:
            return prediction.with_interval(self, data, rows, scale, interval, coverage, seed)
        if (coverage, seed) != (0.95, 0):
            raise ValueError("coverage and seed belong to an interval")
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
    ) -> Table:
        """Estimated marginal means for each level of `by`, as emmeans gives them.

        Args:
            scale: "link", or "response" for the mean at the averaged linear predictor.
            marginal: whether that mean averages over the effects, or has them at 0.
            at: values for any predictors, in place of all its levels or of its mean.
        """
        return means.means(self, means.Grid(self, by, scale, marginal, at), level)

    def contrasts(
        self,
        by: str | Sequence[str],
        *,
        scale: str = "link",
        marginal: bool = False,
        at: dict[str, Any] | None = None,
        level: float = 0.95,
        adjust: str = "tukey",
    ) -> Table:
        """Each of `means` less each later one. `adjust` is tukey, holm, bonferroni or none."""
        return means.contrasts(self, means.Grid(self, by, scale, marginal, at), level, adjust)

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

    def simulate(self, replicates: int | None = None, *, seed: int = 0) -> np.ndarray:
        """New responses on the training design, with new effects: (rows,), or (replicates, rows).

        Labelled responses come as codes 0, 1, … in the order of their labels, numeric ordinal
        responses as their values, and `cbind` responses as successes. A censored response
        comes uncensored, and a dropped row gets NaN.
        """
        checks.whole("replicates", 1 if replicates is None else replicates)
        checks.whole("seed", seed, 0)
        design = self._design
        with programs.settings():
            draw = simulation.response_sampler(design, self.params)
            keys = as_key(for_replicates(seed, np.arange(replicates or 1), Purpose.SIMULATION))
            drawn = np.asarray(jax.jit(jax.vmap(draw))(keys))
        labels = design.response.labels
        if labels is not None and labels.dtype.kind in "if":
            drawn = labels[drawn.astype(int)]
        if design.response.is_share:
            drawn = drawn / design.response.trials
        drawn = prediction.in_place(drawn.T, design.frame.complete).T
        return drawn if replicates else drawn[0]

    def summary(self) -> Text:
        """The fit as lme4 lays one out, with Monte Carlo errors."""
        design = self._design
        family, predictors = design.family, design.predictors
        lines = [
            "Mixed model fit by exact maximum likelihood (Monte Carlo EM)",
            f" Family: {family.name} ({family.link})",
            inert(f"Formula: {design.formula.text}"),
            *(inert(f"{name}: {text}") for name, text in design.formula.options.items() if text),
        ]
        if family.name == "binomial" and design.response.labels is not None:
            success = design.response.labels[1]
            lines.append(inert(f"Success: {design.response_names[0]} = {success}"))
        entries = [entry for g in predictors.groupings for entry in g.entries + g.extras]
        random = [name for entry in entries for name in entry.names]
        own = [name for entry in design.own for name in entry.names]
        parts = ["\n".join(lines), summary.heading(self)]
        if random:
            parts.append(self._table("Random effects", random))
        if own:
            parts.append(
                self._table("Thresholds" if family.name == "ordinal" else "Dispersion", own)
            )
        parts.append(self._counts())
        if predictors.names:
            parts.append(self._table("Fixed effects", predictors.names, tested=True))
        return Text("\n\n".join([*parts, summary.footing(self)]))

    def _counts(self) -> str:
        design = self._design
        text = f"Number of obs: {self.rows_used:,}"
        if self.rows_dropped:
            cause = (
                "missing values or a weight of 0" if design.formula.weights else "missing values"
            )
            text += f" ({self.rows_dropped:,} rows dropped for {cause})"
        groups = [f"{g.name}, {len(g.levels):,}" for g in design.predictors.groupings]
        return text + inert(f", groups: {'; '.join(groups)}") if groups else text

    def _table(self, title: str, names: list[str], tested: bool = False) -> str:
        rows = []
        for name in names:
            value, se = float(self.params[name]), float(self.se[name])
            row = [name, number(value), number(se, 4)]
            if tested:
                z = value / se if se else math.nan
                row += [number(z, 3), number(math.erfc(abs(z) / math.sqrt(2)), 3)]
            rows.append([*row, number(float(self.mcse[name]), 2)])
        tests = ["z value", "Pr(>|z|)"] if tested else []
        return f"{title}:\n" + table(["", "Estimate", "Std. Error", *tests, "MCSE"], abridged(rows))
